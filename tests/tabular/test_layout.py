"""Finding the header and the rows of data among whatever else a file holds."""

import csv
import io

import numpy as np
import pytest
from openpyxl import Workbook

from tests.tabular.files import cells_of, design_of, labels_of, table_of
from torch_srnl.tabular import InputError

NAMES = ["depth", "salt", "y"]
VALUES = np.random.default_rng(0).normal([5, 300, 40], [1, 20, 3], (24, 3)).round(2).astype(str)
CELLS = dict(zip(NAMES, VALUES.T.tolist(), strict=True))
HEADER, TOP, REST = (
    "depth,salt,y\n",
    *("".join(",".join(r) + "\n" for r in half) for half in np.split(VALUES, 2)),
)
BODY = TOP + REST
SPACED = BODY.replace(",", " ")
QUESTIONS = 'How deep?,"How salty, in all?",How warm?\n'
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(3)) + "\n"


def workbook(text):
    book, file = Workbook(), io.BytesIO()
    for cells in csv.reader(io.StringIO(text)):
        book.active.append(cells)
    book.save(file)
    return file.getvalue()


BLOCKS = {
    "survey": (HEADER + QUESTIONS + IMPORT_IDS + BODY, "2 further header rows skipped (line 2, 3)"),
    "a year as a question": (HEADER + "Depth,2024,Warmth\n" + IMPORT_IDS + BODY, "2 further"),
    "questions and units": (HEADER + QUESTIONS + "m,g/l,°C\n" + BODY, "2 further header rows"),
    "preamble": ("a remark\n" * 45 + HEADER + BODY, "45 title lines"),
    "sections": (f"Bay,,\n{HEADER}{TOP},,\nCape,,\n{HEADER}{REST}", "title skipped (line 16)"),
    "sections with units": (
        f"Bay\n{HEADER}m,g,C\n{TOP}\nCape\n(north side)\n{HEADER}m,g,C\n{REST}",
        "2 section titles",
    ),
    "years as titles": (f"2023\n{HEADER}{TOP}\n2024\n{HEADER}{REST}", "1 section title"),
    "a title in two cells": (f"{HEADER}{TOP}\nYear,2024,\n{HEADER}{REST}", "1 section title"),
    "dashes for units": (HEADER + ",-,-\n" + BODY, "1 further header row"),
    "a title alone": (f"{HEADER}{TOP}\nCape 2\n{REST}", "1 section title"),
    "a first title below the header": (f"{HEADER}Bay,,\n{TOP}Cape,,\n{REST}", "section title"),
}
COMMENTS = {
    "spaces": "# two words\n# depth salt y\n" + SPACED,
    "as many words above": "# a made-up y\n# depth salt y\n#\n" + SPACED,
    "no space": "#depth salt y\n" + SPACED,
    "as numpy writes it": "# " + HEADER + BODY,
    "spaces above commas": "# depth salt y\n" + BODY,
    "as many words in a title": f"# depth salt y\n{TOP}\nThe north cape\n{HEADER}{REST}".replace(
        ",", " "
    ),
    "introduced": "# columns: depth salt y\n" + SPACED,
    "above a header": "# a made-up y\ndepth salt y\n# checked twice\n" + SPACED,
    "many": "# one, two, three, four\n" * 500 + "# depth salt y\n" + SPACED,
}


@pytest.mark.parametrize("save", [str, workbook])
@pytest.mark.parametrize("name", BLOCKS)
def test_headings_and_titles_are_skipped_and_said(tmp_path, name, save):
    text, note = BLOCKS[name]
    table = table_of(tmp_path, save(text), "y")
    assert cells_of(table) == CELLS
    assert note in ", ".join(table.notes)


@pytest.mark.parametrize("target", ["y", "-1"])
@pytest.mark.parametrize("name", COMMENTS)
def test_a_header_in_a_comment(tmp_path, name, target):
    assert cells_of(table_of(tmp_path, COMMENTS[name], target)) == CELLS


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# two words\n" + SPACED, ["column_0", "column_1", "column_2"]),
        ("# of dives,salt,y\n" + BODY, ["# of dives", "salt", "y"]),
        ("#,salt,y\n" + BODY, ["#", "salt", "y"]),
        ("# x y\n" + "".join(f"{k} 1.5 2.5\n" for k in range(24)), ["#", "x", "y"]),
    ],
)
def test_a_hash_that_marks_no_header(tmp_path, text, names):
    table = table_of(tmp_path, text, "-1")
    assert (table.names, len(table.lines)) == (names, 24)


@pytest.mark.parametrize("options", [{}, {"header_line": 1}])
def test_a_header_after_another_comment_mark(tmp_path, options):
    assert cells_of(table_of(tmp_path, "% depth salt y\n" + SPACED, "y", **options)) == CELLS


def test_a_survey_of_labels_alone(tmp_path):
    table = table_of(tmp_path, HEADER + QUESTIONS + IMPORT_IDS + "a,b,y\nb,a,n\n" * 6, "y")
    assert cells_of(table)["y"] == ["y", "n"] * 6


def test_the_targets_name_finds_the_header_below_rows_as_wide(tmp_path):
    assert cells_of(table_of(tmp_path, "site,bay,north\nfrom,1,9\n" + HEADER + BODY, "y")) == CELLS


@pytest.mark.parametrize("save", [str, workbook])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a;b;c;d\n" * 450 + HEADER + BODY, {"header_line": 451}),
        ("1,2,3\n\n4,5,6\n" + HEADER + BODY, {"skip_lines": "3"}),
        ("1,2,3\n" + HEADER + "1,2,3\n" * 2 + BODY, {"header_line": 2, "skip_lines": "3-4"}),
        (f"{HEADER}{TOP}9,9,9,9\n{REST}1,2,3\n4,5,6\n", {"skip_lines": "14, 27-"}),
    ],
    ids=["header", "first lines", "both", "list"],
)
def test_the_user_can_say_where_the_table_is(tmp_path, save, text, options):
    table = table_of(tmp_path, save(text), "-1", **options)
    assert cells_of(table) == CELLS
    assert text.split("\n")[table.lines[-1] - 1] == ",".join(VALUES[-1])


def test_skipped_lines_are_not_parsed(tmp_path):
    text = '"an open quote\r\n# ' + HEADER + BODY
    assert cells_of(table_of(tmp_path, text, header_line=2)) == CELLS


def test_a_header_of_numbers_is_taken_at_its_word(tmp_path):
    assert table_of(tmp_path, BODY, header_line=2).names == list(VALUES[1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a remark\n" * 450 + HEADER + BODY, {}, "--header-line"),
        ("site,bay,north\n" + BODY, {}, "'y' is not a column.*--header-line"),
        (HEADER + TOP + "1,2,3,4\n" + REST, {}, "line 14 is ragged.*--skip-lines 14-14"),
        (HEADER + TOP + "5;300;40\n" + REST, {}, "line 14 is ragged"),
        (HEADER + TOP + "deep,300,40\n" + REST, {}, "not a number.*--skip-lines 14-14"),
        ("\n" + HEADER + BODY, {"header_line": 1}, "blank line; the next row is on line 2"),
        (HEADER + BODY, {"header_line": 99}, "nothing beyond"),
        (HEADER + BODY, {"header_line": 0}, "counts from 1"),
        (HEADER + BODY, {"header_line": 1, "header": False}, "--no-header"),
        (HEADER + BODY, {"header_line": 1, "skip_lines": "2"}, "pass --skip-lines 2-3"),
        (HEADER + BODY, {"skip_lines": "5-2"}, "such as 2-3"),
        (HEADER + BODY, {"skip_lines": "-1"}, "such as 2-3"),
        (HEADER + QUESTIONS + "a,b,y\nb,a,n\n" * 6, {}, "only once.*--skip-lines 2-2"),
        ("y,salt,y\n" + BODY, {}, "2 columns are named 'y'.*one of 0, 2"),
    ],
    ids=lambda value: "" if "\n" in value else None,
)
def test_a_refusal_names_the_way_out(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        design_of(tmp_path, text, "y", **options)


def test_repeated_names_are_numbered(tmp_path):
    design = design_of(tmp_path, "x,x,y\n" + BODY, "y")
    assert labels_of(design) == ["x", "x.1"]
    assert "the 2 columns named 'x' are called 'x', 'x.1'" in design.reading
    assert table_of(tmp_path, "x,x,x.1\n" + BODY, "x").names == ["x", "x.2", "x.1"]


@pytest.mark.parametrize("filled", [2, 12, 22])
def test_rows_may_lack_their_last_empty_cell(tmp_path, filled):
    remarks = [""] * (24 - filled) + ["calm"] * filled
    rows = (
        ",".join([*row, remark]).rstrip(",") for row, remark in zip(VALUES, remarks, strict=True)
    )
    table = table_of(tmp_path, "depth,salt,y,sea\n" + "\n".join(rows), "y")
    assert cells_of(table) == CELLS | {"sea": remarks}
    assert f"{24 - filled} short rows taken to end in empty cells" in table.notes[-1]


@pytest.mark.parametrize("full", [1, 20])
def test_short_rows_of_labels_are_no_footnotes(tmp_path, full):
    text = "a,y,remark\n" + "u,no,late\n" * full + "u,no\nv,yes\n" * 6 + "Source: a poll\n"
    assert cells_of(table_of(tmp_path, text, "y"))["y"] == ["no"] * full + ["no", "yes"] * 6


@pytest.mark.parametrize(
    "text",
    [
        "a,b,y\n" + "1,2,3\n3,1,2\n2,3,1\n" * 4 + "1,2\n" + "1,2,3\n",
        HEADER + TOP + "5.1,41.2\n" + REST,
        HEADER + TOP + "5.1\n" + REST,
        (HEADER + TOP + "5.1,301\n" + REST).replace(",", " "),
    ],
    ids=["any cell", "a cell in the middle", "two cells", "among spaces"],
)
def test_a_row_that_may_lack_another_cell_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="line 14 is ragged"):
        table_of(tmp_path, text, "y")


def test_a_wider_block_of_metadata_is_no_header(tmp_path):
    text = "lat,lon,height,offset,zone\n52.5,13.4,38,0,GMT\n\n" + HEADER + BODY
    assert cells_of(table_of(tmp_path, text, "y")) == CELLS


def test_a_comment_does_not_displace_the_header_of_labels(tmp_path):
    table = table_of(tmp_path, "# a small poll\na,b,y\n" + "u,p,no\nv,q,yes\n" * 6, "-1")
    assert (table.names, len(table.lines)) == (["a", "b", "y"], 12)


@pytest.mark.parametrize("y", [["1.5", "2.5"], ["no", "yes"]])
def test_a_hash_can_be_a_label(tmp_path, y):
    text = "sign,key,y\n" + f"b,C,{y[0]}\nn,D,{y[1]}\n#,C,{y[1]}\n# one, two, three\n" * 2
    text += f"b,C,{y[0]}\nn,D,{y[1]}\n"
    assert cells_of(table_of(tmp_path, text, "y"))["sign"] == list("bn#bn#bn")


@pytest.mark.parametrize(
    ("first", "form"),
    [
        ("<0.5,<0.1,w\n>99,3+,x\n", "{},{},u\n"),
        ("n.d.,n.d.,u\n", "{},{},u\n"),
        ("26 lb,3 m,w\n", "{} kg,{} m,u\n"),
    ],
    ids=["censored", "a code for gaps", "another unit"],
)
def test_first_rows_of_data_with_no_plain_number_are_no_headings(tmp_path, first, form):
    text = HEADER + first + "".join(form.format(*row) for row in VALUES) + first
    assert len(table_of(tmp_path, text, "y").lines) == text.count("\n") - 1


def test_only_columns_named_by_a_comment_answer_to_their_numbered_names(tmp_path):
    assert table_of(tmp_path, "# depth salt y\n" + SPACED, "-1").place("column_1") == 1
    assert table_of(tmp_path, HEADER + BODY, "-1").place("column_1") is None
