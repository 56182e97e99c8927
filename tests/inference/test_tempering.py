"""``sample(tempering=True)``: the weights of modes and the evidence, against exact answers."""

import math
import os
import pickle
import shutil
import sys
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import special, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Binomial, Categorical, Dirichlet, Gamma, MixtureSameFamily, Normal
from zoo.tempered import EVIDENCES, MODES, log_normal, mixture

import torch_srnl as srnl
from tests.support import (
    FIXTURES,
    exhaustive,
    pyro_or_skip,
    slow,
    standard_errors,
    torchrun,
    unwarned,
)
from torch_srnl import Box, SamplerWarning, sample
from torch_srnl.kernels import tempering
from torch_srnl.target import target_of
from torch_srnl.target.redraw import Drawn, redrawn

LOOSE = {"seed": 0, "ess": 200, "r_hat": 1.1}

TWO_MODES = mixture([0.25, 0.75], [[-2.0], [2.0]], [0.3, 0.15], Box(-4, 4))


def assert_evidence(samples, truth):
    assert samples.log_evidence_se < 0.075
    assert abs(samples.log_evidence - truth) < 4 * samples.log_evidence_se


def weighs_modes(problem, samples):
    errors = standard_errors(problem.indicators(samples), torch.tensor(problem.weights), scale=0.5)
    return errors.max() < 4


def has_the_law_of_two_modes(samples):
    x = samples["x"]
    squares = ((x - 2 * x.sign()) / torch.where(x < 0, 0.3, 0.15)).square()
    return weighs_modes(TWO_MODES, samples) and standard_errors(squares, 1.0).max() < 4


@pytest.fixture(scope="module")
def two_modes():
    return TWO_MODES.sample(**LOOSE | {"ess": 1200})  # so that a weight's error is well below 0.025


def test_two_modes_get_their_weights_and_their_widths(two_modes):
    assert two_modes.converged
    assert has_the_law_of_two_modes(two_modes)
    assert_evidence(two_modes, TWO_MODES.log_evidence)


def test_that_judge_fails_a_wrong_a_frozen_and_an_exploded_sampler(two_modes):
    with unwarned(), mock.patch("torch_srnl.tuning.tempering._LONGEST_ROUND", 40):
        for chance in (1.0, 0.0):  # every swap is taken, or each chain is frozen in its mode
            with mock.patch.object(tempering, "swap_chances", lambda _, v, c=chance: v[1:] * 0 + c):
                assert not has_the_law_of_two_modes(TWO_MODES.sample(seed=0, max_draws=150))
    exploded = two_modes["x"]
    exploded[:3] += 1e3
    assert not has_the_law_of_two_modes({"x": exploded})


def test_the_result_has_the_posterior_alone_and_tells_of_the_ladder(two_modes):
    x, ladder = two_modes["x"], two_modes.ladder
    assert x.shape == (32, two_modes.draws, 1)
    expected = torch.vmap(TWO_MODES.log_likelihood)(x.flatten(0, 1))
    assert torch.allclose(two_modes.statistics["lp"].flatten().float(), expected, atol=1e-4)
    assert (ladder["beta"][0], ladder["beta"][-1]) == (0, 1)
    assert np.ptp(ladder["swap_rejection"][1:]) < 0.1
    assert f"log evidence is {two_modes.log_evidence:.2f}" in repr(two_modes)
    assert pickle.loads(pickle.dumps(two_modes)).round_trips == two_modes.round_trips > 100


@pytest.mark.parametrize(
    "name", [slow(k) if k == "cut by the wall" else exhaustive(k) for k in MODES if "tenf" not in k]
)
def test_modes_are_weighed_from_a_start_in_the_least(name):
    problem = MODES[name]()
    samples = problem.sample(seed=0, r_hat=1.03)
    assert weighs_modes(problem, samples)
    assert_evidence(samples, problem.log_evidence)


IN_CI = ("Ball", "Simplex", "Simplex, in logarithms", "Ordered, in logarithms")


@pytest.mark.parametrize("name", [slow(k) if k in IN_CI else exhaustive(k) for k in EVIDENCES])
def test_the_evidence_in_each_kind_of_set(name):
    problem = EVIDENCES[name]()
    assert_evidence(problem.sample(**LOOSE), problem.log_evidence)


def test_a_likelihood_may_be_zero_on_most_of_the_prior():
    def log_likelihood(top):  # of five uniform draws, the largest of which is 7
        return torch.where(top > 7, -5 * top.log(), -math.inf)

    samples = sample(log_likelihood, {"top": 8.0}, constraint=Box(0, 10), tempering=True, **LOOSE)
    assert samples["top"].min() > 7
    assert_evidence(samples, math.log((7**-4 - 10**-4) / 4 / 10))


@pytest.mark.slow
def test_the_ladder_grows_with_the_barrier_and_each_rung_has_its_own_scale():
    sds = torch.tensor([1e-3, 1.0], dtype=torch.float64)
    samples = sample(
        lambda x: log_normal(x, 3.0, sds).sum(),
        {"x": torch.zeros(2, dtype=torch.float64)},
        prior=Normal(0, 1000),
        tempering=True,
        **LOOSE,
    )
    assert_evidence(samples, 2 * stats.norm.logpdf(3, 0, 1000))
    assert standard_errors(((samples["x"] - 3) / sds).square(), 1.0).max() < 4
    assert len(samples.ladder["beta"]) > 20
    assert min(samples.ladder["acceptance_rate"]) > 0.6


@pytest.mark.slow
def test_a_pyro_model_with_a_discrete_site_and_a_set():
    pyro, dist = pyro_or_skip()
    y = torch.tensor([1.1, 0.7, 1.6])

    def model():
        side = pyro.sample("side", dist.Bernoulli(0.3))
        mean = pyro.sample("mean", dist.Normal(2 * side - 1, 1.0))
        with pyro.plate("row", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    grid = np.linspace(0, 8, 8001)
    prior = 0.3 * stats.norm.pdf(grid, 1) + 0.7 * stats.norm.pdf(grid, -1)
    likelihood = stats.norm.logpdf(y.numpy()[:, None], grid).sum(0)
    samples = srnl.sample_pyro(model, constraint=Box(0), tempering=True, **LOOSE)
    assert_evidence(samples, special.logsumexp(likelihood, b=prior / prior.sum()))


@pytest.mark.slow
def test_a_pyro_model_with_a_bijection_and_a_factor():
    pyro, dist = pyro_or_skip()

    def model():
        top = pyro.sample("top", dist.Uniform(1.0, 2.0))
        pyro.factor("tilt", 3 * pyro.sample("x", dist.Uniform(0.0, top)).log())

    samples = srnl.sample_pyro(model, tempering=True, **LOOSE)
    assert_evidence(samples, math.log(15 / 16))


def two_humps():
    return MixtureSameFamily(Categorical(torch.ones(2)), Normal(torch.tensor([-5.0, 5.0]), 0.3))


def model_with_two_humps():
    pyro, dist = pyro_or_skip()
    side = pyro.sample("side", dist.Bernoulli(0.5))
    x = pyro.sample("x", dist.Normal(10 * side - 5, 0.3))
    pyro.sample("y", dist.Normal(x, 3.0), obs=torch.tensor(1.0))


@pytest.mark.parametrize("in_pyro", [False, slow(True)])
def test_the_modes_of_a_prior_are_found(in_pyro):
    options = {"start": {"x": -5.0}, "jitter": 0.01, "tempering": True, "chains": 16} | LOOSE
    if in_pyro:
        pyro_or_skip()
        samples = srnl.sample_pyro(model_with_two_humps, **options)
    else:
        samples = sample(lambda x: log_normal(x, 1.0, 3.0), prior=two_humps(), **options)
    masses = stats.norm.pdf(1, [-5, 5], math.hypot(3, 0.3)) / 2
    assert_evidence(samples, math.log(masses.sum()))
    assert standard_errors(samples["x"] > 0, masses[1] / masses.sum()) < 4


@pytest.mark.parametrize(
    "law", [Dirichlet(torch.tensor([0.3, 2.0, 0.5])), Gamma(torch.full((3,), 0.02), 1)]
)
def test_exact_draws_keep_the_law_of_the_stepped_variables(law):
    """These have a simplex's sum of weights, and a tail beyond the least number of float32."""
    count, is_simplex = 20_000, isinstance(law, Dirichlet)
    region = srnl.Simplex() if is_simplex else Box(0)
    target, _ = target_of(lambda x: x.sum(-1), {"x": torch.full((1, 3), 1 / 3)}, {"x": region})
    target = target.with_parts([target.parts[0].with_softplus_scales(torch.full((3,), math.inf))])
    exact = Gamma(law.concentration.double(), 1.0)
    u = exact.sample((count,)).log().float()
    moved = redrawn(target, u, [Drawn(torch.arange(3), law.sample((count,)))])
    assert (moved != u).any(-1).double().mean() > 0.1
    assert min(stats.ks_2samp(moved, exact.sample((count,)).log()).pvalue) > 1e-4


@pytest.mark.slow
def test_a_factorisation_that_fails_under_the_prior_is_no_error():
    pyro, dist = pyro_or_skip()

    def model():
        noise = pyro.sample("noise", dist.LogNormal(-2.0, 3.0))
        law = dist.MultivariateNormal(torch.zeros(2), 1 + noise**2 * torch.eye(2))
        pyro.sample("y", law, obs=torch.tensor([0.0, 1.0]))

    variances = np.exp(2 * stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1], -2, 3))
    logs = sum(stats.norm.logpdf(0.5**0.5, 0, np.sqrt(variances + k)) for k in (0, 2))
    samples = srnl.sample_pyro(model, tempering=True, chains=8, **LOOSE)
    assert_evidence(samples, special.logsumexp(logs) - math.log(len(logs)))


@pytest.mark.parametrize(
    ("hole", "message"),
    [
        (lambda x: (x + 1).log(), "was NaN"),
        (lambda x: torch.distributions.Exponential(x + 1).log_prob(torch.tensor(1.0)), "raised at"),
    ],
)
def test_a_hole_in_the_posterior_warns(hole, message):
    with pytest.warns(SamplerWarning, match=message):
        sample(
            lambda x: 0 * hole(x), {"x": 0.0}, prior=Normal(0, 1), tempering=True, chains=8, **LOOSE
        )


def test_chains_in_different_modes_are_told_of_the_option():
    with pytest.warns(SamplerWarning, match="tempering=True"):
        sample(lambda x: -20 * (x.abs() - 2).square(), {"x": 0.0}, seed=0, max_draws=100)


def test_too_few_round_trips_warn():
    with pytest.warns(SamplerWarning, match=r"only \d+ round trips"):
        samples = TWO_MODES.sample(seed=0, max_draws=10)
    assert not samples.converged


@pytest.mark.slow
def test_a_start_in_a_mode_that_the_prior_never_finds_warns():
    needle = mixture([0.5, 0.5], [[-2.0] * 6, [2.0] * 6], [0.01, 1.0], Box(-6, 6))
    with (
        mock.patch("torch_srnl.tuning.tempering._LONGEST_ROUND", 160),
        pytest.warns(SamplerWarning) as caught,
    ):
        sample(
            needle.log_likelihood,
            {"x": [-2.0] * 6},
            constraint=Box(-6, 6),
            tempering=True,
            seed=0,
            max_draws=10,
        )
    assert any("weights of modes and log_evidence may be wrong" in str(w.message) for w in caught)


def test_a_run_whose_ladder_did_not_mix_never_counts_as_converged(tmp_path):
    with (
        mock.patch("torch_srnl.tuning.tempering._LONGEST_ROUND", 160),
        mock.patch("torch_srnl.tuning.tempering._TIMES_NEEDED", math.inf),
        unwarned(),
    ):
        first = sample(**STORED_CALL | LOOSE, directory=tmp_path)
    with pytest.warns(SamplerWarning, match="the ladder had not mixed"):
        resumed = sample(**STORED_CALL | LOOSE, directory=tmp_path)
    assert len(first.warnings) == 1  # so the draws met their goal
    assert not first.converged
    assert not resumed.converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_that_spoils_the_evidence_warns(dtype):
    def log_likelihood(p):
        return Binomial(10**6, p).log_prob(torch.tensor(3e5, dtype=dtype))

    start, narrow = {"p": torch.tensor(0.3, dtype=dtype)}, Box(0.299, 0.301)
    with unwarned():
        samples = sample(log_likelihood, start, constraint=narrow, tempering=True, **LOOSE)
    assert any("rounding errors" in text for text in samples.warnings) == (dtype == torch.float32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'x' has none, and its set is not bounded"),
        ({"constraint": Box(0)}, "'x' has none"),
        ({"constraint": {"x": srnl.Ordered(), "z": Box(0, 1)}}, "'x' has none"),
        ({"prior": {"x": Normal(0, 1)}}, "'z' has none"),
        ({"prior": lambda p: -p["x"].square().sum()}, "draws of parameter 'z' from the prior grow"),
        (
            {"prior": lambda p: -p["x"].diff().square().sum() - p["z"] ** 2},
            "draws of parameter 'x'",
        ),
        ({"prior": lambda p: -p["z"].log(), "constraint": Box(0, 2)}, "draws of parameter 'z'"),
        ({"sampler": "PSGLD"}, "needs the exact sampler"),
        ({"sampler": partial(srnl.ReflectedHMC, num_data=5)}, "does not take num_data"),
    ],
)
def test_what_cannot_be_tempered_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sample(
            lambda x, z: -x.square().sum() - z * z,
            {"x": [0.5, 1.0], "z": 0.5},
            tempering=True,
            seed=0,
            **options,
        )


def counts(p):
    return 3 * p.log() + (-p).log1p()


STORED_CALL = {
    "log_density": counts,
    "start": {"p": 0.5},
    "constraint": Box(0, 1),
    "tempering": True,
    "chains": 8,
    "seed": 0,
}


def test_a_run_resumes_as_if_it_had_not_stopped(tmp_path):
    with unwarned():
        whole = sample(**STORED_CALL, max_draws=60)
        sample(**STORED_CALL, max_draws=25, directory=tmp_path)
        resumed = sample(**STORED_CALL, max_draws=60, directory=tmp_path)
    assert torch.equal(resumed["p"], whole["p"])
    assert (resumed.log_evidence, resumed.round_trips) == (whole.log_evidence, whole.round_trips)
    with pytest.raises(FileExistsError, match="its tempering is True, not False"):
        sample(**STORED_CALL | {"tempering": False}, directory=tmp_path)
    with pytest.raises(FileExistsError, match="its log density or its prior differs"):
        sample(**STORED_CALL | {"log_density": lambda p: counts(p) + 1}, directory=tmp_path)


def test_version_1_of_a_tempered_checkpoint_resumes(tmp_path):
    """The fixture is this call with a loose goal, which it met at 20 draws."""
    directory = shutil.copytree(FIXTURES / "sample-v1-tempered", tmp_path / "run")
    stored = srnl.load_samples(directory)["p"]
    samples = sample(**STORED_CALL | LOOSE, directory=directory)
    assert torch.equal(samples["p"][:, :20], stored)
    assert_evidence(samples, special.betaln(4, 2))


def test_tensorboard_shows_the_ladder(tmp_path):
    samples = sample(**STORED_CALL | LOOSE, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    rungs = [(each.step, each.value) for each in events.Scalars("ladder/log10_beta")]
    expected = list(enumerate(np.log10(samples.ladder["beta"][1:]), 1))
    assert np.allclose(rungs, expected, atol=1e-6)
    assert 0 < events.Scalars("tempering/round_trips")[-1].value <= samples.round_trips


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_likelihood_that_refuses_some_of_the_prior_compiles():
    samples = sample(
        lambda sd: Normal(0.0, sd).log_prob(torch.tensor(3.0)) * 40,
        {"sd": 3.0},
        prior=Normal(0, 2),
        tempering=True,
        compile=True,
        chains=8,
        **LOOSE,
    )
    grid = np.linspace(0.01, 10, 1000)
    logs = 40 * stats.norm.logpdf(3, 0, grid) + stats.norm.logpdf(grid, 0, 2)
    assert_evidence(samples, special.logsumexp(logs) + math.log(0.01))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_ranks_pool_their_evidence(tmp_path):
    torchrun(__file__, tmp_path, PYTHONPATH=os.pathsep.join(sys.path))
    first, second = (pickle.loads((tmp_path / str(rank)).read_bytes()) for rank in range(2))
    assert (first.log_evidence, first.chains) == (second.log_evidence, 16)
    assert_evidence(first, special.betaln(4, 2))


if __name__ == "__main__":
    with open(f"{sys.argv[1]}/{os.environ['RANK']}", "wb") as file:
        pickle.dump(sample(**STORED_CALL | LOOSE), file)
