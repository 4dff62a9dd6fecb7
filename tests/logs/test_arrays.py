"""What was not asked for does no harm, and what a format says of a value is honoured."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from pgac_jax.logs import matlab_stream, table
from tests.logs.samples import COLUMNS, HEATER, ROWS, TEMP, TIME, assert_broken, assert_whole, peak_bytes, read

OTHERS = {
    "list": pa.array([[1, 2]] * ROWS),
    "struct": pa.array([{"heater": 1.0, "b": [2]}] * ROWS),
    "clock": pa.array([1] * ROWS, pa.time64("ns")),
    "bytes": pa.array([b"\xff\0"] * ROWS),
    "nothing": pa.nulls(ROWS),
    "far date": pa.array([2**62] * ROWS, pa.timestamp("ms", "UTC")),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_other_columns_count_and_do_no_harm(tmp_path, kind):
    data = pa.Table.from_arrays([OTHERS[kind], OTHERS[kind], *COLUMNS.values()], ["other", "other", *COLUMNS])
    pq.write_table(data, tmp_path / "a.parquet", row_group_size=25)
    assert_whole(read(tmp_path / "a.parquet", inputs=4, outputs=5))
    assert_whole(read(tmp_path / "a.parquet"))
    assert_whole(read(data))


def test_parquet_has_times_of_day_and_missing_texts(tmp_path):
    temp = [None if k == 10 else str(value) for k, value in enumerate(TEMP)]
    time = pa.array((TIME * 1e9).astype(int) + 1, pa.time64("ns"))
    pq.write_table(pa.table({"at": time, "heater": HEATER, "temp": temp, "list": OTHERS["list"]}), tmp_path / "a")
    log = read(tmp_path / "a")
    assert_broken(log, [9, 10], "data row 11")
    assert log.sample_time == pytest.approx(0.5)
    with pytest.raises(ValueError, match="'list' holds lists"):
        read(tmp_path / "a", outputs="list")


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY"])
def test_a_repeated_text_is_not_unpacked(tmp_path, encoding):
    options = {"use_dictionary": False, "column_encoding": {"note": encoding}} if encoding else {}
    pq.write_table(pa.table(COLUMNS | {"note": ["x" * 500_000] * ROWS}), tmp_path / "a", **options)
    assert peak_bytes(lambda: assert_whole(read(tmp_path / "a"))) < 15e6


@pytest.mark.parametrize("names", [("run.heater", "run.temp"), ("heater", "temp"), (1, 2)])
def test_other_arrays_are_not_loaded(tmp_path, monkeypatch, names):
    run = {"heater": HEATER, "temp": TEMP, "time": TIME, "video": np.zeros((50, 50, 50)), "wave": np.zeros((50_000, 2))}
    scipy.io.savemat(tmp_path / "a.mat", {"run": run}, do_compression=True)
    np.savez_compressed(tmp_path / "a.npz", **{f"run.{name}": values for name, values in run.items()})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in run.items():
            file.create_dataset(f"run/{name}", data=values, compression="gzip")
        file.create_dataset("run/x", (10**9, 10**9), "u1", chunks=(10, 10))
        file["run/y"] = file["run"]
        file.create_dataset("run/z", (10**8,), h5py.ref_dtype, chunks=(10,))
        h5py.h5d.create(file["run"].id, b"zz", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((ROWS,)))
    monkeypatch.setattr(table, "MOST_BYTES", 100_000)
    for path in tmp_path.iterdir():
        assert_whole(read(path, inputs=names[0], outputs=names[1], time="time"))
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            read(path, inputs="run.wave[1]", outputs="run.wave[2]")


@pytest.mark.parametrize("compressed", [False, True])
def test_large_matlab_arrays_are_found_again(tmp_path, monkeypatch, compressed):
    monkeypatch.setattr(matlab_stream, "_LARGE", 400)
    monkeypatch.setattr(matlab_stream, "_HEAD", 200)
    signals = np.array([(HEATER, "heater"), (TEMP, "temp")], [("values", object), ("label", object)])
    cells = np.array([None, None])
    cells[:] = HEATER, TEMP
    variables = {"scope": {"time": TIME, "signals": signals}, "both": np.stack([HEATER, TEMP]), "c": cells}
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=compressed)
    assert_whole(read(tmp_path / "a.mat"))
    for names in (("both[1]", "both[2]"), ("c{1}", "c{2}")):
        assert_whole(read(tmp_path / "a.mat", inputs=names[0], outputs=names[1]), None)


def test_records_and_matrices_in_files(tmp_path):
    records = np.rec.fromarrays([TIME.astype("S8"), np.stack([HEATER, TEMP], 1)], [("time", "S8"), ("x", "f8", 2)])
    np.savez(tmp_path / "a.npz", log=records, m=np.asfortranarray(records.x))
    np.save(tmp_path / "log.npy", records)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = records
    for path in tmp_path.iterdir():
        assert_whole(read(path, inputs="log.x[1]", outputs="log.x[2]"))
    assert_whole(read(tmp_path / "a.npz", inputs="m[1]", outputs="m[2]"), None)


def test_other_fields_of_a_record_are_not_loaded(tmp_path):
    records = np.zeros(ROWS, [*((name, "f8") for name in COLUMNS), ("picture", "u1", (300, 300))])
    for name, values in COLUMNS.items():
        records[name] = values
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = records
    assert peak_bytes(lambda: assert_whole(read(tmp_path / "a.h5"))) < records.nbytes / 5


@pytest.mark.parametrize(
    ("mark", "attributes", "options"),
    [
        (4000, {"_FillValue": np.int16([4000])}, {}),
        (4000, {"missing_value": [3999, 4000]}, {}),
        (4000, {}, {"fillvalue": 4000}),
        (9000, {"valid_range": [-9000, 8999]}, {}),
        (9000, {"valid_max": "8999"}, {}),
        (-1, {"_FillValue": np.int16(-1), "_Unsigned": "true"}, {}),
    ],
)
def test_scale_offset_and_fill_value(tmp_path, mark, attributes, options):
    offset = -350 if "_Unsigned" in attributes else 20
    stored = np.round(100 * (TEMP - offset)).astype(int).astype("i2")
    stored[10] = mark
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["heater"] = HEATER
        temp = file.create_dataset("temp", data=stored, **options)
        temp.attrs.update(attributes, scale_factor=np.float32([0.01]), add_offset=offset)
    log = read(tmp_path / "a.nc")
    assert_broken(log, [9, 10], "data row 11 is without a value")
    np.testing.assert_allclose(np.delete(log.y, 10), np.delete(TEMP, 10), rtol=1e-12)
