"""Products of many rows or tensors: each factor is stepped as it would be alone."""

import math
import pickle
from unittest import mock

import pytest
import torch
from scipy.optimize import nnls

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, slow
from torch_srnl.constraints import product
from torch_srnl.kernels import Geometry
from torch_srnl.kernels.flight import fly
from torch_srnl.mobility import Mobility

KINDS = [
    (srnl.Simplex(), 3),
    (None, 1),
    (srnl.Box(0, 1), 2),
    (srnl.Ball(1.0), 2),
    (srnl.EachColumn(srnl.Ordered()), (3, 2)),
    (srnl.Box(-math.inf, 2), 1),
]


def inside(region, count=5):
    return region.project(torch.randn(count, region.size).double())


def alone(region, variances, method):
    """The result of ``method(geometry, columns)`` for each block with a set, and its columns."""
    for factor, layout in region.declared_members:
        for columns in layout.take(torch.arange(region.size)):
            like = variances[None, columns]
            yield method(Geometry(like, factor, None, variances[columns]), columns), columns


@pytest.mark.parametrize("repeats", [1, 4])
def test_flights_and_projections_are_those_of_each_block_alone(repeats):
    region = srnl.Product(*KINDS * repeats)
    x, variances = (inside(region) + inside(region)) / 2, torch.rand(region.size).double() + 0.1
    geometry = Geometry(x, region, None, variances)
    velocity = geometry.mobility.colour(torch.randn_like(x))

    flight = fly(geometry, x, velocity, 1.0)
    for own, columns in alone(region, variances, lambda g, c: fly(g, x[:, c], velocity[:, c], 1.0)):
        torch.testing.assert_close(flight.position[:, columns], own.position)
        torch.testing.assert_close(flight.velocity[:, columns], own.velocity)

    def project(geometry, columns):
        z = (x + velocity)[:, columns]
        margin = geometry.region.no_margin(z)
        return geometry.region.skew_project(z, margin, geometry.mobility, 1000).points

    points = project(geometry, slice(None))
    for own, columns in alone(region, variances, project):
        torch.testing.assert_close(points[:, columns], own, atol=1e-5, rtol=0)


def test_the_calls_of_a_flight_do_not_grow_with_the_rows_or_the_tensors():
    def calls(*factors):
        region = srnl.Product(*factors)
        x = torch.full((4, region.size), 1 / 3)
        geometry, exit_of = Geometry(x, region), srnl.Simplex.ray_exit
        with mock.patch.object(srnl.Simplex, "ray_exit", autospec=True, side_effect=exit_of) as spy:
            flight = fly(geometry, x, geometry.mobility.colour(torch.randn_like(x)), 0.3)
        assert flight.events[:, 0].all()
        return spy.call_count

    assert calls((srnl.EachRow(srnl.Simplex()), (2000, 3))) < 8
    assert calls(*[(srnl.Simplex(), 3) for _ in range(300)]) < 8


def test_a_full_preconditioner_gives_the_same_projection_in_batches(monkeypatch):
    def projected():
        torch.manual_seed(0)
        region = srnl.Product(*KINDS * 3)
        root = torch.randn(region.size, region.size).double()
        geometry = Geometry(root, region, None, root @ root.mT + torch.eye(region.size))
        z = geometry.mobility.onto_plane(root[:4])
        return region.skew_project(z, region.no_margin(z), geometry.mobility, 2000).points

    batched = projected()
    monkeypatch.setattr(product, "_FEW_FACTORS", math.inf)
    torch.testing.assert_close(batched, projected(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("skew", [0.0, 0.5])
@pytest.mark.parametrize("free", [40, 2000])
def test_a_few_faces_in_a_long_vector_are_solved_without_splitting(free, skew):
    """The result must meet the conditions that define the skew projection."""
    normals, size = torch.randn(6, 4).double(), free + 4
    region = srnl.Product((srnl.Polytope(normals, torch.ones(6)), 4), (None, free))
    axes = torch.linalg.qr(torch.randn(size, 3).double()).Q
    D = srnl.LowRankPreconditioner(torch.logspace(-2, 2, size), axes, torch.tensor([50, 9, 0.1]))
    z = 5 * torch.randn(8, size).double()
    with mock.patch.object(product, "split", side_effect=AssertionError("it was split")):
        y = srnl.skew_project(z, region, skew=skew, preconditioner=D)

    forces = torch.linalg.solve(Mobility(skew, D).matrix(z), (y - z).T).T
    slack = 1 - y[:, :4] @ normals.T
    assert slack.min() > -1e-9
    assert forces[:, 4:].abs().max() < 1e-6 * forces.abs().max()
    for force, is_active in zip(forces[:, :4], slack < 1e-6, strict=True):
        _, residual = nnls((-normals * is_active[:, None]).T.numpy(), force.numpy())
        assert residual <= 1e-6 * forces.abs().max()


def test_batches_stay_out_of_a_pickle():
    region = srnl.Product(*KINDS * 3)
    x = inside(region)
    assert b"Gathered" not in pickle.dumps(region)
    assert pickle.loads(pickle.dumps(region)).contains(x).all()


@pytest.mark.parametrize("transform", [False, True])
@pytest.mark.parametrize(
    ("kind", "lr", "steps"),
    [slow(srnl.ReflectedHMC, 0.003, 60), exhaustive(srnl.PSGLD, 0.002, 250)],
)
@with_controls
def test_the_law_of_many_named_tensors(kind, lr, steps, transform):
    """Uniform shares beside exponential rates, under a D that differs in every coordinate."""
    pairs, chains = 12, 32
    params = {}
    for k in range(pairs):
        weights = torch.empty(chains, 3).exponential_().add_(0.3)
        params[f"shares{k}"] = weights / weights.sum(-1, keepdim=True)
        params[f"rate{k}"] = torch.full((chains, 1), 0.1)
    sets = {"shares*": srnl.Simplex(), "rate*": srnl.Box(0)}
    variances = (torch.rand(4 * pairs) + 0.5) * (30 if transform else 1)
    options = {"constraint": sets, "chains": chains, "seed": 0, "transform": transform}
    params = {name: values.requires_grad_() for name, values in params.items()}
    sampler = kind(params.items(), lr, preconditioner=variances, **options)

    def closure():
        sampler.zero_grad()
        joined = torch.cat(list(params.values()), 1).view(chains, pairs, 4)
        losses = 4 * joined[..., 3].sum(-1)
        losses.sum().backward()
        return losses

    collector = srnl.SampleCollector(params, sampler, burn_in=steps // 3)
    for _ in range(steps):
        sampler.step(closure)
    shares, rates = (
        torch.cat([collector.samples[f"{name}{k}"] for k in range(pairs)], 1)
        for name in ("shares", "rate")
    )
    bias = 0.0 if kind is srnl.ReflectedHMC else 0.05
    assert_within_bias(shares, 1 / 3, math.sqrt(1 / 18), bias)
    assert_within_bias(rates, 1 / 4, 1 / 4, bias)
