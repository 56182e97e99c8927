"""What every set must do with every skew and every rule. A new set is one line in SETS."""

import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, nnls

import torch_srnl as srnl
from tests.support import Cylinder, quartic, unwarned
from torch_srnl.constraints import as_convex_set
from torch_srnl.mobility import Mobility

SIZE = 4
_random = torch.Generator().manual_seed(1)
ROWS, SQUARE = (torch.randn(n, SIZE, generator=_random, dtype=torch.float64) for n in (9, SIZE))
MATRIX = SQUARE @ SQUARE.T / SIZE + 0.3 * torch.eye(SIZE)
CENTER = torch.tensor([0.3, -0.2, 0.0, 0.5], dtype=torch.float64)
LOW, HIGH = (
    torch.tensor(v, dtype=torch.float64) for v in ([-1, 0, -math.inf, 0.1], [1, math.inf, 0.5, 0.9])
)
SIGNS = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0], dtype=torch.float64)] * SIZE)


def ball(x, center=0.0):
    return 1 - (x - center).square().sum(-1, keepdim=True)


def total(x):
    return x.sum(-1, keepdim=True) - 1


# Each set, beside its own statement as smooth inequalities >= 0 and equalities.
SETS = {
    "ball": (srnl.Ball(1.0), ball, None),
    "shifted ball": (srnl.Ball(1.0, CENTER), lambda x: ball(x, CENTER), None),
    "box": (srnl.Box(-0.5, 0.7), lambda x: torch.cat([x + 0.5, 0.7 - x]), None),
    "half-open box": (
        srnl.Box(LOW, HIGH),
        lambda x: torch.cat([x - LOW, HIGH - x]).clamp_max(1e3),
        None,
    ),
    "simplex": (srnl.Simplex(), lambda x: x, total),
    "l1 ball": (srnl.L1Ball(1.5), lambda x: 1.5 - SIGNS @ x, None),
    "ellipsoid": (
        srnl.Ellipsoid(MATRIX, CENTER),
        lambda x: 1 - ((x - CENTER) @ MATRIX @ (x - CENTER))[None],
        None,
    ),
    "polytope": (srnl.Polytope(ROWS, torch.ones(9)), lambda x: 1 - ROWS @ x, None),
    "cone": (srnl.Polytope(ROWS[:3], torch.zeros(3)), lambda x: -ROWS[:3] @ x, None),
    "polytope in a plane": (
        srnl.Polytope(ROWS, 3 * torch.ones(9), [[1] * 4, [2] * 4], [1, 2]),
        lambda x: 3 - ROWS @ x,
        total,
    ),
    "ordered": (srnl.Ordered(), torch.diff, None),
    "non-negative ball": (
        srnl.Intersection(srnl.Ball(1.0), srnl.Box(0)),
        lambda x: torch.cat([ball(x), x]),
        None,
    ),
    "ordered simplex": (
        srnl.Intersection(srnl.Simplex(), srnl.Ordered()),
        lambda x: torch.cat([x, x.diff()]),
        total,
    ),
    "ball on a simplex": (
        srnl.Intersection(srnl.Simplex(), srnl.Ball(0.7)),
        lambda x: torch.cat([x, ball(x / 0.7)]),
        total,
    ),
    "level set": (srnl.LevelSet(quartic), lambda x: -quartic(x)[None], None),
    "projection only": (
        Cylinder(),
        lambda x: torch.cat([ball(x[:2]), 0.7 - x[2:], 0.7 + x[2:]]),
        None,
    ),
    "cut cylinder": (
        srnl.Intersection(Cylinder(), srnl.Box(0)),
        lambda x: torch.cat([ball(x[:2]), 0.7 - x[2:], x]),
        None,
    ),
}


def field(x):
    matrix = (SQUARE - SQUARE.T).to(x) / 2
    return matrix * (1 + 0.5 * x[..., :1, None].tanh())


MOBILITIES = {
    "none": (0.0, None),
    "band": (2.0, None),
    "dense": (SQUARE - SQUARE.T, None),
    "blocks": (srnl.BlockSkew([1.0, -2.0]), None),
    "low rank": (srnl.LowRankSkew(SQUARE[:, :1], SQUARE[:, 1:2]), None),
    "cross": (srnl.CrossSkew(1.0), None),
    "field": (srnl.FieldSkew(field), None),
    "diagonal D": (1.0, torch.tensor([0.5, 2.0, 1.0, 3.0])),
    "dense D": (1.0, MATRIX),
    "low-rank D": (
        1.0,
        srnl.LowRankPreconditioner([1, 2, 1, 0.5], [[0.6], [0], [0.8], [0]], [0.4]),
    ),
}

every_set = pytest.mark.parametrize("name", SETS)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
coordinate = st.floats(-3, 3, width=32).map(lambda value: round(value, 3))
points = st.lists(st.lists(coordinate, min_size=SIZE, max_size=SIZE), min_size=1, max_size=4).map(
    lambda rows: torch.tensor(rows, dtype=torch.float64)
)


def satisfies(name, x, tolerance):
    _, inequalities, equalities = SETS[name]
    rows = x.double().reshape(-1, SIZE)
    on_plane = equalities is None or all(equalities(row).abs().max() <= tolerance for row in rows)
    return on_plane and all(inequalities(row).min() >= -tolerance for row in rows)


@every_set
@every_dtype
@given(z=points, scale=st.sampled_from([1e-3, 1.0, 30.0]))
def test_projections_are_inside_and_members_stay_fixed(name, dtype, z, scale):
    constraint = SETS[name][0]
    y = constraint.project((scale * z).to(dtype))
    assert y.dtype == dtype
    assert constraint.contains(y).all()
    assert satisfies(name, y, 100 * torch.finfo(dtype).eps * max(scale, 1))
    torch.testing.assert_close(constraint.project(y), y, rtol=0, atol=2 * torch.finfo(dtype).eps)


@every_set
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
@given(z=points)
def test_no_skew_gives_the_euclidean_projection_of_an_independent_solver(name, z):
    constraint, inequalities, equalities = SETS[name]
    kinds = {"ineq": inequalities, "eq": equalities}
    conditions = [
        {"type": k, "fun": lambda x, f=f: f(torch.tensor(x)).numpy()} for k, f in kinds.items() if f
    ]
    target = z[0].numpy()
    solved = minimize(
        lambda x: (np.sum((x - target) ** 2) / 2, x - target),
        np.full(SIZE, 0.25),
        jac=True,
        constraints=conditions,
        tol=1e-13,
    )
    np.testing.assert_allclose(constraint.project(z[0]), solved.x, atol=2e-5)
    np.testing.assert_allclose(srnl.skew_project(z[0], constraint, 0.0), solved.x, atol=2e-5)


@every_set
@pytest.mark.parametrize("kind", MOBILITIES)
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
        normals = torch.autograd.functional.jacobian(inequalities, end)[inequalities(end) < 1e-6]
        residual = (
            nnls((matrix @ normals.T).numpy(), (end - start).numpy())[1]
            if len(normals)
            else (end - start).norm()
        )
        assert residual < 1e-6


@every_set
@pytest.mark.parametrize("kind", MOBILITIES)
@pytest.mark.parametrize("rule", ["auto", "project", "mirror"])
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
