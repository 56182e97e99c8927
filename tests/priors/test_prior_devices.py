"""Priors on the mock accelerator."""

import counts
import pytest
import torch
from torch import distributions as td

import torch_srnl as srnl
from tests.devices.mock import mock_device, needs_mock
from tests.support import apart

pytestmark = [needs_mock, pytest.mark.slow]

ROWS = torch.tensor([[1.0], [2.0], [3.0]])
CASES = [
    {"prior": srnl.CenteredNormal(0.1), "constraint": srnl.Ball(0.02, center="start")},
    {"prior": {"a": td.Normal(ROWS, ROWS / 2), "b": td.Cauchy(0.0, ROWS)}},
    {"prior": td.Gamma(2.0, 1.0)},
    {"prior": lambda named: -(named["a"].sum() * named["b"]).square().sum() / 100},
]


def noiseless_steps(device, **options):
    """The parameters after three steps, and how often the last one waited for the device."""
    starts = {"a": ROWS * torch.ones(2, 3, 4), "b": ROWS * torch.ones(2, 3, 5)}
    params = {name: x.to(device).requires_grad_() for name, x in starts.items()}
    sampler = srnl.PSGLD(params.items(), 1e-2, temperature=0, chains=2, **options)
    for _ in range(3):
        for x in params.values():
            x.grad = torch.ones_like(x)
        with counts.Counter(lambda tensor: not tensor.is_cpu) as counter:
            sampler.step()
    return [x.detach().cpu() for x in params.values()], counter.waits


def compare_with_the_cpu():
    for case in CASES:
        for scope in ("group", "row"):
            expected, _ = noiseless_steps("cpu", scope=scope, backend="tensor", **case)
            for nonfinite in ("raise", "skip"):
                with mock_device(has_float64=False) as device:
                    found, waits = noiseless_steps(device, scope=scope, nonfinite=nonfinite, **case)
                torch.testing.assert_close(found, expected)
                assert nonfinite == "raise" or not waits, (case, scope)


def test_a_device_gives_the_cpus_steps_and_need_not_be_waited_for():
    apart(compare_with_the_cpu)
