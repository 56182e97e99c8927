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
        "draws": report["draws"],
    }


def main() -> None:
    magic = pd.read_csv(Path(__file__).parents[1] / "datasets" / "magic04.data.gz", header=None)
    with tempfile.TemporaryDirectory() as folder:
        rows = {"demo, first run": command("demo", NUMBA_CACHE_DIR=folder), "demo": command("demo")}
        for name, table in {
            "MAGIC": magic,
            "MAGIC ten times": pd.concat([magic] * 10),
            "30,000 x 100, collinear": collinear(),
        }.items():
            table.to_csv(Path(folder, "table.csv"), index=False)
            rows[name] = command("fit", Path(folder, "table.csv"), "--target", -1)
    print(f"\nThe command line\n{pd.DataFrame(rows).T.to_string(float_format='{:.4g}'.format)}")


if __name__ == "__main__":
    main()
