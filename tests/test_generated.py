"""The generated benchmark: its references, its seeds and its judge."""

import numpy as np
import pytest
import torch
from generated import DEVELOPMENT_SEEDS, REPORTED_SEEDS
from generator import SAMPLERS, judge, problem
from generator.choices import Choices
from generator.factors import KINDS, normal_in_ball
from scipy import stats

import torch_srnl as srnl

PROPOSALS = 20_000


def weighted_draws(factor, rng):
    """Importance sampling, in which only the factor's loss and set decide the law."""
    shape = factor.mean.shape
    if isinstance(factor.region, srnl.Simplex | srnl.EachRow):
        rows, shapes = (PROPOSALS, factor.mean.size // shape[-1]), np.full(shape[-1], 0.5)
        x = rng.dirichlet(shapes, rows)
        log_weights = log_density(factor, x) + np.log(x).sum((1, 2)) / 2
        return x.reshape(PROPOSALS, -1), normalised(log_weights)
    centre, covariance = factor.mean, np.diag(factor.sd**2)
    for _ in range(3):  # each proposal is fitted to the last one's weighted draws
        standard = stats.multivariate_t(np.zeros(len(centre)), df=3)
        z = standard.rvs(PROPOSALS, random_state=rng)
        x = centre + z @ np.linalg.cholesky(covariance).T
        weights = normalised(log_density(factor, x) - standard.logpdf(z))
        centre, covariance = weights @ x, np.cov(x.T, aweights=weights)
    return x, weights


def log_density(factor, x):
    x = torch.tensor(x).reshape(-1, *factor.mean.shape)
    return torch.where(inside(factor, x), -factor.loss(x), -torch.inf).numpy()


def inside(factor, x):
    if factor.region is None:
        return torch.ones(len(x), dtype=torch.bool)
    region = srnl.Simplex() if isinstance(factor.region, srnl.EachRow) else factor.region
    return region.contains(x).reshape(len(x), -1).all(1)


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def assert_moments(standardised, weights):
    for values in (standardised, (standardised**2 - 1) / 2):
        estimate = weights @ values
        standard_error = np.sqrt(weights**2 @ (values - estimate) ** 2)
        assert standard_error.max() < 0.05
        assert (abs(estimate) < 4.5 * standard_error).all()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.make.__name__)
def test_each_reference_is_that_of_the_loss_in_the_set(kind):
    size = 3 if kind.fits(3) else 4
    for seed in range(12):
        rng = np.random.default_rng(seed)
        factor = kind.make(Choices(rng, torch.float64), size)
        x, weights = weighted_draws(factor, rng)
        assert_moments((x - factor.mean.ravel()) / factor.sd.ravel(), weights)
        assert inside(factor, torch.tensor(np.stack([factor.start, factor.remote]))).all()


def test_the_quadrature_for_a_large_ball_agrees_with_rejection_sampling():
    size, radius, offset = 10_000, 150.0, 113.0
    rng = np.random.default_rng(0)
    along, across = offset + rng.normal(size=200_000), rng.chisquare(size - 1, 200_000)
    kept = along**2 + across <= radius**2
    mean, variance, variance_across = normal_in_ball(size, radius, offset)
    assert_moments((along[kept, None] - mean) / variance**0.5, np.full(kept.sum(), 1 / kept.sum()))
    assert abs(across[kept].mean() - (size - 1) * variance_across) < 4 * stats.sem(across[kept])


def test_a_seed_stands_for_one_problem():
    def fingerprint(seed):
        case = problem(seed)
        sampler, _, closure = case.sampler()
        assert type(sampler).__name__ == SAMPLERS[seed % len(SAMPLERS)]
        return case.description, *closure().tolist()

    first, second = ([fingerprint(seed) for seed in range(8)] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)
    assert not set(DEVELOPMENT_SEEDS) & set(REPORTED_SEEDS)


@pytest.fixture(params=[stats.norm(), stats.t(5), stats.gamma(0.5)], ids=lambda law: law.dist.name)
def draws(request):
    """Exact and standardised, and as many as the benchmark takes."""
    law = request.param
    return (law.rvs((8, 400, 24), random_state=0) - law.mean()) / law.std()


@pytest.mark.parametrize("exact", [False, True])
def test_the_judge_tells_exact_draws_from_wrong_ones(draws, exact):
    first = np.arange(draws.shape[-1]) == 0
    exploded, one_frozen = draws.copy(), draws.copy()
    exploded[0, -5:] *= 1e4
    one_frozen[0] = draws[0, 0]
    wrong = {
        "too wide": (1.1 if exact else 1.15) * draws,
        "too narrow": (0.9 if exact else 0.85) * draws,
        "one coordinate shifted": draws + 0.2 * first,
        "frozen": np.broadcast_to(draws[:, :1], draws.shape),
        "one chain frozen": one_frozen,
        "exploded": exploded,
        "not finite": np.where(first, np.nan, draws),
    }
    assert judge([draws], exact).verdict == "right"
    for name, spoilt in wrong.items():
        assert judge([draws, spoilt], exact).verdict == "wrong", name


def test_only_the_langevin_samplers_are_granted_a_bias(draws):
    assert judge([1.05 * draws], exact=False).verdict == "right"
    assert judge([1.05 * draws], exact=True).verdict == "wrong"


def test_slow_chains_are_undecided(draws):
    assert judge([draws[:, :18].repeat(20, axis=1)], exact=False).verdict == "undecided"
