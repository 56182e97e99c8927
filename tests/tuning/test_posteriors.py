"""The small cases of the benchmark of laws: a plain start, `tune`, and no other setting."""

import math

import pytest
import torch
from zoo import POSTERIORS

import torch_srnl as srnl
from tests.controls import explode, frozen_samplers
from tests.support import assert_within_bias, exhaustive, slow

CASES = [
    ("Gamma(5)", srnl.SRNSGLD),
    ("Dirichlet(40.5, 10.5, 0.5, 0.5)", srnl.ReflectedSGHMC),
    ("normal, scales 1e8 apart", srnl.SRNSGLD),
    slow("Gamma(0.5)", srnl.PSGLD),
    slow("Gamma(0.1)", srnl.ReflectedSGHMC),
    slow("Beta(1.5, 19.5)", srnl.SRNSGLD),
    slow("Beta(50, 0.1)", srnl.ReflectedSGHMC),
    slow("inverse Gamma(10)", srnl.PSGLD),
    slow("Dirichlet(5, 5, 10, 10, 50)", srnl.SRNSGLD),
    slow("ordinal cutpoints", srnl.SRNSGLD),
    slow("Laplace, three scales", srnl.SRNSGLD),
    slow("uniform, thin polytope", srnl.SRNSGLD),
    slow("vanishing in a ball", srnl.ReflectedSGHMC),
    slow("a hundred groups, centred", srnl.SRNSGLD),
    slow("regression, badly scaled", srnl.SRNSGLD),
    exhaustive("Poisson rates, minibatches", srnl.SRNSGLD),
]
CHAINS = {"Beta(50, 0.1)": 192}
"""Its long tail needs more than the usual 64 to measure its sd."""

TIMES_RUN = 60
"""A run's length in autocorrelation times. At half of it, a sound run's R-hat is about 1.04."""


def draw(posterior, sampler, params, closure, steps):
    """All the chains start where the first is: as `tune` leaves them, they would pass unmoved."""
    for param in params.values():
        param.data.copy_(param.detach()[0].clone())
    with srnl.SampleCollector(params, sampler, burn_in=steps // 5, thin=2) as collector:
        for _ in range(steps):
            sampler.step(closure)
    return collector, posterior.compared(dict(collector.samples))


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_law_is_right_and_quiet_and_mixes_as_predicted(name, kind):
    posterior = POSTERIORS[name]
    sampler, params, closure = posterior.sampler(kind, CHAINS.get(name, 64), 0)
    predicted, (mean, sd) = srnl.tune(sampler, closure).autocorrelation_time, posterior.reference()
    steps = math.ceil(TIMES_RUN * predicted)
    collector, draws = draw(posterior, sampler, params, closure, steps)
    assert_within_bias(draws, mean, sd, bias=0.07)
    ess = collector.samples.summary(max_rows=20)[["ess_bulk", "ess_tail"]].min().min()
    assert 0.5 < predicted / (2 * draws[..., 0].numel() / ess) < 2
    with frozen_samplers():
        frozen = draw(posterior, sampler, params, closure, 20)[1]
    for broken in (frozen, explode(draws.clone())):
        with pytest.raises(AssertionError):
            assert_within_bias(broken, mean, sd, bias=0.07)


def test_each_set_gets_its_own_treatment_and_the_report_names_it():
    params = {"rate": torch.ones(8, 2), "weight": torch.ones(8), "disk": torch.zeros(8, 2)}
    rate, weight, disk = (param.requires_grad_() for param in params.values())
    sets = {"rate": srnl.Box(0), "weight": srnl.Box(0), "disk": srnl.Ball(9.0)}
    sampler = srnl.ReflectedSGHMC(params.items(), 1e-3, constraint=sets, chains=8, seed=0)

    def loss():
        return (
            rate.sum() - 20 * rate[:, 0].log().sum() + weight.square().sum() + disk.square().sum()
        )

    report = srnl.tune(sampler, loss)
    assert [line.split(": ")[1] for line in report.treatments] == [
        "change of variables for 1 of 2 coordinates",
        "reflection",
        "reflection",
    ]
    assert "parameter 'rate', in Box" in str(report)


@pytest.mark.parametrize(
    ("options", "tuning"), [({"boundary": "project"}, {}), ({}, {"transform": False})]
)
def test_the_variables_can_be_kept(options, tuning):
    x = torch.ones(8, 1, requires_grad=True)
    sampler = srnl.PSGLD([x], 1e-3, constraint=srnl.Box(0), chains=8, seed=0, **options)
    srnl.tune(sampler, lambda: (x - 49 * x.log()).sum(), **tuning)
    assert sampler.param_groups[0]["transform"] is False


@pytest.mark.parametrize("start", [0.0, 1e-2, 1e6])
def test_a_scale_recovers_from_a_poor_start(start):
    """The loss raises outside its domain, as torch.distributions does."""
    y = 3 * torch.randn(200)
    sigma, mu = (torch.full((16, 1), value, requires_grad=True) for value in (start, 1e3))
    named = [("sigma", sigma), ("mu", mu)]
    sampler = srnl.SRNSGLD(named, 1.0, constraint={"sigma": srnl.Box(0)}, chains=16, seed=0)
    srnl.tune(sampler, lambda: -torch.distributions.Normal(mu, sigma).log_prob(y).sum())
    assert ((sigma - y.std()).abs() < 5 * 3 / math.sqrt(400)).all()
    assert ((mu - y.mean()).abs() < 5 * 3 / math.sqrt(200)).all()


@pytest.mark.slow
def test_a_start_a_billion_sds_away_is_recovered_from_or_warned_of(recwarn):
    y = 3 * torch.randn(200)
    sigma, mu = (torch.full((16, 1), value, requires_grad=True) for value in (1e-6, 1e3))
    named = [("sigma", sigma), ("mu", mu)]
    sampler = srnl.SRNSGLD(named, 1.0, constraint={"sigma": srnl.Box(0)}, chains=16, seed=0)
    srnl.tune(sampler, lambda: -torch.distributions.Normal(mu, sigma).log_prob(y).sum())
    assert sigma.max() < 4 or "chains disagree" in str(recwarn.pop(srnl.SamplerWarning).message)


def test_a_large_target_finds_its_few_singular_walls():
    x, shapes = torch.ones(4, 300, requires_grad=True), torch.ones(300)
    shapes[[7, 100]] = 4.0
    sampler = srnl.PSGLD([x], 1e-3, constraint=srnl.Box(0), chains=4, seed=0)
    report = srnl.tune(sampler, lambda: (x.square() / 2 - (shapes - 1) * x.log()).sum())
    assert report.treatments[0].endswith("for 2 of 300 coordinates")


def test_progress_is_shown_if_it_is_asked_for(capsys):
    x = torch.zeros(4, 1, requires_grad=True)
    for progress in (True, False):
        srnl.tune(srnl.PSGLD([x], 1e-3, chains=4), lambda: x.square().sum(), progress=progress)
        assert ("gradients" in capsys.readouterr().err) == progress
