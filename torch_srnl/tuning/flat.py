"""Directions in which the loss has no curvature, so that something else sets the law's width."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.tuning.target import Target

_FLAT = 1e-6
"""Curvature below this, after scaling each coordinate's to one, is taken for rounding."""

_POWERS = torch.arange(-40.0, 41.0, device="cpu")
"""Chords are sought among these powers of two."""

_WITHIN_WALLS, _UNDER_A_FORCE = 1e-6, 1e-2
"""The share of a guess that a model's Hessian needs, to keep its Gaussian proper."""


class Flatness(NamedTuple):
    """Matrices to add to a Hessian, and the number of directions that no force acts along."""

    precision: Tensor
    """A first guess at the law's precision."""
    hessian: Tensor
    """What a model of the loss needs, if the real walls and the mean force are to act on it."""
    unforced: int


def flatness(
    target: Target, hessian: Tensor, basis: Tensor, centre: Tensor, forces: Tensor
) -> Flatness:
    """A uniform law on a chord of length L has precision ``12 / L^2``, and one under a force F has
    ``F^2``. With neither, a direction is treated like the softest other one.

    Args:
        basis: orthonormal columns for the directions in which the chains can move.
        centre: a point inside the sets.
        forces: rows, at some points of the chains.
    """
    forces = host_float64(forces)

    def guess(directions: Tensor) -> tuple[Tensor, Tensor]:
        chords = _chords(target, centre, directions)
        return 12 / chords.square(), (forces @ directions.mT).square().mean(0)

    within = basis.mT @ hessian @ basis
    sizes = within.diagonal().clone()
    level = sizes <= 0
    if level.any():
        sizes[level] = torch.maximum(*guess(basis.mT[level]))
    known = sizes > 0
    scale = sizes.where(known, sizes[known].min() if known.any() else 1.0).sqrt()
    values, vectors = torch.linalg.eigh(within / torch.outer(scale, scale))
    flat = values < _FLAT
    if not flat.any():
        return Flatness(0 * hessian, 0 * hessian, 0)
    from_walls, from_force = guess((basis @ (vectors[:, flat] / scale.unsqueeze(-1))).mT)
    unforced = from_force < _FLAT
    adrift = unforced & (from_walls == 0)
    softest = 1.0 if flat.all() else values[~flat].min()
    guesses = torch.maximum(from_walls, from_force).where(~adrift, softest)
    shares = torch.where(from_walls > 0, _WITHIN_WALLS, torch.where(adrift, 1.0, _UNDER_A_FORCE))
    duals = basis @ (vectors[:, flat] * scale.unsqueeze(-1))
    return Flatness(
        duals * guesses @ duals.mT, duals * (shares * guesses) @ duals.mT, int(unforced.sum())
    )


def _chords(target: Target, centre: Tensor, directions: Tensor) -> Tensor:
    """In multiples of each direction, to within a factor of two; infinite if either end is free."""
    lengths = directions.norm(dim=-1, keepdim=True)
    moves = (
        2 ** _POWERS.view(-1, 1, 1) * torch.cat([directions, -directions]) / lengths.repeat(2, 1)
    )
    points = centre + narrowed(moves.flatten(0, 1), centre)
    inside = torch.ones(len(points), dtype=torch.bool, device="cpu")
    for part in target.parts:
        region = part.geometry.region
        if region is not None:
            members = region.contains(part.geometry.mobility.onto_plane(part.take(points)))
            inside &= members.view(len(points), -1).all(-1).cpu()
    reached = inside.view(len(_POWERS), 2, -1).cumprod(0).sum(0)
    reach = (2.0 ** (_POWERS[0] + reached)).double().where(reached < len(_POWERS), math.inf)
    return reach.sum(0) / lengths[:, 0]
