import numpy as np
import pytest
from scipy.signal import lfilter

from pgac_jax.logs.wild import wild_values
from tests.logs.samples import HEATER, ROWS, TEMP, assert_broken, assert_whole, lines, read, write


def spoilt(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


@pytest.mark.parametrize("value", [-127, 9.9e37, -9999, 65535, 850.3, 0.0, 6553.5])
@pytest.mark.parametrize("rows", [[30], [ROWS - 1], [20, 21, 22], [20, 22, 40]])
def test_a_wild_output_is_left_out_and_named(value, rows):
    log = read({"heater": HEATER, "temp": spoilt(TEMP, rows, value)})
    assert np.flatnonzero(np.isnan(log.y)).tolist() == rows
    assert f"{rows[0] + 1}" in log.notes[0] and "wild value of 'temp'" in log.notes[0]


def test_a_sensor_may_fail_often_or_for_long():
    for rows in (np.arange(0, ROWS, 4), np.arange(10, 45)):
        assert np.flatnonzero(np.isnan(read({"heater": HEATER, "temp": spoilt(TEMP, rows, -127)}).y)).tolist() == [
            *rows
        ]


@pytest.mark.parametrize("value", [-127, 9.9e37, -999, 65535, 6000])
def test_a_wild_input_is_left_out(value):
    assert_broken(read({"heater": spoilt(HEATER, [30], value), "temp": TEMP}), [29, 30], "wild value of 'heater'")


@pytest.mark.parametrize("plant", [([0, 1], [1, -0.9]), ([0, 1], [1]), ([0, 0, 1, -1], [1]), ([0, 1], [1, 0.8])])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_real_events_are_kept(plant, noise):
    rng, k = np.random.default_rng(0), np.arange(400)
    dither = rng.normal(size=400)
    pulses, steps = 1.0 * (k % 97 == 50), np.repeat(rng.normal(size=10), 40)
    levels = np.repeat(rng.choice([-127.0, 0, 127], 80), 5)
    for u in (
        dither,
        pulses,
        1.0 * (k == 200),
        100 * pulses + dither,
        steps,
        1.0 * (k > 9),
        999.0 * (k % 40 > 30),
        levels,
    ):
        u = u * (k > 2)
        y = lfilter(*plant, u) + noise * rng.normal(size=400)
        assert not wild_values(u[:, None], y[:, None]).any()


@pytest.mark.parametrize("pattern", ["{t},{u},{y:.2f}", "heater:{u} temp:{y:.2f}"])
@pytest.mark.parametrize("cut", [1, 3, 4, 6])
def test_a_cut_last_line_is_left_out(tmp_path, pattern, cut):
    rows = lines(pattern, "time,heater,temp" * ("{t}" in pattern))
    assert read(write(tmp_path / "a.csv", rows, end="")).linked.all()
    rows[-1] = rows[-1][:-cut]
    assert_broken(read(write(tmp_path / "a.csv", rows, end="")), [ROWS - 2], f"data row {ROWS}")


def test_a_block_of_zeros_in_a_line_is_a_break(tmp_path):
    rows = lines()
    rows[11:13] = [rows[11][:-3] + "\0" * 512 + rows[12]]
    assert_broken(read(write(tmp_path / "a.csv", rows)), [9, 10], "data row 11")


@pytest.mark.parametrize("first", ["0.0,about 60,20.0", "0.0,ERR,ERR", "0.0,,", "0.0,60.0"])
def test_a_dirty_first_row_is_named(tmp_path, first):
    rows = lines()
    assert_broken(read(write(tmp_path / "a.csv", [rows[0], first, *rows[2:]])), [0], "data row 1 is")


@pytest.mark.parametrize("columns", [("heater", "temp"), (2, 3)])
@pytest.mark.parametrize("block", [[], ["Samples,30,30", "X0,0.0,0.0", "Delta_X,0.5,0.5", "***End***"]])
def test_a_repeated_header_block_is_one_break(tmp_path, block, columns):
    top, *rows = lines()
    path = write(tmp_path / "a.csv", [*block, top, *rows[:30], *block, top, *rows[30:]])
    log = read(path, inputs=columns[0], outputs=columns[1])
    assert_broken(log, [29, 30], "data row 31 is left out as a repeated header")
    np.testing.assert_array_equal(np.delete(log.y, 30), TEMP)


@pytest.mark.parametrize("setting", ["param{},text", "gain{},1,2"])
def test_a_long_preamble(tmp_path, setting):
    assert_whole(read(write(tmp_path / "a.csv", [*map(setting.format, range(1500)), *lines()])))


def test_a_header_of_numbers_is_no_sample(tmp_path):
    frame = write(tmp_path / "a.csv", lines("{u},{y}", "0,1"))
    assert_whole(read(frame, inputs="1", outputs="2"), None, "taken for a header")
    for top in ("time,101,102", "100,101,102"):
        log = read(write(tmp_path / "a.csv", lines(top=top)), inputs="101", outputs="102", time=top[:-8])
        assert_whole(log, note="taken for a header")
    scope = write(tmp_path / "a.csv", lines(top="x-axis,1,2\nsecond,Volt,Volt"))
    with pytest.raises(ValueError, match="both names and positions"):
        read(scope, inputs="1", outputs="2")
    assert_whole(read(scope, inputs="name:1", outputs="column:3"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,heater,temp\n", "a header but no rows"),
        ('{\n "rows": [\n [1, 2],\n [3, 4]]}', "JSON"),
        ('[{"heater": 1, "temp": 2}, {"heater": 2, "temp": 3}]', "JSON"),
        ("<?xml version='1.0'?>\n<a>1,2</a>", "XML"),
        ("TDSm\x0e", "TDMS"),
        ("".join(map(chr, range(128))) * 9, "not a text file"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(write(tmp_path / "a.csv", [text]))
