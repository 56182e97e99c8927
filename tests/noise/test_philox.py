import math

import numba
import numpy as np
import pytest
import torch
from scipy import stats

from torch_srnl import PSGLD
from torch_srnl.noise import Stream, philox


@numba.njit
def words(index, step, key):
    return philox.philox(index, step, key)


@numba.njit
def transforms(radial, angular):
    out = np.empty((4, len(radial)))
    for i in range(len(radial)):
        out[0, i], out[1, i] = philox.normal_pair(radial[i], angular[i])
        out[2, i], out[3, i] = philox.exponential(radial[i]), philox.exponential_bound(radial[i])
    return out


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers of Random123
        ((0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((2**64 - 1, 2**64 - 1), 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x85A308D3243F6A88, 0x0370734413198A2E),
            0x299F31D0A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_known_answers(counter, key, expected):
    assert words(*map(np.uint64, (*counter, key))) == expected


def test_polynomials_match_libm_over_the_whole_range():
    random = np.random.default_rng(0)
    radial = np.concatenate([[0, 2**32 - 1], 2 ** random.uniform(0, 32, 100_000)]).astype(np.uint32)
    angular = random.integers(0, 2**32, len(radial), dtype=np.uint32)
    first, second, exponential, bound = transforms(radial, angular)
    np.testing.assert_allclose(exponential, -np.log((radial + 0.5) / 2**32), rtol=3e-7, atol=2e-7)
    assert exponential.min() > 0
    assert (bound >= exponential).all()
    angle, radius = angular.astype(np.int32) * math.pi / 2**32, np.sqrt(2 * exponential)
    np.testing.assert_allclose(
        first, radius * np.cos(angle) * np.where(angular & 1, -1, 1), atol=3e-6
    )
    np.testing.assert_allclose(second, radius * np.sin(angle), atol=3e-6)


def test_moments_and_shape():
    draws = Stream.of(1).at(0).normal(torch.empty(4_000_000, dtype=torch.float64))
    for power, (mean, variance) in enumerate(
        [(0, 1), (1, 2), (0, 15), (3, 96), (0, 945), (15, 10170)], 1
    ):
        assert abs((draws**power).mean() - mean) < 4 * math.sqrt(variance / len(draws))
    assert stats.kstest(draws[:500_000], "norm").pvalue > 1e-3
    assert (
        stats.kstest(Stream.of(1).at(0).exponential(torch.empty(1, 1), 500_000)[0], "expon").pvalue
        > 1e-3
    )


def test_tails_beyond_five_sd():
    like, steps = torch.empty(10_000_000), 40
    tails = torch.cat(
        [(x := Stream.of(2).at(step).normal(like))[x.abs() > 4] for step in range(steps)]
    )
    for level in (4, 4.5, 5, 5.3):
        expected = steps * len(like) * stats.norm.sf(level)
        for side in (tails, -tails):
            assert abs(int((side > level).sum()) - expected) < 4 * math.sqrt(expected)


def increments(seed, steps=1, groups=1):
    params = [torch.zeros(4, 100_000, requires_grad=True) for _ in range(groups)]
    sampler, found = PSGLD([{"params": [p]} for p in params], 0.5, chains=4, seed=seed), []
    for _ in range(steps):
        for param in params:
            param.data.zero_()
            param.grad = torch.zeros_like(param)
        sampler.step()
        found += [param.detach().clone() for param in params]
    return torch.cat(found)


def test_independence_across_elements_steps_chains_groups_and_seeds():
    rows = torch.cat([increments(0, steps=3, groups=2), increments(1), increments(2**32)]).double()
    rows = torch.cat([rows, *(rows[:1].roll(lag) for lag in (1, 2, 3, 4, 16, 1024))])
    for values in (rows, rows**2):
        correlations = values.corrcoef().fill_diagonal_(0)
        assert correlations.abs().max() < 4.5 / math.sqrt(rows.shape[1])


def test_steps_do_not_repeat_as_a_32_bit_seed_would():
    stream, like = Stream.of(3), torch.empty(4)
    assert len({tuple(stream.at(step).normal(like).tolist()) for step in range(200_000)}) == 200_000
