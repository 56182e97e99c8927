"""What the paper's experiments share: options, the samplers side by side, and reporting."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cases
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from torch_srnl import PSGLD, SRNSGLD, SampleCollector, TensorBoardLogger

Scores = Callable[[Tensor], dict[str, Tensor]]

PAPERS_LR = 1e-4
STYLES = {
    cases.PLAIN: {"color": "C0"},
    cases.SKEW: {"color": "C1"},
    cases.PRECONDITIONED: {"color": "C0", "linestyle": "--"},
    cases.BOTH: {"color": "C1", "linestyle": "--"},
}


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--paper", action="store_true", help="use the paper's step size and rule")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--steps", type=int, help="fewer or more than the default")
    options.add_argument("--out", type=Path, help=f"default: a new folder under runs/{name}")
    options.set_defaults(name=name)
    return options


def begin(options: argparse.Namespace) -> None:
    """Seed torch, and settle on a folder of its own for this run."""
    torch.manual_seed(options.seed)
    if options.out is None:
        folders = (Path("runs", options.name, str(number)) for number in range(1, 10_000))
        options.out = next(folder for folder in folders if not folder.exists())
    options.out.mkdir(parents=True, exist_ok=True)


def uniform_in_ball(count: int, size: int) -> Tensor:
    directions = torch.nn.functional.normalize(torch.randn(count, size), dim=-1)
    return directions * torch.rand(count, 1) ** (1 / size)


def compare(
    options: argparse.Namespace,
    start: Tensor,
    loss: Callable[[Tensor], Tensor],
    scores: Scores,
    steps: int,
    skew: float,
    **settings: Any,
) -> tuple[pd.DataFrame, dict[str, SampleCollector]]:
    """Run the samplers from the same starts; return their scores over steps, and their draws.

    ``loss`` is the sum over the chains. With ``--paper`` the two samplers differ in the band
    ``skew`` alone. Otherwise there are the four cases of cases.py, and after each warm-up the
    chains go back to their starts, so that the curves show them settle.
    """
    steps, records, collectors = options.steps or steps, [], {}
    x = start.clone().requires_grad_()

    def closure() -> Tensor:
        x.grad = None
        value = loss(x)
        value.backward()
        return value.detach() / len(x)

    def make(kind: type, **extra: Any) -> tuple[cases.Sampler, Callable[[], Tensor]]:
        shared = {"chains": len(x), "seed": options.seed} | settings
        return kind([("x", x)], PAPERS_LR, **shared, **extra), closure

    def prepare(name: str) -> cases.Sampler:
        if options.paper:
            kind, extra = (SRNSGLD, {"skew": skew}) if name == cases.SKEW else (PSGLD, {})
            return make(kind, boundary="project", **extra)[0]
        sampler, _, reports = cases.tuned(name, make)
        print(f"\n{name}: {reports[-1]}")
        return sampler

    for name in list(STYLES)[: 2 if options.paper else 4]:
        x.data.copy_(start)
        sampler = prepare(name)
        x.data.copy_(start)
        collectors[name] = SampleCollector(
            {"x": x}, sampler, burn_in=steps // 2, thin=max(steps // 400, 1)
        )
        with TensorBoardLogger(options.out / name, sampler, every=max(steps // 100, 1)) as logger:
            for step in trange(steps + 1, desc=name, disable=None):
                if step % logger.every == 0 or step == steps or step < 2 * logger.every:
                    values = scores(x.detach())
                    logger.log(**values)
                    records += [
                        (name, step, key, v.mean().item(), v.std(correction=0).item())
                        for key, v in values.items()
                    ]
                if step < steps:
                    sampler.step(closure)
        collectors[name].close()
        counts = sampler.diagnostics()
        contacts, missed = counts["wall_contacts"], counts["missed_rays"]
        print(f"{name}: {contacts / counts['moves']:.1%} of moves touched the wall", end="")
        print(
            f", and {missed / max(contacts, 1):.1%} of their rays missed" if options.paper else ""
        )
    curves = pd.DataFrame(records, columns=["sampler", "step", "score", "mean", "sd"])
    curves.to_csv(options.out / "curves.csv", index=False)
    return curves, collectors


def draw_curves(axes: Axes, curves: pd.DataFrame, *, bands: bool = True) -> None:
    for name, curve in curves.groupby("sampler", sort=False):
        step, mean, sd = curve["step"], curve["mean"], curve["sd"]
        axes.plot(step, mean, label=name, **STYLES[name])
        if bands:
            axes.fill_between(
                step, mean - sd, mean + sd, color=STYLES[name]["color"], alpha=0.12, linewidth=0
            )
    axes.set_xlabel("step")
    axes.grid(alpha=0.3)


def plot_curves(curves: pd.DataFrame, titles: dict[str, str], path: Path, **style: str) -> None:
    """One panel for each score: the mean over the chains, within one sd."""
    figure = Figure(figsize=(4.5 * len(titles), 3.4), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False, sharey=True)[0]
    for axes, (score, title) in zip(panels, titles.items(), strict=True):
        draw_curves(axes, curves[curves["score"] == score])
        axes.set(title=title, **style)
        axes.set_xlim(left=0)
    panels[0].legend()
    figure.savefig(path, dpi=110)


def finish(
    options: argparse.Namespace,
    curves: pd.DataFrame,
    extra: dict[str, dict[str, float]] | None = None,
) -> None:
    """Print and save the scores at the last step."""
    last = curves[curves["step"] == curves["step"].max()]
    table = last.pivot(index="sampler", columns="score", values="mean").join(
        pd.DataFrame(extra or {}).T
    )
    table = table.loc[last["sampler"].unique()]
    table.to_csv(options.out / "results.csv")
    print(f"\n{table.rename_axis(columns=None).round(4).to_string()}\n")
    print(f"Figures are in {options.out}. Traces: tensorboard --logdir {options.out}")
    print("and then open http://localhost:6006/#custom_scalars")
