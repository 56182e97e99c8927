"""What a summary says of rounding, the names that ArviZ gets, and the shapes of the noise's sd."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torch_srnl as srnl
from torch_srnl.posterior.chunks import MemoryChunk
from torch_srnl.posterior.source import Field

CHAINS, DRAWS = 4, 200


def samples_of(**tensors):
    fields = {
        name: Field(tuple(values.shape[2:]), values.dtype, values.is_floating_point(), False)
        for name, values in tensors.items()
    }
    return srnl.Samples(fields, CHAINS, [[MemoryChunk(list(range(DRAWS)), tensors)]])


def normal(mean, sd, dtype=torch.float32, shape=()):
    return (mean + sd * torch.randn(CHAINS, DRAWS, *shape, dtype=torch.float64)).to(dtype)


@pytest.mark.parametrize(
    ("mean", "sd", "dtype", "motion"),
    [
        (2457000.25, 0.01, torch.float32, "has never moved"),
        (2457000.25, 0.3, torch.float32, "has an sd of only"),
        (-1000, 1e-4, torch.float32, "has an sd of only"),
        (1.7e18, 10, torch.float64, "has never moved"),
        (3, 0.02, torch.bfloat16, "has an sd of only"),
        (300, 0.01, torch.float16, "has never moved"),
    ],
)
def test_a_summary_flags_what_rounding_has_spoilt(mean, sd, dtype, motion):
    samples = samples_of(free=normal(0, 1, shape=[2]), x=normal(mean, sd, dtype))
    with pytest.warns(srnl.SamplerWarning, match=f"rounding .* 1 of .* x {motion}.*{dtype}"):
        table = samples.summary()
    assert table.attrs["rounded"] == ["x"]
    assert np.isnan(table.loc["x", "ess_bulk"]) == (motion == "has never moved")
    assert table["ess_bulk"].iloc[:2].min() > 400


def test_a_summary_passes_what_is_resolved_or_fixed_on_purpose():
    samples = samples_of(
        free=normal(0, 0.1, shape=[5]),
        date=normal(2457000.25, 0.01, torch.float64),
        tiny=normal(0, 1e-30),
        half=normal(0.1, 0.05, torch.bfloat16),
        diagonal=normal(1, 0),
        large=normal(100, 0),
        pinned=normal(0.3, 0, torch.float64),
        masked=normal(0, 0, torch.float16),
        count=normal(10**9, 0, torch.int64),
    )
    assert samples.summary(list(samples)).attrs["rounded"] == []


@pytest.mark.parametrize("name", ["draw", "chain", "x_dim_0"])
def test_a_tensor_with_the_name_of_a_dimension_reaches_arviz(name):
    tensors = {
        "x": normal(0, 1, shape=[2]),
        name: normal(0, 1, shape=[3]),
        f"{name}_": normal(0, 1),
    }
    with pytest.warns(srnl.SamplerWarning, match=f"is '{name}__' there"):
        posterior = samples_of(**tensors).to_arviz().posterior
    assert list(posterior.data_vars) == ["x", f"{name}__", f"{name}_"]
    for found, values in zip(posterior.data_vars.values(), tensors.values(), strict=True):
        np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("shape", "given", "meant"),
    [
        ((2, 5, 7), (), ()),
        ((2, 5, 7), (2, 5), (2, 5, 1)),
        ((2, 5, 7), (5,), (5, 1)),
        ((2, 5, 7), (2, 1), (2, 1, 1)),
        ((2, 5, 7), (7,), (7,)),
        ((2, 5, 7), (2, 5, 1), (2, 5, 1)),
        ((1, 5, 5), (1, 5), (1, 5, 1)),
        ((1, 5, 5), (1, 1, 5), (5,)),
        ((1, 5, 5), (1, 5, 5), (1, 5, 5)),
        ((2, 5, 2, 5), (2, 5), (2, 5, 1, 1)),
        ((2, 5, 7, 1), (7,), (7, 1)),
        ((2, 5, 7, 1), (2, 5, 7), (2, 5, 7, 1)),
        ((2, 5, 7, 3), (7, 3), (7, 3)),
        ((2, 5, 7, 3), (3,), (3,)),
        ((2, 5, 7, 3), (2, 5, 1, 3), (2, 5, 1, 3)),
    ],
)
def test_each_prediction_is_scored_with_its_own_noise(shape, given, meant):
    random = np.random.default_rng(0)
    means, y = random.normal(size=shape), 2 * random.normal(size=shape[2:])
    sd = random.lognormal(size=given)
    law = stats.norm(means, sd.reshape(meant))
    scores = srnl.regression_scores(means, y, noise_sd=sd, mass=0.6)
    density = special.logsumexp(law.logpdf(y), (0, 1), 1 / (shape[0] * shape[1]))
    assert scores["log_loss"] == pytest.approx(-density.mean())
    assert scores["coverage"] == pytest.approx(np.mean(abs(law.cdf(y).mean((0, 1)) - 0.5) <= 0.3))


@pytest.mark.parametrize(
    ("sd", "message"),
    [
        (torch.arange(1.0, 6), "for the draws or for the targets"),
        (torch.ones(4), r"has shape \(4,\)"),
        (torch.ones(2, 5, 4), r"has shape \(2, 5, 4\)"),
        (0.0, "positive and finite, got 0"),
        (torch.full((2, 5), torch.nan), "positive and finite, got nan"),
    ],
)
def test_a_noise_sd_that_is_unclear_or_wrong_is_refused(sd, message):
    with pytest.raises(ValueError, match=message):
        srnl.regression_scores(torch.zeros(2, 5, 5), torch.zeros(5), noise_sd=sd)
