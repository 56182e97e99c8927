"""The numbers of a Langevin step that follow from its rates, worked out once for all back ends."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch_srnl.kernels import Langevin


class Coefficients(NamedTuple):
    """The scalars of one step. ``lr grad f`` is ``on_gradient * gradient + on_position * x``."""

    on_gradient: float
    on_position: float
    half_noise_variance: float  # lr T
    half_time: float  # the duration of each of a kinetic step's two flights
    momentum: float  # the share of the velocity that is kept between them
    fresh_sd: float  # the sd of the velocity that is then added, where D is the identity

    @classmethod
    def of(cls, kernel: Langevin) -> Coefficients:
        (lr, num_data, decay, temperature), momentum = kernel.rates, getattr(kernel, "momentum", 0)
        fresh_sd = math.sqrt((1 - momentum**2) * temperature)
        return cls(
            lr * num_data,
            lr * decay,
            kernel.half_noise_variance,
            math.sqrt(lr / 2),
            momentum,
            fresh_sd,
        )
