"""The exact sampler's ``lp`` and ``energy``, against closed forms."""

import matplotlib.pyplot as plt
import pytest
import torch

import torch_srnl as srnl
from tests.constraints.catalogue import MATRIX, MOBILITIES, SIZE
from tests.support import standard_errors

CHAINS = 400


def collect(sampler, params, loss, steps, burn_in=0):
    collector = srnl.SampleCollector(params, sampler, burn_in=burn_in)
    for _ in range(steps):
        sampler.step(loss)
    return collector.samples


def assert_gamma(values, shape):
    """A sum of ``2 * shape`` halves of squared normals has this law."""
    standard = (values - shape) / shape**0.5
    assert standard_errors(standard, 0.0) < 4
    assert standard_errors(standard**2 / 2, 0.5, scale=1.0) < 4


@pytest.mark.parametrize("transform", [False, True])
def test_lp_is_the_log_density_of_the_stored_draw(transform):
    x, y = torch.ones(4, 2, requires_grad=True), torch.ones(4, requires_grad=True)
    groups = [
        {"params": [x], "constraint": srnl.Box(0), "transform": transform},
        {"params": [y], "weight_decay": 5.0},
    ]
    options = {"num_data": 3, "temperature": 2, "leapfrog_steps": 2, "chains": 4, "seed": 0}
    sampler = srnl.ReflectedHMC(groups, 0.1, **options)
    samples = collect(sampler, {"x": x, "y": y}, lambda: x.sum(-1) + y, 12)
    assert 0 < sampler.diagnostics()["acceptance_rate"] < 1
    f = 3 * (samples["x"].sum(-1) + samples["y"]) + 5 * samples["y"] ** 2 / 2
    torch.testing.assert_close(samples.statistics["lp"].float(), -f / 2)


@pytest.mark.parametrize(
    ("options", "freedom"),
    [
        ({}, SIZE),
        ({"preconditioner": MOBILITIES["diagonal D"][1] / 2, "constraint": srnl.Box(0)}, SIZE),
        ({"preconditioner": MATRIX, "constraint": srnl.Ball(1.5), "temperature": 0.5}, SIZE),
        ({"preconditioner": MOBILITIES["low-rank D"][1], "scope": "tensor"}, SIZE),
        ({"scope": "row"}, SIZE),
        ({"preconditioner": MATRIX, "constraint": srnl.Simplex(4.0)}, SIZE - 1),
        ({"preconditioner": MATRIX, "constraint": srnl.Box([1, 0, 0, 0], [1, 9, 9, 9])}, SIZE - 1),
    ],
)
def test_the_energy_above_minus_lp_is_a_thermal_kinetic_one(options, freedom):
    """The step is long, so that many chains are rejected."""
    x = torch.full((CHAINS, SIZE), 1.0 if freedom < SIZE else 0.5, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 0.4, leapfrog_steps=2, chains=CHAINS, seed=0, **options)
    statistics = collect(sampler, {"x": x}, lambda: x.square().sum(-1) / 2, 24, 12).statistics
    assert sampler.diagnostics()["acceptance_rate"] < 0.95
    kinetic = statistics["energy"] + statistics["lp"]
    assert kinetic.min() > 0
    assert_gamma(kinetic, freedom / 2)


def test_in_changed_variables_the_energy_is_theirs():
    """A lognormal is a standard normal in its logarithm."""
    x = torch.randn(CHAINS, SIZE).exp().requires_grad_()
    options = {"constraint": srnl.Box(0), "transform": True, "leapfrog_steps": 2}
    sampler = srnl.ReflectedHMC([x], 0.3, chains=CHAINS, seed=0, **options)
    samples = collect(sampler, {"x": x}, lambda: (x.log() ** 2 / 2 + x.log()).sum(-1), 12)
    assert_gamma(samples.statistics["energy"], SIZE)


def test_arviz_finds_the_bfmi_of_a_normal_law_and_plots_it():
    """The energy's variance is d, and so is that of its change when the velocity is drawn anew."""
    x = torch.randn(32, 20, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 0.02, leapfrog_steps=3, chains=32, seed=0)
    data = collect(sampler, {"x": x}, lambda: x.square().sum(-1) / 2, 150).to_arviz()
    energy = torch.from_numpy(data.sample_stats["energy"].to_numpy())
    assert_gamma(energy, 20)
    assert standard_errors(energy.diff() ** 2, 20.0) < 4

    import arviz  # which to_arviz has imported without its announcement

    fractions = arviz.bfmi(data)
    fractions = fractions["energy"].to_numpy() if hasattr(fractions, "data_vars") else fractions
    expected = energy.diff().square().mean(1) / energy.var(1)
    torch.testing.assert_close(torch.as_tensor(fractions), expected, rtol=0.01, atol=0)
    assert arviz.plot_energy(data) is not None
    plt.close("all")
