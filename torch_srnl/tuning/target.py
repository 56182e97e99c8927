"""A sampler's posterior as a potential ``U = f / T`` on one vector for each chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import without_autocast
from torch_srnl.core.tensors import norm
from torch_srnl.dynamics.step import Dynamics
from torch_srnl.optim import Sampler
from torch_srnl.optim.block import Block
from torch_srnl.optim.options import Group, read_rates
from torch_srnl.optim.processes import world
from torch_srnl.tuning.closure import Closure, differentiable_gradients

Product = Callable[[Tensor], Tensor]


class Part(NamedTuple):
    """One block's columns of the vector: ``rows`` vectors of ``size`` elements for each chain."""

    index: int  # type: ignore[assignment]
    group: Group
    block: Block
    dynamics: Dynamics
    columns: slice
    rows: int
    size: int

    def take(self, x: Tensor) -> Tensor:
        """The block's vectors, ``(chains * rows, size)``."""
        return x[:, self.columns].reshape(-1, self.size)


class Target:
    """Gradients and Hessian-vector products of U at points ``(chains, size)``."""

    def __init__(self, sampler: Sampler, closure: Callable[[], Any]) -> None:
        self.sampler = sampler
        self._evaluate = Closure(closure, [p for g in sampler.param_groups for p in g["params"]])
        self.chains: int = sampler.defaults["chains"] or 1
        self.gradients, self.products = 1, 0
        self.parts: list[Part] = []
        self.size = 0
        self._evaluate()
        for index, group in enumerate(sampler.param_groups):
            for move in sampler._moves(index, stepping=True):
                if move.block.sharded:
                    raise ValueError(
                        "tune does not take sharded parameters; tune an unsharded copy"
                    )
                if not read_rates(group).temperature:
                    raise ValueError(
                        "tune needs a positive temperature: at 0 there is no law to sample"
                    )
                rows, size = move.block.count // self.chains, move.block.like.shape[-1]
                columns = slice(self.size, self.size + rows * size)
                self.parts.append(
                    Part(index, group, move.block, move.dynamics, columns, rows, size)
                )
                self.size = columns.stop
        self.exact_products = self.noisy = self._repeatable = False

    def probe(self, x: Tensor) -> None:
        """Find out whether the closure is noisy, can be replayed, and has a second derivative."""
        self._state = self._random_state()
        first = self.force(x)
        if not first.isfinite().all():
            raise FloatingPointError(
                "tune cannot start: the gradient at the parameters is NaN or infinite"
            )
        self._repeatable = all(torch.equal(first, self._replay(x)) for _ in range(2))
        self.noisy = not (
            self._repeatable and all(torch.equal(first, self.force(x)) for _ in range(2))
        )
        if world()[1] > 1 and self.sampler.defaults["processes"] == "replicated":
            return  # DDP averages gradients over the ranks, but not their derivatives
        direction = (x.abs() + 1e-2) * first.sign()
        try:
            self._state = self._random_state()
            exact = self._differentiate(x)(direction)
        except (RuntimeError, NotImplementedError):
            return
        # A custom backward may hide part of the curvature without raising.
        secants = (self._difference(x, direction, 10.0**-power) for power in range(2, 12))
        agreeing = (norm(exact - secant).sum() <= 0.3 * norm(exact).sum() for secant in secants)
        self.exact_products = not self._repeatable or (bool(exact.any()) and any(agreeing))

    def join(self, vectors: list[Tensor]) -> Tensor:
        """Undo `Part.take` for all the parts."""
        pairs = zip(vectors, self.parts, strict=True)
        return torch.cat(
            [v.reshape(-1, p.rows * p.size).to(vectors[0].device) for v, p in pairs], 1
        )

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

    def linearise(self, x: Tensor, noise: float) -> Product:
        """Products with the Hessian of one batch, for directions about one posterior sd long.

        ``noise`` is the gradient's noise in such units, which a difference has to rise above.
        """
        self._state = self._random_state()
        if self.exact_products:
            return self._differentiate(x)
        return lambda v: self._difference(x, v, 0.3 if self._repeatable else max(1.0, 3 * noise))

    def _scaled(self, x: Tensor, gradients: list[list[Tensor]]) -> Tensor:
        forces = []
        for part, own in zip(self.parts, gradients, strict=True):
            rates, joined = read_rates(part.group), part.block.join(own)
            forces.append(rates.force(part.take(x).to(joined), joined) / rates.temperature)
        return self.join(forces)

    def _differentiate(self, x: Tensor) -> Product:
        self.write(x)
        self.gradients += 1
        with differentiable_gradients():
            self._evaluate()
        params = [param for part in self.parts for param in part.block.params]
        gradients = [param.grad for param in params]
        for param in params:
            param.grad = None
        curved = [k for k, g in enumerate(gradients) if g is not None and g.requires_grad]
        if not curved:
            raise NotImplementedError("the gradients carry no graph")

        def product(v: Tensor) -> Tensor:
            self.products += 1
            pieces = [piece for part in self.parts for piece in part.block.split(part.take(v))]
            outputs: Any = [gradients[k] for k in curved]
            weights = [pieces[k].to(params[k]) for k in curved]
            with without_autocast(params[0].device):
                found = iter(
                    torch.autograd.grad(outputs, params, weights, True, materialize_grads=True)
                )
            own = [[next(found).to(p.block.dtype) for _ in p.block.params] for p in self.parts]
            return self._scaled(v, own)

        return product

    def _difference(self, x: Tensor, v: Tensor, length: float) -> Tensor:
        """A central difference, shortened if it leaves the region where the loss is defined."""
        for _ in range(8):
            change = (self._replay(x + length * v) - self._replay(x - length * v)) / (2 * length)
            if change.isfinite().all():
                break
            length /= 8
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
