"""Checks of what a user asks to slice or to join."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

import torch

if TYPE_CHECKING:
    from torch_srnl.posterior.samples import Samples

Places: TypeAlias = int | slice | Sequence[int]


def places_of(axis: str, key: Places, size: int) -> list[int]:
    """The indices that a key selects, which must keep their order."""
    everything = range(size)
    try:
        if isinstance(key, slice):
            places = list(everything[key])
        else:
            places = [everything[index] for index in _numbers(key, size)]
    except IndexError:
        raise IndexError(f"{key} does not fit {size} {axis}") from None
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"select {axis} by a slice or by whole numbers, not {key!r}") from None
    if any(first >= second for first, second in pairwise(places)):
        raise ValueError(f"the {axis} must keep their order, with none repeated, but got {key}")
    return places


def _numbers(key: int | Sequence[int], size: int) -> list[int]:
    """A mask stands for the places at which it is true."""
    given = torch.as_tensor(key, device="cpu").reshape(-1)
    if given.dtype == torch.bool and len(given) != size:
        raise IndexError
    return (given.nonzero()[:, 0] if given.dtype == torch.bool else given).tolist()


def check_joinable(runs: Sequence[Samples], along: str) -> None:
    if along not in ("chain", "draw"):
        raise ValueError(f"along must be 'chain' or 'draw', got {along!r}")
    kinds = [{k: it[:3] for k, it in {**run._fields, **run._checksums}.items()} for run in runs]
    for other in kinds:
        if odd := [name for name in kinds[0] | other if kinds[0].get(name) != other.get(name)]:
            raise ValueError(f"the runs differ in their tensors, such as {odd[0]!r}")
    sizes = [run.draws if along == "chain" else run.chains for run in runs]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"runs of {sizes} {'draws' if along == 'chain' else 'chains'} cannot be joined along "
            f"the {along} axis: slice them to one size first"
        )
