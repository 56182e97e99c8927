"""A Metropolis move for a regression with few rows, whose posterior is a funnel.

The smaller the noise, the more closely the coefficients must fit the rows, so a sampler can change
neither without the other. This move changes the noise's sd and keeps the coefficients' standard
scores given that sd: the non-centred half of Yu and Meng's interweaving (2011).
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.constraints import Constraint

_STEPS = (1.5, 1.5, 0.5, 0.15)
"""The sds of the proposals for the log sd, in turn. A wall admits only the short ones."""


class Conditional:
    """The coefficients' Gaussian law given the noise's sd, under the set's equalities only.

    In units of the prior, it differs from the prior only along the design's singular vectors.
    """

    def __init__(
        self, design: Tensor, y: Tensor, prior_sds: Tensor, constraint: Constraint | None
    ) -> None:
        design, self._prior_sds = design * prior_sds, prior_sds
        self._origin, self._normals = torch.zeros_like(prior_sds), design[:0]
        if system := constraint and constraint.equalities(len(prior_sds)):
            normals, offsets = (each.to(design) for each in system)
            inverse = torch.linalg.pinv(normals * prior_sds)
            self._origin, self._normals = inverse @ offsets, inverse @ (normals * prior_sds)
            y, design = y - design @ self._origin, self._along_plane(design)
        left, values, right = torch.linalg.svd(design, full_matrices=False)
        kept = values > values[0] * max(design.shape) * torch.finfo(values.dtype).eps
        self._values, self._axes, self._y = values[kept], right[kept], (y @ left)[kept]

    def moments(self, noise_sd: Tensor) -> tuple[Tensor, Tensor]:
        """The means and sds along the singular vectors, for sds ``(chain, 1)``."""
        total = self._values.square() + noise_sd.square()
        return self._values * self._y / total, noise_sd / total.sqrt()

    def draw(self, white: Tensor, noise_sd: Tensor) -> Tensor:
        """Map standard normal vectors to draws of the law."""
        (mean, sd), white = self.moments(noise_sd), self._along_plane(white)
        scores = white @ self._axes.mT
        return self._prior_sds * (self._origin + white + (mean + (sd - 1) * scores) @ self._axes)

    def carry(self, coef: Tensor, old_sd: Tensor, new_sd: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients with the same standard scores at another sd, and the log Jacobian."""
        (old_mean, old), (new_mean, new) = self.moments(old_sd), self.moments(new_sd)
        along = coef / self._prior_sds @ self._axes.mT
        change = new_mean + new / old * (along - old_mean) - along
        return coef + self._prior_sds * (change @ self._axes), (new / old).log().sum(-1)

    def _along_plane(self, vectors: Tensor) -> Tensor:
        return vectors - vectors @ self._normals.mT @ self._normals


class Rescaling:
    """The move. Its test uses the model's own loss, so it is exact whatever the proposal omits."""

    def __init__(
        self,
        law: Conditional,
        loss: Callable[[Tensor, Tensor, Tensor], Tensor],
        constraint: Constraint | None,
        generator: torch.Generator,
    ) -> None:
        self._law, self._loss, self._constraint, self._generator = law, loss, constraint, generator

    def step(self, coef: Tensor, log_sd: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The new coefficients and log sd. ``offset`` goes to the loss as it is."""
        loss = self._loss(coef, log_sd, offset)
        for size in _STEPS:
            new_sd = log_sd + torch.empty_like(log_sd).normal_(0, size, generator=self._generator)
            new, jacobian = self._law.carry(coef, log_sd.exp()[:, None], new_sd.exp()[:, None])
            new_loss = self._loss(new, new_sd, offset)
            allowed = torch.empty_like(loss).exponential_(generator=self._generator)
            accepted = new_loss - loss - jacobian < allowed
            if self._constraint is not None:
                accepted &= self._constraint.contains(new)
            coef, log_sd = new.where(accepted[:, None], coef), new_sd.where(accepted, log_sd)
            loss = new_loss.where(accepted, loss)
        return coef, log_sd
