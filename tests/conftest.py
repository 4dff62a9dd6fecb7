import gc
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import pytest

from pgac_jax.runtime import compilation

jax.config.update("jax_enable_x64", True)

# The tests spend their time compiling, and without optimisation that takes a third. Those that start a new
# process still compile the engine and the live loop as users do.
QUICK = ("--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false")


def is_known(flag):
    """XLA aborts on a flag that it does not know."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2) + 1"]
    return subprocess.run(probe, env={**os.environ, "XLA_FLAGS": flag}, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, QUICK))
compilation._CPU_OPTIONS.update(hot=compilation._CPU_OPTIONS["rare"], single=compilation._CPU_OPTIONS["rare"])

# No test may depend on, or add to, the user's own cache.
CACHE = tempfile.TemporaryDirectory()
os.environ["PGAC_CACHE_DIR"] = CACHE.name


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    compilation.make_room()


@pytest.fixture(autouse=True)
def no_garbage_of_other_tests(request):
    """A file that an earlier test left open warns when it is collected, and would fail a test that forbids warnings."""
    if request.node.get_closest_marker("filterwarnings"):
        with warnings.catch_warnings(action="ignore"):
            gc.collect()
