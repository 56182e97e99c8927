"""What can be shown of the accelerator's path without one."""

import collections
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_srnl as srnl
from tests.support import ROOT, unwarned
from torch_srnl.core import tensors


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function.__name__.split(".")[0]] += 1
        return function(*args, **(kwargs or {}))


def on_meta(sampler, tensors=2, **options):
    """Meta tensors have no values, so any read of one or copy to the host raises."""
    params = [
        torch.empty(3, 12 // tensors, device="meta", requires_grad=True) for _ in range(tensors)
    ]
    for param in params:
        param.grad = torch.empty_like(param)
    return params, sampler(params, 1e-4, chains=3, max_iterations=5, **options)


CHECKED_ON_THE_HOST = ("cholesky", "eigh", "eigvalsh", "inv", "solve", "svd")
"""These wait for a real device, though not for a meta tensor."""

SETS = [
    None,
    srnl.Ball(1.0),
    srnl.Box(-1, 1),
    srnl.Simplex(),
    srnl.L1Ball(1.0),
    srnl.Ordered(),
    srnl.Ellipsoid(torch.eye(12)),
    srnl.Polytope(-torch.eye(12), torch.ones(12)),
    srnl.Intersection(srnl.Ball(1.0), srnl.Box(0)),
]


@pytest.mark.parametrize("constraint", SETS)
@pytest.mark.parametrize("sampler", [srnl.PSGLD, srnl.SRNSGLD])
def test_skipping_never_reads_the_device(constraint, sampler):
    params, optimizer = on_meta(sampler, constraint=constraint, nonfinite="skip")
    spies = {name: mock.Mock(wraps=getattr(torch.linalg, name)) for name in CHECKED_ON_THE_HOST}
    with mock.patch.multiple(torch.linalg, **spies):
        optimizer.step()
    assert all(call.args[0].is_cpu for spy in spies.values() for call in spy.call_args_list)
    assert params[0]._version == 1


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (srnl.SRNSGLD, {"boundary": "project"}),
        (srnl.SRNSGLD, {"boundary": "mirror"}),
        (srnl.SRNSGLD, {"preconditioner": torch.eye(12) + 1}),
        (srnl.ReflectedSGHMC, {}),
    ],
)
@pytest.mark.parametrize("constraint", SETS[1:3])
def test_nor_do_the_other_rules_and_samplers(constraint, sampler, options):
    params, optimizer = on_meta(sampler, constraint=constraint, nonfinite="skip", **options)
    optimizer.step()
    assert params[0]._version == 1


@pytest.mark.parametrize("constraint", [srnl.SpectralBall(1.0), srnl.PositiveSemidefinite()])
def test_the_manual_names_the_sets_whose_decompositions_wait(constraint):
    """torch checks the result of ``eigh`` on the host, which a meta tensor does not show."""
    x = torch.empty(2, 2, device="meta", requires_grad=True)
    x.grad = torch.empty_like(x)
    sampler = srnl.PSGLD([x], 1e-4, constraint=constraint, nonfinite="skip", max_iterations=1)
    with Operations() as seen:
        sampler.step()
    assert seen.counts["_linalg_eigh"]
    page = (ROOT / "docs/training-loops.md").read_text()
    waits = page.partition("### What waits for the device")[2]
    assert f"`{type(constraint).__name__}`" in waits


def test_the_arithmetic_does_not_grow_with_the_number_of_tensors():
    counts = []
    for number in (2, 12):
        _, sampler = on_meta(srnl.SRNSGLD, number, constraint=srnl.Ball(1.0), nonfinite="skip")
        sampler.step()
        with Operations() as seen:
            sampler.step()
        counts.append({name: count for name, count in seen.counts.items() if "view" not in name})
    assert counts[0] == counts[1]
    assert counts[0]["_foreach_copy_"] == 1


@pytest.mark.parametrize("constraint", SETS[1:])
def test_fixed_iteration_counts_reach_the_cpus_answer(constraint, monkeypatch):
    """The branches of a step that never waits, run on CPU tensors that pretend to be elsewhere."""
    z = torch.randn(4, 12, dtype=torch.float64)
    expected = srnl.skew_project(z, constraint, 1.0)
    monkeypatch.setattr(tensors, "_HOST_TYPES", ())
    with unwarned(), tensors.never_waiting():
        torch.testing.assert_close(
            srnl.skew_project(z, constraint, 1.0), expected, atol=1e-6, rtol=0
        )
