"""The way to the bulk: overdamped steps whose length each chain adapts for itself."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.backends import fastest_joint
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import dot
from torch_srnl.kernels import Overdamped, State
from torch_srnl.kernels.divergence import SLACK
from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation
from torch_srnl.tuning.settings import Settings, diagonal_of, whitened_moves
from torch_srnl.tuning.window import Draws, Setup, Window

_STABILITY_LIMIT = 0.9
"""The largest product of a step and the curvature along it that counts as stable. It is below 1,
which is what a step shows that throws its chain out to where the gradient fades."""

_BACKTRACKING = 4.0
"""A step that overshoots is cut by this factor, or by the curvature that it met if that is more."""

_DEEPEST_CUT = 1e3
"""The most by which one step is cut, since the curvature far beyond it may be any size."""

_BOOST = 2.0
"""The factor by which a step grows while its chain runs downhill, or recovers after a cut."""

_SHORTEST_CLIMB = 2.0**-6
"""A stable step that only raised the energy is not cut below this share."""

_FIRST_STRIDE = 2.0**-6
"""The first stride of a `Gathering`, in sds of a step's noise. It is so short that a gradient in
the bulk changes sign before the stride has grown enough to matter."""

_RPROP_GROWTH = 1.2
"""The factor by which a stride grows after it has once overshot, as in Rprop. Before, it doubles.
"""

_PERSISTENCE = 2.0
"""The chains drift if their squared distance is so many times the sum of their squared steps. For a
random walk the two are equal."""


class Descent(Window):
    """A window that takes the chains toward the bulk.

    Far from the bulk the drift outweighs the noise, so this is gradient descent.

    A step that overshoots, or that ends where the loss has no value, is taken back. For an exact
    kernel so is any step that raises the energy: no chain then leaves its mode, and the descent
    stalls where the noise begins to tell.

    Attributes:
        scale: the factor on each chain's step.
    """

    def __init__(
        self, setup: Setup, settings: Settings, start: Tensor, length: int, noisy: bool
    ) -> None:
        super().__init__(setup, settings, start, length + 1, noisy)
        self.dynamics = [Overdamped(each.geometry, each.rates) for each in setup.dynamics(settings)]
        # An exact kernel has no other use for the compiled steps, which take long to build.
        backends = ["tensor" if slot.dynamics.is_exact else slot.backend for slot in setup.slots]
        self._kernel = fastest_joint(setup.target.segments, self.dynamics, backends, len(start))
        self._known = Evaluation(start)  # at `end`, from the first step on
        self._first_gradient = start
        self.scale = torch.ones_like(start[:, :1])
        self._squared_steps = torch.zeros_like(self.scale)

    @property
    def is_travelling(self) -> bool:
        """Whether some chain lost more energy than the whole of what it would have in the bulk.

        Noisy gradients cannot tell that, but a drift outruns a random walk.
        """
        if not self.noisy:
            gradient = (self._first_gradient + self._known.gradient) / 2
            fall = dot(gradient, self.start - self.end)
            return bool((fall > SLACK + self.end.shape[1] / 2).any())
        distance = whitened_moves(self.setup.target, self.settings, self.end - self.start)
        shares = dot(distance, distance) / self._squared_steps
        return bool(shares.nan_to_num(0.0).mean() > _PERSISTENCE)

    def draws(self) -> Draws:
        """Each stable step is a run of two draws. The halves are the even and the odd steps."""
        records = self.records[len(self.records) % 2 :]
        positions, gradients = (
            host_float64(torch.stack(each)).unflatten(0, (-1, 2)).transpose(0, 1).flatten(1, 2)
            for each in zip(*records, strict=True)
        )
        return Draws(positions, gradients, self._noise_rows())

    def stay_near(self) -> None:
        """Shorten the step being tried, so that no coordinate moves by more than its size plus 1.

        This is for a caller whose loss may raise far out, where a step would be taken back.
        """
        move = self.position - self.end
        excess = (move.abs() / (1 + self.end.abs())).amax(-1, keepdim=True)
        is_far = excess > 1
        self.position = (self.end + move / excess).where(is_far, self.position)
        self.scale = (self.scale / excess).where(is_far & excess.isfinite(), self.scale)

    def _step(self, evaluation: Evaluation, noise: Noise) -> None:
        known = self._known = self._judge(self._known, evaluation) if self.steps else evaluation
        self._first_gradient = self._first_gradient if self.steps else known.gradient
        # A shorter step takes this share of the noise, and its square of the drift.
        share = self.scale.clamp_max(1).sqrt()
        moved, info = self._kernel.step(State(self.end), self.scale / share * known.gradient, noise)
        self.position = self.end.lerp(moved.position, share)
        self.contacts += int(info.touched_wall.sum())

    def _judge(self, old: Evaluation, new: Evaluation) -> Evaluation:
        """Keep or undo the step from `end` to `position`, and return the evaluation there."""
        move, scale = self.position - self.end, self.scale
        slope, new_slope = dot(old.gradient, move), dot(new.gradient, move)
        white = whitened_moves(self.setup.target, self.settings, move)
        squared_step, curvature = dot(white, white), (new_slope - slope).abs()
        stable = curvature <= _STABILITY_LIMIT * squared_step / scale + SLACK
        stable &= squared_step.isfinite()
        if new.loss is not None and old.loss is not None:
            stable &= (new.loss.isfinite() | ~old.loss.isfinite()).to(stable.device)
        kept = stable
        if new.energy is not None and old.energy is not None:
            kept = stable & (new.energy <= old.energy).to(stable.device)

        falling = kept & (new_slope < -SLACK) & (new_slope < slope / 2)
        toward_one = torch.ones_like(scale).clamp(scale / _BOOST, scale * _BOOST)
        stiffness = (curvature * scale / squared_step).nan_to_num(0.0)
        cut = scale / stiffness.clamp(_BACKTRACKING, _DEEPEST_CUT)
        scale = torch.where(falling, _BOOST * scale, toward_one).where(stable, cut)
        scale = scale.where(kept | ~stable, (self.scale / _BOOST).clamp_min(_SHORTEST_CLIMB))
        self.scale = scale.clamp_min(torch.finfo(scale.dtype).tiny)

        pairs = (self.end, self.position), (old.gradient, new.gradient)
        self._record(*(torch.stack([first, last.where(stable, first)], 1) for first, last in pairs))
        self._squared_steps = self._squared_steps + squared_step.where(kept, 0.0)
        self.refused += int((~stable).sum())
        self.end = self.position.where(kept, self.end)
        return new.where(kept, old)


class Gathering(Descent):
    """Brings in the chains that some coordinate has left far out, as in a heavy tail.

    The metric suits the chains that have arrived, and hardly moves the others. So each unbounded
    coordinate of each chain also takes a stride against its gradient's sign, which grows while
    that sign stays and halves when it changes, as in Rprop (Riedmiller and Braun, 1993).

    Args:
        strays: flags for each chain's bounded coordinates that stride too, while the set allows.
    """

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        start: Tensor,
        length: int,
        noisy: bool,
        strays: Tensor,
    ) -> None:
        super().__init__(setup, settings, start, length, noisy)
        parts = setup.target.parts
        variances = [
            setting.step * diagonal_of(setting.metric, part.size).repeat(part.rows)
            for part, setting in zip(parts, settings, strict=True)
        ]
        unbounded = torch.cat([part.unbounded().repeat(part.rows) for part in parts])
        least = _FIRST_STRIDE * torch.cat(variances).sqrt() * (unbounded | strays)
        self._least = self._strides = narrowed(least, start)
        self._unbounded, self._growth = unbounded.to(start.device), torch.full_like(start, _BOOST)
        self._fits = torch.ones_like(start, dtype=torch.bool)

    def _step(self, evaluation: Evaluation, noise: Noise) -> None:
        before = self._known.gradient if self.steps else evaluation.gradient
        super()._step(evaluation, noise)
        known = self._known
        is_steady = (before * evaluation.gradient > 0) & self._fits
        self._growth = self._growth.where(is_steady, _RPROP_GROWTH)
        was_kept = known.gradient == evaluation.gradient
        factors = self._growth.where(was_kept, 1.0).where(is_steady, 1 / _BOOST)
        self._strides = (factors * self._strides).maximum(self._least)
        farther = self.position - self._strides * known.gradient.sign()
        self._fits = self._unbounded | self._is_inside(farther)
        self.position = farther.where(self._fits, self.position)

    def _is_inside(self, position: Tensor) -> Tensor:
        """For each chain, whether every part is in its set."""
        inside = torch.ones_like(self.scale, dtype=torch.bool)
        for part in self.setup.target.parts:
            if part.remaining is not None:
                inside &= part.is_in(part.remaining, position)
        return inside
