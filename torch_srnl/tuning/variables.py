"""Which coordinates to step in logarithms: those whose density vanishes or blows up at a wall.

Near a wall the density goes as ``depth^(a - 1)``, so the force on ``log(depth)`` tends to ``-a``.
A few gradients near each wall find a. It is 1 at an ordinary wall, where reflection is best.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_srnl.constraints.semidefinite import Covariances
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.target import Part, Target
from torch_srnl.target.checks import on_one_batch
from torch_srnl.transforms import LOGARITHM

_SHARES_OF_DEPTH = (1e-2, 1e-3, 1e-4)
"""The shares of a coordinate's depth at which the force is taken. With only two, chance would
mislead among many coordinates."""

_SINGULAR = 0.002
"""The least ``|a - 1|`` that counts."""

_PERSISTS = 0.5
"""The share by which two estimates of ``a - 1`` may differ. An ordinary force's would fall off."""

_MOST_CALLS = 8
"""The most calls of the target for each depth. If needed, a chain probes several walls at once."""

_NEEDS_SOFTPLUS_SCALE = 1.2
"""Below this, a makes the logarithm's law lopsided enough to gain from a softplus scale."""

_LEAST_EXPONENT = 0.02
"""The least a that is used. A smaller one is that of an improper law, or of a poor measurement."""

_SEARCH_STEPS = (4.0, 4.0, 2.0, 1.0, 0.5, 0.25)
"""The longest that each step of the search for a softplus scale may be, in its logarithm."""

_FARTHER = 10.0
"""A tail is judged so many times farther out than the softplus scale. It is steep if the force
has risen by half of that factor."""


def choose_variables(
    target: Target, u: Tensor, eligible: Sequence[bool], *, in_the_bulk: bool
) -> Target:
    """The target in variables that suit its walls, or the very same if it has them already.

    A coordinate that has been changed stays so. Softplus scales are fitted only in the bulk.

    Args:
        eligible: for each part, whether its variables may be changed.
    """
    with_softplus_scales = partial(_with_softplus_scales, target, eligible)
    before = _softplus_scales(target)
    in_logs = with_softplus_scales(torch.full_like(before, LOGARITHM))
    in_matrices = _per_column(in_logs, _in_matrices)
    probe, candidates = _Probe(in_logs), (_softplus_scales(in_logs) != 0) & ~in_matrices
    logs, two_sided = in_logs.position(target.points(u)), _per_column(in_logs, _two_sided)
    near = probe.exponents(logs, candidates, two_sided, -1)
    far = probe.exponents(logs, two_sided, two_sided, 1)
    softplus_scales = before.masked_fill(
        ((near != 1) | (far != 1) | in_matrices) & (before == 0), LOGARITHM
    )
    if in_the_bulk and softplus_scales[candidates].any():
        fitted = probe.fit_softplus_scales(logs, near, far, two_sided)
        # A choice for one coordinate of a Simplex or of Ordered extends to all of them.
        softplus_scales = fitted.where(
            (_softplus_scales(with_softplus_scales(softplus_scales)) != 0) & (fitted != 0),
            softplus_scales,
        )
    return _if_changed(target, with_softplus_scales(softplus_scales))


def without_walls(target: Target, softplus_scales: Tensor, eligible: Sequence[bool]) -> Target:
    """The target with these scales for the coordinates that have none; the very same if none do."""
    before = _softplus_scales(target)
    return _if_changed(
        target, _with_softplus_scales(target, eligible, softplus_scales.where(before == 0, before))
    )


def in_logarithms(target: Target, columns: Tensor, eligible: Sequence[bool]) -> Target:
    """The target with plain logarithms for these columns; the very same if that changes none."""
    softplus_scales = _softplus_scales(target).index_fill(0, columns, LOGARITHM)
    return _if_changed(target, _with_softplus_scales(target, eligible, softplus_scales))


def has_softplus_scales(target: Target) -> bool:
    """Whether any coordinate has been given a softplus scale, as opposed to a plain logarithm."""
    return any(
        p.softplus_scales.isfinite().logical_and(p.softplus_scales != 0).any() for p in target.parts
    )


class _Probe:
    """Takes gradients near the walls of a target that is in logarithms wherever it can be."""

    def __init__(self, target: Target) -> None:
        self._target = target

    def exponents(self, u: Tensor, chosen: Tensor, two_sided: Tensor, side: int) -> Tensor:
        """The exponent a at the chosen coordinates' walls on one side; infinite if none fits."""
        exponents = torch.ones_like(chosen, dtype=torch.float64)
        if not chosen.any():
            return exponents
        start = torch.where(two_sided.to(u.device), side * (side * u).clamp_min(0), u)
        depths = [start - side * math.log(share) for share in _SHARES_OF_DEPTH]
        excess = side * self._forces(u, chosen, depths) - 1
        rough, limit = excess[1:] + excess.diff(dim=0) / 9  # without the ordinary force's part
        persists = (limit - rough).abs() < _PERSISTS * limit.abs()
        exponents += limit.where(chosen & persists & (limit.abs() > _SINGULAR), 0.0)
        is_steeper = (excess[0] > 1) & (excess[1:] > 2 * excess[:-1]).all(0)  # than any power
        return exponents.masked_fill(chosen & (is_steeper | ~excess.isfinite().all(0)), math.inf)

    def fit_softplus_scales(
        self, u: Tensor, near: Tensor, far: Tensor, two_sided: Tensor
    ) -> Tensor:
        """The depths at which the force has risen from -a by ``(1 + a) / 2``.

        These are the softplus scales. A coordinate that is to keep its plain logarithm gets zero.
        """
        side = torch.where(two_sided & (far < near), -1.0, 1.0).double()
        exponent = near.where(side > 0, far).clamp_min(_LEAST_EXPONENT)
        unshared = _per_column(
            self._target, lambda part: (part.softplus_scales != 0) & (part.rows == 1)
        )
        chosen = (
            unshared & (exponent < _NEEDS_SOFTPLUS_SCALE) & ~_per_column(self._target, _in_matrices)
        )
        if not chosen.any():
            return torch.zeros_like(exponent)

        def rise(log_depth: Tensor) -> Tensor:
            force = self._forces(u, chosen, [narrowed(side * log_depth, u)])[0]
            return ((side * force + exponent) / ((1 + exponent) / 2)).nan_to_num(math.inf)

        log_softplus_scale = (side * host_float64(u)).amax(0)
        for longest in _SEARCH_STEPS:  # one is enough for a Gamma law
            log_softplus_scale = log_softplus_scale - rise(log_softplus_scale).clamp_min(
                0
            ).log().clamp(-longest, longest)
        steep = rise(log_softplus_scale + math.log(_FARTHER)) > _FARTHER / 2
        return torch.where(chosen & steep, side * log_softplus_scale.exp(), 0.0)

    def _forces(self, u: Tensor, chosen: Tensor, values: list[Tensor]) -> Tensor:
        """For each set of values, the force on each chosen coordinate when it alone takes them.

        Each chain of each call is a slot for one coordinate. Spare slots repeat, for a median.
        """
        count = int(chosen.sum())
        calls = min(math.ceil(count / len(u)), _MOST_CALLS)
        slots = torch.arange(calls * len(u), device="cpu").view(calls, -1, 1)
        period = min(count, slots.numel())
        moved = (chosen & (chosen.cumsum(0) % period == slots % period)).to(u.device)
        found = []
        for flags in moved:
            points = on_one_batch(self._target, [each.where(flags, u) for each in values])
            forces = torch.stack([self._target(point).gradient for point in points])
            found.append(forces.nan_to_num(math.inf, math.inf, -math.inf).where(flags, math.nan))
        return host_float64(torch.cat(found, 1)).nanmedian(1).values


def _with_softplus_scales(
    target: Target, eligible: Sequence[bool], softplus_scales: Tensor
) -> Target:
    pairs = zip(target.parts, eligible, strict=True)
    return target.with_parts(
        [p.with_softplus_scales(softplus_scales[p.columns]) if free else p for p, free in pairs]
    )


def _if_changed(target: Target, changed: Target) -> Target:
    return target if torch.equal(_softplus_scales(changed), _softplus_scales(target)) else changed


def _per_column(target: Target, values: Callable[[Part], Tensor]) -> Tensor:
    return torch.cat([values(part).repeat(part.rows) for part in target.parts])


def _softplus_scales(target: Target) -> Tensor:
    return _per_column(target, lambda part: part.softplus_scales)


def _in_matrices(part: Part) -> Tensor:
    return (
        part.softplus_scales != 0 if part.variables is None else part.variables.in_sets(Covariances)
    )


def _two_sided(part: Part) -> Tensor:
    return part.softplus_scales != 0 if part.variables is None else part.variables.two_sided
