"""`sample`: the law of its draws, its goal and its budgets, and what it returns."""

import atexit
import functools
import math
import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, Normal

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import ROOT, assert_within_bias, standard_errors, torchrun, unwarned

POSITIVE = srnl.Box(0, math.inf)
Y = torch.tensor([1.2, 0.4, 2.1, 1.5, 0.9, 1.1, -0.3, 1.9])
COUNTS = torch.tensor([7.0, 2.0, 0.0])
BRIEF = {"ess": 50, "r_hat": 1.2, "seed": 0}


def normal(x):
    return -(x - 1).square().sum() / 2


def conjugate(mu, precision, shares):
    """A normal with a normal-gamma prior, beside a multinomial with a flat one."""
    sd = precision.rsqrt()
    prior = Gamma(3.0, 2.0).log_prob(precision) + Normal(0.0, sd).log_prob(mu)
    return prior + Normal(mu, sd).log_prob(Y).sum() + Dirichlet(COUNTS + 1).log_prob(shares)


def test_the_draws_follow_the_posterior_and_meet_the_goal():
    start = {"mu": 0, "precision": 1.0, "shares": np.ones(3, np.float32) / 3}
    sets = {"precision": POSITIVE, "shares": srnl.Simplex()}
    samples = srnl.sample(conjugate, start, constraint=sets, seed=0)
    mean = Y.sum() / (len(Y) + 1)
    precision = Gamma(3 + len(Y) / 2, 2 + (Y.square().sum() - Y.sum() * mean) / 2)
    assert standard_errors(samples["mu"], mean) < 4
    assert standard_errors(samples["precision"], precision.mean) < 4
    assert standard_errors((samples["precision"] - precision.mean) ** 2, precision.variance) < 4
    assert standard_errors(samples["shares"], Dirichlet(COUNTS + 1).mean).max() < 4
    table = samples.summary()
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 1000
    assert table["r_hat"].max() <= 1.01
    assert isinstance(samples, srnl.Samples)
    assert (samples.converged, samples.warnings) == (True, ())


def test_a_prior_is_added_and_gives_its_support():
    @with_controls
    def check():
        with unwarned():
            samples = srnl.sample(
                lambda rate, spare: 5 * rate.log() - 2 * rate,
                {"rate": 1.0, "spare": 1.0},
                prior={"rate": Gamma(2.0, 1.0), "spare": Normal(3.0, 1.0)},
                max_draws=100,
                seed=0,
            )
        for name, law in {"rate": Gamma(7.0, 3.0), "spare": Normal(3.0, 1.0)}.items():
            assert_within_bias(samples[name], law.mean, law.stddev, bias=0)

    check()


def test_a_constant_gives_the_uniform_law_of_the_set_and_fixed_elements_have_no_say():
    box = srnl.Box([0, 2], [1, 2])
    x = srnl.sample(lambda x: 0, {"x": [0.0, 2.0]}, constraint=box, seed=0)["x"]
    assert_within_bias(x[..., 0], 0.5, 12**-0.5, bias=0)
    assert (x[..., 1] == 2).all()


@pytest.mark.parametrize(
    "kind", ["PSGLD", functools.partial(srnl.ReflectedSGHMC, momentum=0.5)], ids=["name", "options"]
)
def test_another_sampler_may_have_a_noisy_function(kind):
    def on_a_batch(x):
        return -len(Y) * (Y[torch.randint(len(Y), (6,))] - x).square().mean() / 2

    samples = srnl.sample(on_a_batch, {"x": 0.0}, sampler=kind, seed=0, r_hat=1.05)
    assert_within_bias(samples["x"], Y.mean(), len(Y) ** -0.5)
    assert not samples.statistics


def test_a_seed_fixes_the_draws_and_nothing_else_is_touched(threads):
    threads(2)
    start, state = {"x": torch.zeros(2, dtype=torch.float64)}, torch.get_rng_state()
    with torch.inference_mode():
        first = srnl.sample(normal, start, **BRIEF)["x"]
    assert torch.equal(first, srnl.sample(normal, start, **BRIEF)["x"])
    assert not torch.equal(
        first[:, 0], srnl.sample(normal, start, **BRIEF | {"seed": 1})["x"][:, 0]
    )
    assert first.dtype == torch.float64
    assert not start["x"].any()
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_num_threads() == 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_start_of_mixed_dtypes_runs_in_the_wider():
    samples = srnl.sample(lambda x, y: normal(x) + normal(y), {"x": 0, "y": np.zeros(2)}, **BRIEF)
    assert samples["x"].dtype == samples["y"].dtype == torch.float64


def test_a_dear_function_gets_fewer_chains():
    data = torch.randn(100_000, dtype=torch.float64)
    with unwarned():
        dear = srnl.sample(
            lambda x: -(data - x).square().sum() / 2, {"x": 0.0}, max_seconds=0.01, seed=0
        )
    assert dear.chains == 4
    assert srnl.sample(normal, {"x": 0.0}, **BRIEF).chains == 32


def test_dispersed_chains_show_a_second_mode_and_the_result_says_so():
    def two_modes(x):
        return torch.logaddexp(-8 * (x - 3) ** 2, -8 * (x + 3) ** 2)

    with pytest.warns(srnl.SamplerWarning) as caught:
        samples = srnl.sample(two_modes, {"x": 0.0}, max_draws=120, seed=0)
    assert (samples.converged, samples.draws) == (False, 120)
    assert samples.warnings == tuple(str(each.message) for each in caught)
    assert "x has R-hat" in samples.warnings[0]
    assert "max_draws was reached" in samples.warnings[0]
    assert "NOT converged" in repr(samples)
    assert "Warning: these draws cannot be trusted yet" in repr(samples)


def test_time_is_a_budget_too():
    with pytest.warns(srnl.SamplerWarning) as caught:
        samples = srnl.sample(normal, {"x": 0.0}, ess=1e9, max_seconds=1e-3, seed=0)
    assert "max_seconds had passed" in str(caught[0].message)
    assert "The warm-up ran out of time" in str(caught[0].message)
    assert samples.draws >= 1
    assert "x" in repr(samples)


def after_steps(count, action):
    """A sampler that does something once it has taken so many steps."""

    def make(*arguments, **options):
        sampler = srnl.ReflectedHMC(*arguments, **options)
        sampler.register_step_pre_hook(
            lambda *_: action() if sampler.param_groups[0]["step"] == count else None
        )
        return sampler

    return make


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("action", "draws"), [(interrupt, 30), (lambda: os.kill(os.getpid(), signal.SIGINT), 31)]
)
def test_an_interrupt_returns_the_draws_so_far(action, draws):
    with pytest.warns(srnl.SamplerWarning, match="the run was interrupted"):
        samples = srnl.sample(normal, {"x": 0.0}, sampler=after_steps(30, action), seed=0)
    assert torch.equal(samples["x"], srnl.sample(normal, {"x": 0.0}, **BRIEF)["x"][:, :draws])


def test_an_interrupt_during_a_look_at_the_draws_returns_them_too(monkeypatch):
    def look(goal, samples):
        os.kill(os.getpid(), signal.SIGINT)
        return 2 * samples.draws

    monkeypatch.setattr("torch_srnl.inference.goal.ConvergenceGoal.wanted", look)
    with pytest.warns(srnl.SamplerWarning, match="the run was interrupted"):
        assert srnl.sample(normal, {"x": 0.0}, ess=1e6, seed=0).draws == 100


def test_an_interrupt_before_any_draw_is_raised():
    with pytest.raises(KeyboardInterrupt):
        srnl.sample(normal, {"x": 0.0}, sampler=after_steps(0, interrupt))


def test_the_summary_is_short_keeps_names_as_text_and_survives_a_pickle():
    name = "<b>x</b>"
    samples = srnl.sample(lambda **point: normal(point[name]), {name: torch.zeros(30)}, **BRIEF)
    text, page = repr(samples), samples._repr_html_()
    assert "24 of the 30 elements" in text
    assert f"{name}[0]" in text
    assert max(map(len, text.splitlines())) <= 100
    assert name not in page
    assert "&lt;b&gt;x&lt;/b&gt;[0]" in page
    assert repr(pickle.loads(pickle.dumps(samples))) == text


def test_there_is_one_progress_bar_and_tensorboard_gets_the_diagnostics(capsys, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    samples = srnl.sample(normal, {"x": 0.0}, progress=True, log_dir=tmp_path, **BRIEF)
    assert not samples.warnings
    shown = capsys.readouterr().err
    assert "warm-up" in shown
    assert "100/100" in shown
    assert shown.count("\n") == 1
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert "trace/x/chain 0" in tags
    assert any(tag.startswith("diagnostics/") for tag in tags)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"log_density": 3}, TypeError, "must be a function"),
        ({"start": torch.zeros(2)}, TypeError, "start must be a dict"),
        ({"start": {}}, ValueError, "no parameter"),
        ({"start": {"x": "one"}}, TypeError, r"start\['x'\] must hold numbers"),
        ({"start": {"x": torch.tensor([1, 2])}}, TypeError, "only continuous parameters"),
        ({"start": {"x": math.nan}}, ValueError, "NaN or infinite"),
        ({"start": {"y": 0.0}}, TypeError, "unexpected keyword argument 'y'"),
        ({"log_density": lambda x: x}, TypeError, "Add up its terms"),
        ({"log_density": lambda x: None}, TypeError, "must return a real tensor"),
        ({"log_density": lambda x: x.log().sum()}, ValueError, "is -inf at the start"),
        ({"log_density": lambda x: x.sqrt().sum()}, ValueError, "gradient of 'x'"),
        ({"log_density": lambda x: Normal(0, x).log_prob(x).sum()}, ValueError, "no value at the"),
        ({"log_density": lambda x: normal(x + torch.randn(2))}, ValueError, "two different values"),
        ({"returns_gradient": True}, TypeError, "a dict of its gradients"),
        ({"constraint": {"z": POSITIVE}}, ValueError, "matches no parameter"),
        ({"sampler": "NUTS"}, ValueError, "sampler must be one of"),
        ({"r_hat": 1}, ValueError, "r_hat must be greater than 1"),
        ({"chains": 0}, ValueError, "chains must be at least 1"),
        ({"compile": "yes"}, TypeError, "compile must be True or False"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        srnl.sample(**{"log_density": normal, "start": {"x": torch.zeros(2)}} | arguments)


@pytest.mark.slow
def test_the_ranks_make_one_result(tmp_path):
    torchrun(ROOT / "tests" / "inference" / "test_sample.py", tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    assert torch.equal(first, srnl.load_samples(tmp_path / "draws")["x"])
    assert len(first) == 16
    assert not torch.equal(first[:8], first[8:])
    assert_within_bias(first, 1.0, 1.0, bias=0)
    assert "gloo" not in (tmp_path / "threads-0").read_text()  # they could abort Python's exit


def list_threads(file):
    names = Path("/proc/self/task").glob("*/comm")
    file.write_text("".join(name.read_text() for name in names))


if __name__ == "__main__":
    folder = sys.argv[1]
    atexit.register(list_threads, Path(folder, f"threads-{os.environ['RANK']}"))  # it runs last
    pooled = srnl.sample(normal, {"x": 0.0}, chains=8, seed=0, directory=f"{folder}/draws")
    torch.save(pooled["x"], f"{folder}/{os.environ['RANK']}.pt")
