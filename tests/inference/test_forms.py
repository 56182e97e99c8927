"""However a log density is written, each chain gets its own value, or no density."""

import math
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch.distributions import Exponential, Multinomial, MultivariateNormal, Normal

import torch_srnl as srnl
from tests.support import assert_within_bias
from torch_srnl.inference.density import Density
from torch_srnl.inference.forms import Function
from torch_srnl.inference.starts import try_start

POINTS = torch.tensor([[0.5, 1.0], [2.0, 0.3], [1.5, 2.5], [0.7, 0.2]], dtype=torch.float64)
DATA = torch.tensor([0.3, -1.0], dtype=torch.float64)


def plain(x):
    return Normal(0.0, x.sqrt()).log_prob(DATA).sum()


def with_a_matrix(x):
    return MultivariateNormal(0 * DATA, x.diag()).log_prob(DATA)


def with_a_factorisation(x):
    return Normal(0.0, torch.linalg.cholesky(x.diag()).diagonal()).log_prob(DATA).sum()


def with_a_branch(x):
    if (x <= 0).any():
        raise ValueError("a variance must be positive")
    return plain(x)


def with_gradient(x):
    return plain(x), {"x": (DATA**2 / x - 1) / (2 * x)}


def in_numpy(x):
    value, gradients = with_gradient(torch.from_numpy(np.asarray(x)))
    return float(value), {"x": gradients["x"].numpy()}


def batched(x):
    return Normal(0.0, x.sqrt()).log_prob(DATA).sum(-1)


FUNCTIONS = {
    "plain": Function(plain, False, False),
    "matrix": Function(with_a_matrix, False, False),
    "factorisation": Function(with_a_factorisation, False, False),
    "gradient": Function(with_gradient, False, True),
    "batched": Function(batched, True, False),
    "batched gradient": Function(lambda x: (batched(x), with_gradient(x)[1]), True, True),
    "branch": Function(with_a_branch, False, False),
    "numpy": Function(in_numpy, False, True),
}
LOOPED = ("branch", "numpy")


def assert_each_chain_has_its_own(density, x):
    """At sound points, then with one chain where the function raises, and then sound again."""
    for is_refused in (False, True, False):
        x.data[1, 0] = -1.0 if is_refused else POINTS[1, 0]
        losses, gradients = -batched(POINTS), -with_gradient(POINTS)[1]["x"]
        if is_refused:
            losses[1], gradients[1] = math.inf, math.nan
        torch.testing.assert_close(density(), losses)
        torch.testing.assert_close(x.grad, gradients, equal_nan=True)
    assert density.refusals == 1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_refusal_concerns_one_chain_and_only_a_loop_is_warned_of(name):
    x = POINTS.clone().requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", srnl.SamplerWarning)
        assert_each_chain_has_its_own(Density(FUNCTIONS[name], {"x": x}), x)
    told = [str(each.message) for each in caught if each.category is srnl.SamplerWarning]
    assert ["one chain at a time" in text for text in told] == [True] * (name in LOOPED)


@pytest.mark.slow
def test_the_compiled_form_keeps_the_checks():
    x, spy = POINTS.clone().requires_grad_(), mock.Mock(side_effect=with_a_matrix)
    density = Density(Function(spy, False, False), {"x": x})
    density.compile()
    spy.reset_mock()
    assert_each_chain_has_its_own(density, x)
    assert spy.call_count == 1  # for the point that was refused
    with pytest.raises(ValueError, match="scale"):  # compiling has left validation on
        Normal(0.0, -1.0)


@pytest.mark.slow
def test_what_cannot_be_compiled_runs_as_it_is():
    x = POINTS.clone().requires_grad_()
    density = Density(FUNCTIONS["plain"], {"x": x})
    with (
        mock.patch("torch._inductor.compile", side_effect=RuntimeError("no compiler")),
        pytest.warns(srnl.SamplerWarning, match="runs uncompiled.*no compiler"),
    ):
        density.compile()
    assert_each_chain_has_its_own(density, x)


@pytest.mark.parametrize("factorise", [torch.linalg.cholesky, torch.linalg.inv])
def test_a_fallback_of_the_functions_own_concerns_only_the_chain_that_needs_it(factorise):
    def with_a_fallback(x):
        try:
            return factorise(x.diag()).sum()
        except torch.linalg.LinAlgError:
            return -x.sum()

    function, x = Function(with_a_fallback, False, False), POINTS.clone().requires_grad_()
    density = Density(function, {"x": x}, try_start(function, {"x": x[:1]}).uses_linalg)
    x.data[1, 0] = 0.0
    torch.testing.assert_close(density(), -torch.stack([with_a_fallback(point) for point in x]))
    assert density.refusals == 0


def test_a_function_that_hides_the_errors_of_vmap_is_looped():
    def forgiving(x):
        try:
            return plain(x) if x[0] > 0 else -math.inf
        except RuntimeError:
            return 0 * x.sum()

    density = Density(Function(forgiving, False, False), {"x": POINTS.clone().requires_grad_()})
    with pytest.warns(srnl.SamplerWarning, match="other values under vmap"):
        density.require_separate_chains()
    torch.testing.assert_close(density(), -batched(POINTS))


def test_a_multinomial_is_vectorised():
    counts = torch.tensor([3.0, 0.0]).double()
    function = Function(lambda x: Multinomial(3, x).log_prob(counts), False, False)
    losses = Density(function, {"x": POINTS.clone().requires_grad_()})()
    torch.testing.assert_close(losses, -3 * (POINTS[:, 0] / POINTS.sum(1)).log())


def test_a_bug_in_the_function_is_raised_as_it_is():
    with pytest.raises(KeyError):
        Density(Function(lambda x: {}[0], False, False), {"x": POINTS})()


def test_a_batched_function_that_mixes_the_chains_is_refused():
    with pytest.raises(ValueError, match="mixes the chains"):
        srnl.sample(lambda x: -((x - x.mean()) ** 2) - x**2, {"x": 1.0}, batched=True)


def test_a_range_that_only_validation_knows_gives_the_right_law_and_a_warning():
    with pytest.warns(srnl.SamplerWarning, match="declare the range.*Expected value") as caught:
        samples = srnl.sample(
            lambda x: Exponential(1.0).log_prob(x) + x - x**2 / 2, {"x": 1.0}, seed=0, r_hat=1.03
        )
    assert len(caught) == 1
    assert_within_bias(samples["x"], (2 / math.pi) ** 0.5, (1 - 2 / math.pi) ** 0.5, bias=0)


def test_an_overflow_that_cuts_off_part_of_the_posterior_is_warned_of():
    with pytest.warns(srnl.SamplerWarning, match="was NaN or plus infinity"):
        srnl.sample(lambda x: 0 * (1 - x.sigmoid()).log() - (x - 15) ** 2 / 2, {"x": 5.0}, seed=0)
