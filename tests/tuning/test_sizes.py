"""One warm-up serves every size: the law is right on both sides of ``dense_limit``."""

import math

import pytest
import torch
from scipy.stats import chi2, truncnorm

import torch_srnl as srnl
from tests.controls import explode
from tests.support import assert_within_bias, exhaustive, slow
from tests.tuning.problems import sampler_of, standard_normal
from tests.tuning.test_tune import draw


def assert_marginals(draws, mean, sd):
    """All the coordinates have one law, so they are judged together. Broken draws must fail."""
    assert_within_bias(draws.flatten(1), mean, sd)
    for broken in (draws[:1, :1, :1].expand_as(draws), explode(draws.clone())):
        with pytest.raises(AssertionError):
            assert_within_bias(broken.flatten(1), mean, sd)


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        exhaustive(srnl.ReflectedSGHMC, 200),
        (srnl.ReflectedSGHMC, 300),
        exhaustive(srnl.SRNSGLD, 256),
        exhaustive(srnl.SRNSGLD, 257),
        exhaustive(srnl.ReflectedHMC, 256),
        exhaustive(srnl.ReflectedHMC, 257),
    ],
)
@pytest.mark.filterwarnings("ignore:tune. the total of")  # only the marginals are judged here
def test_normals_that_press_on_their_walls(kind, size):
    x, law = torch.ones(8, size), truncnorm(3, math.inf, loc=-3)
    sampler, closure = sampler_of(kind, lambda x: standard_normal(x + 3), srnl.Box(0), x=x)
    srnl.tune(sampler, closure)
    x.data.fill_(0.05)
    draws = draw(sampler, closure, x, 60 if kind is srnl.ReflectedHMC else 600)
    assert_marginals(draws, law.mean(), law.std())


@pytest.mark.parametrize("size", [20, 257])
def test_an_exponential_law_which_has_no_curvature(size):
    x = torch.full((8, size), 0.5)
    sampler, closure = sampler_of(srnl.SRNSGLD, lambda x: x.sum(-1), srnl.Box(0), x=x)
    srnl.tune(sampler, closure)
    x.data.fill_(0.5)
    assert_marginals(draw(sampler, closure, x, 1000), 1.0, 1.0)


@pytest.mark.parametrize("size", [20, slow(257)])
def test_a_uniform_law_in_a_ball_which_has_no_gradient(size):
    x = torch.full((8, size), 0.5)
    sampler, closure = sampler_of(srnl.SRNSGLD, lambda x: 0 * x.sum(-1), srnl.Ball(10.0), x=x)
    srnl.tune(sampler, closure)
    x.data.fill_(0.5)
    assert_marginals(draw(sampler, closure, x, 1000), 0.0, 10 / math.sqrt(size + 2))


@pytest.mark.slow
def test_the_cost_has_no_cliff_at_the_dense_limit():
    reports = []
    for size in (256, 257):
        mean, sd = torch.linspace(0.1, 0.9, size), torch.logspace(-1, 0, size)

        def loss(x, mean=mean, sd=sd):
            return standard_normal((x - mean) / sd)

        ball = srnl.Ball(0.7 * size**0.5)
        reports.append(srnl.tune(*sampler_of(srnl.SRNSGLD, loss, ball, x=mean.repeat(4, 1))))
    assert 1 / 3 < reports[0].gradients / reports[1].gradients < 3


@pytest.mark.parametrize(("dense_limit", "form"), [(12, "dense"), (11, "diagonal plus rank")])
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedHMC])
def test_a_stiff_direction_is_found_on_either_side_of_a_chosen_limit(kind, dense_limit, form):
    x, stiff = torch.ones(64, 12), torch.ones(12) / math.sqrt(12)

    def loss(x):
        return standard_normal(x) + 9999 * (x @ stiff).square() / 2

    sampler, closure = sampler_of(kind, loss, x=x)
    assert srnl.tune(sampler, closure, dense_limit=dense_limit).preconditioner[0].startswith(form)
    draws = draw(sampler, closure, x, 100 if kind is srnl.ReflectedHMC else 600)
    along = torch.stack([100 * draws @ stiff, (draws[..., 0] - draws[..., 1]) / math.sqrt(2)], -1)
    assert_within_bias(along, 0.0, 1.0)


@pytest.mark.parametrize("kind", [srnl.PSGLD, slow(srnl.ReflectedSGHMC)])
@pytest.mark.parametrize("seed", [0, exhaustive(1), exhaustive(2), exhaustive(3)])
def test_one_chain_on_many_lopsided_coordinates(kind, seed):
    """Some of them always lie in the flat tail, where a few draws make them look far wider."""
    x = torch.zeros(1, 300)
    sampler, closure = sampler_of(kind, lambda x: (x.exp() - 2 * x).sum(-1), seed=seed, x=x)
    srnl.tune(sampler, closure)
    rates = draw(sampler, closure, x, 1500).exp()[0].T  # the coordinates serve as chains
    assert_within_bias(rates, 2.0, 2**0.5)
    assert rates.std(1).min() > 2**0.5 / 2


@pytest.mark.parametrize("size", [200, slow(2000)])
def test_momentum_does_not_keep_a_normal_off_the_wall_of_its_ball(size):
    """The force points inward, and yet straight flights press the law on the wall."""
    x, square = torch.zeros(8, size), 0.9 * size
    pair = sampler_of(srnl.ReflectedSGHMC, standard_normal, srnl.Ball(square**0.5), x=x)
    srnl.tune(*pair)
    sd = math.sqrt(chi2.cdf(square, size + 2) / chi2.cdf(square, size))
    assert_marginals(draw(*pair, x, 600), 0.0, sd)


def test_a_kept_preconditioner_is_not_held_to_the_width_across_one_pressed_face():
    """The bridge is exact there, so the other axis sets the step: 0.2 of its variance at most."""
    x, upper_half = torch.ones(16, 2), srnl.Box(torch.tensor([0.0, -math.inf]))
    pair = sampler_of(srnl.PSGLD, lambda x: 100 * x[:, 0] + x[:, 1] ** 2 / 2, upper_half, x=x)
    assert 0.02 < srnl.tune(*pair, preconditioner=False).lr[0] < 0.2
    assert_within_bias(draw(*pair, x, 2000), torch.tensor([0.01, 0.0]), torch.tensor([0.01, 1.0]))
