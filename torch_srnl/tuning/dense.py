"""Tuning from the full Hessian, for targets of up to a few hundred dimensions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_srnl.core.tensors import epsilon, identity
from torch_srnl.skew import as_skew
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
    colour,
    present_settings,
    scaled,
)

_FLAT = 1e-6
"""Curvature below this, after scaling each coordinate's to one, is taken for rounding."""

_SKEW_STRENGTHS = (0.0, 0.25, 0.5, 0.7, 1.0)


class DenseModel:
    """The target's mean curvature and gradient noise, as float64 matrices on the CPU."""

    def __init__(
        self, target: Target, points: list[Tensor], settings: Settings, findings: Findings
    ) -> None:
        self._target, self._findings, self._last = target, findings, points[-1]
        self._noise = self._measure_noise(points[-1], thorough=len(points) > 1)
        hessians = self._measure_hessians(points, settings)
        self._hessian = self._make_positive(hessians)
        self._basis = torch.block_diag(*self._each_vector(_plane_basis))
        confinement = self._each_vector(lambda part: _eye(part.size) / part.dynamics.scales[1] ** 2)
        self._precision = self._hessian + torch.block_diag(*confinement)

    def exploring(self, bias: float) -> tuple[Settings, float]:
        """Fast settings, heated by gradient noise up to this bias, and the steps they need to relax."""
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
        precision = self._released(precision, pressed, 4.0 if cornered else math.inf)
        settings = self._shape(precision, wishes, keep=True)
        self._findings.condition_number = self._condition(precision)

        candidates = [settings]
        if wishes.skew:
            skews = {
                part.index: self._skew(part, precision, pressed, settings)
                for part in target.parts
                if wishes.shapes(part, target)
            }
            candidates = [
                {
                    k: replace(own, skew=share * skews[k] if share and k in skews else 0.0)
                    for k, own in settings.items()
                }
                for share in (
                    _SKEW_STRENGTHS if any(skew.any() for skew in skews.values()) else (0.0,)
                )
            ]
        fixed = not wishes.lr and wishes.preconditioner is None
        best, time = settings, math.inf
        for number, candidate in enumerate(candidates):
            chain = self._chain(precision, candidate, faithful=True)
            step = 1.0 if fixed else chain.largest_step(wishes.bias)
            allowed = not fixed or chain.bias(step) <= wishes.bias
            if not number or (allowed and chain.autocorrelation_time(step) < 0.9 * time):
                best, time = scaled(candidate, step), chain.autocorrelation_time(step)

        for _ in range(12 if not wishes.lr and wishes.preconditioner else 0):
            best = absorbed(target, best, wishes)  # which changes D's weight against a kept J
            chain = self._chain(precision, best, faithful=True)
            step = chain.largest_step(wishes.bias)
            best, time = scaled(best, step), chain.autocorrelation_time(step)
            if 0.97 < step < 1.03:
                break

        for _ in range(0 if reference is None or fixed else 4):  # the wall adds a bias of its own
            assert reference is not None
            start, steps = surrogate.points, int(min(max(3 * time, 40), 400))
            if (
                excess_bias(surrogate.sample(best, steps, faithful=True), reference)
                <= wishes.bias / 2
            ):
                break
            best, time, surrogate.points = scaled(best, 0.5), 2 * time, start
            self._findings.limited_by_wall = True
        self._findings.autocorrelation_time = time
        return best

    def _measure_noise(self, x: Tensor, *, thorough: bool) -> Tensor:
        target = self._target
        if not target.noisy:
            return torch.zeros(target.size, target.size, dtype=torch.float64)
        calls = 4 + (12 + 4 * target.size if thorough else 4 + target.size) // target.chains
        forces = torch.stack([target.force(x) for _ in range(max(calls, 32 if thorough else 8))])
        errors = (forces - forces.mean(0)).flatten(0, 1).to("cpu", torch.float64)
        return errors.mT @ errors / (len(errors) - target.chains)

    def _measure_hessians(self, points: list[Tensor], settings: Settings) -> Tensor:
        """One for each point and chain; those of minibatches are averaged over the points."""
        target, x = self._target, points[-1]
        directions = colour(target, settings, identity(x)) * 2
        if not target.exact_products:  # a difference must not vanish in rounding
            reach = directions.abs() @ x.abs().amax(0) / directions.square().sum(-1)
            directions = directions * (epsilon(x) ** 0.5 * reach).clamp_min(1.0).unsqueeze(-1)
        wide = directions.to("cpu", torch.float64)
        noise = float((wide @ self._noise * wide).sum(-1).mean().sqrt())
        found = []
        for point in points * (2 if target.noisy else 1):
            product = target.linearise(point, noise)
            rows = torch.stack([product(direction.expand_as(point)) for direction in directions], 1)
            found.append(torch.linalg.solve(wide, rows[:16].to(wide)))
        hessians = torch.stack(found).nan_to_num(0.0, 0.0, 0.0)
        hessians = hessians.mean(0) if target.noisy else hessians.flatten(0, 1)
        return (hessians + hessians.mT) / 2

    def _make_positive(self, hessians: Tensor) -> Tensor:
        """Negative curvature counts by its size, and shows how little any smaller one can be
        trusted. Unless the sets bound it, a flat direction is given the softest other curvature."""
        sizes = hessians.diagonal(dim1=-2, dim2=-1).abs().mean(0)
        curved = sizes > epsilon(self._last) ** 2 * sizes.max()
        scale = sizes.where(curved, sizes[curved].min() if curved.any() else 1.0).sqrt()
        values, vectors = torch.linalg.eigh(hessians / torch.outer(scale, scale))
        doubt = float(-values[:, 0].clamp_max(0).mean())
        values, vectors = torch.linalg.eigh(
            (vectors * values.abs().unsqueeze(1) @ vectors.mT).mean(0)
        )
        flat = values < _FLAT
        self._findings.flat_directions, self._findings.convex = int(flat.sum()), doubt < 1e-3
        raised = values.where(~flat, 1.0 if flat.all() else values[~flat].min()).clamp_min(doubt)
        bounded = all(part.dynamics.scales[1] < math.inf for part in self._target.parts)
        values = values.clamp_min(max(doubt, _FLAT**2)) if bounded else raised
        return vectors * values @ vectors.mT * torch.outer(scale, scale)

    def _confined(self, surrogate: Surrogate) -> tuple[Tensor, Tensor]:
        """The precision that the walls leave, from draws of the surrogate, and those draws."""
        precision = self._precision
        for share, steps in ((0.1, 20), (0.2, 30), (0.15, 40), (0.05, 160)):
            settings = self._shape(precision, Wishes(0.0), keep=False)
            chain = self._chain(precision, settings)
            step = share * chain.stable / 2
            slowness = min(chain.autocorrelation_time(step) * share / 2, 8)  # of coupled groups
            draws = surrogate.sample(scaled(settings, step), round(steps * max(slowness, 1)))
            covariance = torch.atleast_2d(draws.flatten(0, 1).mT.cov())
            precision = self._invert(covariance + 1e-6 * self._invert(precision))
        return precision, draws

    def _released(self, precision: Tensor, pressed: Tensor, most: float) -> Tensor:
        """Without the narrowness across pressed faces, which the bridge rule handles at any step."""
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
            if keep and not wishes.lr and wishes.preconditioner is None:
                step = own.step
            if part.index in settings:  # a group's blocks share its lr
                step = min(step, settings[part.index].step)
            settings[part.index] = replace(setting, step=step)
        return settings

    def _skew(self, part: Part, precision: Tensor, pressed: Tensor, settings: Settings) -> Tensor:
        """Pairs of directions along the wall, in the coordinates in which D is the identity."""
        root = settings[part.index].metric.colour(_eye(part.size)).mT
        plane = part.dynamics.mobility.plane
        fixed = torch.cat([pressed[:, part.columns], *([plane.normals.value] if plane else [])])
        along = root @ _complement(torch.nn.functional.normalize(fixed @ root, dim=-1))
        if along.shape[1] < 2:
            return 0 * root
        return (
            along @ paired_skew(along.mT @ precision[part.columns, part.columns] @ along) @ along.mT
        )

    def _chain(
        self, precision: Tensor, settings: Settings, *, faithful: bool = False
    ) -> LinearChain:
        def mobility(part: Part) -> Tensor:
            own, point = settings[part.index], part.take(self._last)[:1].to(part.block.like)
            skew = as_skew(own.skew)
            turning = (
                skew.matrix(_eye(part.size)) if skew.constant else skew.at(point).matrix(point)[0]
            )
            return own.step * (own.metric.apply(_eye(part.size)) + turning.to(precision))

        momentum = (
            max(part.group.get("momentum", 0.0) for part in self._target.parts) if faithful else 0.0
        )
        matrices = precision, torch.block_diag(*self._each_vector(mobility)), self._noise
        precision, matrix, noise = (self._basis.mT @ each @ self._basis for each in matrices)
        return LinearChain(precision, matrix, noise * (1 + momentum) / (1 - momentum))

    def _condition(self, precision: Tensor) -> float:
        values = torch.linalg.eigvalsh(self._basis.mT @ precision @ self._basis)
        noise = self._invert(precision) @ self._noise
        self._findings.gradient_noise = float(torch.linalg.eigvals(noise).real.max())
        return float(values[-1] / values[0])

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
