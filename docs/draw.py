"""Draw the guides' pictures from the guides' own code: ``make pictures``."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

from matplotlib.figure import Figure

import torch_srnl as srnl

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"
SIZE, DOTS_PER_INCH, MASS = (7, 3.2), 100, 0.9


def run_page(page: Path) -> SimpleNamespace:
    """Run a page's Python blocks and ``torch-srnl`` commands in order, and return its variables."""
    names: dict[str, object] = {"__name__": "page"}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for arguments in re.findall(r"^torch-srnl (.*)", code, re.M):
                command = [sys.executable, "-m", "torch_srnl", *shlex.split(arguments, True)]
                subprocess.run(command, check=True)
    return SimpleNamespace(**names)


def first_steps(page: SimpleNamespace) -> Figure:
    return page.samples.plot_trace()


def network(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=SIZE, layout="constrained")
    axes, grid = figure.subplots(), page.grid[:, 0]
    band = srnl.interval(page.curves[None], MASS)
    axes.fill_between(grid, *band, alpha=0.25, label="90% of the draws")
    lines = axes.plot(grid, page.curves[:: len(page.curves) // 20].T, "C0", linewidth=0.5)
    lines[0].set_label("single draws")
    axes.plot(page.x, page.y, "k.", markersize=3, label="data")
    axes.set(xlabel="input", ylabel="output")
    axes.legend()
    return figure


def statistical_model(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=SIZE, layout="constrained")
    axes, means = figure.subplots(), page.samples["means"]
    doses = range(means.shape[-1])
    axes.plot(page.dose - 0.08, page.y, ".", color="0.5", label="data")
    axes.vlines(doses, *srnl.interval(means, MASS), linewidth=3, label="90% interval")
    axes.plot(doses, means.mean((0, 1)), "o-", label="posterior mean")
    axes.set(xlabel="dose", ylabel="response", xticks=doses)
    axes.legend()
    return figure


def image(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=(10, 2.6), layout="compressed")
    maps = {"truth": page.truth, "data": page.seen, "posterior mean": page.mean}
    *panels, last = figure.subplots(1, 4, subplot_kw={"xticks": [], "yticks": []})
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        axes.imshow(values, vmin=0, vmax=1, cmap="gray")
        axes.set_title(title)
    figure.colorbar(last.imshow(page.sd, vmin=0))
    last.set_title("posterior sd")
    return figure


def polytope(page: SimpleNamespace) -> Figure:
    figure = Figure(figsize=SIZE, layout="constrained")
    axes, links = figure.subplots(), range(page.links.shape[1])
    for label, samples in {"uniform": page.uniform, "given flux 5": page.measured}.items():
        fluxes = samples["fluxes"][..., links]
        axes.fill_between(links, *srnl.interval(fluxes, MASS), alpha=0.25)
        axes.plot(links, fluxes.mean((0, 1)), "o-", label=f"{label}: mean and 90% interval")
    axes.set(xlabel="reaction along the chain", ylabel="flux", xticks=links)
    axes.legend()
    return figure


DRAWERS: dict[str, Callable[[SimpleNamespace], Figure]] = {
    "first-steps": first_steps,
    "network": network,
    "statistical-model": statistical_model,
    "image": image,
    "polytope": polytope,
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, draw in DRAWERS.items():
            figure = draw(run_page(next(DOCS.rglob(f"{name}.md"))))
            figure.savefig(PICTURES / f"{name}.png", dpi=DOTS_PER_INCH)
        run_page(DOCS / "guides/table.md")
        shutil.copy("runs/diabetes/coefficients.png", PICTURES / "table.png")
        os.chdir(DOCS)


if __name__ == "__main__":
    main()
