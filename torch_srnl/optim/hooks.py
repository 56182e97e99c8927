"""torch's wrappers around an optimizer's methods, entered only when they have work to do."""

from __future__ import annotations

import sys
from collections import OrderedDict
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch.autograd import _profiler_enabled
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torch_srnl.optim.capture import refuse_capture

_HOOKED_EVENTS = ("step_pre", "step_post", "state_dict_pre", "load_state_dict_post")


def make_hookable(optimizer: Optimizer) -> None:
    """Let an optimizer take hooks while it is still being unpickled.

    If it refers to an object that refers back to it, that object is restored first.
    """
    for event in _HOOKED_EVENTS:
        vars(optimizer).setdefault(f"_optimizer_{event}_hooks", OrderedDict())


def with_hooks(step: Callable[..., Any]) -> Callable[..., Any]:
    """Run hooks and label the profiler's trace as torch does, with two differences.

    With no hook and no profiler the wrapper is skipped, as it takes as long as a small model's
    whole step. And a subclass's ``super().step()`` does not fire the hooks a second time.
    """
    hooked = Optimizer.profile_hook_step(step)

    @wraps(step)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        refuse_capture(self)
        local_hooks = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        watched = local_hooks or _global_optimizer_pre_hooks or _global_optimizer_post_hooks
        if not (watched or _profiler_enabled()) or "_within_hooks" in vars(self):
            return step(self, *args, **kwargs)
        self._within_hooks = True
        try:
            return hooked(self, *args, **kwargs)
        finally:
            del self._within_hooks

    return wrapper


def outside_graphs(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep ``torch.compile`` out of a method, without importing it: that takes two seconds.

    It also takes a method of torch's that is kept out in torch's own way.
    """
    plain = getattr(method, "__wrapped__", method)
    disabled = torch._disable_dynamo(plain)

    @wraps(plain)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else plain)(*args, **kwargs)

    return wrapper
