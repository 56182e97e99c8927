"""The docs' code, the recipes, and the package's shape."""

import ast
import re

import pandas as pd
import pytest

import torch_srnl
from tests.support import ROOT, run_python, shared_file, torchrun

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = re.findall(
    r"`([a-z]+)(?:\.py)?`[ ,]",
    "".join(re.findall(r"^\| `.*?\|", (ROOT / "docs/contributing.md").read_text(), re.M)),
)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = (
        "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)),
        {"__name__": "page"},
    )
    exec(compile(code, page.name, "exec"), names)
    if page.name == "README.md":
        assert names["scores"]["accuracy"] > 0.8
        assert names["collector"].samples["weight"].norm(dim=-1).max() <= 2


def test_links_resolve_and_every_public_name_is_documented():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            assert (
                not anchor
                or f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower().replace("-", " ")
            ), anchor
    index = (ROOT / "docs/interface.md").read_text()
    assert [
        name
        for name in torch_srnl.__all__
        if f"`{name}`" not in index or not getattr(torch_srnl, name)
    ] == []


def test_importing_loads_nothing_heavy():
    loaded = run_python("-c", "import sys, torch_srnl; print(*sys.modules)").split()
    assert not {"pandas", "sklearn", "matplotlib", "tensorboard", "arviz", "triton"} & set(loaded)


def test_imports_point_upward():
    for path in (ROOT / "torch_srnl").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_srnl"):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(path.parent.name), (
                    path
                )


def recipe(name, out, *arguments):
    return run_python(ROOT / "recipes" / f"{name}.py", *arguments, "--out", out)


@pytest.mark.parametrize(
    ("arguments", "score", "low", "high"),
    [
        ("toy ball --steps 100", "w1/x1", 0.0, 0.03),
        ("toy box --paper --steps 20", "w1/x3", 0.6, 0.9),
        ("linear_regression --paper", "mse", 0.38, 0.6),
        ("synthetic --steps 200", "accuracy/test", 0.6, 0.85),
        ("magic_gamma --steps 200", "accuracy/test", 0.75, 0.8),
        ("titanic --paper --steps 300 --scale posterior", "accuracy/test", 0.72, 0.86),
    ],
)
def test_the_papers_experiments(arguments, score, low, high, tmp_path):
    name, *options = arguments.split()
    recipe(
        name,
        tmp_path,
        *options,
        *([shared_file("data/titanic/train.csv")] if name == "titanic" else []),
    )
    assert pd.read_csv(tmp_path / "results.csv")[score].between(low, high).tolist() == [True, True]
    assert len(list(tmp_path.glob("*SGLD/events*"))) == 2
    assert list(tmp_path.glob("*.png"))


def test_titanic_says_where_to_get_the_data(tmp_path):
    with pytest.raises(AssertionError, match=r"kaggle\.com/c/titanic"):
        recipe("titanic", tmp_path)


@pytest.mark.parametrize("model", ["lasso", "monotone"])
def test_the_diabetes_recipes(model, tmp_path):
    error = re.search(
        rf"{model}, held out: mse ([\d.]+)", recipe("diabetes", tmp_path, model, "--steps", 200)
    )
    assert float(error[1]) < 0.75
    assert (tmp_path / f"{model}.png").exists()


def test_the_network_recipe_under_torchrun(tmp_path):
    pytest.importorskip("torchvision")
    torchrun(
        ROOT / "recipes/fashion_mnist.py",
        "--quick",
        "--cycles",
        2,
        "--epochs",
        5,
        "--out",
        tmp_path,
    )
    assert pd.read_csv(tmp_path / "results.csv")["accuracy"].min() > 0.8
