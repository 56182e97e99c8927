"""Losses that cannot be sampled as they stand, and starts that could mislead a warm-up."""

import itertools
import math

import pytest
import torch
from scipy.integrate import quad

import torch_srnl as srnl
from tests.support import assert_within_bias, exhaustive, slow
from tests.tuning.problems import sampler_of, standard_normal
from tests.tuning.test_tune import draw

BOTH = [srnl.SRNSGLD, srnl.ReflectedHMC]


def said(recwarn):
    return " ".join(str(each.message) for each in recwarn if each.category is srnl.SamplerWarning)


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, slow(srnl.ReflectedHMC)])
def test_a_likelihood_that_autograd_cannot_see_is_named(kind, recwarn):
    y = torch.linspace(0.5, 3.5, 30).numpy()

    def loss(level, other):
        misfit = ((level.detach().numpy()[:, None] - y) ** 2).sum(1) / 2
        return torch.as_tensor(misfit) + level**2 / 18 + other**2

    named = {"level": torch.zeros(16), "other": torch.zeros(16)}
    srnl.tune(*sampler_of(kind, loss, **named), max_gradients=1500)
    assert "the gradient of parameter 'level' does not match" in said(recwarn)


def test_a_change_point_with_no_gradient_is_named(recwarn):
    day = torch.arange(60.0)
    y = torch.where(day < 22, 3.0, 0.0) + (7 * day).sin()

    def loss(when, shift):
        return standard_normal(y - shift - 3.0 * (day < when))

    named = {"when": torch.full((16, 1), 30.0), "shift": torch.zeros(16, 1)}
    srnl.tune(*sampler_of(srnl.SRNSGLD, loss, {"when": srnl.Box(0, 59)}, **named))
    assert "the gradient of parameter 'when' does not match" in said(recwarn)


@pytest.mark.parametrize("cause", ["kinks", "batches", "batches of another generator", "dropout"])
def test_a_sound_gradient_of_a_rough_loss_is_not_blamed(cause):
    inputs, generator = torch.randn(40, 2), torch.Generator().manual_seed(0)
    y = inputs.sum(1) + torch.randn(40)

    def loss(x):
        if cause == "kinks":
            return (x @ inputs.T - y).abs().sum(-1) + x.abs().sum(-1)
        if cause == "dropout":
            return standard_normal(x @ torch.nn.functional.dropout(inputs, 0.1).T - y)
        rows = torch.randint(40, (30,), generator=None if cause == "batches" else generator)
        return standard_normal(x @ inputs[rows].T - y[rows])

    report = srnl.tune(*sampler_of(srnl.PSGLD, loss, x=torch.zeros(32, 2)))
    assert "does not match" not in str(report)
    assert (report.gradient_noise > 0) == (cause != "kinks")


@pytest.mark.parametrize("kind", BOTH)
def test_the_parameters_whose_gradient_is_nan_at_the_start_are_named(kind):
    dose, y = torch.tensor([0.0, 0.5, 1.0, 4.0]), torch.tensor([0.0, 0.3, 0.5, 0.9])

    def loss(ceiling, half_dose, steepness):
        return 100 * standard_normal(ceiling / (1 + (dose / half_dose) ** -steepness) - y)

    named = {name: torch.ones(4, 1) for name in ("ceiling", "half_dose", "steepness")}
    with pytest.raises(
        FloatingPointError, match="of parameter 'half_dose', parameter 'steepness' "
    ):
        srnl.tune(*sampler_of(kind, loss, {"*": srnl.Box(0)}, **named))


@pytest.mark.parametrize(
    ("kind", "size", "direction"),
    [
        (srnl.SRNSGLD, 3, "an axis"),
        (srnl.SRNSGLD, 3, "a difference"),
        (srnl.PSGLD, 300, "an axis"),
        slow(srnl.PSGLD, 300, "a difference"),
        slow(srnl.ReflectedHMC, 3, "a difference"),
        exhaustive(srnl.ReflectedHMC, 3, "an axis"),
        exhaustive(srnl.ReflectedHMC, 300, "an axis"),
        exhaustive(srnl.ReflectedHMC, 300, "a difference"),
    ],
)
def test_a_flat_direction_is_named(kind, size, direction):
    def loss(a, b, others):
        proper = standard_normal(others)
        return proper + 15 * ((0 if direction == "an axis" else a) + b - 2) ** 2 + 0 * a

    named = {"a": torch.zeros(16), "b": torch.zeros(16), "others": torch.zeros(16, size - 2)}
    names = "parameter 'a'" + ("" if direction == "an axis" else ", parameter 'b'")
    with pytest.warns(srnl.SamplerWarning, match=f"flat in a direction of {names}, so"):
        srnl.tune(*sampler_of(kind, loss, **named))


@pytest.mark.parametrize("kind", BOTH)
@pytest.mark.parametrize("sound_calls", [10, 150])
def test_an_error_that_keeps_coming_is_raised_at_once(kind, sound_calls):
    x, calls = torch.zeros(16, 2), itertools.count()

    def loss(x):
        if next(calls) >= sound_calls:
            raise ValueError("I/O operation on closed file")
        return standard_normal(x)

    with pytest.raises(ValueError, match="closed file"):
        srnl.tune(*sampler_of(kind, loss, srnl.Ball(2.0), x=x))
    assert next(calls) == sound_calls + 2
    assert not x.any()


def test_tune_and_step_both_reject_the_points_that_a_loss_refuses():
    def loss(rate):
        return rate[:, 0] - torch.distributions.Poisson(rate).log_prob(counts).sum(-1)

    counts, rate = torch.tensor([0.0, 1.0]), torch.ones(4, 1)
    sampler, closure = sampler_of(srnl.ReflectedHMC, loss, rate=rate)
    advice = "keeps raising.*by a set.*ValueError: Expected parameter rate"
    with pytest.warns(srnl.SamplerWarning) as caught:
        srnl.tune(sampler, closure)
    assert "keeps raising" in said(caught)
    with pytest.warns(srnl.SamplerWarning, match=advice):
        draws = draw(sampler, closure, rate, 200)
    assert draws.min() > 0
    assert draws.std() > 0.1


def beyond_three(top):
    """The largest of some uniform values is 3, and the loss itself rules a lower top out."""
    return 9 * top.log() + 2 * (top.log() - 1) ** 2 + torch.where(top < 3, math.inf, 0.0)


def test_the_exact_sampler_keeps_out_of_an_infinite_loss():
    def moment(power):
        return quad(lambda t: t ** (power - 9) * math.exp(-2 * (math.log(t) - 1) ** 2), 3, 50)[0]

    top, mean = torch.full((256,), 4.0), moment(1) / moment(0)
    sampler, closure = sampler_of(srnl.ReflectedHMC, beyond_three, srnl.Box(0), top=top)
    srnl.tune(sampler, closure)
    assert top.min() >= 3
    draws = draw(sampler, closure, top, 400)
    assert draws.min() >= 3
    assert_within_bias(draws, mean, math.sqrt(moment(2) / moment(0) - mean**2), bias=0)


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("call", ["tune", "step"])
def test_a_langevin_sampler_warns_of_an_infinite_loss(kind, call, recwarn):
    sampler, closure = sampler_of(kind, beyond_three, srnl.Box(0), top=torch.full((16,), 3.1))
    if call == "tune":
        srnl.tune(sampler, closure)
    for _ in range(50 * (call == "step")):
        sampler.step(closure)
    assert said(recwarn).count("the loss is infinite or NaN") == 1


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        (srnl.PSGLD, 2),
        exhaustive(srnl.ReflectedHMC, 2),
        slow(srnl.PSGLD, 1000),
        slow(srnl.ReflectedHMC, 1000),
    ],
)
def test_chains_in_different_modes_are_noticed_at_every_size(kind, size):
    def loss(x):
        return (x[:, 0].abs() - 10).square() + standard_normal(x[:, 1:])

    x = torch.zeros(8, size)
    x[:4, 0], x[4:, 0] = -10, 10
    with pytest.warns(srnl.SamplerWarning, match=r"disagree .* 'x' at flat index 0\. ") as caught:
        srnl.tune(*sampler_of(kind, loss, x=x))
    assert len(caught) == 1
    assert (x[:, 0] > 0).tolist() == [False] * 4 + [True] * 4


@pytest.mark.slow
def test_a_narrow_mode_that_holds_most_of_the_mass_keeps_its_chains():
    def loss(x):
        narrow = math.log(0.8 / 0.2**2) - standard_normal((x - 3) / 0.2)
        return -torch.logaddexp(narrow, math.log(0.2) - standard_normal(x + 3))

    x = torch.cat([3 + 0.2 * torch.randn(4, 2), -3 + torch.randn(28, 2)])
    with pytest.warns(srnl.SamplerWarning, match="disagree"):
        srnl.tune(*sampler_of(srnl.ReflectedHMC, loss, srnl.Box(-8, 8), x=x))
    assert (x[:4] > 2).all()


@pytest.mark.filterwarnings("ignore::torch_srnl.SamplerWarning")  # its chains are slow to agree
def test_a_start_with_no_curvature_does_not_throw_the_chains_along_a_heavy_tail():
    """Half of a Cauchy law lies within 1 of zero."""
    x = torch.ones(256)
    srnl.tune(*sampler_of(srnl.SRNSGLD, lambda x: x.square().log1p(), x=x))
    assert (x.abs() < 1).float().mean() == pytest.approx(0.5, abs=0.05 + 4 * 0.5 / 16)


def narrow_and_wide(sd):
    """Four fifths of the mass lie in a narrow mode at the origin."""

    def loss(x):
        narrow = math.log(0.8 / sd**2) - standard_normal(x / sd)
        return -torch.logaddexp(narrow, math.log(0.2) - standard_normal(x - 6))

    return loss


@pytest.mark.parametrize("kind", [srnl.PSGLD, slow(srnl.ReflectedSGHMC)])
@pytest.mark.parametrize(("sd", "inside"), [(0.02, 1), (0.02, 2), (0.1, 1), (0.02, 0)])
def test_no_chain_leaves_a_deeper_mode_without_a_word(kind, sd, inside, recwarn):
    x = torch.full((16, 2), 6.0)
    x[:inside] = 0
    srnl.tune(*sampler_of(kind, narrow_and_wide(sd), x=x))
    remain = bool((x.norm(dim=-1) < 6 * sd).any())
    assert ("disagree" in said(recwarn)) == remain
    assert ("out of a deeper mode, in parameter 'x'" in said(recwarn)) == (inside and not remain)


@pytest.mark.parametrize("start", [(0.0, 0.0), (-6.0, 18.0)])
def test_a_bent_ridge_is_not_taken_for_two_modes(start, recwarn):
    def banana(x):
        return x[:, 0] ** 2 / 2 + 2 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2

    srnl.tune(*sampler_of(srnl.PSGLD, banana, x=torch.tensor(start).repeat(32, 1)))
    assert "deeper mode" not in said(recwarn)


@pytest.mark.parametrize("kind", BOTH)
def test_an_error_at_every_point_but_the_start_is_raised(kind):
    def loss(x):
        if x.any():
            raise ValueError("a slip in the model")
        return standard_normal(x - 1)

    with pytest.raises(ValueError, match=r"no step, however short.*a slip in the model"):
        srnl.tune(*sampler_of(kind, loss, x=torch.zeros(4, 2)))


@pytest.mark.parametrize("kind", [slow(srnl.PSGLD), exhaustive(srnl.ReflectedHMC)])
def test_a_gradient_that_is_nan_where_the_loss_is_finite_is_named(kind, recwarn):
    def loss(x, y):
        return (
            standard_normal(x) + standard_normal(y) + torch.where(y > -1, (y + 1) ** 1.5, 0)[:, 0]
        )

    srnl.tune(*sampler_of(kind, loss, x=torch.zeros(16, 1), y=torch.zeros(16, 1)))
    assert "the gradient of parameter 'y' is NaN or infinite at points" in said(recwarn)


def test_noise_that_vanishes_at_the_start_is_refused_by_the_exact_sampler():
    def loss(x):
        return (x.square() * (1 + torch.rand(3))).sum(-1)

    with pytest.raises(ValueError, match="two different losses"):
        srnl.tune(*sampler_of(srnl.ReflectedHMC, loss, x=torch.zeros(4, 3)))


def test_a_kept_step_at_which_every_trajectory_diverges_is_blamed():
    sampler, closure = sampler_of(srnl.ReflectedHMC, standard_normal, x=torch.zeros(4, 3))
    sampler.param_groups[0]["lr"] = 1e4
    with pytest.warns(srnl.SamplerWarning, match="moves diverge at the step that was kept"):
        srnl.tune(sampler, closure, lr=False, preconditioner=False)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: 100 * standard_normal(x.detach()), "gradient of parameter 'x' does not match"),
        (lambda x: torch.where(x[:, 0] < 0, math.inf, 0.0), "the loss is infinite or NaN"),
    ],
)
def test_the_loss_is_checked_under_the_average_aim(extra, message):
    pair = sampler_of(srnl.PSGLD, lambda x: standard_normal(x) + extra(x), x=torch.ones(4, 3))
    with pytest.warns(srnl.SamplerWarning, match=message):
        srnl.tune(*pair, aim="average", steps=8)


def test_a_warning_that_is_made_an_error_leaves_the_chains_with_their_settings():
    x = torch.full((4, 2), 50.0)
    sampler, closure = sampler_of(srnl.PSGLD, standard_normal, x=x)
    with pytest.raises(srnl.SamplerWarning, match="stopped at max_gradients"):
        srnl.tune(sampler, closure, max_gradients=100)
    assert sampler.param_groups[0]["preconditioner"] is not None
    assert x.abs().max() < 10


@pytest.mark.parametrize("kind", BOTH)
def test_a_tensor_that_gets_no_gradient_is_named_and_the_others_are_sampled(kind):
    w, b = torch.zeros(64, 3), torch.zeros(64, 1)
    sampler, closure = sampler_of(kind, lambda w, b: standard_normal(w - 2 + b.detach()), w=w, b=b)
    with pytest.warns(srnl.SamplerWarning, match="gives parameter 'b' no gradient"):
        srnl.tune(sampler, closure)
    assert_within_bias(draw(sampler, closure, w, 200), 2.0, 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_lacks_only_a_weak_prior_is_named(seed, recwarn):
    def loss(x):
        return 200 * standard_normal(x - 1) + 4 * standard_normal(x.detach())

    srnl.tune(*sampler_of(srnl.PSGLD, loss, seed=seed, x=torch.zeros(4, 3)))
    assert "the gradient of parameter 'x' does not match" in said(recwarn)


@pytest.mark.slow
@pytest.mark.parametrize("slip", [exhaustive("separable data"), "a log likelihood for a loss"])
def test_a_lone_chain_that_could_go_on_for_ever_is_warned_of(slip, recwarn):
    inputs = torch.randn(50, 3)

    def loss(x):
        if slip == "separable data":
            return torch.nn.functional.softplus(-inputs[:, 0].sign() * (x @ inputs.T)).sum(-1)
        return -standard_normal(x - 1)

    srnl.tune(*sampler_of(srnl.PSGLD, loss, x=torch.zeros(1, 3)))
    assert "flat in a direction of parameter 'x'" in said(recwarn)
