"""Logistic regression in the unit ball on your own copy of Kaggle's Titanic data."""

from pathlib import Path

import pandas as pd
import torch
from common import begin
from logistic import experiment, logistic_parser
from torch import Tensor

SOURCE = "download train.csv from https://www.kaggle.com/c/titanic/data and pass its path"


def load(path: Path | None) -> tuple[Tensor, Tensor]:
    """Eight features, and 1 for a survivor.

    They are class, sex, age (the median if missing), siblings, parents, fare and two ports.
    """
    if path is None or not path.is_file():
        raise SystemExit(f"The Titanic data has no open licence, so it is not included: {SOURCE}.")
    try:
        table = pd.read_csv(path)
        features = table[["Pclass", "Age", "SibSp", "Parch", "Fare"]].astype(float)
        features = features.fillna(features.median()).assign(
            female=table["Sex"] == "female",
            cherbourg=table["Embarked"] == "C",
            queenstown=table["Embarked"] == "Q",
        )
        return torch.tensor(features.to_numpy(float)), torch.tensor(
            table["Survived"].to_numpy(float)
        )
    except (KeyError, ValueError) as error:
        raise SystemExit(f"{path} is not Kaggle's train.csv ({error}): {SOURCE}.") from error


if __name__ == "__main__":
    arguments = logistic_parser("titanic", __doc__)
    arguments.add_argument("csv", type=Path, nargs="?", help=SOURCE)
    options = arguments.parse_args()
    data = load(options.csv)
    begin(options)
    experiment(options, *data, steps=1500, batch=50, skew=2.0)
