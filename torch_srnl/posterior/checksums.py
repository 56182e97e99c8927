"""Checksums of tensors, which stand in for the frozen weights that are left to the model."""

from __future__ import annotations

import zlib
from collections.abc import Mapping

import torch
from torch import Tensor

CHECKSUM = "checksum/"
"""Begins the name under which a draw holds the checksum of a tensor that it does not hold."""


def checksum(tensor: Tensor) -> int:
    """The CRC-32 of the tensor's bytes."""
    flat = tensor.detach().cpu().contiguous().view(-1)
    return zlib.crc32(flat.view(torch.uint8).numpy().data) if len(flat) else 0


def check_frozen(expected: Mapping[str, Tensor], live: Mapping[str, Tensor]) -> None:
    """Raise unless each named tensor of the model has the checksum that all the draws have."""
    for name, sums in expected.items():
        if name not in live:
            raise ValueError(f"the draws leave {name!r} to the model, which has no such tensor")
        if (sums != checksum(live[name])).any():
            raise ValueError(
                f"the model's {name!r} is not the frozen tensor that the draws were taken with, "
                "as its checksum differs. Load the same weights, in the same dtype"
            )
