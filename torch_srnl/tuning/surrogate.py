"""A quadratic model of the target within its real sets, which costs no gradients to sample."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.core.precision import host_float64, matmul, narrowed, without_autocast
from torch_srnl.core.tensors import identity
from torch_srnl.kernels import Evaluation
from torch_srnl.noise import BEFORE_THE_START
from torch_srnl.tuning.settings import Settings
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trial import Trial, trial_stream

_CHAINS, _SMALL = 256, 32
"""A target of up to that small size gets twice as many chains, as they cost no more."""

_TEST_DRAWS, _LEAST_INSIDE = 1000, 0.99
_DRAWS_A_CHAIN = 16

_TIMES_A_RUN = 5

_NEAR = 2.5
"""In sds across a face. A half-normal law lies 1.3 sds deep, and an exponential one 1."""

_SQUEEZED = 0.2
"""The share of the free Gaussian's variance that an active face leaves. Halving it leaves 0.36."""

_PRESSED = 0.3
"""The mean force on an active face, times the sd across it. An exponential law has 1."""


class Surrogate:
    """The force ``mean_force + hessian (x - centre)``. Its Hessian is float64, on the CPU."""

    def __init__(
        self, target: Target, hessian: Tensor, centre: Tensor, mean_force: Tensor, start: Tensor
    ) -> None:
        self._target, self._hessian = target, hessian
        self._centre, self._mean_force = centre, mean_force
        chains = 2 * _CHAINS if target.size <= _SMALL else _CHAINS
        self.points = start[torch.arange(chains, device=start.device) % len(start)]
        self._runs = 0

    def feels_wall(self, covariance: Tensor) -> bool:
        """Whether the sets cut off a noticeable part of the Gaussian with this covariance."""
        values, vectors = torch.linalg.eigh(covariance)
        white = values.new_empty(_TEST_DRAWS, len(values))
        white.normal_(generator=torch.Generator().manual_seed(0))
        mode = host_float64(self._centre) - covariance @ host_float64(self._mean_force)
        draws = narrowed(mode + white * values.clamp_min(0).sqrt() @ vectors.mT, self.points)
        for part in self._target.parts:
            region = part.geometry.region
            vectors = part.geometry.mobility.onto_plane(part.take(draws))
            if region is not None and region.contains(vectors).float().mean() < _LEAST_INSIDE:
                return True
        return False

    def sample(self, settings: Settings, steps: int, *, faithful: bool = False) -> Tensor:
        """Go on from the last run, and return draws of its second half, ``(chain, draw, size)``."""
        thin, draws = math.ceil(steps / (2 * _DRAWS_A_CHAIN)), []
        for step, position in enumerate(self._run(settings, steps, faithful)):
            steps_left = steps - 1 - step
            if steps_left < steps // 2 and steps_left % thin == 0:
                draws.append(position)
        return host_float64(torch.stack(draws, 1))

    def autocorrelation_time(self, settings: Settings, reference: Tensor, guess: float) -> float:
        """Of the worst coordinate or its square, from the scatter of the chains' means."""
        steps, sums = math.ceil(_TIMES_A_RUN * guess), self.points.new_zeros(())
        pooled = reference.flatten(0, 1)
        mean, sd = (narrowed(each, self.points) for each in (pooled.mean(0), pooled.std(0)))
        for position in self._run(settings, steps, faithful=True):
            standard = ((position - mean) / sd).where(sd > 0, 0.0)
            both = torch.cat([standard, standard.square()], -1)
            sums = sums + torch.stack([both, both.square()])
        means, squares = host_float64(sums) / steps
        variances = squares.mean(0) - means.mean(0).square()
        return steps * float((means.var(0) / variances).nan_to_num(0.0).max())

    def _run(self, settings: Settings, steps: int, faithful: bool) -> Iterator[Tensor]:
        self._runs += 1
        kernel = Trial(self._target, settings, len(self.points), faithful=faithful).kernel()
        stream = trial_stream(self._target, "surrogate", self._runs)
        hessian = narrowed(self._hessian, self.points)

        def potential(x: Tensor) -> Evaluation:
            return Evaluation(self._mean_force + matmul(x - self._centre, hessian))

        state = kernel.init(self.points, stream.at(BEFORE_THE_START))
        for step in range(steps):
            state, _ = kernel.step(state, potential, stream.at(step))
            self.points = state.position
            yield self.points

    def pressure(self, draws: Tensor) -> float:
        """The mean force that the wall holds back, times the sd along it."""
        pooled = draws.flatten(0, 1)
        force = self._mean_force_at(pooled)
        return float((force @ torch.atleast_2d(pooled.mT.cov()) @ force).clamp_min(0).sqrt())

    def _mean_force_at(self, points: Tensor) -> Tensor:
        offset = points.mean(0) - host_float64(self._centre)
        return host_float64(self._mean_force) + self._hessian @ offset

    def active_normals(self, draws: Tensor) -> Tensor:
        """Unit normals of the faces that the law is squeezed against, as rows."""
        pooled, found = draws.flatten(0, 1), [draws.new_zeros(0, draws.shape[-1])]
        covariance = torch.atleast_2d(pooled.mT.cov())
        mean_force = self._mean_force_at(pooled)
        for part in self._target.parts:
            region, points = part.geometry.region, part.take(pooled)
            if region is None or part.rows > 1 or not region.face_count(part.size):
                continue
            with without_autocast(points.device):
                slopes = torch.autograd.functional.jacobian(
                    region.depth, points.mean(0, keepdim=True)
                )
            normals = host_float64(slopes[0, :, 0]) @ identity(pooled)[part.columns]
            depths = host_float64(region.depth(points).mean(0))
            near = depths < _NEAR * _quadratic(normals, covariance).sqrt()
            normals = normalize(normals, dim=-1)
            variance_left = _quadratic(normals, covariance) * _quadratic(normals, self._hessian)
            pressure = normals @ covariance @ mean_force / _quadratic(normals, covariance).sqrt()
            found.append(normals[near & (variance_left < _SQUEEZED) & (pressure > _PRESSED)])
        return torch.cat(found)


def _quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    return (rows @ matrix * rows).sum(-1)


def excess_bias(draws: Tensor, reference: Tensor, directions: Tensor) -> float:
    """The largest error of a mean, in sds, or of an sd, beyond what chance explains.

    It is taken along each coordinate, and along each column of ``directions``.
    """
    draws, reference = (torch.cat([each, each @ directions], -1) for each in (draws, reference))
    mean, sd = reference.mean((0, 1)), reference.std((0, 1))

    def by_chain(values: Tensor) -> Tensor:
        standard = ((values - mean) / sd).where(sd > 0, 0.0)
        return torch.cat([standard.mean(1), standard.square().mean(1) / 2], -1)

    ours, theirs = by_chain(draws), by_chain(reference)
    error = ((ours.var(0) + theirs.var(0)) / len(ours)).sqrt()
    largest_by_chance = math.sqrt(2 * math.log(2 * len(error)))  # of so many normal draws
    return float(((ours.mean(0) - theirs.mean(0)).abs() - largest_by_chance * error).max())
