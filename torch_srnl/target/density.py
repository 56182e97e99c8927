"""A target: a likelihood and a prior on named tensors, in their sets and their variables."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_srnl.core.messages import first_line
from torch_srnl.core.precision import host_float64
from torch_srnl.target.layout import Part, join

REFUSALS = (ValueError, FloatingPointError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
"""What a loss raises at a point where it has no value. torch.distributions raises the first."""

_NAMES_SHOWN = 4
"""The most names, or indices, that a message lists."""


class Term(NamedTuple):
    """A likelihood or a prior at some points, as minus its logarithm."""

    gradients: Sequence[Tensor]
    """The gradient for each part, shaped as that part's vectors."""

    value: Tensor | None = None
    """In float64 on the CPU: ``(B, 1)``, or ``(1, 1)`` if only the chains' total is known."""


TermFunction: TypeAlias = Callable[[Sequence[Tensor]], Term]
"""Takes the vectors of each part, ``(B * rows, size)``. It may use a fresh batch at each call."""


class Evaluation(NamedTuple):
    """What is known of a density at some positions."""

    gradient: Tensor
    """The gradient at each position, ``(B, d)``. A `Target` gives that of its energy."""

    loss: Tensor | None = None
    """The `Term.value` of the likelihood."""

    energy: Tensor | None = None
    """``(B, 1)``: minus the log density, in float64 on the CPU, for a Metropolis test."""

    def where(self, chosen: Tensor, other: Evaluation) -> Evaluation:
        """This one for the vectors that are flagged, ``(B, 1)``, and the other for the rest."""
        gradient, *values = (
            None if ours is None or theirs is None else ours.where(chosen.to(ours.device), theirs)
            for ours, theirs in zip(self, other, strict=True)
        )
        assert gradient is not None
        return Evaluation(gradient, *values)


class Refusals:
    """Counts the points at which the density has raised, and keeps the last error's text."""

    count, message = 0, ""

    def record(self, error: Exception) -> None:
        self.count += 1
        self.message = first_line(error)


class Target:
    """The energy ``U = f / T`` on one vector ``(B, size)`` for each chain, with its Jacobian.

    One rule covers a loss that is infinite, NaN or refused with one of `REFUSALS`: the density is
    zero at that point. An error cannot say which chain caused it, so it counts for them all. If it
    comes again at the last point that had a value, it is not about the point, and it is raised.

    Args:
        parts: the tensors and their sets.
        likelihood: the loss, which the parts' ``num_data`` multiplies.
        prior: it is added to the Gaussian prior of the parts' ``weight_decay``.
        with_energy: whether to work out the energy too, which needs each chain's own loss.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        likelihood: TermFunction,
        prior: TermFunction | None = None,
        *,
        with_energy: bool = False,
    ) -> None:
        self.parts, self.likelihood, self.prior = parts, likelihood, prior
        self.with_energy, self.refusals = with_energy, Refusals()
        self.segments = [part.segment for part in parts]
        self.size = parts[-1].columns.stop
        self.last_defined: Sequence[Tensor] | None = None

    def __call__(self, u: Tensor) -> Evaluation:
        return self.at(u, self.points(u))

    def at(self, u: Tensor, points: Sequence[Tensor]) -> Evaluation:
        """Evaluate at u, for a caller who already has the `points` that u maps to."""
        is_first = self.last_defined is None
        term = self.likelihood_at(points)
        if term is not None:
            try:
                return self.assemble(u, points, term)
            except REFUSALS as error:
                if is_first or self.prior is None:
                    raise
                self.refusals.record(error)
        infinite = torch.full((len(u), 1), math.inf, dtype=torch.float64, device="cpu")
        return Evaluation(torch.full_like(u, math.nan), infinite, infinite)

    def likelihood_at(self, points: Sequence[Tensor]) -> Term | None:
        """The likelihood at these points, or None if it refuses them.

        After a refusal it is called again at the last points that had a value, and may then raise.
        """
        try:
            term = self.likelihood(points)
        except REFUSALS as error:
            if self.last_defined is None:
                raise
            self.refusals.record(error)
        else:
            self.last_defined = points
            return term
        self.likelihood(self.last_defined)
        return None

    def assemble(self, u: Tensor, points: Sequence[Tensor], likelihood: Term) -> Evaluation:
        """The gradient and the energy at u, from the likelihood at the points that u maps to."""
        loss_gradients, prior = likelihood.gradients, self.prior and self.prior(points)
        if prior:
            triples = zip(self.parts, loss_gradients, prior.gradients, strict=True)
            loss_gradients = [ours + its / part.weights.num_data for part, ours, its in triples]
        gradients, energy = [], None
        if self.with_energy:
            assert likelihood.value is not None
            energy = self._plain_energy(points, likelihood.value, prior)
        for part, x, loss_gradient in zip(self.parts, points, loss_gradients, strict=True):
            own, temperature = part.take(u), part.weights.temperature
            gradient = part.weights.gradient(x, loss_gradient)
            gradient = gradient if temperature == 1 else gradient / temperature
            if part.variables is not None and energy is not None:
                gradient, added = part.variables.pull_back_with_energy(own, x, gradient)
                energy = energy + (added if part.rows == 1 else _by_chain(added, len(u)))
            elif part.variables is not None:
                gradient = part.variables.pull_back(own, x, gradient, 1.0)
            gradients.append(gradient if part.plane is None else part.plane.without_fixed(gradient))
        return Evaluation(self.join(gradients), likelihood.value, energy)

    def log_density(
        self, points: Sequence[Tensor], loss: Tensor, prior: Term | None = None
    ) -> Tensor:
        """``-f / T`` for each chain. It is that of the parameters, so it has no Jacobian."""
        return -self._plain_energy(points, loss, prior)

    def _plain_energy(self, points: Sequence[Tensor], loss: Tensor, prior: Term | None) -> Tensor:
        """``f / T`` for each chain, without the Jacobian of any change of variables."""
        num_data, _, temperature = self.parts[0].weights
        if prior is None and self.prior is not None:
            prior = self.prior(points)
        f = loss if num_data == 1 else num_data * loss
        if prior is not None and prior.value is not None:
            f = f + prior.value
        for part, x in zip(self.parts, points, strict=True):
            if decay := part.weights.weight_decay:
                f = f + _by_chain(host_float64(x).square(), len(loss)) * (decay / 2)
        return f if temperature == 1 else f / temperature

    def points(self, u: Tensor) -> list[Tensor]:
        """Each part's vectors of the parameters."""
        return [part.to_parameters(part.take(u)) for part in self.parts]

    def position(self, points: Sequence[Tensor]) -> Tensor:
        """Undo `points`."""
        return self.join([p.from_parameters(x) for p, x in zip(self.parts, points, strict=True)])

    def join(self, vectors: Sequence[Tensor]) -> Tensor:
        """Undo `Part.take` for all the parts."""
        return join(self.segments, vectors)

    def with_parts(self, parts: Sequence[Part]) -> Target:
        """The same density in the variables of these parts."""
        changed = copy.copy(self)
        changed.parts = parts
        return changed

    def tensors(self) -> Iterator[tuple[str, slice]]:
        """Each tensor's name and its columns. A part with several rows has one tensor."""
        for part in self.parts:
            start = part.segment.start
            for name, width in part.widths.items():
                yield name, slice(start, start := start + part.rows * width)

    def describe(self, flags: Tensor) -> str:
        """Name the tensors and the first elements that these columns flag, for a message."""
        found = []
        for name, columns in self.tensors():
            own = flags[columns].nonzero()[:, 0].tolist()
            if 0 < len(own) < columns.stop - columns.start:
                found.append(f"{name} at flat index {_listed([str(index) for index in own])}")
            elif own:
                found.append(name)
        return _listed(found)


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _NAMES_SHOWN
    return ", ".join(items[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _by_chain(values: Tensor, chains: int) -> Tensor:
    return host_float64(values).reshape(chains, -1).sum(-1, keepdim=True)
