"""The compiled steps for short vectors against the tensor path, on the same noise."""

from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.backends.paths import assert_paths_agree, only_fused
from tests.constraints.catalogue import MATRIX, MOBILITIES, SETS, SIZE
from tests.support import unwarned
from torch_srnl.constraints.base import PIVOTING_SIZE
from torch_srnl.kernels.hamiltonian import Leapfrog

POLYHEDRA = [
    "box",
    "half-open box",
    "simplex",
    "polytope",
    "cone",
    "polytope in a plane",
    "ordered",
    "ordered simplex",
    "box with a fixed coordinate",
    "polytope with an implied equality",
    "product of polyhedra",
    "each column",
]
CURVED = [
    "ball",
    "shifted ball",
    "ellipsoid",
    "l1 ball",
    "non-negative ball",
    "ball on a simplex",
    "product with a curved wall",
    "each row",
]
CHAINS = 40
SHAPES = [(CHAINS, 1), (CHAINS, SIZE - 1)]
FORCES = pytest.mark.parametrize("force", [1, 30], ids=["plain", "tamed"])


def far_enough(name):
    """The polytopes are wide, so their chains need more noise to reach a wall."""
    return {"temperature": 9.0} if name.startswith("polytope ") else {}


@FORCES
@pytest.mark.parametrize("mobility", ["band", "dense", "dense D", "low-rank D"])
@pytest.mark.parametrize("name", POLYHEDRA)
def test_the_overdamped_kernel(name, mobility, force):
    skew, preconditioner = MOBILITIES[mobility]
    options = {
        "skew": skew,
        "preconditioner": preconditioner,
        "chains": CHAINS,
        "force": force,
    } | far_enough(name)
    counts = assert_paths_agree(SHAPES, 1e-7, constraint=SETS[name][0], **options)
    assert counts["wall_contacts"]


LONG = PIVOTING_SIZE + 8
LONG_POLYHEDRA = {
    "ordered": srnl.Ordered(),
    "ordered box": srnl.Intersection(srnl.Ordered(), srnl.Box(0, 2 / LONG)),
    "ordered simplex": srnl.Intersection(srnl.Simplex(), srnl.Ordered()),
    "capped simplex": srnl.Intersection(srnl.Simplex(), srnl.Box(0, 2 / LONG)),
    "product": srnl.Product((srnl.Ordered(), LONG - 5), (srnl.Box(0, 2 / LONG), 5)),
    "each row": srnl.Product((srnl.EachRow(srnl.Ordered()), (2, LONG // 2))),
}


@pytest.mark.parametrize(
    ("skew", "preconditioner"), [(0.0, None), (0.0, torch.linspace(0.5, 2, LONG)), (1.0, None)]
)
@pytest.mark.parametrize("name", LONG_POLYHEDRA)
def test_corners_agree_where_the_tensor_path_stops_pivoting(name, skew, preconditioner):
    start, noise = torch.rand(4, LONG, dtype=torch.float64).sort().values, 0.6 / LONG**2
    start = 0.95 * start / start.sum(-1, keepdim=True) + 0.05 / LONG
    options = {"skew": skew, "preconditioner": preconditioner, "chains": 4, "seed": 0}

    def step(backend):
        x = start.clone().requires_grad_()
        with unwarned():
            sampler = srnl.SRNSGLD(
                [x], noise**2 / 2, constraint=LONG_POLYHEDRA[name], backend=backend, **options
            )
        x.grad = torch.zeros_like(x)
        sampler.step()
        assert sampler.diagnostics()["wall_contacts"]
        return x.detach()

    with only_fused():
        compiled = step("auto")
    torch.testing.assert_close(compiled, step("tensor"), atol=1e-6 * noise, rtol=0)


@FORCES
@pytest.mark.parametrize("preconditioner", [None, MATRIX])
@pytest.mark.parametrize("name", POLYHEDRA + CURVED)
def test_the_kinetic_kernel(name, preconditioner, force):
    options = {"preconditioner": preconditioner, "chains": CHAINS, "force": force} | far_enough(
        name
    )
    counts = assert_paths_agree(
        SHAPES,
        1e-7,
        sampler=srnl.ReflectedSGHMC,
        constraint=SETS[name][0],
        **options,
    )
    assert counts["wall_contacts"]


@pytest.mark.parametrize("sampler", [srnl.PSGLD, srnl.ReflectedSGHMC])
def test_the_draws_do_not_depend_on_the_units_of_the_coordinates(sampler):
    def run(units):
        x = (units * torch.ones(CHAINS, 3)).requires_grad_()
        metric = (0.7 * torch.eye(3) + 0.3) * torch.outer(units, units)
        options = {"constraint": srnl.Box(0), "preconditioner": metric, "chains": CHAINS}
        optimizer = sampler([x], 0.1, seed=0, **options)
        for _ in range(20):
            x.grad = (x.detach() / units + 1) / units
            optimizer.step()
        assert optimizer.diagnostics()["wall_contacts"]
        return x.detach() / units

    units = torch.tensor([1, 1e-8, 1e8], dtype=torch.float64)
    torch.testing.assert_close(run(units), run(units**0), rtol=1e-5, atol=1e-7)


def test_a_flight_that_hits_the_cap_turns_back():
    options = {"constraint": srnl.Simplex(), "max_iterations": 1, "chains": CHAINS, "lr": 0.1}
    assert assert_paths_agree(SHAPES, sampler=srnl.ReflectedSGHMC, **options)["capped_solves"]


@pytest.mark.parametrize("options", [{"max_iterations": 1}, {"temperature": 0.0}])
def test_what_it_cannot_finish_goes_to_the_tensor_path(options):
    options = options | {"constraint": srnl.Simplex(), "chains": CHAINS, "lr": 0.1}
    assert_paths_agree(SHAPES, hands_over=True, **options)


@pytest.mark.parametrize("sampler", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("name", POLYHEDRA)
def test_float32_stays_in_the_set_and_a_bad_chain_stays_put(name, sampler):
    constraint, x = SETS[name][0], torch.randn(CHAINS, SIZE, requires_grad=True)
    options = {"preconditioner": MATRIX, "chains": CHAINS, "nonfinite": "skip", "seed": 0}
    with unwarned(), only_fused():
        optimizer = sampler([x], 1e-2, constraint=constraint, **options)
        start = x.detach().clone()
        for _ in range(50):
            x.grad = 10 * (x.detach() - 2)
            x.grad[3, 0] = torch.nan
            optimizer.step()
            assert constraint.contains(x).all()
    assert (x == start).all(-1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize("name", POLYHEDRA + CURVED)
def test_the_exact_sampler(name):
    def run():
        torch.manual_seed(0)
        x = torch.randn(CHAINS, SIZE, dtype=torch.float64, requires_grad=True)
        options = {"preconditioner": MATRIX, "chains": CHAINS, "leapfrog_steps": 3, "seed": 0}
        with unwarned():
            sampler = srnl.ReflectedHMC([x], 0.02, constraint=SETS[name][0], **options)
            sampler.step(lambda: 10 * (x - 0.5).square().sum(-1))
        return x.detach(), sampler.diagnostics()

    with mock.patch.object(Leapfrog, "fly", side_effect=AssertionError("not compiled")):
        compiled, counts = run()
    with mock.patch("torch_srnl.backends.fastest_leapfrog", lambda integrator, _: integrator):
        reference, reference_counts = run()
    torch.testing.assert_close(compiled, reference, atol=1e-7, rtol=0)
    assert counts == reference_counts
    assert counts["accepted"]
