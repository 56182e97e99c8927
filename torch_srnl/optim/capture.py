"""Refusing a step while a CUDA or XPU graph is being captured.

The noise is a function of the step's number, which is kept on the host. Every replay of a captured
step would therefore add the same noise, and the chain would settle on a point.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from torch.optim import Optimizer


def refuse_capture(sampler: Optimizer) -> None:
    """Raise if the current stream is capturing, as ``torch.optim.Adam`` does."""
    if torch.compiler.is_compiling():  # compiled code can be captured too, so ask at each call
        _refuse_outside_graphs(sampler)
    else:
        _refuse(sampler)


def _refuse(sampler: Optimizer) -> None:
    if _cuda_is_capturing() or _xpu_is_capturing():
        raise RuntimeError(
            f"{type(sampler).__name__}.step() cannot be captured in a graph, as every replay would "
            "repeat one draw of the noise. Capture only the forward and backward passes, and call "
            "step() after each replay."
        )


_refuse_outside_graphs = torch._disable_dynamo(_refuse)


def _cuda_is_capturing() -> bool:
    try:
        return _asked_once(torch.cuda.is_available) and torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # a forked process cannot use its parent's CUDA, and so captures nothing
        return False


@cache
def _asked_once(question: Callable[[], bool]) -> bool:
    """The answer to a question about the machine, which takes torch microseconds each time."""
    return question()


def _xpu_is_capturing() -> bool:
    """Only recent versions of torch have graphs for Intel's GPUs."""
    return (
        torch.xpu.is_initialized()
        and hasattr(torch.xpu, "is_current_stream_capturing")
        and torch.xpu.is_current_stream_capturing()
    )
