"""What JAX knows of a cluster.

Its public way to ask, `jax.distributed.initialize`, also starts a service that takes over SIGTERM and aborts the
process on any failure. So this file reaches into `jax._src`, and only when it is used.
"""

import contextlib
import itertools
from collections.abc import Iterator

import jax

from .meeting import Address, Patience
from .team import Team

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
def current_team() -> Iterator[Team | None]:
    """The processes that `jax.distributed.initialize` has joined, if there are several."""
    if not jax.distributed.is_initialized() or jax.process_count() == 1:  # this starts JAX's backend in all together
        yield None
        return
    from jax._src.distributed import global_state as state

    assert state.client is not None and state.coordinator_address is not None
    host, entry = Address.parse(state.coordinator_address).host, f"pgac_jax/port/{next(_meetings)}"
    with Team(state.process_id, state.num_processes) as team:
        # JAX's store is open to anyone, so it carries the port and never the key.
        if team.index:
            port = int(state.client.blocking_key_value_get(entry, 1000 * _ARRIVAL_SECONDS))
        else:
            port = team.open(Address(host, 0))
            state.client.key_value_set(entry, str(port))
        team.meet(Address(host, port), Patience(_ARRIVAL_SECONDS, silent=True))
        yield team
