"""The projection of many short rows on one polyhedron, each under a diagonal D of its own."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import matvec
from torch_srnl.mobility import Plane
from torch_srnl.solvers import Solution
from torch_srnl.solvers.complementarity import Coupling, follow_barrier, pivot_on_host


def push_rows_inside(
    z: Tensor, depth: Tensor, normals: Tensor, variances: Tensor, plane: Plane | None, cap: int
) -> Solution:
    """`push_inside` with a diagonal D for each row, shaped as z. Rows inside cost nothing."""
    points, solved, _ = Solution.exact(z.clone())
    pushes, rows = torch.zeros_like(depth), (depth < 0).any(-1).nonzero()[:, 0]
    if len(rows):
        matrices = host_float64(variances[rows]).diag_embed()
        if plane is not None:
            matrices = plane.flatten(plane.flatten(matrices).mT)
        directions, coupling, scale = Coupling.of(matrices, normals)
        depth = host_float64(depth[rows]) * scale
        push, ended = pivot_on_host(coupling, depth, cap) or follow_barrier(coupling, depth, cap)
        points[rows] = narrowed(host_float64(z[rows]) + matvec(directions, push), z)
        pushes[rows], solved[rows] = narrowed(push / scale, z), ended.to(z.device)
    return Solution(points, solved, pushes)
