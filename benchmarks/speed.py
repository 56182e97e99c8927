"""The time of one step, with the gradients already in place, beside other libraries' SGLD.

The methods take turns, so that a drift of the machine's speed affects them alike, and the median
is reported. Each peer's step size equals our lr, and none has a constraint unless it is named.
"""

from __future__ import annotations

import argparse
import copy
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from records import record
from torch import Tensor, nn

from torch_srnl import (
    PSGLD,
    SRNSGLD,
    Ball,
    Box,
    Constraint,
    Intersection,
    Ordered,
    Polytope,
    Product,
    ReflectedSGHMC,
    SamplerWarning,
    Simplex,
    tune,
)

LR = 1e-6
Step = Callable[[], Any]


def race(
    steps: dict[Any, Step],
    repeats: int,
    device: str,
    rounds: int = 5,
    before: dict[Any, Step] | None = None,
) -> dict[Any, float]:
    """Median seconds a call. What comes ``before`` each is not timed."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            for repeat in range(repeats + 2):
                if before:
                    before[name]()
                wait()
                started = time.perf_counter()
                step()
                wait()
                times[name] += [time.perf_counter() - started] * (repeat >= 2)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def weights_of(model: nn.Module) -> Tensor:
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def with_gradients(model: nn.Module, device: str) -> list[Tensor]:
    params = list(copy.deepcopy(model).to(device).parameters())
    for param in params:
        param.grad = 0.01 * torch.randn_like(param)
    return params


def contact_shares(samplers: dict[Any, Any]) -> pd.Series:
    counts = {name: sampler.diagnostics() for name, sampler in samplers.items()}
    return pd.Series({name: each["wall_contacts"] / each["moves"] for name, each in counts.items()})


def posteriors_step(params: list[Tensor]) -> Step:
    """It always differentiates a log posterior, so it gets the cheapest with this gradient."""
    import posteriors

    gradients = {str(k): param.grad.flatten() for k, param in enumerate(params)}

    def log_posterior(values: dict[str, Tensor], _: None) -> tuple[Tensor, Tensor]:
        return -sum(
            values[k].flatten() @ gradient for k, gradient in gradients.items()
        ), torch.zeros(0)

    transform = posteriors.sgmcmc.sgld.build(log_posterior, LR)
    state = transform.init({str(k): param.detach() for k, param in enumerate(params)})
    return lambda: transform.update(state, None, inplace=True)


def blackjax_step(params: list[Tensor]) -> Step:
    import blackjax
    import jax

    position, gradients = (
        [jax.numpy.asarray(t.detach().cpu().numpy()) for t in tensors]
        for tensors in (params, [-p.grad for p in params])
    )
    step, key = jax.jit(blackjax.sgld(lambda _, batch: batch).step), jax.random.key(0)
    return lambda: jax.block_until_ready(step(key, position, gradients, LR))


def one_model(
    model: nn.Module,
    radius: float | None,
    bounds: list[float],
    repeats: int,
    device: str,
    backend: str,
) -> pd.DataFrame:
    """With no radius the ball has the weights' own length, so that they start on its wall."""
    from torch_sgld import SGLD

    radius = radius or float(weights_of(model).double().norm())
    fresh = partial(with_gradients, model, device)
    sets = {"no set": None, f"Ball({radius:g})": Ball(radius)} | {
        f"Box(-{b:g}, {b:g})": Box(-b, b) for b in bounds
    }
    ours = {
        f"{kind.__name__}, {name}": kind(fresh(), LR, constraint=region, backend=backend)
        for kind in (PSGLD, SRNSGLD)
        for name, region in sets.items()
    }
    others = {"SGD": torch.optim.SGD, "Adam": torch.optim.Adam, "torch-sgld": SGLD}
    steps = {name: kind(fresh(), LR).step for name, kind in others.items()}
    steps |= {"posteriors": posteriors_step(fresh()), "BlackJAX": blackjax_step(fresh())}
    seconds = pd.Series(
        race(steps | {name: sampler.step for name, sampler in ours.items()}, repeats, device)
    )
    columns = {
        "ms": 1e3 * seconds,
        "torch-sgld over it": seconds["torch-sgld"] / seconds,
        "over SGD": seconds / seconds["SGD"],
    }
    return (
        pd.DataFrame(columns)
        .assign(**{"steps at the wall": contact_shares(ours)})
        .rename_axis("method")
    )


def kinetic(model: nn.Module, device: str, backend: str) -> pd.DataFrame:
    """The ball's radius is the weights' own length, so that they start on its wall."""
    from torch_sgld import SGLD

    weights = weights_of(model)
    sets = {"no set": None, "ball": Ball(float(weights.double().norm())), "box": Box(-0.1, 0.1)}
    diagonals = {"": None, ", diagonal D": 0.5 + torch.rand_like(weights)}
    ours = {
        f"ReflectedSGHMC, {name}{suffix}": ReflectedSGHMC(
            with_gradients(model, device), LR, constraint=region, preconditioner=D, backend=backend
        )
        for suffix, D in diagonals.items()
        for name, region in sets.items()
    }
    peer = {"torch-sgld": SGLD(with_gradients(model, device), LR, momentum=0.9)}
    seconds = pd.Series(race({name: each.step for name, each in (peer | ours).items()}, 4, device))
    columns = {"ms": 1e3 * seconds, "torch-sgld over it": seconds["torch-sgld"] / seconds}
    return (
        pd.DataFrame(columns)
        .assign(**{"steps at the wall": contact_shares(ours)})
        .rename_axis("method")
    )


def small_problems(device: str, backend: str) -> pd.DataFrame:
    """32 chains of 10 parameters, with the dense D, the J and the lr that tune gives each."""
    generator = torch.Generator().manual_seed(0)
    root, rows = (torch.randn(count, 10, generator=generator) for count in (10, 30))
    precision = (10 * root @ root.T + 30 * torch.eye(10)).to(device)
    sets = {
        "Ball": Ball(1.0),
        "Box": Box(-0.4, 0.4),
        "Simplex": Simplex(),
        "Ordered": Ordered(),
        "Polytope, 30 faces": Polytope(rows, torch.ones(30)),
        "Ordered and Box": Intersection(Ordered(), Box(-0.4, 0.4)),
        "Ordered and Simplex": Intersection(Ordered(), Simplex()),
        "Simplex by Ordered by Box": Product((Simplex(), 4), (Ordered(), 3), (Box(0), 3)),
    }

    def tuned(kind: type, region: Constraint) -> tuple[Any, Step]:
        x = torch.zeros(32, 10, device=device, requires_grad=True)
        sampler = kind([x], 1e-3, constraint=region, chains=32, seed=0, backend=backend)
        tune(sampler, lambda: ((x - 0.3) @ precision * (x - 0.3)).sum() / 2)

        def prepare() -> None:
            x.grad = (x.detach() - 0.3) @ precision

        return sampler, prepare

    pairs = {
        (n, k.__name__): tuned(k, r) for k in (SRNSGLD, ReflectedSGHMC) for n, r in sets.items()
    }
    steps = {key: sampler.step for key, (sampler, _) in pairs.items()}
    seconds = pd.Series(race(steps, 200, device, before={k: pair[1] for k, pair in pairs.items()}))
    columns = {"µs": 1e6 * seconds, "over the ball": seconds / seconds["Ball", "SRNSGLD"]}
    shares = contact_shares({key: sampler for key, (sampler, _) in pairs.items()})
    return (
        pd.DataFrame(columns).assign(**{"steps at the wall": shares}).rename_axis(["set", "method"])
    )


def toy(device: str, backend: str) -> pd.DataFrame:
    """The paper's 3,000 chains for 5,000 steps in the cube, gradients included."""
    import blackjax
    import jax

    start = torch.tensor([0.5, -0.2, 0.8]).repeat(3000, 1)

    def ours(constraint: Ball | Box, skew: float, autograd: bool) -> None:
        x = start.to(device, copy=True).requires_grad_()
        sampler = SRNSGLD([x], 1e-4, constraint=constraint, skew=skew, chains=3000, backend=backend)
        for _ in range(5000):
            if autograd:
                x.grad = None
                (x.square().sum() / 2).backward()
            else:
                x.grad = x.detach().clone()
            sampler.step()

    kernel = blackjax.sgld(lambda x, _: -x).step

    def advance(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        moved = jax.vmap(lambda chain_key, point: kernel(chain_key, point, None, 1e-4))(
            jax.random.split(key, 3000), x
        )
        return moved.clip(-1, 1), None

    keys, first = jax.random.split(jax.random.key(0), 5000), jax.numpy.asarray(start.numpy())
    scan = jax.jit(lambda x: jax.lax.scan(advance, x, keys)[0])
    runs = {
        "BlackJAX, jitted scan, clip": lambda: scan(first).block_until_ready(),
        "SRNSGLD, Box": partial(ours, Box(-1, 1), 2.0, False),
        "SRNSGLD, Ball": partial(ours, Ball(1.0), 1.0, False),
        "SRNSGLD, Box, autograd": partial(ours, Box(-1, 1), 2.0, True),
    }
    seconds = pd.Series(race(runs, 3, device, rounds=1))
    return pd.DataFrame({"s": seconds, "BlackJAX over it": seconds.iloc[0] / seconds}).rename_axis(
        "method"
    )


def main(device: str = "cpu", backend: str = "auto") -> None:
    from torchvision.models import resnet18

    warnings.simplefilter("ignore", SamplerWarning)  # the weights start outside the sets
    warnings.filterwarnings("ignore", category=FutureWarning, module="posteriors")
    torch.manual_seed(0)
    tables = {
        "ResNet-18": lambda: one_model(resnet18(), None, [0.1, 0.05], 4, device, backend),
        "Linear(10, 1)": lambda: one_model(nn.Linear(10, 1), 0.01, [0.01], 500, device, backend),
        "ResNet-18, with momentum": lambda: kinetic(resnet18(), device, backend),
        "Small problems": lambda: small_problems(device, backend.replace("triton", "auto")),
        "The toy run": lambda: toy(device, backend),
    }
    for title, table in tables.items():
        record(title, table())


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument("--backend", default="auto")
    main(**vars(arguments.parse_args()))
