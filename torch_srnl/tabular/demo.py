"""The table of ``torch-srnl demo``."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from sklearn.datasets import load_breast_cancer

from torch_srnl.tabular.table import Table

_CREDIT = "the Wisconsin breast cancer data (Wolberg, Street and Mangasarian), from scikit-learn"


def breast_cancer() -> Table:
    data = load_breast_cancer()
    values = *data.data.T, data.target_names[data.target]
    columns = [pa.array(each).cast(pa.large_string()) for each in values]
    names = [*map(str, data.feature_names), "diagnosis"]
    return Table(names, columns, np.arange(len(data.target)), True, [_CREDIT])
