"""Run the benchmarks, all or those that are named, and store each one's results in `results/`.

Each takes the options with which it is published. `page.py` then makes the manual's tables.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from datetime import date
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from records import ONE_THREAD, ROWS_VARIABLE, Row, plain_rows, store

ROOT = Path(__file__).parents[1]

LIBRARIES = {"torch", "numba", "triton", "torch-sgld", "posteriors", "blackjax", "numpyro"}
LIBRARIES |= {"jax", "nutpie", "pyro-ppl", "hopsy", "ivon-opt", "torch-srnl"}
"""Those whose versions are stored with the results."""


class Benchmark(NamedTuple):
    """A script with its arguments, in which ``{titanic}`` and the like stand for your own data."""

    command: str
    one_thread: bool = True
    repeats: int = 1
    """The number of new processes, whose rows are told apart by a column ``repeat``."""


NETWORK_METHODS = "--methods {first} ensemble IVON ReflectedSGHMC"

BENCHMARKS = {
    "accuracy": Benchmark("benchmarks/accuracy.py"),
    "laws": Benchmark("benchmarks/laws.py"),
    "laws_exact": Benchmark("benchmarks/laws.py --sampler ReflectedHMC --seeds 0"),
    "generated": Benchmark("benchmarks/generated.py"),
    "tempering": Benchmark("benchmarks/tempering.py"),
    "calibration": Benchmark("benchmarks/calibration.py"),
    "predictive_sd": Benchmark("benchmarks/predictive_sd.py --seeds 1"),
    "spectral_law": Benchmark("benchmarks/spectral.py --law --widths 64 --lr 1e-4"),
    "paper": Benchmark("benchmarks/paper.py --titanic {titanic}"),
    "magic": Benchmark("recipes/magic_posterior.py"),
    "uci": Benchmark("benchmarks/uci.py {uci}"),
    "networks": Benchmark("benchmarks/networks.py --seeds 1 3"),
    "monotone": Benchmark("recipes/monotone_network.py --seeds 3"),
    "fashion": Benchmark(
        "recipes/fashion_mnist.py --data {images} --seeds 3 --unseen 2 "
        + NETWORK_METHODS.format(first="SGD")
    ),
    "lora": Benchmark(
        "recipes/lora.py --seeds 3 --unseen 5 " + NETWORK_METHODS.format(first="Adam")
    ),
    "counts": Benchmark("benchmarks/counts.py"),
    "race": Benchmark("benchmarks/race.py --seeds 0"),
    "efficiency": Benchmark("benchmarks/efficiency.py --titanic {titanic}"),
    "many_walls": Benchmark(
        "benchmarks/many_walls.py gaussian-128 poisson-128 truncated-5000 simplices-1500 "
        "orthant-1000 hierarchy-1000 lkj-10 slopes-100"
    ),
    "large_image": Benchmark("benchmarks/many_walls.py gaussian-256"),
    "flux": Benchmark("benchmarks/flux.py"),
    "genome": Benchmark("benchmarks/genome.py"),
    "concave": Benchmark("benchmarks/concave.py"),
    "topics": Benchmark("benchmarks/topics.py"),
    "skews": Benchmark("benchmarks/skews.py"),
    "warm_up_time": Benchmark("benchmarks/warm_up_time.py"),
    "overhead": Benchmark("benchmarks/overhead.py"),
    "spectral": Benchmark("benchmarks/spectral.py"),
    "prediction": Benchmark("benchmarks/prediction.py"),
    "speed": Benchmark("benchmarks/speed.py", one_thread=False, repeats=3),
    "scaling": Benchmark("benchmarks/scaling.py", one_thread=False),
    "tables": Benchmark("benchmarks/tables.py", one_thread=False),
}


def machine() -> str:
    """The processor, with the family that tells a virtual machine's generation on Linux."""
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    fields = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", info, re.M))
    name = fields.get("model name") or platform.processor()
    family = f" (family {fields['cpu family']})" if "cpu family" in fields else ""
    return f"{name}{family}, {os.cpu_count()} cores, {platform.system()}"


def setting(benchmark: Benchmark) -> Row:
    names = {each.name.lower().replace("_", "-"): each for each in reversed([*distributions()])}
    versions = {name: names[name].version for name in sorted(LIBRARIES & set(names))}
    return {
        "command": benchmark.command,
        "date": date.today().isoformat(),
        "machine": machine(),
        "versions": {"python": platform.python_version()} | versions,
    }


def rows_of_one_run(benchmark: Benchmark, data: dict[str, Path]) -> list[Row]:
    """A benchmark's rows come through `record`, and a recipe's from its ``results.csv``."""
    with tempfile.TemporaryDirectory() as folder:
        recorded, is_recipe = Path(folder, "rows.jsonl"), benchmark.command.startswith("recipes")
        words = [word.format(**data) for word in benchmark.command.split()]
        words += ["--out", folder] if is_recipe else []
        environment = os.environ | {ROWS_VARIABLE: str(recorded)}
        environment |= ONE_THREAD if benchmark.one_thread else {}
        subprocess.run([sys.executable, *words], cwd=ROOT, env=environment, check=True)
        if is_recipe:
            return plain_rows("results", pd.read_csv(Path(folder, "results.csv")))
        return [json.loads(line) for line in recorded.read_text().splitlines()]


def measure(name: str, data: dict[str, Path]) -> None:
    benchmark, started, rows = BENCHMARKS[name], time.perf_counter(), []
    for repeat in range(benchmark.repeats):
        label = {"repeat": repeat} if benchmark.repeats > 1 else {}
        rows += [row | label for row in rows_of_one_run(benchmark, data)]
    minutes = round((time.perf_counter() - started) / 60, 1)
    store(name, setting(benchmark) | {"minutes": minutes}, rows)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    arguments.add_argument("--titanic", type=Path, help="your copy of Kaggle's train.csv")
    arguments.add_argument("--uci", type=Path, help="the folder of tables that uci.py describes")
    arguments.add_argument(
        "--images", type=Path, default=Path("runs/data"), help="torchvision's root folder"
    )
    arguments.add_argument("--device", help="run speed there, and only print its results")
    arguments.add_argument("--backend", help="the same for a back end")
    options = vars(arguments.parse_args())
    elsewhere = [f"--{key}={value}" for key in ("device", "backend") if (value := options.pop(key))]
    names = options.pop("names") or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        arguments.error(f"no benchmark is called {unknown.pop()!r}")
    data = {key: path.resolve() for key, path in options.items() if path}
    for name in names:
        if lacking := set(re.findall(r"{(\w+)}", BENCHMARKS[name].command)) - set(data):
            print(f"Skipping {name}, which needs --{lacking.pop()}.", file=sys.stderr)
        elif name == "speed" and elsewhere:
            subprocess.run([sys.executable, ROOT / "benchmarks/speed.py", *elsewhere], check=True)
        else:
            measure(name, data)


if __name__ == "__main__":
    main()
