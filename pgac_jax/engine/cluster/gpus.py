"""Processes on one host divide its GPUs. Left alone, each would reserve most of the memory of every one."""

import json
import os
import socket
import subprocess
from collections.abc import Sequence

import jax

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_LISTING_SECONDS = 20  # a driver that is not kept loaded takes seconds to start


def gpu_view() -> str:
    """Equal in processes that see the same GPUs."""
    return json.dumps([socket.gethostname(), *map(os.environ.get, _VISIBLE)])


def divide_gpus(views: Sequence[str], index: int) -> None:
    """Given every process's view, before any JAX operation. A user's own choice of devices stands."""
    rank, rivals = views[:index].count(views[index]), views.count(views[index])
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        _show_only(chosen)
    elif rivals > 1:
        gpus = _count_gpus() or rivals  # if unknown, one each, as JAX assumes under Slurm
        _show_only(",".join(map(str, range(rank % gpus, gpus, rivals))))
        if gpus < rivals:
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _count_gpus() -> int:
    """Without JAX, which would claim them. Zero if there are none or nothing tells."""
    if visible := next(filter(None, map(os.environ.get, _VISIBLE)), None):
        return len(visible.split(","))
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=_LISTING_SECONDS).stdout
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return sum(line.startswith(b"GPU ") for line in listing.splitlines())


def _show_only(devices: str) -> None:
    for platform in ("cuda", "rocm"):
        if jax.config.read(setting := f"jax_{platform}_visible_devices") == "all":
            jax.config.update(setting, devices)
