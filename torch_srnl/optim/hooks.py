"""torch's wrapper around ``step``, entered only when it has something to do."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch.autograd import _profiler_enabled
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks


def with_hooks(step: Callable[..., Any]) -> Callable[..., Any]:
    """Run hooks and label the profiler's trace as torch does, with two differences.

    With no hook and no profiler the wrapper is skipped, as it takes as long as a small model's
    whole step. And a subclass's ``super().step()`` does not fire the hooks a second time.
    """
    hooked = Optimizer.profile_hook_step(step)

    @wraps(step)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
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
