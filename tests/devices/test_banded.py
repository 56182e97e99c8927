"""The accelerators' tensor path against the kernels' own operations, on the same noise."""

import pytest
import torch

from tests.devices.cases import assert_agrees_with_the_kernel, cases
from torch_srnl.backends.banded.backend import BandedBackend
from torch_srnl.backends.banded.rows import RaggedRows, Rows


def padded_draws(noise, packing):
    rows = (RaggedRows if packing.ragged else Rows)(packing)
    like = rows.lay_out(torch.zeros(packing.count, sum(packing.widths), dtype=packing.like.dtype))
    exponentials = noise.exponential(like, like[0].numel()).view_as(like)
    return rows.join(noise.normal(like)), rows.join(exponentials)


TAKEN = [case for case in cases() if "kinetic" not in case.dynamics or case.layout == "ragged"]


@pytest.mark.parametrize("case", TAKEN, ids=str)
def test_a_step(case):
    tolerance = 1e-8 if case.dtype == torch.float64 else 2e-5
    assert_agrees_with_the_kernel(case, BandedBackend, padded_draws, tolerance)
