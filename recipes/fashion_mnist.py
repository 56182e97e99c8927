"""A small CNN whose filters each lie in a ball, sampled with a cyclical step size.

SGD, PSGLD and SRNSGLD get the same batches, schedule and number of gradients. Under torchrun each
process takes a share of every batch, and together they run one chain.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import pandas as pd
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import trange

import torch_srnl as srnl

BATCH, RADIUS, LOW_STEP, DRAWS_PER_CYCLE = 128, 2.0, 0.2, 5
Data = tuple[Tensor, Tensor]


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


def network(side: int) -> nn.Module:
    from torchvision.ops import Conv2dNormActivation

    halved = (side + 3) // 4
    return nn.Sequential(
        Conv2dNormActivation(1, 16, stride=2),
        Conv2dNormActivation(16, 32, stride=2),
        nn.Flatten(),
        nn.Linear(32 * halved**2, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


def run(method: str, options: argparse.Namespace, train: Data, test: Data) -> dict[str, float]:
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    torch.manual_seed(options.seed)
    model, rows = network(train[0].shape[-1]), len(train[0])
    wrapped = nn.parallel.DistributedDataParallel(model) if processes > 1 else model
    cycle = options.epochs * (rows // BATCH)
    if method == "SGD":  # the same drift, with no noise and no wall
        optimizer = torch.optim.SGD(model.parameters(), options.lr, weight_decay=1 / rows)
    else:
        groups = [
            {
                "params": [p for p in model.parameters() if p.ndim > 1],
                "constraint": srnl.Ball(RADIUS),
                "scope": "row",
            },
            {"params": [p for p in model.parameters() if p.ndim == 1]},
        ]
        optimizer = getattr(srnl, method)(
            groups,
            options.lr / rows,
            num_data=rows,
            weight_decay=1.0,
            temperature=options.temperature,
            **({"skew": options.skew} if method == "SRNSGLD" else {}),
        )
        logger = srnl.TensorBoardLogger(options.out / method, optimizer, model=model)
        collector = srnl.SampleCollector(
            model,
            optimizer,
            thin=max(int(LOW_STEP * cycle / DRAWS_PER_CYCLE), 1),
            when=lambda: scheduler.T_cur >= (1 - LOW_STEP) * cycle,
        )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, cycle)
    batches = torch.Generator().manual_seed(options.seed)
    for _ in trange(options.cycles * options.epochs, desc=method, unit="epoch", disable=rank > 0):
        for batch in torch.randperm(rows, generator=batches)[: rows - rows % BATCH].split(BATCH):
            share = batch[rank::processes]
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(wrapped(train[0][share]), train[1][share])
            loss.backward()
            optimizer.step()
            scheduler.step()
        if method != "SGD":
            logger.log(loss=loss)

    def chances(model: nn.Module) -> Tensor:
        return torch.cat([model(images).softmax(-1) for images in test[0].split(1000)])

    if method == "SGD":
        return srnl.classification_scores(chances(model.eval().requires_grad_(False)), test[1]) | {
            "draws": 1
        }
    scores = srnl.classification_scores(collector.predict_moments(chances)[0], test[1])
    logger.log(**scores)
    logger.close()
    return scores | {"draws": len(collector)}


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--quick", action="store_true", help="scikit-learn's digits: no download"
    )
    arguments.add_argument(
        "--data", type=Path, default=Path("runs/data"), help="torchvision's root folder"
    )
    arguments.add_argument(
        "--temperature", type=float, default=0.1, help="1 is the posterior itself"
    )
    arguments.add_argument("--lr", type=float, default=0.1, help="the largest step, in SGD's units")
    arguments.add_argument("--skew", type=float, default=0.3)
    arguments.add_argument("--cycles", type=int, default=4)
    arguments.add_argument("--epochs", type=int, help="in a cycle: 3, or 20 with --quick")
    arguments.add_argument("--seed", type=int, default=0)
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
    table = pd.DataFrame(
        {method: run(method, options, *data) for method in ("SGD", "PSGLD", "SRNSGLD")}
    ).T
    if first:
        table.to_csv(options.out / "results.csv")
        print(
            f"\nTemperature {options.temperature}, {options.cycles * options.epochs} epochs "
            f"each\n{table.round(4).to_string()}"
        )
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
