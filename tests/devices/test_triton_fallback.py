"""Where Triton cannot run at all, torch operations take over with one warning."""

import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.support import ROOT
from torch_srnl.backends import gpu


@pytest.fixture(autouse=True)
def _no_fault_is_known(monkeypatch):
    monkeypatch.setattr(gpu, "_faults", {})


def two_runs(backend):
    """Of two kinds, each of which has a check of its own."""
    results = []
    for kind, size in ((srnl.SRNSGLD, 4), (srnl.ReflectedSGHMC, 40)):
        x = torch.zeros(size, requires_grad=True)
        x.grad = torch.ones_like(x)
        sampler = kind([x], 1e-3, constraint=srnl.Ball(1.0), seed=0, backend=backend)
        for _ in range(2):
            sampler.step()
        results.append(x)
    return results


def assert_falls_back(cause):
    with pytest.warns(srnl.SamplerWarning, match=f"failed its check.*{cause}") as caught:
        found = two_runs("triton")
    assert [each.filename for each in caught] == [__file__]
    torch.testing.assert_close(found, two_runs("tensor"), atol=0, rtol=0)


@pytest.mark.parametrize("version", ["3.2.0", "3.3.1+git96316ce5"])
def test_an_old_triton_is_named(version, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", SimpleNamespace(__version__=version))
    assert_falls_back(f"need Triton {gpu.LEAST_TRITON} or later, but {version[:5]}")


@pytest.mark.parametrize("version", ["3.4.0", "3.4.0+git1234", "3.10.0", "4.0.0"])
def test_a_recent_triton_is_accepted(version, monkeypatch):
    triton = pytest.importorskip("triton", gpu.LEAST_TRITON)
    monkeypatch.setattr(triton, "__version__", version)
    with mock.patch("torch_srnl.backends.gpu.self_check.disagreement", return_value="a verdict"):
        assert_falls_back("a verdict")


def test_the_manual_states_the_least_version():
    assert f"Triton {gpu.LEAST_TRITON} or later" in (ROOT / "docs/training-loops.md").read_text()


def test_no_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_falls_back("ModuleNotFoundError")


@pytest.mark.parametrize("error", [RuntimeError("no C compiler\nat all"), AssertionError()])
def test_a_kernel_that_does_not_compile(error):
    pytest.importorskip("triton", gpu.LEAST_TRITON)
    with mock.patch("torch_srnl.backends.gpu.backend.TritonStep._launch", side_effect=error):
        assert_falls_back(f"The cause: {type(error).__name__}")


def test_the_warning_gives_the_compilers_own_reason():
    triton = pytest.importorskip("triton", gpu.LEAST_TRITON)
    outer, inner = (
        triton.CompilationError("def kernel():", None, reason) for reason in (None, "no such type")
    )
    outer.__cause__ = inner
    with mock.patch("torch_srnl.backends.gpu.backend.TritonStep._launch", side_effect=outer):
        assert_falls_back("The cause: CompilationError: no such type$")
