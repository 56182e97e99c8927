"""A network that can only rise with four risk factors, on scikit-learn's diabetes data.

Non-negative weights and a rising activation make every draw monotone. It is compared with the same
network, prior and sampler without the constraint.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from torch import Tensor, nn

import torch_srnl as srnl

CHAINS, WIDTH, NOISE_SD, PRIOR_PRECISION = 16, 16, 0.72, 4.0
FACTORS = {"bmi": 1, "bp": 1, "s5": 1, "s3": -1}
"""Body mass index, blood pressure, triglycerides, and HDL cholesterol, which protects."""

SETS = {"monotone": {"*.weight": srnl.Box(0, math.inf)}, "unconstrained": None}


def sample(inputs: Tensor, targets: Tensor, sets: dict | None, steps: int) -> srnl.SampleCollector:
    network = nn.Sequential(nn.Linear(len(FACTORS), WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1))
    model = srnl.Chains(network, CHAINS, constraint=sets)
    sampler = srnl.ReflectedSGHMC(
        model.named_parameters(),
        1e-4,
        constraint=sets,
        chains=CHAINS,
        num_data=len(targets),
        weight_decay=PRIOR_PRECISION,
    )

    def closure() -> None:
        sampler.zero_grad()
        errors = (model(inputs)[..., 0] - targets) / NOISE_SD
        (errors.square().mean(-1).sum() / 2).backward()

    srnl.tune(sampler, closure, aim="average")  # the weights are not identified, but the curve is
    collector = srnl.SampleCollector(model, sampler, burn_in=steps // 5, thin=max(steps // 100, 1))
    for _ in range(steps):
        sampler.step(closure)
    return collector


def predict(collector: srnl.SampleCollector, inputs: Tensor) -> Tensor:
    return collector.predict(lambda model: model(inputs)[..., 0])


def splits(inputs: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """The rows to train on, and those to hold out."""
    rows = torch.randperm(len(inputs))
    lean = inputs[rows, 0] < inputs[:, 0].median()
    return {
        "30 rows": (rows[:30], rows[300:]),
        "300 rows": (rows[:300], rows[300:]),
        "60 lean, tested on the rest": (rows[lean][:60], rows[~lean]),
    }


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--steps", type=int, default=1000)
    arguments.add_argument("--seeds", type=int, default=1, help="each splits the data anew")
    arguments.add_argument("--out", type=Path, default=Path("runs/monotone-network"))
    options = arguments.parse_args()
    table = load_diabetes(as_frame=True).frame
    table = (table - table.mean()) / table.std()
    inputs = torch.tensor((table[list(FACTORS)] * pd.Series(FACTORS)).to_numpy()).float()
    targets, records = torch.tensor(table["target"].to_numpy()).float(), []
    along_bmi = torch.linspace(-3, 4, 50)[:, None] * torch.eye(len(FACTORS))[0]
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplots(len(SETS), 3, sharex=True, sharey=True)
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        for column, (data, (train, test)) in zip(panels.T, splits(inputs).items(), strict=True):
            for axes, (name, sets) in zip(column, SETS.items(), strict=True):
                collector = sample(inputs[train], targets[train], sets, options.steps)
                held_out, curves = predict(collector, inputs[test]), predict(collector, along_bmi)
                scores = srnl.regression_scores(held_out, targets[test], noise_sd=NOISE_SD)
                rising = (curves.diff() >= -1e-6).all(-1).float().mean().item()
                records.append({"data": data, "network": name, **scores, "monotone draws": rising})
                if seed == 0:
                    bmi = along_bmi[:, 0]
                    axes.fill_between(
                        bmi, *srnl.interval(curves, 0.9), alpha=0.25, label="90% band"
                    )
                    axes.plot(bmi, curves[:6, -1].T, "C0", linewidth=0.8)
                    axes.plot(
                        inputs[train, 0], targets[train], "k.", markersize=3, label="training rows"
                    )
                    axes.set_title(f"{name}: {data}")
    figure.supxlabel("body mass index, in sds; the curves hold the other factors at their means")
    figure.supylabel("progression of the disease, in sds")
    panels[0, 0].legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "bands.png", dpi=100)
    pd.DataFrame(records).to_csv(options.out / "results.csv", index=False)
    print(
        pd.DataFrame(records).groupby(["data", "network"], sort=False).mean().round(3).to_string()
    )
    print(f"The plot is {options.out / 'bands.png'}")


if __name__ == "__main__":
    main()
