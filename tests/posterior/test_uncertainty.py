"""Against closed forms, SciPy and scikit-learn."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.calibration import calibration_curve

import torch_srnl as srnl
from tests.support import standard_errors


def test_entropies_are_scipys_also_with_zeros():
    draws = np.random.default_rng(0).dirichlet([0.3] * 4, (3, 20, 5, 2))
    draws[0, 0, 0, 0] = [0, 1, 0, 0]
    found = srnl.classification_uncertainty(draws)
    mean = draws.mean((0, 1))
    np.testing.assert_allclose(found["mean"], mean)
    np.testing.assert_allclose(found["entropy"], stats.entropy(mean, axis=-1))
    np.testing.assert_allclose(
        found["expected_entropy"], stats.entropy(draws, axis=-1).mean((0, 1))
    )
    divergences = stats.entropy(draws, np.broadcast_to(mean, draws.shape), axis=-1)
    np.testing.assert_allclose(found["mutual_information"], divergences.mean((0, 1)))


def test_the_mutual_information_of_a_dirichlet_law_is_its_closed_form():
    alpha = np.array([0.5, 2.0, 4.0])
    mean, total = alpha / alpha.sum(), alpha.sum()
    exact = stats.entropy(mean) + mean @ (special.digamma(alpha + 1) - special.digamma(total + 1))
    draws = np.random.default_rng(0).dirichlet(alpha, (4, 2000, 64))
    found = srnl.classification_uncertainty(draws)["mutual_information"]
    assert standard_errors(found[:, None], exact) < 4


def test_two_classes_may_come_as_one_probability():
    chances = torch.rand(2, 9, 4, generator=torch.Generator().manual_seed(0))
    both = srnl.classification_uncertainty(torch.stack([1 - chances, chances], -1))
    for given in (chances, chances[..., None]):
        found = srnl.classification_uncertainty(given)
        torch.testing.assert_close(found["mean"], given.mean((0, 1)))
        torch.testing.assert_close(found["mutual_information"], both["mutual_information"])


def test_intervals_are_the_quantiles_of_the_mixture_with_noise_that_depends_on_the_input():
    random = np.random.default_rng(0)
    means, sds = random.normal(1e4, 3, (2, 5, 3)), random.lognormal(0, 2, (2, 5, 3))
    found = srnl.regression_uncertainty(means, sds, mass=0.8)
    for case in range(3):
        law = stats.norm(means[..., case], sds[..., case])
        for end, level in (("low", 0.1), ("high", 0.9)):
            exact = optimize.brentq(lambda y, law=law, p=level: law.cdf(y).mean() - p, 0, 2e4)
            assert float(found[end][case]) == pytest.approx(exact, abs=1e-7)
        assert found["sd"][case] ** 2 == pytest.approx(
            law.moment(2).mean() - law.mean().mean() ** 2
        )


def test_a_gaussian_posterior_gives_the_gaussian_predictive_law():
    levels = (torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000
    means = (1 + 2 * torch.special.ndtri(levels)).view(4, -1, 1).expand(-1, -1, 2)
    noise = torch.tensor([0.5, 3.0], dtype=torch.float64)
    sd, z = (4 + noise**2).sqrt(), stats.norm.ppf(0.95)
    exact = {"mean": 1 + 0 * sd, "sd": sd, "low": 1 - z * sd, "high": 1 + z * sd}
    exact |= {"aleatoric_variance": noise**2, "epistemic_variance": 4 + 0 * sd}
    torch.testing.assert_close(srnl.regression_uncertainty(means, noise), exact, rtol=1e-4, atol=0)


def test_the_reliability_plot_is_scikit_learns_curve():
    random = np.random.default_rng(0)
    chances, labels = random.dirichlet([0.5] * 3, 500), random.integers(3, size=500)
    top, bottom = srnl.plot_reliability(chances, labels, bins=10).axes
    accuracy, confidence = calibration_curve(chances.argmax(1) == labels, chances.max(1), n_bins=10)
    np.testing.assert_allclose(top.lines[0].get_data(), [confidence, accuracy])
    assert sum(bar.get_height() for bar in bottom.patches) == 500


@pytest.mark.parametrize("true_sd", [1.0, 2.0])
def test_the_coverage_plot_is_the_closed_form(true_sd):
    count = 2000
    targets = true_sd * stats.norm.ppf((np.arange(count) + 0.5) / count)
    [axes] = srnl.plot_coverage(torch.zeros(1, 3, count), targets, 1.0).axes
    masses, covered = axes.lines[0].get_data()
    exact = 2 * stats.norm.cdf(stats.norm.ppf((1 + masses) / 2) / true_sd) - 1
    np.testing.assert_allclose(covered, exact, atol=2 / count)


ONE_AXIS = torch.linspace(0, 9, 60).sin().view(5, 4, 3).softmax(-1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srnl.classification_uncertainty(ONE_AXIS), r"probabilities\[None\]"),
        (lambda: srnl.classification_scores(ONE_AXIS, [0, 1, 2, 0]), r"probabilities\[None\]"),
        (lambda: srnl.classification_uncertainty(ONE_AXIS[0]), r"\(chain, draw, case"),
        (lambda: srnl.classification_uncertainty(ONE_AXIS[None].log()), "not probabilities"),
        (lambda: srnl.classification_uncertainty(ONE_AXIS[None] * math.nan), "not probabilities"),
        (lambda: srnl.regression_uncertainty(ONE_AXIS[..., :1], 1.0), r"predictions\[None\]"),
        (lambda: srnl.regression_uncertainty(ONE_AXIS, 0.0), "noise_sd must be positive"),
        (lambda: srnl.regression_uncertainty(ONE_AXIS, [1.0, 2.0]), "noise_sd has shape"),
        (lambda: srnl.regression_uncertainty(ONE_AXIS, 1.0, mass=90), "mass must lie"),
        (lambda: srnl.regression_uncertainty(ONE_AXIS / 0, 1.0), "must be finite"),
        (lambda: srnl.plot_coverage(ONE_AXIS, [1.0], 1.0), "for 1 targets"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
