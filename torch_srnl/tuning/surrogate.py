"""A quadratic model of the target within its real sets, which costs no gradients to sample."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul, narrowed, without_autocast
from torch_srnl.core.tensors import identity
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.walker import Settings, Walker


class Surrogate:
    """The force ``pull + hessian (x - centre)``. Its matrices are float64, on the CPU."""

    def __init__(
        self, target: Target, hessian: Tensor, centre: Tensor, pull: Tensor, start: Tensor
    ) -> None:
        self._target, self._hessian, self._centre, self._pull = target, hessian, centre, pull
        chains = 512 if target.size <= 32 else 256
        self.points = start[torch.arange(chains, device=start.device) % len(start)]
        self._runs = 0

    def feels_wall(self, covariance: Tensor) -> bool:
        """Whether the sets cut off more than 1% of the Gaussian with this covariance."""
        values, vectors = torch.linalg.eigh(covariance)
        generator = torch.Generator().manual_seed(0)
        white = torch.randn(
            1000, len(values), generator=generator, dtype=values.dtype, device="cpu"
        )
        mode = host_float64(self._centre) - covariance @ host_float64(self._pull)
        draws = narrowed(mode + white * values.clamp_min(0).sqrt() @ vectors.mT, self.points)
        for part in self._target.parts:
            region, plane = part.dynamics.region, part.dynamics.mobility.plane
            own = part.take(draws).to(part.block.like)
            if (
                region is not None
                and region.contains(own if plane is None else plane.project(own)).float().mean()
                < 0.99
            ):
                return True
        return False

    def sample(self, settings: Settings, steps: int, *, faithful: bool = False) -> Tensor:
        """Go on from the last run, and return up to 16 draws of its second half, ``(chain, draw,
        size)``."""
        self._runs += 1
        walker = Walker(
            self._target, self.points, settings, ("surrogate", self._runs), faithful=faithful
        )
        x, hessian, draws = self.points, narrowed(self._hessian, self.points), []
        for left in reversed(range(steps)):
            x = walker.step(self._pull + matmul(x - self._centre, hessian))
            if left < steps // 2 and left % math.ceil(steps / 32) == 0:
                draws.append(x)
        self.points = x
        return host_float64(torch.stack(draws, 1))

    def pressed_normals(self, draws: Tensor) -> Tensor:
        """Unit normals of the faces that the law is squeezed against, as rows."""
        pooled, found = draws.flatten(0, 1), [draws.new_zeros(0, draws.shape[-1])]
        covariance = torch.atleast_2d(pooled.mT.cov())
        for part in self._target.parts:
            region, own = part.dynamics.region, narrowed(part.take(pooled), part.block.like)
            if region is None or part.rows > 1 or not region.faces(part.size):
                continue
            with without_autocast(own.device):
                slopes = torch.autograd.functional.jacobian(region.depth, own.mean(0, keepdim=True))
            normals = identity(pooled)[part.columns].mT @ host_float64(slopes[0, :, 0]).mT
            variance = (normals * (covariance @ normals)).sum(0)
            near = host_float64(region.depth(own).mean(0)) < 2.5 * variance.sqrt()
            normals = torch.nn.functional.normalize(normals, dim=0)
            narrowing = (normals * (covariance @ normals)).sum(0) * (
                normals * (self._hessian @ normals)
            ).sum(0)
            found.append(normals.mT[near & (narrowing < 0.2)])
        return torch.cat(found)


def excess_bias(draws: Tensor, reference: Tensor) -> float:
    """The largest error of a mean, in sds, or of an sd, beyond what chance explains."""
    mean, sd = reference.mean((0, 1)), reference.std((0, 1)).clamp_min(1e-300)

    def by_chain(values: Tensor) -> Tensor:
        standard = (values - mean) / sd
        return torch.cat([standard.mean(1), standard.square().mean(1) / 2], -1)

    ours, theirs = by_chain(draws), by_chain(reference)
    error = ((ours.var(0) + theirs.var(0)) / len(ours)).sqrt()
    chance = math.sqrt(2 * math.log(2 * len(error)))
    return float(((ours.mean(0) - theirs.mean(0)).abs() - chance * error).max())
