"""Calling a user's closure for its gradients."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from torch_srnl.core.callers import calling_object
from torch_srnl.core.types import LossClosure


class Closure:
    """Fills the parameters' gradients with those of the loss itself.

    The closure may or may not clear them, call ``backward``, or scale the loss with a
    ``GradScaler``. Watching for one is slow, so ``may_scale`` turns false if a call uses none.
    """

    def __init__(self, function: LossClosure, sampler: Optimizer, may_scale: bool = True) -> None:
        self._function = function
        self._params = [param for group in sampler.param_groups for param in group["params"]]
        self.may_scale = may_scale

    def __call__(self) -> Tensor | float | None:
        for param in self._params:
            param.grad = None
        torch.clear_autocast_cache()  # which holds casts of the parameters' earlier values
        unscaled = _WithoutLossScaling() if self.may_scale else None
        with torch.enable_grad(), unscaled or nullcontext():
            loss = self._function()
            if all(param.grad is None for param in self._params):
                if not (isinstance(loss, Tensor) and loss.requires_grad):
                    raise ValueError(
                        "the closure must compute the loss, call backward() on it and return it"
                    )
                loss.sum().backward()
        self.may_scale = unscaled is not None and bool(unscaled.scalers)
        return loss


class _WithoutLossScaling(TorchFunctionMode):
    """Catches a ``GradScaler`` as it multiplies the loss, and disables it until the mode ends.

    Dividing by its scale afterwards would not do: that scale overflows float16 until the scaler's
    own steps have lowered it, and the closure may have unscaled the gradients already.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scalers: list[GradScaler] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.mul and not torch.compiler.is_compiling():
            scaler = calling_object(GradScaler, "scale")
            if scaler is not None:
                self.scalers.append(scaler)
                scaler._enabled = False
                return args[0]
        return func(*args, **(kwargs or {}))

    def __exit__(self, *error: Any) -> None:
        for scaler in self.scalers:
            scaler._enabled = True
        super().__exit__(*error)
