"""The parts of tempering on their own: swaps, the rungs' places, and the evidence's sums."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_srnl.backends import fastest_hamiltonian
from torch_srnl.kernels import Geometry, Rates
from torch_srnl.kernels.hamiltonian import Leapfrog
from torch_srnl.kernels.rungs import RungHamiltonian
from torch_srnl.kernels.tempering import FROM_THE_START, Replicas, Tempering
from torch_srnl.noise import Stream
from torch_srnl.target import target_of
from torch_srnl.target.tempered import TemperedTarget
from torch_srnl.tuning.ladder import barriers, even_betas
from torch_srnl.tuning.tally import Tally

PRECISION, SIZE = 1e4, 6


def exact_losses(betas, scans, ladders, random):
    """For a standard normal prior, and a Gaussian likelihood of that precision about zero."""
    squares = random.chisquare(SIZE, (scans, len(betas), ladders))
    return PRECISION / 2 * squares / (1 + PRECISION * betas[:, None])


def test_without_rejections_each_state_goes_round_at_constant_speed():
    rungs, ladders = 5, 3
    target, x = target_of(lambda x: 0 * x.sum(-1), {"x": torch.zeros(rungs * ladders, 1)}, {})
    inner = fastest_hamiltonian(target.segments, [Leapfrog(Geometry(x), Rates(0.1))], 1)
    kernel = Tempering(
        RungHamiltonian.of([inner] * rungs), np.linspace(0, 1, rungs), np.ones((rungs, 3))
    )
    potential, trips = TemperedTarget(target), []
    state = Replicas(x, potential(x), np.full((rungs, ladders), FROM_THE_START))
    for step in range(60):
        state, scan = kernel.step(state, potential, Stream.of(0).at(step))
        trips.append(scan.round_trips)
    assert sum(trips[:rungs]) == 0
    assert sum(trips[20:]) == 40 * ladders / 2


def test_the_rungs_settle_at_equal_barriers_whose_sum_is_the_known_one():
    random, betas = np.random.default_rng(0), np.array([0.0, 0.5, 1.0])
    for _ in range(8):
        betas = even_betas(betas, barriers(betas, exact_losses(betas, 100, 32, random)))
    gaps = barriers(betas, exact_losses(betas, 100, 32, random))
    # Syed et al. (2022), section 7.1: half the mean difference of two losses, summed over beta.
    known = 2 ** (1 - SIZE) * math.gamma(SIZE) / math.gamma(SIZE / 2) ** 2 * math.log(PRECISION)
    assert gaps.sum() == pytest.approx(known, rel=0.08)
    assert gaps.max() < 1.3 * gaps.min()
    assert gaps.max() < 0.5


@pytest.mark.parametrize("ladders", [2, 32])
def test_the_standard_error_covers_the_evidence_of_correlated_draws(ladders):
    random, runs = np.random.default_rng(0), 150
    betas = (np.geomspace(1, 1 + PRECISION, 12) - 1) / PRECISION
    nothing = np.zeros((len(betas), ladders), bool)
    test = SimpleNamespace(acceptance=nothing, is_divergent=nothing)
    scan = SimpleNamespace(
        moves=SimpleNamespace(test=test), levels=nothing, round_trips=2 * ladders
    )
    errors = []
    for _ in range(runs):
        losses = exact_losses(betas, 32, ladders, random).repeat(3, 0)
        tally = Tally.after(betas, losses[:6])
        for each in losses:
            tally.add(each, scan)
        value, error = tally.log_evidence()
        errors.append((value + SIZE / 2 * math.log(1 + PRECISION)) / error)
    assert abs(np.mean(errors)) < 4 / math.sqrt(runs)
    assert np.std(errors) == pytest.approx(1, abs=4 / math.sqrt(2 * runs))
