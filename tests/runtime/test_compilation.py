import sys

import pytest

from tests.helpers import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_only_near_the_limit_on_memory_maps():
    script = """
import pgac_jax as pg
from pgac_jax.runtime import compilation
def maps():
    return compilation._MAPS.read_text().count("\\n")
def solve():
    return float(pg.solve_riccati(2.0, 1.0, 0.0, 1.0).K[0, 0])
gain, full, forgotten = solve(), maps(), []
compilation.make_room(lambda: forgotten.append("too soon"))
compilation._FULL = 0
compilation.make_room(lambda: forgotten.append("now"))
print(forgotten, maps() < full - 20, solve() == gain)
"""
    assert run_python(script).stdout.strip() == "['now'] True True"
