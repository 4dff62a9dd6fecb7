import numpy as np
import pytest

from pgac_jax.logs.columns import Request
from pgac_jax.logs.log import read_logs
from tests.logs.samples import HEATER, ROWS, TEMP, TIME, assert_broken, assert_whole, lines, read, write

ON_CHANGE = [u if k % 4 == 0 else "" for k, u in enumerate(HEATER)]


def signal(path, name, time, values):
    return write(path, [f"time,{name}", *(f"{t},{value}" for t, value in zip(time, values, strict=True))])


def staggered(path, *signals):
    rows = sorted(
        (t, k, value) for k, (time, values) in enumerate(signals) for t, value in zip(time, values, strict=True)
    )
    cells = [[t, *(value if j == k else "" for j in range(len(signals)))] for t, k, value in rows]
    return write(
        path, [",".join(map(str, row)) for row in [["time", "heater", "temp", "other"][: len(cells[0])], *cells]]
    )


@pytest.mark.parametrize("top", ["time,heater,temp", "k,heater,temp"])
def test_an_input_that_is_mostly_blank_is_held(tmp_path, top):
    log = read(write(tmp_path / "a.csv", lines(top=top, heater=ON_CHANGE)))
    assert_whole(log, 0.5 if "time" in top else None, "held")


def test_nothing_is_held_over_a_gap_or_a_fault_or_after_a_signal_has_ended(tmp_path):
    rows = lines(heater=ON_CHANGE)
    assert np.isnan(read(write(tmp_path / "a.csv", rows[:8] + rows[10:])).u[7:10]).all()
    log = read(write(tmp_path / "a.csv", lines(heater=[*ON_CHANGE[:8], "ERR", *ON_CHANGE[9:]])))
    assert_broken(log, [7, 8, 9, 10, 11], "9 to 12")
    assert read(write(tmp_path / "a.csv", lines(heater=[*HEATER[:20], *[""] * 40]))).linked.sum() == 19
    files = signal(tmp_path / "u.csv", "heater", TIME[:20], HEATER[:20]), signal(tmp_path / "y.csv", "temp", TIME, TEMP)
    assert read(*files).linked.sum() == 19


@pytest.mark.parametrize("offset", [0, 0.002, -0.002, 0.2, 0.25, -0.15])
def test_signals_on_different_rows_or_in_different_files_are_joined(tmp_path, offset):
    time = TIME + offset + 0.01 * np.random.default_rng(0).uniform(-1, 1, ROWS)
    other = np.arange(0.1, 30, 0.37)
    assert_whole(read(staggered(tmp_path / "a.csv", (time, HEATER), (TIME, TEMP), (other, other))), note="joined")
    files = signal(tmp_path / "u.csv", "heater", time, HEATER), signal(tmp_path / "y.csv", "temp", TIME, TEMP)
    assert_whole(read(*files, time="time"), note="joined")
    assert len(list(read_logs(files + files[::-1], Request(["heater"], ["temp"])))) == 2


@pytest.mark.parametrize("rate", ["on change", "faster"])
def test_an_input_at_another_rate(tmp_path, rate):
    u = (TIME[::4] + 0.01, HEATER[::4]) if rate == "on change" else (np.arange(5 * ROWS) / 10, np.repeat(HEATER, 5))
    note = "held" if rate == "on change" else "faster"
    assert_whole(read(staggered(tmp_path / "a.csv", u, (TIME, TEMP))), note=note)
    files = signal(tmp_path / "heater.csv", "value", *u), signal(tmp_path / "temp.csv", "value", TIME, TEMP)
    assert_whole(read(*files), note=note)


def test_a_slow_sensor_sets_the_samples(tmp_path):
    temp = [TEMP[k // 3] if k % 3 == 0 else "" for k in range(3 * ROWS)]
    rows = lines(time=np.arange(3 * ROWS) / 6, heater=np.repeat(HEATER, 3), temp=temp)
    assert_whole(read(write(tmp_path / "a.csv", rows)), note="joined")


def test_an_isolated_blank_still_breaks_a_joined_sequence(tmp_path):
    u, y = (np.delete(TIME, 10) + 0.002, np.delete(HEATER, 10)), (np.delete(TIME, 30), np.delete(TEMP, 30))
    assert_broken(read(staggered(tmp_path / "a.csv", u, y)), [9, 10, 29], "without a value for 'heater'")


@pytest.mark.parametrize("order", ["by time", "by tag", "newest first"])
@pytest.mark.parametrize(
    ("top", "pattern"),
    [
        ("time,tag,value", "{t},{tag},{value}"),
        ("TagName;DateTime;Value;Quality", "{tag};2024-03-05 12:00:{t:06.3f};{value};Good"),
        ("id,_time,_value,_field,_measurement", "7,2024-03-05T12:00:{t:06.3f}Z,{value},{tag},rig"),
        ("", "12:00:{t:06.3f}\t{tag}\t{value}"),
    ],
)
def test_one_tag_to_a_row(tmp_path, top, pattern, order):
    rows = [
        (t, tag, v)
        for t, u, y in zip(TIME, HEATER, TEMP, strict=True)
        for tag, v in (("heater", u), ("temp", y), ("p", 1))
    ]
    rows = sorted(rows, key=lambda row: row[1]) if order == "by tag" else rows[:: -1 if order == "newest first" else 1]
    path = write(tmp_path / "a.csv", [top, *(pattern.format(t=t, tag=tag, value=value) for t, tag, value in rows)])
    assert_whole(read(path), note="joined")
    with pytest.raises(ValueError, match="no column or tag 'tmp' .did you mean 'temp'"):
        read(path, outputs="tmp")


def test_a_bad_quality_is_a_missing_value(tmp_path):
    rows = lines("{t},heater,{u},Good\n{t},temp,{y},Good", "time,tag,value,quality")
    rows[11] = rows[11].removesuffix("Good") + "Bad"
    assert_broken(read(write(tmp_path / "a.csv", rows)), [9, 10], "data row 22")


def test_what_cannot_be_joined_is_refused(tmp_path):
    y = signal(tmp_path / "y.csv", "temp", TIME, TEMP)
    for time in (TIME + 1000, TIME + 1e9, TIME - 1000):
        with pytest.raises(ValueError, match="no time in common"):
            read(signal(tmp_path / "u.csv", "heater", time, HEATER), y)
    with pytest.raises(ValueError, match="y.csv: there is no column 'heater'"):
        read(y, y)
    with pytest.raises(ValueError, match="y.csv: there is no column 'heater'"):
        list(read_logs([y, write(tmp_path / "a.csv", lines())], Request(["heater"], ["temp"])))
    with pytest.raises(ValueError, match="only a time can join them"):
        read(write(tmp_path / "a.csv", lines("1,{u},\n1,,{y}", "run,heater,temp")))
