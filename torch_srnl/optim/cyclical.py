"""The schedule of cyclical stochastic-gradient MCMC."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.optim.access import as_sampler, warm_up_end
from torch_srnl.optim.sampler import steps_taken

_FORMAT = 1
"""The version of the schedule's ``state_dict``."""

_SAVED = ("cycle_steps", "peak", "draws", "sampling_share", "last_epoch", "_origin", "_last_step")
"""The attributes that it holds, under their names with no leading underscore."""


class CyclicalSchedule(LRScheduler):
    """Cosine cycles of the step size, with draws at the end of each (Zhang et al., 2020).

    Step ``t`` of a cycle, counted from 0, has ``peak * lr * (1 + cos(pi t / cycle_steps)) / 2``,
    where ``lr`` is the group's own. That never reaches zero. The long steps move between modes,
    and the short ones sample. Call ``step()`` after each step of the sampler.

    Make it after `tune`. While the sampler is ``warming_up``, each group has its own lr and
    there are no draws. The first cycle starts when the warm-up ends.

    Args:
        sampler: the sampler whose lr is scheduled.
        cycle_steps: the sampler's steps in one cycle.
        peak: the lr at the start of a cycle, as a multiple of the sampler's own.
        draws: how many times `is_draw_due` is true in a cycle. The last is at its last step.
        sampling_share: the share of a cycle, at its end, over which the draws are evenly spread.
            If that has fewer steps than ``draws``, the draws are consecutive.

    Notes:
        Unlike in that paper, the noise stays on throughout the cycle.

        **Rescaling.** Each group keeps its own lr as ``"initial_lr"``. To rescale the cycles during
        a run, assign to that, and not to ``"lr"``.

        **Resuming.** Load the ``state_dict()`` of both the sampler and the schedule, in either
        order. The run then continues bit for bit.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = PSGLD([x], 0.01)
        >>> schedule = CyclicalSchedule(sampler, 100, peak=10.0, draws=3)
        >>> collector = SampleCollector({"x": x}, sampler, when=schedule.is_draw_due)
        >>> for _ in range(200):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        ...     schedule.step()
        >>> collector.samples.steps
        [90, 95, 100, 190, 195, 200]
    """

    def __init__(
        self,
        sampler: Optimizer,
        cycle_steps: int,
        *,
        peak: float = 1.0,
        draws: int = 5,
        sampling_share: float = 0.15,
    ) -> None:
        self._sampler = as_sampler(sampler)
        self.cycle_steps = checks.integer("cycle_steps", cycle_steps, at_least=1)
        self.peak = checks.number("peak", peak, above=0)
        self.draws = checks.integer("draws", draws, at_least=1)
        self.sampling_share = checks.number("sampling_share", sampling_share, above=0)
        if self.draws > self.cycle_steps:
            raise ValueError(f"draws={draws} do not fit in a cycle of cycle_steps={cycle_steps}")
        if self.sampling_share > 1:
            raise ValueError(f"sampling_share must be at most 1, got {self.sampling_share:g}")
        self._origin: int | None = None  # the sampler's clock when the first cycle began
        self._last_step, self._has_warned = 0, False
        super().__init__(sampler)

    def is_draw_due(self) -> bool:
        """Whether the sampler's last step gives a draw. Pass this method as a collector's ``when``.

        The collector then needs no ``burn_in``. Give it no ``thin``, which would drop some draws.
        """
        if self._is_warming_up():
            return False
        self._check_pace()
        if self._origin is None:
            return False
        taken = steps_taken(self._sampler) - self._origin
        spacing = max(int(self.sampling_share * self.cycle_steps / self.draws), 1)
        return taken > 0 and -taken % self.cycle_steps in range(0, self.draws * spacing, spacing)

    def step(self, epoch: int | None = None) -> None:
        """Set the lr of the sampler's next step.

        The place in the cycle is read from the sampler's count of steps. So a step that a
        ``GradScaler`` skips does not count, and a second call changes nothing.
        """
        if self._origin is not None:
            self._check_pace()
        self._last_step = steps_taken(self._sampler)
        for group in self._sampler.param_groups:  # one may have been added or loaded since
            group.setdefault("initial_lr", float(group["lr"]))
        if self._is_warming_up():
            self._origin = None
        elif self._origin is None:
            self._origin = self._last_step
        super().step(epoch)

    def get_lr(self) -> list[float | Tensor]:
        """Each group's lr at the present place in the cycle."""
        groups = self._sampler.param_groups
        if self._origin is None:
            return [float(group["initial_lr"]) for group in groups]
        place = (self._last_step - self._origin) % self.cycle_steps
        wave = math.cos(math.pi * place / (2 * self.cycle_steps)) ** 2  # (1 + cos) / 2, never 0
        return [self.peak * float(group["initial_lr"]) * wave for group in groups]

    def state_dict(self) -> dict[str, Any]:
        """The schedule as plain data. Each group's own lr is in the sampler's checkpoint."""
        lrs = [float(group["lr"]) for group in self._sampler.param_groups]
        saved = {key.lstrip("_"): getattr(self, key) for key in _SAVED}
        return {"format": _FORMAT, "lr": lrs} | saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` returned, before or after the sampler's own is loaded."""
        checks.readable("CyclicalSchedule", state_dict, _FORMAT)
        if missing := {"lr", *(key.lstrip("_") for key in _SAVED)} - state_dict.keys():
            raise ValueError(f"this is no CyclicalSchedule's state: it lacks {sorted(missing)}")
        groups, lrs = self._sampler.param_groups, state_dict["lr"]
        if len(lrs) != len(groups):
            raise ValueError(f"the checkpoint has {len(lrs)} groups, not {len(groups)}")
        vars(self).update({key: state_dict[key.lstrip("_")] for key in _SAVED}, _last_lr=list(lrs))
        for group, lr in zip(groups, lrs, strict=True):  # making the schedule has overwritten it
            group["lr"] = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr

    def _is_warming_up(self) -> bool:
        return warm_up_end(self._sampler) is None

    def _check_pace(self) -> None:
        steps = steps_taken(self._sampler) - self._last_step
        if steps > 1 and not self._has_warned:
            self._has_warned = True
            warn(
                f"the sampler has taken {steps} steps since CyclicalSchedule.step(), so lr does "
                "not follow the cycle. Call it after every step; in Lightning, give the scheduler "
                "'interval': 'step'. To resume, load the schedule's state_dict() too"
            )
