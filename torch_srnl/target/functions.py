"""A target from plain functions of named tensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torch_srnl.constraints import as_convex_set
from torch_srnl.constraints.named import SetsByName, joined_set
from torch_srnl.constraints.product import FactorSet
from torch_srnl.core.precision import host_float64
from torch_srnl.target.density import Target, Term, TermFunction
from torch_srnl.target.energy import Weights
from torch_srnl.target.layout import Part, Segment


def target_of(
    loss: Callable[..., Tensor],
    start: Mapping[str, Tensor],
    sets: Mapping[str, FactorSet],
    prior: Callable[..., Tensor] | None = None,
) -> tuple[Target, Tensor]:
    """The target ``exp(-loss - prior)``, and the position of the start in it.

    Args:
        loss, prior: take the tensors by name, and return each chain's minus log density.
        start: the tensors, whose first axis is that of the chains.
        sets: by the tensors' names or by patterns. The other tensors are free.
    """
    position = torch.cat([x.detach().reshape(len(x), -1) for x in start.values()], 1)
    shapes = {name: x.shape[1:] for name, x in start.items()}
    assigned = SetsByName(sets).assign(list(shapes))
    joined = joined_set({name: (assigned.get(name), shape) for name, shape in shapes.items()})
    part = Part(
        widths={f"parameter {name!r}": shape.numel() for name, shape in shapes.items()},
        segment=Segment(0, 1, position.shape[1], position.dtype, position.device),
        region=None if joined is None else as_convex_set(joined),
        weights=Weights(),
        variables=None,
        storage=position.dtype,
    )
    terms = _differentiated(loss, shapes), prior and _differentiated(prior, shapes)
    return Target([part], *terms, with_energy=True), position


def _differentiated(
    function: Callable[..., Tensor], shapes: Mapping[str, torch.Size]
) -> TermFunction:
    @torch.enable_grad()
    def term(points: Sequence[Tensor]) -> Term:
        x = points[0].detach().requires_grad_()
        slices = zip(shapes.items(), x.split([s.numel() for s in shapes.values()], 1), strict=True)
        values = function(**{name: each.view(-1, *shape) for (name, shape), each in slices})
        return Term(torch.autograd.grad(values.sum(), x), host_float64(values.detach()).view(-1, 1))

    return term
