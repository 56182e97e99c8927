"""Sample a logistic regression in a ball from minibatches of the MAGIC Gamma Telescope data.

PSGLD and SRNSGLD see 100 rows at a step, and differ in the skew alone. ReflectedHMC, which is exact
and sees every row, shows where they should end up.
"""

from __future__ import annotations

import argparse
import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from common import begin
from magic_gamma import load
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import softplus
from tqdm import trange

import torch_srnl as srnl

FEATURES = (
    "Length",
    "Width",
    "Size",
    "Conc",
    "Conc1",
    "Asym",
    "M3Long",
    "M3Trans",
    "Alpha",
    "Dist",
)
REFERENCE = "ReflectedHMC"
CHAINS = 32
EXACT_CHAINS = 16
"""Fewer, since each of them takes every row at every step."""

BATCH_SIZE = 100
ANCHOR_EVERY = 200
"""Steps between the control variate's passes over all the rows."""

TRAJECTORIES = 300
"""The steps of ReflectedHMC, each of which is a draw."""

DRAWS = 250
"""A minibatch chain is thinned to this many, and the first tenth are dropped as burn-in."""

SCORE_EVERY = 20
"""Steps between the scores that go to TensorBoard."""


class Rows(NamedTuple):
    features: Tensor
    labels: Tensor


def split() -> tuple[Rows, Rows]:
    """The training and the test rows, standardised. A fifth is held out."""
    features, labels = load()
    order = torch.randperm(len(labels))
    test, train = order[: len(order) // 5], order[len(order) // 5 :]
    features = ((features - features[train].mean(0)) / features[train].std(0)).float()
    return Rows(features[train], labels[train].float()), Rows(features[test], labels[test].float())


def log_losses(model: nn.Module, features: Tensor, labels: Tensor) -> Tensor:
    """Each chain's mean loss."""
    return softplus((1 - 2 * labels) * model(features)[..., 0]).mean(-1)


def chances(model: nn.Module, rows: Rows) -> Tensor:
    """Each chain's probability that each row is a gamma ray."""
    return model(rows.features)[..., 0].sigmoid()


def set_up(
    kind: type, chains: int, rows: int, options: argparse.Namespace
) -> tuple[nn.Module, srnl.PSGLD | srnl.SRNSGLD | srnl.ReflectedHMC]:
    """A model with several chains, and its sampler. Each call gives the same starts."""
    torch.manual_seed(options.seed)
    ball = srnl.Ball(options.radius)
    model = srnl.Chains(nn.Linear(len(FEATURES), 1), chains, constraint=ball)
    # tune replaces this lr.
    return model, kind(
        model.named_parameters(), lr=1e-6, constraint=ball, num_data=rows, chains=chains
    )


def sample_minibatches(
    kind: type, train: Rows, test: Rows, options: argparse.Namespace
) -> srnl.SampleCollector:
    model, sampler = set_up(kind, CHAINS, len(train.labels), options)
    start = copy.deepcopy(model.state_dict())
    batch_loss = srnl.ControlVariate(
        model, lambda *arguments: log_losses(*arguments).sum(), [train], refresh=ANCHOR_EVERY
    )

    def closure() -> Tensor:
        sampler.zero_grad()
        rows = torch.randint(len(train.labels), (BATCH_SIZE,))
        loss = batch_loss(train.features[rows], train.labels[rows])
        loss.backward()
        return loss

    # Beside a full preconditioner a skew gains nothing, and tune would make SRNSGLD into PSGLD.
    print(f"\n{kind.__name__}: {srnl.tune(sampler, closure, preconditioner=False)}", flush=True)
    model.load_state_dict(start)  # so that the traces show the chains arrive

    steps, folder = options.steps, options.out / kind.__name__
    collector = srnl.SampleCollector(model, sampler, burn_in=steps // 10, thin=steps // DRAWS)
    with srnl.TensorBoardLogger(folder, sampler, model=model, collector=collector) as logger:
        for step in trange(steps, desc=kind.__name__, disable=None):
            if step % SCORE_EVERY == 0:
                with torch.no_grad():
                    errors = (chances(model, test) - test.labels).abs()
                logger.log(accuracy=(errors < 0.5).float().mean(-1), mse=errors.square().mean(-1))
            closure()
            sampler.step()
    return collector


def sample_exactly(train: Rows, options: argparse.Namespace) -> srnl.SampleCollector:
    model, sampler = set_up(srnl.ReflectedHMC, EXACT_CHAINS, len(train.labels), options)

    def closure() -> Tensor:
        sampler.zero_grad()
        losses = log_losses(model, *train)
        losses.sum().backward()
        return losses

    print(f"\n{REFERENCE}: {srnl.tune(sampler, closure)}", flush=True)
    collector = srnl.SampleCollector(model, sampler)
    for _ in trange(TRAJECTORIES, desc=REFERENCE, disable=None):
        sampler.step(closure)
    return collector


def pooled_draws(collector: srnl.SampleCollector) -> Tensor:
    """The weights and the intercept, with a row for each draw of each chain."""
    samples = collector.samples
    return torch.cat([samples["weight"][:, :, 0], samples["bias"]], -1).flatten(0, 1).double()


def score(collector: srnl.SampleCollector, test: Rows) -> dict[str, float]:
    """The mean prediction's scores, and the run's diagnostics. It warns if those are poor."""
    mean_chances, _ = collector.predict_moments(lambda model: chances(model, test))
    scores = srnl.classification_scores(mean_chances, test.labels)
    summary, counts = collector.summary(), collector.sampler.diagnostics()
    return {
        "test accuracy": scores["accuracy"],
        "test MSE": scores["mse"],
        "moves at the wall": counts["wall_contacts"] / counts["moves"],
        "least ESS": round(summary["ess_bulk"].min()),
        "largest R-hat": summary["r_hat"].max(),
    }


def distances(draws: Tensor, reference: Tensor) -> dict[str, float]:
    """The worst parameter's departures from the reference, in units of its sd."""
    sd = reference.std(0)
    return {
        "worst mean off by": float(((draws.mean(0) - reference.mean(0)).abs() / sd).max()),
        "worst sd off by": float((draws.std(0) / sd - 1).abs().max()),
    }


def plot_marginals(draws: dict[str, Tensor], radius: float, path: Path) -> None:
    """Each parameter's histogram under each sampler, and that of the distance to the wall."""
    columns = {
        name: torch.cat([values, radius - values.norm(dim=-1, keepdim=True)], -1).numpy().T
        for name, values in draws.items()
    }
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    titles = *FEATURES, "intercept", "distance to the wall"
    for index, (axes, title) in enumerate(zip(figure.subplots(3, 4).flat, titles, strict=True)):
        edges = np.linspace(*np.quantile(columns[REFERENCE][index], [0.0005, 0.9995]), 21)
        for name, values in columns.items():
            density = np.histogram(values[index], edges)[0] / len(values[index])
            if name == REFERENCE:
                axes.stairs(density, edges, fill=True, color="0.82", label=f"{name} (exact)")
            else:
                axes.plot((edges[1:] + edges[:-1]) / 2, density, label=f"{name} (minibatches)")
        axes.set(title=title, yticks=[])
        axes.locator_params("x", nbins=4)
    figure.suptitle(
        f"The posterior of a logistic regression on MAGIC, in a ball of radius {radius:g}"
    )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=float, default=1.0, help="of the ball; the paper's is 1")
    parser.add_argument("--steps", type=int, default=4000, help="of each minibatch sampler")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="default: a new folder under runs/magic")
    parser.set_defaults(name="magic")
    options = parser.parse_args()
    if options.steps < DRAWS:
        parser.error(f"--steps must be at least {DRAWS}")
    begin(options)

    train, test = split()
    runs = {
        "PSGLD": sample_minibatches(srnl.PSGLD, train, test, options),
        "SRNSGLD": sample_minibatches(srnl.SRNSGLD, train, test, options),
        REFERENCE: sample_exactly(train, options),
    }
    draws = {name: pooled_draws(collector) for name, collector in runs.items()}
    scores = {name: score(collector, test) for name, collector in runs.items()}
    for name in draws.keys() - {REFERENCE}:
        scores[name] |= distances(draws[name], draws[REFERENCE])

    table = pd.DataFrame(scores)
    table.to_csv(options.out / "results.csv", index_label="score")
    plot_marginals(draws, options.radius, options.out / "posterior.png")
    print(f"\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}\n")
    print(f"The last two rows are in {REFERENCE}'s sds, and include Monte Carlo error.")
    print(f"The posterior is drawn in {options.out / 'posterior.png'}.")
    print(f"For accuracy and MSE, run: tensorboard --logdir {options.out}")
    print("and then open http://localhost:6006/#custom_scalars")


if __name__ == "__main__":
    main()
