"""Finding the steps that are not finite, before any is written."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import reduce

from torch import Tensor

from torch_srnl.core.messages import advise
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.optim.block import name_of


def screen(steps: Sequence[PendingStep]) -> Tensor | None:
    """Flags for the chains that move, or None if all do; raises for a group that asks for that."""
    for step in steps:
        if type(step.largest_drift) is not float or step.largest_drift == math.inf:
            return _screen(steps)
    return None


def _screen(steps: Sequence[PendingStep]) -> Tensor | None:
    """`screen` for steps that may not be finite, or whose drifts are still on a device."""
    remote = [step for step in steps if not isinstance(step.largest_drift, float)]
    if not remote and math.inf not in [step.largest_drift for step in steps]:
        return None
    for step in steps:
        if _raises(step) and step.largest_drift == math.inf:
            raise FloatingPointError(_explain(step.binding))
    device = (remote or steps)[0].binding.block.like.device
    return reduce(operator.and_, (step.finite_chains().to(device) for step in steps))


def _raises(step: PendingStep) -> bool:
    return step.binding.group["nonfinite"] == "raise"


def _explain(binding: Binding) -> str:
    advice = advise("Lower lr, or pass nonfinite='skip' to skip such steps.")
    block = binding.block
    for kind, tensors in (("gradient", block.gradients()), ("value", block.values())):
        for place, tensor in zip(block.places, tensors, strict=True):
            if not tensor.isfinite().all():
                name = name_of(binding.group, binding.index, place)
                return f"the {kind} of {name} is NaN or infinite; nothing was changed. {advice}"
    elsewhere = ", or its gradient is not finite in another shard" if binding.shard else ""
    if binding.prior is not None:
        elsewhere += ", or its prior is zero or has no finite gradient there"
    return f"the step of {block.name} overflows{elsewhere}; nothing was changed. {advice}"
