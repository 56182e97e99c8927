"""Carrying the exact sampler's settings from an approximate loss to the true one."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

from torch_srnl.core.messages import SamplerWarning
from torch_srnl.core.types import LossClosure
from torch_srnl.optim import Sampler, last_statistics, mark_tuned
from torch_srnl.tuning.report import TuningReport

_STEPS = 24
"""The number of trajectories over which lr is adjusted."""

_ACCEPTANCE = 0.8
"""The acceptance rate that is aimed at."""

_GAIN = 2.0
"""The first change of log lr, per unit of excess acceptance. It falls with the root of the step."""

_MOST_SHRINKAGE = 8.0
"""A step that has to shrink by this factor shows that the metric does not carry over."""


def refit_step(sampler: Sampler, closure: LossClosure, report: TuningReport) -> TuningReport | None:
    """Let one group's lr follow the acceptance, and keep the trajectories' duration.

    Returns:
        The report brought up to date, or None if the sampler needs tuning anew.
    """
    [group] = sampler.param_groups
    first, gradients = group["lr"], report.gradients
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplerWarning)  # of a step that is not kept
        for number in range(1, _STEPS + 1):
            sampler.step(closure)
            statistics = last_statistics(sampler)
            excess = float(statistics["acceptance_rate"].mean()) - _ACCEPTANCE
            group["lr"] = min(group["lr"] * math.exp(_GAIN * excess / math.sqrt(number)), first)
            gradients += int(statistics["n_steps"][0])
    if group["lr"] < first / _MOST_SHRINKAGE:
        return None
    steps = group["leapfrog_steps"] = group["leapfrog_steps"] * math.sqrt(first / group["lr"])
    mark_tuned(sampler)
    return replace(report, lr=(group["lr"],), leapfrog_steps=steps, gradients=gradients)
