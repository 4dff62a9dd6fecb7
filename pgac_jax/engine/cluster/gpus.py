"""Processes on one host divide its GPUs. Left alone, each would reserve most of the memory of every one."""

import json
import os
import socket
import subprocess

import jax

from .group import Group

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_LISTING_SECONDS = 20  # a driver that is not kept loaded takes seconds to start


def divide_gpus(group: Group) -> None:
    """Every process calls this, before any JAX operation. A user's own choice of devices stands."""
    rank, rivals = _place(group)
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        _show_only(chosen)
    elif rivals > 1:
        gpus = _count_gpus() or rivals  # if unknown, one each, as JAX assumes under Slurm
        _show_only(",".join(map(str, range(rank % gpus, gpus, rivals))))
        if gpus < rivals:
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _place(group: Group) -> tuple[int, int]:
    """This process's rank among those that see the same GPUs, and how many those are."""
    mine = json.dumps([socket.gethostname(), *map(os.environ.get, _VISIBLE)])
    if group.index:
        group.send(0, mine.encode())
        views = json.loads(group.receive(0))
    else:
        views = [mine, *(group.receive(peer).decode() for peer in range(1, group.count))]
        group.broadcast(json.dumps(views).encode())
    return views[: group.index].count(mine), views.count(mine)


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
