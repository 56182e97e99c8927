"""The columns that the user's words stand for: by name, by index or by pattern."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from torch_srnl.tabular.labels import canonical


def distinct(names: Sequence[str]) -> tuple[list[str], dict[str, list[int]]]:
    """A name of its own for each column, and the places of each name that was repeated.

    As in pandas, the second ``x`` becomes ``x.1``.
    """
    written = [" ".join(name.split()) or f"column_{k}" for k, name in enumerate(names)]
    places: dict[str, list[int]] = {}
    for index, name in enumerate(written):
        places.setdefault(name, []).append(index)
    renamed = list(written)
    for name, indices in places.items():
        free = (new for n in itertools.count(1) if (new := f"{name}.{n}") not in places)
        for index in indices[1:]:
            renamed[index] = next(free)
    return renamed, {name: indices for name, indices in places.items() if len(indices) > 1}


def name_key(name: str) -> str:
    """The form under which spellings of a name count as one, with or without a comment's mark."""
    return canonical(name.lstrip("# ") or name)


def named(word: str, names: Sequence[str]) -> int | None:
    """The place of this name or, failing that, of the only one that is spelt like it."""
    if word in names:
        return names.index(word)
    for key in (canonical, name_key):
        alike = [k for k, name in enumerate(names) if key(name) == key(word)]
        if len(alike) == 1:
            return alike[0]
    return None


def is_pattern(word: str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", word))


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The places of the names that fit a shell pattern.

    If none does, its brackets are taken as plain text, as in ``* [mg]``.
    """
    return _fitting(pattern, names) or _fitting(pattern.replace("[", "[[]"), names)


def _fitting(pattern: str, names: Sequence[str]) -> list[int]:
    """Case counts, unless no name fits then."""
    exact = [k for k, name in enumerate(names) if fnmatchcase(name, pattern)]
    folded = pattern.casefold()
    return exact or [k for k, name in enumerate(names) if fnmatchcase(name.casefold(), folded)]
