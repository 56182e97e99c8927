"""The options of a parameter group, and their checks."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import Any

from torch import Tensor

from torch_srnl.backends import BACKENDS
from torch_srnl.constraints.named import checked_constraint
from torch_srnl.core import checks
from torch_srnl.kernels import Rates
from torch_srnl.kernels.boundary import BOUNDARIES
from torch_srnl.mobility import Preconditioner, as_preconditioner
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.softplus_scales import checked_transform
from torch_srnl.priors import checked_prior
from torch_srnl.skew import Skew, as_skew

Group = dict[str, Any]

SAMPLER_WIDE = ("chains", "seed", "processes")
"""Options that every group carries, for the checkpoint, but that none may set for itself."""

AUTO = "auto"
"""The lr that asks for a warm-up inside ``step()``."""

HIERARCHY = "hierarchy"
"""The key under which `tune` leaves standardised coordinates in an exact sampler's first group."""

SCOPES = ("group", "tensor", "row")

DECLARED = ("constraint", "prior", "skew", "preconditioner", "transform")
"""Options whose values may be objects."""


def _constraint(name: str, value: Any) -> Any:
    return checked_constraint(value)


def _prior(name: str, value: Any) -> Any:
    return checked_prior(value)


def _transform(name: str, value: Any) -> Any:
    return checked_transform(value)


def _operator(convert: Callable[[Any], Any], name: str, value: Any) -> Any:
    """A skew or preconditioner as it was given, with arrays copied into tensors."""
    converted = convert(value)
    if value is None or isinstance(value, Skew | Preconditioner) or callable(value):
        return converted if callable(value) else value
    data = checks.array(name, value, (0, 1, 2))
    return data if data.ndim else data.item()


def _preconditioner(name: str, value: Any) -> Any:
    return value if isinstance(value, Diagonals) else _operator(as_preconditioner, name, value)


def _lr(name: str, value: Any) -> Any:
    if isinstance(value, str) and value != AUTO and value.strip().lower() == AUTO:
        raise ValueError(f"lr must be a number or 'auto', got {value!r}")
    if isinstance(value, str) and value == AUTO:
        raise ValueError(
            "lr='auto' is for a whole SRNSGLD, PSGLD or ReflectedSGHMC, so pass it to the "
            "constructor and not in a group. ReflectedHMC gets its step from tune(sampler, closure)"
        )
    number = checks.number(name, value, at_least=0)
    return value if isinstance(value, Tensor) else number  # schedulers fill a tensor in place


def _momentum(name: str, value: Any) -> float:
    momentum = checks.number(name, value, at_least=0)
    if momentum >= 1:
        raise ValueError(f"momentum must be less than 1, got {momentum:g}")
    return momentum


def _switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _thermostat(name: str, value: Any) -> Any:
    return value if value is None else checks.choice(name, value, ("speed", "minibatch"))


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "lr": _lr,
    "num_data": partial(checks.number, above=0),
    "weight_decay": partial(checks.number, at_least=0),
    "temperature": partial(checks.number, at_least=0),
    "momentum": _momentum,
    "thermostat": _thermostat,
    "extrapolate": _switch,
    "local": _switch,
    "leapfrog_steps": partial(checks.number, at_least=1),
    "constraint": _constraint,
    "prior": _prior,
    "skew": partial(_operator, as_skew),
    "preconditioner": _preconditioner,
    "transform": _transform,
    "boundary": partial(checks.choice, options=BOUNDARIES),
    "scope": partial(checks.choice, options=SCOPES),
    "nonfinite": partial(checks.choice, options=("raise", "skip")),
    "backend": partial(checks.choice, options=BACKENDS),
    "max_iterations": partial(checks.integer, at_least=1),
}


def checked(options: Group) -> Group:
    """A copy in which each known option is valid, and is in a form that a checkpoint can hold."""
    return {key: _CHECKS[key](key, v) if key in _CHECKS else v for key, v in options.items()}


def check_keys(group: Group, defaults: Group, sampler: str) -> None:
    """Refuse keys that look like options but would have no effect. Others, such as a name, stay."""
    for key in group:
        if key in SAMPLER_WIDE and group[key] != defaults[key]:
            raise ValueError(f"{key} applies to the whole sampler and cannot be set for one group")
        if key in defaults or key in _KEPT_BY_TORCH:
            continue
        if key in _CHECKS:
            raise ValueError(f"{sampler} has no option {key!r}")
        if close := _closest(key, defaults):
            raise ValueError(f"unknown key {key!r} in a parameter group; did you mean {close!r}?")


_KEPT_BY_TORCH = ("params", "param_names", "step")
"""The keys of a group that are no options."""

_SCHEDULERS_PREFIXES = ("initial_", "base_", "max_", "min_")
"""Schedulers add keys such as ``initial_lr``, which are no misspellings."""

_LEAST_SIMILARITY = 0.7
"""How like an option a key must be to count as its misspelling, in difflib's measure. One wrong
letter in four still counts."""

_OTHER_NAMES = {
    "bounds": "constraint",
    "temp": "temperature",
    "learning_rate": "lr",
    "wd": "weight_decay",
}
"""Names that a user may try, with the option that each stands for."""


def _closest(key: Any, known: Collection[str]) -> str | None:
    word = str(key).lower()
    if word.startswith(_SCHEDULERS_PREFIXES) and word.split("_", 1)[1] in _CHECKS:
        return None
    if word in _OTHER_NAMES:
        return _OTHER_NAMES[word]
    close = difflib.get_close_matches(word, known, 1, _LEAST_SIMILARITY)
    return close[0] if close else None


def read_rates(group: Group) -> Rates:
    """The group's current numbers, which a scheduler or the user may have just written."""
    lr, num_data = float(group["lr"]), float(group["num_data"])
    return _checked_rates(lr, num_data, float(group["weight_decay"]), float(group["temperature"]))


@lru_cache(maxsize=64)  # the checks are slow beside a small model's step
def _checked_rates(*numbers: float) -> Rates:
    rates = Rates(*numbers)
    if not (min(rates) >= 0 and rates.num_data and sum(rates) < math.inf):
        checked(rates._asdict())
    return rates
