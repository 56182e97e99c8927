"""The warm-up of a network: the sampler's own steps, in a few copies of the parameters.

A step heats each direction by ``lr E[F^2] / 2`` of the temperature, for the force F along it,
whether that comes from curvature or from the batches' noise. A network has a few directions so
stiff that holding them to 5% stops all the others, and its predictions hardly depend on them. So
the aim here is the total, which is known from the gradients alone. It is the energy by which the
step raises the chain above the posterior, ``lr E[F' D F] / 4``. D is ``1 / sqrt(E[F^2])``, as in
RMSprop. Of all diagonals with that energy it has the least sum of the relaxation times ``1 / D``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.constraints import as_convex_set
from torch_srnl.core.precision import narrowed
from torch_srnl.optim import Sampler, bindings_of, redraw_velocities
from torch_srnl.optim.access import rehearsing
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.optim.processes import is_sharded, local
from torch_srnl.skew import as_skew
from torch_srnl.tuning.diagonal import by_group
from torch_srnl.tuning.settings import Setting, Settings, TuningOptions, at_present_lr, scaled
from torch_srnl.tuning.step_size import stiffness_for

_NEIGHBOURS = 0.1
"""Each coordinate also gets this share of its tensor's mean curvature. A unit that seems dead, or
an input that is rare, may be needed at any step."""

_DIRECTIONS_A_ROW = 4
"""Most directions of a far larger model are the prior's alone, and must not dilute the average."""

_RAMP = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""The shares of the aim in the first rounds, each of ``steps`` steps."""

_LONG_ROUNDS, _LONG = 6, 5
"""Those that follow are this many times as long."""

_INERT = 1e-9
"""Below this share of the largest, a tensor's gradient is rounding. That of a bias before a batch
norm is, and the running statistics could not follow long steps of it. So it gets the shortest."""

_FIRST_CALLS = 4
_MEMORY = 0.5
"""The weight of the earlier rounds in the gradients' mean squares."""

_BLOW_UP = 25.0
"""A step that heats by this multiple of the aim ends its round, which is taken back."""

_MOST_BLOW_UPS, _AFTER_A_BLOW_UP = 12, 0.5
_AFTER_A_DIVERGENCE, _MOST_GROWTH = 0.6, 2.0


class Thermometer:
    """Watches the rehearsal's steps. ``energy`` is ``lr F' D F / 4 T``, summed over the chains."""

    def __init__(self) -> None:
        self.energy, self.contacts, self.moves, self.divergences = 0.0, 0, 0, 0

    def record(self, step: PendingStep) -> None:
        binding, energy = step.binding, step.force_energy()
        if binding.shard:
            energy = binding.shard.reduce(energy.to(binding.block.like.device), dist.ReduceOp.SUM)
        skew, D = binding.geometry.mobility.skew, binding.geometry.mobility.preconditioner
        turning = skew.bound**2 / (D.low * D.high)  # a kept J moves the chain too
        self.energy += float(energy) / 2 * (1 + turning / 2)
        self.contacts += int(step.counts[0])
        self.moves += binding.block.count
        self.divergences += (
            0 if binding.shard else int(step.count_divergences())
        )  # ranks must agree

    def record_skips(self, index: int, moving: Tensor) -> None:
        self.energy += 0.0 if moving.all() else math.inf


class NetworkTuner:
    """Rounds of steps, each with the D and the lr that the earlier ones call for.

    Attributes:
        heating: in the last rounds, as a share of the temperature, on average over directions.
    """

    def __init__(
        self, sampler: Sampler, evaluate: Callable[[], Any], options: TuningOptions, steps: int
    ) -> None:
        """The parameters must have gradients."""
        self._sampler, self._evaluate, self._steps = sampler, evaluate, steps
        self._bindings, groups = bindings_of(sampler), sampler.param_groups
        self.blocks = [binding.block for binding in self._bindings]
        self._present: Settings = {}
        for index in {binding.index for binding in self._bindings}:
            skew = 0.0 if options.skew else groups[index].get("skew")
            self._present[index] = Setting(1.0, groups[index]["preconditioner"], skew)
        # Under a change of variables the gradients are not in the units of D.
        transformed = any(binding.variables is not None for binding in self._bindings)
        self._options = options._replace(preconditioner=None) if transformed else options
        self._squares = [[torch.zeros_like(each) for each in b.gradients()] for b in self.blocks]
        self._chains = sampler.defaults["chains"] or 1
        self.size = sum(p.numel() for block in self.blocks for p in block.params) // self._chains
        rows = min(group["num_data"] / group["temperature"] for group in groups)
        per_row = all(group["num_data"] > 1 for group in groups)
        self._aim = (
            options.bias / 4 * min(self.size, _DIRECTIONS_A_ROW * rows if per_row else math.inf)
        )
        self._gain = self._first_look()
        self.heating = self.wall_contact = 0.0

    def run(self) -> Settings:
        thermometer = Thermometer()
        rounds = [(share, self._steps) for share in _RAMP]
        rounds += [(1.0, _LONG * self._steps)] * _LONG_ROUNDS
        aim, correction, blow_ups = self._aim, 1.0, 0
        with rehearsing(self._sampler, thermometer) as step:
            while rounds:
                share, steps = rounds[0]
                settings, predicted = self._settings(share * aim / correction)
                energy = self._round(settings, step, thermometer, steps)
                if energy is None:
                    blow_ups += 1
                    if blow_ups > _MOST_BLOW_UPS:
                        raise FloatingPointError(
                            "tune found no step at which the loss stays finite"
                        )
                    aim = _AFTER_A_BLOW_UP * min(aim, predicted * correction / share)
                    continue
                rounds.pop(0)
                if thermometer.divergences:  # which the sampler would warn of
                    aim = _AFTER_A_DIVERGENCE * min(aim, predicted * correction / share)
                turns = any(as_skew(each.skew).bound for each in settings.values())
                if turns or not self._options.preconditioner:  # which the prediction leaves out
                    correction = max(energy / predicted, correction / _MOST_GROWTH)
                self.heating = 2 * energy / self.size
        self.wall_contact = thermometer.contacts / max(thermometer.moves, 1)
        return self._settings(aim / correction)[0]

    def _first_look(self) -> float:
        """Start the mean squares, and return the kernels' gain on the batches' noise, if any."""
        params, lengths = [param for block in self.blocks for param in block.params], []
        for _ in range(_FIRST_CALLS):
            self._evaluate()
            self._add_squares(1 / _FIRST_CALLS)
            gradients = (_whole(p.grad, p) for p in params if p.grad is not None)
            lengths.append(sum(float(gradient.float().norm()) for gradient in gradients))
        if not all(map(math.isfinite, lengths)):
            raise FloatingPointError(
                "tune cannot start: the gradient at the parameters is NaN or infinite"
            )
        return max(b.dynamics.noise_gain for b in self._bindings) if len(set(lengths)) > 1 else 1.0

    def _round(
        self, settings: Settings, step: Callable[[], None], thermometer: Thermometer, steps: int
    ) -> float | None:
        """The mean energy that the steps add to a chain; None if they blew up, and were undone."""
        for index, setting in settings.items():
            group = self._sampler.param_groups[index]
            group.update(
                lr=setting.step / group["temperature"], preconditioner=setting.preconditioner
            )
            group.update({"skew": setting.skew} if "skew" in group else {})
        redraw_velocities(self._sampler)
        thermometer.divergences = 0
        starts, total = [block.read() for block in self.blocks], 0.0
        for _ in range(steps):
            self._evaluate()
            thermometer.energy = 0.0
            try:
                step()
            except FloatingPointError:
                thermometer.energy = math.inf
            energy = self._gain * thermometer.energy / self._chains
            if not energy < _BLOW_UP * self._aim:
                for block, x in zip(self.blocks, starts, strict=True):
                    block.assign(x)
                return None
            self._add_squares(1 - _MEMORY ** (1 / steps), decay=True)
            total += energy
        return total / steps

    @torch.no_grad()
    def _add_squares(self, weight: float, *, decay: bool = False) -> None:
        for block, squares in zip(self.blocks, self._squares, strict=True):
            gradients = block.gradients()
            if decay:
                torch._foreach_mul_(squares, 1 - weight)
            torch._foreach_addcmul_(squares, gradients, gradients, weight)

    def _settings(self, energy: float) -> tuple[Settings, float]:
        """Those that are predicted to add this energy, and the prediction.

        It is less if the curvature of the prior and the sets, which is known, allows only less.
        """
        measured = list(map(self._curvatures, self._bindings, self._squares))
        means = [
            [float(each.mean()) for each in noise.split(block.whole_widths, 1)]
            for block, (noise, _) in zip(self.blocks, measured, strict=True)
        ]
        largest, steps, total, stiffest = max(map(max, means)), [], 0.0, 0.0
        for block, typical in zip(self.blocks, means, strict=True):
            noise, known = measured.pop(0)
            step = noise.mean(0, keepdim=True)
            for piece, mean in zip(step.split(block.whole_widths, 1), typical, strict=True):
                piece += largest if mean < _INERT * largest else _NEIGHBOURS * mean
            step.add_(known).clamp_min_(_INERT * largest or 1.0).rsqrt_()
            steps.append(step if self._options.preconditioner else step.fill_(1.0))
            total += float(noise.add_(known).mul_(step).sum()) / 4
            stiffest = max(stiffest, float(torch.mul(step, known, out=noise[:1]).max()))
            del noise
        limits = (energy, total), (stiffness_for(self._options.bias), stiffest)
        factor = min((allowed / used for allowed, used in limits if used), default=1.0)
        settings = self._present
        if self._options.preconditioner:
            fitted = by_group(self._bindings, steps)
            settings = {k: replace(each, skew=settings[k].skew) for k, each in fitted.items()}
        settings = scaled(settings, factor)
        if self._options.preconditioner and not self._options.lr:
            settings = at_present_lr(self._sampler, settings, self._options)
        return settings, factor * total

    def _curvatures(self, binding: Binding, squares: list[Tensor]) -> tuple[Tensor, Tensor]:
        """For each whole row, on the CPU: the data's ``E[F^2]``, and what prior and set add."""
        block, rates = binding.block, binding.dynamics.rates
        pieces = [
            _whole(square, param).view(self._chains, -1, width).mean(0).cpu()
            for square, param, width in zip(squares, block.params, block.whole_widths, strict=True)
        ]
        noise = torch.cat(pieces, 1).mul_(self._gain * (rates.num_data / rates.temperature) ** 2)
        known = noise.new_full((1,), rates.weight_decay / rates.temperature)
        if block.constraint is not None:
            half_widths = as_convex_set(block.constraint).coordinate_scales(noise.shape[1])[0]
            known = (
                known
                + narrowed(half_widths[:1] if half_widths.stride(0) == 0 else half_widths, known)
                ** -2
            )
        return noise, known


def _whole(tensor: Any, param: Any) -> Tensor:
    """From this process's part of something that is laid out as the parameter."""
    if not is_sharded(param):
        return tensor.to_dense()
    spread: Any = torch.zeros_like(param, dtype=tensor.dtype)
    local(spread).copy_(local(tensor, like=param))
    return spread.full_tensor()
