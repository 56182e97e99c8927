"""A network's warm-up for `tune`. It takes the sampler's own steps, but no collector sees them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_srnl.core.precision import without_autocast
from torch_srnl.noise import derive_key
from torch_srnl.optim.adoption import set_lr
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.budget import BudgetSpentError, CountedClosure
from torch_srnl.optim.monitor import Monitor
from torch_srnl.optim.network import MEAN_SQUARE, NetworkWarmUp, measured_bindings, wall_contact
from torch_srnl.optim.processes import whole
from torch_srnl.optim.sampler import Sampler, steps_taken
from torch_srnl.optim.thermostat import LAST_GRADIENT
from torch_srnl.tuning import Findings, TuningOptions

_KEEP_EVERY = 32
"""The parameters are copied at one step in this many, so that the chains can go back."""

_WRITTEN = {"velocity", MEAN_SQUARE, LAST_GRADIENT}
"""What the steps overwrite in a parameter's state."""


@torch.no_grad()
def warm_up_network(
    sampler: Sampler,
    bindings: list[Binding],
    closure: CountedClosure,
    options: TuningOptions,
    check: Callable[[Findings], None],
) -> Findings:
    """Warm up from the present gradients, and write the settings to the groups.

    ``check`` adds to the findings at the end. If it raises, the settings are taken back too.
    """
    _require_finite(bindings)
    warm_up = NetworkWarmUp.start(bindings, options, closure.calls_left + 1, in_step=False)
    closure.enforce_limits()
    spent, trial = closure.limit, _TrialSteps(sampler, bindings, warm_up)
    with _isolated(sampler):
        try:
            trial.step(None)
            while not warm_up.is_finished:
                trial.step(closure())
        except BudgetSpentError as error:
            spent = str(error)
        findings = warm_up.conclude(measured_bindings(sampler))
        findings.wall_contact = wall_contact(sampler, bindings[0])
        check(findings)
    findings.spent, findings.infinite_loss = spent, trial.met_infinite_loss
    return findings


class _TrialSteps:
    """The warm-up's steps. A gradient that is not finite sends the chains back a little way."""

    def __init__(self, sampler: Sampler, bindings: list[Binding], warm_up: NetworkWarmUp) -> None:
        self._sampler, self._warm_up = sampler, warm_up
        self._blocks = [binding.block for binding in bindings]
        self._sound: list[Tensor] = []
        self.met_infinite_loss = False

    def step(self, loss: object) -> None:
        plan = self._warm_up.plan
        here = [block.read() for block in self._blocks if plan.steps % _KEEP_EVERY == 0]
        try:
            with without_autocast(self._blocks[0].like.device):
                self._warm_up.step(self._sampler)
        except FloatingPointError:
            plan.retreat()
            for block, x in zip(self._blocks, self._sound, strict=False):
                block.assign(x)
            return
        self._sound = here or self._sound
        total = loss.detach().sum() if isinstance(loss, Tensor) else loss
        self.met_infinite_loss |= isinstance(total, Tensor | float) and not math.isfinite(total)


@contextmanager
def _isolated(sampler: Sampler) -> Iterator[None]:
    """Give the steps within other noise, and keep them out of the run's counts and warnings.

    An error restores the groups' options and the sampler's state.
    """
    monitor, saved = sampler._monitor, [dict(group) for group in sampler.param_groups]
    keys = {param: set(state) for param, state in sampler.state.items()}
    # Before the first step these tensors hold nothing that a step would read.
    states = sampler.state.values() if steps_taken(sampler) else ()
    kept = [(state[key], state[key].clone()) for state in states for key in _WRITTEN & state.keys()]
    for group in sampler.param_groups:
        # The label is part of the seed, so another one would change the draws.
        seed = derive_key(group["seed"], "rehearsal", group["step"])
        group.update(seed=seed, lr=float(group["lr"]), nonfinite="raise")
        if not group["lr"] and any(param.grad is not None for param in group["params"]):
            group["lr"] = 1.0  # or it would take no steps
    sampler._monitor, sampler._is_warming_up = Monitor(), True
    sampler._plans.clear()
    try:
        yield
    except BaseException:
        for tensor, copy in kept:
            tensor.copy_(copy)
        for group, before in zip(sampler.param_groups, saved, strict=True):
            group.update(before)
        raise
    else:
        rates = [group["lr"] for group in sampler.param_groups]
        for group, before in zip(sampler.param_groups, saved, strict=True):
            group.update({key: before[key] for key in ("lr", "seed", "step", "nonfinite")})
        for group, lr in zip(sampler.param_groups, rates, strict=True):
            set_lr(group, lr, sampler.param_groups)
    finally:
        sampler._monitor, sampler._is_warming_up = monitor, False
        sampler._plans.clear()
        for param, state in sampler.state.items():
            for key in {MEAN_SQUARE, LAST_GRADIENT} - keys[param]:
                state.pop(key, None)


def _require_finite(bindings: list[Binding]) -> None:
    for binding in bindings:
        for name, param in zip(binding.block.names, binding.block.params, strict=True):
            if param.grad is not None and not whole(param.grad).to_dense().isfinite().all():
                raise FloatingPointError(
                    f"tune cannot start: the gradient of {name} is NaN or infinite"
                )
