from datetime import datetime, timedelta

import numpy as np
import pytest

from pgac_jax.fitting.record import join_logs
from tests.logs.samples import HEATER, ROWS, TEMP, TIME, assert_broken, assert_whole, lines, read, write

FORMS = [
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d.%m.%y %H:%M:%S",
    "%y-%m-%d %H:%M:%S",
    "%Y/%m/%d %H:%M:%S.%f",
    "%d-%b-%y %H:%M:%S",
    "%d %B %Y %H:%M:%S",
    '"%b %d, %Y %I:%M:%S %p"',
    "%a %b %d %H:%M:%S %Y",
    "%b %d %H:%M:%S",
    "%d/%b/%Y:%H:%M:%S +0100",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S CET",
    "%Y%m%dT%H%M%S",
    "%Y年%m月%d日 %H:%M:%S",
    "%H:%M:%S %d/%m/%Y",
]


def stamps(form, step, start=datetime(2024, 3, 5, 23, 57), gap=timedelta(0)):
    return [(start + timedelta(seconds=step * k) + gap * (k >= 40)).strftime(form) for k in range(ROWS)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", ["time", None])
def test_dates_run_over_midnight_and_show_a_gap_of_whole_days(tmp_path, form, time):
    assert_whole(read(write(tmp_path / "a.csv", lines(time=stamps(form, 10))), time=time), 10)
    log = read(write(tmp_path / "a.csv", lines(time=stamps(form, 10, gap=timedelta(2)))), time=time)
    assert_broken(log, [39], "data row 40 is followed by a gap")


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (13_000_000 + 200_000 * np.arange(ROWS), 200_000),
        (1_700_000_000_000_000_000 + 500_000_000 * np.arange(ROWS), 5e8),
        ((2**32 - 4000 + 200 * np.arange(ROWS)) % 2**32, 200),
        ((86_300 + 10 * np.arange(ROWS)) % 86_400, 10),
        (stamps("%H:%M:%S", 10), 10),
        (stamps("%I:%M:%S", 10, datetime(2024, 3, 5, 12, 57)), 10),
        ([stamp[:-3] for stamp in stamps("%H:%M:%S:%f", 1.25)], 1.25),
        ([stamp[:-5] for stamp in stamps("%M:%S.%f", 10)], 10),
        (stamps("%d-%b-%y", 86_400), 86_400),
        (stamps("%d/%m/%Y", 86_400), 86_400),
        ([stamp.replace("Mar", "Mär") for stamp in stamps("%d. %b %Y %H:%M", 3600)], 3600),
        ([f"{k // 24} days {k % 24:02}:00:00" for k in range(ROWS)], 3600),
    ],
    ids=range(12),
)
def test_the_sample_time(tmp_path, time, step):
    assert_whole(read(write(tmp_path / "a.csv", lines(time=time)), time="time"), step)


def test_the_date_may_have_a_column_of_its_own(tmp_path):
    rows = lines(top="Date,Time,heater,temp", time=stamps("%d/%m/%Y,%H:%M:%S", 10, gap=timedelta(1)))
    assert_broken(read(write(tmp_path / "a.csv", rows)), [39], "gap in 'Time'")


def test_day_and_month_are_told_apart_beyond_the_first_lines(tmp_path):
    time = [(datetime(2024, 3, 5, 18) + timedelta(seconds=k)).strftime("%d/%m/%Y %H:%M:%S") for k in range(22_000)]
    u, y = np.random.default_rng(0).normal(size=(2, len(time))).round(3)
    log = read(write(tmp_path / "a.csv", lines(time=time, heater=u, temp=y)))
    assert log.linked.all() and log.sample_time == 1 and (log.y[:, 0] == y).all()


@pytest.mark.parametrize("step", [0.5, 0.25, 0.4])
def test_stamps_may_be_coarser_than_the_sampling(tmp_path, step):
    log = read(write(tmp_path / "a.csv", lines(time=stamps("%H:%M:%S", step))), time="time")
    assert log.linked.all() and abs(log.sample_time / step - 1) < 0.02 and "coarser" in log.notes[0]
    log = read(write(tmp_path / "a.csv", lines(time=stamps("%H:%M:%S", step, gap=timedelta(seconds=3)))))
    assert_broken(log, [39], "gap")


def test_rows_that_were_written_twice_count_once(tmp_path):
    rows = lines()
    assert_whole(read(write(tmp_path / "a.csv", [rows[0], *np.repeat(rows[1:], 2)])), note="a copy of the row before")


@pytest.mark.parametrize("time", [TIME, stamps("%d/%m/%Y %H:%M:%S.%f", 0.5, datetime(2024, 3, 5, 23, 59, 50))])
def test_the_newest_row_may_come_first(tmp_path, time):
    rows = lines(time=time)
    assert_whole(read(write(tmp_path / "a.csv", rows[:1] + rows[:0:-1])), note="reversed")


@pytest.mark.parametrize("name", ["t", "Time (s)", "timestamp", "elapsed_ms", "millis", "TimeUS", "Zeit", ""])
def test_an_obvious_time_column_need_not_be_named(tmp_path, name):
    rows = lines(top=f"{name},heater,temp" * bool(name), time=TIME + 9 * (TIME > 10))
    assert_broken(read(write(tmp_path / "a.csv", rows), inputs=2, outputs=3), [20], "data row 21 is followed by a gap")


def test_a_column_that_only_looks_like_a_time_breaks_nothing(tmp_path):
    rng = np.random.default_rng(0)
    assert_whole(read(write(tmp_path / "a.csv", lines(top="loop time,heater,temp", time=rng.random(ROWS)))), None)
    uneven = write(tmp_path / "a.csv", lines(time=rng.exponential(size=ROWS).cumsum()))
    assert_whole(read(uneven), None, "steps are uneven")
    assert_whole(read({"T": np.sqrt(100 + TIME), "heater": HEATER, "temp": TEMP}), None)


def test_a_time_that_cannot_be_read_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no time that can be read, but text such as '05-Xyz"):
        read(write(tmp_path / "a.csv", lines(time=stamps("05-Xyz-24 %H:%M:%S", 1))), time="time")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H.%M.%S",
        "%d.%m.%Y %H.%M.%S",
        "%d.%m.%y %H.%M.%S.%f",
        "%Y-%m-%d_%H-%M-%S",
        "%H.%M.%S",
        "%Y-%m-%d %H:%M:%S GMT+1",
        "%d/%m/%Y %H:%M:%S UTC-3:30",
        "%Y-%m-%d %H:%M:%S UTC+0530",
        "%d.%m.%Y %H:%M:%S MESZ",
        "%Y-%m-%d %H:%M:%S Europe/Berlin",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
    ],
)
def test_other_clocks_and_zones(tmp_path, form):
    assert_whole(read(write(tmp_path / "a.csv", lines(time=stamps(form, 10)))), 10)


def test_a_change_of_zone_is_no_gap_and_a_dotted_date_is_no_clock(tmp_path):
    time = stamps("%F %T GMT+1", 1)[:40] + stamps("%F %T GMT+2", 1, gap=timedelta(hours=1))[40:]
    assert_whole(read(write(tmp_path / "a.csv", lines(time=time))), 1)
    assert_whole(read(write(tmp_path / "a.csv", lines(time=stamps("%d.%m.%y", 86_400)))), 86_400)


@pytest.mark.parametrize("date", ["2024-03-05 ", "05.03.2024 ", ""])
@pytest.mark.parametrize(
    ("ticks", "step", "form"), [(1000, 20, "d"), (100, 5, "02d"), (10, 1, "d"), (10**6, 20_000, "d")]
)
def test_a_number_after_the_seconds(tmp_path, date, ticks, step, form):
    time = [f"{date}12:00:{k * step // ticks:02}:{k * step % ticks:{form}}" for k in range(ROWS)]
    assert_whole(read(write(tmp_path / "a.csv", lines(time=time))), step / ticks)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S"])
@pytest.mark.parametrize(
    "bad", ["0001-01-01T00:00:00", "01/01/0001 00:00:00", "1601-01-01 00:00:00Z", "9999-12-31 23:59:59", "2024-13-45"]
)
def test_a_bad_stamp_is_left_out(tmp_path, form, bad):
    time = stamps(form, 10)
    time[20], time[30] = bad, "??"
    log = read(write(tmp_path / "a.csv", lines(time=time)))
    assert_broken(log, [19, 20, 29, 30], "(21, 31) are without a value")
    assert log.sample_time == 10


def test_totals_under_stamps_are_a_footer(tmp_path):
    assert_whole(read(write(tmp_path / "a.csv", [*lines(time=stamps("%F %T", 10)), "Total,3000,2500"])), 10)


def test_no_single_stamp_decides_what_its_column_holds(tmp_path):
    for row in range(ROWS):
        time = stamps("%F %T", 10)
        time[row] = "Invalid Date"
        assert read(write(tmp_path / "a.csv", lines(time=time))).sample_time == 10


@pytest.mark.parametrize("name", ["Tempo_s", "Tijd", "Время, с", "时间", "Dauer [ms]"])
def test_the_time_in_other_languages(tmp_path, name):
    assert_whole(read(write(tmp_path / "a.csv", lines("{t};{u};{y}", f"{name};heater;temp"))))


def test_a_note_says_that_no_other_column_is_a_time():
    signals = {"heater": HEATER, "temp": TEMP}
    assert "no time column was found" in join_logs([read(signals | {"k": TIME, "delay_ms": TEMP})]).notes[0]
    assert not join_logs([read(signals)]).notes
