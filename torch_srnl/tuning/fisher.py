"""A metric from draws and their forces, as in nutpie (Seyboldt, Carlson and Carpenter).

It is the geometric mean of the draws' covariance and the inverse covariance of the forces. For a
Gaussian their sampling errors cancel. For other laws it lies between the law's width and that of
its narrowest features.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.kernels.hamiltonian import Point
from torch_srnl.optim.parts import Part
from torch_srnl.tuning.diagonal import by_group
from torch_srnl.tuning.metric import fit_metric
from torch_srnl.tuning.quadratic import block_diagonal, eye, plane_basis
from torch_srnl.tuning.settings import Setting, Settings, TuningOptions, present_settings
from torch_srnl.tuning.target import Target

_RIDGE = 1e-4
"""In units of the present metric, which so stays in the directions that no draw has tried."""


class Scatter:
    """Sums over a window's draws: of outer products or, for a large target, of squares."""

    def __init__(self, target: Target, start: Point) -> None:
        self._target, self._count = target, 0
        self._origin = torch.stack([start.position.mean(0), start.force.mean(0)]).unsqueeze(1)
        self._sums = self._products = start.energy.new_zeros(())

    def add(self, point: Point) -> None:
        both = host_float64(torch.stack([point.position, point.force]) - self._origin)
        self._count += both.shape[1]
        self._sums = self._sums + both.sum(1)
        products = both.square().sum(1) if self._target.large else both.mT @ both
        self._products = self._products + products

    def settings(self, used: Settings, options: TuningOptions) -> tuple[float, Settings, Settings]:
        """The largest factor by which a variance changes, and new settings: the best, and those
        that the options allow."""
        means, squares = self._sums / self._count, self._products / self._count
        target = self._target
        if target.large:
            return self._diagonal(squares - means.square(), used, options)
        basis = block_diagonal(target, plane_basis)
        present = block_diagonal(target, lambda part: _written(used[part.group], part))
        root = torch.linalg.cholesky(basis.mT @ present @ basis)
        whiten, colour = torch.linalg.solve_triangular(root, basis.mT, upper=False), basis @ root
        positions, forces = squares - means.unsqueeze(-1) * means.unsqueeze(-2)
        ridge = _RIDGE * eye(len(root))
        width = _function(whiten @ positions @ whiten.mT + ridge, torch.sqrt)
        steepness = width @ (colour.mT @ forces @ colour + ridge) @ width
        # The forces' share is at least one, unless a wall bears some of it.
        least = 1.0 if any(part.geometry.region is not None for part in target.parts) else _RIDGE**2
        metric = (
            width @ _function(steepness, lambda values: values.clamp_min(least).rsqrt()) @ width
        )
        precision = whiten.mT @ torch.linalg.inv(metric) @ whiten
        precision, change = (precision + precision.mT) / 2, torch.linalg.eigvalsh(metric).log()
        fitted = fit_metric(target, precision), fit_metric(target, precision, options)
        whole = len(target.parts) == 1 and target.parts[0].rows == 1
        return float(change.abs().max().exp()) if whole else 1.0, *fitted

    def _diagonal(
        self, variances: Tensor, used: Settings, options: TuningOptions
    ) -> tuple[float, Settings, Settings]:
        target, change, steps = self._target, 1.0, []
        kept = present_settings(target)
        longest = dict.fromkeys(kept, math.inf)  # of the steps that the kept D allows
        for part in target.parts:
            positions, forces = variances[:, part.columns].unflatten(1, (part.rows, -1))
            setting = used[part.group]
            old = setting.step * setting.metric(part).terms(eye(1).expand(1, part.size))[0]
            positions, forces = (
                positions.clamp_min(0) + _RIDGE * old,
                forces.clamp_min(0) + _RIDGE / old,
            )
            if part.geometry.region is not None:
                forces = forces.maximum(1 / positions)
            steps.append((positions / forces).sqrt())
            if target.is_whole_group(part):
                change = max(change, float((steps[-1] / old).log().abs().max().exp()))
            allowed = float(steps[-1].min()) / kept[part.group].metric(part).high
            longest[part.group] = min(longest[part.group], allowed)
        best = by_group([part.binding for part in target.parts], steps)
        if options.preconditioner:
            return change, best, best
        return (
            change,
            best,
            {k: Setting(longest[k], each.preconditioner) for k, each in kept.items()},
        )


def _written(setting: Setting, part: Part) -> Tensor:
    return setting.step * setting.metric(part).apply(eye(part.size))


def _function(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Of a symmetric matrix that is positive but for rounding."""
    values, vectors = torch.linalg.eigh((matrix + matrix.mT) / 2)
    return vectors * function(values.clamp_min(_RIDGE**2)) @ vectors.mT
