"""Rows above and below the data that describe the columns, and advice that points the right way."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from tests.tabular.files import design_of, labels_of, values_of
from torch_srnl import cli
from torch_srnl.tabular import InputError
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.predict import predict_file
from torch_srnl.tabular.table import read_table

ROWS = 60
VALUES = np.random.default_rng(0).normal([10, 5, 5], [2, 1, 5], (ROWS, 3)).round(2)
LINES = [",".join(map(str, row)) + "\n" for row in VALUES]
BODY = "".join(LINES)
SAMPLES = "".join(f"S{k},{line}" for k, line in enumerate(LINES))
MEAN, SD = VALUES.mean(0), VALUES.std(0, ddof=1)
STATISTICS = {
    "Total": VALUES.sum(0),
    "Mean": MEAN,
    "Moyenne": MEAN,
    "SD": SD,
    "Écart": SD,
    "SEM": SD / ROWS**0.5,
    "CV%": 100 * SD / MEAN,
    "Min": VALUES.min(0),
    "Max": VALUES.max(0),
    "n": [ROWS] * 3,
    "Skew": [0.3, -0.7, 0.1],
}


def with_footer(labels):
    rows = (",".join([k, *(f"{x:.2f}" for x in STATISTICS[k])]) + "\n" for k in labels.split())
    return "sample,a,b,y\n" + SAMPLES + "".join(rows)


def advice_of(design):
    return [note for note in design.notes if "--skip-lines" in note]


@pytest.mark.parametrize(
    "labels",
    [
        "Mean SD Min Max n",
        "Mean SD SEM",
        "Mean SD CV%",
        "Total n",
        "n Mean SD",
        "Min Max n",
        "Moyenne Écart n",
    ],
)
def test_a_footer_of_statistics_is_skipped(tmp_path, labels):
    design = design_of(tmp_path, with_footer(labels))
    assert (design.y.tolist(), advice_of(design)) == (VALUES[:, 2].tolist(), [])
    assert f"{len(labels.split())} rows of totals" in design.reading[-1]


def test_an_unknown_row_in_a_footer_is_kept_and_named(tmp_path):
    design = design_of(tmp_path, with_footer("Mean SD Skew n"))
    assert design.y.tolist() == [*VALUES[:, 2], 0.1]
    assert advice_of(design)[0].endswith("(line 64); if so, pass --skip-lines 64-")


def test_rows_between_subtotals_are_no_footer(tmp_path):
    text = "town,a,b,y\n"
    for k, block in enumerate(np.split(VALUES, 12)):
        rows = [*([f"T{k}", *row] for row in block), [f"T{k} total", *block.sum(0)]]
        text += "".join(",".join(map(str, row)) + "\n" for row in rows)
    design = design_of(tmp_path, text)
    assert (len(design.y), advice_of(design)) == (ROWS, [])


def test_a_name_like_a_statistic_near_the_end_is_data(tmp_path):
    assert len(design_of(tmp_path, with_footer("").replace("S56", "Max")).y) == ROWS


@pytest.mark.parametrize(
    ("values", "lines"),
    [(["6-10", "60-"], [*range(6, 11), 60, 61]), (["2", "0", "5,7"], [1, 2, 5, 7])],
)
def test_repeated_skip_lines_add_up(values, lines):
    words = ["fit", "file", "--target", "y", *(f"--skip-lines={value}" for value in values)]
    spans = cli._reading(cli._parser().parse_args(words)).skipped
    assert [k for k in range(62) if any(k in span for span in spans)] == lines


@pytest.mark.parametrize("rows", ["(1),(2),(3)\n", "[1],[2],[3]\nkg,m,s\n", "kg,m,s\n,(1),(2)\n"])
def test_column_numbers_in_brackets_are_skipped(tmp_path, rows):
    design = design_of(tmp_path, "a,b,y\n" + rows + BODY)
    assert (len(design.y), advice_of(design)) == (ROWS, [])
    assert "further header row" in design.reading[-1]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("a,b,y\n1,2,3\n" + BODY, 2),
        ("a,b,y\nkg,m,s\n1,2,3\n" + BODY, 3),
        ("a,b,y\n(1),(2),(3)\n" + BODY + "4,(7),5\n", 2),
        ("sample,a,b,y\nLOD,9,5,0.1\n" + SAMPLES, 2),
        ("sample,a,b,y\nUnit,g,g,g\nNWG,0.01,0.05,0.1\n" + SAMPLES, 3),
    ],
    ids=["numbers", "after units", "or minus signs", "a limit", "unlike the data"],
)
def test_a_doubtful_first_row_is_kept_and_named(tmp_path, text, line):
    design = design_of(tmp_path, text, "y")
    [note] = advice_of(design)
    assert len(design.y) > ROWS
    assert note.endswith(f"--skip-lines {line}-{line}")


@pytest.fixture
def warnings_for(tmp_path, monkeypatch):
    """Those of `predict` for new rows with these headings, after a run with those."""
    monkeypatch.setattr("torch_srnl.tabular.sampling.predict", lambda *_: ({}, True))

    def call(fitted, new):
        design_of(tmp_path, fitted + BODY, "y").schema.save(tmp_path)
        (tmp_path / "new.csv").write_text(new + "7,6\n8,6\n")
        return predict_file(tmp_path, tmp_path / "new.csv", Reading()).warnings

    return call


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ("a,b,y\nkg,m,s\n", "a,b\nlb,m\n"),
        ("a,b,y\nmW,m,s\n", "a,b\nMW,m\n"),
        ("T,T,y\nmin,max,\n", "T,T\nmax,min\n"),
    ],
)
def test_predict_refuses_other_headings(warnings_for, fitted, new):
    with pytest.raises(InputError, match=r"line 2: .* is headed .*--skip-lines 2-2"):
        warnings_for(fitted, new)


@pytest.mark.parametrize("new", ["a,b\n", "b,a\nm,kg\n", "a,b\n[KG],m\n"])
def test_predict_takes_the_same_headings_or_none(warnings_for, new):
    assert warnings_for("a,b,y\nkg,m,s\n", new) == []


def test_predict_warns_if_only_the_order_tells_columns_apart(warnings_for):
    assert "headed 'min', only by its position" in warnings_for("T,T,y\nmin,max,\n", "T,T\n")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n1,m2,kg\n" + BODY, "line 2 looks like units.*--skip-lines 2-2"),
        (f"a,b,y\nkg,m,s\n{BODY}a,b,y\nlb,m,s\n{BODY}", "'lb' for 'a'.*'kg'.*--skip-lines 64- "),
        (f"a,b,y\n{BODY}b,y,a\n{BODY}", "line 62 names the columns in another order"),
        (f"a,b,y\n{BODY}1,2,high\n", "'high' in column 'y' is not a number"),
        ("d,y\n" + "".join(f"{k}/01/{k % 28 + 1:02},{k}.5\n" for k in range(40, 99)), "year-first"),
    ],
    ids=["units", "other units", "another order", "the target", "the year first"],
)
def test_a_refusal_points_the_right_way(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        design_of(tmp_path, text, "y")
    assert "--drop" not in str(refusal.value)


def test_brackets_in_a_pattern_can_be_plain_text(tmp_path):
    design = design_of(tmp_path, "dose [mg],dose [ml],y\n" + BODY, bounds=[("* [mg]", 0, np.inf)])
    assert design.bounds[0].tolist() == [0, -np.inf]


@pytest.mark.parametrize(
    "form",
    ["%a %b %d %H:%M:%S EST %Y", "%a %b %d %H:%M:%S +0000 %Y", "%c", "%d/%b/%Y:%H:%M:%S -0700"],
)
def test_the_times_of_logs(tmp_path, form):
    times = pd.date_range("2023-03-01", periods=ROWS, freq="25h")
    text = pd.DataFrame({"at": times.strftime(form), "y": VALUES[:, 2]}).to_csv(index=False)
    years = (times - pd.Timestamp(0)) / pd.Timedelta(days=365.2425)
    assert values_of(design_of(tmp_path, text)) == pytest.approx(years.to_numpy(), abs=1e-7)


def test_a_month_with_two_digits_is_dropped_with_advice(tmp_path):
    months = pd.date_range("2015-01-01", periods=ROWS, freq="MS").strftime("%b-%y")
    text = "month,a,b,y\n" + "".join(map("{},{}".format, months, LINES))
    assert "Jan-2015" in design_of(tmp_path, text).dropped["month"]


@pytest.mark.parametrize("lower", ["ab", "abc"])
@pytest.mark.parametrize("target", ["y", "-1"])
def test_a_merged_header_keeps_both_levels(tmp_path, lower, target):
    book, size, path = Workbook(), len(lower), tmp_path / "table.dat"
    book.active.append(["Before", *[None] * (size - 1), "After", *[None] * (size - 1), "y"])
    book.active.append([*lower, *lower])
    for row in np.random.default_rng(0).normal(size=(20, 2 * size + 1)).tolist():
        book.active.append(row)
    for left, right, bottom in ((1, size, 1), (size + 1, 2 * size, 1), (2 * size + 1,) * 2 + (2,)):
        book.active.merge_cells(None, 1, left, bottom, right)
    book.save(path)
    names = [f"{upper} {name}" for upper in ("Before", "After") for name in lower]
    assert labels_of(design_of(tmp_path, None, target)) == names
    assert not set(names) & set(read_table(path, Reading(), [target], version=2).names)
