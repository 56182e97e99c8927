"""Hamiltonian Monte Carlo in a convex set: the exact sampler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.backends import fastest_hamiltonian
from torch_srnl.constraints import ConstraintLike
from torch_srnl.core.messages import advise
from torch_srnl.core.types import LossClosure, Processes, Scope
from torch_srnl.kernels import Dynamics, Geometry, Kernel, Rates, State
from torch_srnl.kernels.base import MetropolisTest
from torch_srnl.kernels.hamiltonian import Leapfrog
from torch_srnl.kernels.standardising import Standardising
from torch_srnl.mobility import PreconditionerLike
from torch_srnl.optim.adapter import (
    ClosureLikelihood,
    hierarchy_of,
    position_of,
    store_position,
    target_for,
)
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.cached_draw import CachedDraw
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.hooks import outside_graphs
from torch_srnl.optim.options import Group, checked, read_rates
from torch_srnl.optim.rounding import StepVariances
from torch_srnl.optim.sampler import STATISTICS, Sampler, steps_taken
from torch_srnl.optim.softplus_scales import TransformLike
from torch_srnl.optim.starts import enter_sets
from torch_srnl.priors import PriorLike
from torch_srnl.solvers import MAX_ITERATIONS
from torch_srnl.target import Target
from torch_srnl.target.checks import energy_resolution, require_finite, require_repeatable

_SHARED = ("num_data", "temperature", "leapfrog_steps")
"""The options that all groups must agree on, since one trajectory and one test serve them all."""

_FIRST_CHECKS = 3
"""The loss at the last draw is cached. In this many first steps it is evaluated again."""

_CHECK_EVERY = 64
"""After them, it is evaluated again at one step in this many."""

_COARSE_ENERGY = 0.02
"""Rounding of this size changes an acceptance probability by about as much."""


class _LastStep(NamedTuple):
    """The last step, from which its statistics are worked out if they are asked for."""

    target: Target
    test: MetropolisTest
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

    ``num_data``, ``temperature`` and ``leapfrog_steps`` must be the same in all groups.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the step size. `tune` chooses it.
        constraint: a convex set for the group's vector, or None. With named parameters it may be a
            dict from names or ``fnmatch`` patterns to sets; the other tensors are then free.
        leapfrog_steps: the mean number in a trajectory, each of one gradient. `tune` chooses it.
        num_data: the factor that turns the loss, a mean, into the whole data's sum.
        weight_decay: the precision of a Gaussian prior.
        prior: a ``torch.distributions`` object or a `CenteredNormal` for every element, a dict of
            them by name or pattern, or a function from one chain's named parameters to their log
            prior density. Minus its logarithm is added to f. Its support is the default set.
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
            or the names of the parameters to step so, which may be `PositiveSemidefinite` too.
            `tune` sets it.

    Notes:
        The notes of `SRNSGLD` on options, scope and priors hold here too. Independent ranks and DDP
        work, but sharded parameters do not.

        **A trajectory.** Each leapfrog step is one call of the closure. Their number varies at
        random by up to a third, and each chain's step is cut at random, by a sixth on average. So
        no chain keeps to a period, or sticks in a stiff place.

        **A repeatable loss.** The loss at the last draw is cached. It is evaluated again at the
        first three steps, at every 64th, and after any edit of the parameters. A difference is an
        error, so minibatches, dropout and changing data are refused.

        **Points with no density.** A trajectory is rejected if its loss is infinite or NaN. If the
        closure raises a ``ValueError``, a ``FloatingPointError`` or a ``LinAlgError``, it is
        rejected for all chains at once. There is a warning if such errors are frequent, and one
        that comes again at the last draw is raised.

        **Divergences.** An error of the energy above 1,000 is a divergence, as in Stan. It is
        rejected, but shows a region that the chains may be missing. There is a warning if more than
        about 1 trajectory in 1,000 diverges, or hits ``max_iterations``.

        **Precision.** Energies are added up in float64, but the loss has only the digits that the
        closure gives it. A float32 mean over a million rows is too coarse, and gets a warning. Take
        that mean in float64; the parameters can stay in float32.

        **The statistics of each draw.** A collector keeps these in `Samples.statistics`, and
        `Samples.to_arviz` puts them in ``sample_stats``.

        - ``acceptance_rate``: the probability with which the trajectory's end was accepted.
        - ``diverging``: whether the trajectory diverged.
        - ``n_steps``: its number of leapfrog steps.
        - ``lp``: ``-f / T`` at the draw, with no Jacobian.
        - ``energy``: the Hamiltonian of the state that was kept, in the variables that are stepped.
          With no change of variables, ``energy + lp`` is the kinetic energy.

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
    _is_exact = _may_scale = True
    _draw: CachedDraw | None = None
    _last_step: _LastStep | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: ConstraintLike = None,
        leapfrog_steps: float = 8,
        num_data: float = 1,
        weight_decay: float = 0.0,
        prior: PriorLike = None,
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
            "prior": prior,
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
        self._check_groups()

    @staticmethod
    def _kernel(geometry: Geometry, rates: Rates, group: Group) -> Dynamics:
        return Leapfrog(geometry, rates)

    def _for_stepping(self, bindings: list[Binding]) -> list[Binding]:
        return bindings

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, as `SRNSGLD.add_param_group` does.

        A group that is added during a run takes the present ``num_data``, ``temperature`` and
        ``leapfrog_steps``, and is refused if it names others. Its lr and D are its own, so call
        `tune` again.

        Args:
            param_group: a dict with ``"params"``, and any options of the group's own.
        """
        super().add_param_group(param_group)
        self.param_groups[-1]["accepted"] = 0

    def _joining_the_run(self, options: Group) -> Group:
        first = self.param_groups[0]
        options = {key: first[key] for key in _SHARED} | super()._joining_the_run(options)
        _require_agreement([first, options])
        return options

    def step(self, closure: LossClosure | None = None) -> Tensor:  # type: ignore[override]
        """Take one trajectory. An error or an interrupt leaves the parameters at the last draw.

        A chain that is outside its set, as after loading other weights, is first moved strictly
        inside, with a warning. What `SRNSGLD.step` says of kinds of tensor and of precision holds
        here too.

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
        self._check_groups()
        moves = any(read_rates(group).lr for group in groups)
        draw = self._present_draw(closure, step, may_move=moves)
        if moves:
            self._move(draw, closure, step)
        return _loss_at(self._draw if moves and self._draw else draw)

    def _move(self, draw: CachedDraw, closure: Closure, step: int) -> None:
        groups, bindings, target = self.param_groups, draw.bindings, _target_of(draw, closure)
        kernel, integrators = self._kernel_for(draw)
        try:
            state, info = kernel.step(draw.state, target, bindings[0].stream.at(step))
            assert info.test is not None
            assert target.last_defined is not None
            values = _write(draw, state.position, target.last_defined, info.test.is_accepted)
        except BaseException:
            for binding, x in zip(bindings, draw.values, strict=True):
                binding.block.assign(x)
            raise
        self._draw = draw._replace(state=state, values=values)
        self._last_step = _LastStep(target, info.test, self._draw)
        for group in groups:
            group["step"] = step + 1
        groups[0]["accepted"] += (accepted := int(info.test.is_accepted.sum()))
        self._monitor.record_transition(info, target.refusals.message)
        if accepted:  # a trajectory that no chain accepts says nothing of rounding
            share = accepted / len(info.events)
            gain = share * info.test.gradients**2 / 2  # the half is for the steps' random cuts
            for binding, integrator in zip(bindings, integrators, strict=True):
                variance = 2 * integrator.half_noise_variance
                if binding.rounding.count_step(StepVariances(variance, gain * variance)):
                    self._monitor.check_rounding(binding)

    def _kernel_for(self, draw: CachedDraw) -> tuple[Kernel, Sequence[Leapfrog]]:
        """The kernel and its integrators, which are kept while the settings stay the same."""
        length = self.param_groups[0]["leapfrog_steps"]
        rates = [read_rates(each.group) for each in draw.bindings]
        if (key := (length, *rates)) not in draw.kernels:
            pairs = zip(draw.bindings, rates, strict=True)
            integrators = [replace(binding.dynamics, rates=own) for binding, own in pairs]
            draw.kernels.clear()
            draw.kernels[key] = fastest_hamiltonian(
                [part.segment for part in draw.parts], integrators, length
            )
        plain = draw.kernels[key]
        return Standardising(plain, draw.hierarchy) if draw.hierarchy else plain, plain.integrators

    def _present_draw(self, closure: Closure, step: int, *, may_move: bool) -> CachedDraw:
        """The last draw if nothing that it depends on has changed, and else a new one.

        A chain outside its set might reject every trajectory, so it is first moved inside.
        """
        draw = self._draw
        if draw is not None and not draw.fits(self.param_groups):
            draw = None
        is_current = draw is not None and draw.is_current()
        if draw is not None and not draw.has_same_sets():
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
        target, known = _target_of(draw, closure), draw.state.evaluation
        assert known is not None
        again = target.assemble(draw.state.position, draw.values, target.likelihood(draw.values))
        require_repeatable(target, known, again)
        if step >= _CHECK_EVERY or self._monitor.tuned:  # a distant start has a larger loss
            self._check_resolution(energy_resolution(target, again))
        return draw

    def _new_draw(self, closure: Closure) -> CachedDraw:
        groups = self.param_groups
        loss = closure()
        bindings = [binding for k, group in enumerate(groups) for binding in self._plan(k, group)]
        likelihood = ClosureLikelihood(bindings, closure)
        target = target_for(bindings, likelihood, with_energy=True)
        values = [binding.block.read() for binding in bindings]
        position = position_of(bindings, target, values)
        evaluation = target.assemble(position, values, likelihood.read(loss))
        require_finite(target, evaluation, "no step was taken")
        state = State(position, evaluation=evaluation)
        draw = CachedDraw.of(groups, bindings, list(target.parts), state, values)
        return draw._replace(hierarchy=hierarchy_of(groups, target))

    def _bind_every_parameter(self) -> list[Binding]:
        """Bind all that may move, since only a call of the closure tells which parameters do."""
        indices = range(len(self.param_groups))
        return [binding for index in indices for binding in self._rebind(index, stepping=False)]

    def _check_resolution(self, resolution: float) -> None:
        if resolution > _COARSE_ENERGY:
            advice = advise(
                on_model="Add up the rows' losses in float64, as in losses.double().mean(-1)."
            )
            self._monitor.warn_once(
                "energy",
                f"num_data times the loss is rounded to about {resolution:.2g}, which is too "
                f"coarse for an exact Metropolis test. {advice}",
            )

    def diagnostics(self) -> dict[str, Any]:
        """Return the counts of `SRNSGLD.diagnostics`, and the acceptance rate.

        Here ``moves`` counts the trajectories of every chain, and ``capped_solves`` those that were
        rejected at ``max_iterations``. ``accepted`` counts those that were accepted, and
        ``acceptance_rate`` is their share.
        """
        totals, accepted = super().diagnostics(), self.param_groups[0]["accepted"]
        return totals | {
            "accepted": accepted,
            "acceptance_rate": accepted / max(totals["moves"], 1),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint, as `SRNSGLD.load_state_dict` does.

        Args:
            state_dict: what `state_dict` returned.
        """
        self._draw = None
        super().load_state_dict(state_dict)

    def _check_groups(self) -> None:
        _require_agreement(self.param_groups)
        checked({"leapfrog_steps": self.param_groups[0]["leapfrog_steps"]})
        if not self.param_groups[0]["temperature"]:
            raise ValueError(
                "ReflectedHMC needs a positive temperature: at 0 there is no law to sample"
            )

    def _last_statistics(self) -> dict[str, Tensor]:
        assert self._last_step is not None
        target, test, end = self._last_step
        return statistics_of(test, target.log_density(end.values, _loss_at(end)))

    def _last_loss(self) -> Tensor | None:
        return None if self._draw is None else _loss_at(self._draw)


def statistics_of(test: MetropolisTest, log_densities: Tensor) -> dict[str, Tensor]:
    """The `STATISTICS` of a step."""
    values: tuple[np.ndarray, ...] = (
        test.acceptance.astype(np.float32),
        test.is_divergent,
        np.full(test.acceptance.shape, test.gradients, np.int64),
        log_densities.numpy(),
        test.total_energy(),
    )
    return {k: torch.from_numpy(v[:, 0]) for k, v in zip(STATISTICS, values, strict=True)}


def _require_agreement(groups: Sequence[Group]) -> None:
    for key in _SHARED:
        if any(group[key] != groups[0][key] for group in groups):
            raise ValueError(f"ReflectedHMC needs the same {key} in all groups")


def _target_of(draw: CachedDraw, closure: Closure) -> Target:
    likelihood = ClosureLikelihood(draw.bindings, closure)
    target = target_for(draw.bindings, likelihood, with_energy=True, parts=draw.parts)
    target.last_defined = draw.values
    return target


def _loss_at(draw: CachedDraw) -> Tensor:
    assert draw.state.evaluation is not None
    assert draw.state.evaluation.loss is not None
    return draw.state.evaluation.loss


def _write(
    last: CachedDraw, position: Tensor, proposals: Sequence[Tensor], accepted: np.ndarray
) -> list[Tensor]:
    """Set the parameters to a draw, and return them. A rejected chain keeps its very values."""
    values = []
    for binding, new, old in zip(last.bindings, proposals, last.values, strict=True):
        moved = torch.from_numpy(accepted.repeat(len(old) // len(accepted), 0)).to(old.device)
        values.append(new.where(moved, old))
        binding.block.assign(values[-1])
    store_position(last.bindings, last.parts, position)
    return values
