"""What becomes of the draws: collecting, storing, predicting, diagnosing and logging.

`collector` follows a sampler and hands each draw to a `store`, which may write a `directory`.
`samples` reads the draws back, with the help of `selection`, `summary`, `predictions` and `export`.
`scores`, `uncertainty` and `calibration` judge predictions. `tensorboard` logs a run as it goes.
"""

from torch_srnl.posterior.bias import check_bias
from torch_srnl.posterior.calibration import plot_coverage, plot_reliability
from torch_srnl.posterior.collector import SampleCollector
from torch_srnl.posterior.directory import load_samples
from torch_srnl.posterior.moments import RunningMoments
from torch_srnl.posterior.predictor import Predictor
from torch_srnl.posterior.samples import Samples
from torch_srnl.posterior.scores import classification_scores, interval, regression_scores
from torch_srnl.posterior.tensorboard import TensorBoardLogger
from torch_srnl.posterior.uncertainty import classification_uncertainty, regression_uncertainty

__all__ = [
    "Predictor",
    "RunningMoments",
    "SampleCollector",
    "Samples",
    "TensorBoardLogger",
    "check_bias",
    "classification_scores",
    "classification_uncertainty",
    "interval",
    "load_samples",
    "plot_coverage",
    "plot_reliability",
    "regression_scores",
    "regression_uncertainty",
]
