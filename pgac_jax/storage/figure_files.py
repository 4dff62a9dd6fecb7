"""Figures as files."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ..atomic import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg")


def figure_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise ValueError(f"the figure's name, {path}, must end in .png, .pdf or .svg")
    return suffix


def save_figure(figure: "Figure", *paths: PathLike) -> None:
    import matplotlib

    # Journals refuse the Type 3 fonts of Matplotlib's default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for path in paths:
            with replacing(path) as file:
                figure.savefig(file, format=figure_format(path), dpi=200)
