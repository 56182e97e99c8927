"""The recipes at the paper's settings over five seeds: each score's mean and standard error."""

from __future__ import annotations

import argparse
import contextlib
import io
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd
from records import record

RECIPES = Path(__file__).parents[1] / "recipes"
SEEDS = range(5)


def curves(recipe: str, *arguments: object) -> pd.DataFrame:
    quiet = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
    ):
        with mock.patch.object(
            sys, "argv", [recipe, *map(str, arguments), "--paper", "--out", out]
        ):
            runpy.run_path(str(RECIPES / recipe), run_name="__main__")
        return pd.read_csv(Path(out, "curves.csv"))


def report(title: str, score: str, steps: tuple[int, ...], *arguments: object) -> None:
    runs = pd.concat([curves(*arguments, "--seed", seed).assign(seed=seed) for seed in SEEDS])
    chosen = runs[runs["score"].str.startswith(score) & runs["step"].isin(steps)]
    table = chosen.pivot_table("mean", ["step", "seed"], "sampler", aggfunc="max")
    for step, rows in table.groupby("step"):
        gap = rows["SRNSGLD"] - rows["PSGLD"]
        difference = {"difference": gap.mean(), "standard error": gap.sem()}
        row = {"experiment": title, "score": score, "step": step} | rows.mean().to_dict()
        record("scores", row | difference)


def main(titanic: Path | None = None) -> None:
    sys.path.append(str(RECIPES))
    for region in ("ball", "box"):
        report(f"toy {region}", "w1", (1000, 5000), "toy.py", region)
    for scale in ("mean", "sum", "posterior"):
        report(
            f"linear regression, {scale}",
            "mse",
            (96, 600),
            "linear_regression.py",
            "--scale",
            scale,
        )
        report(
            f"synthetic, {scale}", "accuracy/test", (200, 1000), "synthetic.py", "--scale", scale
        )
        report(f"MAGIC, {scale}", "accuracy/test", (200, 1000), "magic_gamma.py", "--scale", scale)
        if titanic:
            report(
                f"Titanic, {scale}",
                "accuracy/test",
                (15, 195, 1500),
                "titanic.py",
                titanic,
                "--scale",
                scale,
            )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--titanic", type=Path, help="your copy of Kaggle's train.csv")
    main(**vars(arguments.parse_args()))
