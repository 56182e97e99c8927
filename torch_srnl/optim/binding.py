"""The adapter between a block of parameters and a kernel."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.backends import Counts, Proposal, StoredState, choose_backend
from torch_srnl.core.memory import overwrite
from torch_srnl.core.messages import about
from torch_srnl.core.tensors import on_host
from torch_srnl.kernels import Geometry, Langevin, Rates
from torch_srnl.noise import BEFORE_THE_START, Stream
from torch_srnl.optim.block import Block
from torch_srnl.optim.options import Group, read_rates
from torch_srnl.optim.processes import world
from torch_srnl.optim.shards import Shard, ShardedBall

KernelMaker = Callable[[Geometry, Rates, Group], Langevin]


class Binding:
    """One block of one group, with its kernel, its back end and its noise."""

    def __init__(self, block: Block, group: Group, index: int, make_kernel: KernelMaker) -> None:
        self.block, self.group, self.index = block, group, index
        self.shard = Shard(block, group) if block.sharded else None
        options: Group = group | {"constraint": block.constraint}
        if self.shard:
            options = self.shard.localise(options)
        self.geometry = Geometry(
            block.like,
            options["constraint"],
            options.get("skew"),
            options["preconditioner"],
            options["max_iterations"],
        )
        self._make_kernel = make_kernel
        self._momentum = group.get("momentum")
        self.kernel = make_kernel(self.geometry, read_rates(group), group)
        self._backend = choose_backend(group.get("backend", "auto"), self.kernel, block.packing)
        self.stream = self._stream()

    def propose(self, rates: Rates) -> PendingStep:
        """Work out the step from the parameters' gradients, and change nothing."""
        block, group = self.block, self.group
        try:
            if rates != self.kernel.rates or group.get("momentum") != self._momentum:
                self.kernel = self._make_kernel(self.geometry, rates, group)
                self._momentum = group.get("momentum")
            state = self._stored_state()
            noise = self.stream.at(group["step"])
            proposal = self._backend.propose(self.kernel, state, block.gradients(), noise)
        except Exception as error:
            about(block.name, error)
            raise
        return PendingStep(self, state, proposal)

    def _stored_state(self) -> StoredState:
        """Before the first step the velocities are stand-ins, which the kernel's `init` draws."""
        block = self.block
        values = block.values()
        if not block.has_velocity:
            return StoredState(values)
        if self.group["step"]:
            return StoredState(values, block.velocities())
        first = self.kernel.init(block.packing.join(values), self.stream.at(BEFORE_THE_START))
        assert first.velocity is not None
        return StoredState(values, block.packing.split(first.velocity, values))

    def _stream(self) -> Stream:
        rank = world()[0] if self.group["processes"] == "independent" else 0
        labels = (self.group["seed"], self.index, self.block.places[0])
        stream = Stream.of(*labels, self.shard.rank if self.shard else rank)
        if isinstance(self.geometry.region, ShardedBall):  # the shards share one wall
            return Stream(stream.noise_key, Stream.of(*labels, 0).wall_key)
        return stream


class PendingStep:
    """A block's step, worked out but not yet written.

    Attributes:
        largest_drift: the largest squared drift, infinite for a bad gradient. It is a tensor
            while it is on a device.
    """

    __slots__ = ("_proposal", "_state", "binding", "largest_drift")

    def __init__(self, binding: Binding, state: StoredState, proposal: Proposal) -> None:
        self.binding, self._state, self._proposal = binding, state, proposal
        self.largest_drift = proposal.largest_drift
        if binding.shard:
            like = binding.block.like
            largest = torch.as_tensor(self.largest_drift, dtype=like.dtype, device=like.device)
            largest = binding.shard.reduce(largest, dist.ReduceOp.MAX)
            self.largest_drift = float(largest) if on_host(largest) else largest

    def finite_chains(self) -> Tensor:
        """For each chain, whether its step is finite."""
        block = self.binding.block
        if self.binding.shard:
            largest = torch.as_tensor(self.largest_drift, device=block.like.device)
            return largest.isfinite().reshape(1)
        return self._proposal.squared_drifts().isfinite().view(block.chains, -1).all(-1)

    def commit(self, chains: Tensor | None) -> Counts:
        """Write the step, for all chains or for those that are flagged. It cannot fail."""
        block, moving = self.binding.block, None
        if chains is not None:
            vectors_a_chain = block.count // block.chains
            flags = chains.to(block.like.device).unsqueeze(-1)
            moving = flags.expand(-1, vectors_a_chain).reshape(-1, 1)
        counts = self._proposal.commit(moving)
        block.finish(self._state.position)
        if self._state.velocity is not None and not self.binding.group["step"]:
            overwrite(block.velocities(), self._state.velocity)
        return counts
