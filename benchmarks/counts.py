"""The operations and the memory traffic of one step off the CPU. Nothing here is timed.

The tensor path runs on the tests' mock accelerator, with real numbers and the wall active. An
operation is a call of torch's dispatcher that touches the device, views and allocations aside; its
traffic is each operand once. Triton runs in its interpreter on a narrower ResNet-18, where the
traffic is each address that a piece's window loads or stores, once a launch.
"""

from __future__ import annotations

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import torch
from records import record
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_srnl import PSGLD, SRNSGLD, Ball, Box, ReflectedSGHMC

_FREE = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh"}
_READS_NO_VALUES = {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
_OVERWRITES = {"copy_", "_foreach_copy_", "fill_", "zero_", "normal_", "exponential_"}

Shapes = Sequence[Sequence[int]]


class Cost(NamedTuple):
    operations: int
    copies: float
    """Of the parameters."""
    waits: int


class Counter(TorchDispatchMode):
    def __init__(self, counts: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self._counts = counts
        self.operations = self.bytes = self.waits = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        read = self._counted((args, kwargs))
        written = self._counted(args[0] if name.endswith("_") else result)
        if (read or written) and not func.is_view and name not in _FREE:
            self.waits += not written or name == "nonzero"
            read = [] if name in _READS_NO_VALUES else read
            read = read[len(written) :] if name in _OVERWRITES else read
            read = written + read[1:] if name in ("index", "index_select") else read
            self.operations += 1
            self.bytes += sum(map(_bytes, [*{id(each): each for each in read}.values(), *written]))
        return result

    def _counted(self, tree: Any) -> list[Tensor]:
        return [leaf for leaf in tree_leaves(tree) if torch.is_tensor(leaf) and self._counts(leaf)]


def _bytes(tensor: Tensor) -> int:
    lengths = [
        n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride or not n
    ]
    return tensor.element_size() * int(np.prod(lengths))


def pressed_sampler(
    kind: type,
    wall: str | None,
    shapes: Shapes,
    device: Any,
    diagonal: bool = False,
    **options: Any,
) -> torch.optim.Optimizer:
    """At lr = 1e-6, after one step, with vectors that lie on the wall."""
    torch.manual_seed(0)
    values = [0.03 * torch.randn(tuple(shape)) for shape in shapes]
    if wall == "box":
        options["constraint"], values = Box(-0.1, 0.1), [v.clamp(-0.1, 0.1) for v in values]
    elif wall == "ball" and options.get("scope") == "row":
        options["constraint"] = Ball(1.0)
        values = [
            (v.view(len(v), -1).mT / v.view(len(v), -1).norm(dim=1)).mT.view_as(v) for v in values
        ]
    elif wall == "ball":
        options["constraint"] = Ball(
            float(torch.cat([v.flatten() for v in values]).double().norm())
        )
    if diagonal:
        options["preconditioner"] = 0.5 + torch.rand(sum(map(Tensor.numel, values)))
    params = [value.to(device).requires_grad_() for value in values]
    for param in params:
        param.grad = torch.randn(param.shape).to(device)
    sampler = kind(params, 1e-6, **options)
    sampler.step()
    return sampler


def cost_of(sampler: torch.optim.Optimizer, counter: Counter) -> Cost:
    before = sampler.diagnostics()  # type: ignore[attr-defined]
    with counter:
        sampler.step()
    after, group = sampler.diagnostics(), sampler.param_groups[0]  # type: ignore[attr-defined]
    assert group["constraint"] is None or after["wall_contacts"] > before["wall_contacts"]
    assert not after["capped_solves"]
    whole = sum(param.numel() * param.element_size() for param in group["params"])
    return Cost(counter.operations, counter.bytes / whole, counter.waits)


def tensor_path(kind: type, wall: str | None, shapes: Shapes, **options: Any) -> Cost:
    """It registers a device, so call it in a process of its own."""
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.devices.mock import mock_device

    with mock_device() as device:
        sampler = pressed_sampler(kind, wall, shapes, device, **options)
        return cost_of(sampler, Counter(lambda tensor: not tensor.is_cpu))


def triton_path(kind: type, wall: str | None, shapes: Shapes, **options: Any) -> Cost:
    """Launches, uploads and fetches, in a process that has the interpreter switched on.

    It leaves out the operations by which a step that never waits keeps its counts on the device.
    """
    warnings.simplefilter("ignore", RuntimeWarning)  # numpy's, about lanes that are masked out
    with _large_programs():
        sampler = pressed_sampler(kind, wall, shapes, "cpu", backend="triton", **options)
    counter = Counter(lambda _: False)
    with _counting_programs(counter):
        return cost_of(sampler, counter)


def _large_programs() -> Any:
    """The interpreter's time goes by programs. The launches and the traffic do not change."""
    from torch_srnl.backends.gpu import backend

    cut = backend.cut
    return mock.patch.object(backend, "cut", lambda *arguments: cut(*arguments)._replace(rows=256))


@contextmanager
def _counting_programs(counter: Counter) -> Iterator[None]:
    from triton.runtime.interpreter import interpreter_builder as builder

    from torch_srnl.backends.gpu.backend import TritonStep

    touched: dict[tuple[str, int], list[np.ndarray]] = {}

    def note(name: str, places: Any, mask: Any) -> None:
        size = places.get_element_ty().primitive_bitwidth // 8
        rows = (
            np.indices(places.data.shape)[0].astype(np.uint64) if places.data.shape[-1] > 1 else 0
        )
        by_row = places.data + (np.uint64(rows) << np.uint64(48))
        touched.setdefault((name, size), []).append(by_row[mask.data.astype(bool)])

    def end_program(*_: Any) -> None:
        counter.bytes += sum(k[1] * len(np.unique(np.concatenate(v))) for k, v in touched.items())
        touched.clear()

    def operation(*_: Any, **__: Any) -> None:
        counter.operations += 1

    def fetch(*_: Any) -> None:
        counter.operations, counter.waits = counter.operations + 1, counter.waits + 1

    with (
        _before(builder, "create_masked_load", lambda at, mask, *_: note("load", at, mask)),
        _before(builder, "create_masked_store", lambda at, _, mask, *__: note("store", at, mask)),
        _before(builder, "set_grid_idx", end_program),
        _before(TritonStep, "_launch", operation),
        _before(TritonStep, "_upload", operation),
        _before(Tensor, "cpu", fetch),
        _before(TritonStep, "_counts", end_program),
    ):
        yield


def _before(owner: Any, name: str, first: Callable[..., None]) -> Any:
    original = getattr(owner, name)

    def both(*arguments: Any, **options: Any) -> Any:
        first(*arguments, **options)
        return original(*arguments, **options)

    return mock.patch.object(owner, name, both)


def _row(path: Callable[..., Cost], shapes: Shapes, kind: type, options: dict[str, Any]) -> dict:
    costs = {wall: path(kind, wall, shapes, **options) for wall in ("ball", "box")}
    return {
        f"{wall}: {key}": v for wall, cost in costs.items() for key, v in cost._asdict().items()
    }


def main() -> None:
    from torchvision.models import resnet18

    os.environ["TRITON_INTERPRET"] = "1"
    shapes = [param.shape for param in resnet18().parameters()]
    narrow = [[max(n // 16, 1) if k < 2 else n for k, n in enumerate(shape)] for shape in shapes]
    settings: dict[str, dict[str, Any]] = {
        "": {},
        ", diagonal D": {"diagonal": True},
        ", rows": {"scope": "row"},
        ", never waiting": {"nonfinite": "skip"},
    }
    paths = {"Tensor path": (tensor_path, shapes), "Triton": (triton_path, narrow)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for title, (path, model) in paths.items():
            rows = {
                kind.__name__ + name: pool.submit(_row, path, model, kind, options).result()
                for kind in (PSGLD, SRNSGLD, ReflectedSGHMC)
                for name, options in settings.items()
                if path is tensor_path or "nonfinite" not in options
            }
            record(title, pd.DataFrame(rows).T.rename_axis("sampler"))


if __name__ == "__main__":
    main()
