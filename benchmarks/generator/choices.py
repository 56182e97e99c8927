"""The random choices from which a problem is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor

Array = np.ndarray
Option = TypeVar("Option")

MOST_PRESSURE = 10.0
"""How far beyond a wall the law would lie without it, in its own sds."""

CLEARANCE = 8.0
"""The distance in sds to a wall that is not reached."""


@dataclass
class Choices:
    """A stream of random numbers, and the dtype in which the problem is written."""

    rng: np.random.Generator
    dtype: torch.dtype

    def tensors(self, *arrays: Any) -> list[Tensor]:
        return [torch.tensor(np.asarray(each), dtype=self.dtype) for each in arrays]

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def among(self, options: Sequence[Option]) -> Option:
        return options[self.rng.integers(len(options))]

    def log_uniform(self, low: float, high: float, size: Any = None) -> Any:
        return np.exp(self.rng.uniform(math.log(low), math.log(high), size))

    def unit(self) -> float:
        """The unit in which a whole tensor is measured."""
        return float(self.log_uniform(0.03, 30))

    def scales(self, size: int, most_decades: int = 4) -> tuple[Array, str]:
        """A unit for each coordinate, and the words for their range."""
        decades = self.among([0, *range(most_decades + 1)])
        scales = self.unit() * 10 ** (decades * self.rng.uniform(-0.5, 0.5, size))
        return scales, f", scales over 1e{decades}" if decades else ""

    def pressure(self) -> tuple[float, str]:
        """How far beyond its wall a law would lie, in sds, and the words for that."""
        if self.chance(0.2):
            return -CLEARANCE, "wall not reached"
        pressure = 0.0 if self.chance(0.15) else self.rng.uniform(0, MOST_PRESSURE)
        return pressure, f"pressed {pressure:.1f} sd"

    def shapes(self, size: Any, may_blow_up: bool = True) -> tuple[Array, str]:
        """Shapes of Gamma laws. Below 1 the density blows up at the wall; above, it vanishes."""
        ranges = [(1.5, 5), (2, 50)] + ([(0.5, 1), (0.5, 20)] if may_blow_up else [])
        low, high = self.among(ranges)
        return self.log_uniform(low, high, size), f"{low} to {high}"

    def signs(self, size: int) -> Array:
        return self.rng.choice([-1.0, 1.0], size)

    def rotation(self, size: int) -> Array:
        return stats.ortho_group.rvs(size, random_state=self.rng) if size > 1 else np.eye(1)

    def directions(self, size: int, count: int) -> Array:
        """Orthonormal columns."""
        return np.linalg.qr(self.rng.normal(size=(size, count)))[0]
