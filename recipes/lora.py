"""LoRA adapters on a pretrained text model, sampled in a ball about their fitted values.

The sampler starts from a short Adam fit. It is compared with that fit, as it is and with its logits
scaled, and with two methods that take as many gradients as it does: a long fit and an ensemble. An
option that is given several values is chosen by the log loss on the validation rows. With --unseen
some classes are kept for the test alone, where each method's uncertainty must find them.
"""

from __future__ import annotations

import argparse
import copy
import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import serving
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import LinearLR
from tqdm import trange

import torch_srnl as srnl

try:
    import transformers
    from peft import LoraConfig, inject_adapter_in_model
except ImportError as error:
    raise SystemExit('This recipe needs the lora extra: pip install ".[lora]"') from error

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
WORDNET = Path(__file__).parents[1] / "datasets" / "wordnet_nouns.csv.gz"
ADAPTED_MODULES = ["query", "value"]
RANK = 8
BATCH = 16
PREDICTION_BATCH = 128
DRAWS = 20
TRAINING_SHARE = 0.3
VALIDATION_SHARE = 0.2
SPLIT_SEED = 0
"""All runs share one split, so no test row of one seed is a validation row of another."""

SEEDS_PER_RUN = 1000
"""The members of an ensemble take consecutive seeds from a block of this size."""

WARM_UP_SHARE = 1 / 3
"""The most that the warm-up may take of the sampler's steps."""

BURN_IN_SHARE = 1 / 6
"""The share of them that passes between the warm-up and the draws."""

FEWEST_SAMPLER_STEPS = 60
"""The warm-up's share of these is the 20 steps that ``warmup`` must at least allow."""

FEWEST_TOKENS = 3
"""The tokenizer puts a token of its own at each end of a text."""

TEMPERATURE_BOUNDS = (0.1, 10.0)
"""The range in which temperature scaling looks for the divisor of the logits."""

ROUNDING = 1e-5
"""The relative error of a distance in float32."""

SCORES = "accuracy|log_loss|calibration_error|auroc"
SAMPLER = "ReflectedSGHMC"
Settings = dict[str, float]
Weights = dict[str, Tensor]
DEFAULTS: dict[str, Settings] = {
    "Adam": {"lr": 0.005, "epochs": 4},
    "scaled Adam": {"lr": 0.005, "epochs": 4},
    "long Adam": {"lr": 0.001},
    "ensemble": {"lr": 0.01, "epochs": 4},
    SAMPLER: {"lr": 0.005, "epochs": 4, "sd": 0.05, "radius": 0.5},
    "IVON": {"lr": 0.1, "hess_init": 0.1, "cooling": 100},
}
"""The best of those tried on WordNet's validation rows."""


class Rows(NamedTuple):
    """Texts as the frozen layers leave them. The mask is false at the padding."""

    hidden: Tensor
    mask: Tensor
    labels: Tensor

    def take(self, index: Tensor) -> Rows:
        return Rows(*(each[index] for each in self))


@dataclass(eq=False)
class Task:
    """The pretrained layers that get adapters, and the data that reaches them."""

    layers: nn.ModuleList
    classes: int
    train: Rows
    validation: Rows
    test: Rows


def read_table(path: Path) -> pd.DataFrame:
    """A repeated text is kept once, so that it cannot be both trained and tested on."""
    try:
        table = pd.read_csv(
            path, usecols=["text", "label"], dtype=str, keep_default_na=False, na_values=[""]
        )
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path} must be a CSV with columns text and label: {error}") from error
    if incomplete := int(table.isna().any(axis=1).sum()):
        raise SystemExit(f"{path} lacks a text or a label in {incomplete} of its rows")
    table = table.drop_duplicates("text")
    fewest = math.ceil(BATCH / TRAINING_SHARE)
    if len(table) < fewest or table["label"].nunique() < 2:
        raise SystemExit(f"{path} needs at least {fewest} distinct texts and two labels")
    return table


@torch.no_grad()
def load(options: argparse.Namespace) -> Task:
    """Run the layers below the adapters once, and split the rows at random."""
    table = read_table(options.data)
    transformers.logging.disable_progress_bar()
    try:
        backbone = transformers.AutoModel.from_pretrained(options.model, dtype=torch.float32)
        tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    except (OSError, ValueError) as error:
        raise SystemExit(f"{options.model} could not be loaded: {error}") from error
    if backbone.config.model_type not in ("bert", "roberta", "xlm-roberta"):
        raise SystemExit(f"{options.model} is not a BERT, RoBERTa or XLM-RoBERTa model")
    layers = backbone.encoder.layer
    if not 1 <= options.layers <= len(layers):
        raise SystemExit(f"--layers must be from 1 to {len(layers)}, not {options.layers}")
    backbone.encoder.layer = layers[: -options.layers]
    tokens = tokenizer(
        table["text"].tolist(),
        padding=True,
        truncation=True,
        max_length=options.tokens,
        return_tensors="pt",
    )
    ids, mask = tokens["input_ids"], tokens["attention_mask"]
    batches = zip(ids.split(PREDICTION_BATCH), mask.split(PREDICTION_BATCH), strict=True)
    hidden = torch.cat([backbone(*batch).last_hidden_state for batch in batches])
    labels, names = pd.factorize(table["label"], sort=True)
    rows = Rows(hidden, mask.bool(), torch.tensor(labels))
    order = torch.randperm(len(table), generator=torch.Generator().manual_seed(SPLIT_SEED))
    ends = [int(len(table) * end) for end in (TRAINING_SHARE, TRAINING_SHARE + VALIDATION_SHARE)]
    classes = len(names) - options.unseen
    if not 2 <= classes <= len(names):
        raise SystemExit(f"--unseen must be from 0 to {len(names) - 2}, not {options.unseen}")
    *known, test = map(rows.take, order.tensor_split(ends))
    seen = (each.take(each.labels < classes) for each in known)
    return Task(layers[-options.layers :], classes, *seen, test)


class Classifier(nn.Module):
    """The last layers with new adapters, the mean over the tokens, and a linear head."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.layers = copy.deepcopy(task.layers)
        config = LoraConfig(r=RANK, lora_alpha=RANK, target_modules=ADAPTED_MODULES)
        inject_adapter_in_model(config, self)  # this also freezes the pretrained weights
        self.head = nn.Linear(task.train.hidden.shape[-1], task.classes)
        self.eval()  # dropout would change the likelihood from step to step

    def forward(self, hidden: Tensor, mask: Tensor) -> Tensor:
        attention_bias = torch.where(mask, 0.0, torch.finfo(hidden.dtype).min)[:, None, None]
        for layer in self.layers:
            hidden = layer(hidden, attention_bias)
        return self.head((hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))

    def trainable(self) -> Weights:
        """The adapters and the head."""
        return {name: p for name, p in self.named_parameters() if p.requires_grad}

    @torch.no_grad()
    def logits(self, rows: Rows, weights: Weights) -> Tensor:
        """The given weights take the place of the model's own adapters and head."""
        batches = zip(*(x.split(PREDICTION_BATCH) for x in (rows.hidden, rows.mask)), strict=True)
        return torch.cat([functional_call(self, weights, batch) for batch in batches])


def steps_in(epochs: float, rows: Rows) -> int:
    return int(epochs) * (len(rows.labels) // BATCH)


def shuffled(rows: Rows) -> Iterator[Rows]:
    """One epoch's whole batches."""
    return map(rows.take, torch.randperm(len(rows.labels)).split(BATCH)[: steps_in(1, rows)])


def train(
    model: Classifier,
    optimizer: torch.optim.Optimizer,
    rows: Rows,
    epochs: float,
    scheduler: LinearLR | None = None,
) -> None:
    """The one loop that both Adam and the sampler run in."""
    for _ in trange(int(epochs), desc=type(optimizer).__name__, disable=None, leave=False):
        for hidden, mask, labels in shuffled(rows):
            optimizer.zero_grad()
            cross_entropy(model(hidden, mask), labels).backward()
            optimizer.step()
            if scheduler:
                scheduler.step()


@functools.cache
def fit(task: Task, lr: float, epochs: float, seed: int) -> Weights:
    """Adam from a fresh start, with a learning rate that falls linearly to zero."""
    torch.manual_seed(seed)
    model = Classifier(task)
    optimizer = torch.optim.Adam(model.trainable().values(), lr)
    scheduler = LinearLR(optimizer, 1.0, 0.0, steps_in(epochs, task.train))
    train(model, optimizer, task.train, epochs, scheduler)
    return model.trainable()


def fit_temperature(logits: Tensor, labels: Tensor) -> float:
    """The divisor of the logits that gives the least log loss."""
    best = minimize_scalar(
        lambda temperature: float(cross_entropy(logits.double() / temperature, labels)),
        bounds=TEMPERATURE_BOUNDS,
    )
    return float(best.x)


def sample(
    model: Classifier, rows: Rows, settings: Settings, epochs: float
) -> tuple[srnl.Predictor, dict[str, float]]:
    """Draws about the model's present values, their costs, and where they lie in the ball."""
    sampled, steps = model.trainable(), steps_in(epochs, rows)
    center = nn.utils.parameters_to_vector(sampled.values()).detach()
    radius = settings["radius"] * settings["sd"] * math.sqrt(len(center))
    warmup, burn_in = int(WARM_UP_SHARE * steps), int(BURN_IN_SHARE * steps)
    sampler = srnl.ReflectedSGHMC(
        sampled.items(),
        lr="auto",
        warmup=warmup,
        num_data=len(rows.labels),
        prior=srnl.CenteredNormal(settings["sd"]),
        constraint=srnl.Ball(radius, center="start"),
    )
    thin = (steps - warmup - burn_in) // DRAWS
    collector = srnl.SampleCollector(model, sampler, burn_in=burn_in, thin=thin)
    with (
        warnings.catch_warnings(record=True) as caught,
        serving.sizes_on_disk(model, sampler, burn_in=burn_in, thin=thin) as sizes,
    ):
        warnings.simplefilter("always", srnl.SamplerWarning)
        train(model, sampler, rows, epochs)
    print(sampler.warmup_report)
    for warning in caught:
        print(f"{warning.category.__name__}: {warning.message}")

    draws = torch.cat([collector.samples[name][0].flatten(1) for name in sampled], 1)
    distances, counts = (draws - center).double().norm(dim=1) / radius, sampler.diagnostics()
    if not distances.max() <= 1 + ROUNDING:
        raise RuntimeError(f"a draw lies outside the ball, at {distances.max():.6f} radii")
    predictor = collector.predictor()
    costs = sizes | serving.prediction_times(predictor, model, rows.hidden, rows.mask)
    return predictor, costs | {
        "sampled weights": len(center),
        "warm-up steps": sampler.warmup_report.gradients,
        "warnings": sum(issubclass(each.category, srnl.SamplerWarning) for each in caught),
        "draws": len(draws),
        "nearest draw": float(distances.min()),
        "farthest draw": float(distances.max()),
        "first to last draw": float((draws[-1] - draws[0]).norm() / radius),
        "moves at the wall": counts["wall_contacts"] / counts["moves"],
    }


def by_ivon(task: Task, rows: Rows, settings: Settings, epochs: float, seed: int) -> Tensor:
    """The logits of its draws. Its ``ess`` is ``cooling`` times the training rows."""
    torch.manual_seed(seed)
    model, count = Classifier(task), len(task.train.labels)
    batches = (batch for _ in range(int(epochs)) for batch in shuffled(task.train))

    def backward() -> None:
        hidden, mask, labels = next(batches)
        cross_entropy(model(hidden, mask), labels).backward()

    own = {
        "lr": settings["lr"],
        "hess_init": settings["hess_init"],
        "ess": settings["cooling"] * count,
    }
    params, steps = model.trainable().values(), steps_in(epochs, task.train)
    optimizer = serving.by_ivon(params, backward, steps, **own)
    return serving.ivon_predictions(optimizer, lambda: model.logits(rows, {}), DRAWS)


def run(
    method: str, settings: Settings, task: Task, rows: Rows, budget: int, seed: int
) -> tuple[Tensor, dict[str, float]]:
    """A method's class probabilities for the rows, and its scores."""
    lr, epochs, facts = settings["lr"], settings.get("epochs", budget), {}
    count = int(budget // epochs) if method == "ensemble" else 1
    seeds = range(seed * SEEDS_PER_RUN, seed * SEEDS_PER_RUN + count)
    members = [fit(task, lr, epochs, each) for each in seeds if method != "IVON"]
    model = Classifier(task)
    if method == "IVON":
        logits = by_ivon(task, rows, settings, epochs, seeds[0])
    elif method == SAMPLER:
        model.load_state_dict(members[0], strict=False)
        torch.manual_seed((seed + 1) * SEEDS_PER_RUN - 1)
        predictor, facts = sample(model, task.train, settings, budget - epochs)
        batches = zip(*(x.split(PREDICTION_BATCH) for x in (rows.hidden, rows.mask)), strict=True)
        logits = torch.cat([predictor(*batch) for batch in batches], 1)
    else:
        logits = torch.stack([model.logits(rows, member) for member in members])
        if method == "scaled Adam":
            held_out = model.logits(task.validation, members[0])
            logits /= fit_temperature(held_out, task.validation.labels)
    chances = logits.softmax(-1)
    gradients = steps_in(budget if method == SAMPLER else count * epochs, task.train)
    scores = serving.scores(chances, rows.labels)
    return chances.mean(0), scores | {"gradients": gradients} | facts


def candidates(method: str, options: argparse.Namespace) -> list[Settings]:
    """Every combination of the values that were given, with the defaults for the rest."""
    grid = {name: getattr(options, name) or [value] for name, value in DEFAULTS[method].items()}
    return [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]


def choose(method: str, task: Task, options: argparse.Namespace) -> Settings:
    """The candidate with the least log loss on the validation rows, under the first seed."""
    grid = candidates(method, options)
    if len(grid) == 1 and options.seeds:
        return grid[0]
    table = pd.DataFrame(
        settings | run(method, settings, task, task.validation, options.budget, options.seed)[1]
        for settings in grid
    )
    table.to_csv(options.out / f"validation-{method.replace(' ', '-')}.csv", index=False)
    print(f"{method} on the validation rows:", table.round(4).to_string(index=False), sep="\n")
    return grid[table["log_loss"].argmin()]


def paired_differences(chances: dict[str, Tensor], labels: Tensor) -> pd.DataFrame:
    """The sampler's scores minus each other method's, with standard errors over the rows.

    Each method's probabilities have the shape ``(seed, row, class)``.
    """
    by_row = {}
    for method, each in chances.items():
        of_label = each[:, torch.arange(len(labels)), labels]
        by_row[method] = pd.DataFrame(
            {
                "accuracy": (each.argmax(-1) == labels).double().mean(0).numpy(),
                "log_loss": -of_label.clamp_min(torch.finfo(each.dtype).tiny).log().mean(0).numpy(),
            }
        )
    ours = by_row.pop(SAMPLER)
    differences = pd.concat({method: ours - theirs for method, theirs in by_row.items()})
    return differences.groupby(level=0, sort=False).agg(["mean", "sem"])


def compare(chosen: dict[str, Settings], task: Task, options: argparse.Namespace) -> None:
    """Score each method on the test rows."""
    results, chances = [], {}
    seeds = range(options.seed, options.seed + options.seeds)
    for method, settings in chosen.items():
        runs = {s: run(method, settings, task, task.test, options.budget, s) for s in seeds}
        results += [{"method": method, "seed": s} | settings | runs[s][1] for s in seeds]
        chances[method] = torch.stack([runs[s][0] for s in seeds])
    table = pd.DataFrame(results)
    table.to_csv(options.out / "results.csv", index=False)
    scores = table.groupby(["method", "gradients"], sort=False)[table.filter(regex=SCORES).columns]
    print(f"On {len(task.test.labels)} test rows, over the seeds:")
    print(scores.agg(["mean", "sem"] if options.seeds > 1 else "mean").round(4).to_string())
    if SAMPLER in chosen:
        in_ball = table[table["method"] == SAMPLER].set_index("seed").loc[:, "sampled weights":]
        print("Every draw is inside the ball. Distances are in radii:")
        print(in_ball.round(4).to_string())
        serving.print_costs(table)
    if SAMPLER in chosen and len(chosen) > 1:
        print(f"{SAMPLER} minus each other method, with standard errors over the test rows:")
        is_seen = task.test.labels < task.classes
        seen = {method: each[:, is_seen] for method, each in chances.items()}
        print(paired_differences(seen, task.test.labels[is_seen]).round(4).to_string())


def parse_options() -> argparse.Namespace:
    arguments = argparse.ArgumentParser(description=__doc__)
    add = arguments.add_argument
    add("--model", default=MODEL, help="the name or the folder of a BERT or RoBERTa model")
    add("--data", type=Path, default=WORDNET, help="a CSV with the columns text and label")
    add("--layers", type=int, default=1, help="how many of the last layers get adapters")
    add("--tokens", type=int, default=16, help="longer texts are cut to this length")
    add("--methods", nargs="+", choices=list(DEFAULTS), default=list(DEFAULTS)[:-1])
    add("--unseen", type=int, default=0, help="keep the last so many classes for the test")
    add("--budget", type=int, default=24, help="epochs in all, for each method but the short fit")
    add("--lr", type=float, nargs="+", help="the first learning rate of Adam or IVON")
    add("--epochs", type=int, nargs="+", help="the length of one Adam fit")
    add("--sd", type=float, nargs="+", help="the prior's standard deviation")
    add("--radius", type=float, nargs="+", help="in units of sd * sqrt(sampled weights)")
    add("--hess-init", type=float, nargs="+", help="IVON's first Hessian")
    add("--cooling", type=float, nargs="+", help="IVON's ess over the number of training rows")
    add("--seed", type=int, default=0)
    add("--seeds", type=int, default=1, help="how many, from --seed on; 0 only validates")
    add("--out", type=Path, default=Path("runs/lora"))
    options = arguments.parse_args()
    if options.budget < 1 or options.tokens < FEWEST_TOKENS or options.seeds < 0:
        arguments.error(f"the least values are --budget 1, --tokens {FEWEST_TOKENS} and --seeds 0")
    for method in options.methods:
        for settings in candidates(method, options):
            if not all(0 < value < math.inf for value in settings.values()):
                arguments.error(f"the settings must be positive and finite, not {settings}")
            if settings.get("epochs", 0) > options.budget:
                arguments.error(f"{settings['epochs']} epochs exceed --budget {options.budget}")
    return options


def main() -> None:
    options = parse_options()
    task = load(options)
    if SAMPLER in options.methods:
        longest_fit = max(settings["epochs"] for settings in candidates(SAMPLER, options))
        if steps_in(options.budget - longest_fit, task.train) < FEWEST_SAMPLER_STEPS:
            raise SystemExit(f"Raise --budget: the sampler needs {FEWEST_SAMPLER_STEPS} steps")
    options.out.mkdir(parents=True, exist_ok=True)
    chosen = {method: choose(method, task, options) for method in options.methods}
    if options.seeds > 0:
        compare(chosen, task, options)


if __name__ == "__main__":
    main()
