"""Which columns set the width and the location of which others, by forward selection."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.core.tensors import positive

_SCALE_PARENTS = 2
"""The most parents that set a child's width. A centred model needs one. A non-centred one has the
sd of its groups and that of its noise."""

_LOCATION_PARENTS = 2
"""The most further parents that set its mean, such as an intercept and a slope."""

_SIGNIFICANT = 25.0
"""The least squared t statistic of a parent: five standard errors, as many columns are tried."""

_SUGGESTIVE = 4.0
"""The same, for a parent that is known already."""

_MEAN_LOG_NORMAL = -0.635
"""The mean of ``log |z|`` for a standard normal z."""

_LEAST_SIZE = 1e-6
"""The least size of a value, as a share of the mean size. A zero would have no logarithm."""

_COLLINEAR = 1e-12
"""A column is not chosen if the others leave less than this share of its sum of squares."""


class Family(NamedTuple):
    """Children and their parents, as in `Hierarchy`. The parents that set widths come first."""

    children: Tensor
    parents: Tensor
    is_used: Tensor
    """Whether each place in ``parents`` is in use, since a child may need fewer than there are."""

    is_likely: Tensor
    """For each child, whether the size of its gradient alone suggests that it is one."""

    @property
    def scales(self) -> Tensor:
        """The columns of the likely children, and of the parents that set their widths."""
        parents, is_used = (each[self.is_likely, :_SCALE_PARENTS] for each in self[1:3])
        return torch.cat([self.children[self.is_likely], parents[is_used]]).unique()


def find_family(positions: Tensor, gradients: Tensor, is_free: Tensor) -> Family | None:
    """Likely parents for every free column, if any gradient's size depends on another column.

    A column may still be both a child and a parent here.

    Args:
        positions, gradients: ``(draws, size)``, in float64 on the CPU.
    """
    x = z_scores(positions)[0]
    children = (is_free & gradients.any(0) & x.any(0)).nonzero()[:, 0]
    sizes = log_sizes(gradients[:, children])
    widths = _Selection(sizes, x, children, torch.ones_like(sizes))
    evidences = widths.evidence()
    evidence, first = evidences.max(1)
    if not (evidence > _SIGNIFICANT).any():
        return None
    # One child left out would keep the whole funnel, so all the others try the commonest parent.
    first = first.where(evidence > _SIGNIFICANT, first[evidence > _SIGNIFICANT].mode().values)
    widths.include(first)
    choices = [(first, first != children)]
    choices += [widths.choose(first) for _ in range(_SCALE_PARENTS - 1)]
    r = (sizes - widths.residuals).exp()
    means = _Selection(gradients[:, children] / r, x, children, r)
    means.include(children)
    means.include(first)
    choices += [means.choose(first) for _ in range(_LOCATION_PARENTS)]
    parents, is_used = (torch.stack(each, 1) for each in zip(*choices, strict=True))
    return Family(
        children, parents, is_used, evidences.gather(1, parents[:, :1])[:, 0] > _SUGGESTIVE
    )


def z_scores(positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns with a mean of 0 and an sd of 1, and their means and sds."""
    offsets = positions - positions[:1]  # about the first draw, a constant's sd is exactly zero
    sds = offsets.std(0).where(offsets.any(0), 1.0)
    return (offsets - offsets.mean(0)) / sds, positions.mean(0), sds


def log_sizes(values: Tensor) -> Tensor:
    """For each value, an unbiased estimate of the log sd of a normal law that it came from."""
    sizes = values.abs()
    return positive(sizes.maximum(sizes.mean(0) * _LEAST_SIZE)).log() - _MEAN_LOG_NORMAL


class _Selection:
    """Forward selection among the columns of x, times ``weights``, for all the children at once.

    Args:
        responses, weights: ``(draws, C)``.
    """

    def __init__(self, responses: Tensor, x: Tensor, children: Tensor, weights: Tensor) -> None:
        self.residuals, self._x, self._weights, self._basis = responses, x, weights, list[Tensor]()
        self._unexplained = weights.square().T @ x.square()
        self._collinear = _COLLINEAR * self._unexplained
        self._unexplained.scatter_(1, children.unsqueeze(1), 0.0)
        self._include(weights)

    def evidence(self) -> Tensor:
        """``(C, size)``: the log likelihood ratios of adding each column, doubled."""
        explained = ((self.residuals * self._weights).T @ self._x).square() / self._unexplained
        shares = explained / positive(self.residuals.square().sum(0)).unsqueeze(1)
        shares = shares.where(self._unexplained > self._collinear, 0.0).clamp_max(1 - _COLLINEAR)
        return -len(self._x) * (-shares).log1p()

    def choose(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Include each child's best column if it is significant. Return the columns and flags.

        Siblings, which have the same label in ``groups``, are likely to share their parents, so
        their mean evidence counts beside a child's own.
        """
        own, (_, labels, counts) = self.evidence(), groups.unique(True, True, True)
        sums = own.new_zeros(len(counts), own.shape[1]).index_add_(0, labels, own)
        shared = (sums / counts.unsqueeze(1))[labels].where(own > 0, 0.0)
        evidence, columns = (own + shared).max(1)
        is_significant = evidence > _SIGNIFICANT
        self._include(self._weights * self._x[:, columns] * is_significant)
        return columns, is_significant

    def include(self, columns: Tensor) -> None:
        self._include(self._weights * self._x[:, columns])

    def _include(self, regressors: Tensor) -> None:
        for unit in self._basis:
            regressors = regressors - unit * (unit * regressors).sum(0)
        self._basis.append(unit := normalize(regressors, dim=0, eps=math.sqrt(_COLLINEAR)))
        self._unexplained -= ((unit * self._weights).T @ self._x).square()
        self.residuals = self.residuals - unit * (unit * self.residuals).sum(0)
