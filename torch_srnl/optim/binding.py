"""The adapter between a block of parameters and a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.backends import Counts, PreparedStep, StoredState, choose_backend
from torch_srnl.core.memory import overwrite
from torch_srnl.core.messages import about
from torch_srnl.core.tensors import may_wait, never_waiting, on_host
from torch_srnl.kernels import Dynamics, Geometry, Kernel, Langevin, Rates, transformed
from torch_srnl.kernels.divergence import DivergenceTest
from torch_srnl.kernels.local import Local
from torch_srnl.noise import BEFORE_THE_START, Stream
from torch_srnl.optim.block import LAST_ENERGY_GRADIENT, Block
from torch_srnl.optim.block_prior import BlockPrior
from torch_srnl.optim.joint_prior import function_of
from torch_srnl.optim.local import LocalRows
from torch_srnl.optim.options import Group, read_rates
from torch_srnl.optim.processes import noise_rank
from torch_srnl.optim.rounding import RoundingWatch, StepVariances
from torch_srnl.optim.shards import Shard, ShardedBall
from torch_srnl.optim.softplus_scales import SoftplusScales
from torch_srnl.transforms import LOGARITHM, ChangeOfVariables

TRANSFORMABLE = (
    "only a Box with a bound, a Simplex, Ordered and PositiveSemidefinite have a change of "
    "variables"
)
"""The part of an error message that lists the sets which have a change of variables."""

KernelMaker = Callable[[Geometry, Rates, Group], Dynamics]


class Binding:
    """One block of one group, with its kernel, its back end and its noise.

    Attributes:
        region: the parameters' set, or None.
        variables: the change of variables, or None.
        prior: the priors of the block's tensors apart from ``weight_decay``, or None.
        local_rows: follows which rows are in the batch if they are local; otherwise None.
        geometry: the set, D and J, in the variables that are stepped.
        dynamics: the sampler's kind of step, in those variables.
        kernel: steps the parameters. Exact dynamics have none, as one trajectory moves all blocks.
        step_variances: the size of the kernel's step, for the watch on rounding.
        least_noise: the sd of a step's noise in the direction where it is smallest.
        noise_length: an upper bound on the typical length of a step's whole noise.
        never_waits: whether its steps may not look at the values on their device.
    """

    def __init__(self, block: Block, group: Group, index: int, make_kernel: KernelMaker) -> None:
        self.block, self.group, self.index = block, group, index
        self.shard = Shard(block, group) if block.sharded else None
        options: Group = group | {"constraint": block.constraint}
        options["preconditioner"] = block.preconditioner(group["preconditioner"])
        if self.shard:
            options = self.shard.localise(options)
        matrices = options.get("skew"), options["preconditioner"], options["max_iterations"]
        self.geometry = Geometry(block.like, options["constraint"], *matrices)
        self.region = self.geometry.region
        self.variables = self._change_of_variables()
        if self.variables is not None:
            self.geometry = Geometry(block.like, self.variables.remaining, *matrices)
        has_prior = any(block.priors) or function_of(group) is not None
        self.prior = BlockPrior(block, group, self.shard) if has_prior else None
        if group.get("local") and (group["scope"] != "row" or self.shard):
            raise ValueError("local=True needs scope='row', and parameters that are not sharded")
        self.local_rows = LocalRows(block) if group.get("local") else None
        self._make_kernel = make_kernel
        self._set_rates(read_rates(group))
        if not self.dynamics.is_exact:
            self._backend = choose_backend(group.get("backend", "auto"), self.kernel, block.packing)
        self.stream = self._stream()
        self.divergence_test = DivergenceTest(_sizes(block))
        self.rounding = RoundingWatch(block, self.geometry.mobility, self.variables)
        self.never_waits = group.get("nonfinite") == "skip" and not on_host(block.like)

    @property
    def key(self) -> tuple[int, int]:
        """The group's index and the block's first place in it. It survives a new binding."""
        return self.index, self.block.places[0]

    def propose(self, rates: Rates, gradients: list[Tensor]) -> PendingStep:
        """Work out the step from these gradients of the block's tensors, and change nothing."""
        if self.never_waits:
            with never_waiting():
                return self._propose(rates, gradients)
        return self._propose(rates, gradients)

    def _propose(self, rates: Rates, gradients: list[Tensor]) -> PendingStep:
        block, group = self.block, self.group
        try:
            if rates != self.dynamics.rates or group.get("momentum") != self._momentum:
                self._set_rates(rates)
            state = self._stored_state()
            noise = self.stream.at(group["step"])
            proposal = self._backend.propose(self.kernel, state, gradients, noise)
        except Exception as error:
            about(block.name, error)
            raise
        return PendingStep(self, state, proposal)

    def energy_gradient(self, rates: Rates, gradient: Tensor) -> Tensor:
        """The gradient of f as a step with no change of variables takes it, tamed at the wall."""
        dynamics = self._make_kernel(self.geometry, rates, self.group)
        with never_waiting() if self.never_waits else nullcontext():
            return dynamics.energy_gradient(self.block.read(), gradient)

    def prior_precision(self) -> Tensor:
        """The curvature that ``weight_decay`` and Gaussian priors give f in each coordinate.

        Other priors count as zero, and the temperature is left out. The result is on the CPU, in
        the block's dtype. Its shape is ``(1, 1)`` if all coordinates agree, and otherwise
        ``(vectors of a chain, size with all shards)``. It is not defined for a bundle.
        """
        block, decay = self.block, read_rates(self.group).weight_decay
        precisions = [0.0 if prior is None else prior.precision() for prior in block.priors]
        if all(isinstance(each, float) for each in precisions) and len(set(precisions)) == 1:
            return torch.tensor([[precisions[0] + decay]], dtype=block.dtype, device="cpu")
        pieces = []
        for param, own, width in zip(block.params, precisions, block.whole_widths, strict=True):
            shape = param.shape[self.group["chains"] is not None :]
            values = torch.as_tensor(own, dtype=block.dtype, device="cpu").expand(shape)
            pieces.append(values.reshape(-1, width))
        return torch.cat(pieces, 1).add_(decay)

    def kernel_of(self, dynamics: Langevin) -> Kernel:
        """The kernel that steps the block's parameters by these dynamics."""
        kernel = transformed(dynamics, self.variables)
        return Local(kernel) if self.local_rows else kernel

    def draw_velocities(self) -> None:
        """Replace the stored velocities by a draw from their law."""
        block, noise = self.block, self.stream.at(self.group["step"]).branch("new velocity")
        velocity = self.kernel.init(block.read(), noise).velocity
        assert velocity is not None
        block.packing.write(block.stored("velocity"), velocity)

    def _set_rates(self, rates: Rates) -> None:
        self.dynamics = self._make_kernel(self.geometry, rates, self.group)
        if isinstance(self.dynamics, Langevin):
            self.kernel = self.kernel_of(self.dynamics)
        self._momentum = self.group.get("momentum")
        self.step_variances = StepVariances.of(self.dynamics)
        preconditioner, variance = (
            self.geometry.mobility.preconditioner,
            self.step_variances.variance,
        )
        self.least_noise = math.sqrt(variance * preconditioner.low)
        self.noise_length = math.sqrt(variance * preconditioner.high * self.block.like.shape[-1])

    def _change_of_variables(self) -> ChangeOfVariables | None:
        block, softplus_scales = self.block, self.block.softplus_scales()
        if softplus_scales is None:
            return None
        variables, used = None, torch.zeros_like(softplus_scales)
        if self.region is not None:
            if self.shard:
                raise ValueError("sharded parameters take no transform")
            dtype, is_chosen = block.coarsest_dtype, self.group["transform"] is not True
            variables = ChangeOfVariables(self.region, softplus_scales, dtype, matrices=is_chosen)
            used = variables.softplus_scales
        if isinstance(self.group["transform"], list):
            slices = (each.split(block.packing.widths) for each in (softplus_scales, used))
            for name, asked, granted in zip(block.names, *slices, strict=True):
                if asked.any() and not granted.any():
                    raise ValueError(f"transform names {name}, but {TRANSFORMABLE}")
        return variables if used.any() else None

    def _stored_state(self) -> StoredState:
        """The tensors that a step reads and writes. At the first step, the velocities are drawn."""
        block = self.block
        values = block.values()
        unconstrained = None if self.variables is None else block.stored("unconstrained")
        if not block.has_velocity:
            last = block.stored(LAST_ENERGY_GRADIENT) if self.group.get("extrapolate") else None
            return StoredState(values, None, unconstrained, last)
        if self.group["step"]:
            return StoredState(values, block.stored("velocity"), unconstrained)
        first = self.kernel.init(block.packing.join(values), self.stream.at(BEFORE_THE_START))
        assert first.velocity is not None
        return StoredState(values, block.packing.split(first.velocity, values), unconstrained)

    def _stream(self) -> Stream:
        rank = noise_rank(self.group["processes"])
        labels = (self.group["seed"], self.index, self.block.places[0])
        stream = Stream.of(*labels, self.shard.rank if self.shard else rank)
        if isinstance(self.geometry.region, ShardedBall):  # the shards share one wall
            return Stream(stream.noise_key, Stream.of(*labels, 0).wall_key)
        return stream


def matrices_transformed(bindings: Sequence[Binding]) -> dict[int, SoftplusScales]:
    """By a group's index, the ``transform`` that steps its matrices in their Cholesky factors."""
    found: dict[int, list[Tensor | None]] = {}
    for binding in bindings:
        if binding.region is None:
            continue
        block = binding.block
        wanted = torch.full(block.like.shape[-1:], LOGARITHM, dtype=torch.float64, device="cpu")
        softplus_scales = ChangeOfVariables(
            binding.region, wanted, block.coarsest_dtype
        ).softplus_scales
        for place, own in zip(
            block.places, softplus_scales.split(block.packing.widths), strict=True
        ):
            if own.any():
                found.setdefault(binding.index, [None] * len(binding.group["params"]))[place] = own
    return {index: SoftplusScales(values) for index, values in found.items()}


def _sizes(block: Block) -> int | Tensor:
    """The sizes of the block's vectors: one number for all, or a tensor shaped ``(B, 1)``."""
    if not block.packing.ragged:
        return block.like.shape[-1]
    return block.packing.sizes().repeat(block.chains).unsqueeze(-1)


class PendingStep:
    """A block's step, worked out but not yet written.

    Attributes:
        largest_drift: the largest squared drift, infinite for a bad gradient. It is a tensor
            while it is on a device.
        counts: the numbers of the step's events at the wall, once it is written.
    """

    __slots__ = ("_proposal", "_state", "binding", "counts", "largest_drift")

    def __init__(self, binding: Binding, state: StoredState, proposal: PreparedStep) -> None:
        self.binding, self._state, self._proposal = binding, state, proposal
        self.largest_drift = proposal.largest_drift
        if binding.shard:
            like = binding.block.like
            largest = torch.as_tensor(self.largest_drift, dtype=like.dtype, device=like.device)
            largest = binding.shard.reduce(largest, dist.ReduceOp.MAX)
            self.largest_drift = float(largest) if on_host(largest) or may_wait() else largest

    def finite_chains(self) -> Tensor:
        """For each chain, whether its step is finite."""
        block = self.binding.block
        if self.binding.shard:
            largest = torch.as_tensor(self.largest_drift, device=block.like.device)
            return largest.isfinite().reshape(1)
        return self._proposal.squared_drifts().isfinite().view(block.chains, -1).all(-1)

    def count_divergences(self) -> int | Tensor:
        """Count the vectors whose move diverged. Call it once for each step that is taken."""
        binding = self.binding
        if not binding.divergence_test.is_due(self._proposal.largest_energy):
            return 0
        lr, _, _, temperature = binding.dynamics.rates
        scale = lr / temperature if temperature else 1.0  # at T = 0 the energies are zero
        return binding.divergence_test.count(self._proposal.force_energies(), scale)

    def commit(self, chains: Tensor | None) -> None:
        """Write the step, for all chains or for those that are flagged. It cannot fail."""
        block, moving = self.binding.block, None
        if chains is not None:
            vectors_a_chain = block.count // block.chains
            flags = chains.to(block.like.device).unsqueeze(-1)
            moving = flags.expand(-1, vectors_a_chain).reshape(-1, 1)
        self.counts: Counts = self._proposal.commit(moving)
        block.finish(self._state.position)
        if self._state.velocity is not None and not self.binding.group["step"]:
            overwrite(block.stored("velocity"), self._state.velocity)
