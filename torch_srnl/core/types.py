"""Names for the kinds of value that the public signatures take."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from torch import Tensor, nn

Numbers: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]] | np.ndarray | Tensor
"""A number, a vector or a matrix, in any of the usual containers."""

PointFunction: TypeAlias = Callable[[Tensor], Tensor]
"""A function of a batch of points, shaped ``(..., d)``."""

LossClosure: TypeAlias = Callable[[], Tensor | float | None]
"""Computes the loss and its gradients, as for ``torch.optim.Optimizer.step``."""

NamedTensors: TypeAlias = nn.Module | Mapping[str, Tensor] | Iterable[tuple[str, Tensor]]
"""A model, or tensors under names."""

ModelFunction: TypeAlias = Callable[[Any], Tensor]
"""A function of the model or, where there is none, of a dict of the named tensors."""

Boundary: TypeAlias = Literal["auto", "bridge", "project", "mirror"]
Scope: TypeAlias = Literal["group", "tensor", "row"]
NonFinite: TypeAlias = Literal["raise", "skip"]
BackendName: TypeAlias = Literal["auto", "tensor", "triton"]
Processes: TypeAlias = Literal["replicated", "independent"]
