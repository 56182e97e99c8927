"""Linear inequalities and equalities."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, ConvexSet, pull_inside
from torch_srnl.core import checks
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import Constant, dot, epsilon, matvec, norm
from torch_srnl.mobility import Mobility, Plane
from torch_srnl.solvers import Solution
from torch_srnl.solvers.complementarity import push_inside


class Polytope(ConvexSet):
    """``A x <= b`` and ``A_eq x = b_eq``, bounded or not. Either pair may be None.

    Rows may be redundant and of any scale. Inequalities that together force an equality are
    refused: pass that equality as such.
    """

    corner_passes = 2

    def __init__(self, A: Any, b: Any, A_eq: Any = None, b_eq: Any = None) -> None:
        self.A, self.b = _system("A", A, "b", b)
        self.A_eq, self.b_eq = _system("A_eq", A_eq, "b_eq", b_eq)
        widths = {matrix.shape[1] for matrix in (self.A, self.A_eq) if matrix is not None}
        if len(widths) != 1:
            raise ValueError("Polytope needs A or A_eq, and as many columns in both")
        self._size = widths.pop()
        self._plane = self.plane(self._size)
        normals, offsets = _faces(self.A, self.b, self._plane, self._size)
        self._normals, self._offsets = Constant(normals), Constant(offsets)
        anchor, self._inradius = _deepest_point(normals, offsets)
        self._anchor = Constant(anchor if self._plane is None else self._plane.project(anchor))

    def _arguments(self) -> dict[str, Any]:
        return {"A": self.A, "b": self.b, "A_eq": self.A_eq, "b_eq": self.b_eq}

    def check(self, size: int) -> None:
        if size != self._size:
            raise ValueError(
                f"Polytope has {self._size} columns, which does not fit vectors of size {size}"
            )

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        if self.A_eq is None or self.b_eq is None or not len(self.A_eq):
            return None
        return self.A_eq, self.b_eq

    def holds(self, x: Tensor, precision: float) -> Tensor:
        inside = (self.depth(x) >= -self._slack(x, precision)).all(-1)
        if self._plane is None:
            return inside
        allowed = 4 * ROUNDING * max(precision / 4, epsilon(x)) * norm(x)
        return inside & (norm(self._plane.project(x) - x) <= allowed)[:, 0]

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        cap = 100 * self.faces(self._size)
        return self.skew_project(x, margin, Mobility(), cap).points

    def faces(self, size: int) -> int:
        return len(self._offsets.value)

    def draws(self, size: int) -> int:
        """One for all faces: a path that touches a face touches the nearly parallel ones too."""
        return 1

    def depth(self, x: Tensor) -> Tensor:
        return matvec(self._normals.like(x), x) + self._offsets.like(x)

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        normals = self._normals.like(x)
        return mobility.keep(
            ("spread", id(self)), lambda: dot(normals, mobility.diffuse(normals)).mT
        )

    def room(self, like: Tensor) -> float:
        return self._inradius

    def normals(self, size: int) -> Tensor | None:
        return self._normals.value if self.faces(size) else None

    def slope(self, velocity: Tensor) -> Tensor:
        return matvec(self._normals.like(velocity), velocity)

    def scales(self, size: int) -> tuple[float, float]:
        return self._inradius, math.inf

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        wide = self._on_plane(widened(z))
        points, solved, pushes = Solution.exact(z)
        if self.faces(self._size):
            depth = self.depth(wide) - widened(torch.maximum(margin, self._slack(z, epsilon(z))))
            points, solved, pushes = push_inside(z, depth, self._normals.like(wide), mobility, cap)
        points = narrowed(self._on_plane(widened(points)), z)
        return Solution(pull_inside(self, points, self._anchor.like(z)), solved, pushes)

    def _on_plane(self, x: Tensor) -> Tensor:
        return x if self._plane is None else self._plane.project(x)

    def _slack(self, x: Tensor, precision: float) -> Tensor:
        """How far rounding may move each depth."""
        magnitudes = matvec(self._normals.like(x).abs(), x.abs()) + self._offsets.like(x).abs()
        return precision * magnitudes


def _system(left: str, matrix: Any, right: str, values: Any) -> tuple[Tensor | None, Tensor | None]:
    if (matrix is None) != (values is None):
        raise ValueError(f"Polytope needs {left} and {right} together")
    if matrix is None:
        return None, None
    matrix = checks.array(f"Polytope's {left}", matrix, (2,)).double()
    values = checks.array(f"Polytope's {right}", values, (1,), infinite=right == "b").double()
    if len(matrix) != len(values):
        raise ValueError(
            f"Polytope's {left} has {len(matrix)} rows but {right} has {len(values)} entries"
        )
    return matrix, values


def _faces(
    A: Tensor | None, b: Tensor | None, plane: Plane | None, size: int
) -> tuple[Tensor, Tensor]:
    """Unit inward normals within the plane, and the depths at the origin, each face once."""
    if A is None or b is None:
        A = torch.zeros(0, size, dtype=torch.float64, device="cpu")
        b = A.new_zeros(0)
    scale = norm(A)[:, 0]
    if plane is not None:
        A, b = plane.flatten(A), b - A @ plane.project(A.new_zeros(size))
    lengths = norm(A)[:, 0]
    constant = (lengths <= 1e-7 * scale) | b.isinf()
    impossible = constant & (b < -1e-7 * scale)
    if impossible.any():
        raise ValueError(
            f"Polytope is empty: no point satisfies row {int(impossible.nonzero()[0])}"
        )
    rows = (torch.cat([-A, b.unsqueeze(-1)], -1) / lengths.unsqueeze(-1))[~constant]
    order = rows[:, -1].argsort(stable=True)  # of parallel faces, the tightest comes first
    _, first = np.unique(rows[order, :-1].numpy().round(9) + 0.0, axis=0, return_index=True)
    rows = rows[order[first].sort().values]
    return rows[:, :-1].contiguous(), rows[:, -1].contiguous()


def _deepest_point(normals: Tensor, offsets: Tensor) -> tuple[Tensor, float]:
    """The centre and radius of the largest ball inside; a deep point and infinity if none is."""
    from scipy.optimize import linprog

    size = normals.shape[1]
    if not len(offsets):
        return normals.new_zeros(size), math.inf
    sizes = offsets.abs()[offsets != 0]
    unit = float(sizes.median()) if len(sizes) else 1.0

    def deepen(limit: float | None) -> Any:
        rows = torch.cat([-normals, torch.ones_like(offsets).unsqueeze(-1)], -1)
        bounds = [(None, None)] * size + [(None, limit)]
        return linprog([0] * size + [-1], rows.numpy(), offsets.numpy() / unit, bounds=bounds)

    unlimited = deepen(None)
    found = unlimited if unlimited.success else deepen(1.0)
    if not found.success:
        raise ValueError(f"Polytope's interior could not be found: {found.message}")
    centre = unit * torch.from_numpy(found.x[:-1])
    radius = float((normals @ centre + offsets).min())
    negligible = 1e-9 * max(float(centre.norm()), 1e-3 * unit)
    if radius < -100 * negligible:
        raise ValueError("Polytope is empty: its inequalities contradict each other")
    if radius <= negligible:
        raise ValueError(
            "Polytope is flat: its inequalities force an equality; pass that as A_eq and b_eq"
        )
    return centre, radius if unlimited.success else math.inf
