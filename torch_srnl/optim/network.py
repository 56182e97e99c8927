"""A sampler as the `Network` of a warm-up: its own steps, in place and unseen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.constraints import ConvexSet, as_convex_set
from torch_srnl.core.precision import narrowed
from torch_srnl.noise import derive_key
from torch_srnl.optim.access import redraw_velocities
from torch_srnl.optim.adoption import slots_of, write_settings
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.optim.processes import is_sharded, local
from torch_srnl.optim.sampler import Sampler, steps_taken
from torch_srnl.tuning import Settings, TuningOptions
from torch_srnl.tuning.average import Curvatures
from torch_srnl.tuning.metric import pooled_on_costly_sets

_FIRST_CALLS = 4
"""The gradients from which the mean squares start."""


@contextmanager
def rehearsed_network(
    sampler: Sampler, bindings: list[Binding], closure: Callable[[], object], options: TuningOptions
) -> Iterator[SamplerNetwork]:
    """Its steps have other noise, and no hooks, counts or warnings.

    Whatever is done to the groups' options and the velocities meanwhile is undone at the end.
    """
    network = SamplerNetwork(sampler, bindings, closure, options)
    monitor, saved = sampler._monitor, [dict(group) for group in sampler.param_groups]
    # Before the first step there are no velocities to keep.
    states = sampler.state.values() if steps_taken(sampler) else ()
    velocities = [(state, state["velocity"].clone()) for state in states if "velocity" in state]
    for group in sampler.param_groups:
        group.update(
            seed=derive_key(group["seed"], "rehearsal", group["step"]), lr=float(group["lr"])
        )
    sampler._monitor = cast(Any, network)
    try:
        yield network
    finally:
        sampler._monitor = monitor
        sampler._plans.clear()
        for state, velocity in velocities:
            state["velocity"].copy_(velocity)
        for group, before in zip(sampler.param_groups, saved, strict=True):
            group.update(before)


class SamplerNetwork:
    """It stands in for the sampler's monitor too, and so sees the energy of each block's step."""

    def __init__(
        self,
        sampler: Sampler,
        bindings: list[Binding],
        closure: Callable[[], object],
        options: TuningOptions,
    ) -> None:
        self._sampler, self._bindings, self._closure = sampler, bindings, closure
        self._options, self._blocks = options, [binding.block for binding in bindings]
        self._chains, groups = sampler.defaults["chains"] or 1, [each.group for each in bindings]
        self.slots: Sequence[Any] = slots_of(bindings)
        self.size = sum(p.numel() for block in self._blocks for p in block.params) // self._chains
        self.rows = min(group["num_data"] / group["temperature"] for group in groups)
        self.rows = self.rows if all(group["num_data"] > 1 for group in groups) else math.inf
        self._squares = [[torch.zeros_like(each) for each in b.gradients()] for b in self._blocks]
        self._starts: list[Tensor] = []
        self._energy, self._divergences, self._contacts, self._moves = 0.0, 0, 0, 0
        self._gain, self.met_infinite_loss = self._first_look(), False

    @property
    def wall_contact(self) -> float:
        return self._contacts / max(self._moves, 1)

    def begin(self, settings: Settings) -> None:
        write_settings(self._bindings, settings, self._options)
        redraw_velocities(self._sampler)
        self._starts.clear()
        self._starts += [block.read() for block in self._blocks]

    def step(self, weight: float, limit: float) -> tuple[float, int]:
        loss = self._closure()
        self._energy, self._divergences = 0.0, 0
        try:
            self._sampler._step()
        except FloatingPointError:
            return math.inf, 0
        energy = self._gain * self._energy / self._chains
        if energy < limit:
            self._add_squares(weight)
            total = loss.detach().sum() if isinstance(loss, Tensor) else loss
            if isinstance(total, Tensor | float):
                self.met_infinite_loss |= not math.isfinite(total)
        return energy, self._divergences

    def undo(self) -> None:
        for block, x in zip(self._blocks, self._starts, strict=True):
            block.assign(x)

    def curvatures(self) -> list[Curvatures]:
        self._starts.clear()  # to make room
        return list(map(self._curvatures, self._bindings, self._squares))

    def pooled(self, index: int, steps: Tensor) -> Tensor:
        return pooled_on_costly_sets(_region(self._bindings[index]), steps, math.inf)

    def record(self, step: PendingStep) -> None:
        binding, energy = step.binding, step.force_energy()
        if binding.shard:
            energy = binding.shard.reduce(energy.to(binding.block.like.device), dist.ReduceOp.SUM)
        else:  # the shards would not agree on it
            self._divergences += int(step.count_divergences())
        skew, metric = binding.geometry.mobility.skew, binding.geometry.mobility.preconditioner
        turning = skew.bound**2 / (metric.low * metric.high)  # a kept J moves the chain too
        self._energy += float(energy) / 2 * (1 + turning / 2)
        self._contacts += int(step.counts[0])
        self._moves += binding.block.count

    def record_skips(self, index: int, moving: Tensor) -> None:
        self._energy += 0.0 if moving.all() else math.inf

    def _first_look(self) -> float:
        """Start the mean squares, and return the kernels' gain on the batches' noise, if any."""
        named = [
            pair for block in self._blocks for pair in zip(block.names, block.params, strict=True)
        ]
        totals = set()
        for call in range(_FIRST_CALLS):
            self._closure()
            self._add_squares(1 / (call + 1))
            lengths = {
                k: float(_whole(p.grad, p).float().norm()) for k, p in named if p.grad is not None
            }
            if faulty := [name for name, length in lengths.items() if not math.isfinite(length)]:
                raise FloatingPointError(
                    f"tune cannot start: the gradient of {faulty[0]} is NaN or infinite"
                )
            totals.add(sum(lengths.values()))
        return max(b.dynamics.noise_gain for b in self._bindings) if len(totals) > 1 else 1.0

    @torch.no_grad()
    def _add_squares(self, weight: float) -> None:
        for block, squares in zip(self._blocks, self._squares, strict=True):
            gradients = block.gradients()
            torch._foreach_mul_(squares, 1 - weight)
            torch._foreach_addcmul_(squares, gradients, gradients, weight)

    def _curvatures(self, binding: Binding, squares: list[Tensor]) -> Curvatures:
        block, rates = binding.block, binding.dynamics.rates
        pieces = [
            _whole(square, param).view(self._chains, -1, width).mean(0).cpu()
            for square, param, width in zip(squares, block.params, block.whole_widths, strict=True)
        ]
        measured = torch.cat(pieces, 1).mul_(self._gain * (rates.num_data / rates.temperature) ** 2)
        known = measured.new_full((1,), rates.weight_decay / rates.temperature)
        if block.constraint is not None:
            half_widths = as_convex_set(block.constraint).coordinate_scales(measured.shape[1])[0]
            half_widths = half_widths[:1] if half_widths.stride(0) == 0 else half_widths
            known = known + narrowed(half_widths, known) ** -2
        return Curvatures(measured, known, block.whole_widths)


def _region(binding: Binding) -> ConvexSet | None:
    """A sharded block's set is a Ball or a Box, whose return is quick with any diagonal."""
    return None if binding.shard else binding.geometry.region


def _whole(tensor: Any, param: Any) -> Tensor:
    """From this process's part of something that is laid out as the parameter."""
    if not is_sharded(param):
        return tensor.to_dense()
    spread: Any = torch.zeros_like(param, dtype=tensor.dtype)
    local(spread).copy_(local(tensor, like=param))
    return spread.full_tensor()
