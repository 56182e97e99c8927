"""Does the response rise with the dose? A Bayes factor for an order, on an Ames test of quinoline.

Each of six doses has a mean count of revertant colonies, with no curve assumed. The means are
sampled in order and free, and the difference of the two log evidences is the log Bayes factor.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import NegativeBinomial, Normal

from torch_srnl import Ordered, Samples, interval, sample

DATA = Path(__file__).parents[1] / "datasets" / "salmonella.csv"

PRIOR = {"log_means": Normal(math.log(30), 0.5), "log_shape": Normal(3.0, 1.0)}
"""Counts within a factor of about three of 30, which vary somewhat more than Poisson's."""


def posterior(levels: Tensor, counts: Tensor, *, rising: bool, seed: int, ess: float) -> Samples:
    def log_likelihood(log_means: Tensor, log_shape: Tensor) -> Tensor:
        law = NegativeBinomial(log_shape.exp(), logits=log_means[levels] - log_shape)
        return law.log_prob(counts).sum()

    return sample(
        log_likelihood,
        {"log_means": torch.linspace(3.0, 3.5, int(levels.max()) + 1), "log_shape": 3.0},
        constraint={"log_means": Ordered()} if rising else None,
        prior=PRIOR,
        tempering=True,
        seed=seed,
        ess=ess,
    )


def plot(doses: Tensor, levels: Tensor, counts: Tensor, runs: dict[str, Samples]) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes, places = figure.subplots(), torch.arange(len(doses))
    for shift, (name, samples) in zip((-0.12, 0.12), runs.items(), strict=True):
        means = samples["log_means"].exp()
        (low, high), middle = interval(means), means.flatten(0, 1).median(0).values
        errors = torch.stack([middle - low, high - middle])
        axes.errorbar(places + shift, middle, errors, fmt="o-", capsize=3, label=name)
    axes.plot(levels, counts, "kx", alpha=0.6, label="plates")
    axes.set_xticks(places, [f"{dose:g}" for dose in doses])
    axes.set(xlabel="quinoline, µg a plate", ylabel="revertant colonies", ylim=(0, None))
    axes.legend(title="mean count, with a 90% interval", loc="upper left")
    return figure


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--ess", type=float, default=1000)
    arguments.add_argument("--out", type=Path, default=Path("runs/dose_response"))
    options = arguments.parse_args()
    table = pd.read_csv(DATA)
    doses, levels = torch.tensor(table["dose"].tolist()).unique(return_inverse=True)
    counts = torch.tensor(table["colonies"].tolist()).float()

    rising = posterior(levels, counts, rising=True, seed=options.seed, ess=options.ess)
    free = posterior(levels, counts, rising=False, seed=options.seed + 1, ess=options.ess)
    logarithm = rising.log_evidence - free.log_evidence
    error = math.hypot(rising.log_evidence_se, free.log_evidence_se)
    print(f"Rising means: {rising}\n\nFree means: {free}\n")
    print(f"Log Bayes factor of rising against free: {logarithm:.2f} (standard error {error:.2f})")
    print(f"Bayes factor: {math.exp(logarithm):.3g}")

    figure = plot(doses, levels, counts, {"rising": rising, "free": free})
    figure.suptitle(f"Bayes factor of a rising response against any: {math.exp(logarithm):.2g}")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "posteriors.png", dpi=120)
    print(f"Wrote {options.out / 'posteriors.png'}")


if __name__ == "__main__":
    main()
