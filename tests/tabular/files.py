from dataclasses import fields

from torch_srnl.tabular.design import prepare
from torch_srnl.tabular.options import Reading, Request
from torch_srnl.tabular.table import read_table

WRITE_PLOTS = "torch_srnl.tabular.plots.write_plots"


def table_of(tmp_path, content, *expected, **options):
    """As a file with this text or these bytes is read; None leaves the file as it is."""
    path = tmp_path / "table.dat"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, Reading(**options), expected)


def cells_of(table):
    return {name: cells.to_pylist() for name, cells in zip(table.names, table.columns, strict=True)}


def labels_of(design):
    return [label for feature in design.schema.features for label in feature.labels]


def design_of(tmp_path, content, target="-1", **options):
    """As `fit` prepares such a file."""
    reading = {f.name: options.pop(f.name) for f in fields(Reading) if f.name in options}
    table = table_of(tmp_path, content, target, **reading)
    return prepare(table, Reading(**reading), Request(target, **options))


def values_of(design, index=0):
    """A numeric feature, as it was before it was standardised."""
    feature = design.schema.features[index]
    return design.X[:, index] * feature.scale + feature.mean
