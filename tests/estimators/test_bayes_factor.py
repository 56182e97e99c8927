"""A set's Bayes factor is its probability under the free posterior over that under the prior."""

import json
import math
import signal

import numpy as np
import pandas as pd
import pytest

from tests.support import exhaustive, slow
from torch_srnl import Box, ConstrainedLinearRegression, ConstrainedLogisticRegression
from torch_srnl.cli import main
from torch_srnl.tabular.output import describe
from torch_srnl.tuning.tally import Tally

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40)
Y = X @ [0.3, 0.15] + NOISE


@pytest.mark.parametrize(
    ("kind", "y", "options"),
    [
        slow(ConstrainedLogisticRegression, Y > 0, {}),
        exhaustive(ConstrainedLogisticRegression, np.digitize(Y, [-0.5, 0.5]), {}),
        exhaustive(ConstrainedLinearRegression, Y, {"fit_intercept": False}),
    ],
)
def test_the_factor_of_signs(kind, y, options):
    fitted = kind(Box(0), bayes_factor=True, random_state=0, **options).fit(X, y)
    free = kind(random_state=0, draws=1500, **options).fit(X, y)
    draws = free.coef_draws_.reshape(8, 1500, -1)
    draws = draws[..., draws.any((0, 1))]
    shares = (draws > 0).all(-1).mean(1)
    error = math.hypot(fitted.log_bayes_factor_se_, shares.std() / shares.mean() / math.sqrt(7))
    expected = math.log(shares.mean() * 2 ** draws.shape[-1])
    assert abs(fitted.log_bayes_factor_ - expected) < 4 * error < 0.4
    assert free.log_bayes_factor_ is None


@pytest.mark.slow
def test_the_command_reports_a_sign_that_is_sure(tmp_path, capsys):
    pd.DataFrame({"dose": X[:, 0], "y": 2 * X[:, 0] + NOISE}).to_csv(
        tmp_path / "t.csv", index=False
    )
    flags = ["--target", "y", "--positive", "dose", "--bayes-factor", "--json"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, "--out", str(tmp_path / "run")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert abs(report["log_bayes_factor"] - math.log(2)) < 4 * report["log_bayes_factor_se"] < 0.3
    assert " to 1 for the constraint" in describe(report)
    assert "e+434 to 1 against" in describe(report | {"log_bayes_factor": -1000.0})


@pytest.mark.slow
def test_ctrl_c_ends_the_fit(monkeypatch):
    def interrupted(*arguments):
        add(*arguments)
        signal.raise_signal(signal.SIGINT)

    add = Tally.add
    monkeypatch.setattr(Tally, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ConstrainedLogisticRegression(Box(0), bayes_factor=True, random_state=0).fit(X, Y > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "there is no constraint"), ({"constraint": Box(0), "prior_scale": None}, "flat prior")],
)
def test_a_factor_that_is_not_defined_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLinearRegression(bayes_factor=True, **options).fit(X, Y)
