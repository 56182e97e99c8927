"""Changes of variables: their calculus, and the samplers' ``transform=``."""

import copy
import io
import math

import pytest
import torch
from torch.distributions import Beta, Dirichlet, Gamma

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, slow, unwarned
from torch_srnl.transforms import ChangeOfVariables

INF = math.inf
KINDS = [srnl.SRNSGLD, srnl.PSGLD, srnl.ReflectedSGHMC]
SETS = {
    "box": srnl.Box([0, -INF, -1, -INF], [INF, 2, 3, INF]),
    "ordered": srnl.Ordered(),
    "simplex": srnl.Simplex(2.0),
    "product": srnl.Product((srnl.Ordered(), 2), (None, 1), (srnl.Box(0, 1), 1)),
    "columns": srnl.Product((srnl.EachColumn(srnl.Ordered()), (2, 2))),
}
SOFTPLUS_SCALES = {"logarithm": [INF] * 4, "softplus scales": [0.5, 2.0, -0.3, INF]}


def variables(name, softplus_scales, dtype=torch.float64):
    return ChangeOfVariables(SETS[name], torch.tensor(SOFTPLUS_SCALES[softplus_scales]), dtype)


@pytest.mark.parametrize("softplus_scales", SOFTPLUS_SCALES)
@pytest.mark.parametrize("name", ["box", "ordered", "product", "columns"])
def test_the_force_is_that_of_the_loss_less_the_log_jacobian(name, softplus_scales):
    change, weights = variables(name, softplus_scales), torch.randn(4).double()

    def potential(u):
        jacobian = torch.autograd.functional.jacobian(change.forward, u, create_graph=True)
        return change.forward(u)[0] @ weights - 0.7 * jacobian[0, :, 0].slogdet()[1]

    u = torch.randn(1, 4).double()
    x, expected = change.forward(u), torch.autograd.functional.jacobian(potential, u)
    torch.testing.assert_close(change.pull_back(u, x, weights[None], 0.7), expected)
    torch.testing.assert_close(change.inverse(x), u)


@pytest.mark.parametrize("softplus_scales", SOFTPLUS_SCALES)
@pytest.mark.parametrize("name", SETS)
def test_points_stay_strictly_inside_however_far_the_coordinates_go(name, softplus_scales):
    change, u = variables(name, softplus_scales, torch.float32), 60 * torch.randn(500, 4)
    u[:, 3] = u[:, 3].abs()  # a simplex's weights never all vanish
    x = change.forward(u)
    assert (SETS[name].depth(x) > 0).all()
    assert SETS[name].contains(x).all()
    assert change.inverse(x).isfinite().all()


def mixed_model(chains, dtype=torch.float32):
    starts = {"rate": [1.0], "chance": [0.5], "rows": [[0.25, 0.25, 0.5]] * 2, "cuts": [0.0, 1.0]}
    params = {
        k: torch.tensor([v] * chains, dtype=dtype).requires_grad_() for k, v in starts.items()
    }
    params["disk"] = torch.zeros(chains, 2, dtype=dtype, requires_grad=True)
    return params


MIXED_SETS = {
    "rate": srnl.Box(0),
    "chance": srnl.Box(0, 1),
    "rows": srnl.EachRow(srnl.Simplex()),
    "cuts": srnl.Ordered(),
    "disk": srnl.Ball(3.0),
}
ALPHA = torch.tensor([[0.5, 0.5, 2.0], [3.0, 0.4, 1.0]])


def step(sampler, params, steps=1, factor=1.0):
    """Every density but the disk's blows up at a wall."""
    rate, chance, rows, cuts, disk = params.values()
    for _ in range(steps):
        sampler.zero_grad()
        gamma_like = torch.cat([rate, cuts.diff()], 1)
        loss = (gamma_like + gamma_like.log() / 2).sum() + cuts[:, 0].square().sum() / 2
        loss = loss + (chance * (1 - chance)).log().sum() / 2 - ((ALPHA - 1) * rows.log()).sum()
        (factor * (loss + 0 * disk.sum())).backward()
        sampler.step()


def check_mixed_law(kind, **options):
    params = mixed_model(400)
    options |= {"constraint": MIXED_SETS, "chains": 400, "seed": 0}
    kinetic = kind is srnl.ReflectedSGHMC
    sampler = kind(params.items(), 0.02, num_data=3, temperature=1.5, **options)
    collector = srnl.SampleCollector(params, sampler, burn_in=100 if kinetic else 400, thin=10)
    step(sampler, params, 300 if kinetic else 700, factor=0.5)
    draws = collector.samples
    laws = [(draws["rate"], Gamma(0.5, 1.0)), (draws["cuts"].diff(), Gamma(0.5, 1.0))]
    for values, law in [
        *laws,
        (draws["chance"], Beta(0.5, 0.5)),
        (draws["rows"], Dirichlet(ALPHA)),
    ]:
        assert_within_bias(values, law.mean, law.stddev)
    assert_within_bias(draws["disk"], 0.0, 1.5)


@pytest.mark.parametrize("kind", [slow(srnl.PSGLD), srnl.ReflectedSGHMC])
@with_controls
def test_densities_that_blow_up_in_a_product(kind):
    check_mixed_law(kind, transform=True)


@pytest.mark.slow
@with_controls
def test_the_same_with_a_skew():
    check_mixed_law(srnl.SRNSGLD, transform=["rate", "c*", "rows"], skew=0.5)


def test_without_the_jacobian_the_same_test_fails(monkeypatch):
    pull_back = ChangeOfVariables.pull_back
    monkeypatch.setattr(ChangeOfVariables, "pull_back", lambda *given: pull_back(*given[:-1], 0.0))
    with unwarned(), pytest.raises(AssertionError):  # the gaps collapse, which is warned of
        check_mixed_law(srnl.ReflectedSGHMC, transform=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_run_resumes_bit_for_bit(kind, dtype):
    params = mixed_model(3, dtype)
    sampler = kind(params.items(), 0.01, constraint=MIXED_SETS, chains=3, transform=True)
    step(sampler, params, 3)
    torch.save(sampler.state_dict(), file := io.BytesIO())
    others = copy.deepcopy(params)
    resumed = kind(others.items(), 1.0, chains=3)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    step(sampler, params, 3)
    step(resumed, others, 3)
    torch.testing.assert_close(others, params, rtol=0, atol=0)


def test_the_parameters_hold_the_real_values_and_may_be_edited():
    params = mixed_model(2)
    sampler = srnl.PSGLD(params.items(), 1e-8, constraint=MIXED_SETS, chains=2, transform=True)
    step(sampler, params)
    params["rate"].data.fill_(7.0)
    params["rows"].data[0, 1] = torch.tensor([0.1, 0.2, 0.7])
    before = copy.deepcopy(params)
    step(sampler, params)
    torch.testing.assert_close(params, before, rtol=0, atol=0.01)


def test_names_choose_within_one_box_and_a_start_on_the_wall_leaves_it():
    a, b = (torch.zeros(2, requires_grad=True) for _ in range(2))
    srnl.PSGLD([("a", a), ("b", b)], 0.1, constraint=srnl.Box(0, 1), transform="a")
    assert (a > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": srnl.Ball(1.0), "transform": True}, "nothing to act on"),
        ({"transform": True}, "nothing to act on"),
        ({"constraint": {"x": srnl.Ball(1.0)}, "transform": "x"}, "names parameter 'x', but only"),
        ({"constraint": srnl.Box(0), "transform": ["y"]}, "'y' matches no parameter"),
        ({"constraint": srnl.Box(0), "transform": 1.5}, "True, False or names"),
    ],
)
def test_a_transform_that_cannot_apply_is_refused(options, message):
    x = torch.full((2,), 0.5, requires_grad=True)
    with pytest.raises((ValueError, TypeError), match=message):
        srnl.PSGLD([("x", x)], 0.1, **options)
    assert x.tolist() == [0.5, 0.5]
