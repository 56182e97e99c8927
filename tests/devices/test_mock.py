"""The accelerators' tensor path on the mock device: its law, its counts and its waits."""

import warnings
from unittest import mock

import counts
import pytest
import torch

import torch_srnl as srnl
from tests import support
from tests.devices.mock import mock_device, needs_mock
from tests.kernels import test_law
from tests.support import apart, unwarned

pytestmark = needs_mock

SHAPES = [(32, 3, 3, 3), (32,), (64, 32, 3, 3), (64,), (128, 64, 3, 3), (10, 128), (10,)]


def costs():
    return {
        (kind.__name__, wall, name): counts.tensor_path(kind, wall, shapes, **options)
        for kind in (srnl.PSGLD, srnl.SRNSGLD)
        for wall in ("ball", "box")
        for name, shapes, options in [
            ("group", SHAPES, {}),
            ("rows", SHAPES, {"scope": "row"}),
            ("more rows", 3 * SHAPES, {"scope": "row"}),
            ("skip", SHAPES, {"nonfinite": "skip"}),
        ]
    }


@pytest.mark.slow
def test_a_step_keeps_to_its_budget():
    found = apart(costs)
    for (kind, wall, name), cost in found.items():
        assert (cost.waits == 0) if name == "skip" else (cost.waits <= 6 and cost.operations <= 200)
        assert name != "group" or cost.copies <= {"PSGLD": 60, "SRNSGLD": 300}[kind]
        assert name != "more rows" or cost.operations <= found[kind, wall, "rows"].operations + 5


def step_rows(kind, constraint, nonfinite):
    """Rows of several sizes, of two chains. The second chain's gradient is NaN."""
    with mock_device() as device, unwarned():
        params = [torch.randn(shape).to(device) for shape in [(2, 3, 9), (2, 4, 5), (2, 6, 5)]]
        options = {"constraint": constraint, "chains": 2, "scope": "row", "nonfinite": nonfinite}
        sampler = kind([param.requires_grad_() for param in params], 1e-4, **options)
        start = [param.detach().cpu().clone() for param in params]
        for param in params:
            param.grad = torch.ones_like(param)
        params[1].grad[1, 2, 3] = torch.nan
        if nonfinite == "raise":
            with pytest.raises(FloatingPointError, match="gradient of parameter 1 of group 0"):
                sampler.step()
        else:
            sampler.step()
            assert sampler.diagnostics()["moves"] == 26
        for param, before in zip(params, start, strict=True):
            moved = (param.detach().cpu() != before).any(-1)
            assert moved.all(-1).tolist() == [nonfinite == "skip", False]
            assert constraint.contains(param.detach().cpu()).all()
        assert not moved[1].any()


def step_all_rows():
    for kind in (srnl.SRNSGLD, srnl.ReflectedSGHMC):
        for constraint in (srnl.Ball(1.0), srnl.Box(1, 2), srnl.Simplex()):
            for nonfinite in ("raise", "skip"):
                step_rows(kind, constraint, nonfinite)


def test_rows_that_step_together_keep_their_sets_and_their_chains():
    apart(step_all_rows)


def hit_the_cap():
    with mock_device() as device:
        x = torch.zeros(50, device=device, requires_grad=True)
        sampler = srnl.SRNSGLD(
            [x], 1e-2, constraint=srnl.Box(0), skew=5.0, max_iterations=2, seed=0
        )
        x.grad = torch.ones_like(x)
        with pytest.warns(srnl.SamplerWarning, match="cap on iterations"):
            sampler.step()


def test_a_step_itself_warns_of_a_capped_solve():
    apart(hit_the_cap)


def on_the_mock(test, *arguments):
    with mock_device(), mock.patch.object(support, "DEVICE", "mock"), warnings.catch_warnings():
        warnings.simplefilter("error", srnl.SamplerWarning)
        torch.manual_seed(0)
        getattr(test_law, test)(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        *(
            pytest.param(
                ("test_ball_and_box_at_a_large_step", name, "auto"), marks=pytest.mark.exhaustive
            )
            for name in ("ball", "box")
        ),
        ("test_after_tuning_on_badly_scaled_coordinates", srnl.PSGLD, "raise"),
        ("test_kinetic_sampler", "ball", None),
    ],
    ids=["ball", "box", "tuned", "kinetic"],
)
def test_the_law(call):
    """``make check-device DEVICE=mock`` runs all of these tests."""
    apart(on_the_mock, *call)


def sample_and_step_in_a_hierarchy():
    from tests.tuning.test_funnels import arbitrary_hierarchy

    hierarchy, options = arbitrary_hierarchy(), {"chains": 4, "seed": 0}
    with mock_device(has_float64=False) as device, unwarned():
        brief = {"batched": True, "max_draws": 4, "max_seconds": 1, "device": device}
        samples = srnl.sample(lambda x: -x.square().sum(-1), {"x": [0.0] * 2}, **brief, **options)
        x = torch.zeros(4, 4).to(device).requires_grad_()
        sampler = srnl.ReflectedHMC([x], 1e-3, **options)
        sampler.param_groups[0]["hierarchy"] = hierarchy
        sampler.step(lambda: x.square().sum(-1))
        return samples["x"], x.detach().cpu()


@pytest.mark.slow
def test_sample_and_a_hierarchy_need_no_float64():
    draws, moved = apart(sample_and_step_in_a_hierarchy)
    assert draws.isfinite().all()
    assert moved.any()
