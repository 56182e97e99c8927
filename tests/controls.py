"""Broken samplers, which every test of a law must reject."""

import functools
import itertools
import math
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from torch_srnl import PSGLD, SRNSGLD, ReflectedHMC, ReflectedSGHMC

KINDS = (PSGLD, SRNSGLD, ReflectedSGHMC, ReflectedHMC)

FAR_AWAY = 1e6
LOST_SHARE = 10 / 128
"""Of the chains. Fewer than 16 stay within four standard errors, however far away they are."""

LONGEST_TAPE = 1 << 26
"""In bytes. A longer run is recorded at every second step, or every fourth, and so on."""


def with_controls(test):
    """Run a test of the law, and show that a frozen and an exploded sampler would each fail it.

    The exploded one repeats the draws that have just passed, except in a few chains. Whatever is
    slow and needs no repeating, such as `tune`, belongs outside the decorated function.
    """

    @functools.wraps(test)
    def judged(*arguments, **fixtures):
        tape = Tape()
        with tape.recording():
            test(*arguments, **fixtures)
        for control in (frozen_samplers(), tape.replaying(explode)):
            with control, pytest.raises(AssertionError):
                test(*arguments, **fixtures)

    return judged


def explode(chains):
    """Throw the last few chains far away, in place."""
    chains[-math.ceil(LOST_SHARE * len(chains)) :] = FAR_AWAY
    return chains


def frozen_samplers():
    """Steps are counted, and collectors take draws, but nothing moves."""
    return _stepping_by(lambda sampler: None)


class Tape:
    """The parameters after each step that any sampler takes."""

    def __init__(self):
        self._frames, self._stride = [], 1

    @contextmanager
    def recording(self):
        steps = itertools.count()

        def record(sampler, *_):
            if next(steps) % self._stride == 0:
                self._frames.append([values.clone() for values in _parameters(sampler)])
                if len(self._frames) * sum(v.nbytes for v in self._frames[-1]) > LONGEST_TAPE:
                    self._frames, self._stride = self._frames[::2], 2 * self._stride

        with register_optimizer_step_post_hook(record):
            yield

    def replaying(self, change=lambda chains: chains):
        """Samplers take the recorded steps again, and each parameter then undergoes ``change``."""
        steps = itertools.count()

        def replay(sampler):
            frame = self._frames[min(next(steps) // self._stride, len(self._frames) - 1)]
            for values, recorded in zip(_parameters(sampler), frame, strict=True):
                change(values.copy_(recorded))

        return _stepping_by(replay)


def _parameters(sampler):
    return [param.detach() for group in sampler.param_groups for param in group["params"]]


@contextmanager
def _stepping_by(move):
    def step(sampler, closure=None):
        move(sampler)
        for group in sampler.param_groups:
            group["step"] += 1

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch_srnl.posterior.source.STATISTICS", {}))
        stack.enter_context(
            mock.patch("torch_srnl.posterior.source.last_statistics", return_value={})
        )
        for kind in KINDS:
            hooked = torch.optim.Optimizer.profile_hook_step(step)
            hooked.hooked = True
            stack.enter_context(mock.patch.object(kind, "step", hooked))
        yield
