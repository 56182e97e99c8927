"""Skews that link each coordinate to its neighbours, in O(d) time and memory."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core import checks
from torch_srnl.core.linear import Solver, shift, tridiagonal_reach, tridiagonal_solver
from torch_srnl.core.tensors import Constant, epsilon
from torch_srnl.core.types import Numbers
from torch_srnl.skew.base import Skew


class TridiagonalSkew(Skew):
    """A skew with ``J[i, i + 1] = links[i] = -J[i + 1, i]``, and zeros elsewhere."""

    def __init__(self, strength: Numbers = 1.0) -> None:
        self._strength = Constant(checks.array("skew", strength, (0, 1)))
        values = self._strength.value
        self.largest_link = float(values.abs().max()) if values.numel() else 0.0
        self.bound = 2 * self.largest_link

    def _arguments(self) -> dict[str, Any]:
        return {"strength": self._strength.value}

    def links(self, like: Tensor) -> Tensor:
        """The ``d - 1`` entries above the diagonal."""
        raise NotImplementedError

    def _require(self, count: int, size: int) -> None:
        if self._strength.value.ndim and len(self._strength.value) != count:
            raise ValueError(
                f"{type(self).__name__} has {len(self._strength.value)} strengths, "
                f"but vectors of size {size} need {count}"
            )

    def apply(self, vectors: Tensor) -> Tensor:
        if not vectors.shape[-1]:  # a process's shard may be empty
            return vectors
        links = self.links(vectors)
        return pad(links * vectors[..., 1:], (0, 1)) - pad(links * vectors[..., :-1], (1, 0))

    def solver(self, diagonal: Tensor, scale: Tensor, floor: float) -> Solver:
        upper = scale * pad(self.links(diagonal), (0, 1))
        reach = tridiagonal_reach(self.largest_link, floor, epsilon(diagonal))
        return tridiagonal_solver(-shift(upper, 1), diagonal, upper, reach)


class BandSkew(TridiagonalSkew):
    """The paper's J_a: ``strength`` just above the diagonal, its negative just below.

    A number that is passed as ``skew=`` stands for this. A product with it costs O(d).

    Args:
        strength: a number, or one for each of the ``d - 1`` links.

    Example:
        >>> sampler = SRNSGLD([torch.zeros(3, requires_grad=True)], 1e-3, skew=BandSkew([1.0, 0.5]))
    """

    def check(self, size: int) -> None:
        self._require(size - 1, size)

    def links(self, like: Tensor) -> Tensor:
        return self._strength.like(like).expand(max(like.shape[-1] - 1, 0))


class BlockSkew(TridiagonalSkew):
    """Independent 2x2 blocks on the pairs (0, 1), (2, 3), ...; an odd last coordinate is left out.

    Args:
        strength: a number, or one for each pair.

    Example:
        >>> sampler = SRNSGLD([torch.zeros(4, requires_grad=True)], 1e-3, skew=BlockSkew(2.0))
    """

    def check(self, size: int) -> None:
        self._require(size // 2, size)

    def links(self, like: Tensor) -> Tensor:
        links = torch.zeros(like.shape[-1] - 1, dtype=like.dtype, device=like.device)
        links[::2] = self._strength.like(like)
        return links
