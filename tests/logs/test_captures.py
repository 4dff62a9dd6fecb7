import numpy as np
import pytest

from tests.logs.samples import HEATER, ROWS, TEMP, assert_broken, assert_whole, lines, read, write

CLOCK = [f"12:00:{k / 2:06.3f}" for k in range(ROWS)]
BOOT = ["ets Jun  8 2016 00:22:57", "rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)", "Starting"]


@pytest.mark.parametrize(
    ("pattern", "top", "sample_time"),
    [
        ("heater:{u},temp:{y}", "", None),
        ("heater={u} temp={y}", "", None),
        ("Heater: {u}%, Temp: {y}C", "", None),
        ("Heater: {u} % Temp: {y} °C", "", None),
        ("Heater = {u} W\tTemp (C) = {y}\tstate = ON", "", None),
        ("Heater:\t{u}\tTemp:\t{y}", "", None),
        ("DATA heater={u}; temp={y};", "", None),
        ("\x1b[0;32mI ({k}) rig: heater={u} temp={y}\x1b[0m", "", None),
        ("{t} -> heater:{u},temp:{y}", "", 0.5),
        ("[2024-03-05 {t}] INFO: heater={u}, temp={y}", "", 0.5),
        ("2024-03-05 {t} heater={u} temp={y}", "", 0.5),
        ("time={t} heater={u} temp={y}", "", 0.5),
        ('{{"time": "{t}", "heater": {u}, "temp": {y}}}', "", 0.5),
        ("{t} -> {u},{y}", "12:00:00.000 -> heater,temp", 0.5),
        ("{t} -> {u}\t{y}", "heater\ttemp", 0.5),
        ("{t} > {u} {y}", "12:00:00.000 > heater temp", 0.5),
        ("[{t}] {u};{y}", "[12:00:00.000] heater;temp", 0.5),
        ("[2024-03-05 {t}] {u}, {y}", "heater, temp", 0.5),
        ("{u}%,{y} °C", "heater,temp", None),
        ("{u}\0,{y}\0", "\0" * 40 + "heater,temp", None),
    ],
)
@pytest.mark.parametrize("boot", [[], BOOT])
def test_each_capture_gives_the_whole_log(tmp_path, pattern, top, sample_time, boot):
    assert_whole(read(write(tmp_path / "a.txt", boot + lines(pattern, top, CLOCK))), sample_time)


@pytest.mark.parametrize("pattern", ["{t} -> {u},{y}", "heater:{u},temp:{y}"])
def test_columns_count_as_the_device_printed_them(tmp_path, pattern):
    log = read(write(tmp_path / "a.txt", lines(pattern, "", CLOCK)), inputs=1, outputs=2)
    assert_whole(log, 0.5 if "{t}" in pattern else None)


def test_a_sample_may_take_several_lines_and_a_lost_one_shifts_nothing(tmp_path):
    rows = "\n".join(lines(">heater:{u}\n>temp:{y}\n-----", "")).split("\n")
    assert_whole(read(write(tmp_path / "a.txt", rows)), None, "several lines")
    log = read(write(tmp_path / "a.txt", rows[:31] + rows[32:]))
    assert_broken(log, [9, 10], "data row 11")
    np.testing.assert_array_equal(np.hstack([log.u, log.y])[11:], np.column_stack([HEATER, TEMP])[11:])


@pytest.mark.parametrize(
    "row", ["heater:5.0,temp:nan", "Failed to read the sensor!", "heater:5.0,te", "heater:5.0,temp:30.1mV"]
)
def test_a_spoilt_line_breaks_the_sequence(tmp_path, row):
    rows = lines("heater:{u},temp:{y}V", "")
    rows[10] = row
    assert_broken(read(write(tmp_path / "a.txt", rows)), [9, 10], "data row 11")


def test_a_misspelt_label_gets_the_list(tmp_path):
    with pytest.raises(ValueError, match="did you mean 'heater'"):
        read(write(tmp_path / "a.txt", lines("heater: {u} temp: {y}", "")), inputs="heatr", outputs="tmp")


def test_labels_in_a_remark_are_only_a_remark(tmp_path):
    assert_whole(read(write(tmp_path / "a.csv", lines("{t},{u},{y},kp=1 ki=2", "time,heater,temp,note"))))
