"""What all the samplers share: torch's optimizer contract."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar, overload

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_srnl.core import checks
from torch_srnl.core.messages import naming
from torch_srnl.kernels import Dynamics, Geometry, Rates
from torch_srnl.optim import checkpoint
from torch_srnl.optim.adapter import gradients_of
from torch_srnl.optim.binding import TRANSFORMABLE, Binding, PendingStep, matrices_transformed
from torch_srnl.optim.block import HALF, LAST_ENERGY_GRADIENT, OptimizerState, state_tensor
from torch_srnl.optim.bundles import bundled
from torch_srnl.optim.centers import share_starts, start_of
from torch_srnl.optim.defaults import check_network_defaults
from torch_srnl.optim.frameworks import check_trainer, refuse_zero
from torch_srnl.optim.grouping import centered_parameters, check_parameters, form_blocks
from torch_srnl.optim.hooks import outside_graphs, with_hooks
from torch_srnl.optim.monitor import COUNTS, Monitor
from torch_srnl.optim.options import (
    DECLARED,
    HIERARCHY,
    SAMPLER_WIDE,
    Group,
    check_keys,
    checked,
    read_rates,
)
from torch_srnl.optim.processes import agree_on_seed, world
from torch_srnl.optim.screening import screen
from torch_srnl.optim.starts import enter_sets

Loss = TypeVar("Loss")

_FIXED = (
    *DECLARED,
    *SAMPLER_WIDE,
    *("boundary", "scope", "nonfinite", "backend", "max_iterations", "thermostat"),
    *("extrapolate", "local", HIERARCHY),
)
"""The options that bindings are built from; they are rebuilt if one is replaced."""

_SEEDS = 2**62
"""A seed that the user did not give is drawn below this."""

STATISTICS = {
    "acceptance_rate": torch.float32,
    "diverging": torch.bool,
    "n_steps": torch.int64,
    "lp": torch.float64,
    "energy": torch.float64,
}
"""What an exact sampler tells of each chain's last step, under ArviZ's names."""


class _Plan(NamedTuple):
    """A group's bindings, and what they were built from."""

    objects: list[Any]
    traits: list[Any]
    bindings: list[Binding]


class Sampler(Optimizer):
    """The base of the samplers. One that steps from given gradients only names its kernel.

    A step first works out every block's move and only then writes any, so an error leaves the
    parameters as they were.
    """

    _kind: ClassVar[str]

    _is_exact: ClassVar[bool] = False
    """Whether a Metropolis test judges each step. It then has the `STATISTICS` of each draw."""

    _is_warming_up = False
    """True during a warm-up's own steps, which are hot by design and so are not judged."""

    @staticmethod
    def _kernel(geometry: Geometry, rates: Rates, group: Group) -> Dynamics:
        raise NotImplementedError

    def __init__(self, params: ParamsT, options: Group) -> None:
        refuse_zero()
        options = checked(options)
        checks.choice("processes", options["processes"], ("replicated", "independent"))
        if options["chains"] is not None:
            options["chains"] = checks.integer("chains", options["chains"], at_least=1)
        self._seed_chosen = options["seed"] is not None
        seed = (
            options["seed"] if self._seed_chosen else int(torch.randint(_SEEDS, (), device="cpu"))
        )
        options["seed"] = checks.integer("seed", seed)
        self._plans: dict[int, _Plan] = {}
        self._monitor, self._agreed, self._built = Monitor(), False, False
        super().__init__(params, options)  # adds the groups; none is moved until all are valid
        self._built = True
        self._agree()
        self._check_transform()
        self._enter_sets(range(len(self.param_groups)))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, moving its parameters into its set if they start outside."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        check_keys(param_group, self.defaults, self._kind)
        options = checked(param_group) | {"step": 0}
        self._add_to_groups(self._joining_the_run(options) if self._built else options)
        index, group = len(self.param_groups) - 1, self.param_groups[-1]
        try:
            check_parameters(group, index)
            if self._built:
                self._enter_sets([index])
        except Exception:
            for param in self.param_groups.pop()["params"]:
                self.state.pop(param, None)
            raise
        for param in group["params"]:
            self._create_state(param)
        if group["step"] and "momentum" in group:  # a run's first step draws its own
            for binding in self._bind(self.param_groups, index):
                binding.draw_velocities()

    def _joining_the_run(self, options: Group) -> Group:
        """A late group's options, with what it takes from the run and not from the defaults."""
        return options | {"step": steps_taken(self)}

    _add_to_groups = outside_graphs(Optimizer.add_param_group)
    zero_grad = outside_graphs(Optimizer.zero_grad)

    def _create_state(self, param: Tensor) -> None:
        """Create a parameter's state at once.

        If it were empty, ``torch.distributed.checkpoint`` would take a step to fill it.
        """
        self.state[param]["sampled"] = True
        if param.dtype in HALF:
            state_tensor(self.state[param], "master", param, param)
        if "momentum" in self.defaults:
            state_tensor(self.state[param], "velocity", param, None)
        if self.defaults.get("extrapolate"):
            state_tensor(self.state[param], LAST_ENERGY_GRADIENT, param, None)

    def _match_state_to_groups(self) -> None:
        """Follow a wrapper that has swapped the groups' tensors, as Accelerate does for FSDP2."""
        params = {param for group in self.param_groups for param in group["params"]}
        for param in self.state.keys() - params:
            del self.state[param]
        for param in params - self.state.keys():
            self._create_state(param)
        self._starts()

    def _starts(self) -> list[Tensor]:
        """The centres that the groups' sets and priors need. A missing one is taken now."""
        return [start_of(self.state, param) for param in centered_parameters(self.param_groups)]

    def _enter_sets(self, indices: Iterable[int]) -> None:
        enter_sets(
            [binding for index in indices for binding in self._bind(self.param_groups, index)]
        )

    def _check_transform(self) -> None:
        """Raise if ``transform=True`` applies to no parameter at all.

        It applies to a matrix only if there is nothing else. Beside other sets, programs written
        for earlier releases have an lr and a D that suit the matrix's own entries.
        """
        groups = self.param_groups
        asking = [index for index, group in enumerate(groups) if group["transform"] is True]
        bindings = [binding for index in asking for binding in self._bind(groups, index)]
        if not bindings or any(binding.variables for binding in bindings):
            return
        if not (chosen := matrices_transformed(bindings)):
            raise ValueError(f"transform=True has nothing to act on: {TRANSFORMABLE}")
        for index, transform in chosen.items():
            groups[index]["transform"] = transform

    def _agree(self) -> None:
        """Give replicas one noise stream, as soon as there is a process group."""
        if self._agreed or self.defaults["processes"] == "independent" or world()[1] == 1:
            return
        shapes = [tuple(param.shape) for group in self.param_groups for param in group["params"]]
        seed, processes = agree_on_seed(self.param_groups[0]["seed"], self._seed_chosen, shapes)
        for options in (self.defaults, *self.param_groups):
            options.update(seed=seed, processes=processes)
        if processes == "replicated":
            share_starts(self._starts())
        self._agreed = True

    def _bind(
        self,
        groups: Sequence[Group],
        index: int,
        *,
        stepping: bool = False,
        state: OptimizerState | None = None,
    ) -> list[Binding]:
        bindings = []
        for block in form_blocks(groups, index, state or self.state, stepping=stepping):
            with naming(block.name):
                bindings.append(Binding(block, groups[index], index, self._kernel))
        return bindings

    def _plan(self, index: int, group: Group) -> list[Binding]:
        """The group's bindings, kept for as long as its options and parameters stay the same."""
        params = group["params"]
        traits = [(p.grad is None, p.requires_grad, p.dtype, p.device, p.shape) for p in params]
        plan = self._plans.get(index)
        if (
            plan
            and traits == plan.traits
            and all(map(operator.is_, fixed_objects(group), plan.objects))
        ):
            return plan.bindings
        self._agree()
        if plan is None and index == 0:
            check_trainer()
        if plan is None:
            check_network_defaults(self)
        plan = None  # so that its buffers are freed before the new ones are made
        self._plans.pop(index, None)
        bindings = self._for_stepping(self._rebind(index))
        self._plans[index] = _Plan(fixed_objects(group), traits, bindings)
        return bindings

    def _for_stepping(self, bindings: list[Binding]) -> list[Binding]:
        return bindings if self._is_warming_up else bundled(bindings, self._kernel)

    def _rebind(self, index: int, *, stepping: bool = True) -> list[Binding]:
        """Check a group that the user may have edited, and bind it as `form_blocks` does."""
        group = self.param_groups[index]
        check_keys(group, self.defaults | {key: group[key] for key in SAMPLER_WIDE}, self._kind)
        group.update(checked({key: group[key] for key in _FIXED if key in group}))
        check_parameters(group, index)
        self._match_state_to_groups()
        return self._bind(self.param_groups, index, stepping=stepping)

    profile_hook_step: Any = staticmethod(with_hooks)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], Loss]) -> Loss: ...

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:
        """Take one step from the gradients. An error leaves the parameters as they were.

        Args:
            closure: if given, it is called once, first, to compute those gradients.

        Returns:
            What the closure returned.

        Notes:
            **Which parameters move.** One whose ``grad`` is None stays put, unless it has a prior,
            or a set or a matrix ties it to others that move. Its gradient then counts as zero. A
            frozen parameter never moves. With ``lr=0`` nothing changes, not even the noise to come,
            and there is no draw.

            **The set.** After a step each parameter is in its set, in its own dtype, even if it was
            outside before. The exception is a kinetic or transformed step with ``nonfinite="skip"``
            on an accelerator, which never waits to look at the values.

            **Kinds of tensor.** Sparse gradients are made dense, since every element gets noise.
            float16 and bfloat16 parameters are stepped through float32 master weights. On a device
            without float64, the few solves that need it run on the CPU. A gradient of the wrong
            shape, a tensor whose storage was freed and a parameter made by ``expand`` are refused.

            **Warnings.** Each of these gives one `SamplerWarning`:

            - A step that is far too large for the set or the gradient. That there is no warning
              does not show that the step is small enough.
            - A closure that returns an infinite or NaN loss on the CPU. The step follows the
              gradient alone, and would not keep out of that region.
            - A network with ``num_data=1``, no prior, no ``weight_decay`` and no set, unless the
              temperature is 0. A model counts as a network if two of its trainable parameters are
              matrices or kernels whose shapes let one feed the other.
            - A parameter that "needs more precision". Either a step's noise is less than 3 to 6
              spacings of its values, or a change of variables cannot come near enough to the wall,
              or a half-precision parameter's draws take only a handful of values. Subtract a
              constant from it, or keep it in float64. The last case is looked for only among up to
              1,024 elements a chain and while lr stays the same, and may take thousands of steps to
              show.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            self._step_outside_graphs()
        else:
            is_trial = self._warm_up_end() is None  # a warm-up may try points with no density
            self._step()
            if loss is not None and not is_trial:
                self._monitor.check_loss(loss)
        return loss

    def _step(self) -> None:
        recording = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # no_grad() would add a tenth to a small model's step
        try:
            self._advance()
        finally:
            torch._C._set_grad_enabled(recording)

    _step_outside_graphs = torch._disable_dynamo(_step)

    def _advance(self) -> None:
        bindings, rates = self._due()
        self._take_step(bindings, rates, self._gradients(bindings))

    def _due(self) -> tuple[list[Binding], list[Rates]]:
        """The bindings that a step moves, and the rates of each."""
        bindings, all_rates = [], []
        for index, group in enumerate(self.param_groups):
            rates = read_rates(group)
            for binding in self._plan(index, group) if rates.lr else ():
                bindings.append(binding)
                all_rates.append(rates)
        return bindings, all_rates

    def _prepare(
        self, bindings: list[Binding], rates: list[Rates], gradients: list[list[Tensor]]
    ) -> tuple[list[PendingStep], Tensor | None]:
        """The steps, and the flags of `screen`. If it raises, nothing has changed."""
        steps = list(map(Binding.propose, bindings, rates, gradients))
        return steps, screen(steps)

    def _take_step(
        self, bindings: list[Binding], rates: list[Rates], gradients: list[list[Tensor]]
    ) -> None:
        steps, moving = self._prepare(bindings, rates, gradients)
        for step in steps:
            step.commit(moving)
        self._count_step(bindings, moving)
        record = self._monitor.count if self._is_warming_up else self._monitor.record
        for step in steps:
            record(step)

    def _count_step(self, bindings: Sequence[Binding], moving: Tensor | None = None) -> None:
        """Advance the clock of these bindings' groups, which are in order."""
        last = None
        for binding in bindings:
            if binding.index != last:
                last = binding.index
                binding.group["step"] += 1
                if moving is not None:
                    self._monitor.record_skips(last, moving)

    def _gradients(self, bindings: Sequence[Binding]) -> list[list[Tensor]]:
        """For each binding, its tensors' gradients of ``loss - log(prior) / num_data``.

        They may be the parameters' own ``grad``, so they must not be written to.
        """
        return gradients_of(bindings)

    def _check_groups(self) -> None:
        """Raise unless the groups' options, taken together, define a law to sample."""

    def _warm_up_end(self) -> int | None:
        """The last step of the warm-up inside `step`; 0 if it has none, and None until it ends."""
        return 0

    def _end_warm_up(self) -> None:
        """End the warm-up inside `step`, as `tune` has done its work."""

    def _saved_warm_up(self) -> dict[str, Any] | None:
        """The warm-up inside `step` as plain data, if there is one."""
        return None

    def _load_warm_up(self, saved: dict[str, Any] | None) -> None:
        """Restore the warm-up from what `_saved_warm_up` returned."""

    def _last_statistics(self) -> dict[str, Tensor]:
        """The `STATISTICS` of each chain's last step, if the sampler has any."""
        return {}

    def _last_loss(self) -> Tensor | None:
        """The loss at the last draw, if the sampler keeps it."""
        return None

    def diagnostics(self) -> dict[str, int]:
        """Return the counts since the start of the run. On an accelerator, this waits for it.

        With ``nonfinite="skip"`` on an accelerator, steps never look at the values, so only this
        call gives the warnings that depend on them.

        Returns:
            A dict of these totals.

            - ``steps``: the sampler's steps.
            - ``moves``: the steps of each vector of each chain.
            - ``wall_contacts``: the moves that met the wall.
            - ``missed_rays``: the moves whose skew ray back to the set missed it.
            - ``capped_solves``: the moves that stopped at ``max_iterations``.
            - ``skipped``: the steps of chains that ``nonfinite="skip"`` left out.
            - ``divergences``: the moves whose gradient was suddenly far too large for the step.
        """
        for plan in self._plans.values():
            for binding in plan.bindings:
                if binding.never_waits:
                    self._monitor.check_rounding(binding, may_be_last=True)
        counts = [self._monitor.counts(index) for index in range(len(self.param_groups))]
        totals = dict(zip(COUNTS, map(sum, zip(*counts, strict=True)), strict=True))
        totals["skipped"] = max(of_group[COUNTS.index("skipped")] for of_group in counts)
        return {"steps": steps_taken(self)} | totals

    def state_dict(self) -> dict[str, Any]:
        """Return the sampler as plain data, for ``torch.load(..., weights_only=True)``.

        It holds the sets, priors, skews, tuned settings, master weights and the position in the
        noise. It also holds the centres of `CenteredNormal` and ``Ball(center="start")``, so a
        resumed run stays centred on the first run's start. It holds no code.

        Each group carries ``"format": 4``. Versions 1 to 3 load too, and later releases will load
        all four.

        With ``lr="auto"`` the state has two more tensors of each parameter's size, for the whole
        run. Until the warm-up ends, a statistical model's checkpoint also holds all its gradients
        so far, up to 256 MiB.
        """
        self._match_state_to_groups()
        with self.register_state_dict_post_hook(Sampler._export, prepend=True):
            return super().state_dict()

    def _export(self: Any, packed: dict[str, Any]) -> None:
        packed["state"] = {key: dict(state) for key, state in packed["state"].items()}
        packed["param_groups"] = [
            checkpoint.export_group(saved, group["params"], self._kind, self._monitor.counts(index))
            for index, (saved, group) in enumerate(
                zip(packed["param_groups"], self.param_groups, strict=True)
            )
        ]
        if (warm_up := self._saved_warm_up()) is not None:
            checkpoint.attach(packed["param_groups"][0], warm_up=warm_up)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. One that does not fit is refused, with nothing changed.

        Load the model's weights from the same step. Given the same batches, the run then continues
        bit for bit on the same machine and release.

        Args:
            state_dict: what `state_dict` returned.

        Notes:
            **Your own code.** If a prior, set or skew is a function or a class of your own, pass
            the same one to the constructor before loading. Otherwise loading raises an error.

            **Within a warm-up.** The checkpoint decides whether the sampler is warming up, whatever
            lr it was made with. A warm-up resumes bit for bit too, also from a pickle or a deep
            copy. For a statistical model, the first step after loading replays the saved gradients.
            If they were too many to keep, the warm-up starts again with a warning.

            **Distributed checkpoints.** ``torch.distributed.checkpoint`` reads only the state that
            the sampler already has. So pass `CenteredNormal` and ``Ball(center="start")`` to the
            constructor again, or loading raises an error. A run that extrapolates loses its last
            gradient, unless the new sampler has ``extrapolate=True``. So may a tuned
            `ReflectedSGHMC` on a network, unless it has ``lr="auto"``. Such a run goes on with the
            right law, but not bit for bit.
        """
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        saved = state_dict["param_groups"]
        if len(saved) != len(self.param_groups):
            raise ValueError(
                f"the checkpoint has {len(saved)} groups, not {len(self.param_groups)}"
            )
        groups, state = [], {}
        for index, (packed, current) in enumerate(zip(saved, self.param_groups, strict=True)):
            groups.append(checkpoint.import_group(packed, current, index, self._kind))
            for key, param in zip(packed["params"], current["params"], strict=True):
                state[param] = checkpoint.import_state(state_dict["state"].get(key, {}), param)
        checkpoint.require_starts(centered_parameters(groups), state, self.state)
        for index in range(len(groups)):
            self._bind(groups, index, state=state)  # which raises if the options do not fit
        for current, group in zip(self.param_groups, groups, strict=True):
            current.clear()  # in place, for those who hold a group
            current.update(group)
        self._load_warm_up(checkpoint.attached(saved[0]).get("warm_up"))
        self.state.clear()
        self.state.update(state)
        for param in state:
            self._create_state(param)
        self.defaults.update({key: groups[0][key] for key in SAMPLER_WIDE})
        self._plans.clear()
        self._monitor.restore([packed["counts"] for packed in saved])
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        kept = {
            key: getattr(self, key) for key in ("_monitor", "_seed_chosen", "_agreed", "_built")
        }
        return super().__getstate__() | kept | {"_plans": {}, "warm_up": self._saved_warm_up()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what older pickles lack: the transform (version 1), the prior and the warm-up."""
        super().__setstate__({key: value for key, value in state.items() if key != "warm_up"})
        self._load_warm_up(state.get("warm_up"))
        for options in (self.defaults, *self.param_groups):
            options.setdefault("transform", False)
            options.setdefault("prior", None)


def fixed_objects(group: Group) -> list[Any]:
    """The objects that a group's bindings are built from, to be compared by identity."""
    return [group, *map(group.get, _FIXED), *group["params"]]


def steps_taken(sampler: Sampler) -> int:
    """The run's clock: its steps with a gradient and a positive lr, across checkpoints."""
    return max(group["step"] for group in sampler.param_groups)
