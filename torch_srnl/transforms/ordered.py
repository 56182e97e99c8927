"""An ordered vector as its first element and the logarithms of its gaps."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.transforms.base import CLEARANCE, Positive, Transform, least_depth

_LEAST_GAP = 256
"""The least gap, in units of rounding. A loss that subtracts functions of neighbours loses
digits."""

_LARGEST_LEAST_GAP = 2.0**-6
"""The cap on that gap, as a share of the elements' size. Half precision has no digits to spare."""

_LINK_SCALE = 1.0
"""The scale on which a logit or a probit changes, however close together its cutpoints lie."""


class OrderedTransform(Transform):
    """``x[0] = u[0]``, and ``x[k] = x[k - 1] + y[k]``."""

    def __init__(self, softplus_scales: Tensor, dtype: torch.dtype) -> None:
        self._positive, self._least = Positive(softplus_scales[..., 1:]), least_depth(dtype)
        self._resolution = min(_LEAST_GAP * torch.finfo(dtype).eps, _LARGEST_LEAST_GAP)
        self._clearance = CLEARANCE * torch.finfo(dtype).eps

    def forward(self, u: Tensor) -> Tensor:
        gaps = self._positive.forward(u[..., 1:])
        rough = torch.cat([u[..., :1], gaps], -1).cumsum(-1)
        return torch.cat([u[..., :1], gaps.maximum(self._least_gaps(rough))], -1).cumsum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        gaps = x.diff().maximum(self._least_gaps(x))
        return torch.cat([x[..., :1], self._positive.inverse(gaps)], -1)

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        gaps, on_the_rest = x.diff(), energy_gradient.flip(-1).cumsum(-1).flip(-1)
        slopes = self._positive.slopes(gaps)
        pulled = on_the_rest[..., 1:] * gaps * slopes.of_log - temperature * slopes.of_log_jacobian
        return torch.cat([on_the_rest[..., :1], pulled], -1)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        gaps, pulled = x.diff(), self.pull_back(u, x, energy_gradient, 1.0)
        log_jacobian = pad((gaps * self._positive.slopes(gaps).of_log).log(), (1, 0))
        return pulled, pulled * (u - self.inverse(x)) - log_jacobian

    def distances(self, x: Tensor) -> Tensor:
        return pad(x.diff(), (1, 0))

    def least_distances(self, x: Tensor) -> Tensor:
        return pad(self._least_gaps(x), (1, 0))

    def _least_gaps(self, x: Tensor) -> Tensor:
        """The least gaps that survive the rounding of the elements, and that of the loss.

        Near zero, the neighbouring elements set the scale of the loss's rounding. Far from zero
        the vector's span does, since a loss takes a common offset off before anything else.
        """
        x = x.detach()
        padded = torch.cat([x[..., :1], x, x[..., -1:]], -1).abs()
        nearby = torch.maximum(padded[..., :-3], padded[..., 3:])
        span = (x[..., -1:] - x[..., :1]).clamp_min(_LINK_SCALE)
        for_the_loss = self._resolution * nearby.minimum(span)
        return for_the_loss.maximum(self._clearance * nearby).clamp_min(self._least)
