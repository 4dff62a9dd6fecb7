"""Parquet files, of which only the picked columns are unpacked."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .array_table import as_numbers, shown_cells
from .table import Pick, Readout, Table, check_size, library, reading

_SHOWN_ROWS = 2000


def parquet_table(path: Path) -> Table:
    parquet, types = library("pyarrow.parquet", "Parquet"), library("pyarrow.types", "Parquet")
    with reading("Parquet"), parquet.ParquetFile(path) as file:
        metadata, fields = file.metadata, [field for field in file.schema_arrow if not types.is_nested(field.type)]
    if not metadata.num_rows:
        raise ValueError("the file has a header but no rows")
    names = [field.name for field in fields]

    def batches(columns: list[str], rows: int) -> Iterator[dict[str, np.ndarray]]:
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(k) for group in groups for k in range(group.num_columns))
        check_size(sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in columns))
        with reading("Parquet"), parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(rows, columns=columns):
                yield {name: batch.column(name).to_numpy(zero_copy_only=False) for name in columns}

    def read(picks: Sequence[Pick]) -> Readout:
        check_size(8 * metadata.num_rows * len(picks))
        picked = [(pick, names[pick.column]) for pick in picks]
        blocks = [
            np.stack([as_numbers(batch[name], pick, name) for pick, name in picked], 1, dtype=float)
            for batch in batches(list({name for _, name in picked}), 1 << 16)
        ]
        return Readout(np.concatenate(blocks))

    textual = [field.name for field in fields if not (types.is_integer(field.type) or types.is_floating(field.type))]
    shown = next(batches(textual, _SHOWN_ROWS)) if textual else {}
    return Table(names, [shown_cells(shown[name]) if name in shown else [] for name in names], read)
