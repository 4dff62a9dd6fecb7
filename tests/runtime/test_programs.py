import subprocess
import sys

import pytest

from tests.helpers import environment

# Two programs with other names and the same code, so that JAX's own cache serves the second
TWINS = """
import jax, numpy as np, pgac_jax as pg
from pgac_jax.runtime.programs import program
pg.use_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for name in "ab":
    print(program(lambda x, name: 2 * abs(x), (np.ones(1),), "rare", jax.devices()[0], name=name)(np.ones(1)))
"""


@pytest.mark.slow
def test_a_program_that_came_from_jaxs_cache_runs_in_the_next_process(tmp_path):
    for _ in range(2):
        result = subprocess.run([sys.executable, "-c", TWINS], env=environment(tmp_path), capture_output=True)
        assert result.stdout.split() == [b"[2.]", b"[2.]"], result.stderr.decode()
