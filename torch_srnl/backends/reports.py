"""The part of a `PreparedStep` that tells what happened, from records or from tensors."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.base import Counts
from torch_srnl.core.tensors import may_wait, on_host
from torch_srnl.kernels import Info


class StepWithRecords:
    """The base of the compiled steps, which keep each vector's `Info` in a NumPy record."""

    _reports: np.ndarray
    largest_drift: float | Tensor
    largest_energy: float

    def squared_drifts(self) -> Tensor:
        return torch.from_numpy(self._reports["drift"].copy()).unsqueeze(-1)

    def force_energies(self) -> Tensor:
        return torch.from_numpy(self._reports["energy"].copy()).unsqueeze(-1)

    def events(self) -> Tensor:
        touched, capped = (self._reports[name] != 0 for name in ("touched", "capped"))
        return torch.from_numpy(np.stack([touched, np.zeros_like(touched), capped], -1))


class StepWithInfo:
    """The base of the steps that keep an `Info` of tensors.

    If the step may wait for its device, the whole `Info` is copied to the host in one transfer.
    """

    def __init__(self, info: Info) -> None:
        if may_wait() and not on_host(info.squared_drift):
            table = torch.cat([info.squared_drift, info.force_energy, info.events], -1).cpu()
            info = Info(table[:, :1], table[:, 2:] != 0, table[:, 1:2])
        self._info, drifts = info, info.squared_drift
        largest = drifts.max() if len(drifts) else torch.zeros_like(drifts.sum())
        self.largest_drift: float | Tensor = float(largest) if on_host(largest) else largest
        known = on_host(drifts) and len(drifts)
        self.largest_energy = float(info.force_energy.nan_to_num(0.0).max()) if known else torch.inf

    def force_energies(self) -> Tensor:
        return self._info.force_energy

    def squared_drifts(self) -> Tensor:
        return self._info.squared_drift

    def events(self) -> Tensor:
        return self._info.events

    def _counts(self, moving: Tensor | None) -> Counts:
        events = self._info.events
        totals = (events if moving is None else events & moving.to(events.device)).sum(0)
        return totals.tolist() if on_host(totals) else totals
