"""Which engine runs a study, how many trials make a batch, and the memory that they take.

native   machine code of our own, with a trial in each lane of a vector register: small plants on a CPU
tiles    XLA, with the trials on the last axis of every array; the largest plants run one trial at a time
vmap     XLA, with the trials on the first axis: large plants on an accelerator
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..runtime.machine import device_memory
from ..simulation.closed_loop import Setup
from ..simulation.family import example_of
from .tally import Records

ENGINES = ("native", "tiles", "vmap")
_NATIVE_UP_TO = 16  # regressors (m + n); beyond, the unrolled code outgrows the processor's caches
_ACCELERATOR_TILES_UP_TO = 24  # beyond, a library's products are worth their launches
# Regressors up to which a tile of each width was fastest on a CPU. Beyond the last, a single trial's
# products already fill the vector registers.
_TILE_WIDTHS = ((8, 128), (12, 64), (20, 32), (34, 16))
_NARROWEST, _WIDEST, _WIDEST_ON_CPU = 256, 2**16, 2**10  # a narrower batch would take an accelerator no less time
_MOST_WORK = 2**31  # trials × steps × regressors² in a batch, so that it takes seconds


class Layout(NamedTuple):
    engine: str
    width: int

    @property
    def is_serial(self) -> bool:
        return self.width == 1


class Batching(NamedTuple):
    """What a layout is chosen from. A study's folder keeps it, so that later trials round as the first ones did."""

    engine: str | None = None  # the one that was asked for
    share: int | None = None  # the trials of one device


class Plan(NamedTuple):
    """What is fixed when a study's programs are compiled."""

    layout: Layout
    offline_steps: int
    records: Records | None
    thorough: bool = False


def requested_engine(engine: str | None) -> str | None:
    name = "PGAC_ENGINE" if engine is None else "engine"
    engine = os.environ.get("PGAC_ENGINE") or None if engine is None else engine
    if engine is not None and engine not in ENGINES:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, ENGINES))}, but is {engine!r}")
    return engine


def share_of(trials: int, devices: int) -> int:
    """The widest batch, a power of two, that leaves no device idle."""
    share = 1 << (-(-trials // devices) - 1).bit_length()
    return max(1, share // 2) if share * (devices - 1) >= trials else share


def choose_plan(
    setup: Setup,
    batching: Batching,
    devices: Sequence[Any],
    steps: int,
    offline_steps: int,
    records: Records | None,
) -> Plan:
    """A CPU's own engines have a width that does not depend on the trials, so a trial's rounding does not either."""
    (engine, share), size, on_cpu = batching, setup.regressors, devices[0].platform == "cpu"
    if engine == "native" and not on_cpu:
        raise ValueError(f'the native engine runs on a CPU, not on {devices[0]}; use jax.default_device("cpu")')
    if on_cpu and engine != "vmap":
        width = next((width for largest, width in _TILE_WIDTHS if size <= largest), 1)
        return Plan(Layout(engine or ("native" if size <= _NATIVE_UP_TO else "tiles"), width), offline_steps, records)

    brief = _MOST_WORK // ((steps + offline_steps) * size**2)
    room = min(map(device_memory, devices)) // 2 // trial_bytes(setup, offline_steps, records)
    width = min(max(min(share or 1, brief), _NARROWEST), _WIDEST_ON_CPU if on_cpu else _WIDEST, max(room, 1))
    engine = engine or ("tiles" if size <= _ACCELERATOR_TILES_UP_TO else "vmap")
    return Plan(Layout(engine, 1 << (width.bit_length() - 1)), offline_steps, records)


def trial_bytes(setup: Setup, offline_steps: int, records: Records | None) -> int:
    """The most that a trial holds while it runs. benchmarks/gpu_plan.py checks this against XLA's own plans."""
    plant = example_of(setup.plant)
    size, curves = plant.sizes[0] + setup.regressors, 12 * records.columns if records else 0
    return plant.dtype.itemsize * (size * (6 * offline_steps + 20 * size + 100) + curves)


def result_bytes(setup: Setup, records: Records | None) -> int:
    """What the host keeps of a trial."""
    m, curves = example_of(setup.plant).sizes[1], 5 * records.columns if records else 0  # and a copy to sort
    return 8 * (m * (setup.regressors - m) + 9 + curves)
