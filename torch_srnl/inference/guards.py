"""Checks that raise for one point, turned into a flag for each chain.

``torch.distributions`` validates its arguments, and a Cholesky factorisation its matrix. Under vmap
one chain's bad value would raise for them all, and a traced graph cannot raise at all. Two
operations of those distributions that vmap lacks are replaced here too.
"""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FACTORISATIONS = (torch.linalg.cholesky, torch.cholesky, Tensor.cholesky)


class Guards(TorchFunctionMode):
    """Within this, those checks all pass, and `verdicts` has what each would have said."""

    def __init__(self) -> None:
        super().__init__()
        self.verdicts: list[Tensor | bool] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch._is_all_true or (func is Tensor.__bool__ and _is_in_a_constraint()):
            self.verdicts.append(args[0].all())
            return True
        if func in _FACTORISATIONS and len(args) == 1:
            factor, failure = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
            self.verdicts.append((failure == 0).all())
            return factor
        if func is Tensor.__setitem__ and _fills_a_mask(*args):  # as Multinomial does
            args[0].masked_fill_(*args[1:])
            return None
        if func is torch.isclose and _is_in_a_constraint():  # vmap would loop over the chains
            return _is_close(*args, **(kwargs or {}))
        try:
            return func(*args, **(kwargs or {}))
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            self.verdicts.append(False)  # for all the chains, in case the caller catches it
            raise


def _fills_a_mask(target: Tensor, index: object, value: object) -> bool:
    if not (isinstance(index, Tensor) and isinstance(value, int | float)):
        return False
    return index.dtype == torch.bool and index.shape == target.shape


def _is_close(left: Tensor, right: Tensor, rtol: float = 1e-5, atol: float = 1e-8) -> Tensor:
    return (left == right) | ((left - right).abs() <= atol + rtol * right.abs())


def _is_in_a_constraint() -> bool:
    """Whether the operation was called by one of torch's constraints.

    Those on matrices branch on a first test, such as that of symmetry.
    """
    return sys._getframe(2).f_globals.get("__name__") == "torch.distributions.constraints"
