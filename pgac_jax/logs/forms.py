"""Which form a log has. A file's first bytes decide, since its name often misleads."""

import re
import zipfile
from pathlib import Path

from .columns import Request
from .hdf5 import hdf5_table
from .lines import file_lines, first_lines
from .matlab import matlab_table
from .numpy_file import npy_table, npz_table
from .ods import ods_sheets
from .parquet import parquet_table
from .serial import capture_table
from .spreadsheet import sheet_tables
from .table import MOST_BYTES, Table, reading
from .text import is_binary
from .xls import xls_sheets
from .xlsb import xlsb_sheets
from .xlsx import xlsx_sheets

_HDF5 = b"\x89HDF\r\n\x1a\n"
_WORKBOOKS = {"xl/workbook.xml": xlsx_sheets, "xl/workbook.bin": xlsb_sheets, "content.xml": ods_sheets}
_REFUSED = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!"): "an archive; unpack it",
    (b"TDSm",): "a TDMS file; export it as CSV",
    (b"ULog\x01",): "a ULog file; convert it with ulog2csv, and give the files together",
    (b"#ROSBAG", b"\x89MCAP"): "a ROS bag; export its topics as CSV, and give the files together",
    (b"SQLite format",): "an SQLite database; export the table as CSV",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "a classic netCDF file; convert it with nccopy -k nc4",
    (b"ARROW1",): "an Arrow file; save it as Parquet",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle, which could run code; save it as Parquet or .npz",
    (b"%PDF",): "a PDF document; export the data as CSV",
}
_OTHER_TEXT = {
    r"\s*(\{\s*\"|\[\s*[\[{]|[\[{]\s*\n)": "JSON, which is read only with one object to a line; save it as CSV",
    r"\s*<(\?xml|!DOCTYPE|html|table)": "XML or HTML; save it as CSV or .xlsx",
    r"# Created by Octave.*\n# name:": "Octave's own text format; save it with -v7",
}


def open_tables(path: Path, request: Request) -> list[Table]:
    """One table, or one for each sheet."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"the file is larger than the limit of {MOST_BYTES / 1e9:g} GB; split it into several logs")
    with path.open("rb") as file:
        head, suffix = file.read(4096), path.suffix.lower()
    for marks, advice in _REFUSED.items():
        if head.startswith(marks):
            raise ValueError(f"this is not a text file but {advice}")
    if head.startswith(b"\x93NUMPY") or suffix == ".npy":
        return [npy_table(path)]
    if head.startswith(b"PK\x03\x04") or suffix == ".npz":
        return _zipped_tables(path, request)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return sheet_tables(xls_sheets(path), request.names)
    if head.startswith(b"PAR1\x15") or suffix == ".parquet":
        return [parquet_table(path)]
    if _HDF5 in (head[:8], head[512:520]):
        return [hdf5_table(path, request)]
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or (suffix == ".mat" and (0 in head[:4] or is_binary(head))):
        return [matlab_table(path, request)]
    return [_text_table(path, request)]


def _zipped_tables(path: Path, request: Request) -> list[Table]:
    with reading(".npz or .xlsx"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(name.endswith(".npy") for name in members):
        return [npz_table(path, request)]
    for name in members:
        if sheets := _WORKBOOKS.get(name.lower().replace("\\", "/")):
            return sheet_tables(sheets(path), request.names)
    raise ValueError("this is not a text file but an archive; unpack it")


def _text_table(path: Path, request: Request) -> Table:
    lines = file_lines(path, [*request.names, str(request.time)])
    sample = [line for line in first_lines(lines)[:5] if line.strip()]
    by_line = len(sample) > 2 and all(re.fullmatch(r"\s*\{.*\},?\s*", line) for line in sample[1:-1])
    for pattern, advice in _OTHER_TEXT.items():
        if re.match(pattern, "".join(sample)) and not by_line:
            raise ValueError(f"this is {advice}")
    return capture_table(lines, request.names)
