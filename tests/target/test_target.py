"""A target made from plain functions, with no optimizer."""

import math
from dataclasses import replace

import pytest
import torch
from torch.autograd.functional import jacobian

import torch_srnl as srnl
from torch_srnl.target import REFUSALS, Weights, target_of
from torch_srnl.target.checks import require_finite, wrong_gradients
from torch_srnl.transforms import LOGARITHM


def start(chains=3):
    return {"slope": torch.randn(chains, 2).double(), "rate": torch.rand(chains).double() + 1}


def loss(slope, rate):
    return rate * (slope - 1).square().sum(-1)


def prior(slope, rate):
    return slope.square().sum(-1) / 2 + 3 * rate


@pytest.mark.parametrize("weights", [Weights(), Weights(50.0, 0.5, 2.0)])
def test_the_data_weigh_on_the_likelihood_alone(weights):
    target, x = target_of(loss, start(), {"rate": srnl.Box(0)}, prior)
    target = target.with_parts([replace(target.parts[0], weights=weights)])
    found, (num_data, decay, temperature) = target(x), weights
    named = {"slope": x.requires_grad_()[:, :2], "rate": x[:, 2]}
    f = num_data * loss(**named) + prior(**named) + decay * x.square().sum(-1) / 2
    torch.testing.assert_close(found.loss[:, 0], loss(**named))
    torch.testing.assert_close(found.energy[:, 0], f / temperature)
    torch.testing.assert_close(found.gradient, torch.autograd.grad(f.sum() / temperature, x)[0])


def test_each_tensor_has_its_own_set_and_its_name():
    target, _ = target_of(loss, start(), {"r*": srnl.Box(0)})
    points = torch.tensor([[-5.0, -5.0, 1.0], [1.0, 1.0, -1.0]])
    assert target.parts[0].region.contains(points).tolist() == [True, False]
    flags = torch.tensor([False, True, True])
    assert target.describe(flags) == "parameter 'slope' at flat index 1, parameter 'rate'"


@pytest.mark.parametrize("temperature", [1.0, 3.0])
@pytest.mark.parametrize(
    ("constraint", "softplus_scale"),
    [
        (srnl.Box(0), LOGARITHM),
        (srnl.Box(0), 0.5),
        (srnl.Box(0, 2), LOGARITHM),
        (srnl.Ordered(), LOGARITHM),
    ],
)
def test_a_change_of_variables_adds_the_jacobian_that_autograd_finds(
    constraint, softplus_scale, temperature
):
    def energy(x):
        return (x - 1).square().sum(-1) + x[..., 0] * x[..., 1]

    x = (torch.rand(4, 3).double() + 0.2).sort().values
    target, _ = target_of(energy, {"x": x}, {"x": constraint})
    part = replace(target.parts[0], weights=Weights(temperature=temperature))
    target = target.with_parts(
        [part.with_softplus_scales(torch.full((3,), softplus_scale).double())]
    )
    u = target.position([x])
    assert not torch.allclose(u, x)
    torch.testing.assert_close(target.points(u)[0], x)

    def to_parameters(row):
        return target.points(row[None])[0][0]

    def expected(row):
        volume = jacobian(to_parameters, row, create_graph=True).slogdet().logabsdet
        return energy(to_parameters(row)) / temperature - volume

    found, energies = target(u), torch.stack([expected(row) for row in u.requires_grad_()])
    torch.testing.assert_close(found.gradient, torch.autograd.grad(energies.sum(), u)[0])
    torch.testing.assert_close(found.energy[:, 0].diff(), energies.diff())  # but for a constant


@pytest.mark.parametrize("value", [math.inf, math.nan])
def test_a_loss_that_is_not_finite_concerns_its_own_chain(value):
    x = torch.tensor([[1.0], [-1.0]])
    target, _ = target_of(lambda x: (x**2 + torch.where(x > 0, 0, value)).sum(-1), {"x": x}, {})
    assert target(x).energy.isfinite()[:, 0].tolist() == [True, False]
    with pytest.raises(FloatingPointError, match="in chain 1, the loss is NaN or infinite"):
        require_finite(target, target(x), "no start")


def refusing(error, is_broken=lambda: False):
    def loss(x):
        if (x < 0).any() or is_broken():
            raise error("no value here")
        return x.sum(-1)

    return target_of(loss, {"x": torch.ones(2, 1)}, {})


@pytest.mark.parametrize("error", REFUSALS)
def test_a_refused_point_has_no_density_in_any_chain(error):
    target, x = refusing(error)
    with pytest.raises(error):  # no point has had a value yet
        target(-x)
    target(x)
    assert (target(torch.tensor([[1.0], [-1.0]])).energy == math.inf).all()
    assert target.refusals.count == 1
    assert target.refusals.message.endswith("Error: no value here")
    assert target(2 * x).energy.tolist() == [[2.0], [2.0]]


def test_an_error_that_is_not_about_the_point_is_raised():
    faults = []
    target, x = refusing(ValueError, lambda: faults)
    target(x)
    faults.append("a closed file")
    with pytest.raises(ValueError, match="no value here"):
        target(2 * x)
    target, x = refusing(KeyError)
    target(x)
    with pytest.raises(KeyError):
        target(-x)


def test_a_gradient_that_is_nan_is_named():
    named = {"a": torch.ones(2, 1), "b": torch.tensor([[1.0, 1.0], [1.0, 0.0]])}
    target, x = target_of(lambda a, b: (a + b.abs().sqrt()).sum(-1), named, {})
    with pytest.raises(
        FloatingPointError, match=r"chain 1, the gradient of parameter 'b' at .* 1 "
    ):
        require_finite(target, target(x), "no start")


ROWS = torch.linspace(-2, 2, 200)

TERMS = {
    "smooth": (lambda b: b.exp(), False),
    "a kink": (lambda b: 5 * b.abs(), False),
    "many kinks": (lambda b: (b[..., None] - ROWS).relu().mean(-1), False),
    "minibatches": (
        lambda b: (b[..., None] - ROWS[torch.randint(200, (5,))]).square().sum(-1),
        False,
    ),
    "dropout": (lambda b: (torch.nn.functional.dropout(b) - 1).square(), False),
    "detached": (lambda b: 5 * b.detach().square() + 0.01 * b, True),
    "rounded": (lambda b: (10 * b).round().square() / 20, True),
    "of the wrong sign": (lambda b: 2 * b.detach().square() - b.square(), True),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", TERMS)
def test_the_gradient_check_finds_the_tensor_at_fault_and_no_other(name, dtype):
    term, is_wrong = TERMS[name]
    named = {key: torch.randn(16, 2, dtype=dtype) for key in "abc"}
    target, x = target_of(lambda a, b, c: (a**2 + term(b) + c**4).sum(-1), named, {})
    flags = wrong_gradients(target, x, torch.randn_like(x))
    assert target.describe(flags) == ("parameter 'b'" if is_wrong else "")
