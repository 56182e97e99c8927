"""Tuning from the full Hessian, for targets of up to a few hundred dimensions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.tuning.cost import Candidate, quickest
from torch_srnl.tuning.curvature import gradient_noise, measure_curvature
from torch_srnl.tuning.metric import fit_metric
from torch_srnl.tuning.quadratic import Quadratic
from torch_srnl.tuning.record import Walk
from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import Settings, TuningOptions, scaled
from torch_srnl.tuning.skew import skew_candidates
from torch_srnl.tuning.step_size import fastest, share_of_bias, within_wall_bias
from torch_srnl.tuning.surrogate import Surrogate
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.walls import confined, released

_EXPLORING_SHARE = 0.25
"""Of the step at which the chain would diverge."""

_BOUNCING_SHARE = 0.4
"""Bounces off an active wall shift the mean 2.5 times as much as a step widens a Gaussian."""

_RELEASE_IN_A_CORNER = 4.0
"""There a full D keeps most of the narrowness, which keeps the faces' pushes apart."""

_WORTH_MEASURING = 100
"""At a wall, an autocorrelation time up to this is measured on the surrogate."""

_ALWAYS_FULL = 32
"""Up to this size a full D costs next to nothing, and is not timed against a diagonal."""

_TOWARD_THE_CENTRE = 0.2


class DenseModel:
    """Chooses settings on the Gaussian that has the target's curvature along the wall."""

    def __init__(
        self, target: Target, where: Tensor | Walk, settings: Settings, measured: Measurements
    ) -> None:
        self._target, self._measured = target, measured
        points, trace = (
            ([where], None) if isinstance(where, Tensor) else (where.visited, where.trace)
        )
        noise = gradient_noise(target, points[-1], thorough=trace is not None)
        probed = points if isinstance(where, Tensor) else _off_the_walls(target, where)
        curvature = measure_curvature(target, probed, settings, noise)
        self._model = Quadratic(target, curvature, noise, points[-1], trace)
        measured.convex, measured.gaussian = curvature.convex, self._model.gaussian
        measured.coupling = self._model.coupling
        measured.flat_directions = self._model.flat_directions

    def exploring(self, bias: float) -> tuple[Settings, float]:
        settings = fit_metric(self._target, self._model.precision)
        chain = self._model.chain(self._model.precision, settings)
        step = min(_EXPLORING_SHARE * chain.stable, chain.largest_step(bias))
        return scaled(settings, step), chain.stable / (2 * step)

    def final(self, options: TuningOptions, walk: Walk) -> Settings:
        target, model = self._target, self._model
        surrogate = Surrogate(target, model.hessian, walk.centre, walk.mean_force, model.points)
        precision, reference, active = model.precision, None, model.precision[:0]
        if surrogate.feels_wall(model.invert(model.hessian)):
            precision, reference = confined(model, surrogate)
            active, axes = surrogate.active_normals(reference), model.whitening(precision)
        if not target.bounces:
            in_a_corner = options.preconditioner == "full" and len(active) > 1
            most = _RELEASE_IN_A_CORNER if in_a_corner else math.inf
            precision = released(model, precision, active, most)
        self._describe(precision)

        settings = fit_metric(target, precision, options)
        candidates = (
            skew_candidates(target, settings, precision, active) if options.skew else [settings]
        )
        share = share_of_bias(model.coupling, gaussian=model.gaussian)
        aim = options._replace(bias=share * options.bias)
        choice = fastest(model, precision, candidates, aim)
        if options.preconditioner == "full" and target.size > _ALWAYS_FULL:
            plain = fit_metric(target, precision, options._replace(preconditioner="diagonal"))
            choices = [fastest(model, precision, [plain], aim), choice]
            timed = [Candidate(each.settings, 1 / each.autocorrelation_time) for each in choices]
            choice = choices[quickest(target, walk.end, timed) is timed[1]]
        if reference is not None and options.sizes_step:
            # One face holds back a pressure of one. A cone's curved face holds that of several.
            pressure = surrogate.pressure(reference) / math.sqrt(max(len(active), 1))
            if target.bounces and (len(active) or pressure > 1):
                choice = choice.scaled(_BOUNCING_SHARE / max(pressure, 1))
            unchecked = choice
            choice = within_wall_bias(choice, surrogate, reference, axes, options.bias)
            self._measured.limited_by_wall = choice is not unchecked
        time = _with_momentum(choice.autocorrelation_time, target.noise_gain)
        if reference is not None and model.gaussian and time < _WORTH_MEASURING:
            time = surrogate.autocorrelation_time(choice.settings, reference, time)
        self._measured.autocorrelation_time = time
        return choice.settings

    def _describe(self, precision: Tensor) -> None:
        curvatures = self._model.spectrum(precision)
        relative_noise = self._model.invert(precision) @ self._model.noise
        self._measured.gradient_noise = float(torch.linalg.eigvals(relative_noise).real.max())
        self._measured.condition_number = float(curvatures[-1] / curvatures[0])


def _off_the_walls(target: Target, walk: Walk) -> list[Tensor]:
    """Where a density vanishes, its curvature has no mean; but there the force is tamed."""
    walled = torch.zeros_like(walk.centre, dtype=torch.bool)
    for part in target.parts:
        walled[part.columns] = part.geometry.region is not None
    return [x.lerp(walk.centre, _TOWARD_THE_CENTRE).where(walled, x) for x in walk.visited]


def _with_momentum(time: float, gain: float) -> float:
    """Momentum speeds a coordinate up by the noise's gain, but its square waits for friction."""
    return max(time / gain, (time / gain + gain) / 2)
