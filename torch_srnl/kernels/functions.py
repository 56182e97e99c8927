"""The overdamped step and the skew projection, for those who want no optimizer."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.constraints import Constraint, as_convex_set
from torch_srnl.constraints.from_torch import TorchConstraint
from torch_srnl.core import checks
from torch_srnl.core.tensors import working_dtype
from torch_srnl.core.types import Boundary
from torch_srnl.kernels.base import State
from torch_srnl.kernels.boundary import implicit
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.langevin import Rates
from torch_srnl.kernels.overdamped import Overdamped
from torch_srnl.mobility import PreconditionerLike
from torch_srnl.noise import GeneratorNoise
from torch_srnl.skew import SkewLike


@torch.no_grad()
def langevin_step(
    x: Tensor,
    gradient: Tensor,
    lr: float,
    *,
    constraint: Constraint | TorchConstraint | None = None,
    skew: SkewLike = 1.0,
    temperature: float = 1.0,
    boundary: Boundary = "auto",
    preconditioner: PreconditionerLike = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Take one step of `SRNSGLD` as a function, for the law ``exp(-f / temperature)`` on a set.

    Args:
        x: points ``(..., d)`` in the set, each a chain, in float32 or float64.
        gradient: the gradient of f at each point, shaped as ``x``.
        lr: the step size.
        constraint: the convex set, or None.
        skew: the antisymmetric matrix J, in any form that `SRNSGLD` takes. It is 0 for `PSGLD`.
        temperature: at 1 the law is ``exp(-f)``; at 0 there is no noise.
        boundary: the rule at the wall: ``"auto"``, ``"bridge"``, ``"mirror"`` or ``"project"``.
        preconditioner: the positive definite matrix D, in any form that `SRNSGLD` takes.
        generator: the source of the noise; None for torch's global generator.

    Returns:
        The new points, without a gradient. One whose gradient is not finite becomes NaN.

    Notes:
        The step runs in torch operations, and each call sets up the set and the matrices again, so
        `SRNSGLD` is faster in a long run. Divergent steps are neither counted nor warned of.

        Under the bridge rule, a force that grows without bound toward the wall is tamed: the depth
        that one step's drift may gain is limited. The other rules do not tame it.

    Example:
        >>> x = torch.zeros(100, 3)
        >>> for _ in range(50):
        ...     x = langevin_step(x, x - 1, 0.01, constraint=Ball(1.0))
        >>> bool(Ball(1.0).contains(x).all())
        True
    """
    if gradient.shape != x.shape or x.dtype not in (torch.float32, torch.float64) or not x.ndim:
        raise ValueError(
            "x and gradient must be float32 or float64 tensors of one shape (..., d), got "
            f"{x.dtype} {tuple(x.shape)} and {tuple(gradient.shape)}"
        )
    temperature = checks.number("temperature", temperature, at_least=0)
    rates = Rates(checks.number("lr", lr, at_least=0), temperature=temperature)
    batch = x.reshape(-1, x.shape[-1])
    kernel = Overdamped(Geometry(batch, constraint, skew, preconditioner), rates, boundary)
    state, info = kernel.step(
        State(batch), gradient.reshape(batch.shape), GeneratorNoise(generator)
    )
    return state.position.where(info.is_finite, torch.nan).reshape(x.shape)


def skew_project(
    z: Tensor,
    constraint: Constraint | TorchConstraint,
    skew: SkewLike = 1.0,
    preconditioner: PreconditionerLike = None,
) -> Tensor:
    """Bring points into a set along ``D + J`` times its inward normal.

    The result is the one y in the set for which ``y - z`` lies in ``D + J`` times the inward normal
    cone at y. With ``skew=0`` and no preconditioner, that is the nearest point of the set.

    Args:
        z: points ``(..., d)``. Those that are in the set stay where they are.
        constraint: the convex set.
        skew: the antisymmetric matrix J, in any form that `SRNSGLD` takes.
        preconditioner: the positive definite matrix D, in any form that `SRNSGLD` takes.

    Returns:
        The projected points, with the shape and dtype of ``z`` and without a gradient.

    Notes:
        A J that depends on the state is evaluated at the point of the set that is nearest to z. An
        iterative solve that reaches its cap returns a point that is inside but not exact.

    Example:
        >>> skew_project(torch.tensor([-1.0, 0.0]), Box([0.0, -math.inf]), skew=0.5)
        tensor([ 0.0000, -0.5000])
    """
    if not isinstance(z, Tensor) or not z.is_floating_point() or not z.ndim:
        raise TypeError("skew_project takes a floating-point tensor shaped (..., d)")
    region = as_convex_set(constraint)
    batch = z.detach().reshape(-1, z.shape[-1]).to(working_dtype(z.dtype))
    geometry = Geometry(batch, region, skew, preconditioner)
    batch = geometry.mobility.onto_plane(batch)
    points = implicit(batch, region, geometry.mobility, geometry.cap).points
    return points.reshape(z.shape).to(z.dtype)
