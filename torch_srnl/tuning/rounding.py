"""Rounding a polytope of many faces: a full D, and the bulk, from the faces themselves.

Real polytopes are long and thin, and a warm-up has too few draws to find hundreds of axes. So the
energy is replaced by a quadratic, from differences of its gradient. Expectation propagation then
gives a normal law for that quadratic within the faces. Its covariance is the metric, and its mean
is the bulk, so no descent is needed. A chain is moved there only if the energy is convex on its
way, so that none leaves its mode. Directions in which the loss presses the law on the faces get a
greater mass. Rounding chooses only D and the start, so the law stays exact.

A flat or a Gaussian likelihood is rounded once, and D is a `LowRankPreconditioner` of full rank
within the set's plane. For any other, the draws correct the metric after each window: by the usual
dense fit up to ``dense_limit``, and by rounding again beyond it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.backends.polyhedron import is_polytope
from torch_srnl.backends.small.walls import write_out
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import norm, positive
from torch_srnl.kernels.divergence import SLACK
from torch_srnl.mobility import LowRankPreconditioner
from torch_srnl.solvers.propagation import Frame, centred, propagated
from torch_srnl.target import Part, Target
from torch_srnl.tuning.metric import Metric
from torch_srnl.tuning.settings import Slot, TuningOptions, diagonal_of, is_whole_group
from torch_srnl.tuning.subspaces import plane_basis
from torch_srnl.tuning.window import Draws

_FEWEST_FACES = 32
"""The fewest faces for rounding. With fewer, a descent and a fit to the draws are as quick."""

_MOST_DIMENSIONS = 4096
"""The most free dimensions for rounding, whose work grows with their cube."""

_FIRST_SD = 1e-2
"""The widest first guess at an sd, as a share of 1 plus the largest coordinate or depth."""

_WIDEST_SD = 1e6
"""The same for the widest sd of a fit, which a direction gets if nothing bounds it."""

_FLAT = 0.01
"""A coordinate with this share of that sd takes part in such a direction."""

_PROBE = 0.25
"""In sds, the length of a move over which the gradient's change is taken, if the faces allow."""

_MOST_ROUNDS = 12
"""The most rounds of Newton's method on the way to the bulk. The chains walk the rest."""

_HALVINGS = 30
"""The most halvings of a move over which the quadratic does not hold."""

_CHECKPOINTS = 8
"""The points on a chain's way to the bulk at which it looks for a barrier."""

_LOW_BUMP = 1.0
"""A chain crosses a barrier of this energy at once, so it parts no modes."""

_LARGEST_FORCE = 0.5
"""The largest force in one direction, as a share of a reference force. That is one per sd and the
force's whole scatter, added in quadrature. The scatter limits the step in any case, so slowing a
direction further would gain little."""

_COARSEST = 0.01
"""The largest floating-point error of a stored point, as a share of the sd across a face."""


def needs_rounding(target: Target, slots: Sequence[Slot], options: TuningOptions) -> bool:
    """Whether an exact kernel with a free D moves one vector, in a polytope of many faces.

    There must be at least half as many faces as free dimensions.
    """
    part, is_exact = target.parts[0], slots[0].dynamics.is_exact
    if not is_exact or options.preconditioner != "full":
        return False
    if len(slots) > 1 or not is_whole_group(0, target.parts, slots):
        return False
    if part.remaining is None or not is_polytope(part.remaining, part.size):
        return False
    faces = part.remaining.face_count(part.size)
    dimensions = part.size - (0 if part.plane is None else part.plane.rank)
    return faces >= _FEWEST_FACES and dimensions <= min(2 * faces, _MOST_DIMENSIONS)


class Quadratic(NamedTuple):
    """The energy near a point, as ``slope @ d + |stiffness @ d|^2 / 2`` for a displacement d."""

    point: Tensor
    slope: Tensor
    stiffness: Tensor

    def gradient(self, x: Tensor) -> Tensor:
        return self.slope + (x - self.point) @ self.stiffness.mT @ self.stiffness

    def change(self, x: Tensor) -> float:
        """The change of the energy from the point to x."""
        return float((self.slope + self.gradient(x)) @ (x - self.point)) / 2


class PolytopeRounding:
    """A normal law that stands for a target of one part, in float64 on the CPU.

    Args:
        start: the chains' positions, which are strictly inside.

    Attributes:
        metric: the law's covariance, with a greater mass where the force is strong.
    """

    def __init__(self, target: Target, start: Tensor) -> None:
        self._target, self._like, part = target, start, target.parts[0]
        self._walls, basis = write_out(part.remaining, part.size), plane_basis(part).mT
        self._basis = basis
        self._point = self._best_start = host_float64(start[int(self._energies(start).argmin())])
        self._size = 1 + float(torch.cat([self._point.abs(), self._depths()]).max())
        self._frame = self._tethered(basis, _FIRST_SD)
        self._frame = self._frame.whitened(self._frame.depths**-2)
        for _ in range(_MOST_ROUNDS):
            self._quadratic = self._probe()
            self._fit(self._quadratic)
            if self._advance():
                break
        self._require_resolution(part)
        self.metric = self._metric()

    def gathered(self, start: Tensor) -> tuple[Tensor, bool]:
        """The chains, with those of the best start's basin moved to the bulk, and whether all were.

        A chain is in that basin if the energy is convex on its way to the bulk or to that start.
        """
        bulk, best = (narrowed(point, start) for point in (self._point, self._best_start))
        joins = self._is_convex(start, bulk)
        joins = joins if joins.all() else joins | self._is_convex(start, best)
        return bulk.where(joins.to(start.device), start), bool(joins.all())

    def explains(self, draws: Draws) -> bool:
        """Whether the quadratic accounts for these draws' gradients."""
        return self._is_explained(draws.positions.flatten(0, -2), draws.gradients.flatten(0, -2))

    def refit(self, draws: Draws) -> Metric:
        """Round again about some draws.

        What a new quadratic leaves unexplained, as at a kink, counts as Fisher information.
        """
        positions, gradients = draws.positions.flatten(0, -2), draws.gradients.flatten(0, -2)
        self._point = positions.mean(0)
        _, slope, stiffness = self._quadratic = self._probe(draws)
        misfits = self._misfits(positions, gradients)
        rows = (misfits - misfits.mean(0)) / len(misfits) ** 0.5
        self._fit(Quadratic(self._point, slope + misfits.mean(0), torch.cat([stiffness, rows])))
        self.metric = self._metric()
        return self.metric

    def flat_columns(self) -> Tensor:
        """Flags for the columns that neither the loss nor a face keeps from the widest sd."""
        return self._frame.axes.norm(dim=0) > _FLAT * _WIDEST_SD * self._size

    def _is_convex(self, start: Tensor, end: Tensor) -> Tensor:
        """For each chain, whether no energy on its way lies above the chord of its neighbours."""
        shares = [checkpoint / _CHECKPOINTS for checkpoint in range(_CHECKPOINTS + 1)]
        energies = torch.cat([self._energies(start.lerp(end, share)) for share in shares], -1)
        bumps = -energies.diff(n=2) / 2
        return (bumps <= _LOW_BUMP).all(-1, keepdim=True)

    def _probe(self, draws: Draws | None = None) -> Quadratic:
        """Estimate the quadratic about the point.

        Each chain takes the gradient's change along one of the frame's axes at a time.

        Across a kink that change is a jump, which would pass for any curvature. So no direction is
        stiffer than the draws, if there are any, have found it on average.
        """
        axes, depths = self._frame.axes, self._depths()
        steepest = (self._frame.normals.abs() / depths.unsqueeze(-1)).amax(0)
        lengths = (1 / (2 * steepest)).clamp_max(_PROBE).unsqueeze(-1)
        gradients = self._gradients(torch.cat([self._point[None], self._point + lengths * axes]))
        hessian = ((gradients[1:] - gradients[0]) / lengths).nan_to_num(0.0, 0.0, 0.0) @ axes.mT
        values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
        curvatures, vectors = values[values != 0].abs(), vectors[:, values != 0]
        rows = torch.linalg.solve(axes @ self._basis.mT, vectors).mT @ self._basis
        if draws is not None:
            forces, places = draws.gradients @ (axes.mT @ vectors), draws.positions @ rows.mT
            curvatures = curvatures.fmin(_spread(forces) / _spread(places))
        stiffness = curvatures.sqrt().unsqueeze(-1) * rows
        return Quadratic(self._point, gradients[0].nan_to_num(0.0, 0.0, 0.0), stiffness)

    def _fit(self, quadratic: Quadratic) -> None:
        frame = self._tethered(self._frame.axes, _WIDEST_SD)
        stiffness = torch.cat([frame.stiffness, quadratic.stiffness @ frame.axes.mT])
        frame = frame._replace(slope=frame.axes @ quadratic.slope, stiffness=stiffness)
        self._frame = propagated(centred(frame))

    def _advance(self) -> bool:
        """Go toward the law's mean as far as the quadratic holds. Says whether that is the bulk."""
        before, mean = self._at(self._point), self._frame.origin
        for halvings in range(_HALVINGS):
            point = self._point.lerp(mean, 0.5**halvings)
            after, expected = self._at(point), self._quadratic.change(point)
            if after[0] - before[0] <= expected + abs(expected) / 2 + SLACK:
                self._point = point
                return not halvings and self._is_explained(point[None], after[1][None])
        return True

    def _is_explained(self, positions: Tensor, gradients: Tensor) -> bool:
        """Whether the force that the quadratic misses is below one over an sd in each direction."""
        misfits = self._misfits(positions, gradients) @ self._frame.axes.mT
        return bool(torch.linalg.matrix_norm(misfits, 2) <= len(misfits) ** 0.5)

    def _misfits(self, positions: Tensor, gradients: Tensor) -> Tensor:
        """What the quadratic leaves of each gradient, cut to the median length.

        Where a density vanishes at a face, a few draws near it would outweigh all the others.
        """
        misfits = gradients - self._quadratic.gradient(positions)
        lengths = positive(norm(misfits @ self._frame.axes.mT))
        return misfits * (lengths.median() / lengths).clamp_max(1)

    def _require_resolution(self, part: Part) -> None:
        """Raise if storing a point would move it across a face's whole width."""
        sds = norm(self._frame.normals)[:, 0]
        errors = torch.finfo(part.storage).eps * norm(self._walls.rows * self._point)[:, 0]
        if part.storage != torch.float64 and (errors > _COARSEST * sds).any():
            raise ValueError(
                f"the polytope is only {float(sds.min()):.2g} wide in one direction, which "
                f"{part.storage} cannot resolve: make the parameters float64"
            )

    def _metric(self) -> Metric:
        """The metric by its axes and variances, since a dense matrix would lose the thinnest."""
        _, sds, directions = torch.linalg.svd(_slowed(self._frame) @ self._basis.mT)
        vectors = (directions @ self._basis).mT
        full = LowRankPreconditioner(sds[-1] ** 2, vectors, (sds / sds[-1]).square())
        return Metric(diagonal_of(full), full)

    def _tethered(self, axes: Tensor, share: float) -> Frame:
        """A frame at the point, with a Gaussian whose sd is this share of the set's size."""
        depths, tether = self._depths(), self._basis @ axes.mT / (share * self._size)
        return Frame(self._point, axes, depths, self._walls.rows @ axes.mT, 0 * tether[0], tether)

    def _depths(self) -> Tensor:
        """The point's depth inside each face, which is at least its floating-point error."""
        rows, offsets = self._walls.rows, self._walls.offsets
        rounding = torch.finfo(rows.dtype).eps * (1 + self._point.norm())
        return (rows @ self._point + offsets).maximum(rounding)

    def _at(self, point: Tensor) -> tuple[float, Tensor]:
        """The energy and its gradient. The energy is infinite unless both are finite."""
        evaluation = self._target(narrowed(point, self._like).repeat(len(self._like), 1))
        assert evaluation.energy is not None
        energy, gradient = evaluation.energy[0, 0], host_float64(evaluation.gradient[0])
        return float(energy) if (energy + gradient.sum()).isfinite() else torch.inf, gradient

    def _energies(self, position: Tensor) -> Tensor:
        energy = self._target(position).energy
        assert energy is not None
        return energy

    def _gradients(self, points: Tensor) -> Tensor:
        chains = len(self._like)
        padded = torch.cat([points, points[:1].expand(-len(points) % chains, -1)])
        batches = narrowed(padded, self._like).split(chains)
        return host_float64(torch.cat([self._target(x).gradient for x in batches]))[: len(points)]


def _spread(values: Tensor) -> Tensor:
    """The spread of each column of some draws, about each run's own mean."""
    return (values - values.mean(2, keepdim=True)).flatten(0, -2).norm(dim=0)


def _slowed(frame: Frame) -> Tensor:
    """The frame's axes, shortened in the few directions whose force would hold the step back.

    Where the data conflict with the set, they pull with a force of many per sd, which the faces
    hold. Each bounce then adds to the energy's error. A mass of m in the force's direction divides
    that error by m, and the speed in that one direction only by the root of m. So each direction
    gets the mass that brings its root mean square force down to `_LARGEST_FORCE`.
    """
    hessian = frame.stiffness.mT @ frame.stiffness
    squares, directions = torch.linalg.eigh(frame.slope.outer(frame.slope) + hessian @ hessian)
    allowed = _LARGEST_FORCE**2 * (1 + hessian.square().sum())
    masses = (squares / allowed).clamp_min(1).sqrt()
    return (directions * masses.rsqrt()).mT @ frame.axes
