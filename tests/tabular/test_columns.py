"""What a column is taken to be, and which rows count as data."""

import numpy as np
import pandas as pd
import pytest

from tests.tabular.files import design_of, labels_of, values_of
from torch_srnl.tabular import InputError

ROWS = 60
RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(2, ROWS)).round(3)
GAPPED = np.sort(RANDOM.choice(500, ROWS, replace=False))
DAYS = pd.date_range("2021-01-03", periods=ROWS, freq="15D")


def table(name, cells, y=Y):
    return pd.DataFrame({name: cells, "x": np.resize(X, len(y)), "y": y}).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("n", range(ROWS), "numbers the rows"),
        ("", GAPPED, "numbers the rows"),
        ("", RANDOM.permutation(GAPPED), "numbers the rows"),
        ("Obs", GAPPED, "numbers the rows"),
        ("CustomerID", RANDOM.permutation(GAPPED), "a different whole number"),
        ("PID", RANDOM.permutation(GAPPED) + 745_000_000, "a different whole number"),
        ("parcel", [f"0{k:08}" for k in RANDOM.permutation(GAPPED)], "a different whole number"),
        ("comment", [f"note {k}" for k in GAPPED], "free text"),
        ("seat", [f"{k}{'ABCDEF'[k % 6]}" for k in GAPPED], "free text"),
        ("one", [1] * ROWS, "constant"),
        ("nothing", [""] * ROWS, "empty"),
    ],
)
def test_a_column_that_is_no_predictor_is_dropped_with_a_reason(tmp_path, name, cells, reason):
    design = design_of(tmp_path, table(name, cells))
    assert labels_of(design) == ["x"]
    assert reason in design.dropped[name or "column_0"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("paid", RANDOM.permutation(GAPPED)),
        ("year", np.arange(1950, 1950 + ROWS)),
        ("uv index", GAPPED % 9),
        ("lines of code", GAPPED),
        ("month", [f"{k % 12 + 1:02}" for k in range(ROWS)]),
    ],
)
def test_numbers_that_only_resemble_codes_are_kept(tmp_path, name, cells):
    assert values_of(design_of(tmp_path, table(name, cells))) == pytest.approx(np.float64(cells))


def test_codes_that_recur_are_categories_unless_kept(tmp_path):
    text = table("zip", np.resize([10115, 20095, 80331], ROWS))
    design = design_of(tmp_path, text)
    assert sorted(design.schema.features[0].spellings) == ["10115", "20095", "80331"]
    assert "looks like a code" in design.notes[0]
    assert labels_of(design_of(tmp_path, text, keep=["zip"])) == ["zip", "x"]


def test_too_many_names_are_dropped_unless_asked_for(tmp_path):
    text = table("label", [f"word{k % 150}" for k in range(600)], np.resize(Y, 600))
    assert "150 different values" in design_of(tmp_path, text).dropped["label"]
    with pytest.raises(InputError, match="150 categories; the limit is 100"):
        design_of(tmp_path, text, categorical=["label"])


def test_a_few_numbers_with_a_word_are_categories_and_that_is_said(tmp_path):
    text = table("children", np.resize(["0", "1", "2", "3+"], ROWS))
    assert "read as categories, as it has '3+'" in design_of(tmp_path, text).notes[0]
    assert labels_of(design_of(tmp_path, text, missing=["3+"])) == ["children", "x"]


def test_percentages_are_fractions_however_they_are_mixed(tmp_path):
    cells = [f"{k}%" if k % 2 else str(k / 100) for k in GAPPED // 5]
    assert values_of(design_of(tmp_path, table("share", cells))) == pytest.approx(GAPPED // 5 / 100)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y"],
)
def test_a_date_means_the_same_in_any_form(tmp_path, form):
    design = design_of(tmp_path, table("date", DAYS.strftime(form)))
    assert labels_of(design) == ["date (years)", "date (season sin)", "date (season cos)", "x"]
    years = (DAYS - pd.Timestamp("1970-01-01")).days / 365.2425
    np.testing.assert_allclose(values_of(design), years, rtol=1e-12)
    np.testing.assert_allclose(
        values_of(design, 2), np.cos(2 * np.pi * DAYS.day_of_year / 365), atol=0.03
    )


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_parquet"])
def test_times_give_the_weekend_and_the_hour_in_every_format(tmp_path, write):
    times = pd.date_range("2024-03-01", periods=ROWS, freq="7h")
    with open(tmp_path / "table.dat", "wb") as file:
        getattr(pd.DataFrame({"when": times, "y": Y}), write)(file, index=False)
    design = design_of(tmp_path, None)
    assert labels_of(design) == [
        f"when ({part})" for part in ("years", "weekend", "hour sin", "hour cos")
    ]
    assert values_of(design, 1) == pytest.approx(np.float64(times.day_of_week >= 5))
    assert values_of(design, 2) == pytest.approx(
        np.sin(2 * np.pi * times.hour.to_numpy() / 24), abs=1e-6
    )


def test_an_ambiguous_day_and_month_stops_with_the_option(tmp_path):
    text = table("date", [f"{k % 12 + 1:02}/02/2024" for k in range(ROWS)])
    with pytest.raises(InputError, match=r"line 2: '01/02/2024'.*--dates day-first"):
        design_of(tmp_path, text)
    for order, days in (("day-first", 1), ("month-first", 31)):
        first, second = values_of(design_of(tmp_path, text, dates=order))[:2]
        assert (second - first) * 365.2425 == pytest.approx(days)


@pytest.mark.parametrize("odd", ["02/25/2024", "31/02/2024", "soon"])
def test_a_date_that_does_not_fit_the_others_is_refused(tmp_path, odd):
    with pytest.raises(InputError, match=r"line 61: .* is not a day-first date"):
        design_of(tmp_path, table("date", [*DAYS.strftime("%d/%m/%Y")[1:], odd]))


def test_missing_codes(tmp_path):
    text = table("t", [-999.0, *X[1:]])
    assert "pass --missing -999" in design_of(tmp_path, text).notes[0]
    design = design_of(tmp_path, text, missing=["-999"])
    assert values_of(design) == pytest.approx([design.schema.features[0].fill, *X[1:]])
    text = table("t", ["NA", *X[1:]], np.resize(["NA", "EU", "APAC"], ROWS))
    assert "pass --not-missing NA" in design_of(tmp_path, text).notes[0]
    assert design_of(tmp_path, text, not_missing=["NA"]).schema.target.classes == [
        "APAC",
        "EU",
        "NA",
    ]


def test_a_count_with_a_rare_value_is_a_regression(tmp_path):
    design = design_of(tmp_path, table("t", Y, [7, *GAPPED[1:] % 4]))
    assert design.schema.target.task == "regression"
    assert "--task regression" in design_of(tmp_path, table("t", Y, GAPPED % 4)).notes[0]


@pytest.mark.parametrize(
    "header", ["region,2019,2020,2021", "region,10,20,30", "2021,2020,2019,2018"]
)
@pytest.mark.parametrize("scale", [1, 2000])
def test_a_header_of_numbers_is_found(tmp_path, header, scale):
    rows = (scale * np.random.default_rng(1).normal(size=(ROWS, 4))).round(2)
    names = [f"r{k}" if header[0] == "r" else row[0] for k, row in enumerate(rows)]
    text = header + "".join(
        f"\n{n},{a},{b},{c}" for n, (_, a, b, c) in zip(names, rows, strict=True)
    )
    design = design_of(tmp_path, text)
    assert (design.schema.columns, len(design.y)) == (header.split(","), ROWS)


def test_subtotals_are_skipped_and_said(tmp_path):
    blocks = []
    for k, block in enumerate(np.abs(np.c_[X, Y]).reshape(3, -1, 2)):
        blocks += [[f"town {k}", *row] for row in block] + [[f"town {k} total", *block.sum(0)]]
    text = pd.DataFrame(blocks, columns=["town", "x", "y"]).round(3).to_csv(index=False)
    design = design_of(tmp_path, text)
    assert design.y == pytest.approx(np.abs(Y))
    assert "3 rows of totals or averages skipped (line 22, 43, 64;" in design.reading[-1]
    assert len(design_of(tmp_path, text, all_rows=True).y) == ROWS + 3


def test_rows_of_data_are_not_taken_for_totals_or_headers(tmp_path):
    random = np.random.default_rng(2)
    for rows in (12, 30, 100) * 10:
        kinds = random.normal(size=(rows, 2)).round(1), random.integers(-1, 2, (rows, 3))
        for values in (*kinds, random.lognormal(5, 1, (rows, 2)).round()):
            text = pd.DataFrame(values).to_csv(index=False, header=False)
            assert len(design_of(tmp_path, text, task="regression", keep=["0"]).y) == rows
    for cells in (np.resize(["Good", "Average"], ROWS), [*map(str, DAYS[1:].year), "Total Recall"]):
        assert len(design_of(tmp_path, table("label", cells)).y) == ROWS


def test_the_test_rows_have_no_say_in_the_encoding(tmp_path):
    towns = np.resize(["Oslo", "Rome", "Rome"], ROWS)
    before = design_of(tmp_path, table("town", towns))
    data = pd.DataFrame({"town": towns, "x": X, "y": Y})
    data.loc[before.test[1:-1], ["town", "x"]] = "Paris", 9.0
    assert design_of(tmp_path, data.to_csv(index=False)).schema == before.schema
