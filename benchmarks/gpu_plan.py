"""Compiles the studies for an H100, without one, and counts what a step launches. Nothing is run or timed.

It needs JAX's CUDA plugin and `ptxas`, but no driver: pip install jax-cuda13-plugin nvidia-cuda-nvcc, with the plugin
in the version of jaxlib. It fails if a study does not compile, or exceeds its counts or the memory that the engine
reckons with. With `memory`, it checks instead that each default point of throughput.py fits a card of 8 GB.
"""

import importlib.util
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"  # the plugin then registers, but looks for no device
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # a cached program would leave no dump

import jax
import jax.numpy as jnp
import numpy as np
import throughput
import thunks
from baselines import plain_jax
from harness import chain, first_gain, header, row
from jax.experimental import topologies

import pgac_jax as pg
from pgac_jax.engine.batches import begin_batch, finish_batch, shared_optimum
from pgac_jax.engine.layout import Batching, Layout, Plan, choose_plan, share_of, trial_bytes
from pgac_jax.runtime.compilation import compile_together
from pgac_jax.runtime.target import tracing_for
from pgac_jax.simulation.closed_loop import Setup, check_trial

TRIALS, STEPS, OFFLINE_STEPS, CARD = 4096, 200, 60, 8e9
MOST = {"indirect": (60, 0, 4), "default": (100, 0, 8), "episodic": (100, 0, 4)}  # on tiles
PLAIN_ROUNDS = [5, 1]  # its doublings, and its squarings to prove stability; the engine does as many without a test
H100 = {
    "gpu_device_info": {
        "cuda_compute_capability": {"major": 9},
        "driver_version": '"13.0.0"',
        **{"core_count": 132, "fpus_per_core": 128, "clock_rate_ghz": 1.98},
        **{"threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048},
        **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535},
        **{"registers_per_block_limit": 2**16, "registers_per_core_limit": 2**16},
        **{"shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 227 << 10},
        **{"shared_memory_per_core": 228 << 10, "l2_cache_size": 50 << 20},
        **{"device_memory_size": 80 * 10**9, "memory_bandwidth": 3350 * 10**9},
    },
    "platform_name": '"CUDA"',
    "device_description_str": '"NVIDIA H100 80GB HBM3"',
    "runtime_version": {"major": 13},
    "dnn_version_info": {"major": 9, "minor": 10},
}


def as_text(message: dict[str, Any]) -> str:
    return " ".join(f"{k} {{ {as_text(v)} }}" if isinstance(v, dict) else f"{k}: {v}" for k, v in message.items())


class Compiler:
    def __init__(self, dump: Path | None) -> None:
        device = topologies.get_topology_desc(platform="cuda", target_config=as_text(H100), topology="1x1x1").devices[0]
        self._place, self.dump = jax.sharding.SingleDeviceSharding(device), dump
        # Triton has no device to try its tilings on, and the one that it then takes fails on small products.
        self.options: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}

    def lowered(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = name
        types = [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x), sharding=self._place) for x in leaves]
        options = self.options | ({"xla_dump_to": str(self.dump)} if self.dump else {})
        with tracing_for("accelerator"):
            return jax.jit(flat, compiler_options=options).lower(*types)

    def study(self, name: str, setup: Setup, plan: Plan) -> tuple[Any, int]:
        """The program of the adaptive steps, and the most bytes that a batch takes."""
        zero, steps = np.uint32(0), np.asarray(STEPS)
        begin = self.lowered(f"{name}_offline", lambda *given: begin_batch(*given, plan), setup, zero, zero)
        optimum = jax.eval_shape(lambda: shared_optimum(setup, steps, 1, False))
        arguments = setup, steps, optimum, begin.out_info
        programs = compile_together(
            begin, self.lowered(name, lambda *given: finish_batch(*given, None, plan), *arguments)
        )
        return programs[1], max(map(planned_bytes, programs))

    def counts(self, name: str, program: Any, nesting: int, rounds: list[int]) -> np.ndarray:
        """`nesting` counts the loops around the one over the steps."""
        assert self.dump
        loop = thunks.largest_loop(thunks.read(self.dump, name, program.as_text()))
        for _ in range(nesting):
            loop = thunks.largest_loop(loop.parts[1])
        return thunks.per_step(loop, rounds)

    def plain(self, n: int, trials: int, precision: str = "float64") -> Any:
        A, B, Q, R, gain = (M.astype(precision) for M in (*chain(n), first_gain(n)))
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), trials))
        return self.lowered("plain", plain_jax(Q, R, 0.02, STEPS, 20 * n), keys, A, B, gain).compile()


def planned_bytes(program: Any) -> int:
    plan = program.memory_analysis()
    return plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes


def launches(compiler: Compiler) -> list[str]:
    (A, B, Q, R), faults = chain(3), []
    controllers = {
        "indirect": pg.AdaptiveLQR(Q, R, pg.Indirect(0.02), 0.0, 1.0, safeguard=False),
        "default": pg.AdaptiveLQR(Q, R),
        "episodic": pg.AdaptiveLQR(Q, R, pg.Episodic()),
    }
    print(f"Per step, for {TRIALS:,} trials with n = 3 on an H100. These are counts, not times.")
    header("study", "engine", "device operations", "library calls", "host synchronisations", "memory, MB")
    for name, controller in controllers.items():
        setup = check_trial(pg.LinearPlant(A, B), controller, STEPS, OFFLINE_STEPS)
        for engine in ("vmap", "tiles"):
            program, size = compiler.study(f"{name}_{engine}", setup, Plan(Layout(engine, TRIALS), OFFLINE_STEPS, None))
            counts = compiler.counts(f"{name}_{engine}", program, 1, [])
            row(name, engine, *counts, f"{size / 1e6:.0f}")
            if engine == "tiles" and (counts > MOST[name]).any():
                faults.append(f"{name} on tiles exceeds its counts, {MOST[name]}")
            if size > TRIALS * trial_bytes(setup, OFFLINE_STEPS, None):
                faults.append(f"{name} on {engine} takes more memory than the engine reckons with")
    program = compiler.plain(3, TRIALS)
    row("indirect", "plain", *compiler.counts("plain", program, 0, PLAIN_ROUNDS), f"{planned_bytes(program) / 1e6:.0f}")
    return faults


def memory(compiler: Compiler) -> list[str]:
    card, faults = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": int(0.75 * CARD)}), []
    header("trials", "n", "rule", "precision", "engine", "batch", "XLA's plan, MB", "the engine's bound, MB")
    for point in dict.fromkeys(
        point for _, point in throughput.points(throughput.GPU_TRIALS, throughput.STATES, STEPS)
    ):
        offline = 20 * point.states
        setup = check_trial(*point.problem(), STEPS, offline, first_gain(point.states))
        for engine in ("tiles", "vmap"):
            plan = choose_plan(setup, Batching(engine, share_of(point.trials, 1)), [card], STEPS, offline, None)
            size, bound = compiler.study("study", setup, plan)[1], plan.layout.width * trial_bytes(setup, offline, None)
            row(*point[:4], engine, plan.layout.width, f"{size / 1e6:,.0f}", f"{bound / 1e6:,.0f}")
            faults += [f"{point} on {engine} takes more memory than the engine reckons with"] * (size > bound)
    return faults


def main() -> None:
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (13, 12)):
        packages = f"jax-cuda13-plugin=={jax.lib.__version__} nvidia-cuda-nvcc"
        sys.exit(f"error: this needs JAX's CUDA plugin: pip install {packages}")
    named = re.findall(r"xla_dump_to=(\S+)", os.environ.get("XLA_FLAGS", ""))
    with tempfile.TemporaryDirectory() as scratch:
        faults = (
            memory(Compiler(None)) if sys.argv[1:] == ["memory"] else launches(Compiler(Path([scratch, *named][-1])))
        )
    sys.exit("\n".join(f"error: {fault}" for fault in faults) or None)


if __name__ == "__main__":
    main()
