"""Patterns in the options, and where the case of a name, a label or a unit counts."""

import numpy as np
import pandas as pd
import pytest

from tests.tabular.files import design_of, labels_of
from torch_srnl.tabular import InputError

ROWS = 40
VALUES = np.random.default_rng(0).normal(size=(ROWS, 6)).round(3)
NUMBERS = pd.DataFrame(VALUES, columns=["dose_1", "dose_2", "Dose_3", "a[1]", "a1", "dose_y"])
TABLE = NUMBERS.assign(
    town=np.resize(["Oslo", "Oslo", "Rome", "Riga"], ROWS),
    day=pd.date_range("2024-01-01", periods=ROWS),
).to_csv(index=False)
GENES = pd.DataFrame({"gene": np.resize(["AA", "Aa", "aa", "AA"], ROWS), "y": VALUES[:, 0]})


@pytest.mark.parametrize(
    ("word", "bounded"),
    [
        ("dose_*", ["dose_1", "dose_2"]),
        ("DOSE_?", ["dose_1", "dose_2", "Dose_3"]),
        ("a[1]", ["a[1]"]),
        ("a[0-9]", ["a1"]),
        ("t*", ["town=Riga", "town=Rome"]),
        ("town=Ri*", ["town=Riga"]),
        ("da*", ["day (years)"]),
        ("day (w*", ["day (weekend)"]),
        ("*e*", ["dose_1", "dose_2", "Dose_3"]),
    ],
)
def test_a_bound_takes_a_pattern_and_an_exact_name_wins(tmp_path, word, bounded):
    design = design_of(tmp_path, TABLE, "dose_y", bounds=[(word, 0, np.inf)])
    assert np.array(labels_of(design))[design.bounds[0] == 0].tolist() == bounded
    assert word in bounded or repr(bounded[-1]) in design.notes[-1]


def test_the_other_options_take_patterns(tmp_path):
    design = design_of(tmp_path, TABLE, "dose_y", drop=["d*", "a[1]"], keep=["dose_2"])
    assert labels_of(design) == ["dose_2", "Dose_3", "a1", "town=Riga", "town=Rome"]
    text = NUMBERS.assign(q1=np.arange(ROWS) % 3, q2=np.arange(ROWS) % 4).to_csv(index=False)
    features = design_of(tmp_path, text, "dose_y", categorical=["q?"]).schema.features
    assert [each.name for each in features if each.levels] == ["q1", "q2"]


@pytest.mark.parametrize("options", [{"drop": ["z*"]}, {"bounds": [("*_y", 0, 1)]}])
def test_a_pattern_that_matches_nothing_is_refused(tmp_path, options):
    with pytest.raises(InputError, match="matches none of 'dose_1'"):
        design_of(tmp_path, TABLE, "dose_y", **options)


def test_declared_levels_stay_apart(tmp_path):
    head = "@relation r\n@attribute gene {AA,Aa,aa}\n@attribute y real\n@data\n"
    arff = head + GENES.to_csv(index=False, header=False)
    for content in (arff, GENES.astype({"gene": "category"}).to_parquet()):
        design = design_of(tmp_path, content, bounds=[("gene=aa", 0, np.inf)])
        assert labels_of(design) == ["gene=Aa", "gene=aa"]
        np.testing.assert_array_equal(design.X[:, 1], GENES["gene"] == "aa")
        assert design.bounds[0].tolist() == [-np.inf, 0]
        assert design_of(tmp_path, None, "gene").schema.target.classes == ["AA", "Aa", "aa"]


def test_a_declared_level_is_no_gap(tmp_path):
    head = "@relation r\n@attribute x real\n@attribute y {NA,EU}\n@data\n"
    rows = (f"{x},{['NA', 'EU', '?'][k % 3]}\n" for k, x in enumerate(VALUES[:, 0]))
    design = design_of(tmp_path, head + "".join(rows))
    assert design.schema.target.classes == ["EU", "NA"]
    np.testing.assert_array_equal(design.y[:3], [1, 0, np.nan])


def test_labels_that_merge_are_reported_and_can_be_kept_apart(tmp_path):
    text = GENES.assign(x=VALUES[:, 1]).to_csv(index=False)
    design = design_of(tmp_path, text, "y")
    assert "'AA', 'Aa', 'aa' are read as one label (--verbatim" in design.notes[0]
    assert labels_of(design_of(tmp_path, text, "y", verbatim=["g*"])) == ["gene=Aa", "gene=aa", "x"]
    with pytest.raises(InputError, match="--verbatim"):
        design_of(tmp_path, text, "gene")


def with_units(*units):
    cells = [f"{k + 0.5} {units[k % len(units)]}" for k in range(ROWS)]
    return GENES.assign(gene=cells).to_csv(index=False)


@pytest.mark.parametrize(
    "units",
    [
        ("mW", "MW"),
        ("Mb", "MB"),
        ("mg/l", "Mg/l"),
        ("mm", "mM"),
        ("Mbps", "MBps"),
        ("mOhm", "MOhm"),
    ],
)
def test_units_that_differ_in_case_are_not_mixed(tmp_path, units):
    with pytest.raises(InputError, match=r"line 3: .* is not in"):
        design_of(tmp_path, with_units(*units))


@pytest.mark.parametrize(
    "units", [("kg", "KG", "Kg"), ("ml", "mL", "ML"), ("kWh", "KWh", "kwh"), ("min", "Min")]
)
def test_a_unit_in_capitals_is_the_same_unit(tmp_path, units):
    assert labels_of(design_of(tmp_path, with_units(*units))) == ["gene"]


def test_units_as_labels_stay_apart(tmp_path):
    text = GENES.assign(gene=np.resize(["mW", "mW", "MW"], ROWS)).to_csv(index=False)
    assert labels_of(design_of(tmp_path, text)) == ["gene=MW"]


def test_a_title_is_no_unit(tmp_path):
    text = GENES.assign(gene=np.resize(["Mr", "mr", "Ms", "ms", "Mr"], ROWS)).to_csv(index=False)
    assert labels_of(design_of(tmp_path, text)) == ["gene=Ms"]
