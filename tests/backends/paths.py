"""Running a sampler by two back ends, on the same noise."""

from contextlib import nullcontext
from unittest import mock

import torch

import torch_srnl as srnl
from tests.support import unwarned
from torch_srnl.backends.tensor import TensorBackend


def run(shapes, dtype=torch.float64, steps=2, lr=1e-2, sampler=srnl.SRNSGLD, force=1, **options):
    """The parameters and any velocities, end to end, and the sampler's counts."""
    torch.manual_seed(0)
    params = [(0.3 * torch.randn(shape, dtype=dtype)).requires_grad_() for shape in shapes]
    options = {"seed": 1, "weight_decay": 0.5, "num_data": 2, "temperature": 0.7} | options
    with unwarned():
        optimizer = sampler(params, lr, **options)
        for _ in range(steps):
            for param in params:
                param.grad = force * (torch.randn_like(param) - 3 * param.detach())
            optimizer.step()
        velocities = [
            lr**0.5 * each["velocity"] for each in optimizer.state.values() if "velocity" in each
        ]
        state = torch.cat([tensor.detach().flatten() for tensor in params + velocities])
        return state, optimizer.diagnostics()


def only_fused():
    return mock.patch.object(TensorBackend, "propose", side_effect=AssertionError("not fused"))


def assert_paths_agree(
    shapes, tolerance=1e-8, backend="auto", *, hands_over=False, counts=True, **options
):
    """Returns the counts."""
    with nullcontext() if hands_over else only_fused():
        fused, fused_counts = run(shapes, backend=backend, **options)
    reference, reference_counts = run(shapes, backend="tensor", **options)
    torch.testing.assert_close(fused, reference, atol=tolerance, rtol=0)
    assert fused_counts == reference_counts or not counts
    return fused_counts
