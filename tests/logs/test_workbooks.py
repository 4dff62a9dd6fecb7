import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import xlwt

from pgac_jax.logs import table
from tests.logs.samples import COLUMNS, HEATER, ROWS, TEMP, TIME, assert_whole, lines, peak_bytes, read, write
from tests.logs.test_binary import rows_of, workbook
from tests.logs.workbooks import ods, xlsb, zipped


def xlsx(path, hidden=(), **sheets):
    book = openpyxl.load_workbook(workbook(path.with_suffix(".xlsx"), **sheets))
    for name in hidden:
        book[name].sheet_state = "hidden"
    book.save(path)
    return path


def xls(path, hidden=(), **sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for r, k, value in ((r, k, value) for r, row in enumerate(rows) for k, value in enumerate(row)):
            if value == "#N/A":
                sheet.row(r).set_cell_error(k, "#N/A!")
            elif value is not None:
                sheet.write(r, k, value)
    book.save(path)
    return path


each_kind = pytest.mark.parametrize("save", [xlsx, xls, xlsb, ods])


@each_kind
def test_an_error_cell_is_a_gap_and_a_blank_one_is_held(tmp_path, save):
    for filler in ("#N/A", None):
        heater = [value if k % 4 == 0 else filler for k, value in enumerate(HEATER)]
        log = read(save(tmp_path / "a", run=rows_of(time=TIME, heater=heater, temp=TEMP)))
        np.testing.assert_array_equal(log.u[:, 0], np.where(np.arange(ROWS) % 4, np.nan, HEATER) if filler else HEATER)
        for other in (write(tmp_path / "a.csv", lines(heater=[u or "" for u in heater])), COLUMNS | {"heater": heater}):
            np.testing.assert_array_equal(read(other).u, log.u)


@each_kind
def test_a_hidden_sheet_is_not_read(tmp_path, save):
    old = rows_of(**COLUMNS | {"heater": -HEATER})
    assert_whole(read(save(tmp_path / "a", ["old"], old=old, run=rows_of(**COLUMNS))))
    with pytest.raises(ValueError, match="no column 'heater'.*sheet 'old' is hidden"):
        read(save(tmp_path / "a", ["old"], old=old, run=rows_of(a=TIME, b=TEMP)))


@each_kind
def test_a_name_keeps_its_inch_mark(tmp_path, save):
    rows = [["Rig 3"], ["time", 'pipe 2"', 'pipe 3"'], *rows_of(**COLUMNS)[1:]]
    assert_whole(read(save(tmp_path / "a", run=rows), inputs='pipe 2"', outputs='pipe 3"'))


def test_distant_cells_take_no_memory(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", run=rows_of(**COLUMNS), other=[["x"]]))
    book["run"]["XFD1048576"].number_format = "0.0"
    book["run"]["XFD5"] = book["run"]["XF900000"] = book["other"]["XFD1048576"] = "a remark"
    book.save(tmp_path / "a.xlsx")
    far = (
        '<table:table-row table:number-rows-repeated="999999999"><table:table-cell/></table:table-row><table:table-row>'
        '<table:table-cell table:number-columns-repeated="200"/><table:table-cell>note</table:table-cell>'
        "</table:table-row>"
    )
    for path in (tmp_path / "a.xlsx", ods(tmp_path / "a.ods", extra=far, run=rows_of(**COLUMNS))):
        assert peak_bytes(lambda path=path: assert_whole(read(path))) < 30e6


def test_what_would_expand_is_refused(tmp_path):
    endless = (
        '<table:table-row table:number-rows-repeated="999999999">'
        '<table:table-cell office:value="1" table:number-columns-repeated="999999999"/></table:table-row>'
    )
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(ods(tmp_path / "a.ods", extra=endless, run=rows_of(**COLUMNS)))
    with pytest.raises(ValueError, match="declares entities"):
        read(zipped(tmp_path / "a.ods", {"content.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}))


def test_another_sheet_may_be_beyond_the_limit(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", big=[["a", "b"], *[[1, 2]] * 2000], run=rows_of(**COLUMNS))
    monkeypatch.setattr(table, "MOST_BYTES", 50_000)
    assert_whole(read(path))
    with pytest.raises(ValueError, match="sheet 'big': it unpacks to more"):
        read(path, inputs="a", outputs="b")


def test_times_are_told_by_their_format(tmp_path):
    late = [timedelta(hours=23, minutes=59, seconds=50 + t) for t in TIME]
    for time, code in ((late, "[h]:mm:ss"), (late, "h:mm:ss.0"), (TIME, '0.0 "days"'), (TIME, "[Red]0.00")):
        book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", run=rows_of(**COLUMNS | {"time": time})))
        for cell in book["run"]["A"]:
            cell.number_format = code
        book.save(tmp_path / "a.xlsx")
        assert_whole(read(tmp_path / "a.xlsx"))
    assert_whole(read(ods(tmp_path / "a.ods", run=rows_of(**COLUMNS | {"time": [f"PT12H00M{t}S" for t in TIME]}))))
    days = [datetime(2024, 2, 1) + timedelta(k) for k in range(ROWS)]
    assert_whole(read(workbook(tmp_path / "a.xlsx", run=rows_of(**COLUMNS | {"time": days}))), 86_400)


def test_shared_texts_prefixes_and_cells_without_a_place(tmp_path):
    with zipfile.ZipFile(workbook(tmp_path / "a.xlsx", run=[])) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    texts = (
        "<si><t>time</t></si><si><r><t>hea</t></r><r><t>ter</t></r><rPh><t>x</t></rPh></si><si><t>t_x0065_mp</t></si>"
    )
    rows = ["".join(f'<x:c t="s"><x:v>{k}</x:v></x:c>' for k in range(3))]
    rows += ["".join(f"<x:c><x:f>A1+1</x:f><x:v>{v}</x:v></x:c>" for v in row) for row in rows_of(**COLUMNS)[1:]]
    members["xl/sharedStrings.xml"] = f"<sst>{texts}</sst>"
    members["xl/worksheets/sheet2.xml"] = f"<x:sheetData><x:row>{'</x:row><x:row>'.join(rows)}</x:row></x:sheetData>"
    assert_whole(read(zipped(tmp_path / "a.xlsx", members)))
