"""What `test_triton.py` runs in a process that has Triton's interpreter switched on."""

import warnings
from unittest import mock

import torch

import torch_srnl as srnl
from tests.devices.cases import assert_agrees_with_the_kernel
from tests.support import unwarned
from torch_srnl.kernels import Geometry, Overdamped, Rates


def flat_draws(noise, packing):
    like = torch.zeros(packing.count, sum(packing.widths), dtype=packing.like.dtype)
    return noise.normal(like), noise.exponential(like, like.shape[1])


def compare(case):
    from torch_srnl.backends.gpu.backend import TritonStep

    warnings.simplefilter("ignore", RuntimeWarning)  # numpy's, about lanes that are masked out
    assert_agrees_with_the_kernel(case, TritonStep, flat_draws, 2e-5)


def run_sampler(name):
    """Transposed and half-precision tensors, and one chain whose gradient is NaN."""
    results = []
    for backend in ("triton", "tensor"):
        torch.manual_seed(0)
        params = [0.1 * torch.randn(3, 5, 4).mT, 0.1 * torch.randn(3, 60).bfloat16()]
        options = {"constraint": srnl.Ball(1.0), "chains": 3, "seed": 0, "nonfinite": "skip"}
        with unwarned():
            sampler = getattr(srnl, name)(
                [p.requires_grad_() for p in params], 1e-3, backend=backend, **options
            )
            start = params[0].detach().clone()
            for _ in range(2):
                for param in params:
                    param.grad = -torch.randn_like(param).abs() * param.detach().sign()
                params[0].grad[1, 0, 0] = torch.nan
                sampler.step()
        assert (params[0] == start).flatten(1).all(1).tolist() == [False, True, False]
        results.append((params[0], sampler.state[params[1]]["master"], sampler.diagnostics()))
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


def self_checks():
    from torch_srnl.backends.gpu import tables
    from torch_srnl.backends.gpu.backend import TritonStep
    from torch_srnl.backends.gpu.self_check import disagreement

    like, upload = torch.zeros(1, 5), TritonStep._upload
    kernel = Overdamped(Geometry(like, srnl.Ball(1.0), 1.0), Rates(0.1))

    def with_a_wrong_sign(step):
        step._numbers[tables.WEIGHT_DECAY] *= -1
        upload(step)

    sound = disagreement(kernel, like)
    with mock.patch.object(TritonStep, "_upload", with_a_wrong_sign):
        return sound, disagreement(kernel, like)
