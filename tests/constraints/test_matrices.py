"""SpectralBall and PositiveSemidefinite: their projections, and their laws."""

import io

import pytest
import torch

import torch_srnl as srnl
from tests.controls import explode, with_controls
from tests.support import assert_within_bias, exhaustive, unwarned
from torch_srnl.mobility import Mobility

SETS = {
    "wide": (srnl.SpectralBall(1.0), (2, 3)),
    "tall": (srnl.SpectralBall(1.0), (4, 2)),
    "covariance": (srnl.PositiveSemidefinite(), (3, 3)),
    "correlation": (srnl.PositiveSemidefinite(unit_diagonal=True), (4, 4)),
}
SAMPLERS = [srnl.PSGLD, srnl.SRNSGLD, srnl.ReflectedSGHMC, srnl.ReflectedHMC]


def is_member(name, x, tolerance):
    """By the definition, and symmetric to the last bit."""
    x = x.detach().double()
    if name in ("wide", "tall"):
        return bool((torch.linalg.matrix_norm(x, 2) <= 1 + tolerance).all())
    unit = name == "covariance" or (x.diagonal(dim1=-2, dim2=-1) == 1).all()
    return bool(unit and (x == x.mT).all() and torch.linalg.eigvalsh(x).min() >= -tolerance)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_projections_are_members_and_members_stay(name, dtype):
    constraint, shape = SETS[name]
    z = (torch.tensor([0.1, 1.0, 30.0]).view(3, 1, 1, 1) * torch.randn(3, 20, *shape)).to(dtype)
    y = constraint.project(z)
    assert constraint.contains(y).all()
    assert not constraint.contains(z[2]).any()
    assert is_member(name, y, 100 * torch.finfo(dtype).eps)
    assert torch.equal(constraint.project(y), y)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("skew", [0.0, 1.5])
@pytest.mark.parametrize("spread", [0, 3], ids=["identity", "ill-conditioned"])
def test_the_return_solves_its_variational_inequality(name, skew, spread):
    """No member lies behind the plane through y whose normal is ``M^-1 (y - z)``."""
    constraint, shape = SETS[name]
    region, size = constraint.of_shape(*shape), shape[0] * shape[1]
    axes = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q
    D = axes * torch.logspace(0, -spread, size) @ axes.T if spread else None
    mobility = Mobility(skew * 10.0**-spread, D, region.plane(size))
    near = region.project(2 * torch.randn(30, size, dtype=torch.float64))
    z = near + 0.2 * mobility.colour(torch.randn_like(near))
    y, solved, _ = region.skew_project(z, region.no_margin(z), mobility, 1000)
    assert solved.all()
    assert is_member(name, y.view(-1, *shape), 1e-12)
    normals = (y - z) @ torch.linalg.pinv(mobility.matrix(z), rtol=1e-10).T
    members = region.project((y + 0.3 * torch.randn(300, *y.shape)).flatten(0, 1)).view(
        300, *y.shape
    )
    ahead = ((members - y) * normals).sum(-1).amin(0)
    assert (normals.norm(dim=-1) > 1e-6).sum() > 10
    assert (ahead >= -0.01 * normals.norm(dim=-1) - 1e-9).all()


@pytest.mark.parametrize("kind", SAMPLERS)
def test_by_name_with_chains_convolutions_and_a_checkpoint(kind):
    network = torch.nn.Sequential(torch.nn.Conv2d(2, 3, 2), torch.nn.Flatten())
    network.register_parameter("covariance", torch.nn.Parameter(torch.eye(3)))
    sets = {"*.weight": srnl.SpectralBall(0.5), "covariance": srnl.PositiveSemidefinite()}
    model, inputs = srnl.Chains(network, 3, constraint=sets), torch.randn(5, 2, 2, 2)
    sampler = kind(model.named_parameters(), 1e-3, constraint=sets, chains=3, seed=0)

    def closure():
        sampler.zero_grad()
        losses = (model(inputs) - 9).square().mean((1, 2)) + 30 * model.module.covariance.sum(
            (1, 2)
        )
        losses.sum().backward()
        return losses

    with unwarned():
        for _ in range(10):
            sampler.step(closure)
    assert sampler.diagnostics()["wall_contacts"]
    assert is_member("wide", 2 * model.module[0].weight.flatten(2), 1e-5)
    assert is_member("covariance", model.module.covariance, 1e-6)
    torch.save(sampler.state_dict(), file := io.BytesIO())
    resumed = kind(model.named_parameters(), 1.0, chains=3)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert repr(resumed.param_groups[0]["constraint"]) == repr(sets)


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (
            srnl.SpectralBall(1.0),
            {},
            r"bias.*a set of matrices, but was given a tensor of shape \(2,\)",
        ),
        ({"weight": srnl.PositiveSemidefinite()}, {}, "weight.*needs square matrices, got 2 by 3"),
        ({"weight": srnl.SpectralBall(1.0)}, {"scope": "row"}, "another scope"),
    ],
)
def test_what_does_not_fit_is_refused(constraint, options, message):
    with pytest.raises(ValueError, match=message):
        srnl.PSGLD(torch.nn.Linear(3, 2).named_parameters(), 0.1, constraint=constraint, **options)


MEAN = torch.tensor([[0.8, -0.3, 0.2], [0.1, 0.6, -0.5]])
SD = torch.tensor([[0.3, 0.6, 0.4], [0.5, 0.25, 0.6]])
SCALE = torch.tensor([[1.0, 0.6, 0.0], [0.6, 2.0, -0.1], [0.0, -0.1, 0.1]])


def spectral():
    exact = MEAN + SD * torch.randn(400_000, 2, 3)
    exact = exact[torch.linalg.matrix_norm(exact, 2) <= 1]
    return srnl.SpectralBall(1.0), exact, lambda x: ((x - MEAN) / SD).square().sum((1, 2)) / 2


def wishart(freedom):
    """With 4 degrees of freedom the density is positive on the wall, and with more it vanishes."""
    normals = torch.randn(50_000, freedom, 3) @ torch.linalg.cholesky(SCALE).T

    def loss(x):
        return ((SCALE.inverse() * x).sum((1, 2)) - (freedom - 4) * x.slogdet()[1]) / 2

    return srnl.PositiveSemidefinite(), normals.mT @ normals, loss


def lkj(shape):
    """As the correlations of a Wishart matrix with an identity scale."""
    normals = torch.nn.functional.normalize(torch.randn(50_000, 2 * shape + 2, 3), dim=1)
    return (
        srnl.PositiveSemidefinite(True),
        normals.mT @ normals,
        lambda x: (1 - shape) * x.slogdet()[1],
    )


LAWS = {
    "spectral": spectral,
    "Wishart 4": lambda: wishart(4),
    "Wishart 9": lambda: wishart(9),
    "LKJ 1": lambda: lkj(1),
    "LKJ 3": lambda: lkj(3),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "kind"),
    [
        exhaustive("spectral", srnl.SRNSGLD),
        ("spectral", srnl.ReflectedHMC),
        exhaustive("Wishart 4", srnl.ReflectedSGHMC),
        exhaustive("Wishart 9", srnl.ReflectedHMC),
        exhaustive("LKJ 1", srnl.PSGLD),
        ("LKJ 3", srnl.ReflectedSGHMC),
    ],
)
def test_the_law_after_tune(law, kind):
    constraint, exact, loss = LAWS[law]()
    chains = 256 if law == "Wishart 4" else 64  # it has long tails, and mixes slowly
    start = constraint.project(0.5 * exact.mean(0)).expand(chains, -1, -1)
    x = start.clone().requires_grad_()
    sampler = kind([x], 1e-3, constraint=constraint, chains=chains, seed=0)

    def closure():
        sampler.zero_grad()
        (losses := loss(x)).sum().backward()
        return losses

    srnl.tune(sampler, closure)
    free, draws = exact.std(0) > 1e-4, []
    x.data.copy_(start)  # as tune leaves them, the chains would pass without moving
    steps = 100 if kind is srnl.ReflectedHMC else 1200 if law == "Wishart 4" else 400
    for _ in range(steps):
        sampler.step(closure)
        draws.append(x.detach().clone())
    draws = torch.stack(draws[steps // 4 :], 1)
    assert constraint.contains(draws).all()
    assert sampler.diagnostics()["capped_solves"] == 0
    moments = exact.mean(0)[free], exact.std(0)[free]
    assert_within_bias(draws[..., free], *moments, 0.01 if kind is srnl.ReflectedHMC else 0.05)
    for broken in (start[:, None], explode(draws)):
        with pytest.raises(AssertionError):
            assert_within_bias(broken[..., free], *moments)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["spectral", "LKJ 1"])
@with_controls
def test_the_law_with_a_skew(law):
    constraint, exact, loss = LAWS[law]()
    x = constraint.project(0.5 * exact.mean(0)).repeat(500, 1, 1).requires_grad_()
    sampler, draws = srnl.SRNSGLD([x], 2e-3, constraint=constraint, chains=500, seed=0), []
    for _ in range(500):
        x.grad = torch.autograd.grad(loss(x).sum(), x)[0]
        sampler.step()
        draws.append(x.detach().clone())
    free = exact.std(0) > 1e-4
    assert_within_bias(
        torch.stack(draws[250:], 1)[..., free], exact.mean(0)[free], exact.std(0)[free]
    )
