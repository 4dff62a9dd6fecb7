import struct
import sys
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
import scipy.io
import scipy.sparse

from pgac_jax.logs import table
from tests.logs.samples import COLUMNS, HEATER, ROWS, TEMP, TIME, assert_broken, assert_whole, read

STAMPS = [datetime(2024, 3, 5, 23, 59, 50) + timedelta(seconds=t) for t in TIME]
SCOPE = {"inputs": "scope.signals(1).values", "outputs": "scope.signals(2).values", "time": "scope.time"}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def rows_of(**columns):
    return [columns, *zip(*columns.values(), strict=True)]


def version_7_3(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def put(group, name, values, kind="double"):
    node = group.create_dataset(name, data=np.atleast_2d(values), compression="gzip")
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


@pytest.mark.parametrize("time", [TIME, STAMPS, [stamp.time() for stamp in STAMPS]], ids=range(3))
def test_a_sheet_is_read_like_text(tmp_path, time):
    rows = [["Rig 3"], [], *([None, *row] for row in rows_of(time=time, heater=HEATER, temp=TEMP))]
    rows.insert(3, [None, "s", "%", "°C"])
    assert_whole(read(workbook(tmp_path / "a.xlsx", about=[["kp", 1, 2]] * 4, run=rows)))


def test_sheets_are_joined_or_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", u=rows_of(time=TIME, heater=HEATER), y=rows_of(time=TIME, temp=TEMP))
    assert_whole(read(path), note="joined")
    assert_whole(read(workbook(path, one=rows_of(**COLUMNS), two=rows_of(**COLUMNS))), note="and not 'two'")


FRAMES = {
    "plain": lambda: pd.DataFrame(COLUMNS),
    "an index of dates": lambda: pd.DataFrame({"heater": HEATER, "temp": TEMP}, pd.DatetimeIndex(STAMPS, tz="UTC")),
    "a named index": lambda: pd.DataFrame(COLUMNS).set_index("time"),
    "durations and text": lambda: pd.DataFrame({**COLUMNS, "time": pd.to_timedelta(TIME, "s"), "mode": "auto"}),
    "stamps as text": lambda: pd.DataFrame({**COLUMNS, "time": [f"{t:%d/%m/%Y %H:%M:%S.%f}" for t in STAMPS]}),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames_in_memory_and_as_parquet(tmp_path, form):
    frame = FRAMES[form]()
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet", pyarrow.Table.from_pandas(frame)):
        assert_whole(read(source))


def test_a_frame_with_one_tag_to_a_row(tmp_path):
    frame = pd.DataFrame(COLUMNS).melt("time")
    frame.astype({"variable": "category"}).to_parquet(tmp_path / "a.parquet")
    assert_whole(read(frame), note="joined")
    assert_whole(read(tmp_path / "a.parquet"), note="joined")


def test_other_data_in_memory():
    assert_whole(read({name: list(values) for name, values in COLUMNS.items()} | {"note": "run 1", "rate": 2}))
    assert_whole(read(np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS))))
    assert_whole(read(np.column_stack([TIME, HEATER, TEMP]), inputs=2, outputs=3, time=1))
    assert_whole(read(pd.DataFrame(np.column_stack([HEATER, TEMP])), inputs=0, outputs=1), None)
    for temp in (np.ma.array(TEMP, mask=TIME == 5), [*TEMP[:10], None, *TEMP[11:]]):
        assert_broken(read({"heater": HEATER, "temp": temp}), [9, 10], "data row 11")
    with pytest.raises(ValueError, match="both names and positions"):
        read(pd.DataFrame(np.column_stack([TIME, HEATER, TEMP])), inputs=1, outputs=2)
    with pytest.raises(ValueError, match="'heater' has 60, 'temp' has 59"):
        read({"heater": HEATER, "temp": TEMP[1:]})


@pytest.mark.parametrize("compressed", [False, True])
def test_struct_arrays(tmp_path, compressed):
    signals = np.array([(HEATER, "heater"), (TEMP, "temp")], [("values", object), ("label", object)])
    samples = np.array(list(zip(TIME, HEATER, TEMP, strict=True)), [(name, object) for name in COLUMNS])
    scipy.io.savemat(tmp_path / "a.mat", {"scope": {"time": TIME, "signals": signals}}, do_compression=compressed)
    scipy.io.savemat(tmp_path / "b.mat", {"log": samples}, do_compression=compressed)
    assert_whole(read(tmp_path / "a.mat", **SCOPE))
    assert_whole(read(tmp_path / "a.mat"))
    assert_whole(read(tmp_path / "b.mat", inputs="log.heater", outputs="log.temp"))


def test_matlab_text_and_version_4(tmp_path):
    np.savetxt(tmp_path / "a.mat", np.column_stack([TIME, HEATER, TEMP]), "%16.7e")
    assert_whole(read(tmp_path / "a.mat", inputs=2, outputs=3, time=1))
    scipy.io.savemat(tmp_path / "a.mat", COLUMNS, format="4")
    assert_whole(read(tmp_path / "a.mat"))


def test_version_7_3(tmp_path):
    def fill(file):
        scope, store = file.create_group("scope"), file.create_group("#refs#")
        put(scope, "time", TIME)
        labels = [put(store, name, np.array([*map(ord, name)], "u2"), "char").ref for name in ("heater", "temp")]
        values = [put(store, name, values).ref for name, values in (("a", HEATER), ("b", TEMP))]
        for name, references in (("label", labels), ("values", values)):
            scope.create_dataset(f"signals/{name}", data=np.array([references], h5py.ref_dtype))
        put(file, "both", [HEATER, TEMP])

    path = version_7_3(tmp_path / "a.mat", fill)
    assert_whole(read(path, **SCOPE))
    assert_whole(read(path))
    assert_whole(read(path, inputs="both[1]", outputs="both[2]"), None)


def test_unrelated_variables_stop_nothing(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    others = {"S": scipy.sparse.csc_array((10**5, 10**5)), "note": "run 1", "cells": np.array(["a", "bc"], object)}
    scipy.io.savemat(tmp_path / "a.mat", {**others, **COLUMNS}, do_compression=True)
    string = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, word) for word in (b"title", b"MCOS", b"string")
    )
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, string))
    assert_whole(read(tmp_path / "a.mat"))
    assert_whole(read(tmp_path / "a.mat", inputs=2, outputs=3))
    with pytest.raises(ValueError, match="'title' is an object"):
        read(tmp_path / "a.mat", inputs="title.heater", outputs="title.temp")


def test_the_limit_holds_for_every_form_unpacked(tmp_path, monkeypatch):
    zeros = np.zeros(20_000)
    big = {"heater": zeros, "temp": zeros}
    scipy.io.savemat(tmp_path / "a.mat", {"rig": big}, do_compression=True)
    np.savez_compressed(tmp_path / "a.npz", **big)
    np.save(tmp_path / "a.npy", np.array([(0, 0)] * 20_000, [("heater", "i1"), ("temp", "i1")]))
    pd.DataFrame(big).to_parquet(tmp_path / "a.parquet")
    version_7_3(tmp_path / "b.mat", lambda file: [put(file, f"rig/{name}", zeros) for name in big])
    workbook(tmp_path / "a.xlsx", run=[*rows_of(**COLUMNS), [None] * 200 + ["a stray cell"]])
    monkeypatch.setattr(table, "MOST_BYTES", 100_000)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            read(path)
    scipy.io.savemat(tmp_path / "a.mat", {"rig": big, **COLUMNS}, do_compression=True)
    assert len(read(tmp_path / "a.mat").y) == ROWS


def test_a_damaged_file_or_a_missing_library_is_named(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", COLUMNS, do_compression=True)
    pd.DataFrame(COLUMNS).to_parquet(tmp_path / "a.parquet")
    workbook(tmp_path / "a.xlsx", run=rows_of(**COLUMNS))
    version_7_3(tmp_path / "b.mat", lambda file: put(file, "temp", TEMP))
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(ValueError, match="damaged"):
            read(path)
    for module, name in (("h5py", "b.mat"), ("pyarrow.parquet", "a.parquet")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ValueError, match=r"pgac-jax\[logs\]"):
            read(tmp_path / name)
