"""Networks on three UCI regression tables, beside ensembles: `uci.py FOLDER [--tables ...]`.

The folder holds ``yacht.txt``, ``concrete.txt`` and ``airfoil.txt``: numbers separated by spaces,
with the target last. All weights have a standard normal prior. Scores are in sds of the target.
With ``--validate`` a tenth of the training rows stand in for the test rows, which are not scored.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from records import record
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.distributions import Normal

import torch_srnl as srnl

MEMBERS, BATCH, STEPS, ADAM_STEPS = 5, 32, 30_000, 10_000
"""For yacht and concrete. A chain's steps include its warm-up, but not the fit before it."""

AIRFOIL_CHAINS, AIRFOIL_STEPS, AIRFOIL_WARM_UP, CYCLE, PEAK = 10, 50_000, 5000, 2500, 5.0

Scores = dict[str, float]


class Split(NamedTuple):
    """Standardised by the training rows, with the target last."""

    train: Tensor
    test: Tensor


def split_of(path: Path, test_size: float, seed: int, validate: bool) -> Split:
    train, test = train_test_split(np.loadtxt(path), test_size=test_size, random_state=seed)
    if validate:
        train, test = train_test_split(train, test_size=0.1, random_state=seed)
    return Split(*(torch.tensor((x - train.mean(0)) / train.std(0)).float() for x in (train, test)))


class OneNoiseSd(nn.Module):
    """Fifty hidden units. The output is the mean, and the logarithm of the one noise sd."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.mean = nn.Sequential(nn.Linear(inputs, 50), nn.ReLU(), nn.Linear(50, 1))
        self.log_sd = nn.Parameter(torch.tensor([-1.0]))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.mean(inputs), self.log_sd.expand(len(inputs), 1)], -1)


def loss_of(model: nn.Module, rows: Tensor) -> Tensor:
    """The sum over the chains of the rows' mean loss."""
    mean, log_sd = model(rows[:, :-1]).unbind(-1)
    return (((rows[:, -1] - mean) / log_sd.exp()).square() / 2 + log_sd).mean(-1).sum()


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    batch: Callable[[], Tensor],
    steps: int,
    schedule: srnl.CyclicalSchedule | None = None,
) -> int:
    """Returns the number of warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.zero_grad()
            loss_of(model, batch()).backward()
            optimizer.step()
            if schedule:
                schedule.step()
    return len(said)


def scores(outputs: Tensor, test: Tensor) -> Scores:
    """From ``(chain, draw, row, 2)``: the mixture's scores, and a fitted Gaussian's log loss."""
    means, sds, targets = outputs[..., 0], outputs[..., 1].exp(), test[:, -1]
    found = srnl.regression_scores(means, targets, noise_sd=sds)
    variance = means.var((0, 1), correction=0) + sds.square().mean((0, 1))
    gaussian = -Normal(means.mean((0, 1)), variance.sqrt()).log_prob(targets).mean()
    return {"rmse": found.pop("mse") ** 0.5} | found | {"gaussian_log_loss": float(gaussian)}


def one_noise_sd(path: Path, seed: int, validate: bool) -> dict[str, Scores]:
    """An ensemble by Adam, and as many chains from a cold start and from that ensemble."""
    torch.manual_seed(seed)
    split = split_of(path, 0.1, seed, validate)
    rows, inputs = len(split.train), split.test[:, :-1]
    cold, fitted = (srnl.Chains(OneNoiseSd(inputs.shape[1]), MEMBERS) for _ in range(2))

    def batch() -> Tensor:
        return split.train[torch.randint(rows, (BATCH,))]

    train(fitted, torch.optim.Adam(fitted.parameters(), weight_decay=1 / rows), batch, ADAM_STEPS)
    found = {"ensemble": scores(fitted(inputs).detach()[:, None], split.test)}
    for name, model in {"cold start": cold, "from Adam": fitted}.items():
        options = {"num_data": rows, "weight_decay": 1, "chains": MEMBERS}
        sampler = srnl.ReflectedSGHMC(model.parameters(), "auto", warmup=STEPS // 2, **options)
        collector = srnl.SampleCollector(model, sampler, thin=100)
        warned = train(model, sampler, batch, STEPS)
        outputs = collector.predict(lambda drawn: drawn(inputs))
        found[name] = scores(outputs, split.test)
        found[name] |= {"warm_up": sampler.warmup_report.gradients, "warnings": warned}
        alone = [scores(each[None], split.test) for each in outputs]
        found[f"{name}, one chain"] = pd.DataFrame(alone).mean().to_dict()
    return found


def mean_and_sd(path: Path, seed: int, validate: bool) -> dict[str, Scores]:
    """Four hidden layers of 16, on all rows at each step. The split is that of the bde package."""
    torch.manual_seed(seed)
    split = split_of(path, 0.2, 0, validate)
    inputs = split.test[:, :-1]
    widths = pairwise((inputs.shape[1], 16, 16, 16, 16))
    hidden = [layer for pair in widths for layer in (nn.Linear(*pair), nn.ReLU())]
    model = srnl.Chains(nn.Sequential(*hidden, nn.Linear(16, 2)), AIRFOIL_CHAINS)
    sampler = srnl.ReflectedSGHMC(
        model.parameters(),
        "auto",
        warmup=AIRFOIL_WARM_UP,
        constraint=srnl.Ball(50.0),
        num_data=len(split.train),
        weight_decay=1,
        chains=AIRFOIL_CHAINS,
    )
    schedule = srnl.CyclicalSchedule(sampler, CYCLE, peak=PEAK, draws=10, sampling_share=0.3)
    collector = srnl.SampleCollector(model, sampler, when=schedule.is_draw_due)
    warned = train(model, sampler, lambda: split.train, AIRFOIL_STEPS, schedule)
    found = scores(collector.predict(lambda drawn: drawn(inputs)), split.test)
    counts = sampler.diagnostics()
    share = {"divergences_per_1000": 1000 * counts["divergences"] / counts["moves"]}
    return {"cold start": found | share | {"warnings": warned}}


TABLES = {"yacht": (one_noise_sd, 5), "concrete": (one_noise_sd, 5), "airfoil": (mean_and_sd, 1)}
"""The experiment, and its number of seeds."""


def main(folder: Path, tables: list[str], validate: bool) -> None:
    torch.set_num_threads(1)
    for table in tables:
        experiment, seeds = TABLES[table]
        found = {
            (name, seed): each
            for seed in range(seeds)
            for name, each in experiment(folder / f"{table}.txt", seed, validate).items()
        }
        record(table, pd.DataFrame(found).T.rename_axis(["method", "seed"]))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments.add_argument("--validate", action="store_true")
    main(**vars(arguments.parse_args()))
