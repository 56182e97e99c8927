"""Two constrained regressions on scikit-learn's diabetes data.

lasso: the coefficients lie in an L1 ball. monotone: the effect of body mass index may only rise
from one of its eight bands to the next, and that of blood pressure is not negative.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from torch import Tensor, nn
from tqdm import trange

import torch_srnl as srnl

CHAINS, BANDS, NOISE_SD = 16, 8, 0.75


def sample(
    features: Tensor, targets: Tensor, constraint: srnl.Constraint | None, steps: int
) -> srnl.SampleCollector:
    model = srnl.Chains(nn.Linear(features.shape[1], 1, bias=False), CHAINS, constraint=constraint)
    sampler = srnl.SRNSGLD(
        model.parameters(), 1e-4, constraint=constraint, chains=CHAINS, num_data=len(targets)
    )

    def closure() -> Tensor:
        sampler.zero_grad()
        loss = (model(features)[..., 0] - targets).square().mean(-1).sum() / (2 * NOISE_SD**2)
        loss.backward()
        return loss

    srnl.tune(sampler, closure)
    collector = srnl.SampleCollector(model, sampler, burn_in=steps // 10, thin=2)
    name = type(constraint).__name__ if constraint else "unconstrained"
    for _ in trange(steps, desc=name, disable=None):
        sampler.step(closure)
    return collector


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("model", choices=("lasso", "monotone"))
    arguments.add_argument("--steps", type=int, default=2000)
    arguments.add_argument("--out", type=Path, default=Path("runs/diabetes"))
    options = arguments.parse_args()
    torch.manual_seed(0)
    data = load_diabetes()
    table = torch.cat([torch.tensor(data.data), torch.tensor(data.target)[:, None]], 1).float()
    train, test = torch.randperm(len(table)).split(354)
    table = (table - table[train].mean(0)) / table[train].std(0)
    features, targets, names = table[:, :-1], table[:, -1], data.feature_names
    constraint: srnl.Constraint = srnl.L1Ball(1.0)
    if options.model == "monotone":
        edges = features[train, 2].quantile(torch.arange(1, BANDS) / BANDS)
        bands = nn.functional.one_hot(torch.bucketize(features[:, 2].contiguous(), edges))
        features, names = (
            torch.cat([bands, features[:, 3:4]], 1),
            [*(f"bmi band {k + 1}" for k in range(BANDS)), "bp"],
        )
        axes = torch.eye(BANDS + 1)
        constraint = srnl.Polytope(
            -torch.cat([axes[:BANDS].diff(dim=0), axes[BANDS:]]), torch.zeros(BANDS)
        )

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    panel = figure.subplots()
    for offset, label, region in (
        (-0.15, "unconstrained", None),
        (0.15, options.model, constraint),
    ):
        collector = sample(features[train], targets[train], region, options.steps)
        summary = collector.summary().set_axis(names)
        scores = srnl.regression_scores(
            collector.predict(lambda m: m(features[test])), targets[test], noise_sd=NOISE_SD
        )
        print(summary[["mean", "q5", "q95", "ess_bulk", "r_hat"]].round(3).to_string())
        print(
            f"{label}, held out:",
            ", ".join(f"{name} {value:.3f}" for name, value in scores.items()),
            "\n",
        )
        errors = [summary["q50"] - summary["q5"], summary["q95"] - summary["q50"]]
        panel.errorbar(
            summary["q50"],
            torch.arange(len(names)) + offset,
            xerr=errors,
            fmt="o",
            markersize=4,
            label=label,
        )
    panel.axvline(0, color="0.7", linewidth=1)
    panel.set(
        yticks=range(len(names)), yticklabels=names, xlabel="coefficient: median and 90% interval"
    )
    panel.invert_yaxis()
    panel.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / f"{options.model}.png", dpi=110)
    print(f"The figure is {options.out / options.model}.png")


if __name__ == "__main__":
    main()
