"""Parquet, read by pyarrow. Its values become text, so that one set of rules reads every format.

Columns of lists, records or bytes are skipped, with a note. Categoricals are labels, unless they
hold dates.
"""

from __future__ import annotations

import base64
import json
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_srnl.tabular import InputError
from torch_srnl.tabular.dates import looks_like_date
from torch_srnl.tabular.memory import require_memory
from torch_srnl.tabular.rows import PADDING, require_few_bytes, require_few_columns

_PANDAS_INDEX = "__index_level_"
_TICKS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BYTES_A_CELL = 12
"""A cell takes at least this, as a value and as text."""


class Contents(NamedTuple):
    """The columns' names and cells, the categorical ones' levels, and the names skipped."""

    names: list[str]
    columns: list[pa.Array]
    levels: dict[int, list[str]]
    skipped: list[str]


def read_parquet(data: bytes, notes: list[str], version: int) -> Contents:
    """Every column that holds numbers, dates or text."""
    import pyarrow.parquet as pq

    found = Contents([], [], {}, [])
    notes.append("Parquet")
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        size = file.metadata.num_rows * len(file.schema_arrow)
        require_few_columns(len(file.schema_arrow), "the file")
        require_few_bytes(size, "the file")
        require_memory(_BYTES_A_CELL * size, "reading the file")
        table, categorical = file.read(), _categorical(file.metadata.metadata or {})
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"this is not a readable Parquet table: {error}") from error
    for field, values in zip(table.schema, table.columns, strict=True):
        if field.name.startswith(_PANDAS_INDEX):
            notes.append(f"{field.name!r} skipped: it is an index")
        elif (cells := _as_text(field, values, version)) is None:
            notes.append(f"{field.name!r} skipped: it holds no numbers, dates or text")
            found.skipped.append(field.name)
        else:
            levels = cells.drop_null().unique().to_pylist() if field.name in categorical else []
            if not all(map(looks_like_date, levels)):  # dates are stored so only to save room
                found.levels[len(found.names)] = levels
            found.names.append(field.name)
            found.columns.append(cells.combine_chunks().fill_null(""))
    if not (found.columns and len(found.columns[0])):
        raise InputError("the file is empty")
    return found


def _categorical(metadata: dict[bytes, bytes]) -> set[str]:
    """The columns that the writer had as categories. pyarrow restores only those of text."""
    names = set()
    with suppress(KeyError, ValueError, OSError):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    with suppress(KeyError, ValueError, TypeError):
        columns = json.loads(metadata[b"pandas"])["columns"]
        names |= {each["name"] for each in columns if each["pandas_type"] == "categorical"}
    return names


def _as_text(field: pa.Field, values: pa.ChunkedArray, version: int) -> pa.ChunkedArray | None:
    """The column as text, or None if it holds lists, records, intervals or bytes.

    A run of version 1 or 2 reads a duration as its ticks, and a period as its ordinal.
    """
    kind, text = field.type, pa.large_string()
    try:
        if version > 2 and pa.types.is_duration(kind):
            ticks = values.cast(pa.int64()).cast(pa.float64(), safe=False)
            seconds = pc.divide(ticks, _TICKS_A_SECOND[kind.unit]).cast(text)
            return pc.binary_join_element_wise(seconds, *pa.array(["s", " "], text))
        if version > 2 and (period := _period(field)):
            ordinals = values.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
            starts = pd.PeriodIndex.from_ordinals(ordinals, freq=period["freq"]).to_timestamp()
            values = pa.chunked_array([pa.array(starts)])
        cells = values.cast(text)
        cells.validate(full=True)
    except (ValueError, NotImplementedError, TypeError):
        return None
    is_bytes = "binary" in str(getattr(kind, "storage_type", kind))
    if is_bytes and pc.any(pc.match_substring_regex(cells, r"[\x00-\x08]")).as_py():
        return None
    return pc.utf8_trim(cells, PADDING)


def _period(field: pa.Field) -> dict[str, Any] | None:
    """The description of a column of pandas' periods, whether or not their type is registered."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return {"freq": field.type.freq}
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])
    return None
