"""Large polytopes, rounded by `tune` and sampled exactly."""

import math

import concave
import genome
import numpy as np
import pytest
import torch
from scipy import sparse

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import exhaustive, standard_errors
from torch_srnl.target import target_of
from torch_srnl.tuning.rounding import PolytopeRounding
from torch_srnl.tuning.window import Draws

CHAINS, BRANCHES, LENGTH = 32, 30, 9
SIZE = BRANCHES * LENGTH
SCALES = torch.logspace(-5, 3, LENGTH, dtype=torch.float64)


@pytest.fixture(scope="module")
def network():
    """One unit of flux divides among pathways, and each of their reactions has its own units.

    The pathways' shares lie in a simplex, so their laws are known.
    """
    links = sparse.diags([1 / SCALES[:-1].numpy(), -1 / SCALES[1:].numpy()], [0, 1], (8, LENGTH))
    total = np.tile(np.eye(LENGTH)[-1] / 1e3, (1, BRANCHES))
    matrix = sparse.vstack([total, sparse.kron(sparse.identity(BRANCHES), links)])
    polytope = srnl.Polytope(A_eq=matrix, b_eq=np.eye(matrix.shape[0])[0], low=0)
    assert polytope.plane(SIZE).rank == SIZE - BRANCHES + 1
    return polytope


def shares(fluxes):
    return fluxes.unflatten(-1, (BRANCHES, LENGTH))[..., 0] / SCALES[0]


def tuned(polytope, energy, start):
    """A function that draws from the sampler that `tune` has set, and the report."""
    x = start.repeat(CHAINS, 1).requires_grad_()
    sampler = srnl.ReflectedHMC([x], 1e-3, constraint=polytope, chains=CHAINS, seed=0)

    def closure():
        sampler.zero_grad()
        losses = energy(x)
        losses.sum().backward()
        return losses

    report = srnl.tune(sampler, closure, steps=16)
    shared = x[0].detach().clone()

    def draw(count):
        """All the chains start at one point, and a third as many draws are dropped first."""
        x.detach().copy_(shared)
        kept = []
        for _ in range(count + count // 3):
            sampler.step(closure)
            kept.append(x.detach().clone())
        return torch.stack(kept[-count:], 1)

    return draw, report


def assert_uniform(values):
    assert standard_errors(values, 1 / 2, 1.0) < 4
    assert standard_errors((2 * values - 1) ** 2, 1 / 3, 1.0) < 4


@pytest.mark.slow
@pytest.mark.parametrize("largest", [1, exhaustive(8)])
def test_a_dirichlet_law_on_fluxes_whose_scales_span_eight_powers_of_ten(network, largest):
    counts = torch.linspace(1, largest, BRANCHES, dtype=torch.float64).round()
    draw, report = tuned(network, lambda x: -shares(x).log() @ (counts - 1), network.center)
    assert report.preconditioner == (f"diagonal plus rank {BRANCHES - 1}",)
    mean = counts / counts.sum()
    sd = (mean * (1 - mean) / (counts.sum() + 1)).sqrt()

    @with_controls
    def judge():
        draws = draw(150 if largest == 1 else 390)  # a density that vanishes at walls mixes slowly
        assert network.contains(draws).all()
        scores = (shares(draws) - mean) / sd
        assert standard_errors(scores, 0.0).max() < 4.5
        assert standard_errors(scores**2 / 2, 0.5, 1.0).max() < 4.5

    judge()


@pytest.mark.slow
@pytest.mark.parametrize("measured", [True, exhaustive(False)])
def test_the_gauge_of_a_generated_network_has_its_exact_law(measured):
    network = genome.generated(300)
    polytope, energy = network.polytope(), network.misfit if measured else None
    inner, dimensions = polytope.center, 300 - polytope.plane(300).rank
    draw, _ = tuned(polytope, energy or (lambda x: 0 * x.sum(-1)), inner)

    @with_controls
    def judge():
        draws = draw(40)
        assert polytope.contains(draws).all()
        assert_uniform(genome.ray_shares(network.gauge, draws, inner, dimensions, energy))
        narrower = draws.lerp(inner, 0.01)
        with pytest.raises(AssertionError):
            assert_uniform(genome.ray_shares(network.gauge, narrower, inner, dimensions, energy))

    judge()


@pytest.mark.slow
def test_a_concave_gaussian_process_that_starts_at_the_vertex():
    bends = torch.from_numpy(concave.SECOND_DIFFERENCES)
    polytope, inner = srnl.Polytope(bends, torch.zeros(100)), torch.from_numpy(concave.TRUTH)
    draw, report = tuned(polytope, concave.energy, 0 * inner)
    assert report.gradients < 2000

    def gauge(x, inner):
        return (1 - (x @ bends.T) / (inner @ bends.T)).amax(-1)

    @with_controls
    def judge():
        draws = draw(45)
        assert polytope.contains(draws).all()
        assert draws.abs().max() < 10  # sds of the prior, as the cone itself has no bound
        assert_uniform(genome.ray_shares(gauge, draws, inner, concave.POINTS, concave.energy))

    judge()


def test_chains_are_not_gathered_across_a_barrier():
    polytope = srnl.Polytope(torch.ones(1, 20), [15], low=-2, high=2)
    x = torch.zeros(2, 20, dtype=torch.float64)
    x[:, 0], x[:, 1] = torch.tensor([1.0, -1.0]), 1.9
    target, start = target_of(
        lambda x: 100 * (x[:, 0] ** 2 - 1) ** 2 + 50 * x[:, 1] ** 2, {"x": x}, {"x": polytope}
    )
    gathered, has_all = PolytopeRounding(target, start).gathered(start)
    assert not has_all
    assert gathered[0, 0] > 0.5
    assert gathered[0, 1].abs() < 0.1
    assert gathered[1, 0] < -0.5


def test_float32_is_refused_where_it_cannot_resolve_the_thinnest_direction():
    high = torch.ones(300).index_fill(0, torch.tensor(7), 1e-7)
    polytope = srnl.Polytope(A_eq=torch.ones(1, 300), b_eq=[100], low=0, high=high)
    with pytest.raises(ValueError, match="float64"):
        tuned(polytope, lambda x: 0 * x.sum(-1), polytope.center.float())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_unbounded_polytope_with_a_flat_loss_is_reported():
    high = torch.ones(260).index_fill(0, torch.tensor(7), math.inf)
    polytope = srnl.Polytope(torch.eye(260)[:1], [0.5], low=0, high=high)
    with pytest.warns(srnl.SamplerWarning, match="improper"):
        tuned(polytope, lambda x: 0 * x.sum(-1), polytope.center)


def pressed_simplex():
    """A share that is typically 1 in 260 is measured as a half, so its force is 8 per sd."""
    polytope = srnl.Polytope(A_eq=torch.ones(1, 260), b_eq=[1], low=0)
    return polytope, lambda x: ((x[..., 0] - 0.5) / 0.02) ** 2 / 2


def moments_of_the_measured_share(energy):
    """Its mean and sd, by quadrature."""
    grid = torch.linspace(0, 1, 4001, dtype=torch.float64)
    weights = (258 * (-grid).log1p() - energy(grid[:, None])).softmax(0)
    mean = weights @ grid
    return mean, (weights @ (grid - mean) ** 2).sqrt()


def test_only_the_direction_of_a_strong_force_is_slowed():
    polytope, energy = pressed_simplex()
    target, start = target_of(energy, {"x": polytope.center.repeat(8, 1)}, {"x": polytope})
    axes = torch.eye(260, dtype=torch.float64)
    directions = torch.stack([axes[0], axes[1] - axes[2]])
    variances = (PolytopeRounding(target, start).metric.full.apply(directions) * directions).sum(-1)

    mean, sd = moments_of_the_measured_share(energy)
    scatter = (sd / 0.02) ** 2
    force = torch.hypot((0.5 - mean) / 0.02**2 * sd, scatter)
    mass = 2 * force / (1 + scatter**2).sqrt()
    assert mass > 10
    expected = torch.stack([sd**2 / mass, 2 * (1 - mean) ** 2 / (259 * 260)])
    torch.testing.assert_close(variances, expected, rtol=0.15, atol=0)  # the fit stops at 5% in sd


@pytest.mark.slow
def test_a_measurement_that_presses_on_every_face_leaves_the_trajectories_short():
    polytope, energy = pressed_simplex()
    draw, report = tuned(polytope, energy, polytope.center)
    assert report.leapfrog_steps < 6  # about 11 if D is the covariance
    mean, sd = moments_of_the_measured_share(energy)

    @with_controls
    def judge():
        scores = (draw(450)[..., 0] - mean) / sd
        assert standard_errors(scores, 0.0) < 4
        assert standard_errors(scores**2 / 2, 0.5, 1.0) < 4

    judge()


@pytest.mark.parametrize("far", [math.inf, 1e6, 1e18])
def test_half_normal_laws_are_fitted_however_far_the_other_faces_are(far):
    polytope = srnl.Polytope(torch.eye(40)[:1], [far], low=0, high=far)
    ones = torch.ones(8, 40, dtype=torch.float64)
    target, start = target_of(
        lambda x: (x / 0.01).square().sum(-1) / 2, {"x": ones}, {"x": polytope}
    )
    bulk, has_all = PolytopeRounding(target, start).gathered(start)
    assert has_all
    sd = 0.01 * (1 - 2 / math.pi) ** 0.5
    assert (bulk - 0.01 * (2 / math.pi) ** 0.5).abs().max() < 0.05 * sd  # where the fit stops


def test_a_kink_at_the_mean_does_not_pass_for_curvature():
    """Standard Laplace laws have a variance of 2, and an inverse Fisher information of 1."""
    polytope = srnl.Polytope(torch.ones(1, 40), [1e3], low=-50, high=50)
    zeros = torch.zeros(8, 40, dtype=torch.float64)
    rounding = PolytopeRounding(
        *target_of(lambda x: x.abs().sum(-1), {"x": zeros}, {"x": polytope})
    )
    for _ in range(4):
        x = torch.distributions.Laplace(zeros[0], 1.0).sample((2, 8, 100))
        variances = rounding.refit(Draws(x, x.sign(), zeros[:0])).diagonal
    assert 1 / 2 < variances.min() < variances.max() < 2
