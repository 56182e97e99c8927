"""The preconditioner D for a known precision matrix."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_srnl.optim.parts import Part
from torch_srnl.tuning.diagonal import by_group, geometric_mean, inverse_curvatures
from torch_srnl.tuning.quadratic import eye, inverse_within, plane_basis, plane_normals
from torch_srnl.tuning.settings import Setting, Settings, TuningOptions, present_settings
from torch_srnl.tuning.target import Target


def fit_metric(target: Target, precision: Tensor, options: TuningOptions | None = None) -> Settings:
    """Each group's D, and a step that makes its stiffest direction relax in one step.

    What the options do not tune stays as the sampler has it. With no options, for exploring, the
    sampler's settings play no part.
    """
    present = present_settings(target) if options else {}
    options = options or TuningOptions(0.0)
    several = [p for p in target.parts if options.preconditioner and not target.is_whole_group(p)]
    steps = [
        inverse_curvatures(precision.diagonal()[part.columns]).view(part.rows, -1)
        for part in several
    ]
    diagonals = by_group([part.binding for part in several], steps)
    settings: Settings = {}
    for part in target.parts:
        block, kept = precision[part.columns, part.columns], present.get(part.group, Setting(0.0))
        matrix = kept.preconditioner
        if part.group in diagonals:
            matrix = diagonals[part.group].preconditioner
        elif options.preconditioner:
            matrix = _full(part, block) if options.preconditioner == "full" else _diagonal(block)
        setting = Setting(1.0, matrix, 0.0 if options.skew else kept.skew)
        step = 1 / _largest_curvature(part, setting, block) if options.sizes_step else kept.step
        if part.group in settings:  # a group's blocks share its lr
            step = min(step, settings[part.group].step)
        settings[part.group] = replace(setting, step=step)
    return settings


def _full(part: Part, precision: Tensor) -> Tensor:
    """The inverse within the plane. Across it D has no effect, and need only be positive."""
    inverse, normals = inverse_within(plane_basis(part), precision), plane_normals(part)
    variances = inverse.diagonal()
    typical = geometric_mean(variances[variances > 0]) if variances.any() else 1.0
    nearby = normals.square() @ variances  # so that D is no worse conditioned than it must be
    inverse = inverse + normals.mT * nearby.where(nearby > 0, typical) @ normals
    return inverse / geometric_mean(inverse.diagonal())


def _diagonal(precision: Tensor) -> Tensor:
    variances = inverse_curvatures(precision.diagonal())
    return variances / geometric_mean(variances)


def _largest_curvature(part: Part, setting: Setting, precision: Tensor) -> float:
    root = part.geometry.mobility.flatten(setting.metric(part).colour(eye(part.size)))
    roots = torch.block_diag(*[root] * part.rows)
    return float(torch.linalg.eigvalsh(roots @ precision @ roots.mT)[-1]) or 1.0
