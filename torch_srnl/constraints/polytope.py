"""Linear inequalities and equalities."""

from __future__ import annotations

import math
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import (
    ROUNDING,
    Capability,
    ConvexSet,
    Exponentials,
    LengthScales,
    first_face_crossed,
    pull_inside,
)
from torch_srnl.constraints.labels import aligned, labels_of
from torch_srnl.core import checks
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import Constant, epsilon, matvec, norm, surely_all
from torch_srnl.core.types import Numbers
from torch_srnl.mobility import Covariance, Mobility, Plane
from torch_srnl.solvers import Solution
from torch_srnl.solvers.centre import analytic_centre, central_depths
from torch_srnl.solvers.complementarity import push_inside

_PIVOTS_A_FACE = 100
"""The cap on the pivots of `project`, for each face. It cannot report that it stopped early, so it
has far more than it should need."""

_LARGEST_EXPONENT = 100
"""A row is rescaled if the binary exponent of its largest entry is beyond this, either way."""


class Polytope(ConvexSet):
    """The vectors with ``A x <= b``, ``A_eq x = b_eq`` and ``low <= x <= high``.

    The set need not be bounded. Rows may be redundant and of any scale, and the matrices may be
    SciPy's or torch's sparse ones. Inequalities that together force an equality are found, and the
    chains then move within it. Coordinates that are forced to one value keep it.

    Args:
        A: a matrix with a row for each inequality, or None.
        b: their upper limits, which may be infinite, or None.
        A_eq: a matrix with a row for each equality, or None.
        b_eq: their values, or None.
        low, high: bounds on the coordinates, as a number or one for each. They may be infinite.

    Notes:
        At least one of ``A`` and ``A_eq`` is needed. With many faces, use `ReflectedHMC` and
        `tune`, in float64. `tune` refuses coarser parameters if it rounds the set and finds that
        their precision is worse than 1% of the law's sd across some face.

        The warm-up of `ReflectedHMC` rounds the set if the sampler has one group, and the set has
        32 to 8,192 faces, at most 4,096 free dimensions, and half as many faces as those or more.

        Building the set solves a few linear programs, with these tolerances:

        - An empty set is refused, and so is a single point.
        - Equalities that differ only by float32's rounding count as one.
        - A row whose slack can never exceed 1e-11 of the median face's distance from the origin may
          count as an equality.
        - A large number may stand for infinity. A face that is 1e20 times as far from the origin as
          the others may be dropped.
        - Coordinates that share equalities, and whose units span 1e8 or more, must be rescaled.
          Otherwise the set may be refused, even as empty, or get an equality too many.

        Large sets have these limits:

        - The matrices are stored dense, so memory grows with the square of the size, and the time
          to build the set with its cube.
        - `project`, and the Langevin samplers' return to the set, solve by pivoting, which can take
          minutes among thousands of faces. So with more than 512 faces, a start that is outside or
          on the wall is moved straight toward `center` instead.
        - Up to 8,192 faces the flights of `ReflectedHMC` are compiled, run on the CPU whatever the
          device, and cost O(faces) a bounce. Beyond that they are far slower.
        - Beyond 256 coordinates or 1,024 faces, such a flight may bounce ``max_iterations`` times
          for each 100 faces.
        - Where a likelihood presses the law on many faces, the loss may mix several times as slowly
          as the coordinates, so check its ESS too.

    Example:
        >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle.project(torch.tensor([1.0, 1.0]))
        tensor([0.5000, 0.5000])
        >>> Polytope(A_eq=[[1, -2]], b_eq=[0], low=0, high=[4, 2]).center.round()
        tensor([2., 1.], dtype=torch.float64)
    """

    capabilities = Capability.FACES | Capability.RAY_EXIT
    is_polyhedron = True
    corner_corrections = 2

    low: Tensor | None = None
    """The lower bounds as they were given, in float64, or None."""

    high: Tensor | None = None
    """The upper bounds as they were given, in float64, or None."""

    def __init__(
        self,
        A: Numbers | None = None,
        b: Numbers | None = None,
        A_eq: Numbers | None = None,
        b_eq: Numbers | None = None,
        *,
        low: Numbers | None = None,
        high: Numbers | None = None,
    ) -> None:
        from torch_srnl.solvers.presolve import presolve  # which takes SciPy long to import

        given = {"A": A, "A_eq": A_eq, "low": low, "high": high}
        wide = {k: v for k, v in given.items() if not (v is None or isinstance(v, Real))}
        given.update(zip(wide, aligned(**wide), strict=True))
        self._labels = labels_of(**given)
        self.A, self.b = _system("A", given["A"], "b", b)
        self.A_eq, self.b_eq = _system("A_eq", given["A_eq"], "b_eq", b_eq)
        widths = {matrix.shape[1] for matrix in (self.A, self.A_eq) if matrix is not None}
        if len(widths) != 1:
            detail = f"they have {sorted(widths)}" if widths else "for bounds alone use a Box"
            raise ValueError(f"Polytope needs A or A_eq, and as many columns in both; {detail}")
        self._size = widths.pop()
        if not self._size:
            raise ValueError("Polytope needs at least one column")
        self.low, self.high = (_bound(name, given[name], self._size) for name in ("low", "high"))
        self._plane, normals, offsets, centre, self._inradius = presolve(
            self._rows(self.A, self.b), self._rows(self.A_eq, self.b_eq), self._bounds()
        )
        self._normals, self._offsets = Constant(normals), Constant(offsets)
        self._anchor = Constant(self._on_plane(centre))

    def _arguments(self) -> dict[str, Any]:
        bounds = {k: v for k, v in {"low": self.low, "high": self.high}.items() if v is not None}
        return {"A": self.A, "b": self.b, "A_eq": self.A_eq, "b_eq": self.b_eq} | bounds

    @property
    def center(self) -> Tensor:
        """A point that is far from every face, in float64: a good start for the chains.

        In a bounded set it is near the analytic centre. Along an axis that is over a thousand times
        as long as the set is wide, it may stop short of that.
        """
        return self._center.clone()

    @cached_property
    def _center(self) -> Tensor:
        anchor = self._anchor.value
        if self._inradius == math.inf:
            return anchor
        normals, depths = self._normals.value, self.depth(anchor.view(1, -1))[0]
        if self._plane is not None and self._basis is None:
            normals = self._plane.flatten(normals)  # a short one's rounding has been magnified
        centre = self._on_plane(analytic_centre(normals, depths, anchor, self._basis))
        return centre if (self.depth(centre.view(1, -1)) > 0).all() else anchor

    @property
    def _basis(self) -> Tensor | None:
        return None if self._plane is None or self._plane.basis is None else self._plane.basis.value

    def check(self, size: int) -> None:
        if size != self._size:
            raise ValueError(
                f"Polytope has {self._size} columns, which does not fit vectors of size {size}"
            )

    def plane(self, size: int) -> Plane | None:
        return self._plane

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        if self._plane is None:
            return None
        matrix, values = self._rows(self.A_eq, self.b_eq)
        complete = len(matrix) and Plane(matrix, values).rank == self._plane.rank
        return (matrix, values) if complete else self._plane.equations()

    def holds(self, x: Tensor, precision: float) -> Tensor:
        depth = self.depth(x)
        inside = (depth >= 0).all(-1)
        if not surely_all(inside):
            inside = (depth >= -self._slack(x, precision)).all(-1)
        if self._plane is None:
            return inside
        # The plane's own rows are orthonormal only to a rounding that grows with their length.
        own = math.sqrt(self._size) * epsilon(self._offsets.value)
        allowed = 4 * ROUNDING * max(precision / 4, epsilon(x), own) * norm(x)
        return inside & (norm(self._plane.project(x) - x) <= allowed)[:, 0]

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        cap = _PIVOTS_A_FACE * self.face_count(self._size)
        return self.skew_project(x, margin, Mobility(), cap).points

    def face_count(self, size: int) -> int:
        return len(self._offsets.value)

    def face_draws(self, like: Tensor, exponentials: Exponentials) -> Tensor:
        """One draw for all faces: a path that touches one touches the nearly parallel ones too."""
        return exponentials(like, 1)

    def depth(self, x: Tensor) -> Tensor:
        return matvec(self._normals.like(x), x) + self._offsets.like(x)

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.along_each(self._normals.like(x), x)

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return matvec(self._normals.like(x), direction)

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return matvec(self._normals.like(x).mT, weights)

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        normals = self._normals.like(x)
        if not len(normals):
            return torch.full_like(x[:, :1], torch.inf), x
        time, face = first_face_crossed(self.depth(x), self.slopes(x, velocity))
        return time, normals[face[:, 0]]

    def inradius(self, like: Tensor) -> Tensor:
        return self._central_depths.like(like)

    @cached_property
    def _central_depths(self) -> Constant:
        normals, depths = self._normals.value, self.depth(self._anchor.value.view(1, -1))[0]
        if self._basis is not None:  # the walk from the anchor would be long and costly
            return Constant((depths + self.depth(self._center.view(1, -1))[0]) / 2)
        within = normals if self._plane is None else self._plane.flatten(normals)
        return Constant(central_depths(within, depths))

    def face_normals(self, size: int) -> Tensor | None:
        return self._normals.value if self.face_count(size) else None

    def length_scales(self, size: int) -> LengthScales:
        return LengthScales(self._inradius)

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        wide = self._on_plane(widened(z))
        points, solved, pushes = Solution.exact(z)
        if self.face_count(self._size):
            depth = self.depth(wide) - widened(torch.maximum(margin, self._slack(z, epsilon(z))))
            points, solved, pushes = push_inside(z, depth, self._normals.like(wide), mobility, cap)
        points = narrowed(self._on_plane(widened(points)), z)
        return Solution(pull_inside(self, points, self._anchor.like(z)), solved, pushes)

    def _rows(self, matrix: Tensor | None, values: Tensor | None) -> tuple[Tensor, Tensor]:
        """The system, empty if it was left out, with rows too extreme to square rescaled."""
        if matrix is None or values is None:
            none = torch.zeros(0, self._size, dtype=torch.float64, device="cpu")
            return none, none[:, 0]
        exponents = torch.frexp(matrix.abs().amax(-1)).exponent
        excess = exponents - exponents.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if not excess.any():
            return matrix, values
        factors = 0.5 ** excess.double()  # which round nothing
        return matrix * factors.unsqueeze(-1), values * factors

    def _bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound of each coordinate."""
        far = torch.full((self._size,), torch.inf, dtype=torch.float64, device="cpu")
        low = -far if self.low is None else self.low.expand_as(far)
        high = far if self.high is None else self.high.expand_as(far)
        if (empty := (low > high) | (low == far) | (high == -far)).any():
            at = int(empty.nonzero()[0])
            bounds = f"low {low[at]:.15g} and high {high[at]:.15g}"
            raise ValueError(f"Polytope is empty: coordinate {at} has {bounds}")
        return low, high

    def _on_plane(self, x: Tensor) -> Tensor:
        return x if self._plane is None else self._plane.project(x)

    def _slack(self, x: Tensor, precision: float) -> Tensor:
        """How far rounding may move each depth."""
        magnitudes = matvec(self._normals.like(x).abs(), x.abs()) + self._offsets.like(x).abs()
        return precision * magnitudes


def _system(
    left: str, matrix: Numbers | None, right: str, values: Numbers | None
) -> tuple[Tensor | None, Tensor | None]:
    if (matrix is None) != (values is None):
        raise ValueError(f"Polytope needs {left} and {right} together")
    if matrix is None:
        return None, None
    if hasattr(matrix, "toarray"):  # one of SciPy's sparse matrices
        matrix = matrix.toarray()
    matrix = checks.array(f"Polytope's {left}", matrix, (2,)).double()
    values = checks.array(f"Polytope's {right}", values, (1,), infinite=right == "b").double()
    if len(matrix) != len(values):
        raise ValueError(
            f"Polytope's {left} has {len(matrix)} rows but {right} has {len(values)} entries"
        )
    return matrix, values


def _bound(name: str, value: Numbers | None, size: int) -> Tensor | None:
    if value is None:
        return None
    bound = checks.array(f"Polytope's {name}", value, (0, 1), infinite=True).double()
    checks.fits(f"Polytope's {name}", bound, size)
    return bound
