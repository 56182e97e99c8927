"""What ``prior=`` takes and refuses, its sets, and its checkpoints."""

import copy
import io
import math
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import distributions as td
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributions import constraints

import torch_srnl as srnl
from tests.backends.paths import assert_paths_agree
from tests.controls import KINDS
from tests.support import flat, unwarned
from torch_srnl.optim import bindings_of, last_statistics
from torch_srnl.optim.access import possible_bindings
from torch_srnl.priors.distributions import StoredDistribution

ABOUT_START = srnl.Ball(0.05, center="start")
ROWS = torch.tensor([[1.0], [2.0]])


class Quartic(td.Distribution):
    """A user's class."""

    support, arg_constraints = constraints.real, {}

    def log_prob(self, value):
        return -(value**4)


def shrinkage(named):
    return td.Normal(0.0, named["bias"].exp()[:, None]).log_prob(named["weight"]).sum()


def sampler_of(x, kind=srnl.PSGLD, **options):
    return kind([("x", x.requires_grad_())], 1e-3, **options)


def region_of(x, **options):
    with unwarned():
        sampler = sampler_of(x, **options)
    x.grad = torch.zeros_like(x)
    return bindings_of(sampler)[0].region


DISTRIBUTIONS = [
    td.Normal(0.3, 2.0),
    td.Normal(torch.arange(3.0), ROWS),
    td.Independent(td.Normal(torch.ones(2, 3), 0.5), 2),
    td.StudentT(3.0, 0.0, ROWS),
    td.LogNormal(0.0, 1.0),
    td.HalfCauchy(1.0),
    td.Beta(2.0, 3.0),
    td.Chi2(3.0),
    td.InverseGamma(2.0, 1.0),
    td.Weibull(1.0, 2.0),
    td.Gumbel(0.0, 1.0),
    td.Pareto(0.1, 2.0),
    td.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    td.MultivariateNormal(torch.zeros(3), precision_matrix=torch.eye(3) + 0.5),
    td.LowRankMultivariateNormal(torch.zeros(3), torch.ones(3, 1), torch.ones(3)),
    td.MixtureSameFamily(td.Categorical(torch.tensor([0.3, 0.7])), td.Normal(0.0, ROWS[:, 0])),
    td.TransformedDistribution(td.Gamma(2.0, 1.0), td.AffineTransform(1.0, -2.0)),
    Quartic(),
]


@pytest.mark.parametrize("prior", DISTRIBUTIONS, ids=lambda each: type(each).__name__)
def test_at_temperature_zero_a_step_is_gradient_descent(prior):
    x = torch.tensor([[0.2, 0.3, 0.5], [0.4, 0.35, 0.25]]).repeat(4, 1, 1)
    options = {"num_data": 7, "weight_decay": 0.5, "temperature": 0, "backend": "tensor"}
    sampler = sampler_of(x, prior=prior, chains=4, **options)
    sampler.load_state_dict(through_a_file(sampler.state_dict()))
    assert isinstance(sampler.param_groups[0]["prior"], StoredDistribution | Quartic)
    gradient = torch.autograd.grad(-prior.log_prob(x).sum(), x)[0] + 7 * 0.25 + 0.5 * x.detach()
    if isinstance(prior, td.Dirichlet):
        gradient -= gradient.mean(-1, keepdim=True)
    expected, x.grad = x.detach() - 1e-3 * gradient, torch.full_like(x, 0.25)
    sampler.step()
    torch.testing.assert_close(x.detach(), expected, rtol=0, atol=1e-6)
    assert (x.grad == 0.25).all()


def test_a_gaussian_needs_no_autograd_and_equals_weight_decay(monkeypatch):
    monkeypatch.delattr(torch.autograd, "grad")
    ends = []
    for options in ({"prior": td.Normal(0.0, 0.5)}, {"weight_decay": 4.0}):
        x = torch.ones(5)
        sampler, x.grad = sampler_of(x, num_data=3, seed=0, **options), torch.ones(5)
        sampler.step()
        ends.append(x)
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("constraint", [None, srnl.Ball(1.0, center="start")])
def test_a_gaussian_stays_on_the_fused_path(constraint):
    for prior in (td.Normal(0.3, 0.5), srnl.CenteredNormal(0.5)):
        assert_paths_agree([(40, 50), (50,)], prior=prior, constraint=constraint, lr=1e-4)


def test_the_modes_that_surround_a_step():
    def stepped(mode):
        x = torch.ones(3)
        prior = td.LowRankMultivariateNormal(torch.zeros(3), torch.full((3, 1), 0.77), x + 0)
        sampler = sampler_of(x, prior=prior, temperature=0)
        with mode:
            sampler.step()
        return x

    assert torch.equal(stepped(torch.autocast("cpu")), stepped(torch.no_grad()))
    with pytest.raises(RuntimeError, match="needs autograd"):
        stepped(torch.inference_mode())


def test_a_chain_at_which_a_function_is_zero_is_skipped_alone():
    def cut_off(named):
        return torch.where(named["x"] > 0, -named["x"], -math.inf)

    x = torch.tensor([-1.0, 2.0])
    with unwarned():
        sampler_of(x, prior=cut_off, chains=2, nonfinite="skip", temperature=0).step()
    assert x.tolist() == pytest.approx([-1, 1.999])


@pytest.mark.parametrize("prior", [{"a": td.Normal(0.0, 1.0)}, lambda p: -((p["a"] * p["c"]) ** 2)])
def test_only_what_the_prior_or_the_loss_reaches_moves(prior):
    params = {name: nn.Parameter(torch.ones(1), requires_grad=name != "c") for name in "abc"}
    srnl.PSGLD(params.items(), 0.01, prior=prior).step()
    assert [bool(x != 1) for x in params.values()] == [True, False, False]
    assert all(x.grad is None for x in params.values())


def test_a_function_sees_one_chain_under_the_authors_names():
    model, shapes = srnl.Chains(nn.Linear(3, 2), 4), []

    def prior(named):
        shapes.append({name: x.shape for name, x in named.items()})
        return shrinkage(named) if named["module.bias"][0] > -9 else 0

    sampler = srnl.PSGLD(model.named_parameters(), 1e-3, prior=prior, chains=4)
    with pytest.warns(srnl.SamplerWarning, match="once for each chain"):
        sampler.step()
    sampler.step()
    assert shapes[0] == shapes[-1] == {"weight": (2, 3), "bias": (2,)}


@pytest.mark.parametrize(
    "prior",
    [
        td.LogNormal(0.0, 1.0),
        td.Beta(1.0, 2.0),
        lambda p: td.LogNormal(0, 1).log_prob(p["x"]).sum(),
    ],
)
def test_a_step_from_the_wall(prior):
    x = torch.tensor([0.5, 0.5])
    sampler = sampler_of(x, prior=prior, constraint=srnl.Box(0, 1), boundary="project")
    x.data[0] = 0
    sampler.step()
    assert ((x >= 0) & (x <= 1)).all()


def test_the_exact_samplers_lp_includes_the_prior():
    x, y = torch.ones(4, 2, requires_grad=True), torch.ones(4, requires_grad=True)
    priors = {"x": td.Normal(1.0, 2.0), "y": td.Gamma(2.0, 1.0)}
    options = {"num_data": 3, "temperature": 0.5, "weight_decay": 2.0, "chains": 4}
    sampler = srnl.ReflectedHMC([("x", x), ("y", y)], 0.01, prior=priors, **options)
    loss = sampler.step(lambda: x.square().sum(-1))
    f = 3 * loss + x.square().sum(-1) + y**2 - priors["x"].log_prob(x).sum(-1)
    expected = (priors["y"].log_prob(y) - f) / 0.5
    torch.testing.assert_close(last_statistics(sampler)["lp"], expected, rtol=1e-5, atol=1e-5)


def test_the_known_precision_of_each_coordinate():
    def precisions(**options):
        params = [(name, torch.ones(4, 2, 2, requires_grad=True)) for name in "abc"]
        sampler = srnl.PSGLD(params, 0.01, weight_decay=5, num_data=7, chains=4, **options)
        return [binding.prior_precision() for binding in possible_bindings(sampler)]

    joint = td.MultivariateNormal(torch.zeros(2), precision_matrix=torch.diag(ROWS[:, 0]) + 1)
    priors = {"a": td.Normal(0.0, ROWS), "b": td.Exponential(3.0), "c": joint}
    expected = 5 + torch.tensor([[1, 1, 0.25, 0.25, 0, 0, 0, 0, 2, 3, 2, 3]])
    torch.testing.assert_close(precisions(prior=priors), [expected])
    by_row = [expected[0, :4].view(2, 2), torch.tensor([[5.0]]), expected[0, 8:].view(2, 2)]
    torch.testing.assert_close(precisions(prior=priors, scope="row"), by_row)
    assert [each.tolist() for each in precisions(prior=srnl.CenteredNormal(0.5))] == [[[9]]]
    assert [each.tolist() for each in precisions()] == [[[5]]]


@pytest.mark.parametrize(
    ("prior", "declared", "expected"),
    [
        (td.Normal(0.0, 1.0), None, None),
        (td.Gamma(2.0, 1.0), None, srnl.Box(0)),
        (td.Gamma(2.0, 1.0), srnl.Box(-1, 2), srnl.Box(0, 2)),
        (td.Gamma(2.0, 1.0), {"x": srnl.Box(0.1, 2)}, srnl.Box(0.1, 2)),
        (td.Beta(2.0, 1.0), srnl.Simplex(), srnl.Simplex()),
        (td.Dirichlet(torch.ones(3)), srnl.Box(0), srnl.Simplex()),
        (td.Dirichlet(torch.ones(3)), srnl.Simplex(), srnl.Simplex()),
        (td.HalfNormal(1.0), srnl.Ball(2), srnl.Intersection(srnl.Ball(2), srnl.Box(0))),
        (DISTRIBUTIONS[-2], None, srnl.Box(high=1)),
        (None, constraints.real_vector, None),
        (None, constraints.positive, srnl.Box(0)),
        (None, {"x": constraints.unit_interval}, srnl.Box(0, 1)),
        (None, constraints.independent(constraints.less_than(2), 1), srnl.Box(high=2)),
        (None, constraints.greater_than(-torch.arange(3.0)), srnl.Box(-torch.arange(3.0))),
        (None, constraints.simplex, srnl.Simplex()),
    ],
)
def test_the_set_that_results(prior, declared, expected):
    assert repr(region_of(torch.full((3,), 1 / 3), prior=prior, constraint=declared)) == repr(
        expected
    )


@pytest.mark.parametrize("scope", ["group", "tensor", "row"])
def test_torchs_sets_act_on_the_last_axes(scope):
    params = {"p": torch.rand(2, 2, 4, 3), "s": torch.randn(2, 2, 3, 3)}
    sets = {"p": constraints.simplex, "s": constraints.positive_definite}
    options = {"scope": scope, "chains": 2, "prior": {"s": td.Wishart(5.0, torch.eye(3))}}
    with unwarned():
        named = [(name, x.requires_grad_()) for name, x in params.items()]
        sampler = srnl.PSGLD(named, 1e-5, constraint=sets, backend="tensor", **options)
        sampler.load_state_dict(through_a_file(sampler.state_dict()))
        sampler.step()
    assert all(sets[name].check(x).all() for name, x in params.items())


def test_torchs_sets_within_other_sets_and_functions():
    positive, outside = constraints.positive, torch.tensor([-1.0, 0.5])
    product = srnl.Product((positive, 1), (constraints.real, 1))
    for region in (product, srnl.Intersection(positive, srnl.Ball(1.0)), positive):
        nearest = srnl.skew_project(outside, region, skew=0)
        assert nearest.tolist() == pytest.approx([0, 0.5], abs=1e-5)
    assert region_of(torch.ones(2, 2), constraint=srnl.EachColumn(constraints.simplex)).plane(4)
    assert (srnl.Chains(nn.Linear(3, 2), 4, constraint={"bias": positive}).module.bias > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": td.Poisson(1.0)}, "Poisson.*discrete"),
        ({"prior": td.LKJCholesky(3)}, "LKJCholesky.*CorrCholesky is not one of the convex"),
        ({"prior": td.Normal}, "expected a distribution"),
        ({"prior": {"x": 1.0}}, r"prior\['x'\]: expected a distribution"),
        ({"prior": {"y": td.Normal(0.0, 1.0)}}, "prior's key 'y' matches no parameter"),
        ({"prior": td.Normal(torch.zeros(2), 1.0)}, "'x'.*Normal with batch shape"),
        ({"prior": td.Normal(torch.zeros(3), 1.0), "chains": 3}, "does not fit its shape"),
        ({"prior": td.Dirichlet(torch.ones(1))}, "event shape"),
        ({"prior": td.Normal(nn.Parameter(torch.zeros(3)), 1.0)}, "requires grad"),
        ({"prior": td.Normal(0.0, -1.0, validate_args=False)}, "scale"),
        ({"prior": td.Gamma(2.0, 1.0), "constraint": srnl.Box(-2, 0)}, "leaves no room"),
        ({"prior": td.Dirichlet(torch.ones(3)), "scope": "row"}, "acts on vectors"),
        ({"constraint": constraints.boolean}, "Boolean is discrete"),
        ({"constraint": {"x": constraints.corr_cholesky}}, "CorrCholesky"),
        ({"constraint": constraints.positive_definite}, "acts on matrices"),
        ({"constraint": ABOUT_START, "chains": 3}, "start at different points"),
        ({"constraint": srnl.EachRow(ABOUT_START)}, "use scope='row'"),
    ],
)
def test_what_is_refused_at_once(options, message):
    x = torch.tensor([-1.0, 2.0, 3.0])
    with pytest.raises((TypeError, ValueError), match=message):
        sampler_of(x, **options)
    assert x.tolist() == [-1, 2, 3]


def test_faulty_functions_are_refused_with_nothing_changed():
    x = torch.tensor([-1.0, 2.0])
    for prior, message in [
        (lambda p: -p["x"], "tensor of one real number"),
        (lambda p: p["xx"].sum(), "did you mean 'x'"),
        (lambda p: (x * p["x"]).sum(), "from elsewhere than its argument"),
        (lambda p: td.Exponential(1.0).log_prob(p["x"]).sum(), "declare a set"),
        (lambda p: p["x"].sum() - math.inf, "its prior is zero"),
        (lambda p: torch.where(p["x"] > 0, -p["x"], -math.inf).sum(), "its prior is zero"),
        (lambda p: torch.where(p["x"][0] > 0, -p["x"][0], -math.inf), "its prior is zero"),
    ]:
        with pytest.raises((TypeError, ValueError, KeyError, FloatingPointError), match=message):
            sampler_of(x, prior=prior).step()
    assert x.tolist() == [-1, 2]
    with pytest.raises(ValueError, match="needs named parameters"):
        srnl.PSGLD([x], 0.1, prior=shrinkage)
    with pytest.raises(ValueError, match="gets its centre from a sampler"):
        ABOUT_START.contains(x)


def test_the_start_is_taken_when_the_group_is_added():
    x, y = torch.ones(2, requires_grad=True), torch.full((2,), 3.0, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1, prior=srnl.CenteredNormal(1.0), temperature=0)
    sampler.add_param_group({"params": [y]})
    x.data.zero_()
    y.data.zero_()
    sampler.step()
    assert torch.cat([x, y]).tolist() == pytest.approx([0.1, 0.1, 0.3, 0.3])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def fine_tuning(kind, dtype=torch.float32, **options):
    model = nn.Linear(3, 2).to(dtype)
    return model, kind(model.named_parameters(), 1e-4, num_data=3, **options)


def advance(model, sampler, steps=3):
    def closure():
        sampler.zero_grad()
        loss = model(torch.ones(3, dtype=model.bias.dtype)).square().sum()
        loss.backward()
        return loss

    with unwarned():
        for _ in range(steps):
            sampler.step(closure)
    return flat(model)


CENTERED = {"prior": srnl.CenteredNormal(0.01), "constraint": ABOUT_START}
BY_NAME = {
    "prior": {"weight": srnl.CenteredNormal(0.01), "bias": td.StudentT(3.0)},
    "constraint": {"bias": srnl.Intersection(ABOUT_START, srnl.Box(-1, 1))},
}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, CENTERED) for kind in KINDS),
        (srnl.PSGLD, CENTERED | {"scope": "row", "dtype": torch.bfloat16}),
        (srnl.PSGLD, BY_NAME),
        (srnl.ReflectedHMC, {"prior": shrinkage}),
    ],
)
def test_a_run_resumes_on_a_model_with_other_weights(kind, options):
    model, sampler = fine_tuning(kind, **options)
    advance(model, sampler)
    copies = [copy.deepcopy((model, sampler)), pickle.loads(pickle.dumps((model, sampler)))]
    needed = options if callable(options["prior"]) else {"dtype": model.bias.dtype}
    other, resumed = fine_tuning(kind, **needed)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    expected = advance(model, sampler)
    assert all(torch.equal(advance(*each), expected) for each in [*copies, (other, resumed)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint(tmp_path):
    def load(model, sampler):
        state = dict(zip("ms", get_state_dict(model, sampler), strict=True))
        dcp.load(state, checkpoint_id=tmp_path)
        set_state_dict(model, sampler, model_state_dict=state["m"], optim_state_dict=state["s"])
        return model, sampler

    run = fine_tuning(srnl.PSGLD, **BY_NAME)
    advance(*run)
    dcp.save(dict(zip("ms", get_state_dict(*run), strict=True)), checkpoint_id=tmp_path)
    assert torch.equal(advance(*load(*fine_tuning(srnl.PSGLD, **BY_NAME))), advance(*run))
    with pytest.raises(ValueError, match="starts that were not loaded"):
        load(*fine_tuning(srnl.PSGLD))


def test_checkpoints_with_another_prior():
    plain, with_function = (fine_tuning(srnl.PSGLD, prior=each)[1] for each in (None, shrinkage))
    [without], [saved] = (each.state_dict()["param_groups"] for each in (plain, with_function))
    assert without.keys() == saved.keys()
    assert (len(without["constraint"]), len(saved["constraint"])) == (1, 2)
    with pytest.raises(ValueError, match="your own shrinkage"):
        plain.load_state_dict(with_function.state_dict())
    with pytest.warns(srnl.SamplerWarning, match="has no prior"):
        with_function.load_state_dict(plain.state_dict())
