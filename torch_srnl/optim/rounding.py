"""Finding parameters whose dtype is too coarse for their steps or for their law.

Rounding may swallow the steps, hold a changed variable away from its wall, or leave a narrow law a
handful of values. A class looks for each, at ever longer intervals, so that a run pays next to
nothing for them. The values are looked at after steps 4 and 6, and in the end once in 256 steps.
Where a narrow law is looked for, they are looked at whenever the run has grown by a sixteenth.

A schedule is judged by its largest lr, and a run at temperature 0 is not judged.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.messages import advise
from torch_srnl.core.precision import narrowed
from torch_srnl.core.tensors import epsilon, holds_data
from torch_srnl.kernels import Dynamics
from torch_srnl.mobility import Mobility
from torch_srnl.optim.block import HALF, Block
from torch_srnl.transforms import ChangeOfVariables

_FIRST_LOOK = 4
"""The step after which the parameters are first looked at."""

_SHORTEST_INTERVAL = 2
"""The fewest steps between two looks."""

_LONGEST_INTERVAL = 256
"""The most steps between two looks. Below it, an interval is half of the run so far."""

_LEAST_STEP = 3.0
"""The least sound sd of a step, in units of ``eps |x|``, which is one or two spacings. Rounding
adds a twelfth of a squared spacing to a step's variance, which at this size is 1%."""

_AT_REST = 0.01
"""A value that changes by less than this share between looks is neither arriving nor exploding."""

_LEAST_HEADROOM = 8.0
"""A law's mean distance from the wall, over the least that a change of variables allows. Below
this, the mass that is reported at that limit distorts the law."""

_AT_THE_LIMIT = 1.5
"""A distance within this multiple of the least one is that limit, as it was rounded."""

_FIRST_SAMPLE = 8
"""The positions, over chains and looks, from which those distances are first judged."""

_LARGEST_FOLLOWED = 1024
"""The most half-precision coordinates of a chain whose ranges are followed."""

_LOOKS_A_RANGE = 16
"""The fewest looks that make up one such range. They span well over half of the run so far."""

_LEAST_TURNS = 60
"""The times that all chains' velocities must be renewed within a range. With fewer, a coordinate
may stay put only because its velocity happens to be small."""

_NARROW_RANGE = 2.0
"""Draws within a range of this many times ``eps |x|`` take only a handful of values."""

_CONFINED = 5.0
"""A free chain's range is this many times below its displacement's sd with odds under 1e-8."""


class Fault(NamedTuple):
    """A parameter, by its place in the block, and what rounding does to it."""

    place: int
    description: str


class StepVariances(NamedTuple):
    """How a sampler's step moves a coordinate that feels no force, where D is 1."""

    variance: float
    """The variance of the shortest move that is rounded."""
    spread: float
    """The variance that the coordinate gains for each step, at least, over `memory` or more."""
    memory: float = 1.0
    """The steps for which its velocity keeps a direction."""

    @classmethod
    def of(cls, kernel: Dynamics) -> StepVariances:
        variance, gain = 2 * kernel.half_noise_variance, kernel.noise_gain
        return cls(variance, variance * max(gain / 2, 1.0), gain)


class RoundingWatch:
    """Follows one block's steps, and says when rounding freezes or distorts a parameter."""

    def __init__(
        self, block: Block, mobility: Mobility, variables: ChangeOfVariables | None
    ) -> None:
        self._block, self._mobility, self._variables = block, mobility, variables
        self._steps = self._steps_at_last_change = 0
        self._next_look = _FIRST_LOOK
        self._step_variances, self._largest_variance, self._spread = (
            StepVariances(0.0, 0.0),
            0.0,
            0.0,
        )
        self._lost_steps = _LostSteps(block)
        self._near_wall = None if variables is None else _NearWall(block, variables)
        is_small = (
            sum(block.packing.widths) * block.packing.count <= _LARGEST_FOLLOWED * block.chains
        )
        is_followed = block.coarsest_dtype in HALF and is_small and not block.packing.ragged
        self._narrow_law = _NarrowLaw(block) if is_followed else None

    def count_step(self, step_variances: StepVariances) -> bool:
        """Note a step, and say whether a look is due."""
        if step_variances.variance != self._step_variances.variance:
            self._steps_at_last_change = self._steps
            self._largest_variance = max(self._largest_variance, step_variances.variance)
        self._step_variances = step_variances
        self._steps += 1
        self._spread += step_variances.spread
        return self._steps >= self._next_look

    @torch.no_grad()
    def look(self, *, may_be_last: bool = False) -> str | None:
        """A warning's text, if a look is due and finds a fault. It waits for an accelerator.

        Args:
            may_be_last: whether to report a suspect that the next look would have to confirm.
        """
        block = self._block
        if self._steps < self._next_look or not (block.like.numel() and holds_data(block.like)):
            return None
        if self._narrow_law is None:
            self._next_look = self._steps + min(self._steps // 2, _LONGEST_INTERVAL)
        else:
            self._next_look = self._steps + max(self._steps // _LOOKS_A_RANGE, _SHORTEST_INTERVAL)
        variance = self._settled_variance()
        fault = next(self._faults(variance, may_be_last), None) if variance else None
        return None if fault is None else _explain(block, fault)

    def _settled_variance(self) -> float:
        """The variance of the step that is to be judged, or zero if none is.

        A schedule may take the step to zero on purpose, so it is judged by its peak, once past it.
        """
        variance = self._step_variances.variance
        if self._steps >= 2 * self._steps_at_last_change:
            return variance
        return self._largest_variance if variance < self._largest_variance else 0.0

    def _faults(self, variance: float, may_be_last: bool) -> Iterator[Fault]:
        block, variables, step = self._block, self._variables, math.sqrt(variance)
        stepped = block.values() if variables is None else block.stored("unconstrained")
        least_step = step * math.sqrt(self._mobility.preconditioner.low)
        suspects = self._lost_steps.suspects(stepped, least_step)
        if not (suspects or self._near_wall or self._narrow_law):
            return
        mobility = self._mobility
        scales = mobility.cached("step scales", lambda: _step_scales(mobility, block.like))
        yield from self._lost_steps.find(stepped, suspects, step * scales, may_be_last)
        if self._near_wall is not None:
            yield from self._near_wall.find(step * scales)
        if self._narrow_law is not None:
            x = block.read()
            if variables is not None:  # x moves by at least half of its distance for a unit of u
                scales = scales * (variables.distances(x) / 2).where(variables.changed(x), 1.0)
            now = _Moment(self._steps, self._spread)
            self._narrow_law.follow(x, now, self._steps_at_last_change)
            yield from self._narrow_law.find(scales.expand_as(x), now, self._step_variances.memory)


class _LostSteps:
    """Finds coordinates whose steps are as short as the spacing of their values."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._earlier: dict[int, float] = {}

    def suspects(self, tensors: list[Tensor], least_step: float) -> list[int]:
        """The tensors whose largest value is too coarse for the least step. It copies nothing."""
        largest = least_step / (_LEAST_STEP * epsilon(self._block.like))
        extremes = [torch.aminmax(x) if x.numel() else (x.new_zeros(()),) * 2 for x in tensors]
        sizes = torch.stack([end for pair in extremes for end in pair]).abs().view(-1, 2).amax(-1)
        return [place for place, size in enumerate(sizes.tolist()) if size > largest]

    def find(
        self, tensors: list[Tensor], suspects: list[int], steps: Tensor, may_be_last: bool
    ) -> Iterator[Fault]:
        """Yield the suspects whose steps are lost. ``steps`` has each coordinate's sd, or one."""
        earlier, self._earlier = self._earlier, {}
        by_tensor = self._block.split_coordinates(steps)
        for place in suspects:
            step, size = by_tensor[place], tensors[place].abs()
            size = size.reshape(-1, step.numel())
            coarse = size.where(_LEAST_STEP * epsilon(size) * size > step, 0.0).flatten()
            worst = int(coarse.argmax())
            value = self._earlier[place] = float(coarse[worst])
            if value and (may_be_last or abs(value - earlier.get(place, 0.0)) < _AT_REST * value):
                spacing = _spacing(value, size.dtype)
                ratio = float(step.flatten()[worst % step.numel()]) / spacing
                yield Fault(place, f"a step is only {ratio:.2g} times the spacing of its values")


class _NearWall:
    """Finds changed coordinates whose distance from the wall the dtype cannot express.

    A density that blows up at the wall visits the limit without harm, so it judges the mean
    distance, over samples of doubling size.
    """

    def __init__(self, block: Block, variables: ChangeOfVariables) -> None:
        self._block, self._variables = block, variables
        self._count, self._wanted = 0, _FIRST_SAMPLE
        self._sums = block.like.new_zeros(())

    def find(self, steps: Tensor) -> Iterator[Fault]:
        block, variables, x = self._block, self._variables, self._block.read()
        distances, least = variables.distances(x), variables.least_distances(x)
        at_limit = (distances <= _AT_THE_LIMIT * least).to(x.dtype)
        measures = torch.stack([distances, least, at_limit, x.abs()])
        self._sums = self._sums + measures.unflatten(1, (block.chains, -1)).sum(1)
        self._count += block.chains
        if self._count < self._wanted:
            return
        distances, least, at_limit, size = self._sums / self._count
        self._count, self._wanted, self._sums = 0, 2 * self._wanted, x.new_zeros(())
        changed = variables.changed(x)
        pinned = (at_limit > 0) & (distances < _LEAST_HEADROOM * least)
        for place, index in _flagged(block, changed & pinned):
            limit, mean = float(least[index]), float(distances[index])
            description = f"it cannot come nearer to its wall than {limit:.2g}"
            yield Fault(place, f"{description}, and its mean distance is {mean:.2g}")
        moves = steps * distances
        for place, index in _flagged(block, changed & (moves < _LEAST_STEP * epsilon(x) * size)):
            ratio = float(moves[index]) / _spacing(float(size[index]), x.dtype)
            yield Fault(place, f"a step is only {ratio:.2g} times the spacing of its values")


class _Moment(NamedTuple):
    """The steps of a run so far, and the sum of their `StepVariances.spread`."""

    steps: int
    spread: float


class _NarrowLaw:
    """Finds half-precision coordinates that their law confines to a handful of values.

    Their float32 master weights keep steps that are shorter than the spacing. So a narrow range
    is a fault only if the steps would have carried a free coordinate well beyond it.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self._looks, self._start = 0, _Moment(0, 0.0)
        self._extremes = block.like

    def follow(self, x: Tensor, now: _Moment, last_change: int) -> None:
        """Widen each coordinate's range. A change of the step's size starts the range anew."""
        seen = x.unflatten(0, (self._block.chains, -1))
        if self._looks and last_change < self._start.steps:
            seen = torch.cat([seen, self._extremes])
        else:
            self._looks, self._start = 0, now
        self._looks, self._extremes = self._looks + 1, torch.stack(torch.aminmax(seen, dim=0))

    def find(self, scales: Tensor, now: _Moment, memory: float) -> Iterator[Fault]:
        """Judge the range once it is long enough, and then start another."""
        block = self._block
        least_steps = memory * max(_LEAST_TURNS / block.chains, 1.0)
        if self._looks < _LOOKS_A_RANGE or now.steps - self._start.steps < least_steps:
            return
        (low, high), self._looks = self._extremes, 0
        scales = scales.unflatten(0, (block.chains, -1)).amin(0)
        diffusion = scales * math.sqrt(now.spread - self._start.spread)
        confined = high - low < diffusion * min(math.sqrt(block.chains) / _CONFINED, 1.0)
        size = torch.maximum(low.abs(), high.abs())
        narrow = high - low < _NARROW_RANGE * block.precision * size
        for place, index in _flagged(block, confined & narrow & scales.isfinite()):
            if (dtype := block.params[place].dtype) in HALF:
                width, spacing = float((high - low)[index]), _spacing(float(size[index]), dtype)
                yield Fault(
                    place, f"its law spans {width:.2g}, and its values are {spacing:.2g} apart"
                )


def _step_scales(mobility: Mobility, like: Tensor) -> Tensor:
    """What D multiplies each coordinate's noise by; infinite for one that the set holds fixed.

    A thin direction of D is the first to be lost in rounding, so these are conditional sds. But
    D means nothing across a plane, and there they are the marginal ones.
    """
    preconditioner, plane = mobility.preconditioner, mobility.plane
    if plane is None:
        variances = preconditioner.conditional_variances()
        return narrowed(variances, like).sqrt()
    diagonal, left, right = preconditioner.terms(like)
    scales = (diagonal + (left * right).sum(0)).sqrt()
    return scales.where(plane.without_fixed(torch.ones_like(scales)) > 0, math.inf)


def _flagged(block: Block, flags: Tensor) -> Iterator[tuple[int, tuple[int, ...]]]:
    """For flags on one chain's vectors: each tensor that has one, and the index of its first."""
    places = torch.arange(len(block.params), device="cpu")
    owners = places.repeat_interleave(torch.tensor(block.packing.widths, device="cpu"))
    flags = flags.cpu()
    owners = owners.expand_as(flags) if len(owners) == flags.shape[-1] else owners.view_as(flags)
    for place in owners[flags].unique().tolist():
        yield place, tuple((flags & (owners == place)).nonzero()[0].tolist())


def _spacing(value: float, dtype: torch.dtype) -> float:
    """The distance between neighbouring numbers of the dtype, near this positive value."""
    return math.ldexp(torch.finfo(dtype).eps, math.frexp(value)[1] - 1)


def _explain(block: Block, fault: Fault) -> str:
    dtype = block.params[fault.place].dtype
    remedy = "Subtract a constant from it, so that it lies near zero"
    if dtype != torch.float64:
        remedy += ", or keep it in float64"
    return (
        f"{block.names[fault.place]} needs more precision than {str(dtype).removeprefix('torch.')} "
        f"has: {fault.description}, so rounding freezes it or distorts its draws. "
        + advise(f"{remedy}. If lr is needlessly small, raise it.")
    )
