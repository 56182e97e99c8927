"""R-hat, the effective sample sizes and the Monte Carlo error, against ArviZ's."""

import math

import numpy as np
import pytest
import torch

from torch_srnl.posterior import convergence
from torch_srnl.posterior.export import _arviz

IN_ARVIZ = {
    convergence.r_hat: ("rhat", {"method": "rank"}),
    convergence.bulk_ess: ("ess", {"method": "bulk"}),
    convergence.tail_ess: ("ess", {"method": "tail", "prob": (0.05, 0.95)}),
    convergence.mean_ess: ("ess", {"method": "mean"}),
    convergence.mean_mcse: ("mcse", {"method": "mean"}),
}


def awkward_draws(chains, length):
    """Antithetic, independent and slow chains; then heavy tails, ties and chains that differ."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(chains, length, 7, dtype=torch.float64, generator=generator)
    memory = torch.tensor([-0.6, 0.0, 0.97, 0.5, 0.5, 0.5, 0.5])
    for step in range(1, length):
        draws[:, step] += memory * draws[:, step - 1]
    draws[..., 3] = draws[..., 3].exp().square()
    draws[..., 4] = draws[..., 4].round()
    draws[0, :, 5] += 3
    draws[0, :, 6] *= 4
    return draws


@pytest.mark.parametrize("diagnostic", IN_ARVIZ, ids=lambda each: each.__name__)
@pytest.mark.parametrize(("chains", "length"), [(2, 64), (4, 501), (32, 100)])
def test_the_values_are_those_of_arviz(diagnostic, chains, length):
    import xarray

    draws, (name, options) = awkward_draws(chains, length), IN_ARVIZ[diagnostic]
    dataset = xarray.Dataset({"x": (("chain", "draw", "element"), draws.numpy())})
    expected = getattr(_arviz(), name)(dataset, **options)["x"].to_numpy()
    np.testing.assert_allclose(diagnostic(draws), expected, rtol=1e-9)


@pytest.mark.parametrize("diagnostic", IN_ARVIZ, ids=lambda each: each.__name__)
def test_short_chains_and_missing_values_give_nan(diagnostic):
    draws = awkward_draws(4, 50)
    assert diagnostic(draws[:, :3]).isnan().all()
    draws[1, 7, 2] = math.nan
    assert diagnostic(draws).isnan().tolist() == [k == 2 for k in range(7)]


def test_grouping_the_elements_changes_nothing(monkeypatch):
    draws = awkward_draws(4, 50)
    together = convergence.bulk_ess(draws)
    monkeypatch.setattr(convergence, "_NUMBERS_AT_ONCE", 500)
    torch.testing.assert_close(convergence.bulk_ess(draws), together)


def test_a_lone_chain_that_drifts_has_a_large_r_hat():
    draws = awkward_draws(1, 400)[..., 1:2]
    assert convergence.r_hat(draws) < 1.02
    assert convergence.r_hat(draws + torch.linspace(0, 4, 400).unsqueeze(-1)) > 1.2


def test_chains_that_are_frozen_apart_have_a_large_r_hat():
    assert convergence.r_hat(torch.arange(4.0).view(4, 1, 1).expand(4, 100, 1)) > 10
