"""Tuning in memory linear in the dimension, from products of the Hessian with vectors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.constraints import Capability
from torch_srnl.core.linear import orthonormal_rows
from torch_srnl.core.precision import host_float64, matmul, narrowed
from torch_srnl.core.tensors import dot, norm, positive
from torch_srnl.mobility import LowRankPreconditioner
from torch_srnl.optim.parts import Part
from torch_srnl.skew import as_skew
from torch_srnl.tuning.cost import Candidate, quickest
from torch_srnl.tuning.diagonal import by_group
from torch_srnl.tuning.pairs import Pair, best_strength, block_skew, partners
from torch_srnl.tuning.record import Walk
from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import (
    Setting,
    Settings,
    TuningOptions,
    colour,
    precondition,
    present_settings,
    scaled,
)
from torch_srnl.tuning.step_size import share_of_bias, stiffness_for
from torch_srnl.tuning.target import HessianProduct, Target

_RANK, _OVERSAMPLING, _SWEEPS = 16, 4, 4
"""Of the subspace iteration, as Halko, Martinsson and Tropp (2011) advise."""

_POWER_STEPS, _NOISE_CALLS = 10, 8
_ROUGH_PROBES, _THOROUGH_PROBES = 4, 16

_EXPLORING_STIFFNESS = 0.5
"""The step times the largest curvature. The chain diverges at 2."""

_SOFTEST = 1e-2
"""Of the median curvature. A softer coordinate may only seem so, as behind a dead unit."""

_LARGEST_DEFLATION, _WORTH_DEFLATING = 1e4, 1.5
_LEAST_STIFFNESS = 1e-3

_RARE_CONTACT = 0.05
_TINY = 1e-12

_APART = 10.0
"""Two chains are in different modes if the Hessian overstates their forces' gap this much."""


class LowRankModel:
    """D is a diagonal. It shrinks a few stiff directions too, or has a skew, if that pays."""

    def __init__(
        self, target: Target, where: Tensor | Walk, settings: Settings, measured: Measurements
    ) -> None:
        points = [where] if isinstance(where, Tensor) else where.visited
        self._target, self._measured, self._points = target, measured, points
        self._generator = torch.Generator(points[0].device).manual_seed(target.gradients)
        calls = _NOISE_CALLS if target.noisy else 1
        forces = torch.stack([target.force(points[-1]) for _ in range(calls)])
        self._errors = forces[0::2] - forces[1::2] if target.noisy else 0 * forces
        self._settings, self._calls = settings, 0
        walls = [_wall_curvature(part, points[-1], forces.mean(0)) for part in target.parts]
        self._walls = target.join(walls)[0]
        self._diagonal = self._diagonal_sizes(
            _THOROUGH_PROBES if len(points) > 1 else _ROUGH_PROBES
        )

    def exploring(self, bias: float) -> tuple[Settings, float]:
        settings = self._fit_metric(TuningOptions(bias, preconditioner="diagonal"), {})
        stiffness, noise = self._measure(settings)
        step = min(_EXPLORING_STIFFNESS / stiffness, 4 * bias / (stiffness + noise))
        return scaled(settings, step), 1 / (step * stiffness)

    def final(self, options: TuningOptions, walk: Walk) -> Settings:
        target, present = self._target, present_settings(self._target)
        self._measured.chains_agree = self._share_a_mode(walk)
        if not options.sizes_step:
            settings = self._fit_metric(options, present)
            return {k: replace(each, step=present[k].step) for k, each in settings.items()}
        forms: list[Any] = [options.preconditioner]
        if options.preconditioner == "full":
            forms.insert(0, "diagonal")
        candidates = [
            self._at_largest_step(options._replace(preconditioner=form)) for form in forms
        ]
        if options.skew and options.preconditioner and options.lr and self._may_turn(walk):
            candidates.insert(1, self._with_pairs(candidates[0], walk))
        best = quickest(target, walk.end, candidates)
        self._measured.gradient_noise = best.gradient_noise
        return best.settings

    def _at_largest_step(self, options: TuningOptions) -> Candidate:
        """Its speed is that of a soft direction, where all the forms of D agree."""
        parts, settings = (
            self._target.parts,
            self._fit_metric(options, present_settings(self._target)),
        )
        stiffness, noise = self._measure(settings)
        pairs = ((settings[part.group], part) for part in parts)
        turning = max(as_skew(each.skew).bound / each.metric(part).low for each, part in pairs)
        heating = (stiffness + noise * self._target.noise_gain) * (1 + turning**2)
        share = share_of_bias(self._coupling(settings) / stiffness, gaussian=True)
        factor = stiffness_for(share * options.bias) / heating
        return Candidate(scaled(settings, factor), factor, noise / stiffness)

    def _may_turn(self, walk: Walk) -> bool:
        """A skew would carry the batches' noise into the soft directions, and a wall's bias too."""
        target, geometry = self._target, self._target.parts[0].geometry
        plain = geometry.mobility.plane is None and walk.wall_contact < _RARE_CONTACT
        return len(target.parts) == 1 and target.parts[0].rows == 1 and plain and not target.noisy

    def _with_pairs(self, plain: Candidate, walk: Walk) -> Candidate:
        """The same with the skew of `pairs`, if that is predicted to gain."""
        target, product = self._target, self._product()
        ((index, setting),) = plain.settings.items()

        def bend(white: Tensor) -> Tensor:
            return colour(target, plain.settings, product(colour(target, plain.settings, white)))

        def pair(white: Tensor) -> Pair:
            both = white, partners(white)
            return Pair(
                *(max(float(dot(v, bend(v)).sum() / v.square().sum()), _TINY) for v in both)
            )

        # The chains have come furthest along the soft directions.
        moved = walk.end - (walk.visited[0] if len(walk.end) == 1 else walk.centre)
        soft = setting.metric(target.parts[0]).whiten(moved)
        typical = self._signs()
        stiff = stiffest = normalize(bend(typical), dim=-1)
        for _ in range(_POWER_STEPS - 1):
            stiffest = normalize(bend(stiffest), dim=-1)
        soft_pair = pair(normalize(soft, dim=-1))
        strength, shortening = best_strength(soft_pair, [*map(pair, (typical, stiff, stiffest))])
        if not strength:
            return plain
        skew = block_skew(strength, target.parts[0].block.preconditioner(setting.preconditioner))
        gain = soft_pair.rate(strength) / soft_pair.own / shortening
        turned = Setting(setting.step / shortening, setting.preconditioner, skew)
        return plain._replace(settings={index: turned}, speed=gain * plain.speed)

    def _coupling(self, settings: Settings) -> float:
        """The sd of ``trace(step D H)`` over the points, by Hutchinson's estimate with one probe.

        Batches differ more than points do, so with them it is not known.
        """
        if self._target.noisy:
            return 0.0
        probe = colour(self._target, settings, self._signs()[:1]).expand_as(self._points[-1])
        traces = [dot(self._product()(probe), probe) for _ in self._points]
        return float(torch.cat(traces).std(correction=0))

    def _share_a_mode(self, walk: Walk) -> bool:
        """Within one mode, the force between two chains is about the Hessian times their gap."""
        target, x = self._target, walk.end
        if len(x) == 1:
            return True
        gap, force = x - x.roll(1, 0), target.force(x)
        secant = dot(force - force.roll(1, 0), gap).clamp_min(2 * target.size)
        share = min(1.0, 1 / _root_mean_square(gap * self._diagonal.sqrt())) if gap.any() else 1.0
        tangent = dot(self._product()(share * gap), gap) / share
        return bool((tangent <= _APART * secant).all())

    def _diagonal_sizes(self, probes: int) -> Tensor:
        """The root mean square of H z over random signs z, which is positive for any curvature."""
        length = 2 * _root_mean_square(colour(self._target, self._settings, self._signs()))
        squares = torch.zeros_like(self._walls)
        for _ in range(probes):
            squares += self._product()(length * self._signs()).square().mean(0)
        return (squares / probes).sqrt() / length

    def _fit_metric(self, options: TuningOptions, present: Settings) -> Settings:
        parts, steps = self._target.parts, []
        for part in parts:
            curvature = (self._diagonal + self._walls)[part.columns]
            curved = curvature[curvature > 0]
            least = _SOFTEST * float(curved.median()) if len(curved) else 1.0
            steps.append(1 / curvature.clamp_min(least).view(part.rows, -1).cpu())
        settings = by_group([part.binding for part in parts], steps)
        for part in parts:
            kept, setting = present.get(part.group, Setting(0.0)), settings[part.group]
            step, matrix = setting.step, setting.preconditioner
            if not options.preconditioner:
                step = min(
                    float(s.min())
                    for p, s in zip(parts, steps, strict=True)
                    if p.group == part.group
                )
                matrix = kept.preconditioner
            elif options.preconditioner == "full" and self._target.is_whole_group(part):
                matrix = self._deflated(part, step, part.block.preconditioner(matrix))
            settings[part.group] = Setting(step, matrix, 0.0 if options.skew else kept.skew)
        return settings

    def _deflated(
        self, part: Part, step: float, diagonal: Tensor
    ) -> Tensor | LowRankPreconditioner:
        """Shrink the stiffest directions to the next one's curvature, by subspace iteration."""
        x, flatten = self._points[-1], part.geometry.mobility.flatten
        scale = (step * diagonal).sqrt().to(x)
        rows = x.new_empty(min(_RANK + _OVERSAMPLING, part.size), part.size)
        rows.normal_(generator=self._generator)
        for _ in range(_SWEEPS):
            basis, product = orthonormal_rows(rows), self._product()
            for direction, row in zip(basis, rows, strict=True):
                vector = torch.zeros_like(x)
                vector[:, part.columns] = flatten(scale * direction)
                row.copy_(scale * flatten(product(vector)[:, part.columns].mean(0)))
        squares, mixing = torch.linalg.eigh(host_float64(matmul(rows, rows.mT)))
        values = squares.clamp_min(0).sqrt()
        next_largest = float(values[max(len(values) - _RANK - 1, 0)])
        rest = max(next_largest, float(values[-1]) / _LARGEST_DEFLATION)
        stiff = values > _WORTH_DEFLATING * rest
        if not stiff.any():
            return diagonal
        vectors = torch.linalg.qr((host_float64(rows).mT @ mixing[:, stiff]).flip(1)).Q
        return LowRankPreconditioner(diagonal, vectors.to(x.dtype), rest / values[stiff].flip(0))

    def _measure(self, settings: Settings) -> tuple[float, float]:
        """The largest curvature and the gradient's noise, in units of ``step * D``."""
        target, product, white = self._target, self._product(), self._signs()
        vector = colour(target, settings, white / norm(white))
        for _ in range(_POWER_STEPS):
            bent = product(vector) + self._walls * vector
            moved = precondition(target, settings, bent)
            stiffness = positive(dot(bent, moved)).sqrt()
            vector = moved / stiffness
        # Products of independent errors estimate the Frobenius norm, which bounds the spectral one.
        moved_errors = [precondition(target, settings, error) for error in self._errors]
        gram = matmul(self._errors.transpose(0, 1), torch.stack(moved_errors, -1)) / 2
        pairs = gram.shape[-1] * (gram.shape[-1] - 1) / 2
        noise = (gram.triu(1).square().sum((1, 2)).mean() / max(pairs, 1)).sqrt()
        return max(float(stiffness.max()), _LEAST_STIFFNESS), float(noise)

    def _product(self) -> HessianProduct:
        """Products on a fresh batch, at the visited points in turn."""
        self._calls += 1
        noise = _root_mean_square(colour(self._target, self._settings, self._errors[0]))
        return self._target.linearise(self._points[-self._calls % len(self._points)], noise)

    def _signs(self) -> Tensor:
        return torch.empty_like(self._points[-1]).bernoulli_(0.5, generator=self._generator) * 2 - 1


def _wall_curvature(part: Part, x: Tensor, force: Tensor) -> Tensor:
    """What the set adds, ``(rows, size)``: its narrowness, and its bend under the force."""
    region, x, force = part.geometry.region, part.take(x), part.take(force)
    if region is None:
        return torch.zeros_like(x[: part.rows])
    half_widths, radii = (narrowed(each, x) for each in region.coordinate_scales(part.size))
    curvature = half_widths**-2
    if Capability.LEVEL_FUNCTION in region.capabilities:
        normals = region.curved_normals(x, torch.ones_like(region.depth(x)))
        pressure = (dot(force, normals) / positive(norm(normals))).mean().clamp_min(0)
        curvature = curvature + pressure / radii
    return curvature.expand(part.rows, -1)


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
