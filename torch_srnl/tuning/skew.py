"""The skew J for a known precision matrix: soft directions share the rates of stiff ones."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.optim.parts import Part
from torch_srnl.tuning.quadratic import complement, eye, plane_normals
from torch_srnl.tuning.settings import Setting, Settings
from torch_srnl.tuning.target import Target

_BUDGETS = (1.03, 1.1, 1.25, 1.6)
"""The factors by which a skew may shorten the step. Each is tried."""

_OVER_CRITICAL = 0.7
"""A pair is damped critically at half the gap between its curvatures. More gains little."""

_WORTH_COUPLING = 1.1
"""The least ratio of a pair's curvatures."""


def skew_candidates(
    target: Target, settings: Settings, precision: Tensor, active_normals: Tensor
) -> list[Settings]:
    """The settings with no J, and then with the fitted J at rising strengths."""
    parts = [part for part in target.parts if target.is_whole_group(part)]
    candidates = [settings]
    for budget in _BUDGETS:
        turned = {}
        for part in parts:
            setting = settings[part.group]
            skew = _along_the_wall(part, setting, precision, active_normals, budget)
            if skew.any():
                turned[part.group] = replace(setting, skew=skew)
        if turned:
            candidates.append(settings | turned)
    return candidates


def _along_the_wall(
    part: Part, setting: Setting, precision: Tensor, active_normals: Tensor, budget: float
) -> Tensor:
    """Pairs of directions that no active face blocks, in coordinates where D is the identity."""
    root = setting.metric(part).colour(eye(part.size)).mT
    blocked = torch.cat([active_normals[:, part.columns], plane_normals(part)])
    free = root @ complement(normalize(blocked @ root, dim=-1))
    if free.shape[1] < 2:
        return 0 * root
    curvature = free.mT @ precision[part.columns, part.columns] @ free
    return free @ paired_skew(curvature, budget) @ free.mT


def paired_skew(precision: Tensor, budget: float) -> Tensor:
    """Couple the k-th stiffest direction with the k-th softest, so that they share their rates.

    A pair with curvatures h and s, coupled at the rate c, limits the step as a lone curvature of
    ``h + 2 c^2 / (h + s)`` would. Each is given the rate at which that is ``budget`` times the
    largest curvature, but not much more than the ``(h - s) / 2`` that damps it critically.
    """
    curvatures, directions = torch.linalg.eigh(precision)
    pairs = len(curvatures) // 2
    soft, stiff = curvatures[:pairs], curvatures.flip(0)[:pairs]
    affordable = ((budget * stiff[0] - stiff) * (stiff + soft) / 2).sqrt()
    rate = affordable.minimum(_OVER_CRITICAL * (stiff - soft))
    strength = rate * (stiff > _WORTH_COUPLING * soft) / (stiff * soft).sqrt()
    coupling = directions[:, :pairs] * strength @ directions.flip(1)[:, :pairs].mT
    return coupling - coupling.mT
