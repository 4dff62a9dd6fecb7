"""Compiled programs on disk, so that a study compiles once on each machine.

An entry's name is a digest of all that could change the program: the library's source, the versions, JAX's
settings, the processor and the arguments' types. Where a user's own code takes part, the traced program itself
goes into the digest. An entry holds machine code, so only a folder that is private to the user is used.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

from ..atomic import replacing

FORMAT = 1
_MOST_BYTES = 500 * 10**6
_DIGEST = hashlib.sha256().digest_size
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")
# These say where and how long to keep things, and change no program.
_HARMLESS = ("cache", "log_", "traceback")


def cache_folder(part: str) -> Path | None:
    """A private folder inside the user's cache, or None if there can be none or PGAC_CACHE_DIR is `off`."""
    chosen = os.environ.get("PGAC_CACHE_DIR")
    if chosen is not None and chosen.lower() in ("off", "0"):
        return None
    root = Path(chosen or platformdirs.user_cache_dir("pgac_jax"))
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
        _trim(folder)
        for entry in own.glob("*-cache"):
            _drop_if_damaged(entry)
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        return own
    return None


def _drop_if_damaged(entry: Path) -> None:
    """Each entry is unpacked once, and again whenever it has changed."""
    facts, mark = entry.stat(), entry.with_suffix(".whole")
    stamp = f"{facts.st_size} {facts.st_mtime_ns}"
    if mark.exists() and mark.read_text(errors="replace") == stamp:
        return
    if _unpacks(entry.read_bytes()):
        mark.write_text(stamp)
    else:
        entry.unlink()


def _unpacks(packed: bytes) -> bool:
    """JAX packs with Zstandard where Python has it, and otherwise with zlib."""
    for library in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # each fails in its own way
            return bool(importlib.import_module(library).decompress(packed))
    return False


def entry_for(description: str) -> Path | None:
    folder = cache_folder("programs")
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if not any(word in name for word in _HARMLESS)
    )
    whole = repr((FORMAT, _installation(), settings, os.environ.get("XLA_FLAGS"), description))
    return folder and folder / hashlib.sha256(whole.encode()).hexdigest()


def load(entry: Path, device: Any) -> tuple[jax.stages.Compiled, bool] | None:
    """The program and its flag, unless the entry is absent or damaged. The next `store` then replaces it."""
    try:
        content = entry.read_bytes()
        if hashlib.sha256(entry.name.encode() + content[_DIGEST:]).digest() != content[:_DIGEST]:
            return None
        parts, flag = pickle.loads(content[_DIGEST:])
        if b"lapack_" in content:
            _link_lapack()
        program = serialize_executable.deserialize_and_load(*parts, execution_devices=[device])
        os.utime(entry)
    except Exception:  # whatever the fault, it costs only a compilation
        return None
    return program, flag


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call to one. Until then such a call would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def store(entry: Path, program: jax.stages.Compiled, flag: bool) -> None:
    with contextlib.suppress(Exception):  # a full disk, or a program with a callback
        content = pickle.dumps((serialize_executable.serialize(program), flag))
        with replacing(entry) as file:
            file.write(hashlib.sha256(entry.name.encode() + content).digest() + content)
        entry.chmod(0o600)
        _trim(entry.parent)


def _trim(folder: Path) -> None:
    """Keep the entries that were used last, up to the limit."""
    files = [(file.stat(), file) for file in folder.rglob("*") if file.is_file()]
    room = _MOST_BYTES
    for facts, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            file.unlink(missing_ok=True)


@functools.cache
def _installation() -> str:
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py")):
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
