"""The `pgac` command: settings that every command shares, and errors as one sentence."""

import contextlib
import io
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Annotated, Any, NoReturn

import jax
import platformdirs
import typer

from ..display.text import printable
from ..version import __version__
from .fit import fit
from .gradcheck import gradcheck
from .reproduce import reproduce
from .study import study
from .tune import tune

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (reproduce, study, tune, fit, gradcheck):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pgac {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Policy gradient adaptive control for the LQR. Every gain is that of u = +K x."""


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    _use_compilation_cache()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    warnings.showwarning = _show_warning
    try:
        app(prog_name="pgac")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
    except (ValueError, TypeError, MemoryError, ArithmeticError) as error:
        _fail(str(error) or "out of memory")


def _use_compilation_cache() -> None:
    folder = Path(os.environ.get("PGAC_CACHE_DIR") or platformdirs.user_cache_dir("pgac_jax"))
    with contextlib.suppress(OSError):
        if not jax.config.jax_compilation_cache_dir:  # type: ignore
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "note" if category is UnicodeWarning else "warning"  # a guess at an encoding is no fault
    print(f"{label}: {printable(str(message))}", file=sys.stderr)


def _fail(message: str) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr, flush=True)
    sys.exit(1)
