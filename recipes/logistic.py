"""Bayesian logistic regression in a ball: the part that its three data sets share."""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd
import torch
from common import compare, draw_curves, finish, parser, plot_curves, uniform_in_ball
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import softplus

from torch_srnl import Ball, classification_scores


def logistic_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    arguments = parser(name, description)
    arguments.add_argument(
        "--scale",
        choices=("mean", "sum", "posterior"),
        default="sum",
        help="of the gradient, with --paper",
    )
    arguments.add_argument(
        "--radius", type=float, default=1.0, help="of the ball; the paper's is 1"
    )
    return arguments


def plot_settling(curves: pd.DataFrame, path: Path) -> None:
    """How soon the chains reach the posterior, which accuracy is too coarse to show."""
    potential = curves[curves["score"] == "f"]
    excess = potential.assign(mean=potential["mean"] - potential["mean"].min() + 1)
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    draw_curves(axes, excess[excess["step"] > 0], bands=False)
    axes.set(xscale="log", yscale="log", ylabel="1 + f above its lowest mean over chains")
    axes.set_title("Reaching the posterior from the same starts, at equal bias")
    axes.legend()
    figure.savefig(path, dpi=110)


def experiment(
    options: argparse.Namespace,
    features: Tensor,
    labels: Tensor,
    steps: int,
    batch: int,
    skew: float,
    standardise: bool = True,
) -> None:
    """Hold out a fifth. ``--paper`` uses minibatches of ``batch``; the default uses every row."""
    order = torch.randperm(len(labels))
    test, train = order[: len(order) // 5], order[len(order) // 5 :]
    if standardise:
        features = (features - features[train].mean(0)) / features[train].std(0, correction=0)
    signed = (features * (2 * labels - 1).unsqueeze(-1)).float()
    training, testing, chains = signed[train], signed[test], 100 if options.paper else 32
    num_data = {"mean": 1, "sum": batch, "posterior": len(train)}[
        options.scale if options.paper else "posterior"
    ]
    print(f"f is {num_data} times the mean logistic loss; {len(train)} times is the posterior.")

    def loss(x: Tensor) -> Tensor:
        if options.paper:
            margins = (training[torch.randint(len(training), (chains, batch))] @ x.unsqueeze(-1))[
                ..., 0
            ]
        else:
            margins = x @ training.T
        return softplus(-margins).mean(-1).sum()

    def scores(x: Tensor) -> dict[str, Tensor]:
        margins = x @ training.T
        return {
            "accuracy/train": (margins > 0).float().mean(-1),
            "f": num_data * softplus(-margins).mean(-1),
            "accuracy/test": (x @ testing.T > 0).float().mean(-1),
            "mse": (-x @ testing.T).sigmoid().square().mean(-1),
        }

    start = uniform_in_ball(chains, features.shape[1])
    curves, collectors = compare(
        options,
        start,
        loss,
        scores,
        steps,
        skew,
        constraint=Ball(options.radius),
        num_data=num_data,
    )
    titles = {"accuracy/train": "training accuracy", "accuracy/test": "test accuracy"}
    plot_curves(
        curves, titles, options.out / "accuracy.png", xscale="linear" if options.paper else "symlog"
    )
    if not options.paper:
        plot_settling(curves, options.out / "settling.png")
    extra, held_out = {}, features[test].float()
    for name, collector in collectors.items():
        mean, _ = collector.predict_moments(lambda draw: (draw["x"] @ held_out.T).sigmoid())
        summary = collector.summary()
        extra[name] = {
            "ensemble accuracy": classification_scores(mean, labels[test])["accuracy"],
            "least ESS": summary["ess_bulk"].min().round(),
            "largest R-hat": summary["r_hat"].max(),
        }
    finish(options, curves, extra)
