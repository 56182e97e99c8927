"""Summing discrete variables out of a product of factors, by variable elimination in logarithms.

Pyro's own contraction has a custom gradient that vmap cannot run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

Shapes = Mapping[int, tuple[int, ...]]
"""Each variable's batch shape, by its number. Every element is a variable in its own right."""


class Factor(NamedTuple):
    """Log values with an axis for each variable, in rising order, and then the batch axes.

    All factors have the same number of batch axes. An element of the batch depends only on the
    variables' elements at its own place.
    """

    values: Tensor
    variables: tuple[int, ...]

    @classmethod
    def of(cls, log_prob: Tensor, variables: Mapping[int, int], batch_axes: int) -> Factor:
        """From Pyro's layout, where ``variables`` gives the number for each negative axis."""
        shape = padded(log_prob.shape, batch_axes)
        axes = [axis for axis in range(-len(shape), -batch_axes) if shape[axis] > 1]
        values = log_prob.reshape(
            [*(shape[axis] for axis in axes), *shape[len(shape) - batch_axes :]]
        )
        order = sorted(range(len(axes)), key=lambda place: variables[axes[place]])
        values = values.permute([*order, *range(len(axes), values.ndim)])
        return cls(values, tuple(variables[axes[place]] for place in order))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[len(self.variables) :])

    def summed_to(self, shape: Sequence[int]) -> Factor:
        """The product over the batch axes along which that shape has length one."""
        axes = [k for k in range(-len(shape), 0) if shape[k] == 1 and self.values.shape[k] > 1]
        return Factor(self.values.sum(axes, keepdim=True), self.variables) if axes else self

    def spread(self, variables: Sequence[int]) -> Tensor:
        """The values with an axis for each of these variables, which include its own."""
        sizes = dict(zip(self.variables, self.values.shape, strict=False))
        return self.values.reshape([*(sizes.get(each, 1) for each in variables), *self.batch_shape])

    def at(self, indices: Mapping[int, Tensor]) -> Tensor:
        """The values where each element of each variable takes the state of that index."""
        values = self.values
        for variable in self.variables:
            index = indices[variable].expand(1, *values.shape[1:])
            values = values.gather(0, index)[0]
        return values


def padded(shape: Sequence[int], axes: int) -> tuple[int, ...]:
    """The shape with ones before it, so that it has at least so many axes."""
    return (1,) * (axes - len(shape)) + tuple(shape)


def eliminate(factors: Sequence[Factor], shapes: Shapes) -> list[Factor]:
    """Factors without variables, whose product is the sum of the given ones' over all states.

    The variables in the most plates go first. Among equals the last goes first, which is the
    backward algorithm for a Markov chain, and the cheapest order for a tree.
    """
    left = list(factors)
    for variable in sorted(shapes, key=lambda each: (-_depth(shapes[each]), -each)):
        shape = shapes[variable]
        touching = [each.summed_to(shape) for each in left if variable in each.variables]
        if not touching:
            continue
        variables = sorted({other for each in touching for other in each.variables})
        if any(torch.broadcast_shapes(shapes[other], shape) != shape for other in variables):
            raise NotImplementedError("a site depends on discrete sites in plates that cross")
        joined = reduce(torch.add, (each.spread(variables) for each in touching))
        # The gradient of logsumexp is NaN where all its terms are minus infinity.
        is_impossible = joined.isneginf().all(variables.index(variable), keepdim=True)
        total = joined.masked_fill(is_impossible, 0).logsumexp(variables.index(variable), True)
        total = total.masked_fill(is_impossible, -torch.inf).squeeze(variables.index(variable))
        left = [each for each in left if variable not in each.variables]
        left.append(Factor(total, tuple(each for each in variables if each != variable)))
    return left


def conditional(factor: Factor, others: Sequence[Factor], shapes: Shapes) -> Tensor | None:
    """The log density of each element of an observation, given all the other observations.

    It is None if several elements depend on one element of a variable.
    """
    if not factor.variables:
        return factor.values
    variables, count = set(factor.variables), 0
    while len(variables) > count:
        count, linked = len(variables), [each for each in others if variables & {*each.variables}]
        variables = variables.union(*(each.variables for each in linked))
    shape = factor.batch_shape
    if any(torch.broadcast_shapes(shapes[each], shape) != shapes[each] for each in variables):
        return None

    def marginal(factors: Sequence[Factor]) -> Tensor:
        left = eliminate(factors, {each: shapes[each] for each in variables})
        return reduce(torch.add, (each.summed_to(shape).values for each in left))

    return marginal([factor, *linked]) - marginal(linked) if linked else marginal([factor])


def _depth(shape: Sequence[int]) -> int:
    return sum(size > 1 for size in shape)
