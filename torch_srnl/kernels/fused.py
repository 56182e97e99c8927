"""The fused CPU step for one block: sets up the compiled passes and drives them."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.constraints import Ball, Box
from torch_srnl.core.linear import tridiagonal_reach
from torch_srnl.core.memory import Loan, as_array
from torch_srnl.core.tensors import epsilon, identity, on_host
from torch_srnl.dynamics.step import Dynamics, Rates
from torch_srnl.kernels import job as layout
from torch_srnl.kernels.passes import run
from torch_srnl.kernels.threads import share_out
from torch_srnl.mobility.preconditioner import DiagonalPreconditioner
from torch_srnl.noise import Stream
from torch_srnl.skew import BandSkew, BlockSkew

_TILE = 1024
_ELEMENTS_PER_THREAD = 1 << 17
_LARGEST_DENSE = 256
_KINDS = {type(None): layout.FREE, Box: layout.BOX, Ball: layout.BALL}


def _is_band(dynamics: Dynamics) -> bool:
    diagonal = isinstance(dynamics.mobility.preconditioner, DiagonalPreconditioner)
    return diagonal and type(dynamics.mobility.skew) in (BandSkew, BlockSkew)


def can_fuse(dynamics: Dynamics, like: Tensor) -> bool:
    """Whether the kernel takes this case: Ball, Box or no set, by the bridge rule, on the CPU."""
    kind = _KINDS.get(type(dynamics.region))
    if not on_host(like) or kind is None or (kind != layout.FREE and dynamics.boundary != "bridge"):
        return False
    small = like.shape[-1] <= _LARGEST_DENSE and dynamics.mobility.skew.constant
    return _is_band(dynamics) or (small and kind != layout.BOX)


class FusedStep:
    """Steps B vectors, each joined from one row of every tensor; ``widths`` are the rows' sizes."""

    def __init__(
        self, dynamics: Dynamics, stream: Stream, like: Tensor, widths: Sequence[int]
    ) -> None:
        (count, size), self._like = like.shape, like
        self._jobs = np.zeros(1, layout.JOB)
        job = self._job = self._jobs[0]
        job["kind"], job["cap"] = _KINDS[type(dynamics.region)], dynamics.cap
        job["noise_key"], job["wall_key"] = stream.noise_key, stream.wall_key
        job["vectors"], job["size"], job["tensors"] = count, size, len(widths)
        job["precision"], job["farthest"] = epsilon(like), dynamics.scales[1] / 2
        job["line"] = 64 // like.element_size()
        self._constants: list[Loan] = []  # the job holds their addresses
        self._counts = [count * width for width in widths]
        self._cut_into_tiles(dynamics, like)
        self._describe(dynamics, like)

        # A large block whose tiles need nothing of each other is screened, then stepped in place.
        direct = (
            job["kind"] != layout.BALL and not job["halo"] and count * size > _ELEMENTS_PER_THREAD
        )
        self._buffer = _aligned(0 if direct else count * size, like)
        self._opening = layout.SCREEN if direct else layout.PROPOSE
        self._table = np.zeros((3, len(widths) + 1), np.int64)
        self._table[layout.STARTS] = [0, *itertools.accumulate(widths)]
        job["buffer"], job["table"] = (
            0 if direct else self._buffer.ctypes.data,
            self._table.ctypes.data,
        )
        self._addresses = self._table[: layout.STARTS].reshape(-1)
        self._vectors = np.zeros(count, layout.VECTOR)
        self._arrays = (self._jobs, self._vectors, np.zeros((count, job["chunks"]), layout.PIECE))
        self._scratch = [_aligned(self._scratch_size, like)]
        self._most_threads = max(1, min(self._tiles, count * size // _ELEMENTS_PER_THREAD))
        self._rates: Rates | None = None

    def propose(
        self, values: list[Tensor], gradients: list[Tensor], rates: Rates, step: int
    ) -> float:
        """Do the pass that changes nothing, and return the largest squared drift."""
        job = self._job
        if rates != self._rates:
            job["lr"], job["num_data"], job["weight_decay"], job["temperature"] = self._rates = (
                rates
            )
        # Both loans last until the commit, which may read the gradients again.
        self._values = Loan(values, self._like.dtype, self._counts)
        self._values.require_writable()
        self._gradients = Loan(gradients, self._like.dtype, self._counts)
        self._addresses[:] = [*self._values.addresses, 0, *self._gradients.addresses, 0]
        job["step"], job["phase"] = step, self._opening
        self._work(1)
        return float(job["largest_drift"])

    def drifts(self) -> Tensor:
        """Each vector's squared drift."""
        return torch.from_numpy(self._vectors["drift"].copy())

    def commit(self, moving: Tensor | None) -> tuple[int, int, int]:
        """Write the moving vectors; count those that touched, missed a ray and hit the cap."""
        if moving is not None:
            self._vectors[~as_array(moving, torch.bool, self._vectors.shape)] = 0
        self._work(sys.maxsize)
        self._values.write_back()
        del self._values, self._gradients
        return int(self._job["contacts"]), 0, int(self._job["capped"])

    def _work(self, passes: int) -> None:
        workers = min(self._most_threads, torch.get_num_threads())
        if workers == 1:
            run(*self._arrays, self._scratch[0], 0, self._tiles, passes)
            return
        while len(self._scratch) < workers:
            self._scratch.append(_aligned(self._scratch_size, self._like))
        for _ in range(passes):
            share_out(self._share, self._tiles, workers)
            if not run(*self._arrays, self._scratch[0], 0, 0, 1):
                break

    def _share(self, worker: int, first: int, last: int) -> None:
        run(*self._arrays, self._scratch[worker], first, last, 0)

    def _cut_into_tiles(self, dynamics: Dynamics, like: Tensor) -> None:
        """Short vectors share a tile. Long ones are cut into chunks, each solved with a halo
        so wide that what lies beyond it changes nothing in this dtype."""
        job, (count, size), mobility = self._job, like.shape, dynamics.mobility
        link = getattr(mobility.skew, "largest_link", mobility.skew.bound)
        job["largest_link"], job["floor"] = link, mobility.preconditioner.low
        reach = tridiagonal_reach(link, job["floor"], epsilon(like)) if _is_band(dynamics) else 0
        halo = min(reach, 1) if dynamics.region is None else reach
        halo += -halo % layout.PADDING  # so that windows start on a cache line too
        span = min(size, max(_TILE, 16 * halo))
        job["span"], job["chunks"] = span, math.ceil(size / span)
        job["halo"], job["per_tile"] = halo * (span < size), min(count, max(1, _TILE // size))
        longest = job["per_tile"] * span + 2 * job["halo"]
        job["width"] = longest + -longest % layout.PADDING + 4 * layout.PADDING
        self._tiles = int(math.ceil(count / job["per_tile"]) * job["chunks"])
        self._scratch_size = layout.SCRATCH_ROWS * job["width"] + size**2 * (not _is_band(dynamics))

    def _describe(self, dynamics: Dynamics, like: Tensor) -> None:
        job, region, mobility = self._job, dynamics.region, dynamics.mobility
        preconditioner, one = mobility.preconditioner, like.new_ones(())
        job["isotropic"] = preconditioner.low * (preconditioner.low == preconditioner.high)
        diagonal, links = one, 0 * one
        if isinstance(mobility.skew, BandSkew | BlockSkew) and _is_band(dynamics):
            diagonal, links = preconditioner.entries(like, 0), mobility.skew.links(like)
        else:
            entries = like.shape[-1] ** 2
            job["matrix"] = self._lend(mobility.matrix(like).mT, entries)
            job["preconditioner"] = self._lend(preconditioner.apply(identity(like)), entries)
            job["root"] = self._lend(preconditioner.colour(identity(like)), entries)
        diagonal = _compact(diagonal)
        self._profile(layout.DIAGONAL, diagonal)
        self._profile(layout.ROOT, diagonal.sqrt())
        uniform = job["chunks"] > 1 and not _compact(links).ndim
        self._profile(
            layout.LINK, _compact(links) if uniform or not links.ndim else pad(links, (1, 0))
        )
        if isinstance(region, Box):
            self._profile(layout.LOW, region.low.to(like.dtype))
            self._profile(layout.HIGH, region.high.to(like.dtype))
        elif isinstance(region, Ball):
            job["radius"], job["slack"] = region.radius, region.slack(like.shape[-1], epsilon(like))
            self._profile(
                layout.CENTER, 0 * one if region.center is None else region.center.to(one)
            )

    def _profile(self, which: int, values: Tensor) -> None:
        """Lay out a number, or one for each coordinate, so that any tile reads it in a row."""
        job = self._job
        job["varies"][which] = values.ndim
        size, per_tile = int(job["size"]), int(job["per_tile"])
        if not values.ndim:
            count = int(job["width"])
            values = values.expand(count)
        elif job["chunks"] == 1 or which == layout.LINK:
            count = size * per_tile + 1
            values = pad(values.repeat(per_tile), (0, 1))
        else:
            count = size
        job["profiles"][which] = self._lend(values, count)

    def _lend(self, tensor: Tensor, count: int) -> int:
        self._constants.append(Loan([tensor], self._like.dtype, [count]))
        return self._constants[-1].addresses[0]


def _aligned(length: int, like: Tensor) -> np.ndarray:
    """Zeros that start on a cache line; from numpy, which asks the system for huge pages."""
    memory = np.zeros(length + 64, f"f{like.element_size()}")
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:length]


def _compact(values: Tensor) -> Tensor:
    """A number that was expanded to a vector, as a number again."""
    return values[0] if values.ndim and len(values) and values.stride(0) == 0 else values
