"""A training iteration with the layers in a SpectralBall, beside Adam with spectral_norm.

The network has two square layers and a head of ten rows, all bounded, and sees 128 rows at a step.
Its layers start from the uniform law on the ball, where singular values crowd the wall: every step
crosses it. The methods take turns, and the figures are medians of CPU time on one thread.

``--law`` instead measures the bias of the squared Frobenius norm under that uniform law.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable

import pandas as pd
import torch
from records import record
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from torch_srnl import PSGLD, SRNSGLD, ReflectedSGHMC, SpectralBall

KINDS = (PSGLD, SRNSGLD, ReflectedSGHMC)
PEER = "Adam with spectral_norm"
ROWS, BATCH, CLASSES = 1000, 128, 10
BALL = SpectralBall(1.0)


def uniform(*shape: int) -> Tensor:
    """Exact draws from the unit ball: corners of orthogonal matrices of side rows + columns + 1."""
    *batch, rows, columns = shape
    frames = torch.linalg.qr(torch.randn(*batch, rows + columns + 1, columns))
    signs = frames.R.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    return (frames.Q[..., :rows, :] * signs).contiguous()


def iteration(
    kind: type | None, width: int, lr: float
) -> tuple[Callable[[], None], list[nn.Linear]]:
    torch.manual_seed(0)
    inputs, labels = torch.randn(ROWS, width), torch.randint(CLASSES, (ROWS,))
    layers = [nn.Linear(width, outputs) for outputs in (width, width, CLASSES)]
    for layer in layers:
        layer.weight.data = uniform(*layer.weight.shape)
    model = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    if kind is None:
        for layer in layers:
            spectral_norm(layer)
        optimizer = torch.optim.Adam(model.parameters())
    else:
        optimizer = kind(model.named_parameters(), lr, constraint={"*.weight": BALL}, num_data=ROWS)

    def iterate() -> None:
        rows = torch.randint(ROWS, (BATCH,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()

    return iterate, layers


def speed(width: int, lr: float, rounds: int) -> dict[str, float]:
    runs = {kind.__name__ if kind else PEER: iteration(kind, width, lr) for kind in (None, *KINDS)}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, (iterate, layers) in runs.items():
            for repeat in range(4):
                started = time.process_time()
                iterate()
                times[name] += [time.process_time() - started] * (repeat > 0)
            assert name == PEER or all(BALL.contains(layer.weight) for layer in layers)
    peer = statistics.median(times.pop(PEER))
    ratios = {name: statistics.median(seconds) / peer for name, seconds in times.items()}
    return {"width": width, "lr": lr, "peer, ms": 1000 * peer} | ratios


def bias(width: int, lr: float, steps: int) -> dict[str, float | str]:
    """In percent, with the standard error over four chains that start from the law."""
    row: dict[str, float | str] = {"width": width, "lr": lr}
    for kind in KINDS:
        torch.manual_seed(0)
        x = uniform(4, width, width).requires_grad_()
        sampler, squares = kind([x], lr, constraint=BALL, chains=4), []
        x.grad = torch.zeros_like(x)
        for _ in range(steps):
            sampler.step()
            squares.append(x.detach().square().sum((1, 2)))
        errors = 100 * (torch.stack(squares[steps // 2 :]).mean(0) * (2 * width + 1) / width**2 - 1)
        row[kind.__name__] = f"{errors.mean():+.2f} ± {errors.std() / 2:.2f}"
    return row


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--widths", type=int, nargs="+", default=[256, 512])
    arguments.add_argument("--lr", type=float, nargs="+", default=[1e-6, 1e-4])
    arguments.add_argument("--rounds", type=int, default=5)
    arguments.add_argument("--law", action="store_true")
    options = arguments.parse_args()
    torch.set_num_threads(1)
    cases = [(width, lr) for width in options.widths for lr in options.lr]
    if options.law:  # the squared norm relaxes in 1 / (4 width lr) steps
        rows = [bias(width, lr, max(round(2 / (width * lr)), 100)) for width, lr in cases]
    else:
        rows = [speed(width, lr, options.rounds) for width, lr in cases]
    record("bias" if options.law else "times", pd.DataFrame(rows))
