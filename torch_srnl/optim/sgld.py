"""Stochastic-gradient Langevin dynamics in a convex set, with and without a skew."""

from __future__ import annotations

from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.constraints import ConstraintLike
from torch_srnl.core.types import BackendName, Boundary, NonFinite, Processes, Scope
from torch_srnl.kernels import Extrapolated, Geometry, Langevin, Overdamped, Rates
from torch_srnl.mobility import PreconditionerLike
from torch_srnl.optim.automatic import LangevinSampler
from torch_srnl.optim.options import Group
from torch_srnl.optim.softplus_scales import TransformLike
from torch_srnl.priors import PriorLike
from torch_srnl.skew import SkewLike
from torch_srnl.solvers import MAX_ITERATIONS


class OverdampedSampler(LangevinSampler):
    """What the samplers with and without a skew share."""

    @staticmethod
    def _kernel(geometry: Geometry, rates: Rates, group: Group) -> Langevin:
        kind = Extrapolated if group["extrapolate"] else Overdamped
        return kind(geometry, rates, group["boundary"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Versions before 4 did not extrapolate, and had no local rows."""
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("extrapolate", False)
            options.setdefault("local", False)


class SRNSGLD(OverdampedSampler):
    """Skew-reflected non-reversible stochastic-gradient Langevin dynamics.

    Samples ``exp(-f / T)`` on a convex set, for ``f = num_data * loss + weight_decay * |x|^2 / 2``.
    With ``M = D + J``, a step is::

        z = x - lr * M grad f(x) + sqrt(2 lr T) * xi,    xi ~ N(0, D)
        x = z, brought back into the set along M times the inward normal

    With ``boundary="project"`` and no D, this is the scheme of Du, Feng, Tu, Wang and Zhu
    (arXiv:2501.11743), which they call SRNLMC if the gradients are exact.

    All but ``warmup``, ``chains``, ``seed`` and ``processes`` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size, which `tune` can choose. With ``"auto"`` the first steps are a warm-up
            that chooses it, and D, from the gradients that it is given.
        warmup: the most steps of that warm-up, at least 20. None allows 12,000 for one parameter,
            and 6,000 more for each factor of ten.
        constraint: a convex set for the group's vector, or None. With named parameters it may be a
            dict from names or ``fnmatch`` patterns to sets; the other tensors are then free.
        skew: J, as a number (the strength of a `BandSkew`), an antisymmetric matrix, a skew
            object or a function.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        prior: a ``torch.distributions`` object or a `CenteredNormal` for every element, a dict of
            them by name or pattern, or a function from one chain's named parameters to their log
            prior density. Minus its logarithm is added to f. Its support is the default set.
        temperature: the T above. At 1 the law is the posterior, and at 0 there is no noise.
        boundary: ``"bridge"``, ``"mirror"``, ``"project"`` (the published rule), or ``"auto"``
            for the bridge where the set supports it and otherwise the mirror.
        scope: the vector that the set and the matrices act on: the ``"group"``'s tensors joined
            in order, each ``"tensor"``, or each ``"row"``.
        preconditioner: D, as a number, a diagonal, a matrix or a `LowRankPreconditioner`.
        chains: the number of independent chains on each parameter's first axis. The loss is
            the sum of the chains' losses.
        seed: of the sampler's noise; None draws one from torch's global generator.
        nonfinite: on a NaN or infinite gradient, ``"raise"`` with nothing changed, or ``"skip"``
            that chain's step.
        max_iterations: the cap on an iterative return to the set.
        backend: ``"auto"`` for a fused step where there is one, ``"tensor"`` for torch operations
            only, or ``"triton"``.
        processes: under torch.distributed, whether the ranks hold one ``"replicated"`` (or
            sharded) chain or ``"independent"`` ones.
        transform: True to step in logarithms wherever the set is a `Box`, a `Simplex` or `Ordered`,
            or the names of the parameters to step so. A density that blows up at the wall needs
            it, and `tune` sets it. The loss and the parameters stay as they are. Sharded
            parameters cannot take it.
        extrapolate: True to add half of the gradient's change since the last step, which removes
            the bias of first order in lr, though not that from the noise of minibatches. It keeps
            one more tensor for each parameter. `tune` sets it where a sum needs it.
        local: True for a group with ``scope="row"`` whose rows each belong to one item of the data.
            A row that the loss gives no gradient then stays put, and the others step by their own
            data alone. Batches must hold whole items, each with the same chance.

    Notes:
        These notes hold for the other samplers too, wherever those have the option. See also
        `step`, `add_param_group`, `diagnostics` and `state_dict`.

        **Changing an option.** Assign to ``param_groups`` between steps, as for any optimizer. With
        ``temperature=0`` and no skew, D or set, a step is SGD on f. A sampler may step in any
        thread, but in only one at a time.

        **An automatic step.** With ``lr="auto"``, the warm-up aims at a bias of 5%. Make the run
        longer than the warm-up, or it has no draws. No group may have an lr, a preconditioner or a
        skew of its own; to keep one, use `tune`. `warming_up` says what your loop and a scheduler
        may do meanwhile.

        **Scope.** Each tensor is flattened, and the bounds and the centre of a set, D and J are
        given for the flat vector. A row is one index of a tensor's first axis after that of the
        chains, so each row of a bias is one number. With a dict of sets, each set acts on its own
        tensor, and D and J on the whole vector. A frozen parameter belongs to no vector, and counts
        towards no norm.

        **A distribution as the prior.** It adds to ``weight_decay``, and ``num_data`` does not
        scale it. Its batch shape broadcasts to the tensor without the axis of the chains, and its
        event shape takes the last axes. The sampler keeps a copy, so its arguments may not require
        grad; to change it, assign another to the group. ``Normal`` and `CenteredNormal` need no
        autograd. All other priors share one more backward pass a step, and cannot step under
        ``torch.inference_mode()``. No prior changes a parameter's ``grad``.

        **A function as the prior.** It gets a dict of the parameters of all the groups that were
        given it, and counts once. It must take them from that dict, and not from the model. A
        parameter that only the prior uses is sampled too. With ``chains`` it runs under
        ``torch.func.vmap``, or else in a loop with a warning. It has no known support, so declare
        the sets. Where it is not finite or raises a ``ValueError``, `ReflectedHMC` rejects the
        point and the other samplers refuse the step.

        **Local rows.** With ``local=True`` the loss is the usual mean, ``num_data`` is the same in
        all groups, and the group's ``lr`` is the step of a row that is in the batch. The loss must
        not touch other rows, so pass their prior as ``prior``, and leave out items that have no
        data. A row whose gradient is exactly zero counts as absent. If that can happen in a batch,
        as under a hinge loss, add ``1e-20`` times the sum of the batch's rows to the loss. There is
        a warning if ever fewer rows get a gradient, or if some get one far more often than others.
        `tune` and `check_bias` take local rows, but ``lr="auto"`` does not.

        **Extrapolation.** With ``extrapolate=True`` and exact gradients, the bias falls as
        ``lr^2``, or as about ``lr^1.5`` at a wall. It takes no further gradient, but the chain
        diverges at half of the lr at which the plain step does.

        **Priors in several processes.** Under DDP, all replicas take the centres of
        `CenteredNormal` and of ``Ball(center="start")`` from rank 0. A parameter that only the
        prior uses needs ``find_unused_parameters=True``, or a place outside the wrapped module.
        Under FSDP2 a function is refused, and a distribution must be elementwise or the same for
        all rows, with an interval as its support. The centres are then sharded too, except that
        each rank holds that of a ball over whole tensors on its CPU.

    Example:
        >>> model = torch.nn.Linear(3, 1)
        >>> x, y = torch.randn(100, 3), torch.randn(100, 1)
        >>> sets = {"weight": Ball(2.0), "bias": Box(-1, 1)}
        >>> sampler = SRNSGLD(model.named_parameters(), 1e-3, constraint=sets, num_data=len(x))
        >>> for _ in range(10):
        ...     sampler.zero_grad()
        ...     ((model(x) - y).square().mean() / 2).backward()
        ...     sampler.step()
    """

    _kind = "SRNSGLD"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | Literal["auto"],
        *,
        warmup: int | None = None,
        constraint: ConstraintLike = None,
        skew: SkewLike = 1.0,
        num_data: float = 1,
        weight_decay: float = 0.0,
        prior: PriorLike = None,
        temperature: float = 1.0,
        boundary: Boundary = "auto",
        scope: Scope = "group",
        preconditioner: PreconditionerLike = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: NonFinite = "raise",
        max_iterations: int = MAX_ITERATIONS,
        backend: BackendName = "auto",
        processes: Processes = "replicated",
        transform: TransformLike = False,
        extrapolate: bool = False,
        local: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "constraint": constraint,
            "skew": skew,
            "num_data": num_data,
            "weight_decay": weight_decay,
            "prior": prior,
            "temperature": temperature,
            "boundary": boundary,
            "scope": scope,
            "preconditioner": preconditioner,
            "chains": chains,
            "seed": seed,
            "nonfinite": nonfinite,
            "max_iterations": max_iterations,
            "backend": backend,
            "processes": processes,
            "transform": transform,
            "extrapolate": extrapolate,
            "local": local,
        }
        super().__init__(params, defaults, warmup)


class PSGLD(OverdampedSampler):
    """Projected stochastic-gradient Langevin dynamics: `SRNSGLD` with no skew.

    Samples ``exp(-f / T)`` on a convex set, for ``f = num_data * loss + weight_decay * |x|^2 / 2``.
    A step is::

        z = x - lr * D grad f(x) + sqrt(2 lr T) * xi,    xi ~ N(0, D)
        x = z, brought back into the set along D times the inward normal

    The P stands for projected, not for preconditioned. With ``boundary="project"``, no D and
    exact gradients, this is projected Langevin Monte Carlo (Bubeck, Eldan and Lehec, 2018).

    All but ``warmup``, ``chains``, ``seed`` and ``processes`` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size, which `tune` can choose. With ``"auto"`` the first steps are a warm-up
            that chooses it, and D, from the gradients that it is given.
        warmup: the most steps of that warm-up, at least 20. None allows 12,000 for one parameter,
            and 6,000 more for each factor of ten.
        constraint: a convex set for the group's vector, or None. With named parameters it may be a
            dict from names or ``fnmatch`` patterns to sets; the other tensors are then free.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        prior: a ``torch.distributions`` object or a `CenteredNormal` for every element, a dict of
            them by name or pattern, or a function from one chain's named parameters to their log
            prior density. Minus its logarithm is added to f. Its support is the default set.
        temperature: the T above. At 1 the law is the posterior, and at 0 there is no noise.
        boundary: ``"bridge"``, ``"mirror"``, ``"project"`` (the published rule), or ``"auto"``
            for the bridge where the set supports it and otherwise the mirror.
        scope: the vector that the set and the matrices act on: the ``"group"``'s tensors joined
            in order, each ``"tensor"``, or each ``"row"``.
        preconditioner: D, as a number, a diagonal, a matrix or a `LowRankPreconditioner`.
        chains: the number of independent chains on each parameter's first axis. The loss is
            the sum of the chains' losses.
        seed: of the sampler's noise; None draws one from torch's global generator.
        nonfinite: on a NaN or infinite gradient, ``"raise"`` with nothing changed, or ``"skip"``
            that chain's step.
        max_iterations: the cap on an iterative return to the set.
        backend: ``"auto"`` for a fused step where there is one, ``"tensor"`` for torch operations
            only, or ``"triton"``.
        processes: under torch.distributed, whether the ranks hold one ``"replicated"`` (or
            sharded) chain or ``"independent"`` ones.
        transform: True to step in logarithms wherever the set is a `Box`, a `Simplex` or `Ordered`,
            or the names of the parameters to step so. A density that blows up at the wall needs
            it, and `tune` sets it. The loss and the parameters stay as they are. Sharded
            parameters cannot take it.
        extrapolate: True to add half of the gradient's change since the last step, which removes
            the bias of first order in lr, though not that from the noise of minibatches. It keeps
            one more tensor for each parameter. `tune` sets it where a sum needs it.
        local: True for a group with ``scope="row"`` whose rows each belong to one item of the data.
            A row that the loss gives no gradient then stays put, and the others step by their own
            data alone. Batches must hold whole items, each with the same chance.

    Notes:
        The notes of `SRNSGLD` hold for this sampler too.

    Example:
        >>> x = torch.ones(8, 1, requires_grad=True)  # eight chains of an exponential law
        >>> sampler = PSGLD([x], 0.05, constraint=Box(0, math.inf), chains=8)
        >>> for _ in range(10):
        ...     sampler.zero_grad()
        ...     x.sum().backward()
        ...     sampler.step()
    """

    _kind = "PSGLD"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | Literal["auto"],
        *,
        warmup: int | None = None,
        constraint: ConstraintLike = None,
        num_data: float = 1,
        weight_decay: float = 0.0,
        prior: PriorLike = None,
        temperature: float = 1.0,
        boundary: Boundary = "auto",
        scope: Scope = "group",
        preconditioner: PreconditionerLike = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: NonFinite = "raise",
        max_iterations: int = MAX_ITERATIONS,
        backend: BackendName = "auto",
        processes: Processes = "replicated",
        transform: TransformLike = False,
        extrapolate: bool = False,
        local: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "constraint": constraint,
            "num_data": num_data,
            "weight_decay": weight_decay,
            "prior": prior,
            "temperature": temperature,
            "boundary": boundary,
            "scope": scope,
            "preconditioner": preconditioner,
            "chains": chains,
            "seed": seed,
            "nonfinite": nonfinite,
            "max_iterations": max_iterations,
            "backend": backend,
            "processes": processes,
            "transform": transform,
            "extrapolate": extrapolate,
            "local": local,
        }
        super().__init__(params, defaults, warmup)
