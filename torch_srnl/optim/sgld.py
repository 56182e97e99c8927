"""Stochastic-gradient Langevin dynamics in a convex set, with and without a skew."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.constraints import Constraint
from torch_srnl.optim.options import options_among
from torch_srnl.optim.sampler import Sampler
from torch_srnl.solvers import MAX_ITERATIONS


class SRNSGLD(Sampler):
    """Skew-reflected non-reversible stochastic-gradient Langevin dynamics.

    Samples ``exp(-f / T)`` on a convex set, for ``f = num_data * loss + weight_decay * |x|^2 / 2``.
    With ``M = D + J``, a step is::

        z = x - lr * M grad f(x) + sqrt(2 lr T) * xi,    xi ~ N(0, D)
        x = z, brought back into the set along M times the inward normal

    With exact gradients this is SRNLMC of Du, Feng, Tu, Wang and Zhu (arXiv:2501.11743).
    All but ``chains``, ``seed`` and ``processes`` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size.
        constraint: a convex set, or None.
        skew: J, as a number (the band J_a), an antisymmetric matrix, a skew object or a function.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        temperature: T. At 1 the law is the posterior; at 0 there is no noise.
        boundary: ``"bridge"``, ``"mirror"``, ``"project"`` (the paper's rule), or ``"auto"``
            for the bridge where the set supports it and otherwise the mirror.
        scope: the vector that the set, J and D act on: the ``"group"``'s tensors joined in
            order, each ``"tensor"``, or each ``"row"``.
        preconditioner: D, as a number, a diagonal, a matrix or a `LowRankPreconditioner`.
        chains: the number of independent chains on each parameter's first axis. The loss is
            the sum of the chains' losses.
        seed: of the sampler's own noise; None draws one from torch's global generator.
        nonfinite: on a NaN or infinite gradient, ``"raise"`` with nothing changed, or ``"skip"``
            that chain's step.
        max_iterations: the cap on an iterative return to the set.
        backend: ``"auto"`` for the fused CPU kernel where it applies, ``"tensor"`` for torch
            operations only, or ``"triton"``.
        processes: under torch.distributed, whether the ranks hold one ``"replicated"`` (or
            sharded) chain or ``"independent"`` ones.
    """

    _kind = "SRNSGLD"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: Constraint | None = None,
        skew: Any = 1.0,
        num_data: float = 1,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        boundary: str = "auto",
        scope: str = "group",
        preconditioner: Any = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: str = "raise",
        max_iterations: int = MAX_ITERATIONS,
        backend: str = "auto",
        processes: str = "replicated",
    ) -> None:
        super().__init__(params, options_among(locals()))


class PSGLD(Sampler):
    """Projected stochastic-gradient Langevin dynamics: `SRNSGLD` with J = 0, and no ``skew``.

    With exact gradients this is projected Langevin Monte Carlo (PLMC).
    """

    _kind = "PSGLD"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: Constraint | None = None,
        num_data: float = 1,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        boundary: str = "auto",
        scope: str = "group",
        preconditioner: Any = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: str = "raise",
        max_iterations: int = MAX_ITERATIONS,
        backend: str = "auto",
        processes: str = "replicated",
    ) -> None:
        super().__init__(params, options_among(locals()))
