"""The warm-up of the exact sampler: its metric, its step and the length of its trajectories."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.kernels import Geometry, Rates
from torch_srnl.kernels.hamiltonian import Hamiltonian, Point
from torch_srnl.noise import Noise
from torch_srnl.optim.divergence import TOLERATED_REJECTIONS
from torch_srnl.optim.hmc import hamiltonian
from torch_srnl.tuning.fisher import Scatter
from torch_srnl.tuning.length import Jumps
from torch_srnl.tuning.mixing import Mixing, measure_mixing
from torch_srnl.tuning.record import Trace
from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import Settings, TuningOptions, present_settings
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trial import trial_stream

_ACCEPTANCES = (0.8, 0.9, 0.96)
"""The mean acceptance that is aimed at. The later ones are tried while trajectories diverge."""

_MOST_WINDOWS = 12

_DRAWS_A_DIMENSION = 5
"""The fewest in a window from which a full metric is fitted."""

_LONGEST_WINDOW = 4
"""A window has from half of ``steps`` to this multiple of it."""

_FIRST_LENGTH, _LONGEST_WHILE_FITTING = 3, 24
_LARGEST_SCALE = 4.0
"""On the step that relaxes the stiffest direction. With no force, any step would be accepted."""


class _Effort(NamedTuple):
    draws: int
    """In a window, over all chains."""
    stable_metric: float
    """The metric is fitted again until no variance changes by more than this factor."""
    longest: int
    """The most leapfrog steps."""
    rehearsals: tuple[int, ...]
    """In multiples of ``steps``. A later one is run if the mixing cannot be measured yet."""


_THOROUGH, _BRIEF = _Effort(800, 3.0, 256, (2, 8)), _Effort(240, 30.0, 64, (1,))
"""The second is for a caller that goes on until its draws have converged."""


class TrajectoryTuner:
    """Goes on from chains in the bulk. The result is in ``point`` and ``leapfrog_steps``."""

    def __init__(
        self, target: Target, options: TuningOptions, steps: int, measured: Measurements, x: Tensor
    ) -> None:
        self._target, self._options, self._steps, self._measured = target, options, steps, measured
        self._effort = _THOROUGH if options.measures_mixing else _BRIEF
        draws = max(self._effort.draws, 0 if target.large else _DRAWS_A_DIMENSION * target.size)
        self._window = min(max(draws // len(x), steps // 2), _LONGEST_WINDOW * steps)
        self._scale, self._transitions = 0.5, 0
        self.point: Point = target.point(x)
        self.leapfrog_steps: float = _FIRST_LENGTH

    def run(self, settings: Settings) -> Settings:
        """From the exploring settings to the final ones."""
        settings = self._fit_metric(settings)
        if not self._options.sizes_step:
            settings, self._scale = present_settings(self._target), 1.0
        for aim in _ACCEPTANCES:
            self._fit_length(settings, aim)
            diverged = self._rehearse(settings)
            if diverged <= TOLERATED_REJECTIONS / 2 or not self._options.sizes_step:
                break
        return {k: replace(each, step=self._scale * each.step) for k, each in settings.items()}

    def _fit_metric(self, settings: Settings) -> Settings:
        for window in range(_MOST_WINDOWS):
            scatter, jumps = Scatter(self._target, self.point), Jumps(self._target, self.point)
            length = min(math.ceil(2 * self.leapfrog_steps), _LONGEST_WHILE_FITTING)
            self._adapt(settings, _ACCEPTANCES[0], length, jumps, scatter)
            self.leapfrog_steps = jumps.best_length()
            change, exploring, final = scatter.settings(settings, self._options)
            settings = exploring
            if window and change < self._effort.stable_metric:
                break
        return final

    def _fit_length(self, settings: Settings, aim: float) -> None:
        """Try trajectories twice as long as the best so far, until the best is well within them."""
        while True:
            length = min(math.ceil(2 * self.leapfrog_steps) + 1, self._effort.longest)
            self._adapt(settings, aim, length, jumps := Jumps(self._target, self.point), None)
            self.leapfrog_steps = jumps.best_length()
            if self.leapfrog_steps < jumps.longest_length() or length == self._effort.longest:
                return

    def _adapt(
        self, settings: Settings, aim: float, length: int, jumps: Jumps, scatter: Scatter | None
    ) -> None:
        """One window, in which the step follows the acceptance by Robbins and Monro's rule.

        While the metric is being fitted, a chain that is rejected also shortens its own step.
        """
        target, own_scale = self._target, torch.ones_like(self.point.energy)
        target.progress.set_description_str("tune: fitting trajectories", refresh=False)
        kernel, logs = self._kernel(settings), []
        for number in range(self._window):
            noise, start = self._noise(), self.point
            scale = math.sqrt(self._scale) * own_scale
            path = list(
                jumps.watch(start, kernel.trajectory(start, target.point, noise, length, scale))
            )
            last = path[
                int(length * (0.5 + 0.5 * (number % 4) / 4))
            ]  # no one period suits them all
            self.point, transition = kernel.test(start, last, noise, length)
            if scatter is not None:
                scatter.add(self.point)
                own_scale = torch.where(transition.is_accepted, 2 * own_scale, 0.7 * own_scale)
                own_scale = own_scale.clamp_max(1.0)
            if self._options.sizes_step or scatter is not None:
                acceptance = float(torch.stack([each.acceptance for each in path]).mean())
                gain = min(len(own_scale) ** 0.5, 4.0) / math.sqrt(number + 1)
                self._scale = min(self._scale * math.exp(gain * (acceptance - aim)), _LARGEST_SCALE)
            logs.append(math.log(self._scale))
        later = logs[len(logs) // 2 :]
        self._scale = math.exp(sum(later) / len(later))

    def _rehearse(self, settings: Settings) -> float:
        """Step as the sampler will, and return the share of trajectories that diverge."""
        target, measured = self._target, self._measured
        target.progress.set_description_str("tune: rehearsing", refresh=False)
        kernel = self._kernel(settings, self._scale)
        mixing: Mixing | None = None
        for multiple in self._effort.rehearsals:
            positions, flags = [], []
            for _ in range(multiple * self._steps):
                self.point, transition = kernel.step(self.point, target.point, self._noise())
                proposal = transition.proposal
                flags.append(
                    [transition.is_accepted, proposal.is_divergent, proposal.events[:, :1]]
                )
                if not target.large:
                    positions.append(self.point.position)
            shares = torch.stack([torch.cat(each, 1) for each in flags]).double().mean((0, 1))
            measured.acceptance_rate, diverged, measured.wall_contact = shares.tolist()
            measured.divergences = diverged if diverged > TOLERATED_REJECTIONS else 0.0
            if target.large or measured.divergences or not self._options.measures_mixing:
                measured.autocorrelation_time = None if target.large else math.nan
                break
            draws = torch.stack(positions, 1)
            shorter, mixing = mixing, measure_mixing(target, Trace(draws, draws, 1))
            measured.autocorrelation_time = mixing.autocorrelation_time
            measured.chains_agree = not mixing.disagrees(shorter)
            if mixing.is_complete:
                break
        return diverged

    def _kernel(self, settings: Settings, scale: float = 1.0) -> Hamiltonian:
        integrators = []
        for part in self._target.parts:
            setting, (region, cap) = settings[part.group], (part.geometry.region, part.geometry.cap)
            geometry = Geometry(part.block.like, region, None, setting.metric(part), cap)
            integrators.append(
                replace(part.kernel, geometry=geometry, rates=Rates(scale * setting.step))
            )
        return hamiltonian(self._target.parts, integrators, self.leapfrog_steps)

    def _noise(self) -> Noise:
        self._transitions += 1
        return trial_stream(self._target, "trajectories").at(self._transitions)
