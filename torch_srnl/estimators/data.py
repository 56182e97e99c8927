"""Training rows with weights, dense or sparse, and the products that the models need of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from pandas.util import hash_array
from scipy import sparse
from sklearn.utils import check_array
from torch import Tensor

Matrix: TypeAlias = Any
"""An array or a CSR matrix, in float64."""

_MOST_DENSE_ENTRIES = 1 << 17
"""A matrix of features with no more entries than this is always stored densely."""

_SPARSE_DENSITY = 0.3
"""A larger one is stored sparsely if less than this share of it is filled."""

_BLOCK_ELEMENTS = 1 << 22
"""The most numbers in a block of rows or columns that is worked on at once."""

_ROWS_SAMPLED = 1001
"""The number of rows from which a dense matrix's medians and sparsity are estimated."""


def checked_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight)
    weights = np.full(rows, weights) if not weights.ndim else weights
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and must not all be zero")
    return weights


class Data:
    """The training rows. Equal rows are merged by adding their weights, and their order is lost.

    Attributes:
        rows: the number of distinct rows. It sets the cost of a fit, and not its evidence.
        count: the number of observations, which is the total of the weights.
        center: the features' mean, or zero if there is no intercept. Products are about it.
        sizes: each feature's sd, or its whole step if it has two values. A constant feature
            that stands in for the intercept has its step from zero.
    """

    def __init__(self, X: Matrix, y: np.ndarray, weights: np.ndarray, centred: bool) -> None:
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        rows, weights = _merged(X, y, weights)
        X, self.rows, self.width = X[rows], len(rows), X.shape[1]
        self.y, self.weights = torch.from_numpy(y[rows]), torch.from_numpy(weights)
        self.count = float(weights.sum())
        shares = weights / self.count
        mean = shares @ X
        sizes, first = _sizes(X, mean, shares), X[:1].toarray() if sparse.issparse(X) else X[:1]
        mean = np.where(sizes > 0, mean, first[0])  # so that a constant is centred exactly
        self.center = torch.from_numpy(mean * centred)
        self.sizes = torch.from_numpy(sizes if centred else np.where(sizes > 0, sizes, abs(mean)))
        self._features, origin = _stored(X)
        self._offset = self.center - torch.from_numpy(origin)
        if not sparse.issparse(self._features):
            self._features = torch.from_numpy(self._features).sub_(self.center)

    def take(self, rows: Tensor | slice) -> Tensor:
        """Some rows' features, dense and centred."""
        if isinstance(self._features, Tensor):
            return self._features[rows]
        chosen = rows.numpy() if isinstance(rows, Tensor) else rows
        return torch.from_numpy(self._features[chosen].toarray()) - self._offset

    def blocks(self, copies: int = 1) -> Iterator[slice]:
        """Slices that cover the rows, each so short that ``copies`` of its features are small."""
        size = max(_BLOCK_ELEMENTS // (copies * self.width), 1)
        return (slice(start, start + size) for start in range(0, self.rows, size))

    def triangular(self, level: float = 0.0) -> Tensor:
        """The R in the QR factorisation of ``[X, 1, y - level]``, with weighted rows.

        It has the same sums of squares and products as the rows themselves.
        """
        root = self.weights.new_zeros(0, self.width + 2)
        for rows in self.blocks():
            y = self.y[rows, None].double() - level
            block = torch.cat([self.take(rows), torch.ones_like(y), y], 1)
            root = torch.cat([root, block * self.weights[rows, None].sqrt()])
            root = torch.linalg.qr(root, mode="r").R if len(root) > root.shape[1] else root
        return root

    def times(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """From ``(count, feature)`` and ``(count, 1)`` to the linear predictor ``(count, row)``."""
        if isinstance(self._features, Tensor):
            return torch.addmm(intercept, coef, self._features.mT)
        shift = intercept - (coef @ self._offset).unsqueeze(-1)
        return torch.from_numpy(self._features @ coef.numpy().T).mT.add_(shift)

    def totals(self, values: Tensor) -> Tensor:
        """From ``(count, row)`` to the sums of the values times each feature, and of the values."""
        sums = values.sum(-1, keepdim=True)
        if isinstance(self._features, Tensor):
            return torch.cat([values @ self._features, sums], -1)
        products = torch.from_numpy(self._features.T @ values.numpy().T).mT
        return torch.cat([products - sums * self._offset, sums], -1)


def _stored(X: Matrix) -> tuple[Matrix, np.ndarray]:
    """X in the quicker form, and the origin from which a sparse one is measured.

    Indicators are sparse about their medians even if they were standardised.
    """
    entries, origin = X.shape[0] * X.shape[1], np.zeros(X.shape[1])
    if sparse.issparse(X):
        return (
            X
            if entries > _MOST_DENSE_ENTRIES and X.nnz < _SPARSE_DENSITY * entries
            else X.toarray()
        ), origin
    some = X[:_ROWS_SAMPLED]
    medians = np.median(some, 0)
    if entries > _MOST_DENSE_ENTRIES and (some != medians).mean() < _SPARSE_DENSITY:
        return sparse.csr_array(X - medians), medians
    return X, origin


def _merged(X: Matrix, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One index and the total weight for each distinct row, in the order of a 64-bit hash."""
    salts = hash_array(np.arange(1, X.shape[1] + 1)) | 1  # an odd factor loses no bits
    keys = hash_array(y + 0.0)
    if sparse.issparse(X):
        entries = X.tocoo()
        np.add.at(keys, entries.row, hash_array(hash_array(entries.data) * salts[entries.col]))
    else:
        for column, salt in zip(X.T, salts, strict=True):
            keys += hash_array(hash_array(column + 0.0) * salt)
    _, rows, groups = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(groups, weights)
    return rows[totals > 0], totals[totals > 0]


def _sizes(X: Matrix, mean: np.ndarray, shares: np.ndarray) -> np.ndarray:
    sizes, columns = [], X.tocsc() if sparse.issparse(X) else X
    step = max(_BLOCK_ELEMENTS // X.shape[0], 1)
    for start in range(0, X.shape[1], step):
        block = columns[:, start : start + step]
        block = block.toarray() if sparse.issparse(block) else block
        low, high = block.min(0), block.max(0)
        sd = np.sqrt(shares @ (block - mean[start : start + step]) ** 2)
        sizes.append(np.where(((block == low) | (block == high)).all(0), high - low, sd))
    return np.concatenate(sizes)
