"""One short log, to be written in many forms."""

import tracemalloc

import numpy as np
from scipy.signal import lfilter

from pgac_jax.logs.columns import Request
from pgac_jax.logs.log import read_logs

ROWS = 60
_rng = np.random.default_rng(0)
TIME = np.arange(ROWS) / 2
HEATER = np.repeat(_rng.uniform(10, 90, ROWS // 4), 4).round(1)
TEMP = (20 + lfilter([0, 0.1], [1, -0.85], HEATER) + 0.1 * _rng.normal(size=ROWS)).round(2)
COLUMNS = {"time": TIME, "heater": HEATER, "temp": TEMP}


def lines(pattern="{t},{u},{y}", top="time,heater,temp", time=TIME, heater=HEATER, temp=TEMP):
    rows = [pattern.format(t=t, u=u, y=y, k=k) for k, (t, u, y) in enumerate(zip(time, heater, temp, strict=True))]
    return [top] * bool(top) + rows


def write(path, rows, end="\n"):
    path.write_text("\n".join(rows) + end, encoding="utf-8")
    return path


def read(*sources, inputs="heater", outputs="temp", time=None, skip=0):
    (log,) = read_logs(sources, Request([inputs], [outputs], time), skip)
    return log


def assert_whole(log, sample_time=0.5, note=None):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.column_stack([HEATER, TEMP]))
    assert log.linked.all()
    assert log.sample_time is None if sample_time is None else abs(log.sample_time / sample_time - 1) < 1e-5
    assert any(note in text for text in log.notes) if note else not log.notes


def assert_broken(log, at, note):
    assert np.flatnonzero(~log.linked).tolist() == at
    assert any(note in text for text in log.notes), log.notes


def peak_bytes(call):
    """After a first call, which imports what it needs."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
