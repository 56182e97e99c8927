"""Matrices whose values crowd the wall: the folded steps' law, safety and amount of work."""

import copy
import io
import math
from contextlib import nullcontext
from functools import cache
from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.controls import explode
from tests.core.test_precision import low_precision
from tests.support import exhaustive, slow, unwarned
from torch_srnl.constraints import spectral
from torch_srnl.kernels import folding, kinetic
from torch_srnl.solvers import lapack

KINDS = [srnl.PSGLD, srnl.SRNSGLD, srnl.ReflectedSGHMC]
BALL = srnl.SpectralBall(1.0)


def corners(count, rows, columns, power=0):
    """Of random orthogonal matrices. Their density in the ball is ``det(I - X X')^power``."""
    frames = torch.linalg.qr(torch.randn(count, rows + columns + 1 + 2 * power, columns))
    return frames.Q[:, :rows] * frames.R.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)


def largest(x):
    return torch.linalg.matrix_norm(x.detach().double(), 2).max()


def run(sampler, x, gradient, steps):
    draws = []
    for _ in range(steps):
        x.grad = gradient(x.detach()).contiguous()
        sampler.step()
        draws.append(x.detach().clone())
    return torch.stack(draws, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [20, 60])
def test_the_leading_eigenpairs_are_those_above_their_levels(side, dtype):
    axes = torch.linalg.qr(torch.randn(3, side, side, dtype=dtype)).Q
    spectra = torch.linspace(0.5, 0, side, dtype=dtype).repeat(3, 1)
    spectra[0, :4], spectra[1, :6] = torch.tensor([1.2, 0.95, 0.85, 0.6]), 1.1
    levels = torch.tensor([1.0, 0.9, 0.8] + [0.7] * (side - 3), dtype=dtype).expand(3, -1)
    matrices = (axes * spectra.unsqueeze(1) @ axes.mT).triu()
    values, vectors = lapack.leading_eigenpairs(matrices, levels)
    assert vectors.any(-1).sum(-1).tolist() == [3, 6, 0]
    wanted = axes * spectra.where(spectra > 0.7, 0.0).unsqueeze(1) @ axes.mT
    assert (vectors.mT * values.unsqueeze(1) @ vectors - wanted).abs().max() < 1e-5
    near = torch.tensor([[1.2 - 1e-4], [1.1 + 1e-4], [1.0]], dtype=dtype)
    assert lapack.is_below(matrices, near).tolist() == [False, True, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_wide_layer_takes_few_decompositions_and_stays_inside(kind):
    """Exact bounces would take a hundred a step."""
    x = corners(1, 256, 256)[0].requires_grad_()
    sampler, start = kind([x], 1e-6, constraint=BALL, seed=0), x.detach().clone()
    partial = mock.Mock(wraps=lapack.leading_eigenpairs)
    with (
        mock.patch.object(spectral, "leading_eigenpairs", partial),
        mock.patch("torch.linalg.eigh", side_effect=AssertionError),
        mock.patch("torch.linalg.eigvalsh", side_effect=AssertionError),
    ):
        draws = run(sampler, x, torch.ones_like, 5)
    assert 5 <= partial.call_count <= (15 if kind is srnl.SRNSGLD else 5)
    assert largest(draws.transpose(0, 1)) < 1
    assert (x - start).square().mean() > 5 * 1.5e-6
    assert sampler.diagnostics()["wall_contacts"] == 5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 300), (17, 17), (70, 50)])
@pytest.mark.parametrize(
    ("lr", "force", "temperature"), [(1e-12, 1, 1), (1e-4, 1e9, 1), (1, 1, 1), (1e-3, 1, 0)]
)
def test_no_step_from_a_corner_ends_outside(kind, shape, lr, force, temperature):
    x = torch.eye(*shape).requires_grad_()
    with unwarned():
        sampler = kind([x], lr, constraint=BALL, temperature=temperature, max_iterations=5)
        draws = run(sampler, x, lambda x: force * (torch.randn_like(x) - x), 3)
    assert BALL.contains(draws.transpose(0, 1)).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_diagonal", [False, True], ids=["identity", "diagonal"])
def test_beside_other_sets_a_checkpoint_resumes_bit_for_bit(kind, is_diagonal):
    sets = {
        "w": BALL,
        "b": srnl.Box(0, 0.01),
        "c": torch.distributions.constraints.positive_definite,
    }
    sets["r"] = srnl.PositiveSemidefinite(unit_diagonal=True)
    starts = {
        "w": corners(2, 50, 60),
        "b": torch.full((2, 3), 0.005),
        "c": 0.01 * torch.eye(17).repeat(2, 2, 1, 1),
        "r": torch.eye(17).lerp(torch.ones(17, 17), 0.99).repeat(2, 1, 1),
    }
    size = sum(start[0].numel() for start in starts.values())
    options = {"preconditioner": 1 + torch.rand(size) if is_diagonal else None, "chains": 2}

    def advance(model, sampler):
        for _ in range(3):
            for param in model.values():
                param.grad = param.detach().cos()
            sampler.step()

    model = torch.nn.ParameterDict(starts)
    sampler = kind(model.named_parameters(), 2e-6, constraint=sets, **options)
    advance(model, sampler)
    torch.save(sampler.state_dict(), file := io.BytesIO())
    twin = copy.deepcopy(model)
    resumed = kind(twin.named_parameters(), 1.0, chains=2)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    advance(model, sampler)
    advance(twin, resumed)
    assert all(torch.equal(model[name], twin[name]) for name in model)
    assert largest(model["w"]) < 1
    assert sets["b"].contains(model["b"]).all()
    for matrices in (model["c"], model["r"]):
        assert torch.equal(matrices, matrices.mT)
        assert torch.linalg.eigvalsh(matrices.double()).min() > 0
    assert (model["r"].diagonal(dim1=1, dim2=2) == 1).all()
    assert sampler.diagnostics()["capped_solves"] == 0


@pytest.mark.parametrize("kind", KINDS)
def test_autocast_and_tf32_change_nothing(kind):
    start = corners(1, 130, 130)[0]

    def walk(context):
        x = start.clone().requires_grad_()
        with context():
            return run(kind([x], 1e-5, constraint=BALL, seed=0), x, torch.cos, 2)

    assert torch.equal(walk(low_precision), walk(nullcontext))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constraint", [BALL, srnl.PositiveSemidefinite(unit_diagonal=True)])
def test_a_fold_needs_no_look_at_the_values(kind, constraint):
    x = torch.empty(50, 50, device="meta", requires_grad=True)
    x.grad = torch.empty_like(x)
    sampler = kind([x], 1e-4, constraint=constraint, nonfinite="skip", max_iterations=1)
    with mock.patch("torch_srnl.constraints.semidefinite.MAX_ITERATIONS", 1):
        sampler.step()
    assert x._version == 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_chain_with_a_bad_gradient_stays_while_the_other_folds(kind, dtype):
    x = (0.99 * corners(2, 130, 130)).to(dtype).requires_grad_()
    sampler = kind([x], 1e-4, constraint=BALL, chains=2, nonfinite="skip")
    start, gradient = x.detach().clone(), torch.ones_like(x)
    gradient[1, 2, 3] = math.nan
    run(sampler, x, lambda x: gradient, 1)
    assert [torch.equal(*pair) for pair in zip(x, start, strict=True)] == [False, True]
    assert BALL.contains(x).all()


def test_a_strong_skew_is_folded_only_in_short_steps():
    for lr, is_solved in ((1e-7, False), (1e-4, True)):
        x = BALL.project(corners(1, 64, 64)[0] * 1.001).requires_grad_()
        sampler = srnl.SRNSGLD([x], lr, constraint=BALL, skew=2.0, seed=0)
        with mock.patch.object(folding, "bridge", wraps=folding.bridge) as bridge:
            run(sampler, x, torch.zeros_like, 1)
        assert bridge.called == is_solved
        assert BALL.contains(x)


def tilted():
    """The uniform law under a Möbius map of the ball, which moves its centre to A."""
    rows, columns = 16, 20
    left, _, right = torch.linalg.svd(torch.randn(rows, columns), full_matrices=False)
    values = 0.5 * 0.8 ** torch.arange(rows)
    centre, shrink = left * values @ right, (1 - values**2).sqrt()
    uniform, eye = corners(8000, rows, columns), torch.eye(columns)
    moved = uniform @ (eye + centre.T @ uniform).inverse() @ (eye + right.T * (shrink - 1) @ right)
    exact = centre + left * shrink @ left.T @ moved
    return BALL, exact, lambda x: -(rows + columns) * centre @ (eye - x.mT @ centre).inverse()


def vanishing():
    return BALL, corners(8000, 18, 18, 2), lambda x: 4 * (torch.eye(18) - x @ x.mT).inverse() @ x


def wishart():
    normals = torch.randn(8000, 17, 18) / 10
    constant = 50 * torch.eye(17)
    return srnl.PositiveSemidefinite(), normals @ normals.mT, lambda x: constant.expand_as(x)


def lkj():
    normals = torch.nn.functional.normalize(torch.randn(8000, 17, 20), dim=-1)
    return srnl.PositiveSemidefinite(True), normals @ normals.mT, lambda x: -x.inverse()


@cache
def reference(law):
    torch.manual_seed(0)
    return law()


def draw(law, kind, lr, chains, steps, **options):
    """The second half of a run that starts too narrow, and the exact means and sds."""
    constraint, exact, gradient = reference(law)
    mean, sd = exact.mean(0), exact.std(0)
    x = constraint.project(exact[:chains].lerp(mean, 0.3)).requires_grad_()
    start = x.detach().clone()
    sampler = kind([x], lr, constraint=constraint, chains=chains, seed=0, **options)
    draws = run(sampler, x, gradient, steps)[:, steps // 2 :]
    assert constraint.contains(draws[:, ::10]).all()
    assert sampler.diagnostics()["capped_solves"] == 0
    free = sd > 1e-4
    return draws[..., free], start[:, None, free], mean[free], sd[free]


def assert_total_variance(draws, mean, sd, bias):
    """The mean over all entries shows a shift of the wall that no single entry would."""
    ratios = ((draws - mean) / sd).square().mean((1, 2))
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < bias
    assert (ratios.mean() - 1).abs() < bias + 4 * error


@pytest.mark.parametrize(
    ("law", "kind", "lr", "steps", "spread"),
    [
        slow(tilted, srnl.PSGLD, 4e-4, 200, 0),
        slow(tilted, srnl.SRNSGLD, 2e-4, 300, 0),
        slow(tilted, srnl.ReflectedSGHMC, 4e-4, 200, 0),
        exhaustive(tilted, srnl.PSGLD, 2e-4, 800, 1.5),
        exhaustive(tilted, srnl.ReflectedSGHMC, 2e-4, 400, 1.5),
        exhaustive(vanishing, srnl.PSGLD, 2e-4, 800, 0),
        exhaustive(vanishing, srnl.ReflectedSGHMC, 2e-4, 400, 0),
        exhaustive(wishart, srnl.ReflectedSGHMC, 4e-6, 3000, 0),
        exhaustive(lkj, srnl.SRNSGLD, 4e-5, 4000, 0),
        exhaustive(lkj, srnl.ReflectedSGHMC, 1e-4, 1000, 0),
    ],
)
def test_the_law(law, kind, lr, steps, spread):
    size = reference(law)[1][0].numel()
    diagonal = 1 + spread * (torch.rand(size) - 0.5) if spread else None
    draws, start, mean, sd = draw(law, kind, lr, 32, steps, preconditioner=diagonal)
    assert_total_variance(draws, mean, sd, 0.02)
    errors = ((draws - mean) / sd).mean(1)
    unexplained = errors.mean(0).square() - errors.var(0) / len(errors)
    assert unexplained.mean() < 0.05**2
    for broken in (start, explode(draws)):
        with pytest.raises(AssertionError):
            assert_total_variance(broken, mean, sd, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "module", "name", "wrong"),
    [
        (srnl.PSGLD, folding, "_mirrored_share", lambda *_: 0.0),
        (srnl.ReflectedSGHMC, kinetic, "redraw", lambda velocity, *_: velocity),
    ],
    ids=["clamping", "keeping the velocity"],
)
def test_a_wrong_rule_has_another_law(kind, module, name, wrong):
    with mock.patch.object(module, name, wrong):
        draws, _, mean, sd = draw(tilted, kind, 4e-4, 32, 200)
    with pytest.raises(AssertionError):
        assert_total_variance(draws, mean, sd, 0.02)


@pytest.mark.parametrize("kind", [slow(srnl.PSGLD), exhaustive(srnl.ReflectedSGHMC)])
@pytest.mark.parametrize("pull", [exhaustive(0.3), 10.0], ids=["weak", "strong"])
def test_a_force_that_presses_on_the_wall_gives_the_mean_depth(kind, pull):
    """One value is held at the wall with an exponential law. ``pull`` is drift over noise."""
    lr, chains = 5e-11, 64
    force = pull * math.sqrt(2 * lr) / lr
    x = torch.zeros(chains, 1, 257, dtype=torch.float64)
    x[..., 0] = 1
    gradient = -force * x
    sampler = kind([x.requires_grad_()], lr, constraint=BALL, chains=chains, seed=0)
    draws = run(sampler, x, lambda x: gradient, 400)[:, 100:]
    depths = (force * (1 - draws.norm(dim=-1))).mean((1, 2))
    assert (depths.mean() - 1).abs() < 0.02 + 4 * depths.std() / math.sqrt(chains) < 0.25


@pytest.mark.parametrize("kind", [slow(srnl.PSGLD), exhaustive(srnl.ReflectedSGHMC)])
def test_tune_keeps_the_step_short_beside_a_thin_layer(kind):
    """Under the uniform law, no gradient warns of a step that keeps the chains from the wall."""
    x = (0.5 * corners(8, 80, 4)).requires_grad_()
    sampler = kind([x], 1e-4, constraint=BALL, chains=8, seed=0)
    srnl.tune(sampler, lambda: 0 * x.sum((1, 2)))
    draws = run(sampler, x, torch.zeros_like, 100).flatten(2)
    assert_total_variance(draws, 0.0, 85**-0.5, 0.05)


def test_exact_bounces_of_a_wide_matrix_are_warned_of_once():
    x = torch.zeros(1, 300, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 1e-9, constraint=BALL, leapfrog_steps=2, seed=0)

    def closure():
        sampler.zero_grad()
        loss = 0 * x.sum()
        loss.backward()
        return loss

    sampler.step(closure)  # far from the wall
    sampler.param_groups[0]["lr"] = 2e-3
    with pytest.warns(srnl.SamplerWarning, match="slow for a 1 by 300 matrix") as caught:
        sampler.step(closure)
    assert len(caught) == 1
