"""Whether a model's discrete sites can be enumerated."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.messages import first_line
from torch_srnl.inference.forms import Point
from torch_srnl.inference.pyro.handlers import Site
from torch_srnl.inference.pyro.joint import JointDensity, variable_number
from torch_srnl.inference.pyro.supports import unwrapped

_TRIALS = 8
"""So many random states of the discrete sites are tried one by one."""

_AGREEMENT = 1e-4
"""The difference, relative or absolute, that rounding could explain between two log densities."""

_NAMES_SHOWN = 4
"""The most sites that an error names."""


def random_state(law: Any) -> Tensor:
    """A value of a discrete site, with all its states alike in chance."""
    if not law.has_enumerate_support:
        raise NotImplementedError(
            f"it is discrete, and the states of {type(unwrapped(law)).__name__} cannot be listed "
            "in this form. That needs a finite support, and a plate in place of to_event. Sum it "
            "out by hand, or observe it"
        )
    states = law.enumerate_support(expand=False).reshape(-1, *law.event_shape)
    return states[torch.randint(len(states), law.batch_shape, device="cpu")]


@torch.no_grad()
def check_enumeration(joint: JointDensity, point: Point) -> None:
    """Raise unless one call with all the states agrees with calls that have one state each.

    Enumeration puts the states on a new axis. A model that does not broadcast along it, as when it
    takes ``z.sum()``, would otherwise get a wrong density without any error.
    """
    states = {name: joint.prototype[name].value for name in joint.discrete}
    joint.call(point, states)  # any error here is not due to the enumeration
    try:
        sites, _ = joint.call(point)
        joint.log_joint(sites)
        culprit = next(filter(None, (_differing(joint, point, sites) for _ in range(_TRIALS))), "")
    except ValueError:  # some state has no density at this point
        raise
    except Exception as error:
        raise _refusal(joint, f"the model then fails with {first_line(error)}") from error
    if culprit:
        raise _refusal(joint, f"the density of {culprit!r} then comes out wrong")


def _differing(joint: JointDensity, point: Point, sites: dict[str, Site]) -> str:
    """The name of a site whose density differs at one random state, if there is any."""
    shapes, indices, states = joint.shapes(sites), {}, {}
    for name in joint.discrete:
        site, like = sites[name], joint.prototype[name].value
        listed = site.value.reshape(-1, *site.law.event_shape)
        index = torch.randint(len(listed), shapes[variable_number(site)], device="cpu").to(
            like.device
        )
        indices[variable_number(site)], states[name] = index, listed[index].reshape(like.shape)
    factors, alone = joint.factors(sites), joint.factors(joint.call(point, states).sites)
    for name, factor in factors.items():
        found, wanted = factor.at(indices), alone[name].values
        if found.shape != wanted.shape:
            return name
        if not torch.allclose(found, wanted, _AGREEMENT, _AGREEMENT, equal_nan=True):
            return name
    return ""


def _refusal(joint: JointDensity, reason: str) -> NotImplementedError:
    names = ", ".join(map(repr, joint.discrete[:_NAMES_SHOWN]))
    more = " and others" if len(joint.discrete) > _NAMES_SHOWN else ""
    return NotImplementedError(
        f"the discrete sites {names}{more} cannot be enumerated, as {reason}. The model must "
        "broadcast over new axes on the left of their values, use them only within their plates, "
        "keep them out of any support, and put a long chain of them in pyro.markov"
    )
