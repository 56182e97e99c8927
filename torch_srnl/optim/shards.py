"""One chain whose parameters are sharded over processes, as FSDP2 leaves them."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.constraints import Ball, Box, LengthScales
from torch_srnl.constraints.centered import RowBalls
from torch_srnl.core import checks
from torch_srnl.core.tensors import dot, positive
from torch_srnl.mobility import Covariance, DiagonalPreconditioner
from torch_srnl.optim.block import Block
from torch_srnl.optim.options import Group


class ShardedBall(Ball):
    """A ball whose norm runs over the shards of all the processes."""

    def __init__(self, ball: Ball, shard: Shard) -> None:
        super().__init__(ball.radius, shard.pick("Ball's center", ball.center))
        self._whole, self._shard = ball, shard

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return self._shard.reduce(dot(left, right), dist.ReduceOp.SUM)

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        if covariance.isotropic is not None:
            return super().normal_variance(x, covariance)
        offset = self.offset(x)
        weighted = self._shard.reduce(covariance.along(offset).clone(), dist.ReduceOp.SUM)
        return weighted / positive(self.inner(offset, offset))

    def dimension(self, size: int) -> int:
        return self._shard.size

    def slack(self, size: int, precision: float) -> float:
        return self._whole.slack(self._shard.size, precision)

    def length_scales(self, size: int) -> LengthScales:
        return self._whole.length_scales(self._shard.size)


class Shard:
    """This process's part of a block. J acts within each shard, so it is block-diagonal."""

    def __init__(self, block: Block, group: Group) -> None:
        self._params = block.params
        self._by_row = group["scope"] == "row"
        params: list[Any] = block.params
        mesh, placements = params[0].device_mesh, params[0].placements
        rowwise = placements[-1].is_shard(0) and all(p.is_replicate() for p in placements[:-1])
        if not rowwise or any((p.device_mesh, p.placements) != (mesh, placements) for p in params):
            raise ValueError(
                "sharded parameters must all be split along their first axis on one mesh"
            )
        if group["chains"] is not None or group["processes"] == "independent":
            raise ValueError("sharded parameters form one chain: leave out chains= and processes=")
        self._peers = mesh.get_group(mesh.ndim - 1)
        self.rank, self._ranks = mesh.get_local_rank(mesh.ndim - 1), mesh.size(mesh.ndim - 1)
        self.size = sum(param.numel() for param in self._params)
        self._empty = not block.like.numel()

    def localise(self, options: Group) -> Group:
        """The set, J and D as they act on this shard."""
        constraint, preconditioner = options["constraint"], options["preconditioner"]
        if type(constraint) not in (type(None), Ball, RowBalls, Box):
            raise ValueError(
                f"{constraint} cannot act on sharded parameters: its return needs the whole vector "
                "in one process; Ball, Box and no constraint can"
            )
        if not isinstance(options.get("skew"), int | float | None):
            raise ValueError(
                "with sharded parameters skew must be a number: the band within each shard"
            )
        if self._by_row:  # rows are whole, so nothing crosses the shards
            return options
        if isinstance(constraint, Ball):
            if options.get("boundary") == "project":
                raise ValueError("a Ball over sharded parameters takes no rays")
            constraint = ShardedBall(constraint, self)
        elif isinstance(constraint, Box) and not self._empty:
            low = self.pick("Box's low", constraint.low)
            constraint = Box(low, self.pick("Box's high", constraint.high))
        elif self._empty:
            return options | {"constraint": None, "preconditioner": None}
        if not isinstance(preconditioner, int | float | None):
            preconditioner = self._own_diagonal(
                checks.array("preconditioner", preconditioner, (0, 1))
            )
        return options | {"constraint": constraint, "preconditioner": preconditioner}

    def _own_diagonal(self, diagonal: Tensor) -> DiagonalPreconditioner:
        """This shard's part of D. It has the whole D's bounds, so all shards branch alike."""
        own = DiagonalPreconditioner(1.0 if self._empty else self.pick("preconditioner", diagonal))
        own.low, own.high = float(diagonal.min()), float(diagonal.max())
        return own

    def pick(self, name: str, values: Any) -> Any:
        """This shard's entries of data that has one for each coordinate of the whole vector."""
        if values is None or not values.ndim:
            return values
        checks.fits(name, values, self.size)
        picked, parts = [], values.split([param.numel() for param in self._params])
        for param, part in zip(self._params, parts, strict=True):
            picked.append(part.view(param.shape)[self.rows_of(param)].flatten())
        return torch.cat(picked)

    def rows_of(self, param: Tensor) -> slice:
        """The rows of the whole parameter that this process holds."""
        rows = math.ceil(len(param) / self._ranks)
        return slice(self.rank * rows, (self.rank + 1) * rows)

    def reduce(self, values: Tensor, operation: Any) -> Tensor:
        """Combine, in place, the shards' values."""
        dist.all_reduce(values, operation, group=self._peers)
        return values
