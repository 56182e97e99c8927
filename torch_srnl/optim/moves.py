"""A block's step in two halves: `prepare` changes nothing, and `commit` cannot fail."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.memory import overwrite, require_writable
from torch_srnl.core.tensors import on_host
from torch_srnl.dynamics.boundary import Outcome
from torch_srnl.dynamics.step import Dynamics, Rates
from torch_srnl.kernels.fused import FusedStep, can_fuse
from torch_srnl.noise import Stream
from torch_srnl.optim.block import Block
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import world
from torch_srnl.optim.shards import Shard, ShardedBall

Events = Sequence[int] | Tensor
"""How many vectors touched the wall, missed the ray and hit the cap."""


class Move:
    """One block of one group, with its dynamics and its noise."""

    def __init__(self, block: Block, group: Group, index: int) -> None:
        self.block, self.group, self.index = block, group, index
        self.shard = Shard(block, group) if block.sharded else None
        options = self.shard.localise(group) if self.shard else group
        self.dynamics = Dynamics(
            block.like,
            options["constraint"],
            options.get("skew"),
            options["preconditioner"],
            options.get("boundary", "auto"),
            options["max_iterations"],
        )
        rank = world()[0] if group["processes"] == "independent" else 0
        labels = (group["seed"], index, block.places[0])
        self.stream = Stream.of(*labels, self.shard.rank if self.shard else rank)
        if isinstance(self.dynamics.region, ShardedBall):  # the shards share one wall
            self.stream = Stream(self.stream.noise_key, Stream.of(*labels, 0).wall_key)
        wanted = group.get("backend") == "auto" and block.like.numel() > 0
        self._fusing = wanted and can_fuse(self.dynamics, block.like)
        self._fused: FusedStep | None = None
        self._triton: Any = None
        if group.get("backend") == "triton":
            from torch_srnl.kernels.gpu import TritonProposal

            self._triton = TritonProposal(self.dynamics, self.stream.noise_key, block.like)

    def prepare(self, rates: Rates) -> float | Tensor:
        """Work out the step. Returns the largest squared drift, infinite for a bad gradient."""
        block, step = self.block, self.group["step"]
        self.rates, self._values, gradients = rates, block.values(), block.gradients()
        largest: Any
        if self._fusing:
            if self._fused is None:
                self._fused = FusedStep(self.dynamics, self.stream, block.like, block.widths)
            largest = self._fused.propose(self._values, gradients, rates, step)
        else:
            for value in self._values:
                require_writable(value)
            self._start = block.join(self._values)
            self._outcome, self._drifts = self._advance(self._start, block.join(gradients), step)
            largest = torch.cat([self._drifts[:, 0], self._drifts.new_zeros(1)]).max()
        if self.shard:
            largest = torch.as_tensor(largest, dtype=block.dtype, device=block.like.device)
            largest = self.shard.reduce(largest, dist.ReduceOp.MAX)
        self._largest = (
            float(largest) if not isinstance(largest, float) and on_host(largest) else largest
        )
        return self._largest

    def finite_chains(self) -> Tensor:
        """For each chain, whether its prepared step is finite."""
        if self.shard:
            largest = torch.as_tensor(self._largest, device=self.block.like.device)
            return largest.isfinite().reshape(1)
        drifts = self._fused.drifts() if self._fused else self._drifts
        return drifts.isfinite().view(self.block.chains, -1).all(-1)

    def commit(self, chains: Tensor | None) -> Events:
        """Write the prepared step, for all chains or for those that are flagged."""
        block, moving = self.block, None
        events: Events
        if chains is not None:
            moving = (
                chains.to(block.like.device)
                .unsqueeze(-1)
                .expand(-1, block.count // block.chains)
                .flatten()
            )
        if self._fused:
            events = self._fused.commit(moving)
        else:
            events = self._write(None if moving is None else moving.unsqueeze(-1))
        block.finish(self._values)
        del self._values
        return events

    def _advance(self, x: Tensor, gradient: Tensor, step: int) -> tuple[Outcome, Tensor]:
        if self._triton:
            z, drifts = self._triton(x, gradient, self.rates, step)
        else:
            z, drifts = self.dynamics.propose(x, gradient, self.stream.normal(x, step), self.rates)
        drifts = drifts.nan_to_num(math.inf, math.inf)

        def draws(width: int, part: int) -> Tensor:
            return self.stream.exponential(x, width, step, part)

        return self.dynamics.confine(x, z.where(drifts < math.inf, x), self.rates, draws), drifts

    def _write(self, moving: Tensor | None) -> Events:
        points, events = self._outcome
        if moving is not None:
            points, events = points.where(moving, self._start), events & moving
        overwrite(self._values, self.block.split(points))
        del self._outcome, self._start
        return events.sum(0).tolist() if on_host(events) else events.sum(0)
