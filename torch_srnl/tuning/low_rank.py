"""Tuning from a diagonal and a few stiff directions, in memory linear in the dimension."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints import Ball, Box
from torch_srnl.core.precision import host_float64, matmul, narrowed
from torch_srnl.core.tensors import dot, norm, positive
from torch_srnl.mobility import LowRankPreconditioner
from torch_srnl.skew import as_skew
from torch_srnl.tuning.report import Findings
from torch_srnl.tuning.target import Part, Product, Target
from torch_srnl.tuning.walker import (
    Setting,
    Settings,
    Walk,
    Wishes,
    colour,
    present_settings,
    scaled,
)

_RANK, _SWEEPS, _POWER_STEPS, _NOISE_CALLS = 16, 3, 10, 8


class LowRankModel:
    """The target's curvature, known through its products with vectors."""

    def __init__(
        self, target: Target, points: list[Tensor], settings: Settings, findings: Findings
    ) -> None:
        self._target, self._findings, self._points = target, findings, points
        self._generator = torch.Generator(points[0].device).manual_seed(target.gradients)
        forces = torch.stack(
            [target.force(points[-1]) for _ in range(_NOISE_CALLS if target.noisy else 1)]
        )
        self._pull = forces.mean(0)
        self._errors = forces[0::2] - forces[1::2] if target.noisy else 0 * forces
        self._settings, self._calls = settings, 0
        # The root mean square of H z over random signs z is positive for curvature of either sign.
        length = 2 * float(colour(target, settings, self._signs()).square().mean().sqrt())
        probes = 16 if len(points) > 1 else 4
        squares = sum(
            self._product()(length * self._signs()).square().mean(0) for _ in range(probes)
        )
        self._diagonal: Any = (squares / probes) ** 0.5 / length

    def exploring(self, bias: float) -> tuple[Settings, float]:
        """Fast settings, heated by gradient noise up to this bias, and the steps they need to
        relax."""
        settings = self._shape(Wishes(bias, preconditioner="diagonal"), keep=False)
        stiffness, noise = self._measure(settings)
        step = min(0.5 / stiffness, 4 * bias / (stiffness + noise))
        return scaled(settings, step), 1 / (step * stiffness)

    def final(self, wishes: Wishes, walk: Walk) -> Settings:
        """The settings that are to be frozen. A skew needs the softest directions, so it is
        zero."""
        settings = self._shape(wishes, keep=True)
        if not wishes.sizes_step:
            return {
                k: replace(own, step=present_settings(self._target)[k].step)
                for k, own in settings.items()
            }
        stiffness, noise = self._measure(settings)
        self._findings.gradient_noise = noise / stiffness
        turning = max(as_skew(own.skew).bound / own.metric.low for own in settings.values())
        momentum = max(part.group.get("momentum", 0.0) for part in self._target.parts)
        heating = (stiffness + noise * (1 + momentum) / (1 - momentum)) * (1 + turning**2)
        return scaled(settings, 2 * (1 - (1 + wishes.bias) ** -2) / heating)

    def _shape(self, wishes: Wishes, *, keep: bool) -> Settings:
        settings: Settings = {}
        present = present_settings(self._target)
        for part in self._target.parts:
            curvature, own = (
                self._diagonal[part.columns] + self._wall_curvature(part),
                present[part.index],
            )
            curved = curvature[curvature > 0]
            curvature = curvature.clamp_min(1e-2 * float(curved.median()) if len(curved) else 1.0)
            setting = Setting(1 / float(curvature.max()), own.preconditioner if keep else None)
            if wishes.preconditioner and wishes.shapes(part, self._target):
                step = float((-curvature.log().mean()).exp())
                setting = Setting(step, (1 / (step * curvature)).cpu())
                if wishes.preconditioner == "full":
                    setting = self._deflated(part, setting)
            step = min(
                setting.step, settings[part.index].step if part.index in settings else math.inf
            )
            settings[part.index] = replace(
                setting, step=step, skew=own.skew if keep and not wishes.skew else 0.0
            )
        return settings

    def _wall_curvature(self, part: Part) -> Tensor:
        """What the set adds: its own narrowness, and the bend of a ball that the force presses
        on."""
        region, (narrow, _) = part.dynamics.region, part.dynamics.scales
        x, pull = part.take(self._points[-1]), part.take(self._pull)
        added = x.new_full((), narrow**-2)
        if isinstance(region, Ball):
            added = added + (dot(pull, region.lean(x)).mean() / region.radius).clamp_min(0)
        elif isinstance(region, Box):
            added = (narrowed(region.high - region.low, x) / 2).expand(part.size).repeat(
                part.rows
            ) ** -2
        return added

    def _deflated(self, part: Part, setting: Setting) -> Setting:
        """Shrink the stiffest directions to the next one's curvature, by subspace iteration."""
        x = self._points[-1]
        scale = (setting.step * setting.preconditioner).sqrt().to(x)
        rows = torch.randn(
            min(_RANK + 4, part.size), part.size, generator=self._generator, device=x.device
        )
        for _ in range(_SWEEPS + 1):
            basis, product, rows = (
                torch.linalg.qr(rows.to(x).mT).Q.mT,
                self._product(),
                torch.empty_like(rows),
            )
            for direction, row in zip(basis, rows, strict=True):
                vector = torch.zeros_like(x)
                vector[:, part.columns] = scale * direction
                row.copy_(scale * product(vector)[:, part.columns].mean(0))
        squares, mixing = torch.linalg.eigh(host_float64(matmul(rows, rows.mT)))
        values = squares.clamp_min(0).sqrt()
        rest = max(float(values[max(len(values) - _RANK - 1, 0)]), 1e-4 * float(values[-1]))
        stiff = values > 1.5 * rest
        if not stiff.any():
            return setting
        vectors = torch.linalg.qr((host_float64(rows).mT @ mixing[:, stiff]).flip(1)).Q.to(x.dtype)
        return Setting(
            setting.step,
            LowRankPreconditioner(setting.preconditioner, vectors, rest / values[stiff].flip(0)),
        )

    def _measure(self, settings: Settings) -> tuple[float, float]:
        """The largest curvature and the gradient's noise, in units of ``step * D``."""
        target, product, white = self._target, self._product(), self._signs()
        walls = torch.cat([self._wall_curvature(p).expand(p.rows * p.size) for p in target.parts])

        def precondition(vectors: Tensor) -> Tensor:
            own = ((settings[part.index], part.take(vectors)) for part in target.parts)
            return target.join([setting.step * setting.metric.apply(v) for setting, v in own])

        vector = colour(target, settings, white / norm(white))
        for _ in range(_POWER_STEPS):
            bent = product(vector) + walls * vector
            moved = precondition(bent)
            stiffness = positive(dot(bent, moved)).sqrt()
            vector = moved / stiffness
        # Products of independent errors estimate the Frobenius norm, which bounds the spectral one.
        preconditioned = torch.stack([*map(precondition, self._errors)], -1)
        gram = matmul(self._errors.transpose(0, 1), preconditioned) / 2
        pairs = gram.shape[-1] * (gram.shape[-1] - 1) / 2
        noise = (gram.triu(1).square().sum((1, 2)).mean() / max(pairs, 1)).sqrt()
        return max(float(stiffness.max()), 1e-3), float(noise)

    def _product(self) -> Product:
        """Products on a fresh batch, at the visited points in turn."""
        self._calls += 1
        noise = colour(self._target, self._settings, self._errors[0]).square().mean().sqrt()
        return self._target.linearise(self._points[-self._calls % len(self._points)], float(noise))

    def _signs(self) -> Tensor:
        return torch.empty_like(self._points[-1]).bernoulli_(0.5, generator=self._generator) * 2 - 1
