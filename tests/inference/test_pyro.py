"""`sample_pyro`: its densities against closed forms, its laws, its results and its refusals."""

# ruff: noqa: E402
from tests.support import pyro_or_skip

pyro_or_skip()

import itertools
import math
import pickle
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import integrate, stats
from torch.distributions import constraints
from torch.func import vmap

import torch_srnl as srnl
from tests.support import exhaustive, run_python, slow, standard_errors
from torch_srnl import sample_pyro
from torch_srnl.inference.pyro import results, supports
from torch_srnl.inference.pyro.handlers import Program, calling_models
from torch_srnl.inference.pyro.inspection import inspect_model
from torch_srnl.posterior.export import _arviz

Y = torch.tensor([1.2, 0.4, 2.1, 1.5, 0.9, -0.3])
KEPT = torch.tensor([True, True, False, True, False, True])
QUICK = {"seed": 0, "ess": 800, "r_hat": 1.05, "chains": 32}
LIMIT = 4.5
"""In standard errors."""

Normal = torch.distributions.Normal


@pytest.fixture(autouse=True)
def _empty_store():
    with pyro.get_param_store().scope():
        yield


def inspected(model, constraint=None, start=None):
    with calling_models():
        return inspect_model(Program(model, (), {}), constraint, start)


def assert_same_density(model, reference):
    """Up to a constant, under vmap, at points about the start."""
    found = inspected(model)
    points = {k: v + 0.1 * torch.randn(6, *v.shape).to(v) for k, v in found.start.items()}
    with calling_models():
        values = vmap(lambda point: found.joint.log_density(**point))(points)
    gaps = values - torch.stack([reference(*each) for each in zip(*points.values(), strict=True)])
    assert (gaps - gaps.mean()).abs().max() < 1e-4


def one_site(law):
    return lambda: pyro.sample("x", law)


class Unsampled(dist.TorchDistribution):
    """The Cholesky factor of a Wishart matrix with 5 degrees of freedom, by Bartlett's theorem."""

    arg_constraints, support = {}, constraints.lower_cholesky

    def __init__(self):
        super().__init__(event_shape=torch.Size([2, 2]))

    def log_prob(self, value):
        powers = torch.tensor([4.0, 3.0])
        return (powers * value.diagonal(0, -2, -1).log()).sum(-1) - value.square().sum((-2, -1)) / 2


# Each case gives a model, and from its draws some pairs of values and their exact means.


def cholesky_factors():
    def model():
        pyro.sample("L", dist.LKJCholesky(3, 2.0))
        pyro.sample("B", Unsampled())

    def moments(draws):
        correlations = (draws["L"] @ draws["L"].mT)[..., [1, 2, 2], [0, 0, 1]]
        return [(correlations**2, 1 / 6), (draws["B"].square().sum(-1), 5.0)]

    return model, moments


def moving_support():
    def model():
        theta = pyro.sample("theta", dist.Gamma(4.0, 2.0))
        pyro.sample("x", dist.Uniform(0.0, theta))

    return model, lambda draws: [(draws["theta"], 2.0), (draws["x"], 1.0), (draws["x"] ** 2, 5 / 3)]


def simplices_and_order():
    weights = torch.arange(2.0, 14.0).reshape(2, 2, 3)

    def model():
        pyro.sample("p", dist.Dirichlet(weights).to_event(2))
        cuts = pyro.sample("c", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
        pyro.factor("prior", -cuts.square().sum() / 2)

    def moments(draws):
        extremes = torch.tensor([-1.0, 1.0]) / math.sqrt(math.pi)
        return [(draws["p"], weights / weights.sum(-1, True)), (draws["c"], extremes)]

    return model, moments


def matrices():
    scale = torch.tensor([[1.0, 0.5], [0.5, 2.0]])

    def model():
        pyro.sample("S", dist.Wishart(torch.tensor(6.0), scale))
        pyro.sample("R", dist.LKJ(3, 2.0))

    return model, lambda draws: [(draws["S"], 6 * scale), (draws["R"][..., 2, :2] ** 2, 1 / 6)]


def overstated_supports():
    shift = dist.transforms.AffineTransform

    def model():
        x = pyro.sample("x", dist.TransformedDistribution(dist.Gamma(3.0, 3.0), shift(1.0, -1.0)))
        pyro.sample("y", dist.TransformedDistribution(dist.Gamma(3.0, 3.0), shift(x, 1.0)))
        pyro.sample("angle", dist.VonMises(0.0, 1.0))

    def moments(draws):
        return [(draws["x"], 0.0), (draws["y"], 1.0), (draws["angle"].cos(), 0.44639)]

    return model, moments


def missing_data():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("row", len(Y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=Y, obs_mask=KEPT)

    mean = Y[KEPT].sum() / 5
    return model, lambda draws: [(draws["mu"], mean), ((draws["y"][..., 2] - mean) ** 2, 1.2)]


def mixture():
    def model():
        mu = pyro.sample("mu", dist.Normal(1.0, 1.0))
        with pyro.plate("row", len(Y)):
            z = pyro.sample("z", dist.Bernoulli(0.7))
            pyro.sample("y", dist.Normal(z * mu, 1.0), obs=Y)

    def density(mu):
        each = 0.3 * stats.norm.pdf(Y) + 0.7 * stats.norm.pdf(Y, mu)
        return stats.norm.pdf(mu, 1) * each.prod() * 1e4

    mean = integrate.quad(lambda mu: mu * density(mu), -8, 8)[0] / integrate.quad(density, -8, 8)[0]
    return model, lambda draws: [(draws["mu"], mean)]


def worst_error(case, **options):
    model, moments = case()
    pairs = moments(sample_pyro(model, **QUICK | options))
    return max(standard_errors(values, exact).max() for values, exact in pairs)


@pytest.mark.parametrize(
    "case",
    [
        cholesky_factors,
        moving_support,
        slow(simplices_and_order),
        slow(matrices),
        exhaustive(overstated_supports),
        exhaustive(missing_data),
        exhaustive(mixture),
    ],
)
def test_the_law_is_right_and_the_run_is_quiet(case):
    assert worst_error(case, ess=2 * QUICK["ess"]) < LIMIT


@pytest.mark.parametrize(
    ("case", "transform"),
    [
        (moving_support, torch.distributions.AffineTransform),
        exhaustive(cholesky_factors, supports._LowerCholesky),
    ],
)
def test_a_wrong_jacobian_fails_that_test(case, transform, monkeypatch):
    monkeypatch.setattr(transform, "log_abs_det_jacobian", lambda self, x, y: 0 * x.sum(-1))
    assert LIMIT < worst_error(case) < math.inf


@pytest.mark.slow
@pytest.mark.parametrize("case", [mixture, exhaustive(cholesky_factors)])
def test_the_compiled_law_is_right(case):
    assert worst_error(case, compile=True) < LIMIT
    assert torch.distributions.Distribution._validate_args


@pytest.mark.parametrize(
    ("law", "offset"),
    [
        (Unsampled(), 0),
        (dist.LKJCholesky(4), -1),
        (dist.LKJ(4), -1),
        (dist.Wishart(torch.tensor(5.0), torch.eye(3)), 0),
    ],
)
def test_the_jacobians_of_matrices_are_those_of_autograd(law, offset):
    onto, side = supports.bijection(law), law.event_shape[-1]
    rows, columns = torch.tril_indices(side, side, offset)
    u = torch.randn(onto.inverse_shape(law.event_shape), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda u: onto(u)[rows, columns], u)
    assert law.support.check(onto(u))
    torch.testing.assert_close(onto.log_abs_det_jacobian(u, onto(u)), jacobian.slogdet()[1])
    torch.testing.assert_close(onto.inv(onto(u)), u)


def test_supports_that_are_sets_need_no_change_of_variables():
    for case in (simplices_and_order, matrices):
        assert {each.way for each in inspected(case()[0]).joint.latents.values()} == {"set"}
    found = inspected(overstated_supports()[0])
    assert list(found.start) == ["x", "y_unconstrained", "angle"]
    assert found.constraint["x"].high == 1


def test_a_support_that_moves_in_jumps_is_seen():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Uniform(0.0, (10 * x.detach()).round().abs() + 1))

    assert list(inspected(model).start) == ["x", "y_unconstrained"]


def ordered_uniforms():
    model = one_site(dist.Uniform(0.0, 1.0).expand([3]).to_event(1))
    return model, {"x": srnl.Ordered()}, lambda draws: (draws["x"], torch.arange(1, 4) / 4)


def triangle():
    def model():
        pyro.sample("a", dist.Uniform(0.0, 1.0))
        pyro.sample("b[0]", dist.Beta(2.0, 1.0))

    below = srnl.Polytope(torch.ones(1, 2), torch.tensor([0.5]))
    return model, below, lambda draws: (draws["b[0]"], 0.25)


def bound_on_a_moving_support():
    def mass(power):
        law = stats.gamma(4, scale=0.5)
        return law.expect(lambda theta: theta**power * (theta - 0.5) / theta, lb=0.5)

    return moving_support()[0], {"x": srnl.Box(0.5)}, lambda d: (d["theta"], mass(1) / mass(0))


@pytest.mark.parametrize(
    "case", [ordered_uniforms, slow(triangle), exhaustive(bound_on_a_moving_support)]
)
def test_a_set_on_top_restricts_the_law(case):
    model, constraint, moment = case()
    assert (
        standard_errors(*moment(sample_pyro(model, constraint=constraint, **QUICK))).max() < LIMIT
    )


def test_plates_masks_scales_factors_params_and_conditions_make_the_density():
    pyro.param("trained", torch.tensor(2.0), constraint=constraints.positive)

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        mu = pyro.sample("mu", dist.Normal(centre, pyro.param("trained", torch.tensor(9.0))))
        flat = pyro.sample("flat", dist.Normal(5.0, 0.1).mask(False))
        pyro.factor("pull", -pyro.param("new", lambda: torch.tensor(3.0)) * flat**2)
        with pyro.plate("row", 6), poutine.scale(scale=2.5), poutine.mask(mask=KEPT):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=Y)
            with pyro.plate("twice", 2):
                pyro.sample("v", dist.Normal(flat, 1.0).mask(Y > 0), obs=Y)
        for index in pyro.plate("loop", 2):
            pyro.sample(f"w{index}", dist.Normal(mu + flat, 1.0), obs=Y[index])

    def reference(mu, flat):
        rows = (Y[KEPT] - mu).square().sum() + 2 * (Y[KEPT & (Y > 0)] - flat).square().sum()
        loop = (Y[:2] - mu - flat).square().sum()
        return -((mu - 0.5) ** 2 / 4 + 2.5 * rows + loop) / 2 - 3 * flat**2

    assert_same_density(poutine.condition(model, {"centre": torch.tensor(0.5)}), reference)
    assert list(pyro.get_param_store().keys()) == ["trained"]


def test_masked_elements_that_nothing_uses_keep_their_own_law():
    def reference(mu, unobserved):
        return -(mu**2 + (Y[KEPT] - mu).square().sum() + (unobserved - mu).square().sum()) / 2

    assert_same_density(missing_data()[0], reference)


def test_a_module_and_a_reparameterised_model_are_read():
    class Line(PyroModule):
        def __init__(self):
            super().__init__()
            self.slope = PyroSample(dist.Normal(1.0, 2.0))
            self.noise = PyroParam(torch.tensor(0.5), constraints.positive)

        def forward(self):
            pyro.sample("y", dist.Normal(self.slope, self.noise), obs=Y[0])

    model = poutine.reparam(Line(), {"slope": LocScaleReparam(0.0)})
    assert_same_density(model, lambda u: -(u**2) / 2 - 2 * (1 + 2 * u - Y[0]) ** 2)
    assert not pyro.get_param_store().keys()


def test_ordinal_and_multinomial_data_and_mixed_dtypes_are_vectorised():
    labels, constructor = torch.tensor([0, 2, 1, 1, 0, 2]), dist.OrderedLogistic.__init__
    counts = torch.tensor([0.0, 3.0])
    ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))

    def model():
        pyro.sample("wide", dist.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0))
        cuts = pyro.sample("cuts", ordered)
        with pyro.plate("twice", 2, dim=-2), pyro.plate("row", 6):
            pyro.sample("y", dist.OrderedLogistic(Y, cuts @ torch.eye(2)), obs=labels)
        pyro.sample("counts", dist.Multinomial(3, logits=cuts), obs=counts)

    def reference(wide, cuts):
        assert wide.dtype == cuts.dtype
        ordinal = dist.OrderedLogistic(Y, cuts).log_prob(labels).sum()
        return 2 * ordinal + dist.Multinomial(3, logits=cuts).log_prob(counts) - wide**2 / 2

    assert_same_density(model, reference)
    assert dist.OrderedLogistic.__init__ is constructor
    assert dist.Multinomial.log_prob is torch.distributions.Multinomial.log_prob


def test_enumeration_equals_the_sum_over_all_states():
    moves = torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        z = root = pyro.sample("z", dist.Categorical(moves[1]))
        for t in pyro.markov(range(3)):
            z = pyro.sample(f"z{t}", dist.Categorical(moves[z]))
            pyro.sample(f"y{t}", dist.Normal(mu[z], 1.0), obs=Y[t])
        with pyro.plate("row", 2):
            b = pyro.sample("b", dist.Bernoulli(moves[root, 0]))
            pyro.sample("y", dist.Normal(b * mu[0], 1.0), obs=Y[3:5])

    def reference(mu):
        terms = []
        for root, *zs, first, second in itertools.product([0, 1], repeat=6):
            states = {f"z{t}": torch.tensor(z) for t, z in enumerate(zs)}
            states |= {
                "mu": mu,
                "z": torch.tensor(root),
                "b": torch.tensor([first, second]).float(),
            }
            terms.append(poutine.trace(poutine.condition(model, states)).get_trace().log_prob_sum())
        return torch.stack(terms).logsumexp(0)

    assert_same_density(model, reference)
    found = inspected(model)
    sites, _ = found.joint.call(found.start)
    assert list(found.joint.log_likelihood(sites, ["y0", "y"])) == ["y0"]  # the rows share z


def test_a_deterministic_site_of_a_discrete_one_is_left_out():
    def rest(mu):
        pyro.deterministic("twice", 2 * mu)
        pyro.deterministic("shifted", mu + pyro.sample("z", dist.Bernoulli(0.5)))

    with pytest.warns(srnl.SamplerWarning, match=r"sites \['shifted'\] depend on discrete"):
        results.Reader(inspected(with_mu(rest)))


def test_a_mixture_has_the_pointwise_likelihood_of_its_marginal():
    joint, mu = inspected(mixture()[0]).joint, torch.tensor(1.5)
    exact = (0.3 * Normal(0, 1).log_prob(Y).exp() + 0.7 * Normal(mu, 1).log_prob(Y).exp()).log()
    torch.testing.assert_close(
        joint.log_likelihood(joint.call({"mu": mu}).sites, ["y"])["y"], exact
    )


def test_the_start_suits_far_and_vague_priors_and_bounds_from_the_data():
    def model():
        pyro.sample("far", dist.Normal(1000.0, 1.0))
        pyro.sample("vague", dist.Normal(0.0, 1000.0))
        pyro.sample("y", dist.Uniform(0.0, pyro.sample("top", dist.Exponential(1.0))), obs=Y[2])

    start = inspected(model).start
    assert 990 < start["far"] < 1010
    assert start["top"] > Y[2]
    assert inspected(model, start={"top": 3}).start["vague"] == 0


def with_mu(rest):
    return lambda: rest(pyro.sample("mu", dist.Normal(0.0, 1.0)))


def subsampled(mu):
    with pyro.plate("row", 6, subsample_size=3) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=Y[rows])


def summing_states(mu):
    with pyro.plate("row", 3):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(mu + z.sum(), 1.0), obs=Y[0])


def branching_on_a_state(mu):
    scale = 1.0 if pyro.sample("z", dist.Bernoulli(0.5)) else 2.0
    pyro.sample("y", dist.Normal(mu, scale), obs=Y[0])


@pytest.mark.parametrize(
    ("rest", "error", "message"),
    [
        (subsampled, NotImplementedError, "plate 'row' takes a subsample"),
        (summing_states, NotImplementedError, "'z' cannot be enumerated, as the density of 'y'"),
        (branching_on_a_state, NotImplementedError, "'z' cannot be enumerated"),
        (
            lambda mu: pyro.sample("n", dist.Poisson(1.0)),
            NotImplementedError,
            "'n': it is discrete",
        ),
        (lambda mu: mu > 0 and one_site(dist.Normal(0, 1))(), RuntimeError, "changes .* 'x'"),
        (lambda mu: pyro.sample("mu", dist.Normal(0, 1)), RuntimeError, "two sites named 'mu'"),
        (
            lambda mu: pyro.sample("x", dist.ProjectedNormal(torch.ones(2))),
            NotImplementedError,
            "'x': its support, Sphere",
        ),
        (
            lambda mu: pyro.sample("y", dist.Gamma(1.0, mu.exp()), obs=Y[-1]),
            ValueError,
            "no density at any .* the site 'y'",
        ),
    ],
)
def test_models_that_cannot_be_sampled_are_refused_by_name(rest, error, message):
    with pytest.raises(error, match=message):
        sample_pyro(with_mu(rest))
    assert not poutine.runtime._PYRO_STACK


def test_a_structure_that_changes_during_the_run_is_an_error():
    joint = inspected(with_mu(lambda mu: mu > 50 and one_site(dist.Normal(0, 1))())).joint
    with pytest.raises(RuntimeError, match="structure changes"):
        joint.log_density(mu=torch.tensor(60.0))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": Y}, TypeError, "args must be a tuple"),
        ({"start": {"M": 1.0}}, ValueError, "start has 'M'"),
        ({"start": {"L": torch.ones(3, 3)}}, ValueError, "'L': its start lies outside"),
        ({"start": {"L": torch.ones(2)}}, ValueError, r"'L': its shape is \(3, 3\)"),
        ({"constraint": {"M": srnl.Box(0)}}, ValueError, "'M' matches no parameter"),
        ({"constraint": {"L": srnl.Box(0)}}, NotImplementedError, "'L': it is sampled through"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        sample_pyro(cholesky_factors()[0], **options)


def test_pyro_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ModuleNotFoundError, match=r"torch-srnl\[pyro\]"):
        sample_pyro(print)


@pytest.mark.slow
def test_naming_it_does_not_import_pyro():
    code = "import sys; from torch_srnl import sample_pyro; print(*sys.modules)"
    assert not {"pyro", "arviz", "pandas"} & set(run_python("-c", code).split())


def make_line():
    """A local function, which pickle refuses."""

    def line(x, y=None, kept=True):
        top = pyro.sample("top", dist.Gamma(4.0, 2.0))
        slope = pyro.sample("slope", dist.Uniform(-top, top))
        pyro.deterministic("rises", slope > 0)
        with pyro.plate("row", len(x)):
            mean = pyro.deterministic("mean", slope * x)
            with poutine.mask(mask=kept):
                pyro.sample("y", dist.Normal(mean, pyro.param("sd", torch.tensor(1.0))), obs=y)

    return line


X = torch.linspace(-1, 1, 6)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("line")


@pytest.fixture(scope="module")
def fitted(directory):
    generator = torch.get_rng_state()
    samples = sample_pyro(make_line(), (X,), {"y": Y}, directory=directory, **QUICK)
    assert torch.equal(torch.get_rng_state(), generator)
    assert "sd" not in pyro.get_param_store()
    return samples


def test_deterministic_sites_are_kept(fitted):
    assert list(fitted) == ["top", "slope", "rises", "mean"]
    torch.testing.assert_close(fitted["mean"], fitted["slope"].unsqueeze(-1) * X)
    assert list(fitted.summary().index) == ["top", "slope"]
    assert list(fitted.summary(["rises", "mean"]).index[:2]) == ["rises", "mean[0]"]
    assert "slope " in repr(fitted)


def test_a_resumed_and_a_pickled_result_are_the_same(fitted, directory):
    resumed = sample_pyro(make_line(), (X, Y), directory=directory, **QUICK)
    for other in (resumed, pickle.loads(pickle.dumps(fitted))):
        torch.testing.assert_close(dict(other), dict(fitted))
        assert other.to_arviz().log_likelihood["y"].equals(fitted.to_arviz().log_likelihood["y"])


def test_a_large_likelihood_is_worked_out_when_asked_for(fitted, directory, monkeypatch):
    monkeypatch.setattr(results, "_MOST_KEPT", 0)
    lazy = sample_pyro(make_line(), (X, Y), directory=directory, **QUICK)
    assert lazy.to_arviz().log_likelihood["y"].equals(fitted.to_arviz().log_likelihood["y"])
    with pytest.warns(srnl.SamplerWarning, match="too large to keep"):
        pickle.loads(pickle.dumps(lazy)).to_arviz()


def test_arviz_gets_the_data_the_plates_and_the_likelihood(fitted):
    data = fitted.to_arviz(coords={"row": list("abcdef")})
    for tensor in (data.posterior["mean"], data.log_likelihood["y"]):
        assert tensor.dims == ("chain", "draw", "row")
    assert data.observed_data["y"].sel(row="c") == Y[2].item()
    exact = Normal(fitted["mean"], 1.0).log_prob(Y)
    np.testing.assert_allclose(data.log_likelihood["y"], exact, rtol=1e-5)
    assert "diverging" in data.sample_stats
    far = fitted.to_arviz(log_likelihood=lambda top, slope: {"y": -9 - (slope * X - Y) ** 2 / 2})
    assert list(_arviz().compare({"far": far, "line": data}).index) == ["line", "far"]


@pytest.mark.slow
def test_masked_rows_are_no_observations():
    samples = sample_pyro(make_line(), (X, Y, KEPT), **QUICK)
    data, exact = samples.to_arviz(), Normal(samples["mean"], 1.0).log_prob(Y)
    np.testing.assert_array_equal(data.observed_data["y"], Y[KEPT])
    np.testing.assert_allclose(data.log_likelihood["y"], exact[..., KEPT], rtol=1e-5)


def test_the_draws_work_in_predictive_on_new_inputs(fitted):
    new = torch.tensor([2.0, 3.0])
    predicted = Predictive(make_line(), fitted.pooled(), parallel=True)(new)
    residuals = predicted["y"] - fitted["slope"].reshape(-1, 1) * new
    assert standard_errors(residuals.unflatten(0, (fitted.chains, -1)) ** 2, 1.0).max() < LIMIT
