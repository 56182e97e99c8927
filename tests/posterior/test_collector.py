import io

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import metrics
from torch import nn

import torch_srnl as srnl
from tests.support import flat, regression


def collect(steps, **options):
    model, train = regression()
    sampler = srnl.SRNSGLD(model.parameters(), 1e-3, weight_decay=1.0, seed=0)
    collector, history = srnl.SampleCollector(model, sampler, **options), []
    for _ in range(steps):
        train(sampler)
        history.append(model[0].weight.detach().clone())
    return collector, history


def test_burn_in_and_thinning_keep_copies_of_the_right_steps():
    collector, history = collect(21, burn_in=5, thin=4)
    assert collector.samples.steps == [9, 13, 17, 21]
    assert torch.equal(collector.samples["0.weight"], torch.stack(history[8::4])[None])
    collector.samples["0.weight"].zero_()
    assert collector.samples["0.weight"].all()


def test_when_and_close():
    wanted = iter([True, False, True])
    collector, _ = collect(3, when=lambda: next(wanted))
    collector.close()
    collector.sampler.step()
    assert collector.samples.steps == [1, 3]


def test_no_draws_yet():
    collector, _ = collect(2, burn_in=5)
    assert collector.samples["0.weight"].shape == (1, 0, 3, 4)
    with pytest.raises(ValueError, match="no draws yet"):
        collector.predict(flat)


def test_wrong_arguments():
    model, _ = regression()
    sampler = srnl.PSGLD(model.parameters(), 1e-3)
    with pytest.raises(ValueError, match="thin must be at least 1"):
        srnl.SampleCollector(model, sampler, thin=0)
    with pytest.raises(ValueError, match="moves none of these"):
        srnl.SampleCollector(regression()[0], sampler)
    with pytest.raises(TypeError, match="tensors with names"):
        srnl.SampleCollector(model.parameters(), sampler)
    with pytest.raises(TypeError, match="got SGD"):
        srnl.SampleCollector(model, torch.optim.SGD(model.parameters(), 0.1))
    assert len(srnl.SampleCollector(model.state_dict(), sampler).samples) == 4


@pytest.mark.parametrize("chains", [None, 3])
@pytest.mark.parametrize("on_disk", [False, True])
def test_predict_uses_each_draws_batchnorm_and_leaves_the_model_alone(chains, on_disk, tmp_path):
    plain = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1))
    model, x, expected = srnl.Chains(plain, chains) if chains else plain, torch.randn(5, 2), []
    sampler = srnl.PSGLD(model.parameters(), 1e-3, weight_decay=1.0, chains=chains)
    collector = srnl.SampleCollector(model, sampler, directory=tmp_path if on_disk else None)
    for step in range(4):
        sampler.zero_grad()
        model.train()(step + torch.randn(8, 2)).square().mean().backward()
        sampler.step()
        expected.append(model.eval()(x).detach().reshape(-1, 5, 1))
    before, expected = (
        {k: v.clone() for k, v in model.train().state_dict().items()},
        torch.stack(expected, 1),
    )
    torch.testing.assert_close(collector.predict(lambda m: m(x)), expected)
    torch.testing.assert_close(collector.samples.predict(lambda m: m(x), plain), expected)
    torch.testing.assert_close(
        collector.predict_moments(lambda m: m(x)), (expected.mean((0, 1)), expected.var((0, 1)))
    )
    with pytest.raises(ZeroDivisionError):
        collector.predict(lambda m: 1 / 0)
    assert all(layer.training for layer in model.modules())
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_named_tensors_with_chains_and_a_shared_constant():
    x = torch.zeros(3, 2, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-2, chains=3), torch.zeros(3, 2)
    collector = srnl.SampleCollector({"x": x, "scale": torch.tensor([1.0, 2.0, 3.0])}, sampler)
    sampler.step()
    assert collector.samples["scale"].shape == (3, 1, 3)
    assert torch.equal(collector.predict(lambda t: t["x"] * t["scale"][1]), 2 * x[:, None])
    with pytest.raises(ValueError, match="chains on its first axis"):
        collector.predict(lambda t: t["x"].sum())


def test_running_moments_match_the_stored_draws_across_a_checkpoint():
    model, train = regression()
    sampler = srnl.SRNSGLD(model.parameters(), 1e-3, weight_decay=1.0)

    def followers():
        schedule = {"burn_in": 3, "thin": 2}
        predictions = srnl.RunningMoments(
            model, sampler, functions={"y": lambda m: m(torch.ones(4))}, **schedule
        )
        return (
            srnl.SampleCollector(model, sampler, **schedule),
            srnl.RunningMoments(model, sampler, **schedule),
            predictions,
        )

    first = followers()
    train(sampler, 8)
    torch.save([saved.state_dict() for saved in first], file := io.BytesIO())
    collector, weights, predictions = second = followers()
    for resumed, state in zip(
        second, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
    ):
        resumed.load_state_dict(state)
    train(sampler, 9)
    draws = first[0].samples["0.bias"]
    assert torch.equal(collector.samples["0.bias"], draws)
    torch.testing.assert_close(
        (weights.mean["0.bias"], weights.variance["0.bias"]),
        (draws.mean((0, 1)), draws.var((0, 1))),
    )
    torch.testing.assert_close(
        predictions.mean["y"], collector.predict(lambda m: m(torch.ones(4))).mean((0, 1))
    )


def test_going_back_to_a_checkpoint_replaces_later_draws():
    collector, _ = collect(3)
    state = collector.sampler.state_dict()
    for _ in range(2):
        collector.sampler.load_state_dict(state)
        collector.sampler.step()
        collector.sampler.step()
        assert collector.samples.steps == [1, 2, 3, 4, 5]


def autoregression(offsets):
    """Chains with autocorrelation 0.5, so an ESS of a third of the draws, and sd sqrt(4/3)."""
    x = torch.zeros(len(offsets), 2, 2, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.5, chains=len(x), seed=0)
    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=20)
    for _ in range(3020):
        x.grad = x.detach() - torch.tensor(offsets).view(-1, 1, 1)
        sampler.step()
    return collector


def test_summary_and_arviz():
    collector = autoregression([0.0] * 4)
    table, sd = collector.summary(), (4 / 3) ** 0.5
    assert list(table.index) == ["x[0, 0]", "x[0, 1]", "x[1, 0]", "x[1, 1]"]
    expected = {
        "sd": sd,
        "q95": 1.645 * sd,
        "ess_bulk": 4000,
        "mcse_mean": sd / 4000**0.5,
        "mcse_sd": sd / (2 * 7200) ** 0.5,
    }
    assert table[list(expected)].mean().to_dict() == pytest.approx(expected, rel=0.1)
    assert table["ess_tail"].min() > 4000
    assert table["r_hat"].max() < 1.01
    with pytest.warns(srnl.SamplerWarning, match="R-hat"):
        assert autoregression([0.0, 3.0]).summary()["r_hat"].min() > 1.3
    assert autoregression([0.0]).summary()["r_hat"].max() < 1.01
    assert (len(few := collector.summary(max_rows=2)), few.attrs["elements"]) == (2, 4)
    np.testing.assert_array_equal(collector.to_arviz().posterior["x"], collector.samples["x"])


def test_plots(tmp_path):
    samples = collect(30)[0].samples
    trace, pairs = samples.plot_trace(["0.bias"]), samples.plot_pairs(max_elements=3)
    np.testing.assert_allclose(trace.axes[1].lines[0].get_ydata(), samples["0.bias"][0, :, 0])
    assert sum(axes.get_visible() for axes in pairs.axes) == 6
    for figure in (trace, pairs):
        figure.savefig(tmp_path / "figure.png")


def test_classification_scores():
    chances, labels = torch.randn(2, 5, 200, 3).double().softmax(-1), torch.randint(3, (200,))
    scores, mean = srnl.classification_scores(chances, labels), chances.mean((0, 1))
    assert scores["accuracy"] == metrics.accuracy_score(labels, mean.argmax(-1))
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(labels, mean))
    binary = srnl.classification_scores([0.9, 0.9, 0.3, 0.3], [1, 0, 0, 0])
    assert binary["calibration_error"] == pytest.approx((0.4 + 0.3) / 2)
    assert binary["mse"] == pytest.approx(
        metrics.brier_score_loss([1, 0, 0, 0], [0.9, 0.9, 0.3, 0.3])
    )
    with pytest.raises(ValueError, match="not probabilities"):
        srnl.classification_scores(chances.log(), labels)


def test_regression_scores_and_intervals():
    draws, targets = torch.randn(4, 1000, 1).expand(-1, -1, 500), 2**0.5 * torch.randn(500)
    scores = srnl.regression_scores(draws, targets, noise_sd=1.0)
    assert scores["mse"] == pytest.approx(targets.square().mean().item(), abs=0.02)
    assert scores["log_loss"] == pytest.approx(
        -stats.norm(0, 2**0.5).logpdf(targets).mean(), abs=0.02
    )
    assert scores["coverage"] == pytest.approx(0.9, abs=4 * (0.09 / 500) ** 0.5)
    low, high = srnl.interval(torch.arange(101.0).view(1, 101, 1), 0.8)
    assert (low.item(), high.item()) == pytest.approx((10, 90))


class Graph(nn.Linear):
    def __init__(self, adjacency):
        super().__init__(2, 1)
        self.register_buffer("adjacency", adjacency)

    def forward(self, x):
        return super().forward(self.adjacency @ x)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("chains", [None, 2])
def test_a_sparse_buffer_is_a_constant_of_the_predictions(layout, chains, tmp_path):
    plain, x = Graph(torch.eye(3).flip(0).to_sparse(layout=layout)), torch.randn(3, 2)
    model = srnl.Chains(plain, chains) if chains else plain
    sampler = srnl.PSGLD(model.parameters(), 1e-3, chains=chains)
    collector = srnl.SampleCollector(model, sampler, directory=tmp_path)
    model(x).sum().backward()
    sampler.step()
    expected = model(x).detach().reshape(-1, 1, 3, 1)
    torch.testing.assert_close(collector.predict(lambda m: m(x)), expected)
    torch.testing.assert_close(srnl.load_samples(tmp_path).predict(lambda m: m(x), plain), expected)
    plain.adjacency.mul_(2)
    with pytest.warns(srnl.SamplerWarning, match="'adjacency' has changed"):
        sampler.step()
