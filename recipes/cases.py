"""The four cases of a fair comparison: with and without a skew J, with and without a matrix D.

Within each pair, `PSGLD` and `SRNSGLD` have the same D and the same target for the bias, and J is
not zero. Each runs at the step that `tune` gives it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_srnl import PSGLD, SRNSGLD, TuningReport, tune

PLAIN, SKEW, PRECONDITIONED, BOTH = "PSGLD", "SRNSGLD", "PSGLD with D", "SRNSGLD with D"

MILD_BAND = 0.5
"""The band's strength where `tune` finds no use for a skew. It makes J about as large as D."""

Sampler = PSGLD | SRNSGLD
Make = Callable[..., tuple[Sampler, Callable[[], Any]]]
"""From a sampler's class and options to a new sampler and its closure."""


def tuned(case: str, make: Make) -> tuple[Sampler, Callable[[], Any], list[TuningReport]]:
    """One case's sampler and closure, and the reports of the warm-ups that it took."""
    sampler, closure = make(SRNSGLD if case == SKEW else PSGLD)
    reports = [tune(sampler, closure, preconditioner=case in (PRECONDITIONED, BOTH))]
    if case == BOTH or (case == SKEW and reports[0].skew == ("none",)):
        group = sampler.param_groups[0]
        matrix, size = group["preconditioner"], group["params"][0].shape[-1]
        sampler, closure = make(SRNSGLD, preconditioner=matrix, skew=mild_band(size, matrix))
        reports.append(tune(sampler, closure, skew=False, preconditioner=False))
    return sampler, closure, reports


def mild_band(size: int, preconditioner: Tensor | None) -> Tensor:
    """The paper's band, in the coordinates in which D is the identity."""
    above = torch.full((size - 1,), MILD_BAND, dtype=torch.float64).diag(1)
    if preconditioner is not None:
        root = torch.linalg.cholesky(preconditioner)
        above = root @ above @ root.T
    return above - above.T
