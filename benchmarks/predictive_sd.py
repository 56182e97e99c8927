"""Three small networks: the sds of minibatch samplers' predictions, over those of ReflectedHMC.

Each figure is the median, over 100 held-out inputs, of that ratio. The minibatch samplers have
``lr="auto"`` and batches of 32, and every sampler has four chains.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from records import record
from sklearn.datasets import load_diabetes
from torch import Tensor, nn

import torch_srnl as srnl

CHAINS, BATCH, HELD_OUT = 4, 32, 100
STEPS, TRAJECTORIES, LEAPFROG_STEPS = 20_000, 400, 100


class Problem(NamedTuple):
    inputs: Tensor
    targets: Tensor
    network: nn.Module
    losses: Callable[[Tensor, Tensor], Tensor]
    """Each row's, from the network's output and the target."""

    weight_decay: float
    exact_lr: float
    """One at which ReflectedHMC accepts most of its trajectories."""


def gaussian(sd: float) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda outputs, targets: ((outputs - targets) / sd).square() / 2


def tanh_regression() -> Problem:
    inputs = torch.randn(450, 3) @ torch.randn(3, 10) / 2 + torch.randn(450, 10) / 2
    targets = inputs[:, 0].tanh() + 0.7 * torch.randn(450)
    network = nn.Sequential(nn.Linear(10, 50), nn.Tanh(), nn.Linear(50, 1))
    return Problem(inputs, targets, network, gaussian(0.7), 16.0, 1.5e-5)


def diabetes() -> Problem:
    inputs, targets = (torch.tensor(each).float() for each in load_diabetes(return_X_y=True))
    order = torch.randperm(len(targets))
    inputs, targets = (((each - each.mean(0)) / each.std(0))[order] for each in (inputs, targets))
    layers = nn.Linear(10, 20), nn.ReLU(), nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 1)
    return Problem(inputs, targets, nn.Sequential(*layers), gaussian(0.7), 10.0, 4e-6)


def classification() -> Problem:
    inputs = torch.randn(700, 6)
    targets = torch.bernoulli((3 * inputs[:, 0] * inputs[:, 1] + inputs[:, 2]).sigmoid())
    network = nn.Sequential(nn.Linear(6, 40), nn.ReLU(), nn.Linear(40, 1))
    return Problem(
        inputs,
        targets,
        network,
        lambda logits, y: nn.functional.softplus(logits) - y * logits,
        4.0,
        2e-5,
    )


PROBLEMS = {
    "tanh regression": tanh_regression,
    "diabetes": diabetes,
    "classification": classification,
}
SAMPLERS = {
    "ReflectedSGHMC": (srnl.ReflectedSGHMC, BATCH),
    "SRNSGLD": (srnl.SRNSGLD, BATCH),
    "ReflectedSGHMC, all rows": (srnl.ReflectedSGHMC, None),
}


def predictive_sds(
    name: str, kind: type, seed: int, batch: int | None = BATCH, steps: int = STEPS
) -> Tensor:
    """Of the network's output at each held-out input. The seed also makes the data."""
    torch.manual_seed(seed)
    problem, is_exact = PROBLEMS[name](), kind is srnl.ReflectedHMC
    inputs, targets = problem.inputs[HELD_OUT:], problem.targets[HELD_OUT:]
    model = srnl.Chains(problem.network, CHAINS)
    options = {"num_data": len(targets), "weight_decay": problem.weight_decay, "chains": CHAINS}
    if is_exact:
        options |= {"lr": problem.exact_lr, "leapfrog_steps": LEAPFROG_STEPS}
    sampler = kind(model.parameters(), **{"lr": "auto"} | options)

    def closure() -> Tensor:
        rows = torch.randint(len(targets), (batch,)) if batch else slice(None)
        sampler.zero_grad()
        losses = problem.losses(model(inputs[rows])[..., 0], targets[rows]).mean(-1)
        losses.sum().backward()
        return losses

    steps = TRAJECTORIES if is_exact else steps
    collector = srnl.SampleCollector(model, sampler, burn_in=steps // 10, thin=-(-steps // 1000))
    for _ in range(steps):
        sampler.step(closure)
    return collector.predict_moments(lambda drawn: drawn(problem.inputs[:HELD_OUT]))[1].sqrt()


def main(seeds: list[int]) -> None:
    torch.set_num_threads(1)
    found = {}
    for name in PROBLEMS:
        for seed in seeds:
            exact = predictive_sds(name, srnl.ReflectedHMC, seed, batch=None)
            found[name, seed] = {
                label: float((predictive_sds(name, kind, seed, batch) / exact).median())
                for label, (kind, batch) in SAMPLERS.items()
            }
    record("ratios", pd.DataFrame(found).T.rename_axis(["network", "seed"]))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    main(**vars(arguments.parse_args()))
