"""Bayesian logistic regression in the unit ball: the part that its three data sets share."""

from __future__ import annotations

import argparse

import torch
from common import compare, finish, parser, plot_curves, uniform_in_ball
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
    return arguments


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
        return {
            "accuracy/train": (x @ training.T > 0).float().mean(-1),
            "accuracy/test": (x @ testing.T > 0).float().mean(-1),
            "mse": (-x @ testing.T).sigmoid().square().mean(-1),
        }

    start = uniform_in_ball(chains, features.shape[1])
    curves, collectors = compare(
        options, start, loss, scores, steps, skew, constraint=Ball(1.0), num_data=num_data
    )
    titles = {"accuracy/train": "training accuracy", "accuracy/test": "test accuracy"}
    plot_curves(
        curves, titles, options.out / "accuracy.png", xscale="linear" if options.paper else "symlog"
    )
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
