"""From a user's one start to the starts of all the chains, and how many chains there are."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_srnl.core.messages import first_line
from torch_srnl.inference.density import Density
from torch_srnl.inference.forms import Function, Point
from torch_srnl.optim import Sampler, possible_bindings
from torch_srnl.optim.starts import scatter

_FEWEST_CHAINS = 4
"""The fewest chains by default, since R-hat needs several to compare."""

_USUAL_CHAINS = 32
"""The chains for a cheap function. R-hat asks the same length of each however many there are, so
more would end no sooner."""

_MOST_CHAINS = 128
"""The chains for a long run: one that asks for a large ESS, or is compiled."""

_FEWEST_LADDERS = 8
"""The fewest ladders by default, since their steps, metrics and rungs are fitted to short rounds.
"""

_ESS_OF_A_CHAIN = 100
"""About the ESS that an R-hat of 1.01 asks of each chain."""

_ELEMENTS_AN_OPERATION = 4000
"""A call of torch and of its backward pass costs about as much as so many elements' arithmetic."""

_SAMPLER_OPERATIONS = 10
"""About how many operations on all the parameters a sampler adds to each gradient."""

_HALVINGS = 20
"""The most times that a chain which starts where there is no density goes halfway to the user's
start."""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators for a while. An accelerator that is not in use stays so."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices):
        torch.random.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


def checked_start(start: object, device: torch.device | str | None) -> Point:
    """Copies of the user's values, on one device, and in the widest of their dtypes."""
    if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
        raise TypeError(f"start must be a dict from the parameters' names to values: {start!r:.60}")
    point = {name: _checked_value(name, value) for name, value in start.items()}
    if not any(value.numel() for value in point.values()):
        raise ValueError("start holds no parameter to sample")
    given = [value.device for value in start.values() if isinstance(value, Tensor)]
    device = device if device is not None else given[0] if given else torch.get_default_device()
    dtype = max((value.dtype for value in point.values()), key=lambda each: each.itemsize)
    return {name: value.to(device, dtype, copy=True) for name, value in point.items()}


def _checked_value(name: str, value: Any) -> Tensor:
    if isinstance(value, np.ndarray | np.generic):
        value = np.array(value, order="C")  # torch refuses negative strides
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"start[{name!r}] must hold numbers, got {value!r:.60}") from error
    if not isinstance(value, Tensor) and tensor.dtype == torch.int64:
        tensor = tensor.to(torch.get_default_dtype())
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"start[{name!r}] has dtype {tensor.dtype}, but only continuous parameters in float32 "
            "or float64 can be sampled"
        )
    if not tensor.isfinite().all():
        raise ValueError(f"start[{name!r}] is NaN or infinite")
    return tensor


def stacked(point: Point, chains: int) -> Point:
    """Parameters that hold the point once for each chain."""
    return {k: torch.stack([v.detach()] * chains).requires_grad_() for k, v in point.items()}


class Work(TorchFunctionMode):
    """Counts a function's operations and their elements. A time would differ from run to run."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.operations, self.elements = _SAMPLER_OPERATIONS, _SAMPLER_OPERATIONS * size
        self.uses_linalg = False

    def chains(self, ess: float, is_compiled: bool) -> int:
        """As many chains as are of use, while their arithmetic costs no more than torch's calls."""
        useful = _MOST_CHAINS if is_compiled else max(ess / _ESS_OF_A_CHAIN, _USUAL_CHAINS)
        affordable = _ELEMENTS_AN_OPERATION * self.operations / self.elements
        return max(2 ** round(math.log2(min(useful, affordable, _MOST_CHAINS))), _FEWEST_CHAINS)

    def ladders(self) -> int:
        """The same for tempering, where each chain has a ladder below it."""
        return min(max(self.chains(math.inf, False) // 4, _FEWEST_LADDERS), _USUAL_CHAINS)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        self.uses_linalg |= name.startswith("linalg_") or name in ("cholesky", "inverse")
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_floating_point():
            self.operations += 1
            self.elements += max(t.numel() for t in (result, *args) if isinstance(t, Tensor))
        return result


def try_start(function: Function, parameters: Point) -> Work:
    """Evaluate the function for one chain, and raise unless a sampler could start there."""
    with Work(sum(each.numel() for each in parameters.values())) as work:
        losses = function.looped(parameters)
    advice = "Start where it is defined, declare ranges in constraint=, and check the data for NaN"
    if losses.error is not None:
        message = f"log_density has no value at the start: {first_line(losses.error)}. {advice}"
        raise ValueError(message) from losses.error
    if not losses.values.isfinite().all():
        raise ValueError(f"log_density is {-losses.values.item()} at the start. {advice}")
    for name, gradient in zip(parameters, losses.gradients, strict=True):
        if not gradient.isfinite().all():
            raise ValueError(f"the gradient of {name!r} is NaN or infinite at the start. {advice}")
    return work


@torch.no_grad()
def disperse(sampler: Sampler, parameters: Point, density: Density, jitter: float) -> None:
    """Add noise in proportion to each value, or to 1 at zero, as far as the sets leave space."""
    centres = {each: each.clone() for each in parameters.values()}
    noises = {}
    for each in centres:
        white = torch.randn(each.shape, device="cpu").to(each)
        noises[each] = jitter * each.abs().where(each != 0, 1.0) * white
    for binding in possible_bindings(sampler):
        scatter(binding.block, noises)
    for halvings_left in reversed(range(_HALVINGS)):
        is_defined = density().isfinite()
        for each in centres:
            assert each.grad is not None
            is_defined &= each.grad.reshape(len(each), -1).isfinite().all(-1)
        if is_defined.all():
            return
        for each, centre in centres.items():
            nearer = (each + centre) / 2 if halvings_left else centre
            each[~is_defined] = nearer[~is_defined]
