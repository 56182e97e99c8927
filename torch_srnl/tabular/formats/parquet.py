"""Parquet, read by pyarrow. Its values become text, so that one set of rules reads every format."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from torch_srnl.tabular import InputError
from torch_srnl.tabular.memory import require_memory
from torch_srnl.tabular.rows import PADDING, require_few_bytes, require_few_columns

_PANDAS_INDEX = "__index_level_"
_BYTES_A_CELL = 12
"""A cell takes at least this, as a value and as text."""


def read_parquet(data: bytes, notes: list[str]) -> tuple[list[str], list[pa.Array]]:
    """The columns' names and cells."""
    import pyarrow.parquet as pq

    names, columns = [], []
    notes.append("Parquet")
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        require_few_columns(len(file.schema_arrow), "the file")
        require_few_bytes(file.metadata.num_rows * len(file.schema_arrow), "the file")
        require_memory(
            _BYTES_A_CELL * file.metadata.num_rows * len(file.schema_arrow), "reading the file"
        )
        table = file.read()
        for name, values in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_nested(values.type) or name.startswith(_PANDAS_INDEX):
                notes.append(f"{name!r} skipped: it is an index, or holds lists or records")
                continue
            cells = values.cast(pa.large_string()).combine_chunks().fill_null("")
            names.append(name)
            columns.append(pc.utf8_trim(cells, PADDING))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"this is not a readable Parquet table: {error}") from error
    if not (columns and len(columns[0])):
        raise InputError("the file is empty")
    return names, columns
