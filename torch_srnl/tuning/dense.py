"""Tuning from the full Hessian, for targets of up to a few hundred dimensions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.optim import ReflectedSGHMC
from torch_srnl.skew import as_skew
from torch_srnl.tuning.curvature import gradient_noise, mean_hessian
from torch_srnl.tuning.gaussian import LinearChain, paired_skew
from torch_srnl.tuning.report import Findings
from torch_srnl.tuning.surrogate import Surrogate, excess_bias
from torch_srnl.tuning.target import Part, Target
from torch_srnl.tuning.walker import (
    Setting,
    Settings,
    Walk,
    Wishes,
    absorbed,
    present_settings,
    scaled,
)

_BOUNCING_SHARE = 0.4
"""Bounces off a pressed wall shift the mean 2.5 times as much as a step widens a Gaussian."""

_SKEW_BUDGETS = (1.03, 1.1, 1.25, 1.6)


class DenseModel:
    """Chooses settings on the Gaussian that has the target's curvature along the wall."""

    def __init__(
        self, target: Target, points: list[Tensor], settings: Settings, findings: Findings
    ) -> None:
        self._target, self._findings, self._last = target, findings, points[-1]
        self._noise = gradient_noise(target, points[-1], thorough=len(points) > 1)
        self._hessian = mean_hessian(target, points, settings, self._noise, findings)
        self._basis = torch.block_diag(*self._each_vector(_plane_basis))
        confinement = self._each_vector(lambda part: _eye(part.size) / part.dynamics.scales[1] ** 2)
        self._precision = self._hessian + torch.block_diag(*confinement)

    def exploring(self, bias: float) -> tuple[Settings, float]:
        """Fast settings, heated by gradient noise up to this bias, and the steps they need to
        relax."""
        settings = self._shape(self._precision, Wishes(bias), keep=False)
        chain = self._chain(self._precision, settings)
        step = min(chain.stable / 4, chain.largest_step(bias))
        return scaled(settings, step), chain.stable / (2 * step)

    def final(self, wishes: Wishes, walk: Walk) -> Settings:
        """The settings that are to be frozen."""
        target, precision, reference = self._target, self._precision, None
        surrogate = Surrogate(target, self._hessian, walk.centre, walk.pull, self._last)
        pressed = precision.new_zeros(0, target.size)
        if surrogate.feels_wall(self._invert(self._hessian)):
            precision, reference = self._confined(surrogate)
            pressed = surrogate.pressed_normals(reference)
        # A full D may follow a corner's narrowness, which keeps the faces' pushes apart.
        cornered = wishes.preconditioner == "full" and len(pressed) > 1
        kinetic = isinstance(target.sampler, ReflectedSGHMC)
        if not kinetic:  # whose bounces must resolve the depth
            precision = self._released(precision, pressed, 4.0 if cornered else math.inf)
        settings = self._shape(precision, wishes, keep=True)
        self._describe(precision)

        best, time = self._fastest(
            self._with_skews(settings, wishes, precision, pressed), wishes, precision
        )
        if reference is not None and wishes.sizes_step:
            if kinetic and len(pressed):
                best, time = scaled(best, _BOUNCING_SHARE), time / _BOUNCING_SHARE
            best, time = self._within_wall_bias(best, time, wishes, surrogate, reference)
        self._findings.autocorrelation_time = time
        return best

    def _with_skews(
        self, settings: Settings, wishes: Wishes, precision: Tensor, pressed: Tensor
    ) -> list[Settings]:
        """The settings with the fitted J at several strengths, the weakest first."""
        if not wishes.skew:
            return [settings]
        parts = [part for part in self._target.parts if wishes.shapes(part, self._target)]
        candidates = [settings]
        for budget in _SKEW_BUDGETS:
            skews = {p.index: self._skew(p, precision, pressed, settings, budget) for p in parts}
            turned = {k: replace(settings[k], skew=skew) for k, skew in skews.items() if skew.any()}
            candidates += [settings | turned] if turned else []
        return candidates

    def _fastest(
        self, candidates: list[Settings], wishes: Wishes, precision: Tensor
    ) -> tuple[Settings, float]:
        """The candidate that mixes best at equal bias, at its step, and its autocorrelation
        time."""
        best, time = candidates[0], math.inf
        for candidate in candidates:
            chain = self._chain(precision, candidate, faithful=True)
            step = chain.largest_step(wishes.bias) if wishes.sizes_step else 1.0
            better = (
                chain.bias(step) <= wishes.bias and chain.autocorrelation_time(step) < 0.9 * time
            )
            if better or candidate is candidates[0]:
                best, time = scaled(candidate, step), chain.autocorrelation_time(step)
        for _ in range(12 if wishes.sizes_step and not wishes.lr else 0):
            best = absorbed(self._target, best, wishes)  # which changes D's weight against a kept J
            chain = self._chain(precision, best, faithful=True)
            step = chain.largest_step(wishes.bias)
            best, time = scaled(best, step), chain.autocorrelation_time(step)
            if 0.97 < step < 1.03:
                break
        return best, time

    def _within_wall_bias(
        self,
        settings: Settings,
        time: float,
        wishes: Wishes,
        surrogate: Surrogate,
        reference: Tensor,
    ) -> tuple[Settings, float]:
        """Halve the step while the surrogate's draws stray from those of a much smaller one."""
        start = surrogate.points
        for _ in range(4):
            draws = surrogate.sample(settings, int(min(max(3 * time, 40), 400)), faithful=True)
            if excess_bias(draws, reference) <= wishes.bias:
                break
            settings, time, surrogate.points = scaled(settings, 0.5), 2 * time, start
            self._findings.limited_by_wall = True
        return settings, time

    def _confined(self, surrogate: Surrogate) -> tuple[Tensor, Tensor]:
        """The precision that the walls leave, from draws of the surrogate, and those draws."""
        precision, kinetic = self._precision, isinstance(self._target.sampler, ReflectedSGHMC)
        for share, steps in ((0.1, 20), (0.2, 30), (0.15, 40), (0.05, 160)):
            settings = self._shape(precision, Wishes(0.0), keep=False)
            chain = self._chain(precision, settings)
            step = share * chain.stable / 2
            slowness = min(chain.autocorrelation_time(step) * share / 2, 8)  # of coupled groups
            # Bounces are cheaper in some sets, but are safe only once D has adapted to the wall.
            draws = surrogate.sample(
                scaled(settings, step),
                round(steps * max(slowness, 1)),
                faithful=kinetic and steps > 30,
            )
            covariance = torch.atleast_2d(draws.flatten(0, 1).mT.cov())
            precision = self._invert(covariance + 1e-6 * self._invert(precision))
        return precision, draws

    def _released(self, precision: Tensor, pressed: Tensor, most: float) -> Tensor:
        """Without the narrowness across pressed faces, which the bridge rule handles at any
        step."""
        covariance = self._invert(precision)
        widest = torch.linalg.eigvalsh(covariance)[-1]
        widths = (1 / (pressed @ self._hessian * pressed).sum(-1)).clamp_max(widest)
        widths = widths.minimum(most * (pressed @ covariance * pressed).sum(-1))
        return self._invert(covariance + pressed.mT * widths @ pressed)

    def _shape(self, precision: Tensor, wishes: Wishes, *, keep: bool) -> Settings:
        """Each group's D and its step relative to the others', which ``keep`` may hold fixed."""
        settings: Settings = {}
        present = present_settings(self._target)
        for part in self._target.parts:
            block, own = precision[part.columns, part.columns], present[part.index]
            matrix = own.preconditioner if keep else None
            if wishes.preconditioner and wishes.shapes(part, self._target):
                basis = _plane_basis(part)
                inverse = basis @ torch.linalg.inv(basis.mT @ block @ basis) @ basis.mT
                inverse += inverse.trace() / part.size * (_eye(part.size) - basis @ basis.mT)
                matrix = (
                    inverse
                    if wishes.preconditioner == "full"
                    else 1 / block.diagonal().clamp_min(1e-300)
                )
                matrix = (
                    matrix / (matrix.diagonal() if matrix.ndim == 2 else matrix).log().mean().exp()
                )
            setting = Setting(1.0, matrix, own.skew if keep and not wishes.skew else 0.0)
            root = torch.block_diag(*[setting.metric.colour(_eye(part.size))] * part.rows)
            step = 1 / float(torch.linalg.eigvalsh(root @ block @ root.mT)[-1])
            if keep and not wishes.sizes_step:
                step = own.step
            if part.index in settings:  # a group's blocks share its lr
                step = min(step, settings[part.index].step)
            settings[part.index] = replace(setting, step=step)
        return settings

    def _skew(
        self, part: Part, precision: Tensor, pressed: Tensor, settings: Settings, budget: float
    ) -> Tensor:
        """Pairs of directions along the wall, in the coordinates in which D is the identity."""
        root = settings[part.index].metric.colour(_eye(part.size)).mT
        plane = part.dynamics.mobility.plane
        fixed = torch.cat([pressed[:, part.columns], *([plane.normals.value] if plane else [])])
        along = root @ _complement(torch.nn.functional.normalize(fixed @ root, dim=-1))
        if along.shape[1] < 2:
            return 0 * root
        curvature = along.mT @ precision[part.columns, part.columns] @ along
        return along @ paired_skew(curvature, budget) @ along.mT

    def _chain(
        self, precision: Tensor, settings: Settings, *, faithful: bool = False
    ) -> LinearChain:
        def mobility(part: Part) -> Tensor:
            own, point = settings[part.index], part.take(self._last)[:1].to(part.block.like)
            skew = as_skew(own.skew)
            turning = (
                skew.matrix(_eye(part.size)) if skew.constant else skew.at(point).matrix(point)[0]
            )
            return own.step * (own.metric.apply(_eye(part.size)) + host_float64(turning))

        momentum = (
            max(part.group.get("momentum", 0.0) for part in self._target.parts) if faithful else 0.0
        )
        matrices = precision, torch.block_diag(*self._each_vector(mobility)), self._noise
        precision, matrix, noise = (self._basis.mT @ each @ self._basis for each in matrices)
        return LinearChain(precision, matrix, noise * (1 + momentum) / (1 - momentum))

    def _describe(self, precision: Tensor) -> None:
        values = torch.linalg.eigvalsh(self._basis.mT @ precision @ self._basis)
        noise = self._invert(precision) @ self._noise
        self._findings.gradient_noise = float(torch.linalg.eigvals(noise).real.max())
        self._findings.condition_number = float(values[-1] / values[0])

    def _invert(self, matrix: Tensor) -> Tensor:
        """The inverse within the planes."""
        inverse = (
            self._basis @ torch.linalg.inv(self._basis.mT @ matrix @ self._basis) @ self._basis.mT
        )
        return (inverse + inverse.mT) / 2

    def _each_vector(self, make: Callable[[Part], Tensor]) -> list[Tensor]:
        return [matrix for part in self._target.parts for matrix in [make(part)] * part.rows]


def _eye(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")


def _plane_basis(part: Part) -> Tensor:
    plane = part.dynamics.mobility.plane
    return _eye(part.size) if plane is None else _complement(plane.normals.value)


def _complement(rows: Tensor) -> Tensor:
    """Orthonormal columns that span what unit rows leave out."""
    values, vectors = torch.linalg.eigh(rows.mT @ rows)
    return vectors[:, values < 1e-3]
