"""Hessian-vector products by autograd, through a change of variables too."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.core.precision import narrowed, without_autocast
from torch_srnl.optim.parts import Part

_LEAST_DEPTH_POWER = 0.35
"""Of the least normal number: a depth at which ``count / depth^2`` is still finite."""


class ExactProduct:
    """Differentiates the gradients that the parameters hold, and takes those away from them."""

    def __init__(self, parts: Sequence[Part], u: Tensor, points: Sequence[Tensor]) -> None:
        self._parts = parts
        self._pull_backs = [
            None if part.variables is None else _PullBack(part, part.take(u), x)
            for part, x in zip(parts, points, strict=True)
        ]
        self._params = [param for part in parts for param in part.block.params]
        self._curved = {
            k: param.grad
            for k, param in enumerate(self._params)
            if param.grad is not None and param.grad.requires_grad
        }
        for param in self._params:
            param.grad = None

    def __call__(self, direction: Tensor) -> list[Tensor]:
        """Each part's vectors of the product."""
        moves, bends = [], []
        for part, pull_back in zip(self._parts, self._pull_backs, strict=True):
            move = part.take(direction)
            move, bend = pull_back.vary(move) if pull_back else (move, None)
            moves.append(move)
            bends.append(bend)
        products = zip(self._in_parameters(moves), self._pull_backs, bends, strict=True)
        return [
            pull_back.finish(product, *bend) if pull_back and bend else product
            for product, pull_back, bend in products
        ]

    def _in_parameters(self, moves: list[Tensor]) -> list[Tensor]:
        params, curved = self._params, self._curved
        if not curved:
            raise NotImplementedError("the gradients carry no graph")
        pairs = list(zip(self._parts, moves, strict=True))
        pieces = [
            p for part, move in pairs for p in part.block.packing.split(move, part.block.params)
        ]
        weights = [pieces[k].to(params[k]) for k in curved]
        with without_autocast(params[0].device):
            found = iter(
                torch.autograd.grad(
                    list(curved.values()),
                    params,
                    weights,
                    retain_graph=True,
                    materialize_grads=True,
                )
            )
        return [
            part.force(move, [next(found).to(part.block.dtype) for _ in part.block.params])
            for part, move in pairs
        ]


class _PullBack:
    """The chain rule for the force in u, which depends on u, on x and on the force in x."""

    def __init__(self, part: Part, u: Tensor, x: Tensor) -> None:
        assert part.variables is not None
        self._variables, self._u, self._x = part.variables, u, x
        force = part.force(x, part.block.gradients())
        u, x, force = self._inputs = [each.detach().requires_grad_() for each in (u, x, force)]
        with torch.enable_grad():
            self._force = part.variables.pull_back(u, x, force, 1.0)

    def vary(self, direction: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The move of x, and the product's terms that do not involve the loss's Hessian."""
        in_u, in_x, move = torch.autograd.grad(
            self._force, self._inputs, direction, retain_graph=True, materialize_grads=True
        )
        return move, (in_u, in_x)

    def finish(self, product: Tensor, in_u: Tensor, in_x: Tensor) -> Tensor:
        return in_u + self._variables.pull_back(self._u, self._x, product + in_x, 0.0)


def clear_of_overflow(part: Part, u: Tensor) -> Tensor:
    """The points, kept far enough from the wall, and from infinity, for a second derivative."""
    if part.variables is None:
        return u
    least = _LEAST_DEPTH_POWER * math.log(torch.finfo(u.dtype).tiny)
    logarithms = narrowed(part.knees.isinf(), u) > 0
    u = u.clamp_min(least).where(part.variables.changed(u), u)
    return u.clamp_max(-least).where(logarithms, u)
