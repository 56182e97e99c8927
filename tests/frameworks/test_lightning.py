"""Real Lightning loops: interrupted, in mixed precision, and in spawned processes."""

import os
import sys
from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.frameworks.test_loops import assert_same_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning:lightning"),
]


@pytest.fixture
def fit():
    pytest.importorskip("lightning")
    from tests.frameworks.lightning_task import fit

    return fit


def test_an_interrupted_run_resumes(fit, tmp_path):
    whole = fit(tmp_path / "whole", 4)
    fit(tmp_path / "resumed", 2)
    assert torch.equal(fit(tmp_path / "resumed", 4, tmp_path / "resumed" / "last.ckpt"), whole)
    assert_same_draws(tmp_path / "whole" / "samples", tmp_path / "resumed" / "samples", 12)


def test_a_cyclical_schedule_resumes_within_a_cycle(fit, tmp_path):
    whole = fit(tmp_path / "whole", 4, cyclical=True)
    fit(folder := tmp_path / "resumed", 2, cyclical=True)
    assert torch.equal(fit(folder, 4, folder / "last.ckpt", cyclical=True), whole)
    assert srnl.load_samples(folder / "samples").steps == [4, 8, 12]


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_mixed_precision_follows_the_run_in_float32(fit, precision, tmp_path):
    from lightning.pytorch.plugins import MixedPrecision

    scaler = torch.amp.GradScaler("cpu", init_scale=1024) if precision == "16-mixed" else None
    mixed = fit(tmp_path / "mixed", 4, plugins=[MixedPrecision(precision, "cpu", scaler)])
    exact = fit(tmp_path / "exact", 4)
    assert 0 < (mixed - exact).abs().max() < 0.01
    samples = srnl.load_samples(tmp_path / "mixed" / "samples")
    draws = torch.cat([samples[name].flatten(2) for name in samples], -1)
    assert draws.shape[1] == 12
    assert srnl.Ball(1.6).contains(draws).all()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loopback device")
def test_ddp_spawn_stores_the_chain_that_one_process_would(fit, tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    with mock.patch.dict(os.environ, loopback):  # which also takes back what Lightning sets there
        fit(tmp_path / "spawned", 4, strategy="ddp_spawn", devices=2)
    fit(tmp_path / "single", 4)
    spawned, single = (
        srnl.load_samples(tmp_path / name / "samples") for name in ("spawned", "single")
    )
    assert spawned.draws == 12
    torch.testing.assert_close(dict(spawned), dict(single))
