"""Bases for the directions that a part can move in, and for those that a sample is widest in."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.target import Part

_IN_THE_SPAN = 1e-3
"""Unit rows span a direction if the squares of their components along it add up to more."""


def eye(size: int) -> Tensor:
    """An identity matrix in float64 on the CPU."""
    return torch.eye(size, dtype=torch.float64, device="cpu")


def plane_normals(part: Part) -> Tensor:
    """Orthonormal rows for the directions in which the part cannot move."""
    return eye(part.size)[:0] if part.plane is None else part.plane.equations()[0]


def plane_basis(part: Part) -> Tensor:
    """Orthonormal columns for the directions in which the part can move.

    A coordinate that no equation involves is a column of its own, so that scales do not mix.
    """
    if part.plane is not None and part.plane.basis is not None:
        return part.plane.basis.value.mT
    axes = eye(part.size)
    if part.plane is None:
        return axes
    normals = plane_normals(part)
    involved = normals.any(0)
    basis = torch.cat([axes[:, ~involved], axes[:, involved] @ complement(normals[:, involved])], 1)
    return part.plane.without_fixed(basis.mT).mT  # not even by rounding


def complement(rows: Tensor) -> Tensor:
    """Orthonormal columns that span what unit rows leave out."""
    values, vectors = torch.linalg.eigh(rows.mT @ rows)
    return vectors[:, values < _IN_THE_SPAN]


def leading_directions(rows: Tensor, count: int) -> Tensor:
    """Up to this many principal axes, as unit rows. It works in the smaller of the two sizes."""
    rows = rows / rows.abs().max().clamp_min(torch.finfo(rows.dtype).tiny)
    if len(rows) >= rows.shape[1]:
        return torch.linalg.eigh(rows.mT @ rows).eigenvectors[:, -count:].mT
    return normalize(torch.linalg.eigh(rows @ rows.mT).eigenvectors[:, -count:].mT @ rows, dim=-1)
