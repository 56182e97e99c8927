"""New rows are read as the training rows were, or the user is told."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.support import FIXTURES
from tests.tabular.files import WRITE_PLOTS
from torch_srnl.cli import main

HEADER = "discount,weight,sold\n"
EXPECTED = 100 + 200 * 0.26 + 2 * 50 + 10


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """``sales = 100 + 200 discount + 2 weight + 10 a year from 2020``, with -999 for a gap."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("run")
    share, weight, day = random.integers([5, 40, 0], [60, 90, 600], (80, 3)).T
    dates = (pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")).strftime("%d/%m/%Y")
    sales = 100 + 2 * share + 2 * weight + 10 * day / 365.25 + random.normal(0, 0.05, 80)
    cells = {"discount": share / 100, "weight": [f"{w} kg" for w in weight], "sold": dates}
    pd.DataFrame(cells | {"sales": sales}).to_excel(folder / "sales.xlsx", index=False)
    options = ["--target", "sales", "--missing", "-999", "--draws", "100", "--out", str(folder)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(WRITE_PLOTS, lambda *_: None)
        assert main(["fit", str(folder / "sales.xlsx"), *options]) == 0
    return folder


@pytest.fixture
def predict(folder, tmp_path, capsys):
    def call(text, run=folder):
        (tmp_path / "new.csv").write_text(text)
        capsys.readouterr()
        status = main(["predict", str(run), str(tmp_path / "new.csv"), "--json"])
        output = capsys.readouterr()
        return output.err if status else json.loads(output.out) | {"stderr": output.err}

    return call


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "26%,50,2021-01-01\n",
        HEADER + "0.26,50kg,1 Jan 2021\n",
        HEADER + "26 %,50 KG,02/01/2021\nTotal,1,\n",
        "sold;weight;discount\n01.01.2021;50,0;26,0%\n",
        "26%,50,2021-01-01\n",
    ],
)
def test_one_value_means_the_same_in_every_form(predict, text):
    result = predict(text)
    assert [row["prediction"] for row in result["predictions"]] == pytest.approx(
        [EXPECTED], abs=0.15
    )
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("weight,discount,sold,sales\n" + "50,0.26,2021-01-01\n" * 2, "line 1 names 4 columns"),
        ("weight;discount;sold\n" + "50,0.26,2021-01-01\n" * 3, "line 1 names 3 columns"),
        ("Report\nweight,discount\n" + "50,0.26,2021-01-01\n" * 3, "line 2"),
        (HEADER + "0.26,110 lb,2021-01-01\n", "is in 'lb', but the run was fitted in 'kg'"),
        (HEADER + "0.26,50,44197\n", "'44197' in column 'sold' is not a date"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(predict, text, message):
    assert message in predict(text)


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ("26,50,2021-01-01", "discount"),
        ("0.26,0.05,2021-01-01", "weight"),
        ("0.26,50,2031-01-01", "sold"),
    ],
)
def test_inputs_far_outside_the_training_range_warn(predict, row, name):
    result = predict(HEADER + row)
    [warning] = result["warnings"]
    assert warning.startswith(f"{name!r} lies far outside its training range")
    assert warning in result["stderr"]


def test_the_runs_missing_codes_hold(predict):
    result = predict(HEADER + "0.26,-999,2021-01-01\n")
    assert ("'weight': 1 missing" in result["notes"][-1], result["warnings"]) == (True, [])


@pytest.mark.slow
def test_a_run_that_had_not_converged_warns(predict, folder, tmp_path):
    options = ["--target", "sales", "--draws", "8", "--max-draws", "8", "--chains", "2", "--json"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setattr(WRITE_PLOTS, lambda *_: None)
        assert main(["fit", str(folder / "sales.xlsx"), *options]) == 0
    run = tmp_path / "runs" / "sales"
    assert "--max-draws" in json.loads((run / "report.json").read_text())["warnings"][-1]
    assert "had not converged" in predict(HEADER + "0.26,50,2021-01-01", run)["warnings"][0]


def test_a_run_of_version_1_keeps_its_reading(predict, tmp_path):
    """There 10% was 10, and a date was a label as it was written."""
    run = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")
    model = json.loads((run / "model.json").read_text())
    model["features"][1]["levels"] = ["01/02/2024", "13/02/2024"]
    (run / "model.json").write_text(json.dumps(model))
    rows = predict("kind,x\n13/02/2024,10%\n01/02/2024,-1\n", run)["predictions"]
    assert [row["prediction"] for row in rows] == pytest.approx([24, -1], abs=0.05)
    assert "'x' lies far outside" in predict("kind,x\n01/02/2024,500\n", run)["warnings"][0]
