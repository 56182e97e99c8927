"""``constraint={name: set}``: which tensor gets which set, and the law that results."""

import io
import math

import arviz
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, flat, standard_errors, unwarned

SAMPLERS = [srnl.SRNSGLD, srnl.PSGLD, srnl.ReflectedSGHMC]
POSITIVE = srnl.Box(0, math.inf)
SETS = {
    "mix": srnl.Simplex(),
    "*.scale": POSITIVE,
    "rows": srnl.EachRow(srnl.Simplex()),
    "columns": srnl.EachColumn(srnl.Ball(1.0)),
}


class Part(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale, self.shift = nn.Parameter(torch.tensor(0.05)), nn.Parameter(torch.zeros(2))


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = nn.Parameter(torch.full((3,), 1 / 3))
        self.rows = nn.Parameter(torch.full((2, 3), 1 / 3))
        self.columns = nn.Parameter(torch.zeros(2, 3))
        self.first, self.second = Part(), Part()

    def forward(self):
        """It pulls every parameter toward -1, out of every set."""
        return sum((param + 1).square().sum() for param in self.parameters()) * 5


def train(model, sampler, steps):
    for _ in range(steps):
        sampler.zero_grad()
        model().sum().backward()
        sampler.step()


def assert_inside(model):
    assert srnl.Simplex().contains(model.mix).all()
    assert srnl.Simplex().contains(model.rows).all()
    assert srnl.Ball(1.0).contains(model.columns.mT).all()
    assert min(model.first.scale.min(), model.second.scale.min()) >= 0


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("scope", ["group", "tensor"])
def test_each_tensor_keeps_to_its_set_and_the_rest_are_free(kind, scope):
    model = Model()
    train(model, kind(model.named_parameters(), 5e-3, constraint=SETS, scope=scope), 40)
    assert_inside(model)
    assert model.first.shift.mean() < -0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(srnl.SRNSGLD, marks=pytest.mark.exhaustive), srnl.ReflectedSGHMC]
)
def test_chains_and_tune_take_the_same_dict(kind):
    model = srnl.Chains(Model(), 4, constraint=SETS)
    assert_inside(model.module)
    sampler = kind(model.named_parameters(), 1e-4, constraint=SETS, chains=4)
    report = srnl.tune(sampler, lambda: model().sum())
    assert report.preconditioner == ("dense",)
    assert sampler.param_groups[0]["preconditioner"].shape == (21, 21)
    train(model, sampler, 5)
    assert_inside(model.module)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_a_checkpoint_brings_the_sets_along(kind):
    model, other = Model(), Model()
    sampler = kind(model.named_parameters(), 2e-3, constraint=SETS)
    train(model, sampler, 3)
    torch.save([model.state_dict(), sampler.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed = kind(other.named_parameters(), 1.0)
    other.load_state_dict(weights)
    resumed.load_state_dict(state)
    train(model, sampler, 20)
    train(other, resumed, 20)
    assert torch.equal(flat(model), flat(other))


def test_the_dict_stands_for_a_product():
    a, b, c = torch.full((3,), 1 / 3), torch.ones(2), torch.ones(1)
    joined = torch.cat([a, b, c])
    product = srnl.Product((srnl.Simplex(), 3), (None, 2), (POSITIVE, 1))
    by_name = {"a": srnl.Simplex(), "c": POSITIVE}
    samplers = [
        srnl.SRNSGLD([("a", a), ("b", b), ("c", c)], 1e-3, constraint=by_name, seed=0),
        srnl.SRNSGLD([joined], 1e-3, constraint=product, seed=0),
    ]
    for _ in range(50):
        for tensor in (a, b, c, joined):
            tensor.grad = 30 * tensor
        for sampler in samplers:
            sampler.step()
    assert torch.equal(torch.cat([a, b, c]), joined)


def test_groups_share_the_keys_between_them():
    model = Model()
    named = list(model.named_parameters())
    groups = [{"params": named[:3]}, {"params": named[3:], "lr": 1e-3}]
    train(model, srnl.SRNSGLD(groups, 2e-3, constraint=SETS), 50)
    assert_inside(model)


@pytest.mark.parametrize(
    ("sets", "error", "message"),
    [
        ({"mixx": POSITIVE}, ValueError, "'mixx' matches no parameter; did you mean 'mix'"),
        ({"*.weight": POSITIVE}, ValueError, "matches no parameter"),
        ({"first.*": POSITIVE, "*.scale": POSITIVE}, ValueError, "'first.scale' matches both"),
        ({"first.scale": srnl.Simplex()}, ValueError, "'first.scale'.*Simplex is flat"),
        ({"mix": srnl.Box([0, 0], 1)}, ValueError, "'mix'.*low"),
        ({"mix": (0, 1)}, TypeError, r"constraint\['mix'\]"),
        ({0: POSITIVE}, TypeError, "keys must be names"),
    ],
)
def test_a_dict_that_does_not_fit_is_refused_with_nothing_moved(sets, error, message):
    model = Model()
    before = flat(model)
    with pytest.raises(error, match=message):
        srnl.SRNSGLD(model.named_parameters(), 1e-3, constraint=sets | {"rows": srnl.Box(2, 3)})
    assert torch.equal(flat(model), before)


def test_a_dict_needs_names():
    with pytest.raises(ValueError, match="named_parameters"):
        srnl.SRNSGLD(Model().parameters(), 1e-3, constraint=SETS)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_an_embeddings_padding_row_stays_at_zero(kind):
    embedding = nn.Embedding(4, 3, padding_idx=0)
    high = torch.full((4, 3), math.inf).index_fill(0, torch.tensor(0), 0).flatten()
    sampler = kind(embedding.parameters(), 1e-2, constraint=srnl.Box(-high, high))
    before = embedding.weight.detach().clone()
    for _ in range(5):
        embedding.weight.grad = torch.randn(4, 3).index_fill(0, torch.tensor(0), math.nan)
        sampler.step()
    assert not embedding.weight[0].any()
    assert (embedding.weight[1:] != before[1:]).all()


@with_controls
def test_each_row_of_a_transition_matrix_follows_its_dirichlet_law():
    law = torch.distributions.Dirichlet(torch.tensor([[8.0, 4.0, 6.0], [4.0, 10.0, 5.0]]))
    matrix = torch.full((1000, 2, 3), 1 / 3)
    sets = {"P": srnl.EachRow(srnl.Simplex())}
    sampler = srnl.SRNSGLD([("P", matrix)], 1e-4, constraint=sets, chains=len(matrix), seed=0)
    with unwarned():
        for _ in range(500):
            matrix.grad = (1 - law.concentration) / matrix
            sampler.step()
    assert standard_errors(matrix.unsqueeze(1), law.mean).max() < 4
    assert standard_errors((matrix.unsqueeze(1) - law.mean) ** 2, law.variance).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [srnl.SRNSGLD, pytest.param(srnl.ReflectedSGHMC, marks=pytest.mark.exhaustive)]
)
def test_tune_couples_a_scale_with_a_shift_beside_a_simplex(kind):
    """They are correlated at 0.99, and the wall cuts off a sixth of their Gaussian."""
    pair = torch.distributions.MultivariateNormal(
        torch.tensor([1.0, -2.0]), torch.tensor([[1.0, 0.99], [0.99, 1.0]])
    )
    weights = torch.distributions.Dirichlet(torch.tensor([20.0, 30.0, 50.0]))
    exact = torch.cat([pair.sample((200_000,)), weights.sample((200_000,))], 1)
    exact = exact[exact[:, 0] > 0]

    chains, steps = 32, 1000
    tensors = {"scale": torch.ones(chains), "shift": torch.zeros(chains)}
    tensors["mix"] = torch.full((chains, 3), 1 / 3)
    scale, shift, mix = (tensor.requires_grad_() for tensor in tensors.values())
    sets = {"scale": POSITIVE, "mix": srnl.Simplex()}
    sampler = kind(list(tensors.items()), 1e-4, constraint=sets, chains=chains, seed=0)

    def closure():
        sampler.zero_grad()
        log_density = pair.log_prob(torch.stack([scale, shift], 1))
        (-log_density - (mix.log() * (weights.concentration - 1)).sum(1)).sum().backward()

    srnl.tune(sampler, closure)

    @with_controls
    def check():
        with srnl.SampleCollector(tensors, sampler) as collector:
            for _ in range(steps):
                sampler.step(closure)
        draws = torch.cat([each.view(chains, steps, -1) for each in collector.samples.values()], -1)
        assert (draws.std(1) > 0).all()
        assert_within_bias(draws, exact.mean(0), exact.std(0))
        assert chains * steps / min(arviz.ess(each.numpy()) for each in draws.unbind(-1)) <= 40

    check()
