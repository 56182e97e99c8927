"""The recipes, run as programs."""

import re
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_srnl as srnl
from tests.support import ROOT, exhaustive, shared_file, torchrun


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Runs in this process, to spare the imports; returns what was printed."""
    monkeypatch.syspath_prepend(ROOT / "recipes")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--out", str(tmp_path)])
        runpy.run_path(str(ROOT / "recipes" / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr()
        assert "it/s" not in printed.err, "a progress bar was written to a log"
        return printed.out

    return run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these draws cannot be trusted")  # the runs are cut short
@pytest.mark.parametrize(
    ("arguments", "score", "low", "high"),
    [
        ("toy ball --steps 100", "w1/x1", 0.0, 0.03),
        ("linear_regression --paper", "mse", 0.38, 0.6),
        exhaustive("synthetic --steps 200", "accuracy/test", 0.6, 0.85),
        ("magic_gamma --paper --steps 200", "accuracy/test", 0.6, 0.8),
        exhaustive("magic_gamma --steps 200", "accuracy/test", 0.75, 0.8),
        ("titanic --paper --steps 300 --scale posterior", "accuracy/test", 0.72, 0.86),
    ],
)
def test_the_papers_experiments(arguments, score, low, high, recipe, tmp_path):
    name, *options = arguments.split()
    recipe(name, *options, *([shared_file("data/titanic/train.csv")] if name == "titanic" else []))
    count = 2 if "--paper" in options else 4
    assert (
        pd.read_csv(tmp_path / "results.csv")[score].between(low, high).tolist() == [True] * count
    )
    assert len(list(tmp_path.glob("*SGLD*/events*"))) == count
    assert list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_the_first_run_converges_at_the_wall_without_a_warning(recipe, tmp_path):
    """It is what `make magic` runs, and a SamplerWarning is an error here."""
    printed = recipe("magic_posterior")
    assert "skew dense" in printed.partition("SRNSGLD: ")[2].partition("ReflectedHMC: ")[0]
    table = pd.read_csv(tmp_path / "results.csv", index_col="score")
    assert (table.loc["moves at the wall"] > 0.5).all()
    assert (table.loc["least ESS"] > 1000).all()
    assert table.loc["test accuracy"].between(0.75, 0.8).all()
    for name in ("PSGLD", "SRNSGLD"):
        error = (1 / table.loc["least ESS", [name, "ReflectedHMC"]]).sum() ** 0.5
        assert table.loc["worst mean off by", name] < 0.05 + 4 * error
        assert table.loc["worst sd off by", name] < 0.05 + 4 * error / 2**0.5
        events = EventAccumulator(str(tmp_path / name)).Reload()
        for tag, score in (("accuracy", "test accuracy"), ("mse", "test MSE")):
            first, *_, last = (event.value for event in events.Scalars(tag))
            assert last == pytest.approx(table.loc[score, name], abs=0.005)
            assert first != pytest.approx(last, abs=0.05)
    assert (tmp_path / "posterior.png").exists()


@pytest.mark.slow
def test_the_toy_cube_against_a_plain_simulation_of_the_papers_scheme(recipe, tmp_path):
    """Without a skew the coordinates are independent, and the projection is a clip."""
    steps, lr, chains = 500, 1e-4, 3000
    random, x = np.random.default_rng(0), np.full(10 * chains, 0.8)
    for _ in range(steps):
        x = np.clip(x - lr * x + np.sqrt(2 * lr) * random.normal(size=len(x)), -1, 1)
    exact = stats.truncnorm(-1, 1).ppf((np.arange(len(x)) + 0.5) / len(x))
    recipe("toy", "box", "--paper", "--steps", steps)
    found = pd.read_csv(tmp_path / "results.csv", index_col="sampler")["w1/x3"]
    error = x.std() / np.sqrt(chains)
    assert found["PSGLD"] == pytest.approx(stats.wasserstein_distance(x, exact), abs=4 * error)
    assert abs(found["SRNSGLD"] - found["PSGLD"]) > 4 * error


@pytest.mark.parametrize("softest", [1.0, 0.01])
def test_the_pairs_that_bear_the_papers_names_share_d_and_differ_in_j(softest, recipe):
    import cases

    precision = torch.tensor([1.0, 1.0, softest])

    def make(kind, **options):
        x = torch.zeros(4, 3, requires_grad=True)
        return kind([x], 1e-3, chains=4, seed=0, **options), lambda: (precision * x**2).sum() / 2

    for names in ((cases.PLAIN, cases.SKEW), (cases.PRECONDITIONED, cases.BOTH)):
        reversible, skewed = (cases.tuned(name, make)[0] for name in names)
        assert (type(reversible), type(skewed)) == (srnl.PSGLD, srnl.SRNSGLD)
        first, second = (sampler.param_groups[0] for sampler in (reversible, skewed))
        torch.testing.assert_close(first["preconditioner"], second["preconditioner"])
        assert (first["preconditioner"] is None) == (cases.PLAIN in names)
        assert second["skew"].abs().max() > 0.1


def test_titanic_says_where_to_get_the_data(recipe):
    with pytest.raises(SystemExit, match=r"kaggle\.com/c/titanic"):
        recipe("titanic")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these draws cannot be trusted")  # the runs are cut short
@pytest.mark.parametrize("model", [exhaustive("lasso"), "monotone"])
def test_the_diabetes_recipes(model, recipe, tmp_path):
    printed = recipe("diabetes", model, "--steps", 200)
    assert float(re.search(rf"{model}, held out: mse ([\d.]+)", printed)[1]) < 0.75
    assert (tmp_path / f"{model}.png").exists()


@pytest.mark.slow
def test_the_dose_response_recipe(recipe, tmp_path):
    """The reference is the probability of the order, on a grid, times 6!."""
    found = re.search(
        r"free: (\S+) \(standard error (\S+)\)", recipe("dose_response", "--ess", 200)
    )
    counts = pd.read_csv(ROOT / "datasets" / "salmonella.csv")["colonies"].to_numpy().reshape(6, 3)
    log_means, log_shapes = np.linspace(2, 5, 601)[:, None], np.linspace(-1, 8, 91)
    chances = 1 / (1 + np.exp(log_means - log_shapes))
    free, below = stats.norm.pdf(log_shapes, 3, 1), None
    for plates in counts:
        terms = stats.nbinom.pmf(plates[:, None, None], np.exp(log_shapes), chances).prod(0)
        terms = terms * stats.norm.pdf(log_means, np.log(30), 0.5)
        rising = terms * (free if below is None else below)
        free, below = free * terms.sum(0), rising.cumsum(0) - rising / 2
    assert (
        abs(float(found[1]) - np.log(720 * rising.sum() / free.sum())) < 4 * float(found[2]) < 0.4
    )
    assert (tmp_path / "posteriors.png").exists()


@pytest.mark.slow
def test_the_network_recipe_under_torchrun(tmp_path):
    pytest.importorskip("torchvision")
    methods = "SGD", "SRNSGLD", "ReflectedSGHMC"
    options = "--quick", "--cycles", 2, "--epochs", 25, "--methods", *methods
    torchrun(ROOT / "recipes/fashion_mnist.py", *options, "--out", tmp_path)
    assert pd.read_csv(tmp_path / "results.csv").query("data == 'test'")["accuracy"].min() > 0.8


@pytest.mark.slow
def test_the_monotone_network(recipe, tmp_path):
    recipe("monotone_network", "--steps", 100)
    table = pd.read_csv(tmp_path / "results.csv", index_col="network")
    assert (table.loc["monotone", "monotone draws"] == 1).all()
    assert table.loc["unconstrained", "monotone draws"].min() < 0.9
    assert table["coverage"].between(0.75, 1).all()
    assert (tmp_path / "bands.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these draws cannot be trusted")  # the run is cut short
def test_the_hidden_markov_model(recipe, tmp_path):
    recipe("hidden_markov", "--draws", 50)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
    assert (table["sd"] < 0.2).all()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["forest.png", "trace.png"]


@pytest.mark.slow
def test_deblurring_sharpens_the_image(recipe, tmp_path):
    printed = recipe("deblurring", "--side", 12, "--draws", 30)
    data, posterior = map(float, re.findall(r"RMSE of the .*: ([\d.]+)", printed))
    assert posterior < data
    assert (tmp_path / "maps.png").stat().st_size > 5000
