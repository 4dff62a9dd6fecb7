"""A study's folder: what it is, who is writing it, and the chunks of trials that are done."""

import contextlib
import importlib.metadata
import io
import json
import platform
import re
import struct
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import PARTIAL, PathLike, to_json, write_text
from ..engine.layout import ENGINES, Batching
from ..engine.runner import Arrays
from ..storage.arrays import write_arrays
from ..storage.locks import LOCK, locking
from ..version import __version__

FORMAT = 2  # 1 had no regret in its chunks
_KIND = "pgac_jax study"
_MANIFEST = "study.json"
_CLUTTER = (LOCK, ".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".keep", ".gitignore", "lost+found")


class StudyFolder:
    """Chunk `chunks/V/START-STOP.npz` holds trials START … STOP − 1 of a controller on a plant.

    V counts the file's controllers from 1, plant by plant. For a user's own method it is a fingerprint.
    """

    def __init__(self, path: Path, manifest: dict[str, Any], own: dict[str, list[str]]) -> None:
        self.path, self._manifest, self._own = path, manifest, own

    @property
    def earlier(self) -> dict[str, list[str]]:
        """The fingerprints that this run's own methods had in their last run here, on each plant."""
        return {name: prints for name, prints in self._manifest["own"].items() if name in self._own}

    def may_be_renamed(self, old: str, new: str) -> bool:
        """Whether the libraries can have changed a fingerprint. Under the same ones, only the user's code can."""
        return len(old) != len(new) or self._manifest["versions"] != [versions()]

    def record_methods(self) -> None:
        write_text(self.path / _MANIFEST, to_json(self._manifest | {"own": self._manifest["own"] | self._own}))

    def copy(self, old: str, new: str) -> None:
        for start, stop, arrays in self.chunks(old, sys.maxsize):
            self.add(new, start, stop, arrays)

    def missing(self, variant: str, trials: int) -> list[tuple[int, int]]:
        """The ranges of trials that are still to run. A chunk that does not read counts as absent."""
        gaps, reached = [], 0
        for start, stop, _ in self.chunks(variant, trials):
            gaps.append((reached, start))
            reached = max(reached, stop)
        return [(start, stop) for start, stop in [*gaps, (reached, trials)] if start < stop]

    def add(self, variant: str, start: int, stop: int, arrays: Arrays) -> None:
        folder = self.path / "chunks" / variant
        folder.mkdir(parents=True, exist_ok=True)
        write_arrays(folder / f"{start}-{stop}.npz", arrays)

    def collect(self, variant: str, trials: int, upgrade: Callable[[Arrays], Arrays]) -> Arrays:
        """The arrays that every chunk has, once it is upgraded."""
        whole: Arrays = {}
        for start, stop, stored in self.chunks(variant, trials):
            arrays = upgrade(stored)
            whole = whole or {name: np.empty((trials, *part.shape[1:]), part.dtype) for name, part in arrays.items()}
            whole = {name: array for name, array in whole.items() if name in arrays}
            for name, array in whole.items():
                array[start:stop] = arrays[name][: stop - start]
        return whole

    def chunks(self, variant: str, trials: int) -> Iterator[tuple[int, int, Arrays]]:
        files = (self.path / "chunks" / variant).glob("*.npz")
        ranges = [(int(m[1]), int(m[2]), file) for file in files if (m := re.fullmatch(r"(\d+)-(\d+)", file.stem))]
        for start, stop, path in sorted(item for item in ranges if item[0] < trials):
            arrays = _read_chunk(path)
            if arrays and all(array.shape[:1] == (stop - start,) for array in arrays.values()):
                yield start, min(stop, trials), arrays


def _read_chunk(path: Path) -> Arrays:
    """Its arrays, or none if it is damaged anywhere. A zip file's checksums cover neither its headers nor its index."""
    content = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        arrays = {name: np.load(io.BytesIO(member)) for name, member in members.items()}
    except Exception:  # zipfile and NumPy raise a dozen kinds, by the byte that is wrong
        return {}
    (listed,) = struct.unpack("<H", content[-12:-10])  # the count of members, in the file's last record
    return arrays if len(arrays) == listed else {}


@contextlib.contextmanager
def claim(
    path: PathLike,
    identity: dict[str, Any],
    trials: int,
    names: list[str],
    own: dict[str, list[str]],
    batching: Batching,
) -> Iterator[StudyFolder]:
    """The folder, locked for this run. One that is foreign or busy raises, and stays as it is.

    `own` has the fingerprints of the user's methods, on each plant.
    """
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give a folder for the results")
    _manifest(folder, identity)
    folder.mkdir(parents=True, exist_ok=True)
    with locking(folder) as locked:
        before = _manifest(folder, identity)
        used, known = before.get("versions", []), before.get("own", {})
        if locked:  # or they might be another run's
            for leftover in folder.rglob(f".*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
        manifest = {"kind": _KIND, "format": FORMAT, "trials": trials, "names": names, "settings": identity}
        manifest |= {"own": known, "versions": used + [versions()] * (versions() not in used)}
        manifest |= {"batching": batching._asdict()}
        write_text(folder / _MANIFEST, to_json(manifest))
        yield StudyFolder(folder, manifest, own)


def batching_of(path: PathLike) -> Batching:
    """What the folder's study began with, where it says so."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # `claim` reports a damaged manifest
        found = Batching(**json.loads(Path(path, _MANIFEST).read_bytes())["batching"])
        if found.engine in (None, *ENGINES) and isinstance(found.share, int) and found.share > 0:
            return found
    return Batching()


def _manifest(folder: Path, identity: dict[str, Any]) -> dict[str, Any]:
    """The folder's manifest if it holds this study, and an empty one if it holds nothing."""
    if not (folder / _MANIFEST).exists():
        if any(file.name not in _CLUTTER and file.suffix != PARTIAL for file in folder.glob("*")):
            raise ValueError(f"{folder} holds files that are not a study's; choose a new or empty folder")
        return {}
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        version = manifest["format"] if manifest["kind"] == _KIND else {}[_KIND]
        stored = dict(manifest["settings"]) if version in (1, FORMAT) else {}
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / _MANIFEST} is damaged or not a study's; choose another folder") from None
    if version not in (1, FORMAT):
        raise ValueError(
            f"{folder} has format version {version}, and this release reads 1 and {FORMAT}; upgrade pgac_jax"
        )
    if changed := [key for key in identity | stored if stored.get(key) != identity.get(key)]:
        raise ValueError(
            f"{folder} holds a different study (it differs in: {', '.join(changed)}); choose another folder"
        )
    return manifest


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")}
    return {"pgac_jax": __version__, **libraries, "python": platform.python_version()}
