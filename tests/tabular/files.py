from dataclasses import fields

from torch_srnl.tabular.design import prepare
from torch_srnl.tabular.options import Reading, Request
from torch_srnl.tabular.table import read_table


def design_of(tmp_path, content, target="-1", **options):
    """As `fit` prepares a file with this text or these bytes; None leaves the file as it is."""
    path = tmp_path / "table.dat"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    reading = Reading(**{f.name: options.pop(f.name) for f in fields(Reading) if f.name in options})
    return prepare(read_table(path, reading, [target]), reading, Request(target, **options))


def values_of(design, index=0):
    """A numeric feature, as it was before it was standardised."""
    feature = design.schema.features[index]
    return design.X[:, index] * feature.scale + feature.mean
