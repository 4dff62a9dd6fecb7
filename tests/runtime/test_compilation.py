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
compilation.FORGETFUL.append(lambda: forgotten.append(compilation._FULL))
compilation.make_room()
compilation._FULL = 0
compilation.make_room()
print(forgotten, maps() < full - 20, solve() == gain)
"""
    assert run_python(script).stdout.strip() == "[0] True True"


LIVE = """
import jax, numpy as np, pgac_jax as pg, threading
from pgac_jax.runtime import compilation
controller, x = pg.AdaptiveLQR(1, 1, pg.Natural(), prior=pg.Prior(0.5, 1.0), safeguard=False), np.ones(1)
state, key, compiled = controller.init(None, gain=-0.1), jax.random.key(0), []
def step():
    return int(controller.update(state, x, controller.act(state, x, key), x)[0].count)
def loop():
    threading.main_thread().join()
    first = step()
    compilation._FULL = 0
    compilation.make_room()
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: compiled.append(event))
    print(first, step(), [event for event in compiled if "backend_compile" in event])
threading.Thread(target=loop).start()
"""


@pytest.mark.slow
def test_a_live_loop_outlives_the_main_script_and_keeps_its_programs():
    assert run_python(LIVE).stdout.strip() == "1 1 []"
