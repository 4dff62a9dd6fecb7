"""Parquet files, of which only the picked columns are unpacked."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .array_table import as_numbers, shown_cells
from .table import BLANK, LONGEST_TEXT, OPAQUE, LogError, Pick, Readout, Table, check_size, library, reading

_SHOWN_ROWS = 2000
_BATCH, _SMALL_BATCH = 1 << 16, 16  # rows
_SMALL = 1 << 20  # bytes


def parquet_table(path: Path) -> Table:
    parquet = library("pyarrow.parquet", "Parquet")
    with reading("Parquet"), parquet.ParquetFile(path) as file:
        metadata, fields = file.metadata, list(file.schema_arrow)
    if not metadata.num_rows:
        raise ValueError("the file has a header but no rows")
    # The file stores a list or a struct as several columns, and names may repeat, so columns go by their position.
    stored = (k for k, leaf in enumerate(metadata.schema) if leaf.path == leaf.name and not leaf.max_repetition_level)
    columns = [_Column(path, metadata, field, None if _is_nested(field.type) else next(stored)) for field in fields]

    def read(picks: Sequence[Pick]) -> Readout:
        check_size(8 * metadata.num_rows * len(picks))
        values = np.full((metadata.num_rows, len(picks)), BLANK)
        for k, pick in enumerate(picks):
            try:
                values[:, k] = columns[pick.column].numbers(pick)
            except LogError:
                if not pick.optional:
                    raise
        return Readout(values)

    return Table([field.name for field in fields], [column.shown() for column in columns], read)


def _is_nested(kind: Any) -> bool:
    return getattr(kind, "storage_type", kind).num_fields > 0


class _Column:
    def __init__(self, path: Path, metadata: Any, field: Any, index: int | None) -> None:
        self.path, self.metadata, self.field, self.index = path, metadata, field, index
        groups = range(0 if index is None else metadata.num_row_groups)
        self.chunks = [metadata.row_group(group).column(index) for group in groups]
        self.size = sum(chunk.total_uncompressed_size for chunk in self.chunks)

    @property
    def opaque(self) -> bool:
        if self.index is None or self.size > max(_SMALL, LONGEST_TEXT * self.metadata.num_rows):
            return True
        return self.metadata.schema.column(self.index).length > LONGEST_TEXT

    def shown(self) -> list[str]:
        types = library("pyarrow.types", "Parquet")
        if types.is_integer(self.field.type) or types.is_floating(self.field.type):
            return []
        cells = []
        try:
            for values, places in self._batches(_SHOWN_ROWS):
                cells.append(values[places])
                if sum(map(len, cells)) >= _SHOWN_ROWS:
                    break
        except LogError:  # which matters only if the column is asked for
            return OPAQUE
        return shown_cells(np.concatenate(cells))

    def numbers(self, pick: Pick) -> np.ndarray:
        return np.concatenate([as_numbers(values, pick, self.field.name)[at] for values, at in self._batches(_BATCH)])

    def _batches(self, rows: int) -> Iterator[tuple[np.ndarray, np.ndarray | slice]]:
        """Values, and which of them each row has. A text that the file stores once is not repeated."""
        if self.opaque:
            raise LogError(f"column {self.field.name!r} holds lists, structs or long texts, and no plain numbers")
        check_size(self.size)
        parquet, types = library("pyarrow.parquet", "Parquet"), library("pyarrow.types", "Parquet")
        encodings = {encoding for chunk in self.chunks for encoding in chunk.encodings}
        coded = self.chunks[0].physical_type == "BYTE_ARRAY" and not any("DELTA" in name for name in encodings)
        rows = _SMALL_BATCH if "DELTA_BYTE_ARRAY" in encodings else rows  # each text may repeat the one before
        options, size = {"metadata": self.metadata, "read_dictionary": [self.index] * coded}, 0
        with reading("Parquet"), parquet.ParquetFile(self.path, **options) as file:
            for batch in file.reader.iter_batches(rows, range(len(self.chunks)), [self.index], use_threads=False):
                column = batch.column(0)
                if types.is_dictionary(column.type):
                    used = column.indices.dictionary_encode("encode")
                    yield _plain(column.dictionary.take(used.dictionary)), used.indices.to_numpy()
                else:
                    check_size(size := size + column.nbytes)
                    yield _plain(column), slice(None)


def _plain(column: Any) -> np.ndarray:
    """NumPy has no times of day, so they become durations. Texts are cut short."""
    arrow = library("pyarrow", "Parquet")
    if arrow.types.is_time(column.type):
        column = column.cast(arrow.time64("ns")).cast(arrow.int64()).cast(arrow.duration("ns"))
    values = column.to_numpy(zero_copy_only=False)
    if values.dtype != object:
        return values
    cut = (cell[:LONGEST_TEXT] if isinstance(cell, str | bytes) else cell for cell in values)
    return np.fromiter(cut, object, len(values))
