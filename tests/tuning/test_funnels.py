"""Funnels: the standardised coordinates, their fit, and the exact sampler's law in them."""

import copy
import io
import math

import pytest
import torch
from torch.distributions import HalfCauchy, Normal

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, slow, standard_errors, unwarned
from torch_srnl.transforms.hierarchy import Hierarchy
from torch_srnl.tuning.conditionals import fit_hierarchy
from torch_srnl.tuning.parents import find_family

POSITIVE = srnl.Box(0, math.inf)
EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def arbitrary_hierarchy(spread=0.3):
    """Columns 1 and 3 of four depend on the other two, in no useful way."""
    slopes, intercepts = spread * torch.randn(2, 2, 4).double(), torch.randn(2, 4).double() / 2
    parents, positive = torch.tensor([[0, 2], [2, 0]]), torch.tensor([0.5, 2.0]).double()
    return Hierarchy(4, torch.tensor([1, 3]), parents, slopes, intercepts, positive, positive)


def test_the_pulled_gradient_is_that_of_the_energy_less_the_log_jacobian():
    hierarchy, weights, w = arbitrary_hierarchy(), *torch.randn(2, 1, 4).double()

    def forward(w):
        return hierarchy.forward(w, hierarchy.conditionals(w))

    def log_jacobian(w):
        return torch.autograd.functional.jacobian(forward, w, create_graph=True)[0, :, 0].logdet()

    def energy(w):
        return (forward(w) * weights).sum() - log_jacobian(w)

    laws = hierarchy.conditionals(w)
    gradient, added = hierarchy.pull_back(w, laws, weights)
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(energy, w))
    torch.testing.assert_close(added[0, 0], -log_jacobian(w))
    torch.testing.assert_close(hierarchy.inverse(forward(w), laws), w)


def test_a_poor_hierarchy_keeps_the_law_and_a_missing_jacobian_does_not(monkeypatch):
    hierarchy = arbitrary_hierarchy()

    def check():
        x = torch.full((256, 4), 0.5, requires_grad=True)
        box = srnl.Box([0, -math.inf, -math.inf, -math.inf])
        sampler = srnl.ReflectedHMC([x], 0.03, constraint=box, leapfrog_steps=5, chains=256)
        sampler.param_groups[0]["hierarchy"] = hierarchy
        collector = srnl.SampleCollector({"x": x}, sampler, burn_in=30)
        with unwarned():
            for _ in range(90):
                sampler.step(lambda: x.square().sum(-1) / 2)
        mean = torch.tensor([(2 / math.pi) ** 0.5, 0, 0, 0])
        assert_within_bias(collector.samples["x"], mean, (1 - mean**2).sqrt(), bias=0)

    with_controls(check)()
    right = Hierarchy.pull_back
    monkeypatch.setattr(Hierarchy, "pull_back", lambda *given: (right(*given)[0], 0.0))
    with pytest.raises(AssertionError):
        check()


def test_draws_from_the_mouth_tell_the_exact_law_in_the_neck():
    """The columns are log tau, mu, an unrelated one, and the eight schools, all far from zero."""
    log_tau, mu, other = (torch.randn(3, 400, 1).double() * 0.7 + 2).unbind()

    def law(log_tau, mu):
        precision = (-2 * log_tau).exp() + ERRORS.double() ** -2
        return precision, 1000 + (mu * (-2 * log_tau).exp() + EFFECTS / ERRORS**2) / precision

    precision, mean = law(log_tau, mu)
    theta = mean + torch.randn_like(mean) / precision.sqrt()
    positions = torch.cat([log_tau, mu, other, theta], 1)
    gradients = torch.cat([torch.randn(400, 2).double(), other, precision * (theta - mean)], 1)
    family = find_family(positions, gradients, torch.ones(11, dtype=torch.bool))
    hierarchy, _ = fit_hierarchy(positions, gradients, family)
    assert hierarchy.children.tolist() == list(range(3, 11))
    neck = positions[:1].index_fill(1, torch.tensor(0), -2.0)
    fitted, (precision, mean) = hierarchy.conditionals(neck), law(neck[:, :1], neck[:, 1:2])
    torch.testing.assert_close(fitted.precision, precision, rtol=0.05, atol=0)
    assert ((fitted.mean - mean).abs() * precision.sqrt()).max() < 0.1


def test_a_gaussian_has_no_family():
    root = torch.randn(6, 6).double()
    positions = torch.randn(1000, 6).double() @ root
    gradients = torch.linalg.solve(root.T @ root, positions.T).T
    assert find_family(positions, gradients, torch.ones(6, dtype=torch.bool)) is None


def funnel(v, x):
    return Normal(0.0, 3.0).log_prob(v) + Normal(0.0, (v / 2).exp()).log_prob(x).sum()


@pytest.mark.parametrize("size", [9, slow(1), exhaustive(200)])
def test_neals_funnel_comes_out_right_and_quiet(size):
    samples = srnl.sample(funnel, {"v": 0.0, "x": torch.zeros(size)}, seed=0)
    assert_within_bias(samples["v"], 0.0, 3.0, bias=0)
    assert standard_errors(samples["v"] < -5, Normal(0.0, 3.0).cdf(torch.tensor(-5.0)), 0.2) < 4
    assert_within_bias(samples["x"][..., 0] * (-samples["v"] / 2).exp(), 0.0, 1.0, bias=0)


@pytest.mark.slow
def test_the_centred_eight_schools_come_out_right_and_quiet():
    def schools(mu, tau, theta):
        prior = Normal(0.0, 5.0).log_prob(mu) + HalfCauchy(5.0).log_prob(tau)
        return (
            prior
            + (Normal(mu, tau).log_prob(theta) + Normal(theta, ERRORS).log_prob(EFFECTS)).sum()
        )

    start = {"mu": 0.0, "tau": 1.0, "theta": torch.zeros(8)}
    draws = srnl.sample(schools, start, constraint={"tau": POSITIVE}, seed=0)["tau"].log()
    log_tau, mu = torch.linspace(-12, 6, 1800), torch.linspace(-30, 30, 300).unsqueeze(-1)
    marginal = Normal(mu[..., None], (ERRORS**2 + (2 * log_tau[:, None]).exp()).sqrt())
    logs = marginal.log_prob(EFFECTS).sum(-1) + Normal(0.0, 5.0).log_prob(mu)
    weights = (logs.logsumexp(0) + HalfCauchy(5.0).log_prob(log_tau.exp()) + log_tau).softmax(0)
    mean = weights @ log_tau
    assert_within_bias(draws, mean, (weights @ (log_tau - mean) ** 2).sqrt(), bias=0)
    assert standard_errors(draws < -1.5, weights[log_tau < -1.5].sum(), 0.2) < 4


def on_the_funnel(chains=16):
    named = {"v": torch.zeros(chains), "x": torch.ones(chains, 3)}
    params = [(name, each.requires_grad_()) for name, each in named.items()]
    sampler = srnl.ReflectedHMC(params, 1e-3, chains=chains, seed=0)
    return sampler, named, lambda: -torch.func.vmap(funnel)(*named.values())


@pytest.fixture(scope="module")
def tuned():
    sampler, named, closure = on_the_funnel()
    assert any("in proportion to their width" in note for note in srnl.tune(sampler, closure).notes)
    torch.save((sampler.state_dict(), named), buffer := io.BytesIO())
    return buffer.getvalue()


def restored(saved):
    (sampler, named, closure), (state, values) = on_the_funnel(), torch.load(io.BytesIO(saved))
    sampler.load_state_dict(state)
    for name, each in named.items():
        each.data.copy_(values[name])
    return sampler, named, closure


def test_a_checkpoint_and_a_copy_go_on_bit_for_bit(tuned):
    sampler, named, closure = restored(tuned)
    for _ in range(5):
        sampler.step(closure)
    torch.save((sampler.state_dict(), named), buffer := io.BytesIO())
    (twin, copies), resumed = copy.deepcopy((sampler, named)), restored(buffer.getvalue())
    for _ in range(5):
        sampler.step(closure)
        twin.step(lambda: -torch.func.vmap(funnel)(*copies.values()))
        resumed[0].step(resumed[2])
    assert torch.equal(copies["x"], named["x"])
    assert torch.equal(resumed[1]["x"], named["x"])


def test_tuning_only_the_step_keeps_the_coordinates_that_its_metric_is_in(tuned):
    sampler, _, closure = restored(tuned)
    hierarchy = sampler.param_groups[0]["hierarchy"]
    srnl.tune(sampler, closure, preconditioner=False)
    assert sampler.param_groups[0]["hierarchy"] is hierarchy


@pytest.mark.parametrize("change", ["wall", "frozen"])
def test_a_hierarchy_is_left_out_once_it_would_not_keep_the_law(tuned, change):
    sampler, named, closure = restored(tuned)
    sampler.param_groups[0].update(preconditioner=None, lr=0.01)
    if change == "wall":
        sampler.param_groups[0]["constraint"] = {"x": POSITIVE}
    else:
        named["v"].requires_grad_(False)
    with unwarned():
        for _ in range(10):
            sampler.step(closure)
    assert sampler.diagnostics()["acceptance_rate"] > 0.3
    assert change == "frozen" or (named["x"] >= 0).all()


def test_a_set_that_is_edited_in_place_is_obeyed_although_no_chain_was_outside():
    x = torch.zeros(32, 4, dtype=torch.float64, requires_grad=True)
    box = srnl.Box([-50.0] + 3 * [-math.inf])
    sampler = srnl.ReflectedHMC([x], 0.03, constraint=box, chains=32)
    sampler.param_groups[0]["hierarchy"] = arbitrary_hierarchy()
    with unwarned():
        sampler.step(lambda: 1e9 * x.square().sum(-1))  # which every chain rejects
        x.data.fill_(0.5)
        box.low[1:] = 0.0
        for _ in range(20):
            sampler.step(lambda: x.square().sum(-1) / 2)
            assert (x[:, 1:] >= 0).all()
    assert sampler.diagnostics()["acceptance_rate"] > 0.5
