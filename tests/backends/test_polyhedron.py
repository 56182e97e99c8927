"""The flights among many faces, against the tensor path's."""

import genome
import pytest
import torch

import torch_srnl as srnl
from torch_srnl.backends.polyhedron import PolyhedronLeapfrog
from torch_srnl.backends.small.leapfrog import fastest_leapfrog
from torch_srnl.kernels import Geometry, Rates
from torch_srnl.kernels.hamiltonian import Leapfrog


def many_faces():
    polytope = srnl.Polytope(torch.randn(1100, 5), 1 + torch.rand(1100))
    return polytope, polytope.center, torch.rand(5) + 0.1


def network():
    polytope, vectors = genome.generated(400).polytope(), torch.randn(400, 3, dtype=torch.float64)
    metric = srnl.LowRankPreconditioner(0.3, torch.linalg.qr(vectors).Q, [0.1, 5.0, 20.0])
    assert polytope.plane(400).basis is not None
    return polytope, polytope.center, metric


def product():
    polytope = srnl.Polytope(torch.randn(30, 70), torch.ones(30))
    region = srnl.Product((polytope, 70), (srnl.Box(-0.1, torch.inf), 2), (None, 1))
    return region, torch.zeros(73, dtype=torch.float64), None


def integrators(case, lr, cap=1000):
    region, start, metric = case()
    x = start.repeat(6, 1)
    plain = Leapfrog(Geometry(x, region, None, metric, cap), Rates(lr))
    fast = fastest_leapfrog(plain, x)
    assert isinstance(fast, PolyhedronLeapfrog)
    return plain, fast, x, plain.geometry.mobility.colour(torch.randn_like(x))


@pytest.mark.parametrize("case", [many_faces, network, product])
def test_a_flight_is_that_of_the_tensor_path(case):
    plain, fast, x, velocity = integrators(case, 2.0)
    (expected, _), (flight, inside) = plain.fly(x, velocity), fast.fly(x, velocity)
    assert inside.all()
    assert flight.events[:, 0].all()
    torch.testing.assert_close(flight, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(fast.kinetic_energy(flight.velocity), plain.kinetic_energy(velocity))


@pytest.mark.parametrize(("force", "is_tamed"), [(0.0, False), (0.1, False), (1e3, True)])
def test_a_kick_is_that_of_the_tensor_path(force, is_tamed):
    plain, fast, x, _ = integrators(network, 2.0)
    gradient = force * torch.randn_like(x)
    kick, impulse = fast.half_kick(x, gradient)
    torch.testing.assert_close((kick, impulse), plain.half_kick(x, gradient))
    assert torch.equal(impulse, gradient * (-fast.time / 2)) != is_tamed


def test_a_root_stands_for_the_metric_within_the_plane():
    plain, _, x, _ = integrators(network, 1.0)
    mobility, vectors = plain.geometry.mobility, torch.randn_like(x)
    normals = mobility.plane.equations()[0]
    projector = torch.eye(400, dtype=torch.float64) - normals.T @ normals
    expected = mobility.preconditioner.apply(vectors @ projector) @ projector
    torch.testing.assert_close(mobility.diffuse(vectors), expected)
    torch.testing.assert_close(
        mobility.covariance(x).along(vectors), (vectors * expected).sum(-1, keepdim=True)
    )


def test_a_flight_that_hits_the_cap_turns_back_and_one_that_is_not_finite_is_lost():
    _, fast, x, velocity = integrators(many_faces, 1e4, cap=1)
    velocity[0] = torch.nan
    flight, inside = fast.fly(x, velocity)
    assert not inside[0]
    assert flight.events[1:, 2].all()
    assert torch.equal(flight.position[1:], x[1:])
    assert torch.equal(flight.velocity[1:], -velocity[1:])
