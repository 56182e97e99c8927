"""A sampler's posterior as a potential ``U = f / T`` on one vector for each chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.tensors import norm
from torch_srnl.kernels.hamiltonian import Point
from torch_srnl.kernels.joint import join
from torch_srnl.optim import Sampler, bindings_of
from torch_srnl.optim.closure import Closure, differentiable_gradients
from torch_srnl.optim.energy import measure_point
from torch_srnl.optim.parts import Part, parts_of
from torch_srnl.optim.processes import world
from torch_srnl.tuning.products import ExactProduct, clear_of_overflow

HessianProduct = Callable[[Tensor], Tensor]

_AGREEMENT = 0.3
"""The relative gap within which a difference of gradients confirms autograd's product."""

_PROBE_AT_ZERO = 1e-2
_PROBE_LENGTHS = [10.0**-power for power in range(2, 12)]
"""Shares of each parameter's size. One of them lies between rounding and non-linearity."""

_DIFFERENCE_LENGTH, _OVER_NOISE = 0.3, 3.0
"""A difference spans this many posterior sds, or this many times a noise that does not cancel."""

_SHORTENINGS, _SHORTER = 8, 8.0

UNDEFINED = (ValueError, FloatingPointError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
"""What a loss raises at a point where it has no value; torch.distributions raises the first."""


class Target:
    """Gradients and Hessian-vector products of U at points ``(chains, size)``.

    The points are in the variables that the parts step in, and U includes their Jacobian.

    Attributes:
        large: whether it has too many dimensions for full matrices.
        gradients, products: how many of each have been taken.
        noisy, exact_products: what `probe` found.
    """

    def __init__(self, sampler: Sampler, closure: Closure, dense_limit: int, progress: Any) -> None:
        self.sampler, self._evaluate, self.progress = sampler, closure, progress
        self.chains: int = sampler.defaults["chains"] or 1
        self.gradients, self.products, self._failures = 1, 0, 0
        self._evaluate()
        self.parts = parts_of(bindings_of(sampler))
        self.size = self.parts[-1].columns.stop
        self.segments = [part.segment for part in self.parts]
        self.large = self.size > dense_limit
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

    def change_variables(self, knees: Tensor) -> None:
        """Take up as much of these knees, one for each column, as the sets allow."""
        self.parts = [part.with_knees(knees[part.columns]) for part in self.parts]

    def per_column(self, values: Callable[[Part], Tensor]) -> Tensor:
        """From values for one vector of each part."""
        return torch.cat([values(part).repeat(part.rows) for part in self.parts])

    def to_parameters(self, u: Tensor) -> Tensor:
        return self.join([part.to_parameters(part.take(u)) for part in self.parts])

    def from_parameters(self, x: Tensor) -> Tensor:
        return self.join([part.from_parameters(part.take(x)) for part in self.parts])

    def write(self, u: Tensor) -> list[Tensor]:
        """Set the parameters, and return each part's vectors of them."""
        points = [part.to_parameters(part.take(u)) for part in self.parts]
        for part, x in zip(self.parts, points, strict=True):
            part.block.assign(x)
        return points

    def force(self, u: Tensor) -> Tensor:
        """The gradient of U, from one call of the closure."""
        forces = []
        for part, x in zip(self.parts, self._call_at(u), strict=True):
            force = part.force(x, part.block.gradients()).detach()
            if part.variables is not None:
                force = part.variables.pull_back(part.take(u), x, force, 1.0)
            forces.append(force)
        return self.join(forces)

    def force_if_defined(self, u: Tensor, patience: float = math.inf) -> Tensor:
        """The same, or NaN if the closure refuses the point, as a factorisation may.

        Its error is raised once it has done so more than ``patience`` times in a row.
        """
        try:
            force = self.force(u)
        except UNDEFINED:
            self._failures += 1
            if self._failures > patience:
                raise
            return torch.full_like(u, torch.nan)
        self._failures = 0
        return force

    def point(self, u: Tensor) -> Point:
        """The force and the energy. If the closure refuses a point, no chain's energy is finite."""
        try:
            points = self._call_at(u)
        except UNDEFINED:
            undefined = torch.full((len(u), 1), math.inf, dtype=torch.float64, device="cpu")
            return Point(u, torch.zeros_like(u), undefined, undefined)
        return measure_point(self.parts, u, points, self._loss)

    def forces_on_one_batch(self, points: Sequence[Tensor]) -> Tensor:
        """`force_if_defined` at each, stacked."""
        self._state = self._random_state()
        forces = torch.stack([self._replay(u) for u in points])
        self._failures = 0  # these points were chosen to be extreme
        return forces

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
        if not exact.any():  # a loss of kinks alone has no curvature at any length
            return not next(secants).any()
        return any(norm(exact - each).sum() <= allowed for each in secants)

    def _call_at(self, u: Tensor) -> list[Tensor]:
        points = self.write(u)
        self.gradients += 1
        self.progress.update()
        self._loss = self._evaluate()
        return points

    def _differentiate(self, u: Tensor) -> HessianProduct:
        u = self.join([clear_of_overflow(part, part.take(u)) for part in self.parts])
        with differentiable_gradients():
            points = self._call_at(u)
        product = ExactProduct(self.parts, u, points)

        def counted(direction: Tensor) -> Tensor:
            self.products += 1
            return self.join(product(direction))

        return counted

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
        return self.force_if_defined(x)
