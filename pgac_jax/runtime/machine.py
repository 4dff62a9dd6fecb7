"""The devices and the memory at hand."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_SMALL_CARD = 4 * 2**30  # assumed where a device does not tell


def local_devices() -> Sequence[Any]:
    """All local devices, unless `jax.default_device` names one."""
    default = jax.config.jax_default_device  # type: ignore
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def _group_files(*names: str) -> Iterator[str]:
    """The limits of a container or a batch job, which the machine's own figures do not show, at every level."""
    for files in _groups_with(names, _GROUPS, _OWN_GROUPS):
        with contextlib.suppress(OSError):
            yield " ".join(file.read_text().strip() for file in files)


@functools.cache  # the search would take a fifth of a small study's time
def _groups_with(names: tuple[str, ...], root: Path, own: Path) -> list[list[Path]]:
    try:
        groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in own.read_text().splitlines()]
    except OSError:
        return []
    levels = {level for group in groups for level in (group, *group.parents)}
    folders = (top / level for level in levels for top in (root, root / names[0].partition(".")[0]))
    return [[folder / name for name in names] for folder in folders if os.path.exists(folder / names[0])]


def cores() -> int:
    """Those that this process may use."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for text in (*_group_files("cpu.max"), *_group_files("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        if re.fullmatch(r"[1-9]\d* [1-9]\d*", text):
            quota, period = map(int, text.split())
            counts.append(-(-quota // period))
    return min(counts)


def free_memory() -> float:
    """The host's, in bytes."""
    limits = [
        int(text) for name in ("memory.max", "memory.limit_in_bytes") for text in _group_files(name) if text.isdecimal()
    ]
    return min(psutil.virtual_memory().available, min(limits, default=math.inf) - psutil.Process().memory_info().rss)


def require_memory(needed: int) -> None:
    if needed > (free := free_memory()):
        raise MemoryError(
            f"this study needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free; "
            "lower trials or offline_steps, or raise record_every"
        )


def device_memory(device: Any) -> int:
    """The bytes that JAX may use on an accelerator."""
    return int((device.memory_stats() or {}).get("bytes_limit", _SMALL_CARD))


def aligned(size: int) -> np.ndarray:
    """Zero bytes that begin at a cache line."""
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size]
