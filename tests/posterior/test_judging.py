"""A run is judged by its predictions, its energy and its layers."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.posterior.test_tensorboard import read
from tests.support import standard_errors, unwarned
from torch_srnl.posterior.chunks import MemoryChunk
from torch_srnl.posterior.source import Field

INPUTS = torch.linspace(-3, 3, 40).view(20, 2).sin()


def values(events, tag):
    return torch.tensor([event.value for event in events.Scalars(tag)])


def network(outputs=1):
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, outputs))


def mirrored_chains(shift=0.0):
    """Independent draws about one fit. Half of the chains flip the hidden units' signs."""
    torch.manual_seed(0)
    model = network()
    draws = {
        k: p.detach() + 0.02 * torch.randn(4, 300, *p.shape) for k, p in model.named_parameters()
    }
    for name in ("0.weight", "0.bias", "2.weight"):
        draws[name][:2] *= -1
    draws["2.bias"][0] += shift
    fields = {k: Field(tuple(it.shape[2:]), it.dtype, True, False) for k, it in draws.items()}
    return srnl.Samples(fields, 4, [[MemoryChunk(list(range(300)), draws)]]), model


@pytest.mark.parametrize(
    "probe", [INPUTS, (INPUTS,), {"input": INPUTS}, lambda model: {"logits": model(INPUTS)}]
)
def test_symmetric_modes_pass_when_their_predictions_agree(probe):
    samples, model = mirrored_chains()
    with pytest.warns(srnl.SamplerWarning, match=r"R-hat.*summary\(probe=inputs\)"):
        samples.summary()
    table = samples.summary(["2.bias"], probe=probe, model=model)
    assert list(table.index) == [*(f"output[{row}, 0]" for row in range(20)), "2.bias[0]"]
    assert table["r_hat"].max() < 1.02
    expected = samples.predict(lambda drawn: drawn(INPUTS), model).mean((0, 1))[:, 0]
    assert list(table["mean"][:20]) == pytest.approx(expected.tolist(), abs=1e-6)


def test_chains_that_predict_differently_do_not_pass():
    samples, model = mirrored_chains(shift=0.2)
    with pytest.warns(srnl.SamplerWarning, match=r"output\[\d+, 0\] has R-hat"):
        samples.summary(probe=INPUTS, model=model)
    with pytest.raises(TypeError, match="needs the model"):
        samples.summary(probe=INPUTS)
    with pytest.raises(TypeError, match="probe must be"):
        samples.summary(probe=INPUTS.numpy(), model=model)


class Run:
    def __init__(self, outputs, chains=None, last=None):
        torch.manual_seed(0)
        model = nn.Sequential(*network(outputs), last or nn.Identity())
        self.model = srnl.Chains(model, chains) if chains else model
        options = {"weight_decay": 1.0, "chains": chains, "seed": 0}
        self.sampler = srnl.PSGLD(self.model.parameters(), 1e-2, **options)
        self.collector = srnl.SampleCollector(self.model, self.sampler, burn_in=5, thin=3)

    def logger(self, folder, targets, probe=INPUTS):
        options = {"collector": self.collector, "probe": probe, "targets": targets}
        return srnl.TensorBoardLogger(folder, self.sampler, **options)

    def steps(self, count):
        for _ in range(count):
            self.sampler.zero_grad()
            self.model(INPUTS).square().mean().backward()
            self.sampler.step()


CLASSES, SIGNS = torch.arange(20) % 3, (INPUTS[:, 0] > 0).float()


@pytest.mark.parametrize("chains", [None, 2])
@pytest.mark.parametrize(
    ("outputs", "last", "targets", "link"),
    [
        (3, None, CLASSES, nn.Softmax(-1)),
        (3, nn.Softmax(-1), CLASSES, nn.Identity()),
        (1, None, SIGNS, nn.Sigmoid()),
        (1, nn.Sigmoid(), SIGNS, nn.Identity()),
        (1, None, INPUTS[:, 1], None),
    ],
)
def test_the_running_ensemble_is_the_collectors(tmp_path, chains, outputs, last, targets, link):
    run = Run(outputs, chains, last)
    run.steps(12)  # the logger must catch up with these draws
    with run.logger(tmp_path, targets):
        run.steps(65)
    events = read(tmp_path)

    def predict(model):
        return (link or nn.Identity())(model(INPUTS))

    score = srnl.classification_scores if link else srnl.regression_scores
    for name, expected in score(run.collector.predict(predict), targets).items():
        if name != "calibration_error":
            assert values(events, f"ensemble/{name}")[-1] == pytest.approx(expected, rel=1e-5)
    with unwarned():
        table = run.collector.summary(probe=predict)
    found = values(events, "predictions/max_r_hat")[-1]
    assert found == pytest.approx(table["r_hat"].max(), rel=1e-2)  # rounding may change a rank
    assert not [tag for tag in events.Tags()["scalars"] if tag.startswith("diagnostics/")]


def test_logits_that_first_look_like_probabilities_are_read_again(tmp_path):
    x = torch.full((1,), 0.5, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 0.03, temperature=0.0), -torch.ones(1)
    collector = srnl.SampleCollector({"x": x}, sampler)
    options = {"collector": collector, "probe": lambda named: named["x"], "targets": [1]}
    with srnl.TensorBoardLogger(tmp_path, sampler, **options):
        for _ in range(30):
            sampler.step()
    expected = -collector.samples["x"].sigmoid().mean().log()
    assert values(read(tmp_path), "ensemble/log_loss")[-1] == pytest.approx(float(expected))


def test_the_ensemble_goes_back_with_a_checkpoint_and_on_in_a_pickle(tmp_path):
    run = Run(3)
    logger = run.logger(tmp_path, CLASSES)
    run.steps(20)
    saved = copy.deepcopy((run.model.state_dict(), run.sampler.state_dict()))
    run.steps(30)
    run.model.load_state_dict(saved[0])
    run.sampler.load_state_dict(saved[1])
    run.steps(5)
    run, logger = pickle.loads(pickle.dumps((run, logger)))
    with logger:
        run.steps(15)
    chances = run.collector.predict(lambda model: model(INPUTS).softmax(-1))
    expected = srnl.classification_scores(chances, CLASSES)["mse"]
    assert values(read(tmp_path), "ensemble/mse")[-1] == pytest.approx(expected, rel=1e-5)


def test_a_draw_that_is_replaced_after_a_checkpoint_leaves_the_ensemble(tmp_path):
    run = Run(3)
    with run.logger(tmp_path, nn.functional.one_hot(CLASSES)):
        run.steps(14)
        saved = copy.deepcopy(run.sampler.state_dict())
        run.steps(3)
        run.sampler.load_state_dict(saved)  # the weights stay, so the draw comes out differently
        run.steps(6)
    chances = run.collector.predict(lambda model: model(INPUTS).softmax(-1))
    expected = srnl.classification_scores(chances, CLASSES)["mse"]
    assert values(read(tmp_path), "ensemble/mse")[-1] == pytest.approx(expected, rel=1e-5)


def test_logging_does_not_change_the_draws(tmp_path):
    plain, logged = Run(3), Run(3)
    with logged.logger(tmp_path, CLASSES):
        for run in (plain, logged):
            run.steps(40)
    assert torch.equal(plain.collector.samples["0.weight"], logged.collector.samples["0.weight"])


def test_bad_probes_are_refused_before_the_run(tmp_path):
    run = Run(3)
    for targets, message in ((CLASSES[:7], "7 targets"), (CLASSES + 1, "from 0 to 2")):
        with pytest.raises(ValueError, match=message):
            run.logger(tmp_path, targets)
    with pytest.raises(ValueError, match="targets need probe"):
        run.logger(tmp_path, CLASSES, None)
    with pytest.raises(ValueError, match="needs collector"):
        srnl.TensorBoardLogger(tmp_path, run.sampler, probe=INPUTS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("how", ["closure", "log", "exact"])
def test_the_energy_has_the_data_and_every_prior(tmp_path, how):
    x = torch.ones(2, 3, requires_grad=True)
    kind = srnl.ReflectedHMC if how == "exact" else srnl.PSGLD
    prior = torch.distributions.Normal(1.0, 0.5)
    options = {"num_data": 7, "weight_decay": 3.0, "temperature": 0.5, "prior": prior}
    sampler = kind([x], 1e-9, chains=2, **options)

    def closure():
        sampler.zero_grad()
        losses = x.square().sum(1)
        losses.sum().backward()
        return losses

    with srnl.TensorBoardLogger(tmp_path, sampler, every=1) as logger, unwarned():
        if how == "log":
            losses = closure()
            sampler.step()
            logger.log(loss=losses)
        else:
            sampler.step(closure)
    expected = (8.5 * x.square() - prior.log_prob(x)).sum(1).mean().item()
    assert values(read(tmp_path), "energy").item() == pytest.approx(expected, abs=0.01)


def measured_temperatures(folder, sampler, gradients, steps=300):
    params = [param for group in sampler.param_groups for param in group["params"]]
    with srnl.TensorBoardLogger(folder, sampler, max_chains=0), unwarned():
        for _ in range(steps):
            for param, gradient in zip(params, gradients, strict=True):
                param.grad = gradient(param.detach())
            sampler.step()
    events = read(folder)
    tags = [tag for tag in events.Tags()["scalars"] if tag.startswith("layers/temperature/")]
    return {tag.split("/")[-1]: values(events, tag)[10:, None] for tag in tags}


@pytest.mark.parametrize("kind", [srnl.PSGLD, srnl.ReflectedSGHMC])
def test_a_layers_temperature_is_the_rise_of_its_variance(tmp_path, kind):
    """Noise in the gradient heats one layer of two, which have different preconditioners."""
    torch.manual_seed(0)
    named = {name: (2.0 * torch.randn(4000)).requires_grad_() for name in ("cool.w", "hot.w")}
    groups = [
        {"params": [pair], "preconditioner": torch.full((4000,), scale)}
        for pair, scale in zip(named.items(), (1.0, 2.0), strict=True)
    ]
    options = {"momentum": 0.5} if kind is srnl.ReflectedSGHMC else {}
    sampler = kind(groups, 0.05, temperature=4.0, seed=0, **options)
    gradients = [lambda x: x.clone(), lambda x: x + 10 * torch.randn_like(x)]
    found = measured_temperatures(tmp_path, sampler, gradients)
    for name, param in named.items():
        rise = param.detach().square().mean() / 4
        error = rise * math.sqrt(2 / 4000 * (1 + 1 / 20))
        assert abs(found[name[:-2]].mean() - rise) < 4 * error
    assert found["hot"].mean() > 2 * found["cool"].mean()


@pytest.mark.parametrize("kind", [srnl.PSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({"constraint": srnl.Ball(10.0)}, torch.full((4000,), 0.1581)),
        ({"constraint": srnl.Simplex(), "scope": "row"}, torch.ones(2000, 3) / 3),
        ({"constraint": srnl.Box(0, math.inf), "transform": True}, torch.ones(4000)),
    ],
    ids=["at a wall", "on a plane", "in logarithms"],
)
def test_a_right_run_in_a_set_has_a_temperature_of_one(tmp_path, kind, options, start):
    sampler = kind([("x", start.clone().requires_grad_())], 1e-6, seed=0, **options)
    found = measured_temperatures(tmp_path, sampler, [torch.clone])
    assert standard_errors(found["x"], 1.0) < 4


def test_each_layer_has_its_own_norm_and_share_of_moves_at_the_wall(tmp_path):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4))
    nn.init.constant_(model[0].weight, 0.07)
    sets = {"0.weight": srnl.Ball(0.3), "1.weight": srnl.Ball(100.0)}
    options = {"constraint": sets, "scope": "tensor", "weight_decay": 1.0, "seed": 0}
    sampler = srnl.PSGLD(model.named_parameters(), 1e-4, **options)
    with srnl.TensorBoardLogger(tmp_path, sampler):
        for _ in range(100):
            for param in model.parameters():
                param.grad = torch.zeros_like(param)
            sampler.step()
    events, contacts = read(tmp_path), sampler.diagnostics()["wall_contacts"]
    assert 10 * values(events, "layers/wall_contact_rate/0").sum() == pytest.approx(contacts)
    assert contacts > 0 == values(events, "layers/wall_contact_rate/1").sum()
    assert "layers/wall_contact_rate/2" not in events.Tags()["scalars"]
    norm = nn.utils.parameters_to_vector(model[2].parameters()).norm().item()
    assert values(events, "layers/norm/2")[-1] == pytest.approx(norm)
