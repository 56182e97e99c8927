"""Choosing a sampler's settings, and checking the bias that they leave.

`schedule` runs the rounds of the warm-up, in the `variables` that suit the walls. After each round,
a model of the target chooses new settings: `dense` from full matrices, through `metric`, `skew` and
`step_size`, or `low_rank` from products. For the exact sampler, `trajectories` takes over once the
chains are in the bulk.
"""

from torch_srnl.tuning.bias import check_bias
from torch_srnl.tuning.refit import refit_step
from torch_srnl.tuning.report import TuningReport
from torch_srnl.tuning.warm_up import tune, tune_briefly

__all__ = ["TuningReport", "check_bias", "refit_step", "tune", "tune_briefly"]
