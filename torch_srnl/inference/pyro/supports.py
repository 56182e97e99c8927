"""A site's support as one of the package's sets, or as the image of a change of variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions import constraints as pyro_constraints
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.transforms import CholeskyTransform, CorrMatrixCholeskyTransform
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Independent,
    Transform,
    TransformedDistribution,
    VonMises,
    biject_to,
    constraints,
)
from torch.nn.functional import pad, softplus

from torch_srnl.constraints import Box, EachRow, Intersection, Ordered, PositiveSemidefinite
from torch_srnl.constraints.product import FactorSet
from torch_srnl.constraints.support import tensor_set
from torch_srnl.priors.supports import support_of

_CONES = (type(constraints.positive_definite), type(constraints.positive_semidefinite))
_WRAPPERS = (Independent, MaskedDistribution, ExpandedDistribution)


def unwrapped(law: Any) -> Any:
    """The distribution without its masks and its changes of shape."""
    while isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def stated_support(law: Any) -> Any:
    """The constraint on one event of the unwrapped distribution."""
    law = unwrapped(law)
    if isinstance(law, VonMises):  # it states the real line, on which its density is periodic
        return constraints.interval(-math.pi, math.pi)
    return _innermost(law.support)


def bijection(law: Any) -> Transform:
    """A map from unconstrained tensors onto the support."""
    law = unwrapped(law)
    if _overstates_support(law):
        return ComposeTransform([bijection(law.base_dist), *law.transforms])
    support = stated_support(law)
    if isinstance(support, type(constraints.lower_cholesky)):
        return _LowerCholesky()
    if isinstance(support, type(constraints.corr_cholesky)):
        return _CorrelationCholesky()
    if isinstance(support, type(pyro_constraints.corr_matrix)):
        return ComposeTransform([_CorrelationCholesky(), CorrMatrixCholeskyTransform().inv])
    if isinstance(support, _CONES):
        return ComposeTransform([_LowerCholesky(), CholeskyTransform().inv])
    try:
        return biject_to(support)
    except NotImplementedError:
        raise NotImplementedError(
            f"its support, {type(support).__name__.lstrip('_')}, is neither a convex set nor the "
            "image of a bijection. Write it in terms of other sites, as poutine.reparam does"
        ) from None


def own_set(law: Any, shape: Sequence[int]) -> FactorSet:
    """The support as a set, or None for the whole space. Raise a ValueError if no set fits."""
    law, support = unwrapped(law), stated_support(law)
    if _overstates_support(law):
        return support_of(law)
    if isinstance(support, type(pyro_constraints.corr_matrix)) and len(shape) == 2:
        return PositiveSemidefinite(unit_diagonal=True)
    orders = {
        type(pyro_constraints.ordered_vector): Ordered(),
        type(pyro_constraints.positive_ordered_vector): Intersection(Ordered(), Box(0)),
    }
    if type(support) in orders and len(shape) <= 2:
        return orders[type(support)] if len(shape) == 1 else EachRow(orders[type(support)])
    if isinstance(support, type(pyro_constraints.softplus_positive)):
        return Box(0)
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        low, high = (end.detach() for end in _ends(support))
        return tensor_set(constraints.interval(low, high))
    return tensor_set(support)


def bounds(law: Any, like: Tensor) -> list[Tensor]:
    """Tensors that change if the support does. ``like`` is a value of the site."""
    law = unwrapped(law)
    if _overstates_support(law):
        onto = bijection(law)
        origin = like.new_zeros(onto.inverse_shape(like.shape))
        return [onto(origin), onto(origin + 1)]
    return _ends(stated_support(law))


def is_interval(law: Any) -> bool:
    """Whether the stated support is the true one, and bounds each element on its own."""
    support = stated_support(law)
    has_end = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return has_end and not _overstates_support(unwrapped(law))


def _innermost(support: Any) -> Any:
    while hasattr(support, "base_constraint"):  # that of an Independent, or of a mixture
        support = support.base_constraint
    return support


def _ends(support: Any) -> list[Tensor]:
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return [
        end if isinstance(end, Tensor) else torch.tensor(end, dtype=torch.float64, device="cpu")
        for end in ends
    ]


def _overstates_support(law: Any) -> bool:
    """Whether torch states the last transform's codomain, though only a part of it is reached."""
    if getattr(type(law), "support", None) is not TransformedDistribution.support:
        return False
    if not law.transforms or not all(each.bijective for each in law.transforms):
        return False
    reached = [stated_support(law.base_dist), *(each.codomain for each in law.transforms[:-1])]
    is_real = all(isinstance(_innermost(each), type(constraints.real)) for each in reached)
    return not is_real or _overstates_support(unwrapped(law.base_dist))


class _Triangular(Transform):
    """A map from a vector to a lower triangular matrix, which it fills row by row.

    Torch has no such bijection for `lower_cholesky`. Its one for `corr_cholesky` indexes by a mask,
    which cannot be compiled.
    """

    domain, bijective = constraints.real_vector, True
    offset: int
    """The offset of the highest diagonal that the vector fills."""

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        side = (math.isqrt(8 * shape[-1] + 1) - 1) // 2 - self.offset
        return torch.Size([*shape[:-1], side, side])

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        rows = shape[-1] + self.offset
        return torch.Size([*shape[:-2], rows * (rows + 1) // 2])

    def _matrix(self, vector: Tensor) -> Tensor:
        side = self.forward_shape(vector.shape)[-1]
        rows = vector.split([row + 1 + self.offset for row in range(side)], -1)
        return torch.stack([pad(row, (0, side - row.shape[-1])) for row in rows], -2)

    def _vector(self, matrix: Tensor) -> Tensor:
        side = matrix.shape[-1]
        rows, columns = torch.tril_indices(side, side, self.offset, device=matrix.device)
        return matrix[..., rows, columns]


class _LowerCholesky(_Triangular):
    """The diagonal is the exponential of its coordinates, and the other entries are their own."""

    codomain, offset = constraints.lower_cholesky, 0

    def _call(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        return matrix.tril(-1) + _diagonal(matrix).exp().diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        return self._vector(y.tril(-1) + _diagonal(y).log().diag_embed())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return _diagonal(self._matrix(x)).sum(-1)


class _CorrelationCholesky(_Triangular):
    """Each entry is ``tanh(x)`` times the length that the entries before it leave to its row."""

    codomain, offset = constraints.corr_cholesky, -1

    def _call(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        identity = torch.eye(matrix.shape[-1], dtype=x.dtype, device=x.device)
        return (matrix.tanh() + identity) * _sums_before(_log_sech(matrix)).exp()

    def _inverse(self, y: Tensor) -> Tensor:
        return self._vector(y / (1 - _sums_before(y.square())).sqrt()).atanh()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        shrinkages = _log_sech(self._matrix(x))
        return (2 * shrinkages + _sums_before(shrinkages)).tril(-1).sum((-2, -1))


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _log_sech(x: Tensor) -> Tensor:
    return math.log(2) - x - softplus(-2 * x)


def _sums_before(matrix: Tensor) -> Tensor:
    return pad(matrix[..., :-1].cumsum(-1), (1, 0))
