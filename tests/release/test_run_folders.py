"""A run folder of any version reads new rows by the rules that it was fitted with."""

import json
import shutil

import pytest
from openpyxl import Workbook

from tests.support import FIXTURES
from torch_srnl.cli import main
from torch_srnl.tabular.options import VERSION
from torch_srnl.tabular.run import Schema

HEADER_2 = "kind,share,weight,day\n"
HEADER_3 = "power,gene,day,born,wait\n"


@pytest.fixture
def predict(tmp_path, capsys):
    """The predictions and the warnings for a text or a workbook, or else the refusal."""

    def call(run, content):
        path = tmp_path / "new.dat"
        path.write_text(content) if isinstance(content, str) else content.save(path)
        status = main(["predict", str(FIXTURES / run), str(path), "--json"])
        output = capsys.readouterr()
        if status:
            return output.err
        result = json.loads(output.out)
        return [row["prediction"] for row in result["predictions"]], result["warnings"]

    return call


def merged(*rows):
    """A workbook whose cell B2 also covers B3."""
    book = Workbook()
    for row in rows:
        book.active.append(row.strip().split(","))
    book.active.merge_cells("B2:B3")
    return book


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2021-01-02 00:30:00+01:00", "2021-01-01 23:30"),
        ("01/07/55", "2055-07-01"),
        ("01/07/69", "1969-07-01"),
        ("1-Jul-72", "2072-07-01"),
        ("Sun 07/03/2021", "2021-07-03"),
    ],
)
def test_version_2_keeps_its_reading_of_dates(predict, written, meant):
    """Each meaning is the one that release 3e75cf4 gives."""
    found, expected = (predict("run-v2", f"{HEADER_2}EU,0.1,9,{day}") for day in (written, meant))
    assert found[0] == expected[0]
    assert any("after a weekday" in text for text in found[1]) == written.startswith("Sun")


def test_version_2_takes_merged_cells_for_gaps(predict):
    rows = "EU,0.1,9,2021-01-01\n", "EU,,9,2021-01-01\n"
    assert predict("run-v2", merged(HEADER_2, *rows)) == predict("run-v2", HEADER_2 + "".join(rows))


def test_version_3(predict):
    """Fitted with ``--verbatim gene --dates year-first``, in Tokyo, with noise of sd 0.01, to

    ``y = 1 + 2 mW + 3 (gene == Aa) + 4 weekend + 0.1 (year of birth - 1970) + hours of waiting``.
    """
    saturday = "5 mW,Aa,2024-06-01 00:30+09:00,30-01-01,1:30:00\n"
    monday = "2 mW,AA,2024-06-03,80-01-01,1800 s\n"
    predictions, warnings = predict("run-v3", HEADER_3 + saturday + monday)
    assert (predictions, warnings) == (pytest.approx([15.5, 6.5], abs=0.02), [])
    alone = predict("run-v3", HEADER_3 + saturday)[0]  # 30-01-01 could have its day first
    assert alone == pytest.approx([15.5], abs=0.02)
    book = merged(HEADER_3, saturday, monday)
    assert predict("run-v3", book)[0] == pytest.approx([15.5, 9.5], abs=0.02)


def test_version_3_knows_its_unit_and_its_zone(predict):
    assert "is in 'MW', but" in predict("run-v3", HEADER_3 + "5 MW,Aa,2024-06-01,50-01-01,900")
    [warning] = predict("run-v3", HEADER_3 + "5,Aa,2024-06-01 09:00Z,50-01-01,900")[1]
    assert "has times in UTC+0, but the run was fitted in UTC+9" in warning


def test_the_present_version_has_a_fixture_that_is_written_back_unchanged(tmp_path):
    folder = FIXTURES / f"run-v{VERSION}"
    Schema.load(folder).save(tmp_path)
    written, stored = (json.loads((each / "model.json").read_text()) for each in (tmp_path, folder))
    assert written == stored


def test_a_later_version_is_refused(predict, tmp_path):
    run = shutil.copytree(FIXTURES / "run-v3", tmp_path / "run")
    model = json.loads((run / "model.json").read_text())
    (run / "model.json").write_text(json.dumps(model | {"version": VERSION + 1}))
    assert "upgrade torch_srnl" in predict(run, HEADER_3)
