"""Several processes that share a study, through `jax.distributed`."""

import io
import ipaddress

import jax
import numpy as np
from jax.experimental import multihost_utils

from .monte_carlo import Experiment
from .runner import Arrays

_HEARTBEAT_SECONDS = 60


def join(coordinator: str | None, processes: int | None, index: int | None, detect: bool) -> None:
    """Connect to the other processes. Call it before any JAX operation."""
    if not detect and None in (coordinator, processes, index):
        raise ValueError("give --coordinator, --processes and --process-index together, or --detect-cluster")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, such as 127.0.0.1:7700, but got {coordinator!r}")
    if processes is not None and index is not None and not 0 <= index < processes:
        raise ValueError(f"--process-index counts from 0 and must be below --processes, {processes}, but got {index}")
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        cluster_detection_method=None if detect else "deactivate",
        # JAX would listen on every interface, even for a run on one machine.
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def gather(message: bytes) -> list[bytes]:
    """Every process's message, in order. All processes must call this together."""
    if jax.process_count() == 1:
        return [message]
    try:
        sizes = np.ravel(multihost_utils.process_allgather(np.int32(len(message))))
        # Each length compiles a program of its own, so there are few lengths.
        padded = np.frombuffer(message.ljust(1 << int(sizes.max() + 1023).bit_length()), np.uint8)
        rows = multihost_utils.process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError("another process of this study has stopped; start them all again to continue") from error
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def run_shared(experiment: Experiment, start: int, stop: int) -> Arrays:
    """Trials start … stop − 1, in equal shares of whole batches. Every process gets them all."""
    count, width = jax.process_count(), experiment.layout.width
    if count == 1:
        return experiment.run(start, stop)
    origin = start - start % width
    share = -(-(stop - origin) // (count * width)) * width
    low, high = (int(np.clip(origin + share * (jax.process_index() + k), start, stop)) for k in (0, 1))
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **(experiment.run(low, high) if low < high else {}))
    parts = [dict(np.load(io.BytesIO(message))) for message in gather(packed.getvalue())]
    return {name: np.concatenate([part[name] for part in parts if part]) for name in parts[0]}
