"""Ordinary training loops with ``lr="auto"``, on a statistical model and on a network."""

import warnings
from contextlib import contextmanager

import torch
from torch import nn

import torch_srnl as srnl
from tests.support import flat

KINDS = (srnl.SRNSGLD, srnl.PSGLD, srnl.ReflectedSGHMC)
PATHS = ("small", "network")
AIMS = {"small": "worst", "network": "average"}
ROWS = 96
BATCH = 32
WARMUP = 60
"""The warm-up is cut short, since most tests are not about what it finds."""


@contextmanager
def cut_short():
    """The warm-up may reach its bound. Any other warning is still an error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stopped at warmup=", srnl.SamplerWarning)
        yield


def model_and_data(path):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        inputs = torch.randn(ROWS, 4)
        targets = inputs[:, :1] - inputs[:, 1:2] / 2 + torch.randn(ROWS, 1)
        if path == "small":
            return nn.Linear(4, 1), inputs, targets
        return nn.Sequential(nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 1)), inputs, targets


def make_sampler(params, kind=srnl.SRNSGLD, **options):
    usual = {"warmup": WARMUP, "num_data": ROWS, "weight_decay": 1.0, "seed": 0}
    return kind(params, "auto", **usual | {"constraint": srnl.Ball(12.0)} | options)


def is_same(first, second):
    """Of plain data."""
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(is_same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    if torch.is_tensor(first):
        return first.shape == second.shape and bool(first.isclose(second, 0, 0, True).all())
    return first == second or (first != first and second != second)


class Run:
    """A step's batch follows from the sampler's clock, so a resumed run gets the same one."""

    def __init__(self, path, kind=srnl.SRNSGLD, *, dtype=torch.float32, groups=None, **options):
        self.model, self.inputs, self.targets = (each.to(dtype) for each in model_and_data(path))
        params = groups(self.model) if groups else self.model.named_parameters()
        self.sampler, self.scheduler = make_sampler(params, kind, **options), None

    @property
    def steps(self):
        return self.sampler.diagnostics()["steps"]

    @property
    def weights(self):
        return flat(self.model)

    @property
    def settings(self):
        """All that a checkpoint holds of the groups, apart from their clocks."""
        groups = self.sampler.state_dict()["param_groups"]
        return [{k: v for k, v in g.items() if k not in ("step", "counts")} for g in groups]

    def error(self, rows=slice(None)):
        return (self.model(self.inputs[rows]) - self.targets[rows]).float().square().mean() / 2

    def loss(self):
        generator = torch.Generator().manual_seed(self.steps)
        return self.error(torch.randperm(ROWS, generator=generator)[:BATCH])

    def backward(self):
        self.sampler.zero_grad()
        self.loss().backward()

    def step(self):
        self.backward()
        self.sampler.step()
        if self.scheduler is not None:
            self.scheduler.step()

    def advance(self, steps):
        with cut_short():
            for _ in range(steps):
                self.step()
        return self

    def finish(self):
        """To the end of the warm-up."""
        while self.sampler.warming_up:
            self.advance(1)
        return self
