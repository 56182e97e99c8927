"""The time and peak memory of ``torch-srnl`` on large tables, start-up included (Linux)."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from records import record


def collinear(rows: int = 30_000) -> pd.DataFrame:
    """100 features: 60 numbers from 12 factors, with an exact copy, and 4 categories of 11."""
    random = np.random.default_rng(0)
    numbers = random.normal(size=(rows, 12)) @ random.normal(size=(12, 60)) + 0.05 * random.normal(
        size=(rows, 60)
    )
    numbers[:, 1] = numbers[:, 0]
    table = pd.DataFrame(numbers.round(4)).add_prefix("x")
    shares = 0.6 ** np.arange(11)
    for k in range(4):
        table[f"kind{k}"] = random.choice(list("abcdefghijk"), rows, p=shares / shares.sum())
    logits = numbers[:, 2:8].sum(1) / 6 + (table["kind0"] == "b")
    return table.assign(y=np.where(logits + random.logistic(size=rows) > 0, "yes", "no"))


def census(rows: int = 32_000) -> pd.DataFrame:
    """Shaped like the adult census table: 5 numbers, and 8 categories with many rare levels."""
    random = np.random.default_rng(0)
    spikes = random.exponential(size=(rows, 2)) * (random.random((rows, 2)) < [0.08, 0.05])
    numbers = np.c_[random.normal(size=(rows, 2)), random.gamma(2, size=rows), spikes]
    table = pd.DataFrame(numbers.round(3)).add_prefix("x")
    logits = numbers / numbers.std(0) @ [0.4, 0.1, 0.4, 2.2, 0.3]
    falling = ((9, 0.4), (16, 0.72), (7, 0.45), (15, 0.8), (6, 0.6), (5, 0.2), (2, 0.5))
    shares = [ratio ** np.arange(levels) for levels, ratio in falling]
    for k, each in enumerate([*shares, np.r_[50, 1 / np.arange(1, 42)]]):
        levels = random.choice(len(each), rows, p=each / each.sum())
        table[f"kind{k}"] = [f"level{level}" for level in levels]
        logits += random.normal(0, 0.8, len(each))[levels]
    return table.assign(y=logits - logits.mean() + random.logistic(size=rows) > 2)


def plain(rows: int, columns: int, classes: int) -> pd.DataFrame:
    """Independent numbers. With no classes, the target is a number."""
    random = np.random.default_rng(0)
    numbers = random.normal(size=(rows, columns))
    signal = numbers @ random.normal(size=(columns, max(classes, 1))) * 0.7
    noisy = signal + random.gumbel(size=signal.shape)
    table = pd.DataFrame(numbers.round(5)).add_prefix("x")
    return table.assign(y=noisy.argmax(1) if classes else noisy[:, 0].round(5))


def command(*arguments: object, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        line = [sys.executable, "-m", "torch_srnl", *map(str, arguments), "--json", "--out", out]
        child = subprocess.Popen(line, stdout=subprocess.PIPE, env=os.environ | environment)
        report = json.loads(child.stdout.read())
        peak = os.wait4(child.pid, 0)[2].ru_maxrss / 1024
    return {
        "s": time.perf_counter() - started,
        "peak MB": peak,
        "R-hat": report["max_rhat"],
        "ESS": report["min_ess"],
        "draws": report["draws"],
    }


def main() -> None:
    magic = pd.read_csv(Path(__file__).parents[1] / "datasets" / "magic04.data.gz", header=None)
    with tempfile.TemporaryDirectory() as folder:
        rows = {"demo, first run": command("demo", NUMBA_CACHE_DIR=folder), "demo": command("demo")}
        for name, (table, *constraints) in {
            "MAGIC": (magic, "none"),
            "30,000 x 100, collinear": (collinear(), "none"),
            "census": (census(), "none", "ball:5"),
            "five classes": (plain(5000, 15, 5), "ball:3", "box:1.5"),
            "a million, two classes": (plain(1_000_000, 20, 2), "ball:5"),
            "a million, regression": (plain(1_000_000, 20, 0), "ball:5"),
        }.items():
            table.to_csv(path := Path(folder, "table.csv"), index=False)
            for each in constraints:
                rows[f"{name}, {each}"] = command("fit", path, "--target", -1, "--constraint", each)
    record("commands", pd.DataFrame(rows).T.rename_axis("run"))


if __name__ == "__main__":
    main()
