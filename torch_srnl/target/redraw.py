"""Exact draws of a prior, as Metropolis proposals for that prior restricted to the sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torch_srnl.target.density import Target

_CLEAR = 2.0
"""A point must be this many times further from a wall than the least distance that its change of
variables can represent."""


class Drawn(NamedTuple):
    """Values ``(B, k)`` for some columns, which under the prior are independent of the others."""

    columns: Tensor
    values: Tensor


PriorDraws: TypeAlias = Callable[[int, int], Sequence[Drawn]]
"""Makes exact draws of a prior, from their number and a seed."""


def redrawn(target: Target, u: Tensor, draws: Sequence[Drawn]) -> Tensor:
    """Replace the positions' columns by each of the draws, where the result lies in the sets.

    The draws come from the prior itself, so that is the whole Metropolis test.
    """
    x = start = target.join(target.points(u))
    for columns, values in draws:
        proposal = x.index_copy(1, columns.to(x.device), values.to(x))
        x = proposal.where(_is_resolved(target, proposal, start), x)
    pieces = [
        part.take(x) if part.variables is None else part.variables.moved(part.take(u), part.take(x))
        for part in target.parts
    ]
    has_moved = (x != start).any(-1, keepdim=True)
    return target.join(pieces).where(has_moved & _is_resolved(target, start, start), u)


def _is_resolved(target: Target, x: Tensor, inside: Tensor) -> Tensor:
    """Whether x is in the sets, and not so near a wall that many coordinates map to it.

    Args:
        inside: stands in for the points that are not in the sets.
    """
    flags = x.isfinite().all(-1, keepdim=True)
    x = x.where(flags, inside)
    for part in target.parts:
        if part.region is not None:
            flags &= part.is_in(part.region, x)
        if (variables := part.variables) is not None:
            own = part.take(x.where(flags, inside))
            is_clear = variables.distances(own) > _CLEAR * variables.least_distances(own)
            flags &= (is_clear | ~variables.changed(own)).view(len(x), -1).all(-1, keepdim=True)
    return flags
