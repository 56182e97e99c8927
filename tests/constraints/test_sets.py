"""Refusals, large and awkward cases, and the solvers against each other."""

import math

import pytest
import torch
from sklearn.isotonic import isotonic_regression

import torch_srnl as srnl
from tests.support import Cylinder, standard_errors, unwarned
from torch_srnl.mobility import Mobility
from torch_srnl.solvers.complementarity import follow_barrier
from torch_srnl.solvers.isotonic import isotonic, isotonic_by_bisection

NAN = math.nan


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: srnl.Ball(0), "radius must be greater than 0"),
        (lambda: srnl.Ball(NAN), "radius must be finite"),
        (lambda: srnl.Ball("1"), "radius must be a number"),
        (lambda: srnl.Ball(1, [0, NAN, 0]), "center contains NaN"),
        (lambda: srnl.Ball(1, [0, 0]), r"shape \(2,\), which does not fit vectors of size 3"),
        (lambda: srnl.Box([0, 2, 0], 1), "empty: low > high at index 1"),
        (lambda: srnl.Box(math.inf, math.inf), "empty"),
        (lambda: srnl.Box(NAN, 1), "low contains NaN"),
        (lambda: srnl.Box([0, 0], [1, 1, 1]), "2 entries but high has 3"),
        (lambda: srnl.Box(torch.zeros(3, 1), 1), "a number or a vector"),
        (lambda: srnl.Simplex(-1), "total must be greater than 0"),
        (lambda: srnl.L1Ball(0), "radius must be greater than 0"),
        (
            lambda: srnl.Ellipsoid(torch.diag(torch.tensor([1.0, -1, 1]))),
            "smallest eigenvalue is -1",
        ),
        (lambda: srnl.Ellipsoid(torch.ones(3, 3).triu()), "not symmetric"),
        (lambda: srnl.Ellipsoid(torch.eye(2)), "does not fit"),
        (lambda: srnl.Polytope([[1, 0, 0], [-1, 0, 0]], [0, -1]), "empty"),
        (lambda: srnl.Polytope([[0, 0, 0]], [-1]), "empty: no point satisfies row 0"),
        (lambda: srnl.Polytope(torch.cat([torch.eye(3), -torch.eye(3)]), [0] * 6), "single point"),
        (lambda: srnl.Polytope([[1, 0, 0]], [1, 2]), "1 rows but b has 2"),
        (lambda: srnl.Polytope([[1, 0, 0]], [NAN]), "b contains NaN"),
        (lambda: srnl.Polytope([[1, 0, 0]], [1], [[1, 1, 1]]), "A_eq and b_eq together"),
        (lambda: srnl.Polytope(None, None, [[1, 1, 1], [2, 2, 2]], [1, 3]), "empty.*equalities"),
        (lambda: srnl.Polytope(None, None, torch.eye(3), [1, 1, 1]), "single point"),
        (lambda: srnl.Intersection(srnl.Ball(1), srnl.Box(2, 3)), "empty or flat"),
        (lambda: srnl.Intersection(srnl.Box(0, 1), srnl.Box(1, 2)), "empty or flat"),
        (lambda: srnl.LevelSet(lambda x: x.square().sum(-1) + 1), "empty or flat"),
        (lambda: srnl.LevelSet(lambda x: x.square().sum() - 1), "last axis only"),
        (lambda: srnl.Constraint(), "must define project"),
        (lambda: srnl.Ball, "must be a set such as"),
    ],
)
def test_bad_sets_are_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        srnl.SRNSGLD([torch.zeros(3, requires_grad=True)], 1e-3, constraint=make())


def test_the_bridge_is_refused_for_a_bare_projection():
    with pytest.raises(ValueError, match="only a projection"):
        srnl.PSGLD(
            [torch.zeros(3, requires_grad=True)], 1e-3, constraint=Cylinder(), boundary="bridge"
        )


def test_a_users_flat_set_moves_within_its_plane():
    class Weights(srnl.Constraint):
        def project(self, x):
            return srnl.Simplex().project(x)

        def equalities(self, size):
            return torch.ones(1, size), torch.ones(1)

    x = torch.full((200, 3), 1 / 3)
    for _ in range(30):
        x = srnl.langevin_step(x, torch.zeros_like(x), 2e-3, constraint=Weights())
    assert srnl.Simplex().contains(x).all()
    assert x.min() > 0


def test_sets_keep_their_own_copy_of_their_data():
    high = torch.ones(3)
    box = srnl.Box(0, high)
    high.zero_()
    assert box.contains(torch.full((3,), 0.5))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_tiny_and_huge_polytopes(scale):
    cube = srnl.Polytope(torch.cat([torch.eye(3), -torch.eye(3)]), [scale] * 6)
    z = 2 * scale * torch.randn(20, 3, dtype=torch.float64)
    torch.testing.assert_close(cube.project(z), z.clamp(-scale, scale), rtol=1e-9, atol=0)


def test_a_vertex_where_more_faces_meet_than_there_are_dimensions():
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 4)
    z = 3 * torch.randn(200, 4, dtype=torch.float64)
    expected = srnl.skew_project(z, srnl.L1Ball(1.0), 1.5)
    torch.testing.assert_close(
        srnl.skew_project(z, srnl.Polytope(signs, torch.ones(16)), 1.5), expected, atol=1e-7, rtol=0
    )


def test_a_polytope_of_100_dimensions_and_300_faces():
    rows = torch.randn(300, 100)
    polytope = srnl.Polytope(rows, 0.3 * rows.norm(dim=1))
    x = polytope.project(torch.randn(64, 100) / 4).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-4, constraint=polytope, chains=64)
    for _ in range(5):
        x.grad = 20 * (x.detach() - 1)
        sampler.step()
    assert polytope.contains(x).all()
    assert sampler.diagnostics()["wall_contacts"] > 64
    assert sampler.diagnostics()["capped_solves"] == 0


@pytest.mark.parametrize(
    "constraint",
    [srnl.Simplex(), srnl.L1Ball(1.0), srnl.Ordered(), srnl.Box(0, 1e-4), srnl.Ball(0.003)],
)
@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_a_hundred_thousand_dimensions_form_no_matrix(constraint, backend):
    x = constraint.project(torch.rand(100_000).sort().values / 50_000).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-13, constraint=constraint, backend=backend)
    before, x.grad = x.detach().clone(), torch.full_like(x, -1e6)
    sampler.step()
    assert constraint.contains(x)
    assert 0 < (x - before).abs().max() < 1e-4
    assert (sampler.diagnostics()["wall_contacts"], sampler.diagnostics()["capped_solves"]) == (
        1,
        0,
    )


@pytest.mark.parametrize(
    "constraint", [srnl.Simplex(), srnl.Ordered(), srnl.Box(-0.5, 0.5), srnl.L1Ball(5.0)]
)
def test_splitting_agrees_with_pivoting(constraint):
    z = torch.randn(5, 50, dtype=torch.float64)
    dense = Mobility(1.5).matrix(z) - torch.eye(50)  # a dense J takes the pivoting solver
    torch.testing.assert_close(
        srnl.skew_project(z, constraint, 1.5),
        srnl.skew_project(z, constraint, dense),
        atol=1e-7,
        rtol=0,
    )


def test_the_accelerators_barrier_method_agrees_with_pivoting():
    rows = torch.nn.functional.normalize(torch.randn(20, 5, dtype=torch.float64), dim=1)
    z = 3 * torch.randn(30, 5, dtype=torch.float64)
    directions = -Mobility(2.0).matrix(z) @ rows.T
    push, solved = follow_barrier(-rows @ directions + 1e-12 * torch.eye(20), 1 - z @ rows.T, 60)
    assert solved.all()
    expected = srnl.skew_project(z, srnl.Polytope(rows, torch.ones(20)), 2.0)
    torch.testing.assert_close(z + push @ directions.T, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("solver", [isotonic, isotonic_by_bisection])
def test_isotonic_regression_agrees_with_scikit_learn(solver):
    rows = torch.randn(6, 200, dtype=torch.float64) + torch.linspace(0, 3, 200)
    rows[0], rows[1] = rows[0].round(), 1.0
    expected = torch.stack([torch.tensor(isotonic_regression(row.numpy())) for row in rows])
    torch.testing.assert_close(solver(rows), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "constraint",
    [
        srnl.L1Ball(1.0),
        srnl.Box(-0.1, 0.1),
        srnl.Ball(1.0),
        srnl.Polytope(-torch.eye(40), torch.zeros(40)),
        srnl.LevelSet(lambda x: (x**4).sum(-1) - 1e-2),
    ],
)
def test_a_capped_solve_is_inside_counted_and_warned_of_once(constraint):
    x = constraint.project(torch.randn(40)).requires_grad_()
    sampler = srnl.SRNSGLD(
        [x], 1e-4, constraint=constraint, skew=4.0, temperature=0, max_iterations=1
    )

    def run():
        for _ in range(3):
            x.grad = 3e3 * torch.randn(40)
            sampler.step()
            assert constraint.contains(x)

    with pytest.warns(srnl.SamplerWarning, match="cap on iterations") as caught:
        run()
    assert len(caught) == 1
    assert sampler.diagnostics()["capped_solves"] == 3


def test_a_users_set_must_be_passed_again_to_load_its_checkpoint():
    def sampler(constraint):
        return srnl.PSGLD([torch.zeros(3, requires_grad=True)], 1e-3, constraint=constraint)

    state = sampler(Cylinder(2.0)).state_dict()
    with pytest.raises(
        ValueError, match=r"your own Cylinder\(radius=2.0\).*pass the same constraint="
    ):
        sampler(srnl.Ball(1)).load_state_dict(state)
    with pytest.warns(srnl.SamplerWarning, match="radius=2.0.*radius=3.0"):
        sampler(Cylinder(3.0)).load_state_dict(state)


def test_a_projection_that_raises_changes_nothing():
    class Fragile(Cylinder):
        def project(self, x):
            if x.abs().max() > 5:
                raise RuntimeError("too far")
            return super().project(x)

    first, second = (torch.zeros(3, requires_grad=True) for _ in range(2))
    sampler = srnl.PSGLD([{"params": [first]}, {"params": [second], "constraint": Fragile()}], 1.0)
    first.grad, second.grad = torch.ones(3), torch.full((3,), 100.0)
    with unwarned(), pytest.raises(RuntimeError, match="too far"):
        sampler.step()
    assert not first.any()


def test_a_flux_polytope_holds_its_blocked_reactions_at_zero():
    """Nothing consumes the second product, so only the first two reactions can run."""
    stoichiometry = [[1.0, -1, -1, -1], [0, 0, 1, 1]]
    bounds = torch.cat([torch.eye(4), -torch.eye(4)]), [10.0] * 4 + [0.0] * 4
    fluxes = torch.tensor([1.0, 1.0, 0.0, 0.0]).repeat(2000, 1)
    polytope = srnl.Polytope(*bounds, stoichiometry, [0, 0])
    sampler = srnl.SRNSGLD([fluxes], 1.0, constraint=polytope, chains=len(fluxes), seed=0)
    fluxes.grad = torch.zeros_like(fluxes)
    for _ in range(200):
        sampler.step()
    assert not fluxes[:, 2:].any()
    torch.testing.assert_close(fluxes[:, 0], fluxes[:, 1])
    assert standard_errors(fluxes[:, :1], 5.0) < 4
    assert standard_errors((fluxes[:, :1] - 5) ** 2, 100 / 12) < 4


def test_bounds_that_differ_only_by_their_dtype_fix_a_coordinate():
    for box in (srnl.Box(-0.3, torch.tensor([-0.3, 1])), srnl.Box(torch.tensor([-0.3, -1]), -0.3)):
        assert box.equalities(2)[1].tolist() == [-0.3]
