"""A small target's Gaussian approximation, as float64 matrices on the CPU."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.optim.parts import Part
from torch_srnl.skew import as_skew
from torch_srnl.tuning.curvature import Curvature
from torch_srnl.tuning.flat import flatness
from torch_srnl.tuning.gaussian import LinearChain
from torch_srnl.tuning.record import Trace
from torch_srnl.tuning.roughness import roughness
from torch_srnl.tuning.settings import Settings
from torch_srnl.tuning.target import Target

_IN_THE_SPAN = 1e-3
"""Unit rows span a direction if the squares of their components along it add up to more."""


class Quadratic:
    """The target's Hessian and gradient noise near some points, within its sets' planes.

    Attributes:
        hessian: positive definite. With a trace, it is raised for the target's `roughness`.
        precision: the Hessian, raised so that the Gaussian is no wider than the sets.
        gaussian: False if a trace has shown that the target is far from it.
        coupling: the shift of a mean, in sds, that comes with a unit relative widening of all sds.
    """

    def __init__(
        self,
        target: Target,
        curvature: Curvature,
        noise: Tensor,
        points: Tensor,
        trace: Trace | None,
    ) -> None:
        self.target, self.noise, self.points = target, noise, points
        self._basis = block_diagonal(target, plane_basis)
        forces = target.force(points) if trace is None else trace.forces.flatten(0, 1)
        hessian, confinement = curvature.mean_size, block_diagonal(target, _confinement)
        flat = flatness(target, hessian, self._basis, points.mean(0), forces)
        self.gaussian = True
        if trace is not None:
            precision = hessian + flat.precision + confinement
            extra, self.gaussian = roughness(curvature, precision, self._basis, trace, noise)
            hessian = hessian + extra
            if flat.precision.any():
                flat = flatness(target, hessian, self._basis, points.mean(0), forces)
        self.hessian, self.flat_directions = hessian + flat.hessian, flat.unforced
        self.precision = hessian + flat.precision + confinement
        self.coupling = curvature.coupling(self.invert(self.precision))

    def invert(self, matrix: Tensor) -> Tensor:
        """The inverse within the planes."""
        return inverse_within(self._basis, matrix)

    def spectrum(self, matrix: Tensor) -> Tensor:
        """The eigenvalues within the planes, in rising order."""
        return torch.linalg.eigvalsh(self._within(matrix))

    def whitening(self, precision: Tensor) -> Tensor:
        """Columns along which a Gaussian of this precision is white."""
        return self._basis @ torch.linalg.cholesky(self._within(precision))

    def chain(
        self, precision: Tensor, settings: Settings, *, faithful: bool = False
    ) -> LinearChain:
        """The chain on a Gaussian. A ``faithful`` one is heated as much as the sampler's kernel."""

        def mobility(part: Part) -> Tensor:
            setting, point = settings[part.group], part.take(self.points)[:1]
            skew, axes = as_skew(setting.skew), eye(part.size)
            turning = skew.matrix(axes) if skew.constant else skew.at(point).matrix(point)[0]
            return setting.step * (setting.metric(part).apply(axes) + host_float64(turning))

        noise = self.noise * (self.target.noise_gain if faithful else 1.0)
        return LinearChain(
            *map(self._within, (precision, block_diagonal(self.target, mobility), noise))
        )

    def _within(self, matrix: Tensor) -> Tensor:
        return self._basis.mT @ matrix @ self._basis


def block_diagonal(target: Target, make: Callable[[Part], Tensor]) -> Tensor:
    """From a matrix for each part, which all of its vectors share."""
    return torch.block_diag(*(each for part in target.parts for each in [make(part)] * part.rows))


def eye(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")


def plane_normals(part: Part) -> Tensor:
    """Orthonormal rows for the directions in which the part cannot move."""
    plane = part.geometry.mobility.plane
    return eye(part.size)[:0] if plane is None else plane.equations()[0]


def plane_basis(part: Part) -> Tensor:
    """Orthonormal columns for the directions in which it can.

    A coordinate that no equation involves is a column of its own, so that scales do not mix.
    """
    normals = plane_normals(part)
    involved, axes = normals.any(0), eye(part.size)
    basis = torch.cat([axes[:, ~involved], axes[:, involved] @ complement(normals[:, involved])], 1)
    plane = part.geometry.mobility.plane
    return basis if plane is None else plane.without_fixed(basis.mT).mT  # not even by rounding


def complement(rows: Tensor) -> Tensor:
    """Orthonormal columns that span what unit rows leave out."""
    values, vectors = torch.linalg.eigh(rows.mT @ rows)
    return vectors[:, values < _IN_THE_SPAN]


def inverse_within(basis: Tensor, matrix: Tensor) -> Tensor:
    """The inverse of a symmetric matrix within the span of orthonormal columns."""
    inverse = basis @ torch.linalg.inv(basis.mT @ matrix @ basis) @ basis.mT
    return (inverse + inverse.mT) / 2


def _confinement(part: Part) -> Tensor:
    """The precision of a Gaussian as wide as the set."""
    region = part.geometry.region
    if region is None:
        return 0 * eye(part.size)
    return torch.diag(region.coordinate_scales(part.size)[1] ** -2)
