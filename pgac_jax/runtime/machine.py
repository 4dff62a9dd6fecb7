"""The devices and the memory at hand."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import psutil


def local_devices() -> Sequence[Any]:
    """All local devices, unless `jax.default_device` names one."""
    default = jax.config.jax_default_device  # type: ignore
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def _group_limit() -> float:
    """The memory limit of a container or a batch job, which the machine's own figures do not show."""
    limits, root = [math.inf], Path("/sys/fs/cgroup")
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for level in (group, *group.parents):
                for file in (root / level / "memory.max", root / "memory" / level / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(file.read_text()))
    return min(limits)


def require_memory(needed: int) -> None:
    available = min(psutil.virtual_memory().available, _group_limit() - psutil.Process().memory_info().rss)
    if needed > available:
        raise MemoryError(
            f"this study needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            "lower trials or offline_steps, or raise record_every"
        )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
