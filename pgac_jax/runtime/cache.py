"""Compiled programs on disk, so that a study compiles once on each machine.

An entry's name is a digest of all that could change the program: the library's source, the versions, JAX's
settings, the processor and the arguments' types. The program's own name comes from identity.py.
An entry holds machine code, so only a folder that is private to the user is used.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..atomic import replacing

FORMAT = 2
_MOST_BYTES = 500 * 10**6
_DIGEST = hashlib.sha256().digest_size
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")
# Only files with such names are ever deleted. JAX's stand in a folder for each processor.
_OUR_ENTRY, _JAX_ENTRY = re.compile("[0-9a-f]{64}"), re.compile(r".*-[0-9a-f]{64}-(cache|atime)(\.whole)?")
_PROCESSOR_FOLDER = "[0-9a-f]" * 16


def cache_folder(part: str) -> Path | None:
    """A private folder inside the user's cache, or None if there can be none or PGAC_CACHE_DIR is `off`."""
    chosen = os.environ.get("PGAC_CACHE_DIR")
    if chosen is not None and chosen.lower() in ("off", "0"):
        return None
    root = Path(chosen or platformdirs.user_cache_dir("pgac_jax")).expanduser()
    try:
        for folder in (root, root / part):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = (root / part).stat()
    except OSError:
        return None
    private = not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o077)
    return root / part if private else None


def use_compilation_cache() -> Path | None:
    """Let JAX keep every program that takes time to compile, in the user's cache folder or PGAC_CACHE_DIR.

    `monte_carlo` keeps its own without this. Call it before anything is compiled. It changes JAX's settings,
    unless they name a cache already.

    Returns:
        The folder, or None if there can be no private one or PGAC_CACHE_DIR is `off`.

    >>> folder = pg.use_compilation_cache()  # doctest: +SKIP
    """
    if chosen := jax.config.jax_compilation_cache_dir:  # type: ignore
        return Path(chosen)
    if (folder := cache_folder("jax")) is None:
        return None
    # JAX's own names leave out the processor, and JAX never replaces a damaged entry.
    own = folder / hashlib.sha256(_processor().encode()).hexdigest()[:16]
    with contextlib.suppress(OSError):
        own.mkdir(mode=0o700, exist_ok=True)
        _trim(file for file in folder.glob(f"{_PROCESSOR_FOLDER}/*") if _JAX_ENTRY.fullmatch(file.name))
        _check_entries(own, are_new=False)
        atexit.register(_check_entries, own, are_new=True)
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        return own
    return None


def _check_entries(folder: Path, are_new: bool) -> None:
    """Drop JAX's damaged entries. Each gets a mark with its digest when the process that wrote it ends.

    Without a mark, only zlib's own checksum can vouch for an entry. JAX packs with Zstandard where Python has it,
    and that has none.
    """
    for entry in filter(lambda entry: _JAX_ENTRY.fullmatch(entry.name), folder.glob("*-cache")):
        with contextlib.suppress(OSError):
            facts, mark = entry.stat(), entry.with_name(f"{entry.name}.whole")
            stamp = f"{facts.st_size} {facts.st_mtime_ns}"
            marked, _, known = (mark.read_text(errors="replace") if mark.exists() else "").partition(":")
            if marked == stamp and known:
                continue
            content = entry.read_bytes()
            found = hashlib.sha256(content).hexdigest()
            if found == known or (not known and (are_new or _unzips(content))):
                mark.write_text(f"{stamp}:{found}")
            else:
                entry.unlink()
                mark.unlink(missing_ok=True)


def _unzips(packed: bytes) -> bool:
    with contextlib.suppress(zlib.error):
        return bool(zlib.decompress(packed))
    return False


def entry_for(name: str) -> Path | None:
    """None if there is no cache, or if the library on disk is no longer the one that was imported."""
    folder, installation = cache_folder("programs"), _installation()
    whole = repr((FORMAT, installation, os.environ.get("XLA_FLAGS"), name))
    return folder / hashlib.sha256(whole.encode()).hexdigest() if folder and _sources() == _AS_IMPORTED else None


def load(entry: Path) -> Any:
    """It raises if the entry is absent or damaged."""
    content = entry.read_bytes()
    if hashlib.sha256(entry.name.encode() + content[_DIGEST:]).digest() != content[:_DIGEST]:
        raise OSError(f"{entry} is damaged")
    os.utime(entry)
    return pickle.loads(content[_DIGEST:])


def store(entry: Path | None, value: Callable[[], Any]) -> None:
    if entry is None or _sources() != _AS_IMPORTED:
        return
    with contextlib.suppress(Exception):  # a full disk, or a program that cannot be serialised
        content = pickle.dumps(value())
        with replacing(entry) as file:
            file.write(hashlib.sha256(entry.name.encode() + content).digest() + content)
        entry.chmod(0o600)
        _trim(file for file in entry.parent.iterdir() if _OUR_ENTRY.fullmatch(file.name))


def _trim(entries: Iterable[Path]) -> None:
    """Keep those that were used last, up to the limit."""
    room = _MOST_BYTES
    for facts, file in sorted(((file.stat(), file) for file in entries), key=lambda pair: -pair[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            file.unlink(missing_ok=True)


def _sources() -> list[tuple[Path, int, int]] | None:
    """The library's files, with their sizes and times."""
    with contextlib.suppress(OSError):
        files = sorted(Path(__file__).parent.parent.rglob("*.py"))
        return [(file, (facts := file.stat()).st_size, facts.st_mtime_ns) for file in files]


_AS_IMPORTED = _sources() or [None]


@functools.cache
def _installation() -> str:
    source = hashlib.sha256()
    with contextlib.suppress(OSError):  # the sources have then changed, which `entry_for` sees
        for file, *_ in _sources() or ():
            source.update(file.read_bytes())
    versions = [sys.modules[name].__version__ for name in _LIBRARIES]
    return repr((source.hexdigest(), versions, sys.version, _processor()))


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")
        if lines := [line for line in first if line.startswith(wanted)]:
            return repr(lines)
    return repr((platform.node(), platform.machine(), platform.processor()))
