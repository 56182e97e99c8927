"""A file's bytes or text, whatever its compression and encoding."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from torch_srnl.tabular import InputError
from torch_srnl.tabular.memory import require_memory
from torch_srnl.tabular.rows import MAX_BYTES, require_few_bytes

_BYTES_SNIFFED = 2000
_BYTES_A_CHUNK = 1 << 24
_COPIES_OF_TEXT = 3
"""Splitting text into cells takes at least this many times its size."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = "[\udc80-\udcff]"


def read_bytes(path: Path, notes: list[str]) -> bytes:
    try:
        with path.open("rb") as file:
            compressed = file.peek(2)[:2] == b"\x1f\x8b"
            source, data = gzip.GzipFile(fileobj=file) if compressed else file, io.BytesIO()
            while data.tell() <= MAX_BYTES and (chunk := source.read(_BYTES_A_CHUNK)):
                require_memory(len(chunk), f"reading {path}")
                data.write(chunk)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    require_few_bytes(data.tell(), path)
    notes += ["gzip"] * compressed
    return data.getvalue()


def decode(data: bytes, notes: list[str], encoding: str | None) -> str:
    require_memory(_COPIES_OF_TEXT * len(data), "reading the file")
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    even, odd = (data[start:_BYTES_SNIFFED:2].count(0) for start in (0, 1))
    if encoding is None and max(even, odd) > min(len(data), _BYTES_SNIFFED) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
        notes.append(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"byte {error.start} is not valid {encoding}; pass the right --encoding"
            ) from error
        text = data.decode("utf-8", errors="surrogateescape")
        good, bad = len(re.findall("[^\0-\x7f\udc80-\udcff]", text)), len(re.findall(_STRAY, text))
        if good > bad:  # files joined from several sources
            text = re.sub(
                _STRAY, lambda byte: _legacy(byte[0].encode(errors="surrogateescape")), text
            )
            notes.append(f"utf-8, with {bad} stray bytes taken as Windows-1252")
        else:
            text = _legacy(data)
            notes.append(
                "not UTF-8, so taken as Windows-1252 (if names look wrong, pass --encoding)"
            )
    if "\0" in text.rstrip("\0"):
        raise InputError("this is not a text table, .xlsx or Parquet: it holds binary data")
    return text.rstrip("\0").lstrip("\ufeff")


def _legacy(data: bytes) -> str:
    return data.decode("cp1252", errors="backslashreplace")
