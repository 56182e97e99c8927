"""Files as people save them give the same features as a clean one."""

import gzip
import re

import numpy as np
import pytest
from openpyxl import Workbook

from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import Columns
from torch_srnl.tabular.encoding import learn_features
from torch_srnl.tabular.numbers import parse_number
from torch_srnl.tabular.table import Reading, read_table
from torch_srnl.tabular.target import read_target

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


def prepare(tmp_path, content, target="-1", task=None, **reading):
    path = tmp_path / "table.dat"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(path, Reading(**reading), [target])
    columns, index = Columns(table, reading.get("decimal")), table.find(target, "the target")
    _, y, train, _ = read_target(columns, index, task, 0)
    features, dropped = learn_features(
        columns, [k for k in range(len(table.names)) if k != index], train, (), ()
    )
    return (
        np.column_stack([*(feature.encode(columns, k, []) for k, feature in features.items()), y]),
        table,
        dropped,
    )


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
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(tmp_path, name):
    expected = prepare(tmp_path, CLEAN)[0]
    found, table, _ = prepare(tmp_path, VARIANTS[name])
    np.testing.assert_array_equal(found, expected)
    assert table.named == ("no header" not in name)
    assert ("größe" in table.names) == table.named


def test_a_workbook(tmp_path):
    expected, book = prepare(tmp_path, CLEAN)[0], Workbook()
    for row in [["Sales"], [], CLEAN.split("\n")[0].split(",")] + [
        [float(a) if a else None, int(b), c, d] for a, b, c, d in ROWS
    ]:
        book.active.append(row)
    book.save(tmp_path / "table.dat")
    np.testing.assert_array_equal(prepare(tmp_path, None)[0], expected)
    book.create_sheet("more").append([1])
    book.save(tmp_path / "table.dat")
    with pytest.raises(InputError, match="--sheet"):
        prepare(tmp_path, None)
    np.testing.assert_array_equal(prepare(tmp_path, None, sheet="Sheet")[0], expected)


@pytest.mark.parametrize("target", ["bought", " Bought", "3", "-1"])
def test_targets_by_name_or_index(tmp_path, target):
    assert prepare(tmp_path, CLEAN, target)[0][:, -1].tolist() == [0, 1] * 20


def numbered(make):
    return "".join(f"{make(k)},{k % 7}.5,{k % 2}\n" for k in range(1200))


FAULTS = {
    "the file is empty": "\n\n",
    "header but no rows": "a,b,c\n",
    "line 4 is ragged: it has 5 cells": CLEAN.replace("Oslo", "Oslo,Norway", 1),
    "line 1 is ragged": "1.5,3\n" + BODY,
    "line 4 (opens a quote|is ragged)": CLEAN.replace("Oslo", '"Oslo', 1),
    "only one class, 'no'": CLEAN.replace("yes", "no"),
    "line 3: the class 'yse'.*only once": CLEAN.replace("yes", "yse", 1),
    "line 7: 'abc' in column 'größe' is not a number": CLEAN.replace("\n,", "\nabc,"),
    "line 7: 'inf'.*infinite": CLEAN.replace("\n,", "\ninf,"),
    "2 columns are named 'city'": CLEAN.replace("income", "city"),
    "decimal or a thousands comma": "a;b\n"
    + "".join(f"{k + 1},{k + 100};{k % 2}\n" for k in range(20)),
    "could be a header or data": "2019,2020,kind\n"
    + "".join(f"{k},{k % 5},{'ab'[k % 2]}\n" for k in range(20)),
    "separator could be": "a,b;c\n" * 20,
    "binary data": bytes(range(256)),
    "damaged gzip": gzip.compress(CLEAN.encode())[:60],
    "not a readable .xlsx": b"PK\x03\x04 nothing",
    "1201 columns; the limit is 1000": "1," * 1200 + "1\n",
    "150 categories; the limit is 100": "kind,x,y\n" + numbered(lambda k: f"c{k % 150}"),
    "more than 500 features": "a,b,c,d,e,f,x,y\n"
    + numbered(lambda k: ",".join([f"c{k % 99}"] * 6)),
    "at least 10 are needed": "".join(CLEAN.splitlines(True)[:6]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(tmp_path, message):
    with pytest.raises(InputError, match=message):
        prepare(tmp_path, FAULTS[message])


def test_identifiers_text_and_constants_are_dropped_with_a_reason(tmp_path):
    rows = "".join(f"{k},{7 * k + 3},note {k},1,,{k * k},{k % 2}\n" for k in range(30))
    dropped = prepare(tmp_path, "n,CustomerID,comment,one,nothing,paid,y\n" + rows)[2]
    assert {name: reason[:8] for name, reason in dropped.items()} == {
        "n": "an ident",
        "CustomerID": "an ident",
        "comment": "an ident",
        "one": "constant",
        "nothing": "empty",
    }


def test_the_test_rows_have_no_say_in_the_encoding(tmp_path):
    table = prepare(tmp_path, CLEAN)[1]
    train = np.arange(30)
    before = learn_features(Columns(table, None), [0, 2], train, (), ())
    table.columns[0] = table.columns[0][:30] + ("1000",) * 10
    table.columns[2] = table.columns[2][:30] + ("Paris",) * 10
    assert learn_features(Columns(table, None), [0, 2], train, (), ()) == before


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1 234,5", ",", 1234.5),
        ("(12.5)", ".", -12.5),
        ("\u22121E-3", ".", -1e-3),
        ("45%", ".", 45),
        ("1'000", ".", 1000),
        ("1,23", ".", None),
        ("1_0", ".", None),
        ("1-2", ".", None),
    ],
)
def test_numbers(cell, decimal, value):
    assert parse_number(cell, decimal) == value
