"""Constrained posterior sampling in PyTorch by skew-reflected non-reversible Langevin dynamics.

The names in ``__all__`` are the public interface; the subpackages are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_srnl.constraints import (
        Ball,
        Box,
        Constraint,
        EachColumn,
        EachRow,
        Ellipsoid,
        Intersection,
        L1Ball,
        LevelSet,
        Ordered,
        Polytope,
        PositiveSemidefinite,
        Product,
        Simplex,
        SpectralBall,
    )
    from torch_srnl.core.messages import SamplerWarning
    from torch_srnl.estimators import ConstrainedLinearRegression, ConstrainedLogisticRegression
    from torch_srnl.inference import sample, sample_pyro
    from torch_srnl.kernels.functions import langevin_step, skew_project
    from torch_srnl.mobility import LowRankPreconditioner, decay_rate
    from torch_srnl.optim import (
        PSGLD,
        SRNSGLD,
        Chains,
        ControlVariate,
        CyclicalSchedule,
        ReflectedHMC,
        ReflectedSGHMC,
        tune,
    )
    from torch_srnl.posterior import (
        Predictor,
        RunningMoments,
        SampleCollector,
        Samples,
        TensorBoardLogger,
        check_bias,
        classification_scores,
        classification_uncertainty,
        interval,
        load_samples,
        plot_coverage,
        plot_reliability,
        regression_scores,
        regression_uncertainty,
    )
    from torch_srnl.priors import CenteredNormal
    from torch_srnl.skew import BandSkew, BlockSkew, CrossSkew, DenseSkew, FieldSkew, LowRankSkew
    from torch_srnl.tuning import TuningReport

__version__ = "0.3.0"

__all__ = [
    "PSGLD",
    "SRNSGLD",
    "Ball",
    "BandSkew",
    "BlockSkew",
    "Box",
    "CenteredNormal",
    "Chains",
    "ConstrainedLinearRegression",
    "ConstrainedLogisticRegression",
    "Constraint",
    "ControlVariate",
    "CrossSkew",
    "CyclicalSchedule",
    "DenseSkew",
    "EachColumn",
    "EachRow",
    "Ellipsoid",
    "FieldSkew",
    "Intersection",
    "L1Ball",
    "LevelSet",
    "LowRankPreconditioner",
    "LowRankSkew",
    "Ordered",
    "Polytope",
    "PositiveSemidefinite",
    "Predictor",
    "Product",
    "ReflectedHMC",
    "ReflectedSGHMC",
    "RunningMoments",
    "SampleCollector",
    "SamplerWarning",
    "Samples",
    "Simplex",
    "SpectralBall",
    "TensorBoardLogger",
    "TuningReport",
    "check_bias",
    "classification_scores",
    "classification_uncertainty",
    "decay_rate",
    "interval",
    "langevin_step",
    "load_samples",
    "plot_coverage",
    "plot_reliability",
    "regression_scores",
    "regression_uncertainty",
    "sample",
    "sample_pyro",
    "skew_project",
    "tune",
]

_HOMES = (
    "core.messages",
    "constraints",
    "priors",
    "skew",
    "mobility",
    "kernels.functions",
    "tuning",
    "optim",
    "posterior",
    "inference",
    "estimators",
)
"""The modules that define the public names. The last needs scikit-learn, which is slow to load."""


def __getattr__(name: str) -> Any:
    """Names are loaded on first use, so that the command line can start without torch."""
    for home in _HOMES if name in __all__ else ():
        module = import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
