"""Checks on users' arguments, with errors that name the argument."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SHAPE_WORDS = {0: "a number", 1: "a vector", 2: "a matrix"}

SYMMETRY_TOLERANCE = 1e-5
"""The asymmetry that a few float32 products may cause, as a share of the largest entry."""


def number(
    name: str, value: Any, *, at_least: float = -math.inf, above: float = -math.inf
) -> float:
    """A finite real number within the bounds, as a Python float."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    if result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {result:g}")
    if result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {result:g}")
    return result


def integer(name: str, value: Any, *, at_least: float = -math.inf) -> int:
    """A whole number within the bound, as a Python int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {value}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """The value, which must be one of the given strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return str(value)


def readable(what: str, state: Any, newest: int = 1) -> None:
    """Raise unless the saved state has a format number that this release can read."""
    if "format" not in state:
        raise ValueError(f"this is not a checkpoint of a torch_srnl {what}: it has no format")
    if state["format"] > newest:
        raise ValueError(
            f"the checkpoint has format {state['format']}: upgrade torch_srnl to load it"
        )


def array(name: str, value: Any, ndims: Collection[int], *, infinite: bool = False) -> Tensor:
    """A private CPU copy of real data: float32 if it came so, otherwise float64."""
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, got {value!r}") from error
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got dtype {tensor.dtype}")
    if tensor.ndim not in ndims:
        wanted = " or ".join(_SHAPE_WORDS[ndim] for ndim in ndims)
        raise ValueError(f"{name} must be {wanted}, got shape {tuple(tensor.shape)}")
    dtype = torch.float32 if tensor.dtype == torch.float32 else torch.float64
    tensor = tensor.cpu().to_dense().to(dtype, copy=True).contiguous()
    if tensor.isnan().any():
        raise ValueError(f"{name} contains NaN")
    if not infinite and tensor.isinf().any():
        raise ValueError(f"{name} contains an infinite value")
    return tensor


def square_matrix(name: str, value: Any) -> Tensor:
    """The value as `array` gives it, which must be a finite square matrix."""
    matrix = array(name, value, (2,))
    if matrix.shape[0] != matrix.shape[1] or not matrix.numel():
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(matrix.shape)}")
    return matrix


def positive_definite(name: str, value: Any) -> Tensor:
    """A symmetric positive definite matrix, in float64."""
    matrix = square_matrix(name, value).double()
    if (matrix - matrix.mT).abs().max() > SYMMETRY_TOLERANCE * matrix.abs().max():
        raise ValueError(f"{name} must be symmetric positive definite, but it is not symmetric")
    matrix = (matrix + matrix.mT) / 2
    if torch.linalg.cholesky_ex(matrix).info != 0:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{torch.linalg.eigvalsh(matrix)[0]:.3g}"
        )
    return matrix


def fits(name: str, data: Tensor, size: int) -> None:
    """Raise unless the data is a number, or its last axis has the size of the vectors."""
    if data.ndim and data.shape[-1] != size:
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}, which does not fit vectors of size {size}"
        )
