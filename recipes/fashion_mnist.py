"""A small CNN whose filters each lie in a ball, sampled after `tune`, beside SGD and an ensemble.

Each method gets the same number of gradients, tune's included. With --unseen some classes are kept
out of the training, and each method's uncertainty must find them in the test set.

Under torchrun each process takes a share of every batch, and together they run one chain.
"""

from __future__ import annotations

import argparse
import gc
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import serving
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR
from torchvision.ops import Conv2dNormActivation
from torchvision.transforms.functional import rotate
from tqdm import trange

import torch_srnl as srnl

BATCH, RADIUS, MEMBERS, DRAWS_PER_CYCLE = 128, 2.0, 4, 5
PEAK_ROWS = {"ReflectedSGHMC": 50, "SRNSGLD": 100, "PSGLD": 100}
"""tune's step keeps the batches' noise small, and would train too slowly. So a cycle starts at that
step times the number of rows over this, and over the temperature."""

MOMENTUM = 0.95
"""One that is passed is kept, with no thermostat to slow the long steps down."""

WARM_UP_SHARE, FEWEST_GRADIENTS = 0.1, 100

IVON = {"lr": 0.2, "hess_init": 0.5, "weight_decay": 2e-4}
"""The best of six settings on 8,000 of the training images."""

CLASSES, SHIFT_DEGREES, PROBED_ROWS = 10, 15, 500
Data = tuple[Tensor, Tensor]
Predict = Callable[[Tensor], Tensor]
"""From images to probabilities ``(member, image, class)``."""


def load(options: argparse.Namespace) -> tuple[Data, Data]:
    if options.quick:
        from sklearn.datasets import load_digits

        digits = load_digits()
        images, labels = (
            torch.tensor(digits.images).float().unsqueeze(1) / 8 - 1,
            torch.tensor(digits.target),
        )
        return (images[:1400], labels[:1400]), (images[1400:], labels[1400:])
    from torchvision.datasets import FashionMNIST

    try:
        train, test = (
            FashionMNIST(options.data, train=training, download=True) for training in (True, False)
        )
    except (RuntimeError, OSError) as error:
        raise SystemExit(
            f"Fashion-MNIST is not in {options.data} and could not be fetched; try --quick"
        ) from error
    return (train.data.unsqueeze(1) / 127.5 - 1, train.targets), (
        test.data.unsqueeze(1) / 127.5 - 1,
        test.targets,
    )


def network(side: int, classes: int) -> nn.Module:
    halved = (side + 3) // 4
    return nn.Sequential(
        Conv2dNormActivation(1, 16, stride=2),
        Conv2dNormActivation(16, 32, stride=2),
        nn.Flatten(),
        nn.Linear(32 * halved**2, 64),
        nn.ReLU(),
        nn.Linear(64, classes),
    )


class Training:
    """A fresh network, and a closure that counts the batches that it takes."""

    def __init__(self, train: Data) -> None:
        self.model = network(train[0].shape[-1], int(train[1].max()) + 1)
        self.rows, self.gradients = len(train[0]), 0
        self._train, self._batches = train, self._shuffled()
        together = dist.is_initialized()
        self._wrapped = nn.parallel.DistributedDataParallel(self.model) if together else self.model

    def _shuffled(self) -> Iterator[Tensor]:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        while True:
            for batch in torch.randperm(self.rows)[: self.rows // BATCH * BATCH].split(BATCH):
                yield batch[rank::ranks]

    def closure(self) -> Tensor:
        batch = next(self._batches)
        images, labels = (each[batch] for each in self._train)
        self.model.zero_grad()
        loss = nn.functional.cross_entropy(self._wrapped(images), labels)
        loss.backward()
        self.gradients += 1
        return loss


def chances(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch).softmax(-1) for batch in images.split(500)], -2)


def by_sgd(train: Data, steps: int, lr: float, members: int) -> Predict:
    """With momentum, the samplers' prior, a cosine schedule and no constraint."""
    models = []
    for _ in range(members):
        run = Training(train)
        optimizer = torch.optim.SGD(run.model.parameters(), lr, 0.9, weight_decay=1 / run.rows)
        scheduler = CosineAnnealingLR(optimizer, steps // members)
        for _ in trange(steps // members, desc="SGD", disable=None):
            optimizer.step(run.closure)
            scheduler.step()
        models.append(run.model.eval().requires_grad_(False))
    return lambda images: torch.stack([chances(model, images) for model in models])


def by_ivon(train: Data, steps: int, draws: int) -> Predict:
    run = Training(train)
    settings = IVON | {"ess": run.rows}
    optimizer = serving.by_ivon(run.model.parameters(), run.closure, steps, **settings)
    model = run.model.eval()
    return lambda images: serving.ivon_predictions(optimizer, lambda: chances(model, images), draws)


def by_sampling(
    kind: type, train: Data, test: Data, steps: int, options: argparse.Namespace, logs: Path
) -> tuple[Predict, dict[str, float]]:
    """The second result has the costs of the draws."""
    run = Training(train)
    weights, others = (
        [p for p in run.model.parameters() if (p.ndim > 1) == k] for k in (True, False)
    )
    groups = [
        {"params": weights, "constraint": srnl.Ball(RADIUS), "scope": "row"},
        {"params": others},
    ]
    skew = {"skew": options.skew} if kind is srnl.SRNSGLD and options.skew else {}
    settings = {"num_data": run.rows, "weight_decay": 1.0, "temperature": options.temperature}
    settings |= {"momentum": MOMENTUM} if kind is srnl.ReflectedSGHMC else skew
    sampler = kind(groups, 1e-6, **settings)
    limit = max(round(WARM_UP_SHARE * steps), FEWEST_GRADIENTS)
    srnl.tune(sampler, run.closure, skew=not skew, steps=8, max_gradients=limit)
    cycle = max((steps - run.gradients) // options.cycles, 1)
    peak = run.rows / PEAK_ROWS[kind.__name__] / options.temperature
    scheduler = srnl.CyclicalSchedule(sampler, cycle, peak=peak, draws=min(DRAWS_PER_CYCLE, cycle))
    collector = srnl.SampleCollector(run.model, sampler, when=scheduler.is_draw_due)
    probe, targets = (each[:PROBED_ROWS] for each in of_classes(test, int(train[1].max()) + 1))
    shown = {"model": run.model, "collector": collector, "probe": probe, "targets": targets}
    with (
        srnl.TensorBoardLogger(logs, sampler, every=50, histogram_every=cycle, **shown),
        serving.sizes_on_disk(run.model, sampler, when=scheduler.is_draw_due) as sizes,
    ):
        for _ in trange(options.cycles * cycle, desc=kind.__name__, disable=None):
            sampler.step(run.closure)
            scheduler.step()
    predictor = collector.predictor()
    costs = sizes | serving.prediction_times(predictor, run.model, test[0])
    return lambda images: chances(predictor, images), costs


def of_classes(data: Data, classes: int) -> Data:
    """The rows of the first so many classes."""
    return data[0][data[1] < classes], data[1][data[1] < classes]


def compare(options: argparse.Namespace, seed: int, train: Data, test: Data) -> Iterator[dict]:
    train = of_classes(train, CLASSES - options.unseen)
    steps = options.cycles * options.epochs * (len(train[0]) // BATCH)
    tests = {"test": test[0], "rotated": rotate(test[0], SHIFT_DEGREES, fill=[-1.0])}
    for method in options.methods:
        torch.manual_seed(seed)
        costs = {}
        if method == "IVON":
            predict = by_ivon(train, steps, options.cycles * DRAWS_PER_CYCLE)
        elif method in ("SGD", "ensemble"):
            predict = by_sgd(train, steps, options.lr, MEMBERS if method == "ensemble" else 1)
        else:
            logs = options.out / f"{method}-{seed}"
            predict, costs = by_sampling(getattr(srnl, method), train, test, steps, options, logs)
        for name, images in tests.items():
            scores = serving.scores(predict(images), test[1])
            yield {"data": name, "method": method, "seed": seed} | scores | costs


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--quick", action="store_true", help="scikit-learn's digits: no download"
    )
    arguments.add_argument(
        "--data", type=Path, default=Path("runs/data"), help="torchvision's root folder"
    )
    arguments.add_argument(
        "--temperature", type=float, default=0.01, help="1 is the posterior itself"
    )
    arguments.add_argument("--lr", type=float, default=0.05, help="of SGD and the ensemble")
    arguments.add_argument("--skew", type=float, help="for SRNSGLD, in place of tune's")
    arguments.add_argument(
        "--methods",
        nargs="+",
        default=["SGD", "ensemble", "ReflectedSGHMC"],
        help="also SRNSGLD, PSGLD or IVON",
    )
    arguments.add_argument(
        "--unseen", type=int, default=0, choices=range(CLASSES - 1), help="the last so many classes"
    )
    arguments.add_argument("--cycles", type=int, default=4)
    arguments.add_argument("--epochs", type=int, help="in a cycle: 3, or 20 with --quick")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--seeds", type=int, default=1, help="how many, from --seed on")
    arguments.add_argument("--out", type=Path, default=Path("runs/fashion-mnist"))
    options = arguments.parse_args()
    options.epochs = options.epochs or (20 if options.quick else 3)
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    first = not dist.is_initialized() or dist.get_rank() == 0
    data = load(options) if first else None
    if dist.is_initialized():
        dist.barrier()  # the others wait for the download
    data = data or load(options)
    seeds = range(options.seed, options.seed + options.seeds)
    table = pd.DataFrame(row for seed in seeds for row in compare(options, seed, *data))
    if first:
        options.out.mkdir(parents=True, exist_ok=True)
        table.to_csv(options.out / "results.csv", index=False)
        shown = table.filter(regex="accuracy|log_loss|calibration_error|auroc").columns
        scores = table.groupby(["data", "method"], sort=False)[shown]
        print(f"Temperature {options.temperature}, {options.cycles * options.epochs} epochs each")
        print(scores.agg(["mean", "sem"] if options.seeds > 1 else "mean").round(4).to_string())
        serving.print_costs(table)
    if dist.is_initialized():
        gc.collect()  # the DDP wrappers keep the group alive, whose threads could abort the exit
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
