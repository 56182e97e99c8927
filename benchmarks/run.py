"""Run the benchmarks: all of them, or those that are named."""

import argparse
import subprocess
import sys
from pathlib import Path

NAMES = (
    "speed",
    "counts",
    "flux",
    "genome",
    "concave",
    "scaling",
    "accuracy",
    "laws",
    "generated",
    "warm_up_time",
    "race",
    "overhead",
    "tempering",
    "prediction",
    "many_walls",
    "efficiency",
    "topics",
    "networks",
    "spectral",
    "predictive_sd",
    "skews",
    "paper",
    "tables",
    "calibration",
)

if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    arguments.add_argument("--device", default="cpu", help="for speed")
    arguments.add_argument("--backend", default="auto", help="for speed")
    arguments.add_argument(
        "--titanic", help="your copy of Kaggle's train.csv, for efficiency and paper"
    )
    options = arguments.parse_args()
    if unknown := set(options.names) - set(NAMES):
        arguments.error(f"no benchmark is called {unknown.pop()!r}")
    titanic = ["--titanic", options.titanic] if options.titanic else []
    extra = {
        "speed": ["--device", options.device, "--backend", options.backend],
        "efficiency": titanic,
        "paper": titanic,
    }
    for name in options.names or NAMES:
        subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py"), *extra.get(name, [])],
            check=True,
        )
