"""What all the samplers share: torch's optimizer contract."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_srnl.core import checks
from torch_srnl.core.messages import about, advise, naming, warn
from torch_srnl.core.tensors import holds_data
from torch_srnl.optim import checkpoint
from torch_srnl.optim.block import HALF, check_parameters, form_blocks, name_of, state_tensor
from torch_srnl.optim.frameworks import check_trainer, refuse_zero
from torch_srnl.optim.hooks import with_hooks
from torch_srnl.optim.monitor import COUNTS, Monitor
from torch_srnl.optim.moves import Move
from torch_srnl.optim.options import DECLARED, SAMPLER_WIDE, Group, check_keys, checked, read_rates
from torch_srnl.optim.processes import agree_on_seed, world

_FIXED = (*DECLARED, *SAMPLER_WIDE, "boundary", "scope", "nonfinite", "backend", "max_iterations")
"""The options that moves are built from; they are rebuilt if one is replaced."""


class Sampler(Optimizer):
    """The base of `SRNSGLD`, `PSGLD` and `ReflectedSGHMC`.

    A step first prepares every block's move and only then writes any, so an error leaves the
    parameters as they were.
    """

    _kind: ClassVar[str]
    _move: ClassVar[type[Move]] = Move

    def __init__(self, params: ParamsT, options: Group) -> None:
        refuse_zero()
        options = checked(options)
        checks.choice("processes", options["processes"], ("replicated", "independent"))
        if options["chains"] is not None:
            options["chains"] = checks.integer("chains", options["chains"], at_least=1)
        self._seed_chosen = options["seed"] is not None
        seed = options["seed"] if self._seed_chosen else int(torch.randint(2**62, (), device="cpu"))
        options["seed"] = checks.integer("seed", seed)
        self._plans: dict[int, tuple[list[Any], list[Any], list[Move]]] = {}
        self._monitor, self._agreed, self._built = Monitor(), False, False
        super().__init__(params, options)  # adds the groups; none is moved until all are valid
        self._built = True
        self._agree()
        self._enter_sets(range(len(self.param_groups)))

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, moving its parameters into its set if they start outside."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        check_keys(param_group, self.defaults, self._kind)
        super().add_param_group(checked(param_group) | {"step": 0})
        index, group = len(self.param_groups) - 1, self.param_groups[-1]
        try:
            check_parameters(group, index)
            if self._built:
                self._enter_sets([index])
        except Exception:
            self.param_groups.pop()
            raise
        for param in group["params"]:
            self._create_state(param)

    def _create_state(self, param: Tensor) -> None:
        """Made at once: ``torch.distributed.checkpoint`` would take a step to fill an empty
        state."""
        self.state[param]["sampled"] = True
        if param.dtype in HALF:
            state_tensor(self.state[param], "master", param, param)

    def _match_state_to_groups(self) -> None:
        """Follow a wrapper that has swapped the groups' tensors, as Accelerate does for FSDP2."""
        params = {param for group in self.param_groups for param in group["params"]}
        for param in self.state.keys() - params:
            del self.state[param]
        for param in params - self.state.keys():
            self._create_state(param)

    @torch.no_grad()
    def _enter_sets(self, indices: Any) -> None:
        entering = []
        for move in (move for index in indices for move in self._moves(index)):
            region, block = move.dynamics.region, move.block
            if region is not None and block.count and holds_data(block.like):
                with naming(block.name):
                    points = block.read()
                    if not points.isfinite().all():
                        raise ValueError("it starts at a NaN or infinite value")
                    if not region.contains(points).all():
                        entering.append((move, region.project(points)))
        if entering:
            move = entering[0][0]
            warn(
                f"parameters start outside their set and are moved inside; the first is "
                f"{move.block.name}, in {move.group['constraint']}"
            )
        for move, points in entering:
            move.block.assign(points)

    def _agree(self) -> None:
        """Give replicas one noise stream, as soon as there is a process group."""
        if self._agreed or self.defaults["processes"] == "independent" or world()[1] == 1:
            return
        shapes = [tuple(param.shape) for group in self.param_groups for param in group["params"]]
        seed, processes = agree_on_seed(self.param_groups[0]["seed"], self._seed_chosen, shapes)
        for options in (self.defaults, *self.param_groups):
            options.update(seed=seed, processes=processes)
        self._agreed = True

    def _moves(
        self, index: int, group: Group | None = None, *, stepping: bool = False
    ) -> list[Move]:
        group = self.param_groups[index] if group is None else group
        moves = []
        for block in form_blocks(group, index, self.state, stepping=stepping):
            with naming(block.name):
                moves.append(self._move(block, group, index))
        return moves

    def _plan(self, index: int, group: Group) -> list[Move]:
        """The group's moves, kept for as long as its options and its parameters stay the same."""
        objects = [group, *map(group.get, _FIXED), *group["params"]]
        traits = [
            (p.grad is None, p.requires_grad, p.dtype, p.device, p.shape) for p in group["params"]
        ]
        plan = self._plans.get(index)
        if plan is None or traits != plan[1] or not all(map(operator.is_, objects, plan[0])):
            self._agree()
            if plan is None and index == 0:
                check_trainer()
            check_keys(group, self.defaults | {key: group[key] for key in SAMPLER_WIDE}, self._kind)
            group.update(checked({key: group[key] for key in _FIXED if key in group}))
            check_parameters(group, index)
            self._match_state_to_groups()
            self._plans.pop(index, None)
            objects = [group, *map(group.get, _FIXED), *group["params"]]
            plan = self._plans[index] = (objects, traits, self._moves(index, stepping=True))
        return plan[2]

    profile_hook_step: Any = staticmethod(with_hooks)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the parameters' gradients; a closure, if given, computes them
        first."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            self._step_outside_graphs()
        else:
            self._step_without_hooks()
        return loss

    def _step_without_hooks(self) -> None:
        with torch.no_grad():
            self._step()

    _step_outside_graphs = torch._disable_dynamo(_step_without_hooks)

    def _step(self) -> None:
        moves, drifts, groups = [], [], {}
        for index, group in enumerate(self.param_groups):
            rates = read_rates(group)
            for move in self._plan(index, group) if rates.lr else ():
                moves.append(move)
                try:
                    drifts.append(move.prepare(rates))
                except Exception as error:
                    about(move.block.name, error)
                    raise
                groups[index] = group
        known, chains = self._screen(moves, drifts)
        events = [move.commit(chains) for move in moves]
        for index, group in groups.items():
            group["step"] += 1
            if chains is not None:
                self._monitor.record_skips(index, chains)
        for move, own_events, drift in zip(moves, events, known, strict=True):
            self._monitor.record(move, own_events)
            self._monitor.check_step(move, drift, own_events)

    def _screen(self, moves: list[Move], drifts: list[Any]) -> tuple[list[Any], Tensor | None]:
        """The drifts as far as the host knows them, and which chains move if not all do."""
        remote = [k for k, drift in enumerate(drifts) if not isinstance(drift, float)]
        known = (
            [drift if isinstance(drift, float) else None for drift in drifts] if remote else drifts
        )
        if remote and any(moves[k].group["nonfinite"] == "raise" for k in remote):
            device = drifts[remote[0]].device
            fetched = torch.stack([drifts[k].to(device) for k in remote]).tolist()  # the one wait
            for k, drift in zip(remote, fetched, strict=True):
                known[k] = drift
        if math.inf not in known and None not in known:
            return known, None
        for move, drift in zip(moves, known, strict=True):
            if drift == math.inf and move.group["nonfinite"] == "raise":
                raise FloatingPointError(self._explain(move))
        flags = [move.finite_chains() for move in moves]
        device = drifts[remote[0]].device if remote else flags[0].device
        return known, reduce(operator.and_, (flag.to(device) for flag in flags))

    def _explain(self, move: Move) -> str:
        unchanged = "nothing was changed. " + advise(
            "Lower lr, or pass nonfinite='skip' to skip such steps."
        )
        block = move.block
        for kind, tensors in (("gradient", block.gradients()), ("value", block.values())):
            for place, tensor in zip(block.places, tensors, strict=True):
                if not tensor.isfinite().all():
                    name = name_of(move.group, move.index, place)
                    return f"the {kind} of {name} is NaN or infinite; {unchanged}"
        elsewhere = ", or its gradient is not finite in another shard" if move.shard else ""
        return f"the step of {block.name} overflows{elsewhere}; {unchanged}"

    def _named_parameters(self) -> dict[str, Tensor]:
        """Those that are not frozen, under their own names or under their places."""
        named: dict[str, Tensor] = {}
        for index, group in enumerate(self.param_groups):
            places = (f"group{index}.param{place}" for place in range(len(group["params"])))
            named.update(zip(group.get("param_names", places), group["params"], strict=True))
        return {name: p for name, p in named.items() if p.requires_grad or type(p) is Tensor}

    def diagnostics(self) -> dict[str, int]:
        """Totals since the start of the run. On an accelerator, this waits for it.

        ``moves`` counts the steps of every vector; ``wall_contacts``, ``missed_rays`` and
        ``capped_solves`` count those with that event. ``skipped`` counts steps of chains.
        """
        counts = [self._monitor.counts(index) for index in range(len(self.param_groups))]
        totals = dict(zip(COUNTS, map(sum, zip(*counts, strict=True)), strict=True))
        return {"steps": steps_taken(self)} | totals | {"skipped": max(own[-1] for own in counts)}

    def state_dict(self) -> dict[str, Any]:
        """The sampler as plain data, for ``torch.load(..., weights_only=True)``."""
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

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. One that does not fit is refused, with nothing changed."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        saved = state_dict["param_groups"]
        if len(saved) != len(self.param_groups):
            raise ValueError(
                f"the checkpoint has {len(saved)} groups, not {len(self.param_groups)}"
            )
        groups, state = [], {}
        for index, (own, current) in enumerate(zip(saved, self.param_groups, strict=True)):
            groups.append(checkpoint.import_group(own, current, index, self._kind))
            self._moves(index, groups[-1])
            for key, param in zip(own["params"], current["params"], strict=True):
                state[param] = checkpoint.import_state(state_dict["state"].get(key, {}), param)
        for current, group in zip(self.param_groups, groups, strict=True):
            current.clear()  # in place, for those who hold a group
            current.update(group)
        self.state.clear()
        self.state.update(state)
        for param in state:
            self._create_state(param)
        self.defaults.update({key: groups[0][key] for key in SAMPLER_WIDE})
        self._plans.clear()
        self._monitor.restore([own["counts"] for own in saved])
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("_monitor", "_seed_chosen", "_agreed", "_built")}
        return super().__getstate__() | own | {"_plans": {}}


def as_sampler(optimizer: Any) -> Sampler:
    """The sampler itself, also from inside the wrappers of Lightning and Accelerate."""
    inner = optimizer
    while inside := {"optimizer", "_optimizer"} & set(getattr(inner, "__dict__", ())):
        inner = vars(inner)[inside.pop()]
    if not isinstance(inner, Sampler):
        raise TypeError(f"expected SRNSGLD, PSGLD or ReflectedSGHMC, got {type(inner).__name__}")
    return inner


def steps_taken(sampler: Sampler) -> int:
    """The run's clock: its steps with a gradient and a positive lr, across checkpoints."""
    return max(group["step"] for group in sampler.param_groups)
