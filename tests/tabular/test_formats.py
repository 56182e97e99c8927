"""What is peculiar to ARFF, Parquet and workbooks."""

import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from tests.tabular.files import cells_of, design_of, labels_of, table_of, values_of
from torch_srnl.tabular import InputError

ROWS = 20
X, Y = np.random.default_rng(0).normal(size=(2, ROWS)).round(3)
ARFF = "% about\n@relation r\n@attribute x real % in m\n"
ARFF += "@attribute 'a b' {no, 'it\\'s, 5% so'}\n@data\n"
SECONDS = 1500.5 * np.arange(ROWS) ** 2


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns | {"y": Y}), file)
    return file.getvalue()


def book_of(*rows):
    book = Workbook()
    for row in rows:
        book.active.append(list(row))
    return book


def saved(book, old=b"", new=b""):
    """The workbook's bytes, with a replacement in its XML."""
    file, changed = io.BytesIO(), io.BytesIO()
    book.save(file)
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(changed, "w") as archive:
        for name in source.namelist():
            archive.writestr(
                name, source.read(name).replace(b"<v></v>", b"<v />").replace(old, new)
            )
    return changed.getvalue()


@pytest.mark.parametrize(
    "body",
    [
        "0,no % one, two\n2,'it\\'s, 5% so'% it's so\n",
        "0\tno\n2\t'it\\'s, 5% so'\n",
        '  0   no\n2 , "it\'s, 5% so"\n',
        "'0',\"no\",{1}\r2,'it\\'s, 5% so', {1.0}\r",
        "{}\n{0 2, 1 'it\\'s, 5% so'}, {1} % sparse\n",
    ],
)
def test_the_syntax_of_arff(tmp_path, body):
    table = table_of(tmp_path, ARFF + body)
    assert cells_of(table) == {"x": ["0", "2"], "a b": ["no", "it's, 5% so"]}
    assert (table.lines.tolist(), table.nominal, table.notes) == ([6, 7], {1}, ["utf-8", "ARFF"])


def test_arff_weights_are_said_to_be_ignored_and_a_bag_is_one_column(tmp_path):
    assert "weights of 1 row ignored" in table_of(tmp_path, ARFF + "1,no,{5}\n").notes[-1]
    bag = "@relation r\n@attribute b relational\n@attribute u real\n@end b\n"
    bag += "@attribute y real\n@data\n"
    assert cells_of(table_of(tmp_path, bag + '"1\\n2",3\n')) == {"b": ["1\n2"], "y": ["3"]}


@pytest.mark.parametrize(
    "odd",
    [
        pa.array([b"\xff" * 16] * ROWS, pa.binary(16)),
        pa.array([b"\x01\x00\x02"] * ROWS),
        pa.array([b"\xff"] * ROWS).view(pa.string()),
        pa.array([[1, 2]] * ROWS),
        pa.Table.from_pandas(pd.DataFrame({"i": pd.interval_range(0, ROWS)}))["i"],
    ],
    ids=["uuid", "bytes", "broken text", "lists", "intervals"],
)
def test_one_odd_parquet_column_is_skipped(tmp_path, odd):
    design = design_of(tmp_path, parquet(odd=odd, x=X, town=[b"Oslo", b"Rome"] * 10))
    assert design.schema.columns == ["x", "town", "y"]
    assert "'odd' skipped" in design.reading[1]
    with pytest.raises(InputError, match="Skipped for their types: 'odd'"):
        design_of(tmp_path, None, "odd")


def test_parquet_rows_can_be_skipped_but_there_is_no_header_line(tmp_path):
    assert design_of(tmp_path, parquet(x=X), skip_lines="1-2,15-").y == pytest.approx(Y[2:14])
    with pytest.raises(InputError, match="declares its own columns"):
        table_of(tmp_path, None, header_line=2)


def test_parquet_categories_of_numbers_are_labels(tmp_path):
    shops = [40, 7, 7, 12] * 5
    frame = pd.DataFrame({"shop": pd.Categorical(shops), "y": Y})
    for content in (frame.to_parquet(), parquet(shop=pa.array(shops).dictionary_encode())):
        assert labels_of(design_of(tmp_path, content)) == ["shop=12", "shop=40"]


def test_parquet_categories_that_are_names_are_dropped(tmp_path):
    names = pd.Categorical([f"n{k}" for k in range(200)])
    frame = pd.DataFrame({"who": names, "x": np.resize(X, 200), "y": np.resize(Y, 200)})
    assert list(design_of(tmp_path, frame.to_parquet()).dropped) == ["who"]


def test_a_duration_is_in_seconds_in_every_format(tmp_path):
    waits = [datetime.timedelta(seconds=each) for each in SECONDS - 3001]
    for content in (
        *(parquet(wait=pa.array(waits, pa.duration(unit))) for unit in ("ms", "us", "ns")),
        pd.DataFrame({"wait": waits, "y": Y}).to_csv(index=False),
        saved(book_of(["wait", "y"], *zip(waits, Y, strict=True))),
    ):
        design = design_of(tmp_path, content)
        assert values_of(design) == pytest.approx(SECONDS - 3001, abs=1e-6)
        assert any(note.startswith("'wait' is read in s") for note in design.notes)


@pytest.mark.parametrize(
    ("form", "hours"),
    [("[h]:mm:ss", [10, 11, 14]), ("h:mm", [0.5, 1, 2.5]), ("h:mm", [8, 20, 24, 49.5])],
)
def test_a_few_durations_in_a_workbook_are_numbers(tmp_path, form, hours):
    hours = np.resize(hours, ROWS)
    book = book_of(["wait", "y"], *zip(hours / 24, Y, strict=True))
    for cell in book.active["A"][1:]:
        cell.number_format = form
    assert values_of(design_of(tmp_path, saved(book))) == pytest.approx(3600 * hours)


def test_a_few_times_of_day_are_labels(tmp_path):
    shifts = pd.DataFrame({"shift": ["06:00:00", "22:00:00"] * 10, "y": Y})
    assert labels_of(design_of(tmp_path, shifts.to_csv(index=False))) == ["shift=22:00:00"]


def test_merged_cells_hold_the_value_that_they_show(tmp_path):
    book = book_of(
        ["A title"],
        ["plot", "size", None, "y"],
        [None, "width", "height", None],
        *(
            ["a" if k == 0 else "b" if k == 3 else None, k, None if k == 1 else 9, 0.5]
            for k in range(5)
        ),
    )
    for cells in ("A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A6", "A7:A8", "B5:C5"):
        book.active.merge_cells(cells)
    assert cells_of(table_of(tmp_path, saved(book), "y")) == {
        "plot": list("aaabb"),
        "width": list("01234"),
        "height": list("91999"),
        "y": ["0.5"] * 5,
    }


def test_a_hidden_sheet_is_read_only_if_it_must_be(tmp_path):
    book = book_of(["x", "y"], [1, 2])
    hidden = book.create_sheet("old", 0)
    hidden.append(["z", "y"])
    hidden.append([3, 4])
    hidden.sheet_state = "hidden"
    for target in ("y", "-1", "3", "typo"):
        assert table_of(tmp_path, saved(book), target).names == ["x", "y"]
    assert table_of(tmp_path, None, "y", sheet="old").names == ["z", "y"]
    assert table_of(tmp_path, None, "z").notes[0] == "xlsx, hidden sheet 'old'"


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_formulas_with_no_value_ask_to_be_recalculated(tmp_path, stored):
    book = book_of(["x", "twice", "y"], *([x, "=2*A2", y] for x, y in zip(X, Y, strict=True)))
    assert "recalculate" in design_of(tmp_path, saved(book, b"<v />", stored)).dropped["twice"]
    for target, drop in (("twice", []), ("y", ["x"])):
        with pytest.raises(InputError, match=r"'twice' has formulas .* recalculate"):
            design_of(tmp_path, None, target, drop=drop)
    design = design_of(tmp_path, saved(book, b"<v />", b"<v>7</v>"))
    assert design.dropped == {"twice": "constant in the training rows"}


def test_a_column_that_is_merged_to_be_wider_stays_one(tmp_path):
    book = book_of(["A report", None, None, "2024-01-31"], "uvxy", *zip(X, X, X, Y, strict=True))
    for cells in ("A1:C1", *(f"D{line}:E{line}" for line in range(2, ROWS + 3))):
        book.active.merge_cells(cells)
    table = table_of(tmp_path, saved(book), "-1")
    assert (table.names, len(table.lines)) == (list("uvxy"), ROWS)


def test_the_hours_of_a_day_are_labels(tmp_path):
    def design(hours):
        return design_of(tmp_path, "at,y\n" + "".join(f"{h:02}:00:00,{h}.5\n" for h in hours))

    assert len(labels_of(design([*range(24)] * 4))) == 23
    assert labels_of(design([*range(12)] * 4)) == labels_of(design(range(24))) == ["at"]


def test_a_percent_sign_in_an_attributes_name_starts_no_comment(tmp_path):
    text = "@relation r\n@attribute %fat real % weighed\n@attribute rate% real\n@data\n1,2\n"
    assert table_of(tmp_path, text).names == ["%fat", "rate%"]
