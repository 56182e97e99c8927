"""A log density and its gradient, traced into one graph and compiled by Inductor."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torch_srnl.inference.forms import Form, Function, Losses, Point


def compiled_form(function: Function, example: Point) -> Form:
    """`Function.guarded` for points of these shapes. It raises if the function cannot be traced.

    Tracing refuses any use of a tensor's value in Python, so no branch is frozen into the graph.
    """
    from torch import _inductor
    from torch.fx.experimental.proxy_tensor import make_fx

    def flat(*tensors: Tensor) -> list[Tensor | None]:
        inputs = (tensor.detach().requires_grad_() for tensor in tensors)
        losses = function.guarded(dict(zip(example, inputs, strict=True)))
        return [losses.values, losses.is_refused, *losses.gradients]

    inputs = [tensor.detach() for tensor in example.values()]
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # of deprecations within torch, which no user can act on
        graph = _inductor.compile(make_fx(flat)(*inputs), [*inputs])

    def form(points: Point) -> Losses:
        values, is_refused, *gradients = graph(*(each.detach() for each in points.values()))
        return Losses(values, gradients, is_refused)

    return form
