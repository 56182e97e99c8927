"""The ``torch-srnl`` command. Each stage imports what it needs, so that faults show at once."""

from __future__ import annotations

import argparse
import gc
import json
import math
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from torch_srnl import __version__
from torch_srnl.tabular import InputError, memory, output
from torch_srnl.tabular.options import (
    SAMPLERS,
    SEPARATORS,
    SETS,
    Reading,
    Request,
    joined_lines,
    parse_bound,
)

if TYPE_CHECKING:
    from torch_srnl.tabular.table import Table

_DECIMALS = {"point": ".", "comma": ",", None: None}

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""The garbage collector's threshold; see `run`."""

_BY_A_SIGNAL = 128
"""A shell reports a program that a signal ended by this plus the signal's number."""


class _Stopped(BaseException):
    """A signal asked the command to end. Its number is the argument."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input or a lack of memory is one line on stderr and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings(), _stopping_on_signals():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            options.command(options)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if memory.is_out_of_memory(error):
            traceback.clear_frames(error.__traceback__)  # their arrays leave no room to print
            _say(f"error: out of memory; {memory.ADVICE}")
        elif isinstance(error, ValueError | OSError | FloatingPointError):
            _say(f"error: {error}")
        else:
            raise
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return _BY_A_SIGNAL + signal.SIGINT
    except _Stopped as stop:
        _say(f"stopped by {signal.Signals(stop.args[0]).name}")
        return _BY_A_SIGNAL + stop.args[0]
    return 0


def run() -> NoReturn:
    """`main` as a process of its own.

    Loading torch makes a million objects that never die. Looking among them for garbage, then and
    at the exit, would take a quarter of a small run's time.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    raise SystemExit(status)


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into an exception, so that an unfinished run is taken back."""

    def stop(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the cleaning short
        raise _Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [n for n in numbers if in_main_thread and signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _demo(options: argparse.Namespace) -> None:
    from torch_srnl.tabular.demo import breast_cancer

    request = Request(
        "diagnosis", constraint="ball:5", chains=16, draws=250, progress=not options.json
    )
    _fit_table(breast_cancer(), Reading(), request, "demo", options)


def _fit(options: argparse.Namespace) -> None:
    bounds = [parse_bound(text) for text in options.bound]
    bounds += [(name, 0.0, math.inf) for name in options.positive]
    bounds += [(name, -math.inf, 0.0) for name in options.negative]
    request = _filled(Request, options, bounds=bounds, progress=not options.json)

    from torch_srnl.tabular.table import read_table

    reading, name = _reading(options), options.file.name.split(".")[0] or "fit"
    _fit_table(read_table(options.file, reading, [options.target]), reading, request, name, options)


def _fit_table(
    table: Table, reading: Reading, request: Request, name: str, options: argparse.Namespace
) -> None:
    from torch_srnl.tabular.design import prepare
    from torch_srnl.tabular.run import choose_folder

    folder, design = choose_folder(options.out, name), prepare(table, reading, request)
    table.columns.clear()  # a large file's text need not stay in memory

    from torch_srnl.tabular.sampling import fit

    report = fit(design, request, folder)
    for warning in report["warnings"]:
        _say(f"warning: {warning}")
    print(json.dumps(report) if options.json else output.describe(report))


def _predict(options: argparse.Namespace) -> None:
    if options.out and options.out.exists():
        raise InputError(f"{options.out} exists, and is left as it is; choose another --out")

    from torch_srnl.tabular.predict import predict_file

    table, notes, doubts = predict_file(options.run, options.file, _reading(options))
    if options.out:
        output.write_csv(table, options.out)
    for message in [*(() if options.json else notes), *(f"warning: {each}" for each in doubts)]:
        _say(message)
    if options.json:
        rows = table.to_dict("records")
        print(json.dumps({"notes": notes, "warnings": doubts, "predictions": rows}))
    elif options.out:
        print(f"Wrote {len(table)} predictions to {options.out}")
    else:
        print(output.as_csv(table), end="")


def _reading(options: argparse.Namespace) -> Reading:
    skip_lines = joined_lines(options.skip_lines or ())
    return _filled(Reading, options, decimal=_DECIMALS[options.decimal], skip_lines=skip_lines)


def _filled(kind: type, options: argparse.Namespace, **others: Any) -> Any:
    """A dataclass, from the options that have its fields' names."""
    names = {field.name for field in fields(kind)} - others.keys()
    return kind(**{name: getattr(options, name) for name in names}, **others)


def _say(message: str) -> None:
    print(f"torch-srnl: {output.printable(message)}", file=sys.stderr)


_OF_READING = dict.fromkeys(("--hea", "--head", "--heade"), "--header") | {"--no": "--no-header"}
_ABBREVIATIONS = {
    "fit": _OF_READING | {"--b": "--bound", "--p": "--positive"},
    "predict": _OF_READING | {"--d": "--decimal", "--n": "--no-header"},
}
"""Abbreviations that had one meaning in a release, and keep it although newer flags begin alike."""


class _Parser(argparse.ArgumentParser):
    abbreviations: Mapping[str, str] = {}

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = (word.partition("=") for word in (sys.argv[1:] if args is None else args))
        whole = [self.abbreviations.get(flag, flag) + sign + value for flag, sign, value in words]
        return super().parse_known_args(whole, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


_NAMES_HELP = (
    "A NAME is a column's name or its index. Failing that, it is a shell pattern, "
    "such as 'dose_*' or 'town=R*'. Brackets that match nothing as a pattern are "
    "tried as plain text, as in '* [mg]'. The report lists what a pattern matched, "
    "and one that matches nothing is refused. An option that takes a NAME may be "
    "repeated."
)


def _parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(prog="torch-srnl", description="Sample a constrained posterior for a table.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,predict}")
    demo = commands.add_parser("demo", help="fit data that comes with scikit-learn")
    fit = commands.add_parser(
        "fit",
        help="fit a logistic or linear regression to a table",
        epilog=_NAMES_HELP,
    )
    predict = commands.add_parser("predict", help="apply a run folder to new rows")
    predict.add_argument("run", type=Path, help="the folder that fit wrote")
    predict.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a new CSV file for the predictions (default: print them)",
    )
    for subparser, command in ((demo, _demo), (fit, _fit), (predict, _predict)):
        subparser.set_defaults(command=command)
    predict.add_argument(
        "--json",
        action="store_true",
        help="print one JSON object, with predictions, notes and warnings",
    )
    for subparser in (demo, fit):
        subparser.add_argument(
            "--json",
            action="store_true",
            help="print the report as one JSON object, with test.accuracy or test.mse, max_rhat, "
            "coefficients, warnings and more",
        )
        subparser.add_argument(
            "--out",
            type=Path,
            metavar="DIR",
            help="the run folder; one that already holds a run is refused (default: a new one "
            "under runs/)",
        )
    _add_model_options(fit)
    _add_run_options(fit)
    for subparser in (fit, predict):
        subparser.add_argument(
            "file",
            type=Path,
            help="CSV or other delimited text, gzipped or not, .xlsx, ARFF or Parquet",
        )
        _add_reading_options(subparser)
    for name, abbreviations in _ABBREVIATIONS.items():
        commands.choices[name].abbreviations = abbreviations
    return parser


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading the file, where it cannot be worked out")
    reading.add_argument(
        "--separator", choices=SEPARATORS, help="what separates the cells of a row"
    )
    reading.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    reading.add_argument(
        "--dates",
        choices=("day-first", "month-first", "year-first"),
        help="the order of the parts of a date such as 01/02/03",
    )
    reading.add_argument(
        "--latest-year",
        type=int,
        metavar="YEAR",
        help="the last year that two digits can stand for (default: by the column's years)",
    )
    reading.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns"
    )
    reading.add_argument(
        "--header-line",
        type=int,
        metavar="N",
        help="the line or the sheet's row that has the names, from 1; those above are skipped",
    )
    reading.add_argument(
        "--skip-lines",
        action="append",
        metavar="N_OR_LINES",
        help="leave out the first N lines, or lines counted from 1, such as 2-3,40,100- (40-40 "
        "is line 40 alone); it may be repeated",
    )
    reading.add_argument("--encoding", help="the text's encoding, such as cp1251")
    reading.add_argument("--sheet", help="the name of a workbook's sheet")
    for option, text in {
        "missing": "a further code for a missing value, such as -999",
        "not-missing": "read this usual code for a missing value, such as NA, as a label",
    }.items():
        reading.add_argument(f"--{option}", action="append", default=[], metavar="CODE", help=text)
    reading.add_argument("--all-rows", action="store_true", help="keep rows that look like totals")


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "--target",
        required=True,
        metavar="NAME_OR_INDEX",
        help="the column to predict, by its name or its index from 0; -1 is the last",
    )
    fit.add_argument(
        "--task",
        choices=("classification", "regression"),
        help="by default it is classification if the target holds words, two values, or up to "
        "ten recurring whole numbers",
    )
    fit.add_argument(
        "--constraint",
        default="none",
        metavar="SET",
        help=f"one of {SETS} (the default). "
        "It acts on the standardised coefficients: log odds, or sds of the target, per sd "
        "of a numeric column or per category. The intercept is never constrained",
    )
    fit.add_argument(
        "--bound",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="bound a column's coefficients, in log odds or units of the target per unit of "
        "the column. Either end may be left out. COLUMN=LEVEL as the NAME bounds one "
        "category",
    )
    for option, text in {
        "positive": "keep this column's coefficients at or above zero",
        "negative": "keep this column's coefficients at or below zero",
        "drop": "leave this column out",
        "keep": "use this column's numbers as numbers, although they look like an identifier, a "
        "code or dates; for a date, keep the parts that other columns already give",
        "categorical": "treat this column's numbers as labels",
        "verbatim": "keep this column's labels apart if they differ in case, as Aa and aa do",
    }.items():
        fit.add_argument(f"--{option}", action="append", default=[], metavar="NAME", help=text)
    fit.add_argument(
        "--prior-scale",
        type=float,
        default=Request.prior_scale,
        metavar="SD",
        help="the sd of the Gaussian prior on a standardised coefficient; inf is flat "
        "(default: %(default)s)",
    )
    fit.add_argument(
        "--bayes-factor",
        action="store_true",
        help="also report the Bayes factor of the constraint and the bounds against none, on "
        "the training rows, which takes much longer. In JSON it is log_bayes_factor, with "
        "log_bayes_factor_se",
    )


def _add_run_options(fit: argparse.ArgumentParser) -> None:
    run = fit.add_argument_group("the run")
    run.add_argument(
        "--sampler",
        choices=SAMPLERS,
        default=Request.sampler,
        help="the default, auto, is the exact ReflectedHMC, or ReflectedSGHMC on minibatches "
        "for a classification of more than 50,000 distinct rows",
    )
    for name, text in {
        "bias": "the target for the error of a sampler that is not exact",
        "chains": "the number of chains",
        "draws": "the draws of each chain, which are doubled until the chains converge",
        "max_draws": "the number at which that doubling stops",
        "seed": "the seed of the sampler, and of the split into training and test rows",
    }.items():
        default, flag = getattr(Request, name), "--" + name.replace("_", "-")
        run.add_argument(
            flag, type=type(default), default=default, help=f"{text} (default: {default})"
        )
