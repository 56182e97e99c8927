"""A run of `sample` in a directory: the same call goes on with it, and no other touches it."""

import math
import shutil
from functools import partial

import pytest
import torch
from torch.distributions import Normal

import torch_srnl as srnl
from tests.inference.test_sample import after_steps, interrupt
from tests.support import ROOT, assert_within_bias, unwarned


def gamma(x):
    return (0.5 * x.log() - x).sum()


CALL = {
    "log_density": gamma,
    "start": {"x": [1.0, 2.0]},
    "constraint": srnl.Box(0, math.inf),
    "chains": 8,
    "seed": 0,
    "ess": 300,
    "r_hat": 1.1,
}


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("finished")
    return directory, srnl.sample(**CALL, directory=directory)["x"]


def crash():
    raise OSError("the machine went down")


def test_an_interrupted_run_goes_on_as_if_it_had_not_been(finished, tmp_path):
    with unwarned():
        srnl.sample(**CALL, directory=tmp_path, sampler=after_steps(30, interrupt))
    with pytest.raises(OSError, match="went down"):  # which leaves draws beyond the checkpoint
        srnl.sample(**CALL, directory=tmp_path, sampler=after_steps(60, crash))
    resumed = srnl.sample(**CALL | {"seed": None}, directory=tmp_path)
    assert torch.equal(resumed["x"], finished[1])
    assert torch.equal(srnl.load_samples(tmp_path)["x"], finished[1])
    assert resumed.warnings == ()


def test_a_finished_run_is_returned_and_a_higher_goal_extends_it(finished, tmp_path):
    directory, draws = shutil.copytree(finished[0], tmp_path / "run"), finished[1]
    assert torch.equal(srnl.sample(**CALL, directory=directory)["x"], draws)
    longer = srnl.sample(**CALL | {"ess": 1000, "chains": None}, directory=directory)["x"]
    assert longer.shape[1] > draws.shape[1]
    assert torch.equal(longer[:, : draws.shape[1]], draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"chains": 4}, "number of chains is 8, not 4"),
        ({"sampler": "PSGLD"}, "its sampler is ReflectedHMC"),
        ({"sampler": partial(srnl.ReflectedHMC, temperature=9.0)}, "temperature is 1.0, not 9.0"),
        ({"start": {"x": [1.0]}}, "its parameters differ"),
        ({"constraint": srnl.Box(0, 50)}, "its constraint"),
        ({"prior": Normal(0.0, 1.0)}, "its prior differs"),
        ({"log_density": lambda x: gamma(1.1 * x)}, "its log density"),
        ({"log_density": lambda x: gamma(x) - (x[0] - 5).relu()}, "its log density"),
        ({"log_density": lambda x: gamma(x).where(x[0] < 1.5, -math.inf)}, "its log density"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(finished, change, message):
    before = contents(finished[0])
    with pytest.raises(FileExistsError, match=message):
        srnl.sample(**CALL | change, directory=finished[0])
    assert contents(finished[0]) == before


def test_draws_without_a_sound_checkpoint_are_left_alone(finished, tmp_path):
    directory = shutil.copytree(finished[0], tmp_path / "run")
    checkpoint = directory / "checkpoint-0.pt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(ValueError, match="is damaged"):
        srnl.sample(**CALL, directory=directory)
    checkpoint.unlink()
    with pytest.raises(FileExistsError, match="no checkpoint"):
        srnl.sample(**CALL, directory=directory)
    assert torch.equal(srnl.load_samples(directory)["x"], finished[1])


def funnel(v, x):
    return Normal(0.0, 3.0).log_prob(v) + Normal(0.0, (v / 2).exp()).log_prob(x).sum()


STORED_CALL = {"log_density": funnel, "start": {"v": 0.0, "x": [0.0] * 2}, "chains": 16, "seed": 0}


def test_version_1_of_the_checkpoint_resumes(tmp_path):
    """The fixture is this call with a loose goal, which it met at 20 draws."""
    directory = shutil.copytree(ROOT / "tests" / "fixtures" / "sample-v1", tmp_path / "run")
    stored = srnl.load_samples(directory)["v"]
    samples = srnl.sample(**STORED_CALL, directory=directory)
    assert torch.equal(samples["v"][:, :20], stored)
    assert_within_bias(samples["v"], 0.0, 3.0, bias=0)
