"""Dates give the true day, whatever their form, and features that the table lacks."""

import numpy as np
import pandas as pd
import pytest

from tests.tabular.files import design_of, labels_of, table_of, values_of
from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import read_columns
from torch_srnl.tabular.options import Reading

ROWS = 60
Y = np.random.default_rng(0).normal(size=ROWS).round(3)
DAYS = pd.date_range("2023-01-02", periods=ROWS, freq="5D")
TIMES = pd.date_range("2024-03-20 01:00", periods=ROWS, freq="7h")
WEEKEND = DAYS.day_of_week >= 5


def text_of(columns):
    return pd.DataFrame(columns | {"y": Y}).to_csv(index=False)


def read(tmp_path, content, **options):
    """The dates of a file's first column."""
    column = read_columns(table_of(tmp_path, content, **options), Reading(**options))[0][0]
    assert column.kind == "dates"
    return pd.to_datetime(column.days * 86_400, unit="s").round("s").tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%a %d/%m/%Y",
        "%A, %d.%m.%Y",
        "%a. %d-%m-%y",
        "%a %m/%d/%Y",
        "%d/%m/%Y (%a)",
        "%a %d %b %y",
        "%d%b%y",
        "%Y%m%d",
        "%Y%m%d.0",
    ],
)
def test_days(tmp_path, form):
    assert read(tmp_path, text_of({"sold": DAYS.strftime(form)})) == list(DAYS)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S%z",
        "%Y-%m-%dT%H:%M:%S.000%z",
        "%Y-%m-%d %H:%M %Z",
        "%a, %d %b %Y %H:%M:%S %z",
        "%a %d/%m/%Y %I:%M %p",
        "%m/%d/%Y %I:%M:%S %p GMT%z (%Z)",
        "%Y-%m-%dT%H:%M%z[Europe/Berlin]",
        "%Y%m%d%H",
        "%Y%m%d%H%M%S",
    ],
)
def test_times_are_those_of_the_local_clock_across_summer_time(tmp_path, form):
    cells = TIMES.tz_localize("Europe/Berlin").strftime(form)
    assert read(tmp_path, text_of({"sold": cells})) == list(TIMES)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "America/Los_Angeles"])
@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_the_weekend_and_the_hour_are_local(tmp_path, write, zone):
    data = pd.DataFrame({"at": TIMES.tz_localize(zone), "y": Y})
    design = design_of(tmp_path, getattr(data, write)(index=False))
    assert values_of(design, 1) == pytest.approx(np.float64(TIMES.day_of_week >= 5))
    assert values_of(design, 3) == pytest.approx(
        np.cos(np.pi * TIMES.hour.to_numpy() / 12), abs=1e-6
    )


def test_a_weekday_does_not_hide_an_ambiguous_order(tmp_path):
    days = pd.date_range("2020-01-03", periods=ROWS, freq=pd.DateOffset(months=1))
    text = text_of({"sold": days.strftime("%a %d/%m/%Y")})
    with pytest.raises(InputError, match="--dates day-first"):
        read(tmp_path, text)
    assert read(tmp_path, text, dates="day-first") == list(days)


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%b-%y"])
@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("day", 1945, 1999),
        ("day", 1928, 2006),
        ("day", 1995, 2024),
        ("due", 2024, 2041),
        ("born", 1912, 1944),
        ("born", 2015, 2024),
    ],
)
def test_two_digit_years_stay_together(tmp_path, form, name, first, last):
    days = pd.date_range(f"{first}-02-01", f"{last}-11-30", periods=ROWS).normalize()
    text = text_of({name: days.strftime(form)})
    assert read(tmp_path, text) == list(days)
    assert f"are read as {first} to {last} (--latest-year" in design_of(tmp_path, text).notes[1]


def test_the_user_can_set_the_century(tmp_path):
    found = read(tmp_path, text_of({"day": DAYS.strftime("%d/%m/%y")}), latest_year=1999)
    assert found == list(DAYS - pd.DateOffset(years=100))


def test_a_two_digit_year_in_front_is_not_taken_for_the_day(tmp_path):
    text = text_of({"day": DAYS.strftime("%y-%m-%d")})
    with pytest.raises(InputError, match="--dates year-first"):
        read(tmp_path, text)
    assert read(tmp_path, text, dates="year-first") == list(DAYS)


@pytest.mark.parametrize(
    ("declared", "form"),
    [
        ("", "%Y-%m-%dT%H:%M:%S"),
        ('"yy-MM-dd HH:mm"', "%y-%m-%d %H:%M"),
        ("'yyyy/dd/MM HH' % a comment", "%Y/%d/%m %H"),
        ("ddMMyyyyHHmm", "%d%m%Y%H%M"),
        ("\"yyyy.DDD 'at' h a\"", "%Y.%j at %I %p"),
        ('"EEE MMM dd HH:mm:ss zzz yyyy"', "%a %b %d %H:%M:%S CET %Y"),
        ("\"yyyy-MM-dd'T'HH:mm:ss.SSSXXX\"", "%Y-%m-%dT%H:%M:%S.000+09:00"),
    ],
)
def test_an_arff_files_declared_format_holds(tmp_path, declared, form):
    head = f"@relation r\n@attribute at date {declared}\n@attribute y real\n@data\n"
    assert read(tmp_path, head + "".join(f"'{t:{form}}',1\n" for t in TIMES)) == list(TIMES)


def test_months_and_serial_numbers(tmp_path):
    months = pd.date_range("2015-01-01", periods=ROWS, freq="MS")
    assert read(tmp_path, text_of({"sold": months.strftime("%Y%m")})) == list(months)
    assert read(tmp_path, pd.DataFrame({"m": months.to_period()}).to_parquet()) == list(months)
    serials = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert read(tmp_path, text_of({"OrderDate": serials})) == list(TIMES)
    mixed = np.where(WEEKEND, TIMES.astype(str), serials.astype(str))
    assert read(tmp_path, text_of({"date": mixed})) == list(TIMES)


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("sold", DAYS.strftime("%Y%m%d"), {"keep": ["sold"]}),
        ("price", 20_190_000 + 37 * np.arange(ROWS), {}),
        ("price", np.resize([201_901, 201_905, 200_011], ROWS), {}),
        ("salary", 44_000 + 7 * np.arange(ROWS), {}),
        ("sales to date", 44_000 + 7 * np.arange(ROWS), {}),
        ("votes for candidate", 44_000 + 7 * np.arange(ROWS), {}),
        ("SalesToDate", 44_000 + 7 * np.arange(ROWS), {}),
        ("date in R", 19_358 + 7 * np.arange(ROWS), {}),
        ("date as MJD", 60_000 + 7 * np.arange(ROWS), {}),
        ("timestamp", 7 + 1000 * np.arange(ROWS), {}),
        ("period", 200_001 + np.arange(ROWS) // 4 * 100 + np.arange(ROWS) % 4, {}),
    ],
)
def test_numbers_that_only_resemble_dates(tmp_path, name, cells, options):
    design = design_of(tmp_path, text_of({name: cells}), **options)
    assert values_of(design) == pytest.approx(np.float64(cells))


def test_possible_serial_numbers_under_another_name_are_pointed_out(tmp_path):
    serials = 45_000 + np.arange(ROWS)[::-1] * 3
    assert (
        "if they are a spreadsheet's dates" in design_of(tmp_path, text_of({"t": serials})).notes[0]
    )
    assert read(tmp_path, text_of({"created_at": serials}))[-1] == pd.Timestamp("2023-03-15")


def test_a_stray_among_compact_dates_is_refused(tmp_path):
    text = text_of({"sold": [*DAYS.strftime("%Y%m%d")[1:], "99999999"]})
    with pytest.raises(InputError, match="line 61: '99999999' in column 'sold' is not a date"):
        design_of(tmp_path, text)
    assert "sold (years)" in labels_of(design_of(tmp_path, text, missing=["99999999"]))


@pytest.mark.parametrize(
    ("given", "left"),
    [
        ({"off": WEEKEND.astype(int)}, ["years"]),
        ({"kind": np.where(WEEKEND, "free", "work")}, ["years"]),
        ({"off": np.where(WEEKEND, "x", "")}, ["years"]),
        ({"off": np.where(np.arange(ROWS) % 9, WEEKEND, np.nan)}, ["years"]),
        ({"weekday": DAYS.day_name()}, ["years"]),
        ({"sat": DAYS.day_of_week == 5, "sun": DAYS.day_of_week == 6}, ["years"]),
        ({"age": np.arange(ROWS) / 2 + 3}, ["weekend"]),
        ({"off": WEEKEND | (DAYS.day_of_week == 0)}, ["years", "weekend"]),
    ],
)
def test_a_part_that_the_table_gives_already_is_left_out(tmp_path, given, left):
    design = design_of(tmp_path, text_of({"day": DAYS} | given))
    assert [each.part for each in design.schema.features if each.part] == left
    assert any("is left out, as it repeats" in note for note in design.notes) == (len(left) == 1)
    assert np.linalg.matrix_rank(design.X - design.X.mean(0)) == design.X.shape[1]


@pytest.mark.parametrize("options", [{"keep": ["day"]}, {"bounds": [("day (weekend)", 0, 9)]}])
def test_a_part_that_is_asked_for_stays(tmp_path, options):
    design = design_of(tmp_path, text_of({"day": DAYS, "off": WEEKEND}), **options)
    assert "day (weekend)" in labels_of(design)


def test_the_time_between_two_dates_is_kept(tmp_path):
    stay = np.arange(ROWS) % 4
    design = design_of(tmp_path, text_of({"came": DAYS, "left": DAYS + pd.to_timedelta(stay, "D")}))
    came, left = (labels_of(design).index(f"{name} (years)") for name in ("came", "left"))
    assert 365.2425 * (values_of(design, left) - values_of(design, came)) == pytest.approx(stay)
    same = design_of(tmp_path, text_of({"came": DAYS, "left": DAYS + pd.Timedelta(days=7)}))
    assert labels_of(same) == ["came (years)", "came (weekend)"]


def test_a_bounded_date_stays_although_its_name_is_like_a_pattern(tmp_path):
    text = text_of({"day [UTC]": DAYS, "age": np.arange(ROWS) / 2})
    assert "day [UTC] (years)" in labels_of(design_of(tmp_path, text, bounds=[("day [UTC]", 0, 9)]))


def test_dates_stored_as_categories_are_dates(tmp_path):
    data = pd.DataFrame({"day": pd.Categorical(DAYS.astype(str)), "y": Y})
    assert labels_of(design_of(tmp_path, data.to_parquet())) == ["day (years)", "day (weekend)"]
