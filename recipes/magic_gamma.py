"""Logistic regression in a ball on the MAGIC Gamma Telescope data."""

from pathlib import Path

import pandas as pd
import torch
from common import begin
from logistic import experiment, logistic_parser
from torch import Tensor


def load() -> tuple[Tensor, Tensor]:
    """Ten features, and 1 for a gamma ray."""
    table = pd.read_csv(Path(__file__).parents[1] / "datasets" / "magic04.data.gz", header=None)
    return torch.tensor(table.iloc[:, :10].to_numpy()), torch.tensor(
        (table[10] == "g").to_numpy(float)
    )


if __name__ == "__main__":
    options = logistic_parser("magic", __doc__).parse_args()
    begin(options)
    experiment(options, *load(), steps=1000, batch=100, skew=1.5)
