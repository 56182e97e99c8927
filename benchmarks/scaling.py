"""Time and memory as the problem grows. Each measurement runs in a process of its own (Linux)."""

from __future__ import annotations

import multiprocessing
import os
import re
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import torch
from records import record

import torch_srnl as srnl


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes(*, reset: bool = False) -> int:
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def timed(action: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def sampler_for(x: torch.Tensor, pull: float, lr: float, **options: Any) -> srnl.SRNSGLD:
    warnings.simplefilter("ignore", srnl.SamplerWarning)
    x.requires_grad_().grad = x.detach() * -pull
    return srnl.SRNSGLD([x], lr, **options)


def compile_kernel() -> float:
    return timed(sampler_for(torch.zeros(3), 0.0, 1e-3).step, 1)


def fused_step(size: int, constraint: str, skew: float) -> dict[str, float]:
    compile_kernel()
    region = srnl.Ball(0.028 * size**0.5) if constraint == "Ball" else srnl.Box(-0.05, 0.05)
    sampler = sampler_for(
        torch.empty(size).uniform_(-0.05, 0.05), 1.0, 1e-6, constraint=region, skew=skew
    )
    before = peak_bytes(reset=True)
    seconds = timed(sampler.step, 7)
    return {
        "ns per parameter": 1e9 * seconds / size,
        "extra copies": (peak_bytes() - before) / (4 * size),
    }


def other_sets() -> pd.DataFrame:
    rows = {}
    for size in (100_000, 1_000_000):
        start = torch.empty(size).exponential_()
        for region, x in (
            (srnl.Simplex(size), start),
            (srnl.L1Ball(0.99 * size), start),
            (srnl.Ordered(), start.cumsum(0, dtype=torch.float64)),
        ):
            noisy = x + 0.3 * torch.randn_like(x)
            row = rows[type(region).__name__, size] = {
                "projection ms": 1e3 * timed(partial(region.project, noisy), 3)
            }
            for skew in (0.0, 1.0):
                sampler = sampler_for(region.project(x), 0.0, 1e-3, constraint=region, skew=skew)
                row[f"step ms, skew {skew:g}"] = 1e3 * timed(sampler.step, 3)
                assert sampler.diagnostics()["wall_contacts"]
    faces = torch.randn(300, 100)
    polytope = srnl.Polytope(faces, 0.3 * faces.norm(dim=1))
    far = torch.randn(64, 100) / 4
    row = rows["Polytope, 300 faces, 64 chains", 100] = {
        "projection ms": 1e3 * timed(partial(polytope.project, far), 3)
    }
    for skew in (0.0, 1.0):
        sampler = sampler_for(
            polytope.project(far), 100.0, 1e-4, constraint=polytope, skew=skew, chains=64
        )
        row[f"step ms, skew {skew:g}"] = 1e3 * timed(sampler.step, 31)
    return pd.DataFrame(rows).T


def streaming(draws: int) -> dict[str, float]:
    from torchvision.models import resnet18

    model = resnet18()
    sampler = srnl.PSGLD(model.parameters(), 1e-9, weight_decay=1.0)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    sampler.step()
    with (
        tempfile.TemporaryDirectory() as folder,
        srnl.SampleCollector(model, sampler, directory=folder) as collector,
    ):
        peak_bytes(reset=True)
        timed(sampler.step, draws)
        collecting = peak_bytes()
        peak_bytes(reset=True)
        collector.predict(lambda m: m(torch.zeros(1, 3, 32, 32)))
        stored = sum(path.stat().st_size for path in Path(folder).iterdir())
        return {
            "on disk MB": stored / 1e6,
            "peak MB, collecting": collecting / 1e6,
            "peak MB, predicting": peak_bytes() / 1e6,
        }


def main() -> None:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        record("first step", {"compiling": apart(compile_kernel), "cached": apart(compile_kernel)})
    for region, skew in (("Ball", 1.0), ("Box", 1.0), ("Box", 0.0)):
        for size in (10**6, 10**7, 10**8):
            case = {"set": region, "skew": skew, "size": size}
            record("fused step", case | apart(fused_step, size, region, skew))
    record("other sets", other_sets().rename_axis(["set", "size"]))
    for draws in (20, 200):
        record("streaming", {"draws": draws} | apart(streaming, draws))


if __name__ == "__main__":
    main()
