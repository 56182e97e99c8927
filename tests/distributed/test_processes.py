"""Two real gloo processes on loopback."""

import sys
from pathlib import Path

import pytest
import torch
from scipy.optimize import brentq

import torch_srnl as srnl
from tests.controls import explode
from tests.distributed.worker import AUTOMATIC, BALL, COPIES, MEAN, SD, SHARDED_SETS, UPPER
from tests.support import assert_within_bias, rejection_sample, torchrun

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loopback device"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    torchrun(Path(__file__).with_name("worker.py"), folder)
    return folder


@pytest.fixture
def ranks(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def joined(samples):
    return torch.cat([samples["a"], samples["b"]], -1)


def assert_law(draws, exact, bias=0.05):
    """Means, sds and correlations. A frozen and an exploded run must fail the same check."""

    def features(x):
        """A sum's sd shows the correlation of its terms."""
        standard = (x - exact.mean(0)) / exact.std(0)
        return torch.cat([standard, standard + standard.roll(2, -1)], -1)

    moments = features(exact).mean(0), features(exact).std(0)
    assert_within_bias(features(draws), *moments, bias)
    for broken in (torch.zeros_like(draws), explode(draws.clone())):
        with pytest.raises(AssertionError):
            assert_within_bias(features(broken), *moments, bias)


def exact_draws(inside, mean=MEAN, sd=SD):
    return rejection_sample(inside, 50_000, mean.tolist(), sd.tolist())


def assert_law_in_the_ball(samples, bias=0.05):
    assert BALL.contains(joined(samples)).all()
    assert_law(joined(samples), exact_draws(lambda x: x.norm(dim=-1) <= 1), bias)


def test_ddp_replicas_stay_identical_and_sample_the_law(folder, ranks):
    assert torch.equal(ranks[0]["last"], ranks[1]["last"])
    assert "different seeds" in ranks[0]["warnings"][0]
    samples = srnl.load_samples(folder / "ddp")
    assert (samples.chains, samples.draws) == (COPIES, 40)
    assert_law_in_the_ball(samples)


def test_independent_ranks_open_as_one_run(folder):
    with pytest.warns(srnl.SamplerWarning, match=r"stored \[40, 47\] draws"):
        samples = srnl.load_samples(folder / "independent")
    assert samples["a"].shape == (2 * COPIES, 40, 4)
    second = srnl.load_samples(folder / "independent", rank=1)
    assert torch.equal(second["a"][:, :40], samples["a"][COPIES:])
    moves = samples["a"][..., 0].diff().view(2, -1)
    assert moves.corrcoef()[0, 1].abs() < 4 / moves.shape[1] ** 0.5
    assert_law_in_the_ball(samples)


@pytest.mark.parametrize(
    ("processes", "chains"), [("replicated", COPIES), ("independent", 2 * COPIES)]
)
def test_the_exact_sampler(folder, processes, chains):
    samples = srnl.load_samples(folder / f"exact-{processes}")
    assert samples.statistics["diverging"].shape == (chains, 40)
    assert len(samples["a"][:, -1].unique(dim=0)) == chains
    assert_law_in_the_ball(samples, bias=0.01)  # the reference's own error


def test_a_point_that_one_rank_refuses_is_rejected_by_all(ranks):
    draws = ranks[0]["refused"]
    assert draws == ranks[1]["refused"]
    assert max(draws) <= 0
    assert len(set(draws)) > 10


def one_of_many_copies_in_a_ball():
    """Among thousands of coordinates, the wall acts as the prior that puts them on it."""

    def tilted(tilt):
        precision = SD**-2 + tilt
        return MEAN / SD**2 / precision, precision**-0.5

    square = SHARDED_SETS["ball"].radius ** 2 / COPIES
    tilt = brentq(lambda tilt: float(torch.cat(tilted(tilt)).square().sum()) - square, 0, 100)
    return exact_draws(anywhere, *tilted(tilt))


def anywhere(x):
    return x[:, 0].isfinite()


SHARDED_LAWS = {
    "none": lambda: exact_draws(anywhere),
    "ball": one_of_many_copies_in_a_ball,
    "box": lambda: exact_draws(lambda x: ((x >= -1) & (x <= UPPER)).all(-1)),
}


@pytest.mark.parametrize("name", SHARDED_SETS)
def test_sharded_parameters_sample_the_law(folder, name):
    samples = srnl.load_samples(folder / f"fsdp-{name}")
    vectors = torch.cat([samples["a"].flatten(2), samples["b"].flatten(2)], -1)
    assert name == "none" or SHARDED_SETS[name].contains(vectors).all()
    assert_law(joined(samples)[0].transpose(0, 1), SHARDED_LAWS[name]())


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


def test_priors_on_shards_and_on_replicas(ranks):
    assert torch.equal(*(found["replica with a prior"] for found in ranks))
    assert ranks[0]["hyperparameter"] == ranks[1]["hyperparameter"] != 0
    for found in ranks:
        assert "needs whole tensors" in found["priors"].pop("function")
        for sharded, in_one_piece, resumed in found["priors"].values():
            torch.testing.assert_close(sharded, in_one_piece)
            assert torch.equal(sharded, resumed)


def test_shards_that_are_swapped_in_later(ranks):
    assert all(torch.equal(*found["swapped"]) for found in ranks)


@pytest.mark.parametrize("name", ["DDP", "FSDP2", "FSDP2 by rows"])
def test_tune_on_a_network(name, ranks):
    (lr, preconditioner, weights, loss), other = (found["networks"][name] for found in ranks)
    assert (lr, preconditioner) == (other[0], ("diagonal",))
    assert torch.equal(weights, other[2])
    assert "rows" in name or srnl.Ball(9.0).contains(weights)
    assert max(loss, other[3]) < 0.3  # chance has 0.69


@pytest.mark.parametrize("name", AUTOMATIC)
def test_the_ranks_warm_up_as_one_and_resume_within_the_warm_up(name, ranks):
    results = [found["automatic"][name] for found in ranks]
    weights = [each for result in results for each in result["weights"]]
    assert all(torch.equal(each, weights[0]) for each in weights)
    assert len({report for result in results for report in result["reports"]}) == 1
    before, after = torch.tensor([result["errors"] for result in results]).sum(0)
    assert after < before
