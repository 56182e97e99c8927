"""Coordinates measured from their mean, in their sd, given a few others. This opens a funnel.

In a hierarchical model, a few parameters (the parents) set the location and the width of the others
(the children). No one step suits both the neck and the mouth of such a posterior. In standardised
coordinates one step does, as each child then moves in proportion to its width at that place.

A child's conditional law is taken to be the product of two Gaussians, such as a prior and a
likelihood, one of which has a width that depends on the parents::

    precision = r^2 + k,    mean = (r^2 a + r b + k c) / precision,

where ``log r``, a, b and c are linear in the parents, and k is a constant. That is exact for a
normal model in its centred form and in its non-centred one (see Kleppe, 2019, on such maps). A poor
fit only slows the sampler, since any such map keeps the law.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.plain import Declared
from torch_srnl.core.precision import host_float64, narrowed, widened
from torch_srnl.core.tensors import Constant


class Conditionals(NamedTuple):
    """The children's laws at some values of their parents, in the symbols above."""

    r: Tensor
    a: Tensor
    b: Tensor
    c: Tensor
    k: Tensor
    precision: Tensor
    mean: Tensor

    @classmethod
    def of(cls, linear: Tensor, k: Tensor) -> Conditionals:
        """``linear`` has ``log r``, a, b and c on its last axis."""
        log_r, a, b, c = linear.unbind(-1)
        r = log_r.exp()
        precision = k.addcmul(r, r)
        return cls(r, a, b, c, k, precision, (k * c).addcmul(r, b.addcmul(r, a)) / precision)


class Hierarchy(Declared):
    """The map ``u = mean + w unit / sqrt(precision)`` for the children, and ``u = w`` otherwise.

    Args:
        size: that of the whole vectors.
        children: ``(C,)``, their columns. No wall may involve them.
        parents: ``(C, P)``, the columns of each one's parents. None is a child.
        slopes, intercepts: ``(C, P, 4)`` and ``(C, 4)``, of ``log r``, a, b and c.
        floors: ``(C,)``, k.
        units: ``(C,)``, one over a typical sd, so that w is on the scale of u.
    """

    def __init__(
        self,
        size: int,
        children: Tensor,
        parents: Tensor,
        slopes: Tensor,
        intercepts: Tensor,
        floors: Tensor,
        units: Tensor,
    ) -> None:
        self.size, self.children, self.parents = size, children.cpu(), parents.cpu()
        self._children, self._parents = Constant(self.children), Constant(self.parents.flatten())
        self._slopes, self._intercepts = Constant(slopes), Constant(intercepts)
        self._floors, self._units = Constant(floors), Constant(units)

    def _arguments(self) -> dict[str, Any]:
        numbers = ("slopes", "intercepts", "floors", "units")
        columns = {"size": self.size, "children": self.children, "parents": self.parents}
        return columns | {name: getattr(self, f"_{name}").value for name in numbers}

    def narrowing(self) -> Tensor:
        """A move of the first parents that adds about 1 to ``log r`` of their children."""
        slopes, first = self._slopes.value[:, 0, 0], self.parents[:, 0]
        sums, squares = (slopes.new_zeros(self.size).index_add(0, first, slopes**n) for n in (1, 2))
        return (sums / squares).nan_to_num(0.0)

    def conditionals(self, vectors: Tensor) -> Conditionals:
        """The children's laws given the parents. The vectors may be u or w, whose parents agree."""
        parents = widened(vectors.index_select(1, self._parents.on(vectors.device)))
        terms = parents.view(len(vectors), *self.parents.shape, 1) * self._slopes.like(parents)
        linear = terms.sum(2) + self._intercepts.like(parents)
        return Conditionals.of(linear, self._floors.like(parents))

    def forward(self, w: Tensor, laws: Conditionals) -> Tensor:
        """The vectors u, from the standardised ones w."""
        return self._with_children(w, laws.mean.addcdiv(self._of_children(w), self._rates(laws)))

    def inverse(self, u: Tensor, laws: Conditionals) -> Tensor:
        """The standardised vectors w, from u."""
        return self._with_children(u, (self._of_children(u) - laws.mean) * self._rates(laws))

    def pull_back(self, w: Tensor, laws: Conditionals, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """From the energy's gradient at u: that at w, and minus the log Jacobian of each vector."""
        r, a, b, _, k, precision, mean = laws
        rates, own = self._rates(laws), self._of_children(gradient)
        weighted, offsets = own / precision, self._of_children(w) / rates
        on_b = weighted * r
        on_log_r = on_b * b.addcmul(r, 2 * (a - mean) - offsets) + r.square() / precision
        on_linear = torch.stack([on_log_r, on_b * r, on_b, weighted * k], -1)
        on_parents = (on_linear.unsqueeze(2) * self._slopes.like(own)).sum(-1).flatten(1)
        pulled = widened(gradient).index_add(1, self._parents.on(own.device), on_parents)
        pulled.index_copy_(1, self._children.on(own.device), own / rates)
        return narrowed(pulled, gradient), host_float64(rates.log()).sum(-1, keepdim=True)

    def _rates(self, laws: Conditionals) -> Tensor:
        """The derivative ``dw / du`` of each child."""
        return laws.precision.sqrt() / self._units.like(laws.precision)

    def _of_children(self, vectors: Tensor) -> Tensor:
        return widened(vectors.index_select(1, self._children.on(vectors.device)))

    def _with_children(self, vectors: Tensor, values: Tensor) -> Tensor:
        return vectors.index_copy(1, self._children.on(vectors.device), narrowed(values, vectors))
