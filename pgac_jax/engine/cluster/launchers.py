"""What JAX knows of a cluster.

Its public way to ask, `jax.distributed.initialize`, also starts a service that takes over SIGTERM and aborts the
process on any failure. So this file, and no other, reaches into `jax._src`, and only when it is used.
"""

import contextlib
import itertools
from collections.abc import Iterator

import jax

from .group import Group
from .meeting import Address, Patience, admit, call, listen

# Processes that JAX watches over are alive, and may have other work to finish first.
_ARRIVAL_SECONDS = 1800
_meetings = itertools.count()


def detect(
    coordinator: str | None, processes: int | None, index: int | None, seconds: int
) -> tuple[str | None, int | None, int | None]:
    """Fill in what is None from Slurm, Open MPI or another system that JAX knows, if one started this process."""
    from jax._src.clusters import ClusterEnv

    return ClusterEnv.auto_detect_unset_distributed_params(coordinator, processes, index, None, None, seconds)[:3]


@contextlib.contextmanager
def current_group() -> Iterator[Group]:
    """The processes that `jax.distributed.initialize` has joined, or else this one alone."""
    if not jax.distributed.is_initialized():
        yield Group()
        return
    from jax._src.distributed import global_state as state

    assert state.client is not None and state.coordinator_address is not None
    host, key = Address.parse(state.coordinator_address).host, f"pgac_jax/port/{next(_meetings)}"
    jax.local_devices()  # JAX's backend starts in all processes together, so none may fail before that
    with Group(state.process_id, state.num_processes) as group:
        if group.index:
            port = int(state.client.blocking_key_value_get(key, 1000 * _ARRIVAL_SECONDS))
            call(group, Address(host, port), Patience(_ARRIVAL_SECONDS))
        else:
            with listen(Address(host, 0)) as server:
                port = server.getsockname()[1]
                state.client.key_value_set(key, str(port))
                admit(group, server, Address(host, port), Patience(_ARRIVAL_SECONDS))
        yield group
