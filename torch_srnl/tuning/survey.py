"""What one window's draws show of the target: its walls, its metric and its flat directions."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import norm
from torch_srnl.kernels import Dynamics
from torch_srnl.mobility import as_preconditioner
from torch_srnl.target import Part
from torch_srnl.tuning import metric
from torch_srnl.tuning.metric import Metric
from torch_srnl.tuning.rounding import PolytopeRounding
from torch_srnl.tuning.settings import (
    Matrix,
    Setting,
    Settings,
    TuningOptions,
    diagonal_of,
    is_whole_group,
    settings_of,
    whitened_moves,
)
from torch_srnl.tuning.subspaces import plane_basis
from torch_srnl.tuning.walls import Wall
from torch_srnl.tuning.window import Window

_ROUNDING_UNITS = 8
"""In units of rounding: the least sd of a coordinate, and the least precision of a direction as a
share of its coordinates' own. A softer direction counts as flat."""

_LEAST_PRECISION_SHARE = 1e-12
"""The same share in float64, in which the fit itself has to resolve it."""

_POWER_STEPS = 4
"""The steps of the power method that finds a metric's widest direction."""


class Survey:
    """Fits a metric to each part, for the gradient of the energy together with the wall's force.

    Args:
        by_step: whether each run is one step of a descent. All then get the same weight.
        rounding: that of a polytope, whose metric is kept unless the draws can do better.

    Attributes:
        draws: the window's, with the gradients tamed and within the sets' planes.
        growth: for each column, the factor by which its variance has changed.
    """

    def __init__(
        self,
        window: Window,
        previous: Sequence[Metric],
        options: TuningOptions,
        *,
        by_step: bool = False,
        rounding: PolytopeRounding | None = None,
    ) -> None:
        self.window, self.setup, self._options = window, window.setup, options
        self._by_step, self._rounding = by_step, rounding
        self.parts, draws = self.setup.target.parts, window.draws()
        x = draws.positions
        tamed = [
            _tamed(part, each, x[..., part.columns], draws.gradients[..., part.columns])
            for part, each in zip(self.parts, window.dynamics, strict=True)
        ]
        self.draws = draws._replace(gradients=_joined(tamed))
        pairs = zip(self.parts, tamed, strict=True)
        self.walls = [Wall(part, x[..., part.columns], each) for part, each in pairs]
        self.gradients = self._with_walls([wall.force() for wall in self.walls])
        self._inert = ~self.gradients.flatten(0, -2).any(0) & (x != x[:1, :1, :1]).flatten(
            0, -2
        ).any(0)
        moves, gradients = within_runs(x), within_runs(self.gradients)
        if by_step:
            lengths = norm(whitened_moves(self.setup.target, window.settings, moves))
            weights = (1 / lengths).where(lengths > 0, 0.0)
            moves, gradients = weights * moves, weights * gradients
        self.metrics = [
            self._fit(index, moves[..., part.columns], gradients[..., part.columns], old)
            for index, (part, old) in enumerate(zip(self.parts, previous, strict=True))
        ]
        self.growth = _joined(
            [
                (diagonal_of(new.best) / diagonal_of(old.best)).repeat(part.rows)
                for part, new, old in zip(self.parts, self.metrics, previous, strict=True)
            ]
        )

    def settings(self, *, diagonal: bool = False) -> Settings:
        """The settings whose ``step * D`` is the target's covariance."""
        matrices = [each.diagonal if diagonal else each.best for each in self.metrics]
        return settings_of(matrices, [slot.group for slot in self.setup.slots])

    def allowed_settings(self) -> Settings:
        """The same with the D that the options allow. A kept D suits the stiffest coordinate."""
        options, slots = self._options, self.setup.slots
        if options.preconditioner:
            return self.settings(diagonal=options.preconditioner == "diagonal")
        kept, longest = [slot.present for slot in slots], dict[int, float]()
        for slot, present, fitted in zip(slots, kept, self.metrics, strict=True):
            variances = (as_preconditioner(fitted.best), present.metric)
            step = float(torch.div(*(each.conditional_variances() for each in variances)).min())
            longest[slot.group] = min(step, longest.get(slot.group, step))
        pairs = zip(slots, kept, strict=True)
        return [
            Setting(longest[s.group] if options.lr else each.step, each.metric) for s, each in pairs
        ]

    def changed(self, factor: float) -> Tensor:
        """Flags for the columns whose variance has grown or shrunk by more than this."""
        return self.growth.maximum(1 / self.growth) > factor

    @property
    def change(self) -> float:
        """The largest factor by which a variance has grown or shrunk."""
        return float(self.growth.maximum(1 / self.growth).max())

    def typical_variance(self, settings: Settings) -> float:
        """The fitted variance of a coordinate over that of these settings, on average."""
        ratios = [
            diagonal_of(fitted.best) / (setting.step * diagonal_of(setting.metric, part.size))
            for part, fitted, setting in zip(self.parts, self.metrics, settings, strict=True)
        ]
        return float(torch.cat(ratios).mean())

    def condition_number(self) -> float | None:
        """The condition number of the fitted covariance in the planes; None for a large target."""
        if self.setup.target.size > self._options.dense_limit:
            return None
        spectra = []
        for part, fitted in zip(self.parts, self.metrics, strict=True):
            basis = plane_basis(part)
            spectra.append(
                torch.linalg.eigvalsh(as_preconditioner(fitted.best).apply(basis.mT) @ basis)
            )
        return float(torch.cat(spectra).max() / torch.cat(spectra).min())

    def felt_by(self, settings: Settings, gains: Sequence[float]) -> Tensor:
        """The gradients, with the wall's force on kernels that have these `Dynamics.wall_gain`.

        A gain of 1 stands for a rule that is exact at one face, so the nearest face is spared.
        """
        triples = zip(self.walls, settings, gains, strict=True)
        return self._with_walls(
            [w.force(w.stiffest(s.metric) if gain == 1 else None) for w, s, gain in triples]
        )

    @cached_property
    def felt_covariances(self) -> dict[int, Tensor]:
        """Dense fits to the gradients as the kernels feel them, by the index of each small part."""
        slots, found = self.setup.slots, {}
        gains = [slot.dynamics.wall_gain(self._options.bias) for slot in slots]
        felt = self.felt_by(self.allowed_settings(), gains)
        x, gradients = within_runs(self.draws.positions), within_runs(felt)
        for index, part in enumerate(self.parts):
            if part.size <= self._options.dense_limit and is_whole_group(index, self.parts, slots):
                samples = x[..., part.columns], gradients[..., part.columns]
                found[index] = metric.fit_dense(part, *samples, self.metrics[index].best)
        return found

    def released(self) -> Survey:
        """A copy in which no dense metric is narrowed by a lone face where the kernel is exact.

        The law is then crossed there in a step or two, and the step is sized by the other axes.
        """
        released = copy.copy(self)
        released.metrics = list(self.metrics)
        for index, (slot, wall) in enumerate(zip(self.setup.slots, self.walls, strict=True)):
            fitted, gain = self.metrics[index], slot.dynamics.wall_gain(self._options.bias)
            if isinstance(fitted.full, Tensor) and gain == 1 and round(wall.active_faces) == 1:
                released.metrics[index] = fitted._replace(full=self.felt_covariances[index])
        return released

    def excess_at_walls(self, gains: Sequence[float]) -> Tensor:
        """The further force by which faces in contact are as stiff as these gains make them."""
        pairs = zip(self.walls, gains, strict=True)
        forces = [(gain - 1) * wall.contact_force() if gain > 1 else 0.0 for wall, gain in pairs]
        return self._with_walls(forces) - self.gradients_in_plane()

    def gradients_in_plane(self) -> Tensor:
        """The draws' gradients within the sets' planes, with no force from the walls."""
        return self._with_walls([0.0] * len(self.parts))

    def _with_walls(self, forces: Sequence[Tensor | float]) -> Tensor:
        """The draws' gradients with a force added in each part."""
        pairs = zip(self.parts, forces, strict=True)
        return _joined(
            [_in_plane(p, self.draws.gradients[..., p.columns] + force) for p, force in pairs]
        )

    def flat_columns(self, share: float = 1 / 2) -> Tensor:
        """Flags for the columns of any direction that neither the loss nor a wall bounds.

        Its variance is at least this share of the largest that a fit can resolve.
        """
        if self._rounding and self.metrics[0] is self._rounding.metric:
            return self._rounding.flat_columns()
        flags = self._inert.clone()
        for part, fitted in zip(self.parts, self.metrics, strict=True):
            if fitted.full is None:
                continue
            matrix = as_preconditioner(fitted.full)
            scale = matrix.conditional_variances().rsqrt()
            widest = torch.linspace(1, 2, part.size, dtype=torch.float64, device="cpu")[None]
            for _ in range(_POWER_STEPS):
                widest = scale * matrix.apply(scale * normalize(widest))
            if norm(widest) * _least_precision_share(part) > share:
                flags[part.columns] |= widest[0].abs() > widest.abs().max() / 3
        return flags

    def _fit(self, index: int, x: Tensor, gradients: Tensor, old: Metric) -> Metric:
        """The new metric of the part at this index, from its centred draws and gradients."""
        part = self.parts[index]
        dense = part.size <= self._options.dense_limit
        if self._rounding and self._rounding.explains(self.draws):
            return self._rounding.metric
        if self._rounding and not dense:
            return self._rounding.refit(self.draws)
        gradients = gradients + _in_plane(part, x * self._least_precision(part, old))
        sizes = self.draws.positions[1, ..., part.columns].reshape(-1, part.size).abs().amin(0)
        least = (_ROUNDING_UNITS * torch.finfo(part.segment.dtype).eps * sizes).square()
        diagonal = metric.fit_diagonal(x, gradients, old.diagonal).maximum(least)
        full: Matrix | None = None
        cost = metric.cost_over_diagonal(part, self.walls[index].active_faces, dense)
        # A descent has few steps, so it fits correlations only where it spans every direction.
        # It overstates what they gain, too, so they must not slow the return from a wall.
        is_spanned = dense and part.size <= x.shape[1] // 2
        is_affordable = not self._by_step or (is_spanned and not (cost and self.window.contacts))
        if is_affordable and is_whole_group(index, self.parts, self.setup.slots):
            if dense:
                before = diagonal if old.full is None else old.full
                full = metric.fit_dense(part, x, gradients, before)
            else:
                full = metric.fit_low_rank(part, x, gradients, diagonal, old.full)
        if full is not None and cost and metric.gain_over_diagonal(part, full, diagonal) < cost:
            full = None
        diagonal = diagonal.minimum(old.room * old.diagonal).maximum(least)
        is_growing = diagonal > metric.FIRST_GROWTH / 2 * old.diagonal
        room = torch.where(is_growing, metric.MOST_GROWTH, metric.FIRST_GROWTH)
        return Metric(metric.pooled_on_costly_sets(part.remaining, diagonal), full, room)

    def _least_precision(self, part: Part, old: Metric) -> Tensor:
        """A faint pull on each column, so that the metric stays finite along a flat direction."""
        inert, variances = self._inert[part.columns], old.diagonal.repeat(part.rows)
        conditional = as_preconditioner(old.best).conditional_variances().repeat(part.rows)
        widest = max(float(variances.masked_fill(inert, 0.0).max()), 1.0)
        faint = _least_precision_share(part) / conditional
        return faint.masked_fill(inert, 1 / (metric.MOST_GROWTH * widest))


def within_runs(values: Tensor) -> Tensor:
    """Each draw less its run's mean, as ``(2, rows, size)``. Chains in other modes then agree."""
    return (values - values.mean(2, keepdim=True)).flatten(1, 2)


def _least_precision_share(part: Part) -> float:
    return max(_ROUNDING_UNITS * torch.finfo(part.segment.dtype).eps, _LEAST_PRECISION_SHARE)


def _tamed(part: Part, dynamics: Dynamics, x: Tensor, gradients: Tensor) -> Tensor:
    """The gradients as a step uses them. Untamed, their variance can be infinite at a wall."""
    if part.remaining is None:
        return gradients
    rows = (narrowed(each.reshape(-1, part.size), part.segment.like()) for each in (x, gradients))
    return host_float64(dynamics.energy_gradient(*rows)).view(gradients.shape)


def _in_plane(part: Part, vectors: Tensor) -> Tensor:
    if part.plane is None:
        return vectors
    return part.plane.flatten(vectors.reshape(-1, part.size)).view(vectors.shape)


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), -1)
