"""A target in the standardised coordinates of a `Hierarchy`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.target.density import Evaluation, Target
from torch_srnl.transforms.hierarchy import Conditionals, Hierarchy


def free_columns(target: Target) -> Tensor:
    """Flags for the columns that no wall involves in the stepped variables."""
    return torch.cat([part.unbounded().repeat(part.rows) for part in target.parts])


def fits(hierarchy: Hierarchy, target: Target) -> bool:
    """Whether the hierarchy keeps this target's law: the sizes agree, and no child has a wall."""
    return hierarchy.size == target.size and bool(free_columns(target)[hierarchy.children].all())


def standardise(
    hierarchy: Hierarchy, w: Tensor, laws: Conditionals, at_u: Evaluation
) -> Evaluation:
    """Turn the evaluation at u into the one at w, the standardised point that maps to u."""
    gradient, added = hierarchy.pull_back(w, laws, at_u.gradient)
    return Evaluation(gradient, at_u.loss, None if at_u.energy is None else at_u.energy + added)


class Standardised(Target):
    """The density of ``plain``, as a function of the standardised coordinates w."""

    def __init__(self, plain: Target, hierarchy: Hierarchy) -> None:
        vars(self).update(vars(plain))
        self.plain, self.hierarchy = plain, hierarchy

    def __call__(self, w: Tensor) -> Evaluation:
        laws = self.hierarchy.conditionals(w)
        return standardise(self.hierarchy, w, laws, self.plain(self.hierarchy.forward(w, laws)))

    def plain_position(self, w: Tensor) -> Tensor:
        return self.hierarchy.forward(w, self.hierarchy.conditionals(w))

    def points(self, w: Tensor) -> list[Tensor]:
        return self.plain.points(self.plain_position(w))

    def position(self, points: Sequence[Tensor]) -> Tensor:
        u = self.plain.position(points)
        return self.hierarchy.inverse(u, self.hierarchy.conditionals(u))
