"""A sampler's posterior as a potential ``U = f / T`` on one vector for each chain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import without_autocast
from torch_srnl.core.tensors import norm
from torch_srnl.kernels import Geometry, Langevin
from torch_srnl.kernels.joint import Segment, join
from torch_srnl.optim import Sampler, bindings_of
from torch_srnl.optim.block import Block
from torch_srnl.optim.processes import world
from torch_srnl.tuning.closure import Closure, differentiable_gradients

HessianProduct = Callable[[Tensor], Tensor]

_AGREEMENT = 0.3
"""The relative gap within which a difference of gradients confirms autograd's product."""

_PROBE_AT_ZERO = 1e-2
_PROBE_LENGTHS = [10.0**-power for power in range(2, 12)]
"""Shares of each parameter's size. One of them lies between rounding and non-linearity."""

_DIFFERENCE_LENGTH, _OVER_NOISE = 0.3, 3.0
"""A difference spans this many posterior sds, or this many times a noise that does not cancel."""

_SHORTENINGS, _SHORTER = 8, 8.0


class Part(NamedTuple):
    """One block of the sampler, and its place in the vector."""

    group: int
    block: Block
    kernel: Langevin
    segment: Segment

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

    def take(self, x: Tensor) -> Tensor:
        """The block's vectors, ``(chains * rows, size)``."""
        return self.segment.take(x)


class Target:
    """Gradients and Hessian-vector products of U at points ``(chains, size)``.

    Attributes:
        gradients, products: how many of each have been taken.
        noisy, exact_products: what `probe` found.
    """

    def __init__(self, sampler: Sampler, closure: Closure) -> None:
        self.sampler, self._evaluate = sampler, closure
        self.chains: int = sampler.defaults["chains"] or 1
        self.gradients, self.products = 1, 0
        self.parts: list[Part] = []
        self.size = 0
        self._evaluate()
        for binding in bindings_of(sampler):
            block, like = binding.block, binding.block.like
            if block.sharded:
                raise ValueError("tune does not take sharded parameters; tune an unsharded copy")
            if not binding.kernel.rates.temperature:
                raise ValueError(
                    "tune needs a positive temperature: at 0 there is no law to sample"
                )
            rows = block.count // self.chains
            segment = Segment(self.size, rows, like.shape[-1], like.dtype, like.device)
            self.parts.append(Part(binding.index, block, binding.kernel, segment))
            self.size = segment.columns.stop
        self.segments = [part.segment for part in self.parts]
        self.exact_products = self.noisy = self._repeatable = False

    @property
    def noise_gain(self) -> float:
        """The largest `Langevin.noise_gain` of the sampler's kernels."""
        return max(part.kernel.noise_gain for part in self.parts)

    @property
    def bounces(self) -> bool:
        return any(part.kernel.bounces for part in self.parts)

    def is_whole_group(self, part: Part) -> bool:
        """Whether the part is its group's only vector, so that a D and a J can be fitted to it."""
        return part.rows == 1 and sum(other.group == part.group for other in self.parts) == 1

    def probe(self, x: Tensor) -> None:
        """Find out whether the closure is noisy, can be replayed, and has a second derivative."""
        self._state = self._random_state()
        first = self.force(x)
        if not first.isfinite().all():
            raise FloatingPointError(
                "tune cannot start: the gradient at the parameters is NaN or infinite"
            )
        self._repeatable = all(torch.equal(first, self._replay(x)) for _ in range(2))
        steady = self._repeatable and all(torch.equal(first, self.force(x)) for _ in range(2))
        self.noisy = not steady
        # DDP averages gradients over the ranks, but not their derivatives.
        if world()[1] == 1 or self.sampler.defaults["processes"] == "independent":
            self.exact_products = self._has_products(x, (x.abs() + _PROBE_AT_ZERO) * first.sign())

    def join(self, vectors: Sequence[Tensor]) -> Tensor:
        """Undo `Part.take` for all the parts."""
        return join(self.segments, vectors)

    def read(self) -> Tensor:
        return self.join([part.block.read() for part in self.parts])

    def write(self, x: Tensor) -> None:
        for part in self.parts:
            part.block.assign(part.take(x))

    def force(self, x: Tensor) -> Tensor:
        """The gradient of U, from one call of the closure."""
        self.write(x)
        self.gradients += 1
        self._evaluate()
        return self._scaled(x, [part.block.gradients() for part in self.parts]).detach()

    def linearise(self, x: Tensor, noise: float) -> HessianProduct:
        """Products with the Hessian of one batch, for directions about one posterior sd long.

        ``noise`` is the gradient's noise in such units, which a difference has to rise above.
        """
        self._state = self._random_state()
        if self.exact_products:
            return self._differentiate(x)
        length = _DIFFERENCE_LENGTH if self._repeatable else max(1.0, _OVER_NOISE * noise)
        return lambda direction: self._difference(x, direction, length)

    def _has_products(self, x: Tensor, direction: Tensor) -> bool:
        self._state = self._random_state()
        try:
            exact = self._differentiate(x)(direction)
        except (RuntimeError, NotImplementedError):
            return False
        if not self._repeatable:
            return True
        # A custom backward may hide part of the curvature without raising.
        secants = (self._difference(x, direction, length) for length in _PROBE_LENGTHS)
        allowed = _AGREEMENT * norm(exact).sum()
        return bool(exact.any()) and any(norm(exact - each).sum() <= allowed for each in secants)

    def _scaled(self, x: Tensor, gradients: list[list[Tensor]]) -> Tensor:
        """From each block's gradients of the loss to the gradient of U."""
        forces = []
        for part, tensors in zip(self.parts, gradients, strict=True):
            rates, joined = part.kernel.rates, part.block.packing.join(tensors)
            force = rates.force(part.take(x), joined) / rates.temperature
            plane = part.geometry.mobility.plane
            forces.append(force if plane is None else plane.without_fixed(force))
        return self.join(forces)

    def _differentiate(self, x: Tensor) -> HessianProduct:
        self.write(x)
        self.gradients += 1
        with differentiable_gradients():
            self._evaluate()
        params = [param for part in self.parts for param in part.block.params]
        curved = {
            k: param.grad
            for k, param in enumerate(params)
            if param.grad is not None and param.grad.requires_grad
        }
        for param in params:
            param.grad = None
        if not curved:
            raise NotImplementedError("the gradients carry no graph")

        def product(direction: Tensor) -> Tensor:
            self.products += 1
            pieces = [
                piece
                for part in self.parts
                for piece in part.block.packing.split(part.take(direction), part.block.params)
            ]
            weights = [pieces[k].to(params[k]) for k in curved]
            with without_autocast(params[0].device):
                found = torch.autograd.grad(
                    list(curved.values()),
                    params,
                    weights,
                    retain_graph=True,
                    materialize_grads=True,
                )
            remaining = iter(found)
            by_block = [
                [next(remaining).to(part.block.dtype) for _ in part.block.params]
                for part in self.parts
            ]
            return self._scaled(direction, by_block)

        return product

    def _difference(self, x: Tensor, direction: Tensor, length: float) -> Tensor:
        """A central difference, shortened if it leaves the region where the loss is defined."""
        for _ in range(_SHORTENINGS):
            ahead, behind = (self._replay(x + side * direction) for side in (length, -length))
            change = (ahead - behind) / (2 * length)
            if change.isfinite().all():
                break
            length /= _SHORTER
        return change.nan_to_num(0.0, 0.0, 0.0)

    def _random_state(self) -> list[tuple[torch.device, Tensor]]:
        devices = {part.block.like.device for part in self.parts if part.block.like.is_cuda}
        states = [(device, torch.cuda.get_rng_state(device)) for device in devices]
        return [(torch.device("cpu"), torch.get_rng_state()), *states]

    def _replay(self, x: Tensor) -> Tensor:
        """The force with torch's generators put back, so that a random batch is drawn again."""
        for device, state in self._state:
            if device.type == "cpu":
                torch.set_rng_state(state)
            else:
                torch.cuda.set_rng_state(state, device)
        return self.force(x)
