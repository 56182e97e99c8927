"""The samplers that step from given gradients, and their warm-up inside ``step()``."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.precision import without_autocast
from torch_srnl.optim.access import possible_bindings
from torch_srnl.optim.adoption import report_of, take_up
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.block import state_tensor
from torch_srnl.optim.budget import default_gradients
from torch_srnl.optim.layers import is_network, is_surely_network
from torch_srnl.optim.network import MEAN_SQUARE, NetworkWarmUp, measured_bindings, wall_contact
from torch_srnl.optim.options import AUTO, Group
from torch_srnl.optim.replay import ReplayableWarmUp
from torch_srnl.optim.sampler import Sampler, steps_taken
from torch_srnl.optim.thermostat import LAST_GRADIENT
from torch_srnl.tuning import TuningOptions, TuningReport

_FIRST_LR = 1e-3
"""What the groups hold until the first step, and what a scheduler then takes for its base."""

_FEWEST_STEPS = 20
"""A shorter warm-up could not measure the gradients' noise."""

_DEFAULT_SKEW = 1.0

_FITTED = ("preconditioner", "skew")
"""The options whose fitted values have the size of a group's vector."""

_DISTURBED = (
    "the parameters or their groups' options were changed between two steps, so it starts again "
    "from here. It cannot settle while that goes on, so wait until sampler.warming_up is false"
)
_NOT_REPLAYED = (
    "it could not be replayed from the checkpoint, so it starts again from here. Either the "
    "model's weights are not those of that checkpoint, or the gradients were too many to keep"
)

_Method: TypeAlias = NetworkWarmUp | ReplayableWarmUp


@dataclass
class _Progress:
    """Of an automatic warm-up, apart from the method that runs it."""

    limit: int | None
    """The ``warmup`` that was passed."""

    steps: int = 0
    end: int | None = None
    """The sampler's step at which it ended."""

    report: TuningReport | None = None
    saved: dict[str, Any] = field(default_factory=dict)
    """What a checkpoint held of the method, under its name, until the next step takes it up."""


class LangevinSampler(Sampler):
    """A sampler that takes ``lr="auto"``."""

    # They have no defaults here, which would hide the sampler's own from Lightning's wrapper.
    _progress: _Progress | None
    _method: _Method | None
    _trainable: list[bool] | None
    """For each parameter, whether it required grad at the warm-up's last step."""

    def __init__(self, params: ParamsT, options: Group, warmup: int | None) -> None:
        self._progress = self._method = self._trainable = None
        if isinstance(options["lr"], str) and options["lr"] == AUTO:
            if warmup is not None:
                warmup = checks.integer("warmup", warmup, at_least=_FEWEST_STEPS)
            self._progress, options = _Progress(warmup), options | {"lr": _FIRST_LR}
        elif warmup is not None:
            raise ValueError(f"warmup={warmup!r} bounds the warm-up of lr='auto', so it needs that")
        super().__init__(params, options)

    @property
    def warming_up(self) -> bool:
        """Whether the steps still belong to the warm-up of ``lr="auto"``, and so are no draws."""
        return self._progress is not None and self._progress.end is None

    @property
    def warmup_report(self) -> TuningReport | None:
        """What the warm-up of ``lr="auto"`` found and chose, once it has ended."""
        return self._progress.report if self._progress else None

    def _warm_up_end(self) -> int | None:
        return 0 if self._progress is None else self._progress.end

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, moving its parameters into its set. With ``lr="auto"``, warm up again."""
        if self._progress is None or not isinstance(param_group, dict):
            super().add_param_group(param_group)
            return
        options = {key: value for key, value in param_group.items() if key != "lr"}
        _check_automatic(self.defaults | options, param_group.get("lr", AUTO))
        super().add_param_group(options)
        self._progress = _Progress(self._progress.limit)
        self._method = self._trainable = None

    def _create_state(self, param: Tensor) -> None:
        super()._create_state(param)
        if self._progress is not None:
            state_tensor(self.state[param], MEAN_SQUARE, param, None)
            state_tensor(self.state[param], LAST_GRADIENT, param, None)

    def _advance(self) -> None:
        progress = self._progress
        if progress is None or progress.end is not None:
            super()._advance()
            return
        self._is_warming_up = True
        try:
            faults = self._warm_up_step(progress)
        finally:
            self._is_warming_up = False
        for fault in faults:  # a warning may be an error, so it waits until all is set
            warn(f"the warm-up of lr='auto': {fault}")

    def _warm_up_step(self, progress: _Progress) -> list[str]:
        """Returns what there is to warn of."""
        faults = self._follow_freezing(progress)
        bindings, _ = self._due()
        if not bindings:
            return faults
        _require_temperature(*(binding.group for binding in bindings))
        size = sum(p.numel() // b.block.chains for b in bindings for p in b.block.params)
        limit = progress.limit or default_gradients(size, TuningOptions().steps)
        method, obstacles = self._continued(progress, bindings)
        faults += obstacles
        method = self._method = method or self._started(bindings, size, limit - progress.steps)
        before = steps_taken(self)
        try:
            with without_autocast(bindings[0].block.like.device):
                method.step(self)
        except BaseException:
            if isinstance(method, ReplayableWarmUp):  # the next step starts another
                self._method = None
            raise
        progress.steps += steps_taken(self) - before
        if not method.is_finished and progress.steps < limit:
            return faults
        return [*faults, *self._conclude(progress, method, limit)]

    def _conclude(self, progress: _Progress, method: _Method, limit: int) -> list[str]:
        """Freeze the settings, and return what there is to warn of."""
        bindings = measured_bindings(self) if isinstance(method, NetworkWarmUp) else method.bindings
        findings = method.conclude(bindings)
        findings.spent = f"warmup={limit}"
        moved = {name for binding in bindings for name in binding.block.names}
        names = [name for binding in possible_bindings(self) for name in binding.block.names]
        findings.unmoved = ", ".join(name for name in names if name not in moved)
        take_up(self)
        on_average, bias = isinstance(method, NetworkWarmUp), TuningOptions().bias
        if on_average:
            findings.wall_contact = wall_contact(self, bindings[0])
        progress.report = report_of(self, bindings, findings, bias, progress.steps, on_average)
        return list(findings.faults())

    def _follow_freezing(self, progress: _Progress) -> list[str]:
        """Start again if other parameters are frozen now, since D and J then fit no vector."""
        trainable = [p.requires_grad for group in self.param_groups for p in group["params"]]
        before, self._trainable = self._trainable, trainable
        if before in (None, trainable):
            return []
        for group in self.param_groups:
            group.update({key: self.defaults[key] for key in _FITTED if key in self.defaults})
        self._method, progress.saved = None, {}
        return [_DISTURBED]

    def _continued(
        self, progress: _Progress, bindings: list[Binding]
    ) -> tuple[_Method | None, list[str]]:
        """The method of the last step or of a checkpoint, or else why it cannot go on."""
        method, saved, progress.saved = self._method, progress.saved, {}
        if "network" in saved:
            method = NetworkWarmUp.resume(saved["network"], self._tuning_options())
        elif "replay" in saved:
            method = ReplayableWarmUp.resume(saved["replay"], self, self._tuning_options())
            if method is None:
                return None, [_NOT_REPLAYED]
        if not isinstance(method, ReplayableWarmUp):
            return method, []
        return (method.covering(self, bindings), []) if method.is_intact else (None, [_DISTURBED])

    def _started(self, bindings: list[Binding], size: int, budget: int) -> _Method:
        options = self._tuning_options()
        test = is_network if size > options.dense_limit else is_surely_network
        if test(self.param_groups) or any(binding.shard for binding in bindings):
            return NetworkWarmUp.start(bindings, options, budget, in_step=True)
        return ReplayableWarmUp(bindings, options)

    def _tuning_options(self) -> TuningOptions:
        skews = [group.get("skew") for group in self.param_groups]
        return TuningOptions(skew=any(each is not None and not _is(each, 0) for each in skews))

    def _end_warm_up(self) -> None:
        if self._progress is not None and self._progress.end is None:
            self._progress.end, self._progress.saved, self._method = steps_taken(self), {}, None

    def _saved_warm_up(self) -> dict[str, Any] | None:
        if self._progress is None:
            return None
        saved = asdict(self._progress)
        if self._method is not None:
            name = "network" if isinstance(self._method, NetworkWarmUp) else "replay"
            saved["saved"] = {name: self._method.saved()}
        return saved

    def _load_warm_up(self, saved: dict[str, Any] | None) -> None:
        self._progress = self._method = self._trainable = None
        if saved is not None:
            self._progress = _Progress(**saved)
            self._progress.report = saved["report"] and TuningReport(**saved["report"])


def _is(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number


def _check_automatic(options: Group, lr: Any) -> None:
    """Refuse what the warm-up would overwrite, since it would then have been passed in vain."""
    given = {
        "lr": not (isinstance(lr, str) and lr == AUTO),
        "preconditioner": options["preconditioner"] is not None,
        "skew": options.get("skew") is not None
        and not any(_is(options["skew"], each) for each in (0, _DEFAULT_SKEW)),
    }
    for name in filter(given.get, given):
        raise ValueError(
            f"lr='auto' chooses each group's {name}, so leave it out. To keep your own, pass a "
            f"number for lr, and call tune(sampler, closure, {name}=False)"
        )
    if options.get("local"):
        raise ValueError(
            "lr='auto' does not take local=True: pass a number, and call tune(sampler, closure)"
        )
    _require_temperature(options)


def _require_temperature(*groups: Group) -> None:
    if not all(group["temperature"] for group in groups):
        raise ValueError("lr='auto' needs a positive temperature: at 0 there is no law to sample")
