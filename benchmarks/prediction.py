"""The time of a prediction over many draws, beside a hand-written vmap and a loop."""

from __future__ import annotations

import time
import timeit
from collections.abc import Callable

import torch
from records import record
from torch import nn
from torch.func import functional_call, vmap

import torch_srnl as srnl

DRAWS = 200
ROWS = (1, 32, 500)
REPEATS = 5

MODELS = {
    "small MLP": (lambda: nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 8)), (64,)),
    "frozen layer and head": (
        lambda: nn.Sequential(
            nn.Linear(500, 500).requires_grad_(False), nn.ReLU(), nn.Linear(500, 8)
        ),
        (500,),
    ),
    "CNN": (
        lambda: nn.Sequential(
            nn.Conv2d(1, 8, 3, 2),
            nn.ReLU(),
            nn.Conv2d(8, 16, 3, 2),
            nn.Flatten(),
            nn.Linear(576, 8),
        ),
        (1, 28, 28),
    ),
}


def seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, timer=time.process_time, repeat=REPEATS, number=1))


def collected(model: nn.Module) -> srnl.Samples:
    """Draws from the prior, as their values do not matter."""
    sampled = [param for param in model.parameters() if param.requires_grad]
    sampler = srnl.PSGLD(sampled, 1e-4, weight_decay=1.0, seed=0)
    collector = srnl.SampleCollector(model, sampler)
    for param in sampled:
        param.grad = torch.zeros_like(param)
    for _ in range(DRAWS):
        sampler.step()
    return collector.samples


@torch.no_grad()
def compare(model: nn.Module, samples: srnl.Samples, x: torch.Tensor) -> dict[str, float]:
    stacked, predictor = samples.pooled(), samples.predictor(model)
    hand = seconds(lambda: vmap(lambda draw: functional_call(model, draw, x))(stacked))
    others = {
        "Predictor": lambda: predictor(x),
        "predict": lambda: samples.predict(lambda drawn: drawn(x), model),
        "predict in a loop": lambda: samples.predict(
            lambda drawn: drawn(x), model, vectorize=False
        ),
    }
    return {"ms by hand": 1000 * hand} | {
        name: seconds(call) / hand for name, call in others.items()
    }


def main() -> None:
    for name, (make, shape) in MODELS.items():
        samples = collected(model := make())
        for rows in ROWS:
            ratios = compare(model, samples, torch.randn(rows, *shape))
            record("ratios", {"model": name, "rows": rows} | ratios)


if __name__ == "__main__":
    main()
