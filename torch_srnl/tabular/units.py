"""Unit symbols whose case carries their meaning, as in mW and MW, or Mb and MB."""

from __future__ import annotations

import re
import unicodedata

from torch_srnl.tabular.labels import canonical

_PREFIXES = "pnμmckKMGTP"
_BASES = "Wh|VA|Ah|Pa|Hz|Bq|Sv|Gy|eV|Da|[oO]hm|mol|[bB]ps|bit|[CWVAJNΩgLlmMsSTFHbB]"
_SYMBOL = re.compile(rf"[^A-Za-zμΩ]*(?:[eE][-+]?\d+ ?)?([{_PREFIXES}](?:{_BASES})|Nm)(?![A-Za-z])")
"""A number, and then a prefixed symbol. Nm is there as it differs from nm only in case."""

_ONLY_CAPITALS = {"MM", "KM", "PM", "Pm", "ML", "Ml", "MS", "Ms"}
"""These are nearly always mm, km, pm, ml and ms, or words such as Ms, typed with capitals."""


def are_alike(first: str, second: str) -> bool:
    """Whether two units or names differ only in brackets, spacing or case that means nothing."""
    texts = {canonical(re.sub(r"[][()\s]", "", text)) for text in (first, second)}
    return len(texts) == 1 and len({symbol_of(first), symbol_of(second)} - {""}) < 2


def symbol_of(cell: str) -> str:
    """The prefixed symbol that follows the cell's number, if it is spelt as the standard has it."""
    found = _SYMBOL.match(unicodedata.normalize("NFKC", cell))
    if found is None or found[1] in _ONLY_CAPITALS:
        return ""
    symbol = found[1].replace("Ohm", "ohm")
    return re.sub("^K", "k", re.sub("(?<=^.)l$", "L", symbol))
