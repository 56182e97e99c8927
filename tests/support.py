"""Independent references for the samplers' laws, and small problems that many tests share."""

import math
import multiprocessing
import os
import socket
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import wasserstein_distance

from torch_srnl import SRNSGLD, Constraint, SamplerWarning

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DEVICE, BACKEND = "cpu", "auto"

MEAN, SD = (1.0, 0.5, -0.5), (0.5, 1.0, 0.4)
"""Off-centre and anisotropic: a centred standard normal would hide a wrong return."""

LARGEST_ERROR = 0.05
"""The largest standard error that a test may claim, relative to the scale of what it judges."""


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project")
    return path


def pyro_or_skip():
    """Pyro and its distributions. Pyro 1.9 needs ``torch.jit.script``, which torch 2.16 lacks."""
    try:
        import pyro
    except AttributeError as error:
        pytest.skip(f"Pyro does not work with this torch: {error}", allow_module_level=True)
    return pyro, pyro.distributions


def scripted(model):
    if not hasattr(torch.jit, "script"):
        pytest.skip("torch 2.16 has no TorchScript")
    return torch.jit.script(model)


def slow(*case):
    """A case of a test that `make test` leaves out."""
    return pytest.param(*case, marks=pytest.mark.slow)


def exhaustive(*case):
    """A further case of a test that CI runs with others."""
    return pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.exhaustive])


@contextmanager
def unwarned():
    """For tests that start outside the set or take huge steps on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplerWarning)
        yield


class Cylinder(Constraint):
    """A user's set with only a projection: a disk in two coordinates, bounds on the rest."""

    def __init__(self, radius=1.0):
        self.radius = radius

    def project(self, x):
        scale = (self.radius / x[..., :2].norm(dim=-1, keepdim=True)).clamp(max=1)
        return torch.cat([scale * x[..., :2], x[..., 2:].clamp(-0.7, 0.7)], -1)


def quartic(x):
    """A level function. A pickled fixture refers to it by this name, as it does to `Cylinder`."""
    return (x**4 + 0.5 * x**2).sum(-1) - 1


def rejection_sample(inside, count, mean=MEAN, sd=SD, plane=None):
    """A diagonal Gaussian, conditioned on ``plane = (row, value)`` and then on ``inside``."""
    mean, sd = torch.tensor(mean).double(), torch.tensor(sd).double()
    kept = []
    while sum(map(len, kept)) < count:
        draws = mean + sd * torch.randn(20_000, len(mean))  # float32 is several times as quick
        if plane:
            row, value = torch.tensor(plane[0]).double(), plane[1]
            draws -= ((draws @ row - value) / (row**2 @ sd**2)).unsqueeze(-1) * row * sd**2
        kept.append(draws[inside(draws)])
    return torch.cat(kept)[:count]


def run_gaussian(start, steps, mean=MEAN, sd=SD, sampler=SRNSGLD, every=10, **options):
    """Draws ``(chain, draw, d)`` from the second half of a run, and the sampler."""
    x = start.to(DEVICE, copy=True).requires_grad_()
    mean, sd = (torch.tensor(each, dtype=x.dtype).to(DEVICE) for each in (mean, sd))
    if BACKEND != "auto":
        options.setdefault("backend", BACKEND)
    optimizer = sampler([x], chains=len(x), seed=0, **options)
    draws = []
    for step in range(steps):
        x.grad = (x.detach() - mean) / sd**2
        optimizer.step()
        if step >= steps // 2 and step % every == 0:
            draws.append(x.detach().cpu().clone())
    return torch.stack(draws, 1), optimizer


def worst_w1(draws, reference):
    """The largest 1-Wasserstein distance between marginals."""
    # SciPy is several times as quick on values that are sorted already.
    marginals = (np.sort(each.reshape(-1, each.shape[-1]).T.numpy()) for each in (draws, reference))
    return max(map(wasserstein_distance, *marginals))


def standard_errors(values, expected, scale=None):
    """How far the mean of ``(chain, draw, ...)`` is off, by the scatter of independent chains.

    Chains that go astray widen that scatter, and so would excuse themselves. So the result is
    infinite where the standard error exceeds `LARGEST_ERROR` times the ``scale`` of the quantity,
    which must come from the reference. By default it is the largest expected value, or else one.
    """
    if scale is None:
        scale = float(torch.as_tensor(expected).abs().max()) or 1.0
    means = values.double().mean(1)
    error = means.std(0) / math.sqrt(len(means))
    distance = (means.mean(0) - expected).abs() / error
    return distance.where((error <= LARGEST_ERROR * scale) & ~distance.isnan(), math.inf)


def assert_within_bias(draws, mean, sd, bias=0.05):
    """Means and sds within the target, give or take four standard errors of bounded size."""
    standard = (draws - mean) / sd
    # An sd's relative error is half of the variance's, so one bound serves both.
    for values, wanted, allowed in (
        (standard, 0.0, bias),
        (standard**2 / 2, 0.5, ((1 + bias) ** 2 - 1) / 2),
    ):
        means = values.double().mean(1)
        error = means.std(0) / math.sqrt(len(means))
        assert error.max() <= LARGEST_ERROR, "the chains scatter too widely to be judged"
        assert ((means.mean(0) - wanted).abs() - 4 * error).max() <= allowed


def regression(dtype=torch.float32):
    """A small network and a function that takes one step of an ordinary training loop."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    inputs, targets = torch.randn(16, 4, dtype=dtype), torch.randn(16, 1, dtype=dtype)

    def train(optimizer, steps=1, model=model):
        for _ in range(steps):
            optimizer.zero_grad()
            (model(inputs) - targets).square().mean().backward()
            optimizer.step()

    return model.to(dtype), train


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def magic():
    """MAGIC's standardised features, each row negated if its class is not g."""
    table = pd.read_csv(ROOT / "datasets" / "magic04.data.gz", header=None)
    features = torch.tensor(table.iloc[:, :10].to_numpy())
    features = (features - features.mean(0)) / features.std(0, correction=0)
    return (features * torch.tensor((table[10] == "g").to_numpy() * 2.0 - 1)[:, None]).float()


def run_python(*arguments, cwd=ROOT, **environment):
    """Run a program that must succeed, with the checkout importable, and return its output."""
    env = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def apart(function, *arguments):
    """Call a module's function in a new process, forked from one that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "tests.support"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def torchrun(*arguments, cwd=ROOT, **environment):
    """Run a program as two processes that meet on a free loopback port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    meeting = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    environment["GLOO_SOCKET_IFNAME"] = "lo"
    return run_python("-m", "torch.distributed.run", *meeting, *arguments, cwd=cwd, **environment)
