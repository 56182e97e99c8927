"""Changes of variables that take a set's wall away, for densities that blow up there.

The new coordinates of each set are:

- `Box`: the logarithm of the distance to its bound, or the log odds between two bounds.
- `Simplex`: the logarithms of positive weights, of which x holds the shares.
- `Ordered`: the first element, and the logarithms of the gaps.
- `PositiveSemidefinite`: the logarithms of the sds, and the inverse tanh of the partial
  correlations.

They also work for the factors of a `Product`, and so by name and for each row or column. The step
size, D and J then refer to the new coordinates. A logarithm may be bent into a softplus, as
`Positive` explains. The coordinates are part of a sampler's state, and `Transform.follow` renews
them when a parameter has been edited.

To add a change of variables, subclass `Transform` in a new file, and name it in `_usable` and
`_transform` of ``product.py``.
"""

from torch_srnl.transforms.base import LOGARITHM, Transform
from torch_srnl.transforms.product import ChangeOfVariables

__all__ = ["LOGARITHM", "ChangeOfVariables", "Transform"]
