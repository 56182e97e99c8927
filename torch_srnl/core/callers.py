"""Recognising a wrapper that leaves no mark on the tensors, from the calls in progress."""

from __future__ import annotations

import sys
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


def calling_object(kind: type[T], method: str) -> T | None:
    """The instance of ``kind`` whose method of this name is among the callers, if there is one."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name == method and isinstance(frame.f_locals.get("self"), kind):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
