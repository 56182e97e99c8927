"""Dims, coords and the pointwise log likelihood, in whichever ArviZ is installed."""

import numpy as np
import pytest
import torch
from scipy import stats

import torch_srnl as srnl
from torch_srnl.posterior.chunks import MemoryChunk
from torch_srnl.posterior.export import _arviz
from torch_srnl.posterior.source import Field

CHAINS, DRAWS = 4, 500
Y = torch.linspace(-1, 2, 12)


def samples_of(**tensors):
    fields = {k: Field(tuple(v.shape[2:]), v.dtype, True, False) for k, v in tensors.items()}
    return srnl.Samples(fields, CHAINS, [[MemoryChunk(list(range(DRAWS)), tensors)]])


@pytest.fixture
def samples():
    """Exact draws of the mean of Y, under a flat prior and with unit noise."""
    mu = Y.mean() + torch.randn(CHAINS, DRAWS) / len(Y) ** 0.5
    return samples_of(mu=mu, w=torch.randn(CHAINS, DRAWS, 2, 3))


def of_one_point(mu, w):
    return torch.distributions.Normal(mu, 1.0).log_prob(Y)


def test_loo_is_that_of_the_closed_form_and_compare_ranks_the_models(samples):
    right = samples.to_arviz(log_likelihood=of_one_point)
    wrong = samples.to_arviz(log_likelihood=lambda mu, w: of_one_point(mu + 2, w))
    others = (Y.sum() - Y) / (len(Y) - 1)
    exact = stats.norm(others, (1 + 1 / (len(Y) - 1)) ** 0.5).logpdf(Y).sum()
    found = _arviz().loo(right)
    elpd = found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd
    assert elpd == pytest.approx(exact, abs=0.15)  # without leaving out, it is 0.8 higher
    assert list(_arviz().compare({"wrong": wrong, "right": right}).index) == ["right", "wrong"]


def test_every_form_of_the_log_likelihood_gives_the_same_values(samples):
    ready = of_one_point(samples["mu"].unsqueeze(-1), None)
    forms = [
        (of_one_point, "observed"),
        (lambda mu, w: {"y": of_one_point(mu, w)}, "y"),
        (lambda mu, w: stats.norm(mu.item()).logpdf(Y), "observed"),  # which vmap cannot run
        (ready, "observed"),
        ({"y": ready.numpy()}, "y"),
    ]
    for form, name in forms:
        data = samples.to_arviz(["w"], log_likelihood=form, dims={name: ["row"]})
        assert data.log_likelihood[name].dims == ("chain", "draw", "row")
        np.testing.assert_allclose(data.log_likelihood[name], ready, rtol=1e-5)


def test_axes_get_names_and_labels(samples):
    data = samples.to_arviz(dims={"w": [None, "colour"]}, coords={"colour": ["r", "g", "b"]})
    assert data.posterior["w"].dims == ("chain", "draw", "w_dim_0", "colour")
    np.testing.assert_array_equal(data.posterior["w"].sel(colour="g"), samples["w"][..., 1])
    with pytest.warns(srnl.SamplerWarning, match="is 'mu_' there"):
        assert "mu_" in samples.to_arviz(dims={"w": "mu"}).posterior


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dims": {"v": ["a"]}}, KeyError, "dims has 'v'"),
        ({"dims": ["a"]}, TypeError, "dims must be a dict"),
        ({"dims": {"mu": ["a"]}}, ValueError, "only the 0 axes"),
        ({"dims": {"w": ["chain", "a"]}}, ValueError, "follow the chain"),
        ({"dims": {"w": ["a", "a"]}}, ValueError, "a name of its own"),
        ({"dims": {"w": ["a"]}, "coords": {"a": [1, 2, 3]}}, ValueError, "has 3 labels"),
        (
            {"dims": {"w": ["a"], "observed": ["a"]}, "log_likelihood": of_one_point},
            ValueError,
            "'a' has length 12",
        ),
        ({"log_likelihood": torch.zeros(DRAWS, CHAINS)}, ValueError, r"\(chain, draw, ...\)"),
        ({"log_likelihood": lambda mu, w: None}, TypeError, "must be a tensor"),
        ({"log_likelihood": lambda mu: mu}, TypeError, "argument 'w'"),
    ],
)
def test_bad_options_are_named(samples, options, error, message):
    with pytest.raises(error, match=message):
        samples.to_arviz(**options)


def test_the_collector_passes_the_options_on():
    x = torch.zeros(2, 3, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1, chains=2, backend="tensor")
    collector = srnl.SampleCollector({"x": x}, sampler)
    for _ in range(5):
        x.grad = x.detach().clone()
        sampler.step()
    data = collector.to_arviz(
        dims={"x": ["k"]}, coords={"k": [4, 5, 6]}, log_likelihood=lambda x: -x
    )
    np.testing.assert_array_equal(
        data.posterior["x"].sel(k=5), -data.log_likelihood["observed"][..., 1]
    )
