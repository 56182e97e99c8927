"""Small networks on scikit-learn's digits: test log loss after tune, beside a grid of steps.

There are 1,400 training rows, batches of 128, ``weight_decay=4`` and ``Ball(50)``. A run has 5,000
steps, and predicts from every 20th after the first fifth. The grid has no D and no skew, and runs
for 1,400 steps more, in place of the warm-up of tune.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from records import record
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_srnl as srnl

ROWS, BATCH, STEPS, WARM_UP = 1400, 128, 5000, 1400


class Transformer(nn.Module):
    """One block, on four tokens of two lines of pixels each."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.places = nn.Linear(16, 24), nn.Parameter(0.1 * torch.randn(4, 24))
        self.block = nn.TransformerEncoderLayer(24, 2, 48, 0.0, batch_first=True, norm_first=True)
        self.head = nn.Linear(96, 10)

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.block(self.embed(pixels.view(-1, 4, 16)) + self.places).flatten(1))


def convolutional() -> nn.Module:
    first = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU()
    second = nn.Conv2d(8, 16, 3, 2), nn.BatchNorm2d(16), nn.ReLU(), nn.Flatten()
    return nn.Sequential(*first, *second, nn.Dropout(0.1), nn.Linear(64, 10))


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "64-100-10": lambda: nn.Sequential(nn.Linear(64, 100), nn.ReLU(), nn.Linear(100, 10)),
    "CNN": convolutional,
    "transformer": Transformer,
}
GRIDS = {
    srnl.SRNSGLD: (1e-5, 3e-5, 1e-4, 3e-4, 1e-3),
    srnl.ReflectedSGHMC: (1e-6, 3e-6, 1e-5, 3e-5, 1e-4),
}
SEEDS = [1, 3, 10, 11, 12, 13, 14, 15]


def log_loss(network: str, kind: type, lr: float | None, seed: int, **options: Any) -> float:
    """After tune if there is no lr. The seed also splits the data."""
    torch.manual_seed(seed)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels, (train, test) = pixels.float() / 16, torch.randperm(len(labels)).split(ROWS)
    model = NETWORKS[network]()
    options = {"constraint": srnl.Ball(50.0), "num_data": ROWS, "weight_decay": 4.0} | options
    plain = {"skew": 0.0} if lr and kind is srnl.SRNSGLD else {}
    sampler = kind(model.parameters(), lr or 1e-5, **options, **plain)

    def closure() -> None:
        rows = train[torch.randint(ROWS, (BATCH,))]
        sampler.zero_grad()
        nn.functional.cross_entropy(model(pixels[rows]), labels[rows]).backward()

    if lr is None:
        srnl.tune(sampler, closure)
    extra = WARM_UP if lr else 0
    collector = srnl.SampleCollector(model, sampler, burn_in=extra + STEPS // 5, thin=20)
    try:
        for _ in range(extra + STEPS):
            sampler.step(closure)
    except FloatingPointError:
        return math.inf
    chances = collector.predict_moments(lambda drawn: drawn(pixels[test]).softmax(-1))[0]
    return srnl.classification_scores(chances, labels[test])["log_loss"]


def main(seeds: list[int]) -> None:
    torch.set_num_threads(1)
    for network in NETWORKS:
        for kind, grid in GRIDS.items():
            found = {"tune": [log_loss(network, kind, None, seed) for seed in seeds]}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", srnl.SamplerWarning)  # the grid's largest steps
                found |= {f"{lr:g}": [log_loss(network, kind, lr, s) for s in seeds] for lr in grid}
            table = (
                pd.DataFrame(found, seeds)
                .rename_axis("seed")
                .melt(ignore_index=False, var_name="lr", value_name="log loss")
            )
            record("log losses", table.assign(network=network, sampler=kind.__name__))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    main(**vars(arguments.parse_args()))
