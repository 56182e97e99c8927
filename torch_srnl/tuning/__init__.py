"""Choosing lr, the skew and the preconditioner, and checking the bias that they leave.

`schedule` runs the rounds of the warm-up, in the `variables` that suit the walls. After each,
 a model of the target chooses new settings:
`dense` from full matrices, through `metric`, `skew` and `step_size`, or `low_rank` from products.
"""

from torch_srnl.tuning.bias import check_bias
from torch_srnl.tuning.report import TuningReport
from torch_srnl.tuning.warm_up import tune

__all__ = ["TuningReport", "check_bias", "tune"]
