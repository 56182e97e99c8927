"""When the exact sampler is slow or diverges, the warm-up tries standardised coordinates.

In a hierarchical model a scale sets the width of other parameters, and no one step suits both the
neck and the mouth of that funnel. `parents` finds the coordinates whose width depends on a few
others, and `conditionals` fits their laws given those parents: first to a window's draws, and then
also to probes deeper in the neck. Each such child is then measured from its conditional mean, in
its conditional sd, so it moves in proportion to its width at that place.

A fit is kept only if the posterior looks more like a Gaussian in the new coordinates. Any fit keeps
the law exact, and for normal groups the fit itself is exact, whether they are centred or not. There
is no search with ``transform=False`` or ``preconditioner=False``, or in a rounded polytope.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.target import Target
from torch_srnl.target.standardised import Standardised, free_columns
from torch_srnl.transforms.hierarchy import Hierarchy
from torch_srnl.tuning.conditionals import fit_hierarchy
from torch_srnl.tuning.parents import find_family
from torch_srnl.tuning.variables import in_logarithms
from torch_srnl.tuning.window import Window

_EASY = 6.0
"""No funnel is sought if an effective sample takes so few gradients, as on a moderate Gaussian."""

_MOST_FITS = 6
"""The most fits in a warm-up. Each lets the chains go deeper into the neck, which helps the next.
"""

_LARGEST_SIZE = 2500
"""Every column is tried as a parent of every other, which takes memory as the square of this."""

_FEWEST_DRAWS = 256
"""About the fewest draws that a fit uses."""

_MOST_DRAWS = 1024
"""About the most draws that it uses."""

_NUMBERS = 1 << 16
"""Within those bounds, a fit uses as many draws as hold this many numbers."""

_LEAST_GAIN = 3.0
"""New coordinates must lower the `_roughness` by this much. A Gaussian has 1 for each direction."""

_GAIN_BY_CHANCE = 0.1
"""The fall in roughness that a child's twenty coefficients give by chance on a few hundred draws.
"""

_PROBED_DEPTH = 5.0
"""How far beyond the draws the neck is probed, in the logarithm of the children's widths."""

_Records: TypeAlias = list[tuple[Tensor, Tensor]]
"""Positions of all the chains, and their gradients."""


class FunnelSearch:
    """Proposes a `Hierarchy`, if the posterior looks more like a Gaussian in its coordinates."""

    def __init__(self, may_transform: Sequence[bool]) -> None:
        self._may_transform, self._fits_left = may_transform, _MOST_FITS

    def review(self, window: Window, gradients_a_sample: float) -> Target:
        """The target to go on with, which may be the window's own."""
        target = window.setup.target
        is_easy = gradients_a_sample <= _EASY and not window.refused
        if is_easy or not self._fits_left or target.size > _LARGEST_SIZE:
            return target
        self._fits_left -= 1
        plain = target.plain if isinstance(target, Standardised) else target
        records = _records_in(plain, window)
        rows = _rows(records)
        if (family := find_family(*rows, torch.ones_like(free_columns(plain)))) is None:
            return target
        # A width is fitted as the exponential of its parents, and a child can have no wall.
        changed = in_logarithms(plain, family.scales, self._may_transform)
        records = records if changed is plain else _records_in(changed, window)
        rows = _rows(records)
        candidates = [(changed, _roughness(*rows))]
        if hierarchy := _fit_with_probes(changed, records):
            laws = hierarchy.conditionals(rows[0])
            w = hierarchy.inverse(rows[0], laws)
            roughness = _roughness(w, hierarchy.pull_back(w, laws, rows[1])[0])
            by_chance = _GAIN_BY_CHANCE * len(hierarchy.children) * (target is plain)
            candidates.append((Standardised(changed, hierarchy), roughness + by_chance))
        best, roughness = min(candidates, key=lambda pair: pair[1])
        gain = _roughness(*_rows(_records_in(target, window))) - roughness
        return best if gain > _LEAST_GAIN else target


def _fit_with_probes(target: Target, records: _Records) -> Hierarchy | None:
    """The chains have kept out of the neck, so a first fit leads to points there, for a second."""
    rows = _rows(records)
    family = find_family(*rows, free_columns(target))
    if family is None or (fit := fit_hierarchy(*rows, family)) is None:
        return None
    hierarchy, family = fit
    first, probes = Standardised(target, hierarchy), []
    depths = torch.linspace(0, _PROBED_DEPTH, len(records[::2]), device="cpu").tolist()
    for (u, _), depth in zip(records[::2], depths, strict=True):
        w = hierarchy.inverse(u, hierarchy.conditionals(u))
        move = depth * hierarchy.narrowing() * free_columns(target)
        deeper = first.plain_position(w + narrowed(move, w))
        probes.append((deeper, target(deeper).gradient))
    fit = fit_hierarchy(*_rows([*records[1::2], *probes]), family)
    return fit[0] if fit else None


def _roughness(positions: Tensor, gradients: Tensor) -> float:
    """The trace of the positions' covariance times the gradients'.

    No linear map changes it, and among laws without walls it is least for a Gaussian. A draw is not
    paired with its own gradient, which would add the square of the dimension.
    """
    products = (positions - positions.mean(0)) @ (gradients - gradients.mean(0)).T
    return float(products.fill_diagonal_(0).square().mean())


def _records_in(target: Target, window: Window) -> _Records:
    """Some of the window's records. If the target has other variables, they are evaluated anew."""
    stepped, chains = window.setup.target, len(window.end)
    wanted = min(max(_NUMBERS // target.size, _FEWEST_DRAWS), _MOST_DRAWS)
    records = window.records[::-1][:: max(round(len(window.records) * chains / wanted), 1)]
    if target is stepped:
        return records
    moved = (target.position(stepped.points(position)) for position, _ in records)
    return [(position, target(position).gradient) for position in moved]


def _rows(records: _Records) -> tuple[Tensor, Tensor]:
    """The finite positions and gradients, each ``(draws, size)`` in float64 on the CPU."""
    positions, gradients = (host_float64(torch.cat(each)) for each in zip(*records, strict=True))
    is_finite = (positions + gradients).isfinite().all(-1)
    rows = is_finite.nonzero()[:: -(-len(positions) // (2 * _MOST_DRAWS)), 0]  # for many chains
    return positions[rows], gradients[rows]
