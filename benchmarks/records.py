"""How a benchmark hands over its results, and how they are stored.

A benchmark calls `record`, which prints. Under `run.py` the rows also go to the benchmark's file in
``results/``, so a script that is run by hand with other options never changes a published figure.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).with_name("results")

ROWS_VARIABLE = "TORCH_SRNL_BENCHMARK_ROWS"
"""The environment variable that names the file to which `record` appends."""

STORED_DIGITS = 5

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
    "NPROC": "1",  # sizes XLA's pools
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}

Row = dict[str, Any]


def record(table: str, rows: Mapping[str, Any] | pd.DataFrame) -> None:
    """Report one row of a table, or a frame of them, whose index becomes columns if it is named."""
    if isinstance(rows, pd.DataFrame):
        frame = rows.reset_index() if any(rows.index.names) else rows
        text = frame.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        print(f"\n{table}\n{text}", flush=True)
    else:
        frame = pd.DataFrame([rows])
        cells = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows.items())
        print(*cells, sep=" | ", flush=True)
    if path := os.environ.get(ROWS_VARIABLE):
        with open(path, "a") as file:
            file.writelines(json.dumps(row) + "\n" for row in plain_rows(table, frame))


def plain_rows(table: str, frame: pd.DataFrame) -> list[Row]:
    """The frame's rows as JSON takes them: rounded, and without missing or infinite values."""
    rows = json.loads(frame.to_json(orient="records", double_precision=15))
    return [
        {"table": table} | {key: _rounded(value) for key, value in row.items() if value is not None}
        for row in rows
    ]


def _rounded(value: Any) -> Any:
    return float(f"{value:.{STORED_DIGITS}g}") if isinstance(value, float) else value


def store(name: str, setting: Row, rows: list[Row]) -> None:
    """Replace a benchmark's results. The file's first line says how they were measured."""
    RESULTS.mkdir(exist_ok=True)
    lines = (json.dumps(each, ensure_ascii=False) + "\n" for each in [setting, *rows])
    (RESULTS / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")


def load(name: str) -> tuple[Row, dict[str, pd.DataFrame]]:
    """How a benchmark was measured, and its tables by name."""
    lines = (RESULTS / f"{name}.jsonl").read_text(encoding="utf-8").splitlines()
    setting, *rows = map(json.loads, lines)
    tables: dict[str, list[Row]] = {}
    for row in rows:
        tables.setdefault(row.pop("table"), []).append(row)
    return setting, {table: pd.DataFrame(own) for table, own in tables.items()}
