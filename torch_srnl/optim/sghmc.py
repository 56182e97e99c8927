"""Stochastic-gradient kinetic Langevin dynamics in a convex set."""

from __future__ import annotations

from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.constraints import ConstraintLike
from torch_srnl.core.precision import without_autocast
from torch_srnl.core.types import BackendName, NonFinite, Processes, Scope
from torch_srnl.kernels import Geometry, Kinetic, Langevin, Rates
from torch_srnl.mobility import PreconditionerLike
from torch_srnl.optim.automatic import LangevinSampler
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.optim.options import Group, checked
from torch_srnl.optim.shards import ShardedBall
from torch_srnl.optim.softplus_scales import TransformLike
from torch_srnl.optim.thermostat import thermostat
from torch_srnl.priors import PriorLike
from torch_srnl.solvers import MAX_ITERATIONS


class ReflectedSGHMC(LangevinSampler):
    """SGHMC in a convex set: kinetic Langevin dynamics that bounces off the wall.

    Samples ``exp(-f / T)`` on the set, for ``f = num_data * loss + weight_decay * |x|^2 / 2``.
    With ``h = sqrt(2 lr)``, a step is the BAOAB splitting of Leimkuhler and Matthews (2013)::

        v = v - h D grad f(x)
        x, v = fly(x, v, h / 2)                       # straight, with specular reflection
        v = momentum * v + sqrt((1 - momentum^2) T) * xi,    xi ~ N(0, D)
        x, v = fly(x, v, h / 2)

    At ``momentum=0`` it diffuses as fast as `PSGLD` with the same ``lr``. It takes every set but
    those that have only a projection.

    All but ``warmup``, ``chains``, ``seed`` and ``processes`` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size, which `tune` can choose. With ``"auto"`` the first steps are a warm-up
            that chooses it, and D, from the gradients that it is given.
        warmup: the most steps of that warm-up, at least 20. None allows 12,000 for one parameter,
            and 6,000 more for each factor of ten.
        constraint: a convex set for the group's vector, or None. With named parameters it may be a
            dict from names or ``fnmatch`` patterns to sets; the other tensors are then free.
        momentum: the share of the velocity that survives a step, from 0 up to but not 1.
            At the default, a network's warm-up may raise it and turn on a thermostat.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        prior: a ``torch.distributions`` object or a `CenteredNormal` for every element, a dict of
            them by name or pattern, or a function from one chain's named parameters to their log
            prior density. Minus its logarithm is added to f. Its support is the default set.
        temperature: the T above. At 1 the law is the posterior, and at 0 there is no noise.
        scope: the vector that the set and the matrices act on: the ``"group"``'s tensors joined
            in order, each ``"tensor"``, or each ``"row"``.
        preconditioner: D, as a number, a diagonal, a matrix or a `LowRankPreconditioner`.
        chains: the number of independent chains on each parameter's first axis. The loss is
            the sum of the chains' losses.
        seed: of the sampler's noise; None draws one from torch's global generator.
        nonfinite: on a NaN or infinite gradient, ``"raise"`` with nothing changed, or ``"skip"``
            that chain's step.
        max_iterations: the cap on bounces in one flight.
        processes: under torch.distributed, whether the ranks hold one ``"replicated"`` (or
            sharded) chain or ``"independent"`` ones.
        transform: True to step in logarithms wherever the set is a `Box`, a `Simplex` or `Ordered`,
            or the names of the parameters to step so. A density that blows up at the wall needs
            it, and `tune` sets it. The loss and the parameters stay as they are.
        backend: ``"auto"`` for a fused step where there is one, ``"tensor"`` for torch operations
            only, or ``"triton"``. A checkpoint does not hold it.

    Notes:
        The notes of `SRNSGLD` on options, ``lr="auto"``, scope and priors hold here too.

        **The thermostat.** If ``momentum`` is 0.9, a network's warm-up raises it to near 1, and
        sets each group's ``"thermostat"`` to take away the heat that the steps add. Before each
        step, ``"speed"`` redraws the length of a chain's velocity. ``"minibatch"`` also redraws its
        component along the last change of the gradient, which is mostly the batches' noise. Both
        limit the speed, so that a sudden large gradient does not throw a chain.

        ``"minibatch"`` is chosen only where noise makes up much of the gradient, and distorts the
        law elsewhere. So call `tune` again if you change the batch size. A model with a `Simplex`,
        equalities or a change of variables gets no thermostat, and keeps its momentum.

    Example:
        >>> x = torch.zeros(8, 3, requires_grad=True)  # eight chains of a Gaussian in a ball
        >>> sampler = ReflectedSGHMC([x], 0.01, constraint=Ball(1.0), chains=8)
        >>> for _ in range(10):
        ...     sampler.zero_grad()
        ...     ((x - 1).square().sum() / 2).backward()
        ...     sampler.step()
    """

    _kind = "ReflectedSGHMC"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | Literal["auto"],
        *,
        warmup: int | None = None,
        constraint: ConstraintLike = None,
        momentum: float = 0.9,
        num_data: float = 1,
        weight_decay: float = 0.0,
        prior: PriorLike = None,
        temperature: float = 1.0,
        scope: Scope = "group",
        preconditioner: PreconditionerLike = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: NonFinite = "raise",
        max_iterations: int = MAX_ITERATIONS,
        processes: Processes = "replicated",
        transform: TransformLike = False,
        backend: BackendName = "auto",
    ) -> None:
        defaults = {
            "lr": lr,
            "constraint": constraint,
            "momentum": momentum,
            "thermostat": None,
            "num_data": num_data,
            "weight_decay": weight_decay,
            "prior": prior,
            "temperature": temperature,
            "scope": scope,
            "preconditioner": preconditioner,
            "chains": chains,
            "seed": seed,
            "nonfinite": nonfinite,
            "max_iterations": max_iterations,
            "processes": processes,
            "transform": transform,
            "backend": backend,
        }
        super().__init__(params, defaults, warmup)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 1 had no choice of back end, and version 2 no thermostat."""
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("backend", "auto")
            options.setdefault("thermostat", None)

    def _prepare(
        self, bindings: list[Binding], rates: list[Rates], gradients: list[list[Tensor]]
    ) -> tuple[list[PendingStep], Tensor | None]:
        if not any(group["thermostat"] for group in self.param_groups):
            return super()._prepare(bindings, rates, gradients)
        device = self.param_groups[0]["params"][0].device
        with without_autocast(device), thermostat(bindings, rates, gradients):
            return super()._prepare(bindings, rates, gradients)

    @staticmethod
    def _kernel(geometry: Geometry, rates: Rates, group: Group) -> Langevin:
        if isinstance(geometry.region, ShardedBall):
            raise ValueError("ReflectedSGHMC takes no Ball over sharded parameters; use SRNSGLD")
        return Kinetic(geometry, rates, **checked({"momentum": group["momentum"]}))
