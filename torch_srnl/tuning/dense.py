"""Tuning from the full Hessian, for targets of up to a few hundred dimensions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.tuning.curvature import gradient_noise, mean_hessian
from torch_srnl.tuning.metric import fit_metric
from torch_srnl.tuning.quadratic import Quadratic
from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import Settings, TuningOptions, scaled
from torch_srnl.tuning.skew import skew_candidates
from torch_srnl.tuning.step_size import fastest, within_wall_bias
from torch_srnl.tuning.surrogate import Surrogate
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.walk import Walk
from torch_srnl.tuning.walls import confined, released

_EXPLORING_SHARE = 0.25
"""Of the step at which the chain would diverge."""

_BOUNCING_SHARE = 0.4
"""Bounces off an active wall shift the mean 2.5 times as much as a step widens a Gaussian."""

_RELEASE_IN_A_CORNER = 4.0
"""There a full D keeps most of the narrowness, which keeps the faces' pushes apart."""


class DenseModel:
    """Chooses settings on the Gaussian that has the target's curvature along the wall."""

    def __init__(
        self, target: Target, points: list[Tensor], settings: Settings, measured: Measurements
    ) -> None:
        self._target, self._measured = target, measured
        noise = gradient_noise(target, points[-1], thorough=len(points) > 1)
        hessian = mean_hessian(target, points, settings, noise, measured)
        self._model = Quadratic(target, hessian, noise, points[-1])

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
            active = surrogate.active_normals(reference)
        if not target.bounces:
            in_a_corner = options.preconditioner == "full" and len(active) > 1
            most = _RELEASE_IN_A_CORNER if in_a_corner else math.inf
            precision = released(model, precision, active, most)
        self._describe(precision)

        settings = fit_metric(target, precision, options)
        candidates = (
            skew_candidates(target, settings, precision, active) if options.skew else [settings]
        )
        choice = fastest(model, precision, candidates, options)
        if reference is not None and options.sizes_step:
            if target.bounces and len(active):
                choice = choice.scaled(_BOUNCING_SHARE)
            unchecked, choice = choice, within_wall_bias(choice, surrogate, reference, options.bias)
            self._measured.limited_by_wall = choice is not unchecked
        self._measured.autocorrelation_time = choice.autocorrelation_time
        return choice.settings

    def _describe(self, precision: Tensor) -> None:
        curvatures = self._model.spectrum(precision)
        relative_noise = self._model.invert(precision) @ self._model.noise
        self._measured.gradient_noise = float(torch.linalg.eigvals(relative_noise).real.max())
        self._measured.condition_number = float(curvatures[-1] / curvatures[0])
