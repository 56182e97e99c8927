"""Groups and state to and from the plain data of a checkpoint.

All that a sampler needs beyond per-parameter tensors lives in its groups, because
``torch.distributed.checkpoint`` drops any other key of a state dict.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.plain import from_plain, to_plain
from torch_srnl.optim.block import OptimizerState
from torch_srnl.optim.centers import START
from torch_srnl.optim.options import DECLARED, HIERARCHY, Group, checked

FORMAT = 4
"""Version 2 adds the transform, its state ``"unconstrained"``, and the count of divergences.
Version 3 adds priors, centres, the thermostat and the warm-up of ``lr="auto"``.
Version 4 adds the `_SWITCHES`, the biases in the report of that warm-up, a polytope's bounds, the
transforms of matrices and of narrow simplices, and a hierarchy."""

_SWITCHES = ("extrapolate", "local")
"""Options that are stored only where they are on."""

_RECORDS = ("format", "sampler", "shapes", "counts")
"""The keys that an exported group has beyond its options."""


def export_group(packed: Group, params: list[Tensor], sampler: str, counts: list[int]) -> Group:
    """A group as torch packs it, made loadable with ``weights_only=True``."""
    plain = {key: _plain(key, value) for key, value in packed.items()}
    # The transform travels with D, which acts on its variables. With a key of its own,
    # torch.distributed.checkpoint would refuse the checkpoints of version 1, which lack it.
    plain["preconditioner"] += plain.pop("transform")
    prior = plain.pop("prior")
    if packed["prior"] is not None:  # for the same reason, it travels with the set
        plain["constraint"] += prior
    if "momentum" in plain:  # and the kinetic sampler's back end is left out
        del plain["backend"]
    if thermostat := plain.pop("thermostat", None):
        attach(plain, thermostat=thermostat)
    if hierarchy := plain.pop(HIERARCHY, None):
        attach(plain, hierarchy=to_plain(hierarchy))
    for key in _SWITCHES:
        if plain.pop(key, False):
            attach(plain, **{key: True})
    shapes = tuple(tuple(param.shape) for param in params)
    return plain | dict(zip(_RECORDS, (FORMAT, sampler, shapes, tuple(counts)), strict=True))


def attach(exported: Group, **extras: Any) -> None:
    """Add plain data to an exported group. Like the transform, it is stored in D's entry."""
    exported["preconditioner"] = (*exported["preconditioner"][:2], attached(exported) | extras)


def attached(exported: Group) -> dict[str, Any]:
    """The extra data that `attach` has added to an exported group."""
    return next(iter(exported["preconditioner"][2:]), {})


def _plain(key: str, value: Any) -> Any:
    if key in DECLARED:
        # Always a tuple, so that a checkpoint's structure does not depend on the value's type.
        return (to_plain(value),)
    return value.item() if type(value).__module__ == "numpy" and not value.ndim else value


def import_group(saved: Group, current: Group, index: int, sampler: str) -> Group:
    """The group that a saved one stands for, checked against the parameters it will serve."""
    checks.readable("sampler", saved, FORMAT)
    if saved["sampler"] != sampler:
        raise ValueError(f"the checkpoint was made by {saved['sampler']}, not by {sampler}")
    shapes = [tuple(param.shape) for param in current["params"]]
    if [tuple(shape) for shape in saved["shapes"]] != shapes:
        raise ValueError(
            f"group {index} of the checkpoint has parameters of shapes {list(saved['shapes'])}, "
            f"but the sampler's have shapes {shapes}"
        )
    if saved["chains"] != current["chains"]:
        raise ValueError(f"the checkpoint has chains={saved['chains']}, not {current['chains']}")
    group = {key: value for key, value in saved.items() if key not in _RECORDS}
    group["transform"] = group["preconditioner"][1:] or (False,)
    if "momentum" in group:
        group["thermostat"] = attached(saved).get("thermostat")
    group |= {key: attached(saved).get(key, False) for key in _SWITCHES if key in current}
    if hierarchy := attached(saved).get("hierarchy"):
        group[HIERARCHY] = from_plain(hierarchy, None, HIERARCHY)
    group["prior"] = group["constraint"][1:] or (None,)
    for key in DECLARED:
        if key in group:
            group[key] = from_plain(group[key][0], current[key], key)
    if group["prior"] is None and current["prior"] is not None:
        warn(f"group {index} of the checkpoint has no prior, so the run goes on without one")
    if isinstance(group["lr"], Tensor):
        group["lr"] = group["lr"].clone()
    unsaved = {key: current[key] for key in ("param_names", "backend") if key in current}
    return unsaved | checked(group) | {"params": current["params"]}


def require_starts(
    centered: Sequence[Tensor], saved: OptimizerState, current: OptimizerState
) -> None:
    """Raise if a centre was not loaded, as torch.distributed.checkpoint may leave it out."""
    if any(START not in saved[p] and START not in current.get(p, ()) for p in centered):
        raise ValueError(
            "the checkpoint's prior or set is centred on starts that were not loaded: pass the "
            "same prior= and constraint= to the sampler, then load"
        )


def import_state(saved: dict[str, Any], param: Tensor) -> dict[str, Any]:
    """A parameter's state, copied to its device but, unlike torch's own, not cast to its dtype."""
    for key, value in saved.items():
        if isinstance(value, Tensor) and value.ndim and value.shape != param.shape:
            raise ValueError(
                f"the checkpoint's {key} has shape {tuple(value.shape)}, "
                f"but its parameter has shape {tuple(param.shape)}"
            )
    return {
        key: value.detach().to(param.device, copy=True) if torch.is_tensor(value) else value
        for key, value in saved.items()
    }
