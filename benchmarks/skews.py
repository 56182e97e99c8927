"""What a skew gains beside a diagonal D. In each pair only J differs.

Both samplers get the same diagonal D, and the largest step at which the bias is 5%.
"""

from __future__ import annotations

import math
import time
from functools import partial

import pandas as pd
import torch
from records import record
from scipy.linalg import solve_discrete_lyapunov
from speed import race
from torch import Tensor

import torch_srnl as srnl
from torch_srnl.mobility import Mobility

SIZE = 200
"""Within `tune`'s ``dense_limit``, beyond which it fits no J."""

BIAS = 0.05


def precisions() -> dict[str, Tensor]:
    generator, eye = torch.Generator().manual_seed(0), torch.eye(SIZE, dtype=torch.float64)
    axes = torch.linalg.qr(torch.randn(SIZE, SIZE, generator=generator, dtype=torch.float64)).Q
    differences, spikes = eye.diff(dim=0), 100 * axes[:, :3] @ axes[:, :3].T
    smooth = differences.T @ differences + 0.02 * eye
    return {
        "a smooth curve": smooth,
        "a smooth curve, and three stiff directions": smooth + spikes,
        "three stiff directions": eye + spikes,
        "curvatures from 1 to 100, rotated": axes * torch.logspace(0, 2, SIZE) @ axes.T,
    }


def tuned(precision: Tensor) -> tuple[srnl.SRNSGLD, Tensor]:
    x = torch.zeros(8, SIZE, dtype=torch.float64, requires_grad=True)
    sampler = srnl.SRNSGLD([x], 1e-3, chains=8, seed=0)
    srnl.tune(sampler, lambda: (x @ precision * x).sum() / 2, preconditioner="diagonal")
    return sampler, x


class Chain:
    """The sampler on a Gaussian, from its Lyapunov equation."""

    def __init__(self, precision: Tensor, skew: object, diagonal: Tensor) -> None:
        self._precision, self._diagonal = precision, diagonal.double()
        self._rates = Mobility(skew, diagonal).matrix(precision) @ precision

    def bias(self, lr: float) -> float:
        widening = torch.linalg.eigvals(self._stationary(lr)[1] @ self._precision).real
        return float(widening.max().sqrt()) - 1 if widening.min() > 0 else math.inf

    def largest_step(self) -> float:
        lr = 0.01 / float(torch.linalg.matrix_norm(self._rates, 2))
        for _ in range(4):  # the bias is nearly linear in it
            lr *= BIAS / self.bias(lr)
        return lr

    def autocorrelation_time(self, lr: float) -> float:
        """Of the worst coordinate or square of one, summed over every few lags."""
        step, lagged = self._stationary(lr)
        variances, slowest = lagged.diagonal(), float(torch.linalg.eigvals(self._rates).real.min())
        stride, correlations = max(round(0.03 / (lr * slowest)), 1), []
        leap = step.matrix_power(stride)
        for _ in range(200):
            correlations.append(lagged.diagonal() / variances)
            lagged = leap @ lagged
        both = torch.cat([torch.stack(correlations), torch.stack(correlations).square()], 1)
        return stride * float((2 * both.sum(0) - 1).max())

    def _stationary(self, lr: float) -> tuple[Tensor, Tensor]:
        step = torch.eye(len(self._rates)) - lr * self._rates
        return step, torch.tensor(solve_discrete_lyapunov(step, 2 * lr * self._diagonal.diag()))


def gaussians() -> pd.DataFrame:
    """The bias and the autocorrelation time are computed. A step's time includes its gradient."""
    rows = {}
    for name, precision in precisions().items():
        sampler, x = tuned(precision)
        group, steps, times = sampler.param_groups[0], {}, {}
        for label, skew in {"none": 0.0, "tune's": group["skew"]}.items():
            chain = Chain(precision, skew, group["preconditioner"])
            times[label] = chain.autocorrelation_time(lr := chain.largest_step())
            each = srnl.SRNSGLD(
                [x], lr, skew=skew, preconditioner=group["preconditioner"], chains=8
            )
            steps[label] = partial(take_step, each, x, precision)
        seconds, gain = race(steps, 100, "cpu"), times["none"] / times["tune's"]
        in_time = gain * seconds["none"] / seconds["tune's"]
        rows[name] = isinstance(group["skew"], Tensor), chain.bias(group["lr"]), gain, in_time
    return pd.DataFrame(rows, ["J kept", "bias at tune's step", "gain a step", "gain a second"]).T


def take_step(sampler: srnl.SRNSGLD, x: Tensor, precision: Tensor) -> None:
    x.grad = x.detach() @ precision
    sampler.step()


def two_wells(width: float) -> pd.DataFrame:
    """Wells at x = -1 and 1, behind a barrier of 4 T, and a Gaussian of this sd in y."""
    chains, steps, rows = 2000, 4000, {}
    curvatures = torch.tensor([32.0, width**-2], dtype=torch.float64)  # in a well
    for skew in (0.0, 0.5, 1.0, 2.0, 4.0):
        chain = Chain(curvatures.diag(), skew, torch.ones(2, dtype=torch.float64))
        x = torch.stack([torch.randint(2, (chains,)) * 2.0 - 1, width * torch.randn(chains)], -1)
        sampler = srnl.SRNSGLD([x], chain.largest_step(), skew=skew, chains=chains, seed=0)
        side, crossings, started = x[:, 0].sign(), 0, time.perf_counter()
        for _ in range(steps):
            x.grad = torch.stack([16 * x[:, 0] * (x[:, 0] ** 2 - 1), x[:, 1] / width**2], -1)
            sampler.step()
            arrived = x[:, 0] * side < -0.8
            side, crossings = side.where(~arrived, -side), crossings + int(arrived.sum())
        seconds = time.perf_counter() - started
        rows[skew] = crossings, crossings / seconds, float(x[:, 1].std()) / width - 1
    table = pd.DataFrame(rows, ["gain a step", "gain a second", "error of y's sd"]).T
    return table.assign(**{name: table[name] / table[name][0.0] for name in table.columns[:2]})


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    record("Gaussians", gaussians().rename_axis("posterior"))
    for sd in (0.06, 0.18, 1.0):
        record("two wells", two_wells(sd).rename_axis("skew").assign(sd=sd))
