"""The columns and the coefficients that the options name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from torch_srnl.tabular import InputError, some
from torch_srnl.tabular.feature import Feature
from torch_srnl.tabular.labels import canonical
from torch_srnl.tabular.names import is_pattern, matching
from torch_srnl.tabular.options import Request
from torch_srnl.tabular.table import Table

_MATCHES_SHOWN = 20


def find_target(table: Table, word: str) -> int:
    """The target's index. A name that several columns have in the file is refused."""
    index = table.find(word, "the target")
    places = table.repeated.get(table.names[index])
    if places and canonical(word) == canonical(table.names[index]):
        raise InputError(
            f"{len(places)} columns are named {table.names[index]!r}; give the target's index, "
            f"which is one of {some(places)}"
        )
    return index


def chosen_columns(table: Table, words: Iterable[str], option: str, notes: list[str]) -> set[int]:
    """The columns with these names or indices. Only a word that is neither can be a pattern."""
    chosen = set()
    for word in words:
        if table.place(word) is None and is_pattern(word):
            places = matching(word, table.names)
            _report(option, word, [table.names[k] for k in places], table.names, notes)
            chosen.update(places)
        else:
            chosen.add(table.find(word, option))
    return chosen


def chosen_terms(
    table: Table, word: str, features: Sequence[tuple[int, Feature]], notes: list[str]
) -> list[str]:
    """The labels of the features that a bound names.

    It names one feature, or a column: all its categories, or the trend of its dates. A pattern
    stands for columns or, with a ``=`` or a bracket as their labels have, for single features.
    """
    own = [label for _, each in features for label in each.labels if label != each.name]
    if word in own:
        return [word]
    if labels := [label for label in own if canonical(label) == canonical(word)]:
        return labels
    main = [(k, label) for k, each in features if not each.is_cycle for label in each.labels]
    if table.place(word) is None and is_pattern(word):
        places = matching(word, table.names)
        labels = [label for k, label in main if k in places]
        if not labels and ("=" in word or "(" in word):
            labels = [own[k] for k in matching(word, own)]
        _report("the bound on", word, labels, [label for _, label in main], notes)
        return labels
    index = table.find(word, "the bounded column")
    if labels := [label for k, label in main if k == index]:
        return labels
    raise InputError(
        f"the bounded column {word!r} is not a feature: it is the target, or was dropped"
    )


def standardised_bounds(
    request: Request,
    table: Table,
    features: Sequence[tuple[int, Feature]],
    target_scale: float,
    notes: list[str],
) -> np.ndarray:
    """The lower and upper ends ``(2, features)`` of the standardised coefficients."""
    labels = [label for _, feature in features for label in feature.labels]
    units = np.array([each.scale / target_scale for _, each in features for _ in each.labels])
    bounds = np.full((2, len(labels)), [[-np.inf], [np.inf]])
    for name, low, high in request.bounds:
        chosen = np.isin(labels, chosen_terms(table, name, features, notes))
        bounds[0, chosen] = np.maximum(bounds[0], low * units)[chosen]
        bounds[1, chosen] = np.minimum(bounds[1], high * units)[chosen]
        if (bounds[0] >= bounds[1]).any():
            raise InputError(f"the bounds on {name!r} leave no room for its coefficient")
    return bounds


def _report(role: str, pattern: str, found: list[str], known: list[str], notes: list[str]) -> None:
    shown = some([*map(repr, found or known)], _MATCHES_SHOWN)
    if not found:
        raise InputError(f"{role} {pattern!r} matches none of {shown}")
    notes.append(f"{role} {pattern!r} matches {shown}")
