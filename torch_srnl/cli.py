"""The ``torch-srnl`` command."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_srnl import __version__
from torch_srnl.tabular import InputError, output
from torch_srnl.tabular.constraint import FORMS, parse_bound
from torch_srnl.tabular.fit import Request, fit_table
from torch_srnl.tabular.predict import predict_file
from torch_srnl.tabular.rows import SEPARATORS
from torch_srnl.tabular.run import choose_folder
from torch_srnl.tabular.table import Reading, Table, read_table

_DECIMALS = {"point": ".", "comma": ",", None: None}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A fault in the input is one line on stderr and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            options.command(options)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, FloatingPointError) as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0


def _demo(options: argparse.Namespace) -> None:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    columns = [tuple(map(str, column)) for column in (*data.data.T, data.target_names[data.target])]
    notes = [
        "the Wisconsin breast cancer data (Wolberg, Street and Mangasarian), from scikit-learn"
    ]
    table = Table(
        [*map(str, data.feature_names), "diagnosis"],
        columns,
        list(range(len(data.target))),
        True,
        notes,
    )
    request = Request("diagnosis", constraint="ball:5", progress=not options.json)
    _show(fit_table(table, request, choose_folder(options.out, "demo")), options)


def _fit(options: argparse.Namespace) -> None:
    bounds = [parse_bound(text) for text in options.bound]
    bounds += [(name, 0.0, math.inf) for name in options.positive]
    bounds += [(name, -math.inf, 0.0) for name in options.negative]
    if not (options.chains >= 1 and options.draws >= 8 and 0 <= options.seed < 2**32):
        raise InputError(
            "--chains must be at least 1, --draws at least 8, and --seed from 0 to 4294967295"
        )
    shared = (
        "target",
        "task",
        "constraint",
        "drop",
        "keep",
        "categorical",
        "chains",
        "draws",
        "seed",
    )
    reading = _reading(options)
    request = Request(
        **{key: getattr(options, key) for key in shared},
        bounds=bounds,
        decimal=reading.decimal,
        progress=not options.json,
    )
    folder = choose_folder(options.out, options.file.name.split(".")[0] or "fit")
    _show(fit_table(read_table(options.file, reading, [options.target]), request, folder), options)


def _predict(options: argparse.Namespace) -> None:
    if options.out and options.out.exists():
        raise InputError(f"{options.out} exists, and is left as it is; choose another --out")
    table, notes = predict_file(options.run, options.file, _reading(options))
    if options.out:
        output.write_csv(table, options.out)
    if options.json:
        print(json.dumps({"notes": notes, "predictions": table.to_dict("records")}))
        return
    for note in notes:
        _say(note)
    print(
        f"Wrote {len(table)} predictions to {options.out}"
        if options.out
        else output.as_csv(table).rstrip("\n")
    )


def _reading(options: argparse.Namespace) -> Reading:
    return Reading(
        options.encoding,
        options.separator,
        _DECIMALS[options.decimal],
        options.header,
        options.sheet,
    )


def _show(report: dict[str, Any], options: argparse.Namespace) -> None:
    print(json.dumps(report) if options.json else output.describe(report))


def _say(message: str) -> None:
    print(f"torch-srnl: {output.printable(message)}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-srnl", description="Sample a constrained posterior for a table.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,predict}")
    demo = commands.add_parser("demo", help="fit data that comes with scikit-learn")
    fit = commands.add_parser("fit", help="fit a logistic or linear regression to a table")
    predict = commands.add_parser("predict", help="apply a run folder to new rows")
    predict.add_argument("run", type=Path, help="the folder that fit wrote")
    predict.add_argument("--out", type=Path, metavar="FILE", help="a new CSV file (default: print)")
    for subparser, command in ((demo, _demo), (fit, _fit), (predict, _predict)):
        subparser.set_defaults(command=command)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
    for subparser in (demo, fit):
        subparser.add_argument(
            "--out", type=Path, metavar="DIR", help="the run folder (default: under runs/)"
        )
    _add_model_options(fit)
    for subparser in (fit, predict):
        subparser.add_argument(
            "file", type=Path, help="CSV or other delimited text, gzipped or not, or .xlsx"
        )
        reading = subparser.add_argument_group("reading the file, where it cannot be worked out")
        reading.add_argument("--separator", choices=SEPARATORS)
        reading.add_argument("--decimal", choices=("point", "comma"))
        reading.add_argument("--header", action=argparse.BooleanOptionalAction)
        reading.add_argument("--encoding", help="such as cp1251")
        reading.add_argument("--sheet", help="the name of a workbook's sheet")
    return parser


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "--target",
        required=True,
        metavar="NAME_OR_INDEX",
        help="indices count from 0; -1 is the last",
    )
    fit.add_argument(
        "--task", choices=("classification", "regression"), help="default: by the target's values"
    )
    fit.add_argument(
        "--constraint",
        default="none",
        metavar="SET",
        help=f"on the standardised coefficients: {FORMS} (the default)",
    )
    fit.add_argument(
        "--bound",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="bound a coefficient, in the column's own units",
    )
    for option, text in {
        "positive": "keep this column's coefficient at or above zero",
        "negative": "keep it at or below zero",
        "drop": "leave this column out",
        "keep": "use this column although it looks like an identifier",
        "categorical": "treat this column's numbers as labels",
    }.items():
        fit.add_argument(f"--{option}", action="append", default=[], metavar="NAME", help=text)
    fit.add_argument("--chains", type=int, default=Request.chains, help="default: %(default)s")
    fit.add_argument(
        "--draws",
        type=int,
        default=Request.draws,
        help="for each chain, doubled until they agree (default: %(default)s)",
    )
    fit.add_argument("--seed", type=int, default=0, help="of the split and of the sampler")
