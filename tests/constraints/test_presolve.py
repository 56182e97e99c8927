"""What a polytope makes of its rows: sparse ones, bounds, and the equalities that they force."""

import io
import math
from unittest import mock

import genome
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog

import torch_srnl as srnl
from torch_srnl.constraints.interior import leave_wall
from torch_srnl.constraints.labels import in_order
from torch_srnl.solvers import programs

ROWS = np.array([[1.0, 2.0, 0.0], [0.0, -1.0, 1.0]])
SPARSE_FORMS = {
    "csr_array": sparse.csr_array,
    "coo_matrix": sparse.coo_matrix,
    "lil_array": sparse.lil_array,
    "torch": lambda rows: torch.from_numpy(rows).to_sparse(),
    "torch csr": lambda rows: torch.from_numpy(rows).to_sparse_csr(),
}


@pytest.fixture(scope="module")
def large():
    return genome.generated(600).polytope()


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("form", SPARSE_FORMS.values(), ids=SPARSE_FORMS)
def test_sparse_rows_and_bounds_give_the_set_that_dense_rows_do(form):
    rows = np.r_[ROWS[:1], -np.eye(3), np.eye(3)[:1]]
    dense = srnl.Polytope(rows, [2, 0, 0, 0, 1], ROWS[1:], [0.5])
    high = [1, math.inf, math.inf]
    polytope = srnl.Polytope(form(ROWS[:1]), [2], form(ROWS[1:]), [0.5], low=0, high=high)
    points = 2 * torch.randn(50, 3, dtype=torch.float64)
    torch.testing.assert_close(polytope.project(points), dense.project(points))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"low": [0, 2, 0], "high": 1}, "coordinate 1 has low 2 and high 1"),
        ({"low": math.inf}, "coordinate 0 has low inf"),
        ({"low": [0, 0]}, r"low has shape \(2,\)"),
        ({"high": [0, math.nan, 0]}, "high contains NaN"),
        ({"low": 1}, "inequalities contradict"),
        ({"A_eq": [[1, 0, 0], [1, 0, 0], [0, 1, 1]], "b_eq": [0, 0.01, 1e5]}, "contradict"),
        ({"A_eq": sparse.csr_array([[math.nan, 0, 1]]), "b_eq": [0]}, "A_eq contains NaN"),
        ({"A_eq": [[0, 0, 1]], "b_eq": [-1], "low": 0}, "inequalities contradict"),
    ],
)
def test_bad_bounds_and_rows_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        srnl.Polytope(ROWS, [1, 1], **arguments)


def test_bounds_travel_in_a_checkpoint():
    def sampler(polytope):
        return srnl.PSGLD([torch.full((3,), 0.1, requires_grad=True)], 0.1, constraint=polytope)

    file, loaded = io.BytesIO(), sampler(None)
    torch.save(sampler(srnl.Polytope(sparse.csr_array(ROWS), [1, 1], low=0)).state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    points = torch.tensor([[0.1, 0.1, 0.1], [-0.1, 0.1, 0.1], [2.0, 0.1, 0.1]])
    assert loaded.param_groups[0]["constraint"].contains(points).tolist() == [True, False, False]


def test_labelled_bounds_follow_their_names():
    polytope = srnl.Polytope(pd.DataFrame([{"a": 1, "b": 1}]), [1], low=pd.Series({"c": 2, "a": 0}))
    points = torch.tensor([[2.0, -5.0, 0.0], [1.0, -5.0, 0.0], [2.0, -5.0, -1.0]])
    assert in_order(polytope, ["c", "b", "a"]).contains(points).tolist() == [True, False, False]


def test_the_fixed_fluxes_are_those_that_two_programs_each_find_blocked():
    network, size = genome.generated(60), 60
    bounds, balance = np.c_[network.low, network.high], np.zeros(42)
    ends = [
        [linprog(c, A_eq=network.stoichiometry, b_eq=balance, bounds=bounds).fun for c in (e, -e)]
        for e in np.eye(size)
    ]
    blocked = -np.sum(ends, 1) < 1e-7
    assert 0 < blocked.sum() < size
    assert network.polytope().plane(size).fixed.tolist() == blocked.tolist()


def test_a_network_with_many_forced_equalities_takes_a_few_programs():
    network = genome.generated(900)
    network = network._replace(low=np.where(np.arange(900) % 5 < 3, 0.0, network.low))
    with mock.patch.object(programs, "linprog", wraps=linprog) as solver:
        polytope = network.polytope()
    assert polytope.plane(900).fixed.sum() > 50
    assert solver.call_count <= 8
    assert np.abs(network.stoichiometry @ polytope.center.numpy()).max() < 1e-9
    assert polytope.depth(polytope.center[None]).min() > 0


def test_a_flux_that_is_a_tiny_share_of_another_still_varies():
    """Growth takes a vitamin, which comes along a pathway of three reactions."""
    balances = [[-2e-8, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1]]
    polytope = srnl.Polytope(A_eq=balances, b_eq=[0, 0, 0], low=0, high=[10, 1, 1, 1e-7])
    end = polytope.project(torch.tensor([20.0, 0, 0, 0], dtype=torch.float64))
    expected = torch.tensor([5, 1e-7, 1e-7, 1e-7], dtype=torch.float64)
    torch.testing.assert_close(end, expected, rtol=1e-5, atol=0)


def test_bounds_that_stand_for_infinity_hide_no_thin_coordinate():
    balances, high = [[-2e-6, 1, 1, 0, 0], [0, 0, 0, 1, 1]], [1, 1e6, 1e6, 1e6, 1e6]
    polytope = srnl.Polytope(A_eq=balances, b_eq=[0, 0], low=0, high=high)
    assert polytope.plane(5).fixed.tolist() == [False, False, False, True, True]


def test_rows_that_differ_by_float32_rounding_are_one_row():
    row, axis = torch.tensor([0.1, 0.7, 0.3, 0.0]), torch.eye(4)[3]
    twice = srnl.Polytope(A_eq=torch.stack([row, 3 * row]), b_eq=[0.1, 0.3], low=0, high=1)
    assert twice.plane(4).rank == 1
    fixing = srnl.Polytope(A_eq=torch.stack([row, 3 * row + axis]), b_eq=[0.1, 0.8], low=0, high=1)
    assert fixing.plane(4).fixed.tolist() == [False, False, False, True]


def test_the_centre_of_a_long_simplex_is_its_centroid():
    widths = torch.tensor([1e-2, 1.0, 5.0], dtype=torch.float64)
    center = srnl.Polytope(1 / widths[None], [1], low=0).center
    torch.testing.assert_close(center, widths / 4, rtol=0.05, atol=0)


def test_starts_enter_a_large_polytope_with_no_projection(large):
    starts = (1e3 * torch.randn(4, 600, dtype=torch.float64)).requires_grad_()
    with mock.patch.object(srnl.Polytope, "nearest", side_effect=AssertionError):
        with pytest.warns(srnl.SamplerWarning, match="start outside"):
            srnl.ReflectedHMC([starts], 1e-3, constraint=large, chains=4)
        vertex = leave_wall(large, torch.zeros(1, 600, dtype=torch.float64))
    for points in (starts.detach(), vertex):
        assert large.contains(points).all()
        assert large.depth(points).min() > 0


@pytest.mark.parametrize("far", [1e6, 1e12, 1e18, 1e30, 1e308])
def test_a_large_number_may_stand_for_infinity(far):
    triangle = srnl.Polytope([[-1, 0, 0], [0, -1, 0], [1, 1, 0]], [0, 0, 1], low=-far, high=far)
    linked = srnl.Polytope(A_eq=[[1, 1, 1, 0], [0, 0, 1, -1]], b_eq=[1, 0], low=0, high=far)
    for polytope in (triangle, linked):
        assert polytope.contains(polytope.center)
        assert polytope.center[:2].tolist() == pytest.approx([1 / 3, 1 / 3], rel=0.02)
    with pytest.raises(ValueError, match="inequalities contradict"):
        srnl.Polytope([[1, 0], [-1, 0]], [0, -1], low=-far, high=far)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_rows_whose_squares_are_out_of_range(scale):
    rows = scale * np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0]])
    polytope = srnl.Polytope(rows[:1], [scale], rows[1:], [0], low=0)
    assert polytope.center.tolist() == pytest.approx([1 / 3] * 3, rel=0.02)


@pytest.mark.parametrize("noise", [0.1 + 0.2 - 0.3, 0.3 - 0.1 - 0.2])
def test_rows_that_rounding_parts_at_the_origin_are_an_equality(noise):
    diagonal = srnl.Polytope([[1, -1], [-1, 1]], [noise, 0], low=0, high=1)
    assert diagonal.plane(2).rank == 1
    assert diagonal.center.tolist() == pytest.approx([0.5, 0.5], rel=0.02)
    blocked = srnl.Polytope(A_eq=[[1, 1, 0]], b_eq=[noise], low=0, high=1)
    assert blocked.plane(3).fixed.tolist() == [True, True, False]


def test_a_large_coordinate_does_not_excuse_a_contradiction_in_another():
    with pytest.raises(ValueError, match="inequalities contradict"):
        srnl.Polytope([[1, 0, 0], [-1, 0, 0]], [0, -1e-3], [[0, 1, 1]], [1e5], low=[-1, 0, 0])


def test_a_matrix_with_no_columns_is_refused():
    with pytest.raises(ValueError, match="at least one column"):
        srnl.Polytope(np.zeros((2, 0)), [1, 1])


@pytest.mark.parametrize("decades", [0, 3, 6])
def test_hidden_equalities_are_found_whatever_the_units(decades):
    """Four rows add up to zero, so they hold three directions. Three faces come twice."""
    generator, size = np.random.default_rng(0), 20
    for _ in range(20):
        units, inner = 10 ** (decades * generator.uniform(-0.5, 0.5, size)), generator.random(size)
        rows = generator.normal(size=(size, size)) * (generator.random((size, size)) < 0.4)
        rows += np.eye(size)
        A = np.r_[rows[:3], -rows[:3].sum(0, keepdims=True), rows[3:], rows[-3:]]
        b = A @ inner + (np.arange(len(A)) > 3)
        scales = 10 ** generator.uniform(-5, 5, len(A))
        matrix = sparse.csr_array(scales[:, None] * A / units)
        polytope = srnl.Polytope(matrix, scales * b, low=-units, high=2 * units)
        assert polytope.plane(size).rank == 3
        assert polytope.contains(polytope.center)
        assert (A @ (polytope.center.numpy() / units) - b).max() < 1e-6
