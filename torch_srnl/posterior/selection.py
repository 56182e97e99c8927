"""Selecting chains and draws of a `Samples`, and joining several."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, TypeAlias

import torch

from torch_srnl.posterior.chunks import select

if TYPE_CHECKING:
    from torch_srnl.posterior.samples import Samples

Places: TypeAlias = int | slice | Sequence[int]


def selected(samples: Samples, chains: Places, draws: Places) -> Samples:
    """These chains at these draws, as in ``samples[chains, draws]``."""
    wanted = _places_of("chains", chains, samples.chains)
    if not wanted:
        raise ValueError(f"{chains} selects none of the {samples.chains} chains")
    kept, parts, first = _places_of("draws", draws, samples.draws), [], 0
    if samples.draws and not kept:
        raise ValueError(f"{draws} selects none of the {samples.draws} draws")
    for width, part in zip(samples._widths, samples._parts, strict=True):
        if own := [chain - first for chain in wanted if 0 <= chain - first < width]:
            parts.append((len(own), select(part, None if len(own) == width else own, kept)))
        first += width
    return samples._with_parts(parts)


def joined(runs: Sequence[Samples], along: str) -> Samples:
    """The runs as one, for `Samples.join`. Statistics are kept only if all have the same kinds."""
    _check_joinable(runs, along)
    first = runs[0]
    if along == "chain":
        parts = [part for run in runs for part in zip(run._widths, run._parts, strict=True)]
    else:
        ends = sorted({end for run in runs for end in accumulate(run._widths)})
        parts = [
            (end - start, [chunk for run in runs for chunk in run[start:end, :]._parts[0]])
            for start, end in pairwise([0, *ends])
        ]
    result = first._with_parts(parts)
    if any(run._statistics != first._statistics for run in runs):
        result._statistics = {}
    return result


def _places_of(axis: str, key: Places, size: int) -> list[int]:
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
    """The key as a list of indices. A mask stands for the places at which it is true."""
    given = torch.as_tensor(key, device="cpu").reshape(-1)
    if given.dtype == torch.bool and len(given) != size:
        raise IndexError
    return (given.nonzero()[:, 0] if given.dtype == torch.bool else given).tolist()


def _check_joinable(runs: Sequence[Samples], along: str) -> None:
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
