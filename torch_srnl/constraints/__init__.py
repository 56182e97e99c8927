"""Convex sets, one a file.

To add a set, subclass `ConvexSet` in a new file, and define `holds`, `nearest` and `_arguments`.
That gives it the mirror rule. Anything more is declared in its ``capabilities``, and `Capability`
lists the methods that each one needs. Taming differentiates `depth`, unless the set defines
`slopes` and `normal_sum`. A set of matrices is a `MatrixSet`, whose `of_shape` gives the set of the
flattened ones. Export the set, and add a line to ``SETS`` in ``tests/constraints/catalogue.py`` and
in ``tests/kernels/test_law.py``.

The skew projection, by which a step returns to its set, comes from splitting unless the set
overrides `skew_project`. The methods are in `solvers`, and the sets use them so:

- `Ball`: a search for the s that puts ``(I + s M)^-1 z`` on the wall. `Ellipsoid` does the same in
  whitened coordinates.
- `Box`: clamping if M is diagonal, and otherwise as the next line. The back ends have faster
  methods for a band.
- `Simplex`, `Ordered`: pivoting up to the sizes of `prefers_dense_solver`, and splitting beyond.
  `L1Ball` follows the lasso's path in place of pivoting.
- `Polytope`: pivoting at any size, or an interior-point method in a step that may not wait.
- `Intersection`: pivoting for a small polyhedron, then one part alone if that is enough, and
  otherwise splitting.
- `Product`: pivoting for a small polyhedron, each factor alone under a diagonal M, sweeps over the
  factors for other small sets with an ill-conditioned M, and otherwise splitting.
- The sets of matrices: clamping the eigenvalues if M is a number and no entry is fixed, cutting
  planes for small matrices, and otherwise splitting. Most steps of large ones are folded instead,
  in `kernels.folding`.
- Any polyhedron of few faces, under a low-rank D: pivoting, also in a long vector.
- `LevelSet`: Newton's method, with Hessians from autograd.
"""

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.base import FAR, Capability, Constraint, ConvexSet, LengthScales
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.ellipsoid import Ellipsoid
from torch_srnl.constraints.intersection import Intersection
from torch_srnl.constraints.l1_ball import L1Ball
from torch_srnl.constraints.level_set import LevelSet
from torch_srnl.constraints.named import ConstraintLike
from torch_srnl.constraints.ordered import Ordered
from torch_srnl.constraints.polytope import Polytope
from torch_srnl.constraints.product import Product
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.semidefinite import PositiveSemidefinite
from torch_srnl.constraints.shaped import EachColumn, EachRow
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.constraints.spectral import SpectralBall

__all__ = [
    "FAR",
    "Ball",
    "Box",
    "Capability",
    "Constraint",
    "ConstraintLike",
    "ConvexSet",
    "EachColumn",
    "EachRow",
    "Ellipsoid",
    "Intersection",
    "L1Ball",
    "LengthScales",
    "LevelSet",
    "Ordered",
    "Polytope",
    "PositiveSemidefinite",
    "Product",
    "Simplex",
    "SpectralBall",
    "as_convex_set",
]
