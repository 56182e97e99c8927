"""Dense linear algebra that torch lacks: SciPy's on the CPU, with torch's nearest form elsewhere.

torch finds all of a matrix's eigenpairs or none, where LAPACK can find only the largest. BLAS also
halves the work of a Gram matrix, and keeps float32's precision whatever torch's settings are.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from threadpoolctl import LibController, ThreadpoolController
from torch import Tensor

from torch_srnl.core.memory import as_array
from torch_srnl.core.precision import matmul, widened
from torch_srnl.core.tensors import may_read, on_host

_LEAST_SIDE = 48
"""The least side for which LAPACK is called on each matrix. Below it, torch's whole decomposition
of the batch is as quick."""

_BLOCK = 16
"""The columns that LAPACK reduces at a time. SciPy's default leaves it no room for more than 1."""

_LEAST_PRODUCT = 1 << 14
"""For a product with fewer entries in each of its three matrices, `matmul` is as quick."""

_BY_VALUE = 1
"""SciPy's code for asking ``stebz`` about the eigenvalues in an interval."""


def fast_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`matmul` for batches of matrices, without its copies in float64."""
    (rows, inner), columns = left.shape[1:], right.shape[2]
    if not on_host(left) or max(rows * inner, inner * columns, rows * columns) < _LEAST_PRODUCT:
        return matmul(left, right)
    with _one_thread(), np.errstate(all="ignore"):
        return torch.from_numpy(_strided_array(left) @ _strided_array(right))


def gram(matrices: Tensor) -> Tensor:
    """``X X'``, of which only the upper triangle is defined. It may be in float64."""
    if _suits_lapack(matrices):
        arrays = _strided_array(matrices)
        syrk = get_blas_funcs("syrk", [arrays])
        products = np.zeros((len(arrays), *2 * matrices.shape[1:2]), arrays.dtype)
        with _one_thread():
            for array, result in zip(arrays, products, strict=True):
                by_rows = array.flags.c_contiguous  # SciPy would copy it to Fortran's order
                stored = array.T if by_rows else array
                syrk(1.0, stored, c=result.T, trans=by_rows, lower=1, overwrite_c=1)
        if (products.diagonal(axis1=1, axis2=2) < np.sqrt(np.finfo(arrays.dtype).max)).all():
            return torch.from_numpy(products)
    wide = widened(matrices)
    return wide @ wide.mT


def is_below(matrices: Tensor, level: Tensor) -> Tensor:
    """Whether all eigenvalues are below the level, ``(B, 1)``, by the upper triangles.

    They are exactly if ``level I - matrix`` has a Cholesky factor.
    """
    gaps = -matrices
    gaps.diagonal(dim1=-2, dim2=-1).add_(level)
    if not _suits_lapack(gaps):
        return torch.linalg.cholesky_ex(gaps.mT).info == 0
    arrays = as_array(gaps, gaps.dtype, gaps.shape)
    potrf = get_lapack_funcs("potrf", [arrays])
    with _one_thread():
        failures = [potrf(each.T, lower=1, clean=0, overwrite_a=1)[1] for each in arrays]
    return torch.tensor(failures, device="cpu") == 0


def leading_eigenpairs(matrices: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues ``(B, k)`` and their vectors ``(B, k, n)``, by the upper triangles.

    Args:
        levels: ``(B, n)``, and falling. From the largest down, the i-th eigenvalue is taken if it
            is above the i-th level, until one is not. Zero vectors fill the batch's shorter lists.
    """
    if _suits_lapack(matrices):
        arrays = as_array(matrices, matrices.dtype, matrices.shape)
        with _one_thread():
            found = list(map(_by_bisection, arrays, _strided_array(levels)))
        if len(pairs := [pair for pair in found if pair is not None]) == len(found):
            values, vectors = (
                torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, each)), batch_first=True)
                for each in zip(*pairs, strict=True)
            )
            return values, vectors
    values, vectors = torch.linalg.eigh(matrices, UPLO="U")
    values, vectors = values.flip(-1), vectors.flip(-1).mT
    taken = (values <= levels).cumsum(-1) == 0
    count = int(taken.sum(-1).max()) if may_read(taken) else taken.shape[-1]
    return values[:, :count], (vectors * taken.unsqueeze(-1))[:, :count]


def _by_bisection(matrix: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Sturm sequences of the tridiagonal form count the eigenvalues, so that none is missed.

    The result is None if LAPACK reports that it has not converged.
    """
    names = ("sytrd", "stebz", "stein", "ormqr")
    sytrd, stebz, stein, ormqr = get_lapack_funcs(names, [matrix])
    side = len(matrix)
    reflectors, diagonal, links, factors, _ = sytrd(matrix.T, lower=1, lwork=_BLOCK * side)
    ceiling = 2 * float(np.abs(diagonal).max() + 2 * np.abs(links).max() + abs(levels[0])) or 1.0

    def above(level: float, accuracy: float) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, int]:
        return stebz(diagonal, links, _BY_VALUE, level, ceiling, 0, 0, accuracy, "B")

    count = 0
    while count < side and (more := above(levels[count], ceiling)[0]) > count:
        count = more
    if not count:
        return diagonal[:0], matrix[:0]
    count, values, blocks, splits, failure = above(levels[min(count, side - 1)], 0.0)
    vectors, unconverged = stein(diagonal, links, values[:count], blocks, splits)
    if failure or unconverged:
        return None
    vectors[1:] = ormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], _BLOCK * side)[0]
    return values[:count], vectors.T


def _strided_array(tensor: Tensor) -> np.ndarray:
    """`as_array`, with no copy of a transposed view."""
    if tensor.stride(-2) == 1 and tensor.stride(-1) != 1:
        return as_array(tensor.mT, tensor.dtype, tensor.mT.shape).swapaxes(-2, -1)
    return as_array(tensor, tensor.dtype, tensor.shape)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. More would compete with torch's, and could change the draws."""
    counts = [(library, library.get_num_threads()) for library in _libraries()]
    for library, _ in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _suits_lapack(matrices: Tensor) -> bool:
    return on_host(matrices) and len(matrices) > 0 and matrices.shape[-2] >= _LEAST_SIDE
