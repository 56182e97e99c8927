"""Hamiltonian Monte Carlo in a convex set: the exact sampler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.backends.small.leapfrog import fastest_leapfrog
from torch_srnl.constraints import ConstraintLike
from torch_srnl.core.messages import advise
from torch_srnl.core.precision import narrowed
from torch_srnl.core.types import LossClosure, Processes, Scope
from torch_srnl.kernels import Geometry, Langevin, Rates
from torch_srnl.kernels.hamiltonian import Hamiltonian, Leapfrog, Point, Transition
from torch_srnl.kernels.joint import join
from torch_srnl.mobility import PreconditionerLike
from torch_srnl.noise import Noise
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.cached_draw import CachedDraw
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.energy import (
    energy_resolution,
    log_density,
    measure_point,
    require_finite,
    require_repeatable,
)
from torch_srnl.optim.hooks import outside_graphs
from torch_srnl.optim.knees import TransformLike
from torch_srnl.optim.options import Group, checked, read_rates
from torch_srnl.optim.parts import Part, parts_of
from torch_srnl.optim.rounding import Stride
from torch_srnl.optim.sampler import Sampler, steps_taken
from torch_srnl.optim.starts import enter_sets
from torch_srnl.solvers import MAX_ITERATIONS

STATISTICS = {
    "acceptance_rate": torch.float32,
    "diverging": torch.bool,
    "n_steps": torch.int64,
    "lp": torch.float64,
    "energy": torch.float64,
}
"""Of each chain's last step, under ArviZ's names."""

_SHARED = ("num_data", "temperature", "leapfrog_steps")
"""The options that all groups must agree on, since one trajectory and one test serve them all."""

_FIRST_CHECKS, _CHECK_EVERY = 3, 64
"""The loss at the last draw is remembered, and is evaluated again at these steps."""

_COARSE_ENERGY = 0.02
"""Rounding of this size changes an acceptance probability by about as much."""


class _Trajectory(NamedTuple):
    """The last step, from which its statistics are worked out if they are asked for."""

    kernel: Hamiltonian
    start: Point
    noise: Noise
    transition: Transition
    end: CachedDraw


class ReflectedHMC(Sampler):
    """Hamiltonian Monte Carlo in a convex set. Its law is exact at any step size.

    Samples ``exp(-f / T)`` on the set, for ``f = num_data * loss + weight_decay * |x|^2 / 2``.
    A step draws a velocity from ``N(0, T D)``, takes leapfrog steps of time ``sqrt(2 lr)`` that
    bounce off the wall, and accepts their end with probability ``min(1, exp(-energy error))``.
    A set that has only a projection rejects the trajectories that leave it.

    Like LBFGS it needs ``step(closure)``, and calls the closure several times. The closure must
    give the same loss whenever the parameters are the same. With ``chains``, it calls ``backward``
    on the sum of the chains' losses, and returns the losses themselves.

    ``num_data``, ``temperature`` and ``leapfrog_steps`` must be the same in all groups. A group
    that is added later takes the values that the others have by then.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size. `tune` chooses it.
        constraint: a convex set for the group's vector, or None. With named parameters it may be a
            dict from names or ``fnmatch`` patterns to sets; the other tensors are then free.
        leapfrog_steps: the mean number in a trajectory, each of one gradient. `tune` chooses it.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        temperature: T, above 0. At 1 the law is the posterior.
        scope: the vector that the set and D act on: the ``"group"``'s tensors joined in order,
            each ``"tensor"``, or each ``"row"``.
        preconditioner: D, the inverse mass matrix, as a number, a diagonal, a matrix or a
            `LowRankPreconditioner`.
        chains: the number of independent chains on each parameter's first axis.
        seed: of the sampler's noise; None draws one from torch's global generator.
        max_iterations: the cap on bounces in one flight. A trajectory that hits it is rejected.
        processes: under torch.distributed, whether the ranks hold one ``"replicated"`` chain,
            whose loss is the mean of theirs, or ``"independent"`` ones.
        transform: True to step in logarithms wherever the set is a `Box`, a `Simplex` or `Ordered`,
            or the names of the parameters to step so. `tune` sets it.

    Example:
        >>> x = torch.zeros(8, 3, requires_grad=True)  # eight chains of a Gaussian in a ball
        >>> sampler = ReflectedHMC([x], 0.05, constraint=Ball(1.0), chains=8)
        >>> def closure():
        ...     sampler.zero_grad()
        ...     losses = (x - 1).square().sum(-1) / 2
        ...     losses.sum().backward()
        ...     return losses
        >>> for _ in range(10):
        ...     losses = sampler.step(closure)
        >>> sampler.diagnostics()["acceptance_rate"] > 0.8
        True
    """

    _kind = "ReflectedHMC"
    _may_scale = True
    _draw: CachedDraw | None = None
    _trajectory: _Trajectory | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: ConstraintLike = None,
        leapfrog_steps: float = 8,
        num_data: float = 1,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        scope: Scope = "group",
        preconditioner: PreconditionerLike = None,
        chains: int | None = None,
        seed: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
        processes: Processes = "replicated",
        transform: TransformLike = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "constraint": constraint,
            "leapfrog_steps": leapfrog_steps,
            "num_data": num_data,
            "weight_decay": weight_decay,
            "temperature": temperature,
            "scope": scope,
            "preconditioner": preconditioner,
            "chains": chains,
            "seed": seed,
            "max_iterations": max_iterations,
            "processes": processes,
            "transform": transform,
        }
        super().__init__(params, defaults)
        check_groups(self.param_groups)

    @staticmethod
    def _kernel(geometry: Geometry, rates: Rates, group: Group) -> Langevin:
        return Leapfrog(geometry, rates)

    def _for_stepping(self, bindings: list[Binding]) -> list[Binding]:
        return bindings

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self.param_groups[-1]["accepted"] = 0

    def _joining_the_run(self, options: Group) -> Group:
        first = self.param_groups[0]
        options = {key: first[key] for key in _SHARED} | super()._joining_the_run(options)
        _require_agreement([first, options])
        return options

    def step(self, closure: LossClosure | None = None) -> Tensor:  # type: ignore[override]
        """Take one trajectory. An error or an interrupt leaves the parameters at the last draw.

        Args:
            closure: computes the loss and its gradients, and returns the loss of each chain.

        Returns:
            The loss at the new draw, in float64 on the CPU.
        """
        if closure is None:
            raise TypeError("ReflectedHMC evaluates the loss several times: call step(closure)")
        evaluate = Closure(closure, self, self._may_scale)
        with torch.no_grad():
            loss = self._take_trajectory(evaluate)
        self._may_scale = evaluate.may_scale
        return loss[:, 0] if self.defaults["chains"] else loss[0, 0]

    @outside_graphs
    def _take_trajectory(self, closure: Closure) -> Tensor:
        groups, step = self.param_groups, steps_taken(self)
        check_groups(groups)
        moves = any(read_rates(group).lr for group in groups)
        draw = self._present_draw(closure, step, may_move=moves)
        if not moves:
            return draw.point.loss
        parts = [part.at_present_rates() for part in draw.parts]
        kernel = hamiltonian(parts, [part.kernel for part in parts], groups[0]["leapfrog_steps"])
        noise = parts[0].binding.stream.at(step)
        try:
            point, transition = kernel.step(draw.point, _energy(parts, closure, draw.point), noise)
            values = _write(parts, point, transition.is_accepted, draw.values)
        except BaseException:
            for part, x in zip(parts, draw.values, strict=True):
                part.block.assign(x)
            raise
        self._draw = draw._replace(point=point, values=values)
        self._trajectory = _Trajectory(kernel, draw.point, noise, transition, self._draw)
        for group in groups:
            group["step"] = step + 1
        groups[0]["accepted"] += int(transition.is_accepted.sum())
        self._monitor.record_transition(transition)
        self._watch_rounding(parts, transition)
        return point.loss

    def _watch_rounding(self, parts: Sequence[Part], transition: Transition) -> None:
        """A trajectory that no chain accepts says nothing of rounding."""
        if accepted := float(transition.is_accepted.double().mean()):
            # The half allows for the random cuts of each chain's step.
            gain = accepted * transition.leapfrog_steps**2 / 2
            for part in parts:
                variance = 2 * part.kernel.heat
                if part.binding.rounding.count_step(Stride(variance, gain * variance)):
                    self._monitor.check_rounding(part.binding)

    def _present_draw(self, closure: Closure, step: int, *, may_move: bool) -> CachedDraw:
        """The last draw if nothing that it depends on has changed, and else a new one.

        A chain outside its set might reject every trajectory, so it is first moved inside.
        """
        draw = self._draw
        if draw is not None and not draw.fits(self.param_groups):
            draw = None
        is_current = draw is not None and draw.is_current()
        if draw is not None and is_current and not draw.is_inside():
            self._plans.clear()  # they hold what was worked out from the sets
            draw = None
        if draw is None or not is_current:
            if may_move:
                bindings = self._bind_every_parameter() if draw is None else draw.bindings
                # A value that is not finite is left for `require_finite` to report.
                enter_sets(each for each in bindings if each.block.read().isfinite().all())
            draw = self._new_draw(closure)
        elif step >= _FIRST_CHECKS and step % _CHECK_EVERY:
            return draw
        again = measure_point(draw.parts, draw.point.position, draw.values, closure())
        require_repeatable(draw.parts, draw.point, again)
        if step >= _CHECK_EVERY or self._monitor.tuned:  # a distant start has a larger loss
            self._check_resolution(energy_resolution(draw.parts, again))
        return draw

    def _new_draw(self, closure: Closure) -> CachedDraw:
        groups = self.param_groups
        loss = closure()
        bindings = [binding for k, group in enumerate(groups) for binding in self._plan(k, group)]
        parts = [part.at_present_rates() for part in parts_of(bindings)]
        values = [part.block.read() for part in parts]
        point = measure_point(parts, _coordinates(parts, values), values, loss)
        require_finite(point)
        return CachedDraw.of(groups, parts, point, values)

    def _bind_every_parameter(self) -> list[Binding]:
        """Bind all that may move, since only a call of the closure tells which parameters do."""
        indices = range(len(self.param_groups))
        return [binding for index in indices for binding in self._rebind(index, stepping=False)]

    def _check_resolution(self, resolution: float) -> None:
        if resolution > _COARSE_ENERGY:
            advice = advise("Add up the rows' losses in float64, as in losses.double().mean(-1).")
            self._monitor.warn_once(
                "energy",
                f"num_data times the loss is rounded to about {resolution:.2g}, which is too "
                f"coarse for an exact Metropolis test. {advice}",
            )

    def diagnostics(self) -> dict[str, Any]:
        """Totals since the start of the run, as for the other samplers.

        ``moves`` counts the trajectories of every chain, ``accepted`` those that were accepted,
        and ``acceptance_rate`` is their ratio.
        """
        totals, accepted = super().diagnostics(), self.param_groups[0]["accepted"]
        return totals | {
            "accepted": accepted,
            "acceptance_rate": accepted / max(totals["moves"], 1),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._draw = None
        super().load_state_dict(state_dict)


def hamiltonian(parts: Sequence[Part], integrators: Sequence[Any], steps: float) -> Hamiltonian:
    fastest = [fastest_leapfrog(e, p.block.like) for p, e in zip(parts, integrators, strict=True)]
    return Hamiltonian([part.segment for part in parts], fastest, steps)


def last_statistics(sampler: ReflectedHMC) -> dict[str, Tensor]:
    """`STATISTICS`, each shaped ``(chains,)``."""
    assert sampler._trajectory is not None
    kernel, start, noise, transition, end = sampler._trajectory
    proposal = transition.proposal
    values = (
        proposal.acceptance,
        proposal.is_divergent,
        torch.full_like(proposal.acceptance, transition.leapfrog_steps),
        log_density(end.parts, end.values, end.point.loss),
        kernel.total_energy(start, transition, noise),
    )
    return {k: v[:, 0].to(STATISTICS[k]) for k, v in zip(STATISTICS, values, strict=True)}


def last_loss(sampler: ReflectedHMC) -> Tensor | None:
    """At the last draw; the closure's last call may have been rejected."""
    return None if sampler._draw is None else sampler._draw.point.loss


def check_groups(groups: Sequence[Group]) -> None:
    """Raise unless the groups' options define one trajectory and one law."""
    _require_agreement(groups)
    checked({"leapfrog_steps": groups[0]["leapfrog_steps"]})
    if not groups[0]["temperature"]:
        raise ValueError(
            "ReflectedHMC needs a positive temperature: at 0 there is no law to sample"
        )


def _require_agreement(groups: Sequence[Group]) -> None:
    for key in _SHARED:
        if any(group[key] != groups[0][key] for group in groups):
            raise ValueError(f"ReflectedHMC needs the same {key} in all groups")


def _energy(parts: Sequence[Part], closure: Closure, fallback: Point) -> Callable[[Tensor], Point]:
    def energy(u: Tensor) -> Point:
        values = [part.to_parameters(part.take(u)) for part in parts]
        for part, x in zip(parts, values, strict=True):
            part.block.assign(x)
        try:
            return measure_point(parts, u, values, closure())
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            return fallback._replace(energy=fallback.energy + torch.inf)  # all the chains stay

    return energy


def _coordinates(parts: Sequence[Part], values: Sequence[Tensor]) -> Tensor:
    pieces = []
    for part, x in zip(parts, values, strict=True):
        if part.variables is not None:
            x = part.variables.follow(
                part.block.packing.join(part.block.stored("unconstrained")), x
            )
        pieces.append(x)
    return join([part.segment for part in parts], pieces)


def _write(
    parts: Sequence[Part], point: Point, accepted: Tensor, earlier: Sequence[Tensor]
) -> list[Tensor]:
    """Set the parameters to a draw, and return them. A rejected chain keeps its very values."""
    values = []
    for part, old in zip(parts, earlier, strict=True):
        u, moved = (
            part.take(point.position),
            narrowed(accepted, old).repeat_interleave(part.rows, 0),
        )
        values.append(part.to_parameters(u).where(moved > 0, old))
        part.block.assign(values[-1])
        if part.variables is not None:
            part.block.packing.write(part.block.stored("unconstrained"), u)
    return values
