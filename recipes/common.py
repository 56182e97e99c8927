"""What the paper's experiments share: options, the two samplers side by side, and reporting."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from torch_srnl import PSGLD, SRNSGLD, SampleCollector, TensorBoardLogger, tune

Scores = Callable[[Tensor], dict[str, Tensor]]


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
    """Run PSGLD and SRNSGLD from the same starts; return their scores over steps, and their draws.

    ``loss`` is the sum over the chains. Without ``--paper``, `tune` chooses the settings from a
    warm-up, after which the chains go back to their starts so that the curves show them settle.
    """
    steps, records, collectors = options.steps or steps, [], {}
    for kind, own in ((PSGLD, {}), (SRNSGLD, {"skew": skew})):
        name, x = kind.__name__, start.clone().requires_grad_()
        boundary = "project" if options.paper else "auto"
        sampler = kind([("x", x)], 1e-4, chains=len(x), boundary=boundary, **own, **settings)

        def closure(x: Tensor = x) -> Tensor:
            x.grad = None
            value = loss(x)
            value.backward()
            return value.detach() / len(x)

        if not options.paper:  # PSGLD stays plain, as the baseline: only its step is tuned
            print(name, tune(sampler, closure, preconditioner=kind is SRNSGLD))
            x.data.copy_(start)
        collectors[name] = SampleCollector(
            {"x": x}, sampler, burn_in=steps // 2, thin=max(steps // 400, 1)
        )
        with TensorBoardLogger(options.out / name, sampler, every=max(steps // 100, 1)) as logger:
            for step in trange(steps + 1, desc=name):
                if step % logger.every == 0 or step in (steps, *range(min(20, logger.every * 2))):
                    values = scores(x.detach())
                    logger.log(**values)
                    records += [
                        (name, step, key, v.mean().item(), v.std(correction=0).item())
                        for key, v in values.items()
                    ]
                if step < steps:
                    sampler.step(closure)
        counts = sampler.diagnostics()
        contacts, missed = counts["wall_contacts"], counts["missed_rays"]
        print(f"{name}: {contacts / counts['moves']:.1%} of moves touched the wall", end="")
        print(
            f", and {missed / max(contacts, 1):.1%} of their rays missed" if options.paper else ""
        )
    curves = pd.DataFrame(records, columns=["sampler", "step", "score", "mean", "sd"])
    curves.to_csv(options.out / "curves.csv", index=False)
    return curves, collectors


def plot_curves(curves: pd.DataFrame, titles: dict[str, str], path: Path, **style: str) -> None:
    """One panel for each score: the mean over the chains, within one sd."""
    figure = Figure(figsize=(4.5 * len(titles), 3.4), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False, sharey=True)[0]
    for axes, (score, title) in zip(panels, titles.items(), strict=True):
        for name, own in curves[curves["score"] == score].groupby("sampler"):
            axes.plot(own["step"], own["mean"], label=name)
            axes.fill_between(
                own["step"], own["mean"] - own["sd"], own["mean"] + own["sd"], alpha=0.2
            )
        axes.set(title=title, xlabel="step", **style)
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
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
    table.to_csv(options.out / "results.csv")
    print(f"\n{table.rename_axis(columns=None).round(4).to_string()}\n")
    print(f"Figures are in {options.out}. Traces: tensorboard --logdir {options.out}")
