"""Running means and variances, for runs that store no draws."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.types import ModelFunction, NamedTensors
from torch_srnl.optim import warm_up_end
from torch_srnl.posterior.accumulator import Moments
from torch_srnl.posterior.recorder import Recorder
from torch_srnl.posterior.samples import require_draws


class RunningMoments(Recorder):
    """The posterior mean and variance over all chains and draws, with no draw kept.

    Args:
        model_or_named_tensors: a module, a mapping from names to tensors, or such pairs.
        sampler: the sampler to follow.
        burn_in: steps to let pass first, counted from now or from the end of the warm-up of
            ``lr="auto"``.
        thin: steps from one draw to the next.
        when: a function of no arguments; a draw is taken only if it returns true.
        functions: names for functions of the model, such as predictions, to follow in place of
            the sampled tensors.

    Attributes:
        draws: the number of draws of each chain so far.

    Notes:
        It takes its draws, and is copied and pickled, as a `SampleCollector` without a directory
        is.

    Example:
        >>> x = torch.zeros(4, 2, requires_grad=True)  # four chains
        >>> sampler = PSGLD([x], 0.1, chains=4)
        >>> moments = RunningMoments({"x": x}, sampler, burn_in=20)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> moments.draws, moments.variance["x"].shape
        (80, torch.Size([2]))
    """

    def __init__(
        self,
        model_or_named_tensors: NamedTensors,
        sampler: Optimizer,
        *,
        burn_in: int = 0,
        thin: int = 1,
        when: Callable[[], bool] | None = None,
        functions: dict[str, ModelFunction] | None = None,
    ) -> None:
        super().__init__(model_or_named_tensors, sampler, burn_in, thin, when)
        self._functions, self.draws = functions, 0
        self._moments: dict[str, Moments] = defaultdict(Moments)
        self._attach()

    @property
    def mean(self) -> dict[str, Tensor]:
        """The mean of each tensor or function, over all chains and draws so far."""
        require_draws(self.draws, warm_up_end(self.sampler))
        return {name: moments.mean for name, moments in self._moments.items()}

    @property
    def variance(self) -> dict[str, Tensor]:
        """The variance of each tensor or function, over all chains and draws so far."""
        require_draws(self.draws, warm_up_end(self.sampler))
        return {name: moments.variance for name, moments in self._moments.items()}

    def state_dict(self) -> dict[str, Any]:
        """The accumulated moments, as plain data for a checkpoint."""
        sums = {name: moments.sums() for name, moments in self._moments.items()}
        return {"format": 1, "origin": self._origin, "draws": self.draws, "sums": sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the moments and the start of the burn-in from `RunningMoments.state_dict`."""
        checks.readable("RunningMoments", state)
        names = self._functions or [
            name for name, field in self._source.fields.items() if field.sampled
        ]
        if state["sums"] and set(state["sums"]) != set(names):
            raise ValueError(
                f"the saved moments are of {list(state['sums'])}, not of {list(names)}"
            )
        self._origin, self.draws = state["origin"], state["draws"]
        self._moments = defaultdict(Moments)
        device = self.sampler.param_groups[0]["params"][0].device
        for name, sums in state["sums"].items():
            self._moments[name].restore(sums, device)

    def _record(self, step: int) -> None:
        draw, source = self._source.draw(), self._source
        if self._functions is None:
            values = {name: draw[name] for name, field in source.fields.items() if field.sampled}
        else:
            values = {
                name: source.call(function, draw) for name, function in self._functions.items()
            }
        for name, value in values.items():
            self._moments[name].add(value)
        self.draws += 1
