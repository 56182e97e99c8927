"""Fitting a `Hierarchy` to a window's draws, by score matching.

Given a child and its parents, the mean of the energy's gradient in the child is that of its
conditional law: ``precision (u - mean)``. So the law is found by a regression of the gradient. In a
normal model that has no residual, and draws from the mouth of a funnel tell the shape of its neck.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.transforms.hierarchy import Conditionals, Hierarchy
from torch_srnl.tuning.parents import Family, log_sizes, z_scores

_LEAST_EFFECT = 0.05
"""A parent is dropped if it shifts its child, or changes its width, by less than this share of that
width. So is a child whose width varies by less."""

_FIRST_FLOOR = 0.1
"""The first guess at the floor k of a child's precision, as a share of a typical precision."""

_ITERATIONS = 20
"""The iterations of Levenberg and Marquardt's method in each round of the regression."""

_FIRST_DAMPING = 0.01
"""That method's first damping, for each draw."""

_DAMPING_CHANGE = 5.0
"""The damping is divided by this after a step that helps, and multiplied by it otherwise."""


def fit_hierarchy(
    positions: Tensor, gradients: Tensor, family: Family
) -> tuple[Hierarchy, Family] | None:
    """The fit, and the part of the family that it uses. None if no child's width varies.

    A first round of the regression shows which parents matter.

    Args:
        positions, gradients: ``(draws, size)``, in float64 on the CPU.
    """
    x, centres, sds = z_scores(positions)
    children, parents, is_used, _ = family
    design = pad((x[:, parents] * is_used).transpose(0, 1), (0, 1), value=1.0)
    regression = _Regression(x.T[children], (gradients * sds).T[children], design)
    values = regression.solve(regression.first_guess(), weighted=False)
    is_used = is_used & regression.matters(values)
    kept, is_used = _in_one_layer(family._replace(is_used=is_used), regression.misfit(values))
    if not len(kept):
        return None
    children, parents, is_used = children[kept], parents[kept], is_used[kept]
    regression = _Regression(*(each[kept] for each in regression))
    regression.design[..., :-1] *= is_used.unsqueeze(1)
    values = regression.solve(values[kept], weighted=True)

    # Undo the standardisation: first that of the parents, and then that of the child itself.
    weights, sd, centre = _weights(values), sds[children], centres[children]
    slopes = weights[:, :-1] * (is_used / sds[parents]).unsqueeze(-1)
    intercepts = weights[:, -1] - (slopes * centres[parents].unsqueeze(-1)).sum(1)
    factors = torch.stack([torch.ones_like(sd), sd] * 2, -1)
    shifts = torch.stack([-sd.log(), centre, torch.zeros_like(sd), centre], -1)
    hierarchy = Hierarchy(
        size=positions.shape[1],
        children=children,
        parents=parents.where(is_used, parents[:, :1]),
        slopes=slopes * factors.unsqueeze(1),
        intercepts=intercepts * factors + shifts,
        floors=values[:, -1].exp() / sd**2,
        units=(regression.laws(values).precision.log().mean(1) / 2).exp() / sd,
    )
    return hierarchy, Family(children, parents, is_used, family.is_likely[kept])


def _in_one_layer(family: Family, misfits: Tensor) -> tuple[Tensor, Tensor]:
    """No column may be both a child and a parent. Those that fit best become the children.

    Returns:
        Their places in the family, and which parents are still in use.
    """
    children, parents, is_used, _ = (each.tolist() for each in family)
    taken_children, taken_parents, kept = set[int](), set[int](), []
    for index in misfits.argsort().tolist():
        pairs = list(zip(parents[index], is_used[index], strict=True))
        is_used[index] = [used and parent not in taken_children for parent, used in pairs]
        if is_used[index][0] and children[index] not in taken_parents:
            taken_children.add(children[index])
            taken_parents.update(p for p, used in pairs if used and p not in taken_children)
            kept.append(index)
    return family.children.new_tensor(sorted(kept)), family.is_used.new_tensor(is_used)


def _weights(values: Tensor) -> Tensor:
    """The weights ``(C, P + 1, 4)`` of the parents and the constant in ``log r``, a, b and c."""
    return values[:, :-1].unflatten(1, (-1, 4))


class _Regression(NamedTuple):
    """The regression of each child's gradient on its own value and its parents.

    There are C children, with P places for parents each. The ``values`` that are fitted for a child
    are its `_weights` and ``log k``. The letters are those of `Conditionals`.
    """

    u: Tensor
    """The children's values, ``(C, draws)``. Their gradients have the same shape."""

    gradients: Tensor
    design: Tensor
    """``(C, draws, P + 1)``: the parents and a constant."""

    def laws(self, values: Tensor) -> Conditionals:
        return Conditionals.of(self.design @ _weights(values), values[:, -1:].exp())

    def first_guess(self) -> Tensor:
        log_r = self._fit_log_sizes(self.gradients)
        log_floor = 2 * log_r[:, -1] + math.log(_FIRST_FLOOR)
        return torch.cat([pad(log_r, (0, 3)).flatten(1), log_floor], 1)

    def solve(self, values: Tensor, *, weighted: bool) -> Tensor:
        """Levenberg and Marquardt's method, with the residuals in units of the child's width.

        A standard normal prior about the first guess settles what the draws leave open.

        Args:
            weighted: whether the residuals' own size is fitted too. It is often least in the neck,
                where the model's prior rules, and that is where the fit must be closest.
        """
        guess = self.first_guess()
        damping = torch.full_like(values[:, :1], _FIRST_DAMPING * self.u.shape[1])
        for _ in range(_ITERATIONS):
            laws = self.laws(values)
            units = laws.precision.rsqrt()
            if weighted:
                sizes = (self.design @ self._fit_log_sizes(self._residuals(laws) * units))[..., 0]
                units = units * (sizes.mean(1, keepdim=True) - sizes).exp()
            errors, jacobian = self._residuals(laws) * units, self._jacobian(laws, units)
            noise = errors.square().mean(1, keepdim=True)
            curvature = jacobian.mT @ jacobian
            curvature.diagonal(0, 1, 2).add_(noise + damping)
            descent = (errors.unsqueeze(1) @ jacobian)[:, 0] - noise * (values - guess)
            tried = values + torch.linalg.solve_ex(curvature, descent).result
            after, before = (
                _squares(residuals) + noise * _squares(at - guess)
                for residuals, at in (
                    (self._residuals(self.laws(tried)) * units, tried),
                    (errors, values),
                )
            )
            values = tried.where(after < before, values)
            damping = damping * torch.where(after < before, 1 / _DAMPING_CHANGE, _DAMPING_CHANGE)
        return values

    def misfit(self, values: Tensor) -> Tensor:
        """The share of each gradient that the fit leaves unexplained."""
        laws = self.laws(values)
        units = laws.precision.rsqrt()
        return (_squares(self._residuals(laws) * units) / _squares(self.gradients * units))[:, 0]

    def matters(self, values: Tensor) -> Tensor:
        """``(C, P)``: whether each parent has an effect. The first must change the width."""
        laws, effects = self.laws(values), []
        for place in range(self.design.shape[-1] - 1):
            without = values.clone()
            _weights(without)[:, place] = 0
            others = self.laws(without)
            effect = _squares((others.precision / laws.precision).log() / 2)
            if place:
                effect += _squares((others.mean - laws.mean) * laws.precision.sqrt())
            effects.append(effect)
        return torch.cat(effects, 1) > _LEAST_EFFECT**2 * self.u.shape[1]

    def _residuals(self, laws: Conditionals) -> Tensor:
        return self.gradients - laws.precision * (self.u - laws.mean)

    def _jacobian(self, laws: Conditionals, units: Tensor) -> Tensor:
        """The Jacobian of the fitted gradients, in these units, with respect to the values."""
        (r, a, b, c, k, _, _), u = laws, self.u
        on_linear = torch.stack([r * (2 * r * (u - a) - b), -r.square(), -r, -k.expand_as(r)], -1)
        on_weights = self.design.unsqueeze(-1) * (on_linear * units.unsqueeze(-1)).unsqueeze(2)
        return torch.cat([on_weights.flatten(2), (k * (u - c) * units).unsqueeze(-1)], -1)

    def _fit_log_sizes(self, values: Tensor) -> Tensor:
        """``(C, P + 1, 1)``: the weights with which the design gives the values' log sd."""
        gram = self.design.mT @ self.design
        gram.diagonal(0, 1, 2).add_(1.0)  # a parent that is not in use has a column of zeros
        return torch.linalg.solve(gram, self.design.mT @ log_sizes(values.T).T.unsqueeze(-1))


def _squares(values: Tensor) -> Tensor:
    return values.square().sum(1, keepdim=True)
