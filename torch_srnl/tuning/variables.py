"""Which coordinates to step in logarithms: those whose density vanishes or blows up at a wall.

Near a wall the density goes as ``depth^(a - 1)``, so the force on ``log(depth)`` tends to ``-a``.
A few gradients near each wall find a. It is 1 at an ordinary wall, where reflection is best.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.optim.parts import Part
from torch_srnl.transforms import LOGARITHM
from torch_srnl.tuning.target import Target

_SHARES_OF_DEPTH = (1e-2, 1e-3, 1e-4)
"""Where the force is taken. The last is only for targets so large that chance would mislead."""

_SINGULAR = 0.01
"""The least ``|a - 1|`` that counts."""

_PERSISTS = 0.5
"""Of ``a - 1``, from one depth to the next. What an ordinary force adds to it falls to a tenth."""

_MOST_CALLS, _MOST_CALLS_IF_LARGE = 16, 4
"""For each depth. Walls beyond this many for each chain are probed several at once."""

_NEEDS_KNEE, _LEAST_EXPONENT = 1.2, 0.02
"""Below the first of these, a makes the logarithm's law lopsided enough to gain from a knee."""

_SEARCH_STEPS = (4.0, 4.0, 2.0, 1.0, 0.5, 0.25)
"""The longest that each step of the search for a knee may be, in its logarithm."""

_FARTHER, _STEEP = 10.0, 5.0
"""A tail is steep if, so many times farther out than the knee, the force has risen this much."""


class WallProbe:
    """Chooses the target's change of variables. A coordinate that has one keeps it."""

    def __init__(self, target: Target) -> None:
        self._target, self._large = target, target.large
        self._fitted = False

    def update(self, u: Tensor, *, in_the_bulk: bool) -> Tensor | None:
        """Probe the walls about some points. If the variables change, return the points in them."""
        target = self._target
        before, x = self._knees(), target.to_parameters(u)
        target.change_variables(torch.full_like(before, LOGARITHM))
        candidates, two_sided = self._knees() != 0, target.per_column(_two_sided)
        logs = target.from_parameters(x)
        near = self._exponents(logs, candidates, two_sided, -1)
        far = self._exponents(logs, two_sided, two_sided, 1)
        singular = (near != 1) | (far != 1)
        knees = before.masked_fill(singular & (before == 0), LOGARITHM)
        if in_the_bulk and knees.any() and not self._fitted:
            fitted, self._fitted = self._fit_knees(logs, near, far, two_sided), True
            target.change_variables(knees)  # which extends a choice to the whole of its factor
            knees = fitted.where((self._knees() != 0) & (fitted != 0), knees)
        target.change_variables(knees)
        return None if torch.equal(self._knees(), before) else target.from_parameters(x)

    def _knees(self) -> Tensor:
        return self._target.per_column(lambda part: part.knees)

    def _exponents(self, u: Tensor, chosen: Tensor, two_sided: Tensor, side: int) -> Tensor:
        """a at the chosen coordinates' walls on one side; infinite where the loss fails there."""
        exponents = torch.ones_like(chosen, dtype=torch.float64)
        if not chosen.any():
            return exponents
        start = torch.where(two_sided.to(u.device), side * (side * u).clamp_min(0), u)
        shares = _SHARES_OF_DEPTH[: 3 if self._large else 2]
        depths = [start - side * math.log(share) for share in shares]
        excess = side * self._forces(u, chosen, depths) - 1
        persists = (excess[1:].abs() > _PERSISTS * excess[:-1].abs()).all(0)
        limit = excess[-1] + (excess[-1] - excess[-2]) / 9  # without the ordinary force's part
        exponents += limit.where(chosen & persists & (limit.abs() > _SINGULAR), 0.0)
        return exponents.where(~chosen | excess.isfinite().all(0), math.inf)

    def _fit_knees(self, u: Tensor, near: Tensor, far: Tensor, two_sided: Tensor) -> Tensor:
        """Where the force, from -a at the wall, has risen by ``(1 + a) / 2``; zero for no knee."""
        side = torch.where(two_sided & (far < near), -1.0, 1.0).double()
        exponent = near.where(side > 0, far).clamp_min(_LEAST_EXPONENT)
        unshared = self._target.per_column(lambda part: (part.knees != 0) & (part.rows == 1))
        chosen = unshared & (exponent < _NEEDS_KNEE)
        if not chosen.any():
            return torch.zeros_like(exponent)

        def rise(log_depth: Tensor) -> Tensor:
            force = self._forces(u, chosen, [narrowed(side * log_depth, u)])[0]
            return ((side * force + exponent) / ((1 + exponent) / 2)).nan_to_num(math.inf)

        log_knee = (side * host_float64(u)).amax(0)
        for longest in _SEARCH_STEPS:  # one is enough for a Gamma law
            log_knee = log_knee - rise(log_knee).clamp_min(0).log().clamp(-longest, longest)
        steep = rise(log_knee + math.log(_FARTHER)) > _STEEP
        return torch.where(chosen & steep, side * log_knee.exp(), 0.0)

    def _forces(self, u: Tensor, chosen: Tensor, values: list[Tensor]) -> Tensor:
        """For each set of values, the force on each chosen coordinate when it alone takes them.

        Each chain of each call is a slot for one coordinate. Spare slots repeat, for a median.
        """
        count, most = int(chosen.sum()), _MOST_CALLS_IF_LARGE if self._large else _MOST_CALLS
        calls = min(math.ceil(count / len(u)), most)
        slots = torch.arange(calls * len(u), device="cpu").view(calls, -1, 1)
        period = min(count, slots.numel())
        moved = (chosen & (chosen.cumsum(0) % period == slots % period)).to(u.device)
        found = []
        for flags in moved:
            forces = self._target.forces_on_one_batch([each.where(flags, u) for each in values])
            found.append(forces.nan_to_num(math.inf, math.inf, -math.inf).where(flags, math.nan))
        return host_float64(torch.cat(found, 1)).nanmedian(1).values


def _two_sided(part: Part) -> Tensor:
    return part.knees != 0 if part.variables is None else part.variables.two_sided
