"""What the network recipes share: the cost of shipping the draws, unseen classes, and IVON."""

from __future__ import annotations

import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.optim import Optimizer

import torch_srnl as srnl

MEGABYTE = 1e6
TIMED_ROWS = (1, 128)
REPEATS = 7


@contextmanager
def sizes_on_disk(model: nn.Module, sampler: Optimizer, **schedule: Any) -> Iterator[dict]:
    """Afterwards the dict has the sizes of the model, and of the draws in a sample directory."""
    sizes = {"MB: one network": sum(it.nbytes for it in model.state_dict().values()) / MEGABYTE}
    options = {"MB: draws": True, "MB: draws without frozen weights": False}
    with tempfile.TemporaryDirectory() as root:
        folders = {name: Path(root, str(stores)) for name, stores in options.items()}
        with ExitStack() as stack:
            for name, stores in options.items():
                where = {"directory": folders[name], "store_frozen": stores}
                stack.enter_context(srnl.SampleCollector(model, sampler, **where, **schedule))
            yield sizes
        for name, folder in folders.items():
            sizes[name] = sum(file.stat().st_size for file in folder.glob("*")) / MEGABYTE


@torch.no_grad()
def prediction_times(predictor: nn.Module, model: nn.Module, *inputs: Tensor) -> dict[str, float]:
    """In milliseconds of CPU time, the least of several tries."""
    times = {}
    for rows in TIMED_ROWS:
        for name, module in {"one network": model.eval(), "draws": predictor}.items():
            call = partial(module, *(each[:rows] for each in inputs))
            seconds = timeit.repeat(call, timer=time.process_time, repeat=REPEATS, number=1)
            times[f"ms for {rows}: {name}"] = 1000 * min(seconds)
    return times


def print_costs(table: pd.DataFrame) -> None:
    """The median of each column that `sizes_on_disk` or `prediction_times` has made."""
    costs = table.filter(regex="^(MB|ms for)").median()
    if len(costs):
        print("The cost of the draws:", costs.round(2).to_string(), sep="\n")


def scores(chances: Tensor, labels: Tensor) -> dict[str, float]:
    """Of probabilities ``(member, row, class)``. Labels beyond those classes are unseen ones.

    The usual scores are those of the other rows. How well a measure of uncertainty tells the two
    kinds of row apart is given as the area under its ROC curve.
    """
    is_unseen = labels >= chances.shape[-1]
    found = srnl.classification_scores(chances[None, :, ~is_unseen], labels[~is_unseen])
    if is_unseen.any():
        uncertainty = srnl.classification_uncertainty(chances[None])
        for name in ("entropy", "mutual_information")[: len(chances)]:  # one member has no second
            found[f"auroc_{name}"] = roc_auc_score(is_unseen, uncertainty[name])
    return found


def by_ivon(
    params: Iterable[Tensor], backward: Callable[[], object], steps: int, **settings: float
) -> Any:
    """Fit a Gaussian by the authors' IVON, with a learning rate that falls linearly to zero.

    Within the result's ``sampled_params()`` the parameters hold a draw.
    """
    try:
        from ivon import IVON
    except ImportError as error:
        raise SystemExit("IVON needs its authors' package: pip install ivon-opt") from error
    optimizer = IVON(list(params), **settings)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        with optimizer.sampled_params(train=True):
            optimizer.zero_grad()
            backward()
        optimizer.step()
        scheduler.step()
    return optimizer


@torch.no_grad()
def ivon_predictions(optimizer: Any, predict: Callable[[], Tensor], draws: int) -> Tensor:
    results = []
    for _ in range(draws):
        with optimizer.sampled_params():
            results.append(predict())
    return torch.stack(results)
