import csv
import io
import json
import signal

import numpy as np
import pandas as pd
import pytest

import torch_srnl as srnl
from tests.support import run_python, shared_file
from tests.tabular.files import WRITE_PLOTS
from torch_srnl.cli import main

FORMULA = "=cmd|'/c calc'!A0 $x^$"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "area": random.normal(100, 30, 300),
            FORMULA: random.normal(size=300),
            "town": random.choice(["A", "B", "B"], 300),
        }
    )
    data["price"] = (
        1000
        + 20 * data["area"]
        - 50 * data[FORMULA]
        + 300 * (data["town"] == "A")
        + random.normal(0, 100, 300)
    )
    data.to_csv("houses.csv", index=False)
    return data


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(WRITE_PLOTS, lambda *_: None)


def run(capsys, *arguments):
    status = main([*map(str, arguments)])
    output = capsys.readouterr()
    assert status == 0, output.err
    return json.loads(output.out) if "--json" in arguments else output.out


@pytest.mark.slow
def test_the_demo(tmp_path, capsys):
    report = run(capsys, "demo", "--json", "--out", tmp_path)
    assert report["test"]["accuracy"] > 0.93
    assert report["max_rhat"] <= 1.05
    assert srnl.load_samples(tmp_path / "samples")["coef.0"].norm(dim=-1).max() <= 5
    assert all(
        next(tmp_path.glob(name)).stat().st_size
        for name in ("*s.png", "trace.png", "tensorboard/events*")
    )


def test_a_regression_in_the_tables_own_units(table, capsys):
    report = run(capsys, "fit", "houses.csv", "--target", "price", "--draws", "200", "--json")
    truth = {"(intercept)": 1000, "area": 20, FORMULA: -50, "town=A": 300, "(noise sd)": 100}
    assert [row["name"] for row in report["coefficients"]] == list(truth)
    assert all(
        abs(row["mean"] - truth[row["name"]]) < 4 * row["sd"] for row in report["coefficients"]
    )
    assert 0.5e4 < report["test"]["mse"] < 2e4
    with open("runs/houses/coefficients.csv") as file:
        assert [row["name"] for row in csv.DictReader(file)][2] == "'" + FORMULA

    means = {row["name"]: row["mean"] for row in report["coefficients"]}
    expected = means["(intercept)"] + 50 * means["area"] + means[FORMULA] + means["town=A"]
    for text in (f"TOWN;other;area;{FORMULA}\na;x;50,0;1\n", "50,1,A\n", "50,1,A,\n"):
        with open("new.csv", "w") as file:
            file.write(text)
        [row] = run(capsys, "predict", "runs/houses", "new.csv", "--json")["predictions"]
        assert row["prediction"] == pytest.approx(expected)
        assert row["q95"] - row["q5"] == pytest.approx(2 * 1.645 * means["(noise sd)"], rel=0.1)
    table[["area", "town"]].to_csv("new.csv")
    assert main(["predict", "runs/houses", "new.csv"]) == 2
    assert "has no column" in capsys.readouterr().err


@pytest.mark.slow
def test_bounds_by_name_or_pattern_are_in_the_columns_units(table, capsys, no_plots):
    options = ["--bound", "area=:19", "--positive", "*calc*", "--bound", "town=a=310:400"]
    options += ["--chains", "16", "--draws", "250"]
    rows = run(capsys, "fit", "houses.csv", "--target", "-1", *options, "--json")["coefficients"]
    assert 18.5 < rows[1]["q5"] < rows[1]["q95"] < 19
    assert 0 < rows[2]["q5"] < rows[2]["q95"] < 10
    assert 310 < rows[3]["q5"] < rows[3]["q95"] < 400


@pytest.mark.slow
def test_three_classes_with_labels_that_look_like_formulas(table, capsys):
    table["price"] = pd.qcut(table["price"], 3, labels=["-low", "=mid", "@top\x1b"])
    table.to_csv("houses.csv", index=False)
    options = ["--constraint", "l1:8", "--chains", "16", "--draws", "150", "--out", "run"]
    text = run(capsys, "fit", "houses.csv", "--target", "price", *options)
    assert "=mid: area" in text
    assert "\x1b" not in text
    predicted = pd.read_csv(io.StringIO(run(capsys, "predict", "run", "houses.csv")))["prediction"]
    assert (predicted == "'" + table["price"].astype(str)).mean() > 0.8


@pytest.mark.slow
def test_titanic(tmp_path, capsys, no_plots):
    path = shared_file("data/titanic/train.csv")
    report = run(capsys, "fit", path, "--target", "Survived", "--out", tmp_path, "--json")
    assert set(report["dropped"]) == {"PassengerId", "Name", "Ticket", "Cabin"}
    assert report["test"]["accuracy"] > 0.75
    assert report["max_rhat"] <= 1.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit houses.csv", "--target"),
        ("fit nothing.csv --target 0", "cannot read nothing.csv"),
        ("fit houses.csv --target cost", "'cost' is not a column; the columns are 'area'"),
        ("fit houses.csv --target 4", "index from -4 to 3"),
        ("fit houses.csv --target town --task regression", "is not a number"),
        ("fit houses.csv --target price --task classification", "300 classes"),
        ("fit houses.csv --target price --constraint sphere:1", "is not one of ball:R"),
        ("fit houses.csv --target price --constraint ball:-1", "radius must be greater than 0"),
        ("fit houses.csv --target price --bound area=3", "NAME=LOW:HIGH"),
        ("fit houses.csv --target price --positive price", "not a feature"),
        ("fit houses.csv --target price --positive area --negative area", "no room"),
        pytest.param(
            "fit houses.csv --target price --constraint ball:0.1 --bound area=100:",
            "no room",
            marks=pytest.mark.slow,
        ),
        ("fit houses.csv --target price --positive z*", "'z*' matches none of 'area'"),
        ("fit houses.csv --target price --header-line 2", "'price' is not a column"),
        ("fit houses.csv --target price --skip-lines 5-", "at least 10 are needed"),
        ("fit houses.csv --target price --out houses.csv", "is a file"),
        ("fit houses.csv --target price --prior-scale 0", "--prior-scale"),
        ("predict . houses.csv", "no model.json"),
    ],
)
def test_a_fault_is_one_line_and_leaves_nothing(table, tmp_path, capsys, arguments, message):
    assert main(arguments.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["houses.csv"]


@pytest.mark.slow
def test_a_run_folder_is_not_overwritten_and_a_failed_run_is_taken_back(
    table, tmp_path, capsys, monkeypatch
):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(WRITE_PLOTS, full)
    assert main(["fit", "houses.csv", "--target", "price", "--draws", "100", "--out", "."]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["houses.csv"]
    (tmp_path / "samples").mkdir()
    assert main(["demo", "--out", "."]) == 2
    assert "already holds samples" in capsys.readouterr().err


@pytest.mark.slow
def test_the_prior_and_the_sampler_can_be_set(table, capsys, no_plots):
    options = ["--prior-scale", "0.001", "--sampler", "SRNSGLD", "--bias", "0.1"]
    assert main(["fit", "houses.csv", "--target", "price", "--out", "run", *options]) == 0
    assert "tune: " in capsys.readouterr().err
    with open("run/report.json") as file:
        report = json.load(file)
    assert report["sampler"] == "SRNSGLD"
    assert abs(report["coefficients"][1]["standardised"]) < 0.002


@pytest.mark.slow
def test_help_and_the_refusal_of_a_bad_file_do_not_load_torch(table, tmp_path):
    script = f"""
import contextlib, runpy, sys
from torch_srnl.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert not {{"torch", "pandas", "numpy"}} & set(sys.modules)
file, run = {str(tmp_path / "houses.csv")!r}, "tests/fixtures/run-v1"
assert main(["fit", file, "--target", "town", "--task", "regression"]) == 2
assert main(["fit", file, "--target", "town", "--positive", "town"]) == 2
sys.argv[1:] = "predict", run, file
try:
    runpy.run_module("torch_srnl", run_name="__main__")
except SystemExit as end:
    print("exit status", end.code)
assert "torch" not in sys.modules
"""
    printed = run_python("-c", script)
    assert "--prior-scale" in printed
    assert "exit status 2" in printed


@pytest.mark.slow
def test_sigterm_takes_the_run_back(table, tmp_path, capsys, monkeypatch):
    def terminate(*_):
        assert (tmp_path / "runs" / "houses" / "tensorboard").exists()
        assert callable(signal.getsignal(signal.SIGTERM)), "the signal would end the tests"
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(WRITE_PLOTS, terminate)
    status = main(["fit", "houses.csv", "--target", "price", "--draws", "100", "--json"])
    assert (status, signal.getsignal(signal.SIGTERM)) == (128 + signal.SIGTERM, signal.SIG_DFL)
    assert "stopped by SIGTERM" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["houses.csv"]
