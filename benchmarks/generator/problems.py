"""A problem is a product of factors, with a start, a dtype, chains and a sampler."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_srnl as srnl
from generator.choices import Array, Choices
from generator.factors import KINDS, Factor
from generator.marginals import FARTHEST

SAMPLERS = ("SRNSGLD", "PSGLD", "ReflectedSGHMC", "ReflectedHMC")

LARGEST = 10_000
"""The greatest dimension."""

EDGES = (32, 64, 256)
"""Sizes at which code is apt to change its method. A quarter of the problems lie beside one."""

WATCHED = 48
"""About how many coordinates of a problem are collected and judged, at most."""


@dataclass
class Problem:
    """A posterior with exact moments, and the way in which a user sets out to sample it.

    Attributes:
        factors: the independent tensors, by name.
        starts: the point at which every chain starts.
        noise: the sd of the noise in each coordinate's gradient, times that coordinate's sd.
        kind: the name of the sampler's class.
    """

    seed: int
    factors: dict[str, Factor]
    starts: dict[str, Array]
    dtype: torch.dtype
    noise: float
    chains: int
    kind: str

    @property
    def size(self) -> int:
        return sum(factor.mean.size for factor in self.factors.values())

    @property
    def exact(self) -> bool:
        """Whether the sampler promises to have no bias."""
        return self.kind == "ReflectedHMC"

    @property
    def description(self) -> str:
        distance = max(_distance(each, self.starts[name]) for name, each in self.factors.items())
        laws = " x ".join(f"[{each.mean.size}: {each.words}]" for each in self.factors.values())
        noise = f", gradient noise {self.noise:.1f}" if self.noise else ""
        return (
            f"{self.kind}, d={self.size}, {self.chains} chains, "
            f"{str(self.dtype).removeprefix('torch.')}, start {distance:.0f} sd off{noise}, {laws}"
        )

    def sampler(self, kind: str | None = None) -> tuple[Any, dict[str, Tensor], Callable[[], Any]]:
        """A sampler with no setting but its sets, its parameters, and its closure.

        It seeds torch's global generator, from which the closure draws its noise.
        """
        torch.manual_seed(self.seed)
        params = {
            name: torch.tensor(np.stack([start] * self.chains), dtype=self.dtype).requires_grad_()
            for name, start in self.starts.items()
        }
        sets = {name: each.region for name, each in self.factors.items() if each.region is not None}
        sampler = getattr(srnl, kind or self.kind)(
            list(params.items()), 1e-3, constraint=sets or None, chains=self.chains
        )
        losses_of = {name: self._batch_loss(each) for name, each in self.factors.items()}

        def closure() -> Tensor:
            sampler.zero_grad()
            losses = sum(losses_of[name](x) for name, x in params.items())
            losses.sum().backward()
            return losses

        return sampler, params, closure

    def _batch_loss(self, factor: Factor) -> Callable[[Tensor], Tensor]:
        """The factor's loss, tilted at random at each call as a minibatch's is."""
        if not self.noise:
            return factor.loss
        mean = torch.tensor(factor.mean, dtype=self.dtype)
        slope = torch.tensor(self.noise / factor.sd, dtype=self.dtype)

        def loss(x: Tensor) -> Tensor:
            return factor.loss(x) + (slope * torch.randn_like(x) * (x - mean)).flatten(1).sum(1)

        return loss

    def _watched(self, name: str) -> slice:
        size = self.factors[name].mean.size
        return slice(None, None, math.ceil(size * len(self.factors) / WATCHED))

    def watched(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Views of evenly spaced coordinates of each parameter, for a collector."""
        return {name: x.detach().flatten(1)[:, self._watched(name)] for name, x in params.items()}

    def standardised(self, samples: Any) -> list[Array]:
        """Each factor's watched draws, with an exact mean of 0 and an exact sd of 1.

        Every coordinate is turned so that the plain start is on its positive side. Then errors
        toward a wall, or away from it, add up over the coordinates and do not cancel.
        """
        draws = []
        for name, factor in self.factors.items():
            mean, sd, start = (
                each.ravel()[self._watched(name)] for each in (factor.mean, factor.sd, factor.start)
            )
            draws.append((samples[name].double().numpy() - mean) / np.copysign(sd, start - mean))
        return draws


def _distance(factor: Factor, point: Array) -> float:
    """In sds, of the coordinate that is farthest from its mean."""
    return float(abs((point - factor.mean) / factor.sd).max())


def _sizes(choose: Choices) -> list[int]:
    if choose.chance(0.25):
        left = choose.among(EDGES) + choose.among([-1, 0, 0, 1, 1, 2])
    else:
        left = round(choose.log_uniform(2, LARGEST))
    sizes = []
    for _ in range(choose.among([0, 0, 1, 2])):
        if left > 1:
            sizes.append(round(choose.log_uniform(1, left / 2)))
            left -= sizes[-1]
    return [left, *sizes]


def _factor(choose: Choices, size: int) -> Factor:
    kinds = [kind for kind in KINDS if kind.fits(size)]
    weights = np.array([kind.weight for kind in kinds])
    return kinds[choose.rng.choice(len(kinds), p=weights / weights.sum())].make(choose, size)


def _far_start(factor: Factor, distance: float) -> Array:
    share = min(1.0, distance / _distance(factor, factor.remote))
    return factor.mean + share * (factor.remote - factor.mean)


def problem(seed: int) -> Problem:
    """The problem that a seed stands for. Consecutive seeds take the samplers in turn."""
    rng = np.random.default_rng(seed)
    choose = Choices(rng, torch.float32 if rng.random() < 0.6 else torch.float64)
    kind = SAMPLERS[seed % len(SAMPLERS)]
    factors = {
        name: _factor(choose, size) for name, size in zip("xyz", _sizes(choose), strict=False)
    }
    starts = {name: factor.start for name, factor in factors.items()}
    if choose.chance(0.35):
        distance = choose.log_uniform(30, FARTHEST)
        starts = {name: _far_start(factor, distance) for name, factor in factors.items()}
    noisy = kind != "ReflectedHMC" and choose.chance(0.2)
    noise = float(choose.log_uniform(0.5, 4)) if noisy else 0.0
    return Problem(seed, factors, starts, choose.dtype, noise, choose.among([1, 4, 8, 16]), kind)
