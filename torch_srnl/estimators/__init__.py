"""scikit-learn estimators on top of the public samplers."""

from torch_srnl.estimators.linear import ConstrainedLinearRegression
from torch_srnl.estimators.logistic import ConstrainedLogisticRegression

__all__ = ["ConstrainedLinearRegression", "ConstrainedLogisticRegression"]
