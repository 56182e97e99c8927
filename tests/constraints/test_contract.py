"""What every set must do with every skew and every rule."""

import io
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import minimize, nnls

import torch_srnl as srnl
from tests.constraints.catalogue import MOBILITIES, SETS, SIZE
from tests.support import exhaustive, slow, unwarned
from torch_srnl.constraints import as_convex_set
from torch_srnl.mobility import Mobility

every_set = pytest.mark.parametrize("name", SETS)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
# The solvers take all the points at once, so many rows cost little more than one.
points = arrays(np.int64, (30, SIZE), elements=st.integers(-3000, 3000), fill=st.nothing()).map(
    lambda thousandths: torch.from_numpy(thousandths / 1000)
)
few_examples = settings(max_examples=max(settings().max_examples // 6, 2))


def satisfies(name, x, tolerance):
    _, inequalities, equalities = SETS[name]
    rows = x.double().reshape(-1, SIZE)
    on_plane = equalities is None or all(equalities(row).abs().max() <= tolerance for row in rows)
    return on_plane and all(inequalities(row).min() >= -tolerance for row in rows)


@every_set
@every_dtype
@few_examples
@given(z=points)
def test_projections_are_inside_and_members_stay_fixed(name, dtype, z):
    constraint, scales = SETS[name][0], (1e-3, 1.0, 30.0)
    y = constraint.project(torch.stack([scale * z for scale in scales]).to(dtype))
    assert y.dtype == dtype
    assert constraint.contains(y).all()
    for scale, projected in zip(scales, y, strict=True):
        assert satisfies(name, projected, 100 * torch.finfo(dtype).eps * max(scale, 1))
    torch.testing.assert_close(constraint.project(y), y, rtol=0, atol=2 * torch.finfo(dtype).eps)


@every_set
@few_examples
@given(z=points)
def test_contains_agrees_with_the_definition(name, z):
    for row, inside in zip(z / 3, SETS[name][0].contains(z / 3), strict=True):
        assert satisfies(name, row, 1e-9) if inside else not satisfies(name, row, 0.0)


@every_set
def test_any_batch_shape(name):
    constraint, z = SETS[name][0], torch.randn(2, 3, SIZE, dtype=torch.float64)
    assert constraint.contains(z).shape == (2, 3)
    assert constraint.contains(z[0, 0]).shape == ()
    torch.testing.assert_close(constraint.project(z)[1, 2], constraint.project(z[1, 2]))


@every_set
@few_examples
@given(z=points)
def test_no_skew_gives_the_euclidean_projection_of_an_independent_solver(name, z):
    constraint, inequalities, equalities = SETS[name]
    kinds = {"ineq": inequalities, "eq": equalities}
    conditions = [
        {"type": k, "fun": lambda x, f=f: f(torch.tensor(x)).numpy()} for k, f in kinds.items() if f
    ]
    z = z[:12]
    solved = [
        minimize(
            lambda x, target=target: (np.sum((x - target) ** 2) / 2, x - target),
            np.full(SIZE, 0.25),
            jac=True,
            constraints=conditions,
            tol=1e-13,
        ).x
        for target in z.numpy()
    ]
    np.testing.assert_allclose(constraint.project(z), solved, atol=2e-5)
    np.testing.assert_allclose(srnl.skew_project(z, constraint, 0.0), solved, atol=2e-5)


@every_set
@pytest.mark.parametrize("kind", [k if k in ("band", "dense D") else slow(k) for k in MOBILITIES])
@few_examples
@given(z=points)
def test_the_displacement_lies_in_m_times_the_normal_cone(name, kind, z):
    constraint, inequalities, _ = SETS[name]
    plane = as_convex_set(constraint).plane(SIZE)
    z = z if plane is None else plane.project(z)
    y = srnl.skew_project(z, constraint, *MOBILITIES[kind])
    assert constraint.contains(y).all()
    matrices = (
        Mobility(*MOBILITIES[kind], plane)
        .at(constraint.project(z))
        .matrix(z)
        .expand(len(z), -1, -1)
    )
    for start, end, matrix in zip(z, y, matrices, strict=True):
        slacks = inequalities(point := end.clone().requires_grad_())
        normals = [
            torch.autograd.grad(slack, point, retain_graph=True)[0]
            for slack in slacks[slacks < 1e-6]
        ]
        residual = (
            nnls((matrix @ torch.stack(normals, 1)).numpy(), (end - start).numpy())[1]
            if normals
            else (end - start).norm()
        )
        assert residual < 1e-6


def steps_to_try():
    """The fifth that is not exhaustive has each set, and each mobility, with both slow rules."""
    for (i, name), (j, kind) in itertools.product(enumerate(SETS), enumerate(MOBILITIES)):
        yield (slow if (i + j) % 4 else pytest.param)(name, kind, "auto")
        for k, rule in enumerate(("project", "mirror")):
            yield (exhaustive if (i + j + k) % 5 else slow)(name, kind, rule)


@pytest.mark.parametrize(("name", "kind", "rule"), list(steps_to_try()))
def test_steps_of_any_size_end_inside(name, kind, rule):
    constraint, (skew, preconditioner) = SETS[name][0], MOBILITIES[kind]
    for dtype, lr in ((torch.float32, 1e-2), (torch.float64, 1e-2), (torch.float32, 3.0)):
        x = constraint.project(torch.randn(6, SIZE, dtype=dtype)).requires_grad_()
        options = {
            "skew": skew,
            "preconditioner": preconditioner,
            "boundary": rule,
            "max_iterations": 60,
        }
        with unwarned():
            sampler = srnl.SRNSGLD([x], lr, constraint=constraint, chains=6, **options)
            x.grad = 5 * torch.randn_like(x)
            sampler.step()
        assert constraint.contains(x).all()
        assert satisfies(name, x.detach(), 1e-4)


@every_set
@pytest.mark.parametrize("rule", ["auto", "project", "mirror"])
def test_members_do_not_move_without_force_or_heat(name, rule):
    constraint = SETS[name][0]
    x = constraint.project(torch.randn(8, 5, SIZE, dtype=torch.float64)).mean(0)
    moved = srnl.langevin_step(
        x, torch.zeros_like(x), 0.1, constraint=constraint, temperature=0, boundary=rule
    )
    torch.testing.assert_close(moved, x, rtol=0, atol=1e-13)


@every_set
@pytest.mark.parametrize(
    ("scope", "shapes"),
    [("group", [(3,), ()]), ("tensor", [(4,), (2, 2)]), ("row", [(3, 4), (1, 2, 2)])],
)
def test_scopes_chains_and_checkpoints(name, scope, shapes):
    constraint = SETS[name][0]

    def build(constraint):
        params = [torch.randn(2, *shape, requires_grad=True) for shape in shapes]
        with unwarned():
            return params, srnl.SRNSGLD(params, 1e-3, constraint=constraint, scope=scope, chains=2)

    def run(params, sampler):
        for _ in range(3):
            for param in params:
                param.grad = 10 * (param.detach() - 1)
            sampler.step()

    params, sampler = build(constraint)
    run(params, sampler)
    torch.save([[p.detach() for p in params], sampler.state_dict()], file := io.BytesIO())
    run(params, sampler)
    values, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    others, resumed = build(
        constraint if "user" in repr(state["param_groups"][0]["constraint"]) else None
    )
    for other, value in zip(others, values, strict=True):
        other.data.copy_(value)
    resumed.load_state_dict(state)
    run(others, resumed)
    assert all(map(torch.equal, params, others))
    vectors = [torch.cat([p.reshape(2, -1) for p in params], 1)] if scope == "group" else params
    assert all(constraint.contains(v.reshape(-1, SIZE)).all() for v in vectors)


@every_set
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_results_are_members_in_their_own_dtype(name, dtype):
    constraint = SETS[name][0]
    assert constraint.contains(constraint.project(torch.randn(50, SIZE).to(dtype))).all()


@pytest.mark.parametrize("name", [k for k in SETS if as_convex_set(SETS[k][0]).has_depth])
def test_slopes_are_the_depths_derivatives_and_normal_sums_their_transpose(name):
    region = as_convex_set(SETS[name][0])
    x = region.project(9 * torch.randn(6, SIZE, dtype=torch.float64))
    direction, weights = torch.randn_like(x), torch.rand_like(region.depth(x))
    depth, slopes = region.depth(x), region.slopes(x, direction)
    expected = torch.autograd.functional.jvp(region.depth, x, direction)[1]
    on_wall = (depth.abs() < 1e-9) & (name != "l1 ball")  # whose projections lie on its edges
    torch.testing.assert_close(slopes[on_wall], expected[on_wall])
    transposed = (region.normal_sum(x, weights) * direction).sum(-1)
    torch.testing.assert_close(transposed, (weights * slopes).sum(-1))
