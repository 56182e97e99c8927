"""The manual's code runs, its links resolve, and its tables are those of the stored results."""

import re

import page as benchmarks_page
import pytest

import torch_srnl
from docs.draw import DRAWERS, run_page
from tests.support import ROOT, pyro_or_skip

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text_of(page):
    return page.read_text("utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    if "import pyro" in text_of(page):
        pyro_or_skip()
    variables = run_page(page)
    if draw := DRAWERS.get(page.stem):
        assert draw(variables).axes
    if page.name == "README.md":
        chances = variables.collector.predict(lambda model: model(variables.x).sigmoid())
        assert torch_srnl.classification_scores(chances, variables.y)["accuracy"] > 0.8
        assert variables.collector.samples["weight"].norm(dim=-1).max() <= 2
    if page.name == "table.md":
        assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 1 + len(variables.y)


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", text_of(page).lower(), re.M)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_in_a_checkout(page):
    """Sphinx checks the site's, but leaves out the end of the README."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), anchor


def test_the_reference_has_each_public_name_once():
    reference = "".join(map(text_of, ROOT.glob("docs/reference/*.rst")))
    entries = re.findall(r"^\.\. auto(?:class|function|exception):: (\w+)", reference, re.M)
    assert sorted(entries) == sorted(torch_srnl.__all__)


def test_the_benchmarks_page_shows_the_stored_results():
    text = text_of(benchmarks_page.PAGE)
    assert benchmarks_page.filled(text) == text, "run benchmarks/page.py"
    assert benchmarks_page.filled(re.sub(r"\| \d", "| 9", text)) == text
    assert "No results are stored" not in text
