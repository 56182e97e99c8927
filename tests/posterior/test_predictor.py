"""The predictor and vectorised predictions, against the outputs seen while sampling."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map

import torch_srnl as srnl
from tests.support import run_python, scripted
from torch_srnl.posterior import vectorised
from torch_srnl.posterior.purity import is_pure

DRAWS = 7
INPUTS = torch.linspace(-2, 2, 5 * 4).view(5, 4).sin()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.LSTM(4, 3)

    def forward(self, x):
        return self.layer(x)[0]


class Branching(nn.Linear):
    def forward(self, x):
        y = super().forward(x)
        return y if y.sum() > 0 else -y


class Structured(nn.Linear):
    def forward(self, x, *, scale=1.0):
        y = scale * super().forward(x)
        return {"pair": (y, [y.sum()]), "echo": x, "none": None, "unit": "m"}


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


def repeated():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.Tanh(), layer)


class Remembering(nn.Linear):
    def forward(self, x):
        self.last = super().forward(x)
        return self.last


def network():
    frozen = nn.Linear(4, 6).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(6), nn.Dropout(), nn.ReLU(), nn.Linear(6, 2))


MODELS = {
    "frozen, batch norm and dropout": network,
    "tied": tied,
    "one layer twice": repeated,
    "with an attribute": lambda: Remembering(4, 2),
    "with a hook": lambda: nn.utils.spectral_norm(nn.Linear(4, 3)),
    "scripted": lambda: scripted(network()),
    "recurrent": Recurrent,
    "branching": lambda: Branching(4, 1),
    "attention": lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
    "parametrised": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)),
}


def collect(model, call=lambda model: model(INPUTS), draws=DRAWS, loss=lambda y: y, chains=None):
    """A collector, and the model's own outputs at each draw."""
    sampled = [param for param in model.parameters() if param.requires_grad]
    sampler = srnl.PSGLD(sampled, 1e-3, weight_decay=1.0, chains=chains, seed=0)
    collector, outputs = srnl.SampleCollector(model, sampler), []
    for _ in range(draws):
        sampler.zero_grad()
        loss(call(model.train())).square().mean().backward()
        sampler.step()
        with torch.no_grad():
            outputs.append(call(model.eval()))
    model.train()
    return collector, outputs


@pytest.fixture
def sampled():
    torch.manual_seed(0)
    model = network()
    collector, outputs = collect(model)
    return model, collector, torch.stack(outputs)


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_each_draw_predicts_as_the_model_did(name, chunk_size):
    torch.manual_seed(0)
    model = MODELS[name]()
    collector, outputs = collect(model)
    expected, before = torch.stack(outputs), copy.deepcopy(model.state_dict())
    predictor = collector.predictor(chunk_size=chunk_size).train()
    for _ in range(2):  # the first call also measures
        torch.testing.assert_close(predictor(INPUTS), expected)
    samples = collector.samples
    torch.testing.assert_close(samples.predict(lambda m: m(INPUTS), model)[0], expected)
    moments = samples.predict_moments(lambda m: m(INPUTS), model)
    torch.testing.assert_close(moments, (expected.mean(0), expected.var(0)))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training
    if name != "scripted":  # neither holds a tensor that vmap has left
        pickle.dumps(
            [[vars(layer).get("last"), layer.state_dict()] for layer in (model, predictor.model)]
        )


def test_chains_of_a_model_with_one_layer_twice_keep_their_parameters():
    model = srnl.Chains(repeated(), 2)
    before = list(model.parameters())
    torch.testing.assert_close(model(INPUTS), model(INPUTS))
    assert all(a is b for a, b in zip(before, model.parameters(), strict=True))


def test_a_model_may_change_its_input_in_place():
    model = nn.Sequential(nn.LeakyReLU(0.5, inplace=True), nn.Linear(4, 3))
    collector, outputs = collect(model, lambda m: m(INPUTS.clone()))
    torch.testing.assert_close(collector.predictor()(INPUTS.clone()), torch.stack(outputs))


def test_a_layer_that_is_reached_through_a_closure_is_refused():
    model = nn.Linear(4, 2).requires_grad_(False)
    model.adapter = adapter = nn.Linear(4, 2)
    model.register_forward_hook(lambda _, inputs, output: output + adapter(*inputs))
    collector, outputs = collect(model)
    torch.testing.assert_close(collector.predict(lambda m: m(INPUTS))[0], torch.stack(outputs))
    with pytest.raises(ValueError, match=r"reaches 'adapter\.weight' through a hook"):
        collector.predictor()(INPUTS)


def test_a_run_that_goes_on_leaves_its_predictor_alone(sampled):
    model, collector, expected = sampled
    predictor = collector.samples[-1:].predictor(model)
    collect(model)
    torch.testing.assert_close(predictor(INPUTS), expected[-1:])


def test_only_a_function_without_a_state_is_called_for_many_draws_at_once():
    random, seen, batches, x = np.random.default_rng(0), [], iter(range(9)), {"input": INPUTS}

    def helper(model, scale=2.0):
        return scale * torch.cat([model(part) for part in INPUTS.split(2)])

    assert all(
        map(is_pure, [helper, lambda m: helper(m).exp(), lambda m: nn.functional.relu(m(**x))])
    )
    impure = [
        lambda m: m(INPUTS) > random.random(),
        lambda m: m(INPUTS) + np.random.rand(),
        lambda m: seen.append(m(INPUTS)),
        lambda m: m(INPUTS[next(batches)]),
        lambda m: print(m) or helper(m),
        lambda m: [random.random() for _ in range(2)],
        seen.append,
    ]
    assert not any(map(is_pure, impure))


def test_chains_follow_each_other_on_the_one_axis():
    torch.manual_seed(0)
    collector, outputs = collect(srnl.Chains(network(), 3), chains=3)
    expected = torch.stack(outputs, 1)
    for predictor in (collector.predictor(), collector.samples.predictor(network())):
        assert (predictor.chains, predictor.draws) == (3, DRAWS)
        torch.testing.assert_close(predictor(INPUTS), expected.flatten(0, 1))
    torch.testing.assert_close(collector.predict(lambda m: m(INPUTS)), expected)


def test_frozen_weights_are_shared_and_a_cast_leaves_the_model_alone(sampled):
    model, collector, expected = sampled
    predictor = collector.predictor()
    assert predictor.model[0].weight.data_ptr() == model[0].weight.data_ptr()
    torch.testing.assert_close(predictor.double()(INPUTS.double()).float(), expected)
    assert model[0].weight.dtype == torch.float32


@pytest.mark.parametrize("chunk_size", [None, 1])
def test_structures_and_keywords_pass_through(chunk_size):
    model = Structured(4, 2)
    collector, outputs = collect(model, lambda m: m(INPUTS, scale=2.0), loss=lambda y: y["pair"][0])
    found = collector.predictor(chunk_size=chunk_size)(INPUTS, scale=2.0)
    assert (found.pop("none"), found.pop("unit")) == (None, "m")
    tensors = [{"pair": output["pair"], "echo": INPUTS} for output in outputs]
    torch.testing.assert_close(found, tree_map(lambda *each: torch.stack(each), *tensors))


@pytest.mark.slow
def test_a_hugging_face_model_with_adapters_keeps_its_output_class():
    peft, transformers = pytest.importorskip("peft"), pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=11, num_hidden_layers=1, **sizes)
    model = peft.get_peft_model(transformers.LlamaForCausalLM(config), peft.LoraConfig(r=2))
    batch = {"input_ids": torch.tensor([[1, 4, 2]]), "attention_mask": torch.tensor([[1, 1, 0]])}
    collector, outputs = collect(model, lambda m: m(**batch), loss=lambda y: y.logits)
    found = collector.predictor()(**batch)
    assert type(found) is type(outputs[0])
    assert found.past_key_values is None
    torch.testing.assert_close(found.logits, torch.stack([each.logits for each in outputs]))


def test_the_chunks_shrink_as_the_input_grows(sampled, monkeypatch):
    _, collector, _ = sampled
    predictor, calls = collector.predictor(), []
    predictor.model.register_forward_hook(lambda *_: calls.append(1))
    monkeypatch.setattr(vectorised, "_BATCH_BYTES", 100_000)
    counts = []
    for rows in (1, 300, 3000):
        predictor(torch.zeros(rows, 4))
        calls.clear()
        predictor(torch.zeros(rows, 4))
        counts.append(len(calls))
    assert 1 == counts[0] < counts[1] < counts[2] == DRAWS


def test_a_frozen_backbone_runs_once_for_all_the_draws_of_a_head(monkeypatch):
    monkeypatch.setattr(vectorised, "_BATCH_BYTES", 1000)
    model = nn.Sequential(nn.Linear(4, 500).requires_grad_(False), nn.Tanh(), nn.Linear(500, 1))
    predictor, calls = collect(model)[0].predictor(), []
    predictor(torch.zeros(100, 4))
    predictor.model[0].register_forward_hook(lambda *_: calls.append(1))
    for rows in (100, 30, 100):
        predictor(torch.zeros(rows, 4))
    assert len(calls) == 3


def test_it_survives_copies_and_its_state_dict(sampled):
    _, collector, expected = sampled
    predictor = collector.predictor()
    other = collect(network())[0].predictor()
    other.load_state_dict(predictor.state_dict())
    for each in (other, copy.deepcopy(predictor), pickle.loads(pickle.dumps(predictor))):
        torch.testing.assert_close(each(INPUTS), expected)


def test_gradients_reach_the_input():
    collector, _ = collect(nn.Linear(4, 1))
    x = torch.ones(4, requires_grad=True)
    collector.predictor()(x).sum().backward()
    torch.testing.assert_close(x.grad, collector.samples["weight"].sum((0, 1, 2)))


def test_threads_may_share_it(sampled):
    _, collector, expected = sampled
    predictor = collector.predictor(chunk_size=2)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(predictor, [INPUTS] * 40):
            torch.testing.assert_close(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_it_compiles_to_one_graph(sampled, chunk_size):
    _, collector, expected = sampled
    predictor = collector.predictor(chunk_size=chunk_size)
    compiled = torch.compile(predictor, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(INPUTS), expected)


RUN_EXPORTED = """
import sys, torch
sys.modules["torch_srnl"] = None
inputs, expected = torch.load("expected.pt")
for file in ("fixed.pt2", "dynamic.pt2"):
    torch.testing.assert_close(torch.export.load(file).module()(inputs), expected)
"""


@pytest.mark.slow
def test_its_exports_run_without_the_package_and_at_another_batch_size(sampled, tmp_path):
    _, collector, expected = sampled
    predictor = collector.predictor()
    torch.export.save(torch.export.export(predictor, (INPUTS,)), tmp_path / "fixed.pt2")
    rows = torch.export.ShapesCollection()
    rows[example := INPUTS[:3]] = {0: torch.export.Dim("rows")}
    program = torch.export.export(predictor, (example,), dynamic_shapes=rows)
    torch.export.save(program, tmp_path / "dynamic.pt2")
    torch.save((INPUTS, expected), tmp_path / "expected.pt")
    run_python("-c", RUN_EXPORTED, cwd=tmp_path)


@pytest.mark.parametrize("noise", [np.random.default_rng(0).normal, lambda: torch.randn(())])
def test_a_random_function_gets_fresh_numbers_for_each_draw(sampled, noise):
    _, collector, _ = sampled
    found = collector.predict(lambda model: 0 * model(INPUTS)[0, 0] + noise())
    assert len(found.unique()) == DRAWS


def test_a_function_may_change_the_weights_or_leave_torch(sampled):
    model, collector, expected = sampled

    def doubled(drawn):
        drawn[0].weight.mul_(2)
        return drawn[0].weight.sum() + 0 * drawn(INPUTS).sum()

    total = 2 * model[0].weight.sum().expand(1, DRAWS)
    torch.testing.assert_close(collector.predict(doubled), total)
    through_numpy = collector.predict(lambda drawn: torch.tensor(drawn(INPUTS).numpy()))
    torch.testing.assert_close(through_numpy[0], expected)
    seen = []
    collector.predict(lambda drawn: seen.append(drawn(INPUTS)) or seen[-1])
    torch.testing.assert_close(torch.stack(seen), expected)


def test_bad_requests_name_their_cause(sampled):
    model, collector, _ = sampled
    with pytest.raises(ValueError, match="chunk_size"):
        collector.predictor(chunk_size=0)
    with pytest.raises(ValueError, match=r"no tensor '0\.weight'"):
        collector.samples.predictor(nn.Linear(4, 2))
    with pytest.raises(ValueError, match=r"samples\.predictor\(model\)"):
        srnl.SampleCollector(model.named_parameters(), collector.sampler).predictor()
    with pytest.raises(ValueError, match="no draws yet"):
        srnl.SampleCollector(model, collector.sampler).predictor()
    predictor = collector.predictor()
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        predictor(torch.zeros(2, 9))
    assert predictor(INPUTS).shape == (DRAWS, 5, 2)
