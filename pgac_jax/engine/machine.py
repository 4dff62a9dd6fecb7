"""The cores, devices, memory and compiler options at hand."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import psutil

# What XLA hands to a library, which is several times slower on tiles and faster on a large matrix product
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_TILES = {_LIBRARY: "", "xla_cpu_prefer_vector_width": 512}
# Without the fusion emitters, a program compiles in half the time and runs a third slower.
_CPU_OPTIONS = {
    "hot": _TILES | {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3},
    "large": _TILES | {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT", "xla_cpu_multi_thread_eigen": False},
    "brief": _TILES | {"xla_cpu_use_fusion_emitters": False},
    "once": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}


def compiler_options(use: str, platform: str) -> dict[str, Any]:
    """As much effort in compilation as the program's use repays."""
    return {name: value for name, value in _CPU_OPTIONS[use].items() if platform == "cpu" and _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """These options come and go between versions of XLA."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_together(*lowered: Any) -> list[Any]:
    """Only compilation goes to the threads: they lack JAX's local settings, which tracing needs."""
    with ThreadPoolExecutor(min(cores(), 8)) as pool:
        return list(pool.map(lambda program: program.compile(), lowered))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
