from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.io

from pgac_jax.logs.log import read_log

VALUES = np.column_stack([np.arange(30) / 2, np.random.default_rng(0).normal(size=(30, 2)).round(4)])
HEADER = "time,Power,Temp °C"
ROWS = [",".join(map(str, row)) for row in VALUES]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"


def with_columns(before="", after=""):
    return "\n".join([f"{'a,' * bool(before)}{HEADER}{',b' * bool(after)}", *(before + row + after for row in ROWS)])


FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(",", '","').replace(".", ",") + '"' for line in CLEAN.split("\n")
    ),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "titles": "Rig 3, run 2\nSample rate,500\n\n" + CLEAN,
    "a comment as the header": "# made today\n# " + CLEAN,
    "units": CLEAN.replace("°C\n", "°C\ns,W,K\n"),
    "stray spaces and case": CLEAN.replace(HEADER, " TIME , power,temp  °c "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "dates and text": with_columns("2024-03-01 10:00:00,", ',"ok, fine"'),
    "a footer": CLEAN + "\nMean,1.5,2.5\nEnd of file\n",
    "a first column that starts with text": with_columns("1,").replace("\n1,", "\ninit,", 5),
    "a last column that is often absent": "\n".join(
        [HEADER + ",b", *(row + ",1" * (k % 3 > 0) for k, row in enumerate(ROWS))]
    ),
    "a remark on two lines": with_columns(after=',"ok"').replace('"ok"', '"first\nsecond"', 1),
    "minus signs": CLEAN.replace("-", "\u2212"),
}


def read(tmp_path, text, inputs="power", outputs="Temp °C", encoding="utf-8", **options):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    return read_log(tmp_path / "log.csv", [inputs], [outputs], **options)


def assert_clean(log):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), VALUES[:, 1:])
    assert log.linked.all() and not log.notes


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(tmp_path, form):
    log = read(tmp_path, FORMS[form], time="time")
    assert_clean(log)
    assert log.sample_time == 0.5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
def test_each_encoding_gives_the_clean_result(tmp_path, encoding):
    assert_clean(read(tmp_path, CLEAN, encoding=encoding))


def test_a_name_settles_the_code_page(tmp_path):
    assert_clean(read(tmp_path, CLEAN.replace("Power", "Ток"), inputs="ток", encoding="cp1251"))


@pytest.mark.parametrize("top", ["", HEADER + "\n"])
def test_columns_go_by_number(tmp_path, top):
    assert_clean(read(tmp_path, top + "\n".join(ROWS), 2, "3"))


def test_numpy_and_matlab_files(tmp_path):
    np.savez(
        tmp_path / "log.npz",
        power=VALUES[:, 1],
        both=VALUES[:, 1:].T,
        rate=2,
        A=np.eye(2),
        Q=np.eye(2),
        R=np.eye(2),
        note=np.array([{}, {}]),
    )
    scipy.io.savemat(tmp_path / "log.mat", {"rig": {"power": VALUES[:, 1], "temp": VALUES[:, 2:]}})
    assert_clean(read_log(tmp_path / "log.npz", ["Power"], ["both[2]"]))
    assert_clean(read_log(tmp_path / "log.mat", ["rig.power"], [2]))
    assert read_log(tmp_path / "log.npz", [1], ["both"]).y.shape == (30, 2)


@pytest.mark.parametrize(
    "row",
    [
        "5.0,,1",
        "5.0,NaN,1",
        "5.0,#N/A,1",
        "5.0,inf,1",
        "5.0,ERR,1",
        "5.0,1",
        "####,1,1",
        "#5.0,1,1",
    ],
)
def test_a_missing_value_breaks_the_sequence(tmp_path, row):
    log = read(tmp_path, CLEAN.replace(ROWS[10], row))
    assert np.flatnonzero(~log.linked).tolist() == [9, 10]
    assert "data row 11 is without a value" in log.notes[0]


def test_an_early_short_row_drops_nothing_else(tmp_path):
    assert np.flatnonzero(~read(tmp_path, CLEAN.replace(ROWS[2], "1.0,0.1"), 2, 3).linked).tolist() == [1, 2]


def test_cells_never_shift_between_spaces(tmp_path):
    text = with_columns(after=",ok").replace("Temp °C", "Temp").replace(ROWS[10], "5.0,,1").replace(",", " ")
    assert np.isnan(read(tmp_path, text, outputs="temp").u[10])


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d/%m/%Y %H:%M:%S", "%Y/%m/%d %H:%M"])
def test_dates_give_the_sample_time_and_a_gap_of_a_whole_day(tmp_path, form):
    times = [datetime(2024, 2, 1, 22) + timedelta(days=k > 20, minutes=10 * k) for k in range(30)]
    rows = [f"{time.strftime(form)},{u},{y}" for time, (_, u, y) in zip(times, VALUES, strict=True)]
    log = read(tmp_path, "\n".join([HEADER, *rows]), time="time")
    assert np.flatnonzero(~log.linked).tolist() == [20] and log.sample_time == 600


@pytest.mark.parametrize("stamp", ["{}", "2024-03-01T10:00:{:02}Z", "01/03/2024 10:00:{:02}"])
def test_a_gap_in_time_breaks_the_sequence(tmp_path, stamp):
    rows = [f"{stamp.format(k + 5 * (k > 10))},{u},{y}" for k, (_, u, y) in enumerate(VALUES)]
    log = read(tmp_path, "\n".join([HEADER, *rows]), time="time", skip=2)
    assert np.flatnonzero(~log.linked).tolist() == [8] and log.sample_time == 1
    assert "data row 11 is followed by a gap" in log.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no data"),
        (CLEAN.replace("Power", "Powr"), "no column 'power'.*the columns are 1 'time', 2 'Powr', 3 'Temp °C'"),
        (CLEAN.replace("time", "POWER"), "columns 1 and 2 are all called"),
        ("\n".join(ROWS), "no header.*by number"),
        (CLEAN.replace(".", ","), "decimal commas need another separator"),
        (CLEAN.replace(ROWS[3], '1.5,"1,234",2'), "line 5 has '1,234', which could be a fraction or thousands"),
        (with_columns(after=",on").replace("Power", "c").replace(",b", ",power"), "the text 'on' in column 'power'"),
        ("1," * 600_000, "a line has more than"),
        (CLEAN + "time,Temp °C,Power\n" + "\n".join(ROWS), "line 32 is a header with the columns in another order"),
        ("Power;Temp °C\n" + "1;947\n2;1,034\n" * 9, "'1,034', which could be a fraction or thousands"),
        ("\n".join(ROWS).replace(".", ",0"), "decimal commas need another separator"),
        ("PK\x03\x04", "damaged file"),
    ],
    ids=range(12),
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
