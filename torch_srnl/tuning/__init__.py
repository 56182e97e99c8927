"""Choosing lr, the skew and the preconditioner, and checking the bias that they leave."""

from torch_srnl.tuning.bias import check_bias
from torch_srnl.tuning.report import TuningReport
from torch_srnl.tuning.warm_up import tune

__all__ = ["TuningReport", "check_bias", "tune"]
