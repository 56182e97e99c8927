"""The docs' code, and the package's shape."""

import ast
import re

import pytest

import torch_srnl
from tests.support import ROOT, run_python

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
