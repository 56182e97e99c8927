"""The blocks of a sampler as parts of one long vector, each in the variables that it steps in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.kernels import Geometry, Langevin
from torch_srnl.kernels.joint import Segment
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.block import Block
from torch_srnl.optim.options import read_rates
from torch_srnl.transforms import ChangeOfVariables


class Part(NamedTuple):
    """One block of the sampler, and its place in the vector."""

    binding: Binding
    segment: Segment
    kernel: Langevin
    variables: ChangeOfVariables | None

    @property
    def group(self) -> int:
        return self.binding.index

    @property
    def block(self) -> Block:
        return self.binding.block

    @property
    def geometry(self) -> Geometry:
        return self.kernel.geometry

    @property
    def rows(self) -> int:
        """The number of the block's vectors in one chain."""
        return self.segment.rows

    @property
    def size(self) -> int:
        return self.segment.size

    @property
    def columns(self) -> slice:
        return self.segment.columns

    @property
    def knees(self) -> Tensor:
        """Of one vector."""
        if self.variables is None:
            return torch.zeros(self.size, dtype=torch.float64, device="cpu")
        return self.variables.knees

    @property
    def has_new_variables(self) -> bool:
        """Whether they differ from the sampler's."""
        present = self.binding.variables
        if present is None:
            return self.variables is not None
        return not torch.equal(self.knees, present.knees)

    def take(self, x: Tensor) -> Tensor:
        """The block's vectors, ``(chains * rows, size)``."""
        return self.segment.take(x)

    def to_parameters(self, u: Tensor) -> Tensor:
        return u if self.variables is None else self.variables.forward(u)

    def from_parameters(self, x: Tensor) -> Tensor:
        return x if self.variables is None else self.variables.inverse(x)

    def force(self, x: Tensor, gradients: Sequence[Tensor]) -> Tensor:
        """From the block's gradients of the loss to that of ``f / T``, at parameters x."""
        rates, plane = self.kernel.rates, self.geometry.mobility.plane
        force = rates.force(x, self.block.packing.join(gradients)) / rates.temperature
        return force if plane is None else plane.without_fixed(force)

    def at_present_rates(self) -> Part:
        """The part with the numbers that its group has now."""
        return self._replace(kernel=replace(self.kernel, rates=read_rates(self.binding.group)))

    def with_knees(self, knees: Tensor) -> Part:
        """The part in other variables. A rule at the wall that the user chose stays in force."""
        binding, region = self.binding, self.binding.region
        chosen_rule = binding.group.get("boundary") in ("project", "mirror")
        if region is None or chosen_rule or binding.group.get("backend") == "triton":
            return self
        knees = knees.view(self.rows, -1)
        shared = knees.gather(0, knees.abs().argmax(0, keepdim=True))[0]
        variables = ChangeOfVariables(region, shared, self.block.coarsest_dtype)
        changed = bool(variables.knees.any())
        remaining = variables.remaining if changed else region
        geometry = Geometry(self.block.like, remaining, max_iterations=self.geometry.cap)
        kernel = replace(self.kernel, geometry=geometry)
        return Part(binding, self.segment, kernel, variables if changed else None)


def parts_of(bindings: Sequence[Binding]) -> list[Part]:
    """Side by side, in one vector for each chain."""
    parts: list[Part] = []
    for binding in bindings:
        block, like = binding.block, binding.block.like
        if block.sharded:
            raise ValueError("ReflectedHMC does not take sharded parameters; use an unsharded copy")
        start, rows = parts[-1].columns.stop if parts else 0, block.count // block.chains
        segment = Segment(start, rows, like.shape[-1], like.dtype, like.device)
        parts.append(Part(binding, segment, binding.dynamics, binding.variables))
    if not parts:
        raise ValueError("the closure gave none of the sampler's parameters a gradient")
    return parts
