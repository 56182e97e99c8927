"""Changes of variables that take a set's wall away, for densities that blow up there."""

from torch_srnl.transforms.base import LOGARITHM, Transform
from torch_srnl.transforms.product import ChangeOfVariables

__all__ = ["LOGARITHM", "ChangeOfVariables", "Transform"]
