"""Small workbooks, written by hand from the formats' specifications. "#N/A" is an error value, and None no cell."""

import struct
import zipfile


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def ods(path, hidden=(), extra="", **sheets):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if value == "#N/A":
            kind, text = 'table:formula="of:=NA()" office:value-type="float" office:value="0"', value
        elif str(value).startswith("PT"):
            kind, text = f'office:value-type="time" office:time-value="{value}"', "12:00"
        elif isinstance(value, str):
            kind, text = 'office:value-type="string"', value
        else:
            kind, text = f'office:value-type="float" office:value="{value}"', "rounded"
        comment = "<office:annotation><text:p>checked</text:p></office:annotation>"
        return f"<table:table-cell {kind}>{comment}<text:p>{text}</text:p></table:table-cell>"

    body = '<style:style style:name="True"><style:table-properties table:display="false"/></style:style>'
    for name, rows in sheets.items():
        body += f'<table:table table:name="{name}" table:style-name="{name in hidden}">'
        body += "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        body += f"{extra}</table:table>"
    return zipped(path, {"content.xml": f"<office:document-content>{body}</office:document-content>"})


def xlsb(path, hidden=(), **sheets):
    def record(kind, data=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])) + bytes([len(data)]) + data

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(k, value):
        if value is None:
            kind, data = 1, b""
        elif isinstance(value, str):
            kind, data = (3, b"\x2a") if value == "#N/A" else (6, text(value))
        elif round(100 * value) / 100 == value:
            kind, data = 2, struct.pack("<i", round(100 * value) << 2 | 3)
        else:
            kind, data = 5, struct.pack("<d", value)
        return record(kind + 11, bytes(4) + data) if k == 2 else record(kind, struct.pack("<II", k, 0) + data)

    members, links = {"xl/workbook.bin": b""}, ""
    for name, rows in sheets.items():
        members["xl/workbook.bin"] += record(156, struct.pack("<II", name in hidden, 1) + text(name) + text(name))
        links += f'<Relationship Id="{name}" Target="worksheets/{name}.bin"/>'
        members[f"xl/worksheets/{name}.bin"] = b"".join(
            record(0, struct.pack("<I", r)) + b"".join(cell(k, v) for k, v in enumerate(row))
            for r, row in enumerate(rows)
        )
    return zipped(path, members | {"xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>"})
