"""Taming, the bridge rule and flights in a ball.

A step that may wait does the arithmetic on each vector's few sums on the CPU, in float64.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.banded.operator import Band
from torch_srnl.constraints import Ball
from torch_srnl.constraints.base import LARGEST_MARGIN
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import Constant, epsilon, may_wait, positive
from torch_srnl.kernels.boundary import LEAST_DRAW, bridge_margin, bridge_push
from torch_srnl.kernels.taming import DRIFT_SAG, TamingLimit
from torch_srnl.noise import Noise
from torch_srnl.solvers.sphere import CLOSE, fly_in_ball

_SHORT = 0.2
"""A step is short if it is less than this share of the radius long."""

_SHORT_TRIALS = 4
"""The number of trials for the return of a short step that never waits."""

_LONG_TRIALS = 8
"""The number of trials for the return of any other step that never waits."""


class BallRules:
    """What a ball does to a step, on vectors that `Rows` has laid out."""

    def __init__(self, ball: Ball, band: Band, like: Tensor, cap: int) -> None:
        self._band, self._rows, self._cap, self._radius = band, band.rows, cap, ball.radius
        self._center = None if ball.center is None else narrowed(ball.center, like)
        self._like, self._precision = like[:1, :1], epsilon(like)
        wide = torch.zeros((), dtype=torch.float64, device="cpu")
        sizes = self._rows.by_size(float, wide)
        trace = float(band.mobility.preconditioner.terms(wide.expand(like.shape[-1]))[0].sum())
        self._mean_diagonal, self._size = trace / like.shape[-1], like.shape[-1]
        slack = self._rows.by_size(lambda size: ball.slack(size, self._precision), wide)
        self._sizes, self._slack = Constant(sizes), Constant(slack)

    def tame(
        self, scaled_gradient: Tensor, x: Tensor, noise_variance: float, limit: TamingLimit
    ) -> Tensor:
        """Tame ``lr`` times the gradient, as `torch_srnl.kernels.taming.tame` does."""
        band, rows, radius, offset = self._band, self._rows, self._radius, self._offset(x)
        xx, conormal = rows.dot(offset, offset), band.diffuse(offset)
        weighted, gain = band.weighted(offset, xx), rows.dot(conormal, scaled_gradient)
        xx, weighted, gain, work = _read(xx, weighted, gain, band.weighted(scaled_gradient))
        gain, variance = gain / radius, weighted / xx
        sag = noise_variance / 2 * self._mean_diagonal / radius
        along_wall = (work - gain.square() / variance).clamp_min(0)
        gain = gain - sag * self._sizes.like(gain)
        gain = gain - (along_wall * (sag / noise_variance)).clamp_max(DRIFT_SAG * radius)
        depth = (radius - xx.sqrt()).clamp_min(0)
        allowed = limit(gain, depth, (noise_variance * variance).sqrt())
        multiple = ((gain - allowed).clamp_min(0) * radius / weighted).nan_to_num(0.0, 0.0)
        if may_wait() and not multiple.any():
            return scaled_gradient
        return scaled_gradient.addcmul_(self._spread(multiple), offset, value=-1)

    def confine(
        self, x: Tensor, move: Tensor, noise_variance: float, noise: Noise
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The end of the step, and flags for a contact and for a solve that was cut short."""
        band, rows, radius, start = self._band, self._rows, self._radius, self._offset(x)
        end = start + move
        xx, zz = rows.dot(start, start), rows.dot(end, end)
        xx, zz, weighted, draws = _read(xx, zz, band.weighted(end, zz), noise.exponential(zz, 1))
        before, variance = (radius - xx.sqrt()).clamp_min(0), positive(weighted / positive(zz))
        threshold = noise_variance / 2 * variance * draws.clamp_min(LEAST_DRAW)
        push = bridge_push(before, radius - zz.sqrt(), threshold)
        touched = push > 0
        if may_wait() and not touched.any():
            return self._placed(end), touched, None
        margin = bridge_margin(before, push, threshold, radius / 2)
        margin = margin.clamp_max(LARGEST_MARGIN * radius)
        target = (radius - margin.maximum(self._slack.like(margin))).where(touched, math.inf)
        if noise_variance:
            half_push = push.clamp_max(radius) / (2 * radius * variance)
            end.addcmul_(self._spread(half_push), band.apply(start), value=-1)
        y, capped = self._shrink(end, target, noise_variance)
        return self._placed(y), touched, capped

    def fly(self, x: Tensor, velocity: Tensor, time: float) -> tuple[Tensor, Tensor, Tensor]:
        """Follow a flight with its bounces. D must be a number."""

        def inner(left: Tensor, right: Tensor) -> Tensor:
            return self._rows.spread(self._rows.dot(left, right))

        end, velocity, bounces = fly_in_ball(self._offset(x), velocity, time, self._radius, inner)
        length = self._rows.dot(end, end).sqrt()  # rounding may leave it just outside
        inside = self._radius - self._slack.like(length)
        factor = (inside / length).where(length > self._radius, 1)
        return self._placed(end * self._rows.spread(factor)), velocity, self._rows.any(bounces)

    def _shrink(
        self, w: Tensor, target: Tensor, noise_variance: float
    ) -> tuple[Tensor, Tensor | None]:
        """``(I + scale M)^-1 w``, no longer than the target: secant steps within a bracket."""
        band, rows = self._band, self._rows
        if band.isotropic and band.links is None:
            (ww,) = _read(rows.dot(w, w))
            return w.mul_(self._spread((target / positive(ww.sqrt())).clamp_max(1))), None
        moved = band.apply(w)
        ww, weighted, moved = _read(rows.dot(w, w), rows.dot(w, moved), rows.rough_square(moved))
        outside, excess = ww.sqrt() > target, (ww / target.square() - 1).clamp_min(0) * ww
        root = (weighted.square() + moved * excess).sqrt()
        scale = (excess / (weighted + root)).where(outside, 0)
        previous, earlier = torch.zeros_like(scale), target / ww.sqrt() - 1
        low, high, done = previous, previous + math.inf, ~outside
        sound_scale, trials = self._limits_without_waiting(noise_variance)
        for trials_left in reversed(range(self._cap if may_wait() else min(self._cap, trials))):
            largest = float(scale.nan_to_num(0.0, 0.0).max()) if may_wait() else sound_scale
            y = band.solve_shifted(w, self._spread(scale), largest)
            misfit = target / _read(rows.dot(y, y))[0].sqrt() - 1
            low, high = scale.where(misfit < 0, low), high.where(misfit < 0, scale)
            done = done | ~(misfit.abs().minimum(high / low - 1) > CLOSE * self._precision)
            if not trials_left or (may_wait() and done.all()):
                break
            guess = scale - misfit * (scale - previous) / (misfit - earlier)
            bisection = ((low + high) / 2).minimum(4 * scale)
            guess = guess.where((low < guess) & (guess < high), bisection)
            previous, earlier, scale = scale, misfit, scale.where(done, guess)
        capped = ~done if may_wait() or band.links is None else ~done | (scale > 4 * sound_scale)
        return y.mul_(self._spread((1 + misfit).where(outside, 1))), capped

    def _limits_without_waiting(self, noise_variance: float) -> tuple[float, int]:
        """The largest scale of a step whose drift is no longer than its noise, and its trials."""
        noise_sd = math.sqrt(noise_variance * self._mean_diagonal)
        share = 2 * (math.sqrt(self._size) + 3) * noise_sd / self._radius
        if not 0 < share < _SHORT:
            return 1 / (self._precision * self._mean_diagonal), _LONG_TRIALS
        return share / self._mean_diagonal, _SHORT_TRIALS

    def _offset(self, x: Tensor) -> Tensor:
        return self._rows.masked(x if self._center is None else x - self._center)

    def _placed(self, offset: Tensor) -> Tensor:
        return offset if self._center is None else offset.add_(self._center)

    def _spread(self, values: Tensor) -> Tensor:
        return self._rows.spread(narrowed(values, self._like))


def _read(*sums: Tensor) -> tuple[Tensor, ...]:
    """The sums in float64 on the CPU, in one transfer; or as they are, if the step may not wait."""
    return host_float64(torch.stack(sums)).unbind() if may_wait() else sums
