"""Files as people save them give the same features as a clean one."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from tests.tabular.files import design_of
from torch_srnl.tabular import InputError
from torch_srnl.tabular.numbers import parse_quantity

_random = np.random.default_rng(0)
ROWS = [
    [
        f"{_random.normal():.2f}",
        str(_random.integers(900, 9000)),
        ["Köln", "Genève", "Oslo"][k % 3],
        ["no", "yes"][k % 2],
    ]
    for k in range(40)
]
ROWS[5][0] = ""
CLEAN = "größe,income,city,bought\n" + "".join(",".join(row) + "\n" for row in ROWS)
BODY = CLEAN.split("\n", 1)[1]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def matrix(tmp_path, content, target="-1", **options):
    design = design_of(tmp_path, content, target, **options)
    return np.column_stack([design.X, design.y])


def arff(quote):
    declared = "@RELATION r\n@attribute 'größe' real\n@attribute income integer\n"
    declared += "@attribute city string\n@attribute bought{no,yes}\n\n@data\n"
    rows = (f"{a or '?'}, {b}, {quote}{c}{quote}, {d}\n% a, b\n" for a, b, c, d in ROWS)
    return "% one, two\n" * 50 + declared + "".join(rows)


def summary_row(label, function):
    size, income = (function([float(row[k]) for row in ROWS if row[k]]) for k in (0, 1))
    return f"{size:.2f},{income:.1f},{label},\n"


VARIANTS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("\n,", "\n?,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and no header": EUROPEAN.split("\n", 1)[1],
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": re.sub(r",(\d)(\d{3}),", r',"$\1,\2",', CLEAN),
    "european thousands": re.sub(r";(\d)(\d{3});", r";\1.\2;", EUROPEAN),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "one line in a code page": CLEAN.encode().replace("Köln".encode(), b"K\xf6ln", 1),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no header": BODY,
    "title": "Sales, by town\nExported 2024-01-05\n\n" + CLEAN,
    "padded title": "Sales,,,\nYear,2024,,\n,,,\n" + CLEAN,
    "title and no header": "Sales\n" + BODY,
    "separator line": "sep=;\n" + EUROPEAN,
    "units": CLEAN.replace("\n", "\nm,EUR,,\n", 1),
    "blank rows": CLEAN.replace("\n", "\n\n ,,,\n"),
    "padded": CLEAN.replace(",", " ,\u00a0 "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.split("\n")[0] + "\n" + BODY.replace("\n", ",\n"),
    "row names as R writes them": CLEAN.split("\n")[0]
    + "".join(f"\n{k + 1}," + ",".join(r) for k, r in enumerate(ROWS)),
    "question marks": CLEAN.replace("\n,", "\n?,"),
    "NA": CLEAN.replace("\n,", "\nNA,"),
    "letter case": CLEAN.replace("yes", "YES", 7)
    .replace("no\n", "No\n", 3)
    .replace("Oslo", "oslo.", 2),
    "letters": CLEAN.replace("yes", "h").replace("no\n", "G\n"),
    "numbers": CLEAN.replace("yes", "2", 5).replace("yes", "2.0").replace("no\n", "1\n"),
    "total": CLEAN + "Total,123456,,\n",
    "total and more": CLEAN + "Total (all towns),1,,\nAverage,2,,\nSource: a survey, 2024\n",
    "total with no label": CLEAN + summary_row("", sum),
    "total on top": CLEAN.replace("\n", "\n" + summary_row("World", sum), 1),
    "mean with no label": CLEAN + summary_row("", np.mean),
    "total and mean": CLEAN + summary_row("Summe", sum) + summary_row("Mean of all", np.mean),
    "source": CLEAN + "\nSource: own survey\n* provisional,,,\n(40 rows)\n",
    "comments": CLEAN.replace("yes\n", "yes\n# checked\n", 3),
    "rows in quotes": re.sub(r"(?m)^(.+)$", r'"\1"', EUROPEAN.replace("Oslo", '""Oslo""')),
    "units in cells": re.sub(r"(\.\d\d),(\d+),", r"\1 m,\2 USD,", CLEAN),
    "units and decimal commas": re.sub(r"(,\d\d);", r"\1kg;", EUROPEAN),
    "ARFF": arff("'"),
    "ARFF with double quotes": arff('"'),
    "Parquet": pd.read_csv(io.StringIO(CLEAN)).set_axis(np.arange(40) ** 2).to_parquet(),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return matrix(tmp_path_factory.mktemp("clean"), CLEAN)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(tmp_path, clean, name):
    design = design_of(tmp_path, VARIANTS[name])
    np.testing.assert_array_equal(np.column_stack([design.X, design.y]), clean)
    assert ("größe" in design.schema.columns) == ("no header" not in name)


def test_a_workbook(tmp_path):
    expected, book = matrix(tmp_path, CLEAN), Workbook()
    for row in [["Sales"], [], CLEAN.split("\n")[0].split(",")] + [
        [float(a) if a else None, int(b), c, d] for a, b, c, d in ROWS
    ]:
        book.active.append(row)
    book.save(tmp_path / "table.dat")
    np.testing.assert_array_equal(matrix(tmp_path, None), expected)
    book.create_sheet("more").append([1])
    book.save(tmp_path / "table.dat")
    with pytest.raises(InputError, match="--sheet"):
        matrix(tmp_path, None)
    np.testing.assert_array_equal(matrix(tmp_path, None, sheet="Sheet"), expected)
    np.testing.assert_array_equal(matrix(tmp_path, None, "bought"), expected)


@pytest.mark.parametrize("target", ["bought", " Bought", "3", "-1"])
def test_targets_by_name_or_index(tmp_path, target):
    assert matrix(tmp_path, CLEAN, target)[:, -1].tolist() == [0, 1] * 20


def numbered(make):
    return "".join(f"{make(k)},{k % 7}.5,{k % 2}\n" for k in range(1200))


FAULTS = {
    "the file is empty": "\n\n",
    "header but no rows": "a,b,c\n",
    "line 4 is ragged: it has 5 cells": CLEAN.replace("Oslo", "Oslo,Norway", 1),
    "line 1 is ragged": "1.5,3\n" + BODY,
    "line 4 (opens a quote|is ragged)": CLEAN.replace("Oslo", '"Oslo', 1),
    "only one class, 'no'": CLEAN.replace("yes", "no"),
    "line 3: 'yse'.*only once": CLEAN.replace("yes", "yse", 1),
    "line 7: 'abc' in column 'größe' is not a number": CLEAN.replace("\n,", "\nabc,"),
    "line 7: 'inf'.*infinite": CLEAN.replace("\n,", "\ninf,"),
    "decimal or a thousands comma": "a;b\n"
    + "".join(f"{k + 1},{k + 100};{k % 2}\n" for k in range(20)),
    "could be a header or data": "7,3,kind\n"
    + "".join(f"{k},{k % 5},{'ab'[k % 2]}\n" for k in range(20)),
    "separator could be": "a,b;c\n" * 20,
    "binary data": bytes(range(256)),
    "damaged gzip": gzip.compress(CLEAN.encode())[:60],
    "not a readable .xlsx": b"PK\x03\x04 nothing",
    "1201 columns; the limit is 1000": "1," * 1200 + "1\n",
    "line 7: '<0.5' in column 'größe' is not a number": CLEAN.replace("\n,", "\n<0.5,"),
    "line 7: '3x' in column 'größe' is not a number": CLEAN.replace("\n,", "\n3x,"),
    "'70 g'.* is not in 'kg'": re.sub(r"(\.\d\d),", r"\1 kg,", CLEAN).replace("\n,", "\n70 g,"),
    "'900'.* is not in 'k'": re.sub(r"(\.\d\d),", r"\1k,", CLEAN).replace("\n,", "\n900,"),
    "'45'.* is not in '%'": re.sub(r"(\.\d\d),", r"\1%,", CLEAN).replace("\n,", "\n45,"),
    "'unknown'.* is a word among numbers": "x,y\n1,unknown\n2,unknown\n"
    + "".join(f"{k}.5,{k % 5}\n" for k in range(40)),
    "line 4 is a sparse row": "@relation r\n@attribute a real\n@data\n{1 1}\n",
    "line 58 is ragged.*declares 4": arff("").replace("Köln", "Köln, DE", 1),
    "not a readable Parquet": b"PAR1\0 nothing",
    "more than 500 features": "a,b,c,d,e,f,x,y\n"
    + numbered(lambda k: ",".join([f"c{k % 99}"] * 6)),
    "at least 10 are needed": "".join(CLEAN.splitlines(True)[:6]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(tmp_path, message):
    with pytest.raises(InputError, match=message):
        matrix(tmp_path, FAULTS[message])


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1 234,5", ",", 1234.5),
        ("(12.5)", ".", -12.5),
        ("\u22121E-3", ".", -1e-3),
        ("45%", ".", 0.45),
        ("-7,1 %", ",", -0.071),
        ("EUR 3", ".", 3),
        ("21.5 °C", ".", 21.5),
        ("1'000", ".", 1000),
        ("1,23", ".", None),
        ("1_0", ".", None),
        ("1-2", ".", None),
    ],
)
def test_numbers(cell, decimal, value):
    found = parse_quantity(cell, decimal)
    assert (found and found.value) == value
