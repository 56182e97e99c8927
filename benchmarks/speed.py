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
from torch import Tensor, nn

from torch_srnl import PSGLD, SRNSGLD, Ball, Box, SamplerWarning

LR = 1e-6
Step = Callable[[], Any]


def race(steps: dict[str, Step], repeats: int, device: str, rounds: int = 5) -> dict[str, float]:
    """Median seconds a call."""
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            for repeat in range(repeats + 2):
                wait()
                started = time.perf_counter()
                step()
                wait()
                times[name] += [time.perf_counter() - started] * (repeat >= 2)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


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
    model: nn.Module, radius: float, bounds: list[float], repeats: int, device: str, backend: str
) -> pd.DataFrame:
    from torch_sgld import SGLD

    def fresh() -> list[Tensor]:
        params = list(copy.deepcopy(model).to(device).parameters())
        for param in params:
            param.grad = 0.01 * torch.randn_like(param)
        return params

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
    contact = {
        name: (c := sampler.diagnostics())["wall_contacts"] / c["moves"]
        for name, sampler in ours.items()
    }
    columns = {
        "ms": 1e3 * seconds,
        "torch-sgld over it": seconds["torch-sgld"] / seconds,
        "over SGD": seconds / seconds["SGD"],
    }
    return pd.DataFrame(columns).assign(**{"steps at the wall": pd.Series(contact)})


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
    return pd.DataFrame({"s": seconds, "BlackJAX over it": seconds.iloc[0] / seconds})


def main(device: str = "cpu", backend: str = "auto") -> None:
    from torchvision.models import resnet18

    warnings.simplefilter("ignore", SamplerWarning)  # the weights start outside the sets
    warnings.filterwarnings("ignore", category=FutureWarning, module="posteriors")
    torch.manual_seed(0)
    tables = {
        "ResNet-18": lambda: one_model(resnet18(), 100.0, [0.1, 0.05], 4, device, backend),
        "Linear(10, 1)": lambda: one_model(nn.Linear(10, 1), 0.01, [0.01], 500, device, backend),
        "The toy run": lambda: toy(device, backend),
    }
    for title, table in tables.items():
        print(
            f"\n{title}\n{table().to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True
        )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument("--backend", default="auto")
    main(**vars(arguments.parse_args()))
