"""Two real gloo processes on loopback."""

import sys
from pathlib import Path

import pytest
import torch

import torch_srnl as srnl
from tests.distributed.worker import MEAN, SD, SETS
from tests.support import rejection_sample, torchrun

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loopback device"),
    pytest.mark.xdist_group("torchrun"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    torchrun(Path(__file__).with_name("worker.py"), folder)
    return folder


@pytest.fixture
def ranks(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def assert_law(samples, constraint):
    """First and second moments, with standard errors from 20 stretches of each chain."""
    draws = torch.cat([samples["a"], samples["b"]], -1).double()
    inside = (lambda x: x[:, 0].isfinite()) if constraint is None else constraint.contains
    exact = rejection_sample(inside, 50_000, MEAN.tolist(), SD.tolist())
    assert inside(draws.flatten(0, 1).float()).all()

    def moments(x):
        centred = x - exact.mean(0)
        return torch.cat([centred, centred**2, centred * centred.roll(2, -1)], -1)

    stretches = torch.cat([part.mean(1) for part in moments(draws).tensor_split(20, 1)])
    error = (stretches.mean(0) - moments(exact).mean(0)).abs() / (
        stretches.std(0) / len(stretches) ** 0.5
    )
    assert error.max() < 4.5


def test_ddp_replicas_stay_identical_and_sample_the_law(folder, ranks):
    assert torch.equal(ranks[0]["last"], ranks[1]["last"])
    assert "different seeds" in ranks[0]["warnings"][0]
    samples = srnl.load_samples(folder / "ddp")
    assert (samples.chains, samples.draws) == (1, 5900)
    assert_law(samples, SETS["ball"])


def test_independent_ranks_open_as_one_run(folder):
    with pytest.warns(srnl.SamplerWarning, match=r"stored \[5900, 5907\] draws"):
        samples = srnl.load_samples(folder / "independent")
    assert samples["a"].shape == (2, 5900, 4)
    assert torch.equal(
        srnl.load_samples(folder / "independent", rank=1)["a"][0, :5900], samples["a"][1]
    )
    assert samples["a"][:, :, 0].diff().corrcoef()[0, 1].abs() < 4 / 5900**0.5
    assert_law(samples, SETS["ball"])


@pytest.mark.parametrize(("processes", "chains"), [("replicated", 1), ("independent", 2)])
def test_the_exact_sampler(folder, processes, chains):
    samples = srnl.load_samples(folder / f"exact-{processes}")
    assert samples.statistics["diverging"].shape == (chains, 980)
    assert len(samples["a"][:, -1].unique(dim=0)) == chains
    assert_law(samples, SETS["ball"])


@pytest.mark.parametrize("name", SETS)
def test_sharded_parameters_sample_the_law(folder, name):
    assert_law(srnl.load_samples(folder / f"fsdp-{name}"), SETS[name])


def test_sharded_checkpoints_errors_and_empty_shards(ranks):
    for found in ranks:
        assert torch.equal(*found["resumed"])
        assert all(srnl.Ball(0.5).contains(part) for part in found["by tensor"].split(4))
        assert torch.equal(found["after nan"], found["by tensor"])
        assert "needs the whole vector" in found["refusal"]


def test_wrappers_that_hide_their_shards_are_refused_by_name(ranks):
    for found in ranks:
        assert "FullyShardedDataParallel (FSDP1)" in found["FSDP1"]
        assert "FullyShardedDataParallel (FSDP1)" in found["FSDP1, original"]
        assert "ZeroRedundancyOptimizer is not supported" in found["ZeRO"]
        assert "not replicas" in found["stages"]


def test_shards_that_are_swapped_in_later(ranks):
    assert all(torch.equal(*found["swapped"]) for found in ranks)


@pytest.mark.parametrize("name", ["DDP", "FSDP2", "FSDP2 by rows"])
def test_tune_on_a_network(name, ranks):
    (lr, preconditioner, weights, loss), other = (found["networks"][name] for found in ranks)
    assert (lr, preconditioner) == (other[0], ("diagonal",))
    assert torch.equal(weights, other[2])
    assert "rows" in name or srnl.Ball(9.0).contains(weights)
    assert max(loss, other[3]) < 0.3  # chance has 0.69
