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
from torch_srnl.optim.adoption import report_of, start_sampling, unmoved_names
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
"""The default of `SRNSGLD`, which does not count as a skew that the user chose."""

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
    """How far an automatic warm-up has come, whichever method runs it."""

    limit: int | None
    """The ``warmup`` that was passed."""

    steps: int = 0
    end: int | None = None
    """The sampler's step at which it ended."""

    report: TuningReport | None = None
    saved: dict[str, Any] = field(default_factory=dict)
    """The method's state from a checkpoint, under its name, until the next step resumes it."""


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
        """Whether the next step still belongs to the warm-up of ``lr="auto"``, and so is no draw.

        It is always false with a number for lr. Once it is false, the sampler steps as if you had
        passed the chosen settings yourself. Collectors and `CyclicalSchedule` wait for that, and a
        collector's ``burn_in`` counts from there. Each group's ``"lr"`` is a number at all times.

        Notes:
            **The bound.** After ``warmup`` steps the best settings so far are kept, and a warning
            says what had not settled. A statistical model's warm-up does not hurry to meet the
            bound, so a low one only cuts it short.

            **Two kinds of warm-up.** A model gets the one for networks, which is `tune`'s
            ``aim="average"``, if it is sharded or if two of its weights have shapes that let one
            feed the other. Up to 256 parameters a chain, both layers must also have a bias. Any
            other model counts as a statistical one. To choose for yourself, call `tune`.

            **Schedulers.** Make a scheduler at once, as for any optimizer. The warm-up then leaves
            lr to it, and puts the step's size into the preconditioner. So lr starts from a nominal
            ``1e-3``, at which the sampler takes the step that the warm-up chose. ``OneCycleLR``
            takes that step at ``max_lr``. ``CyclicLR`` takes it at ``base_lr``, and longer ones for
            the rest of its cycle. Both need ``cycle_momentum=False``, except with `ReflectedSGHMC`.
            A torch scheduler's clock runs during the warm-up, and only a network's trial steps
            follow its factor.

            **Trial points.** A statistical model's parameters hold trial points in the set, some of
            which are taken back, so the loss may jump. An error that the loss raises there reaches
            your loop. If the gradient there is infinite at every loss scale, a ``GradScaler`` skips
            all further steps. So give each parameter a set on which the loss has a value. Otherwise
            a gradient that is not finite only takes a trial step back; ``nonfinite`` applies to the
            first gradient, and to all those of a network.

            **Changes meanwhile.** If you freeze or thaw a parameter, the warm-up starts again with
            a warning. A statistical model's also does if you overwrite a parameter, or change a
            group's set, prior, ``num_data`` or temperature. It starts again silently if a parameter
            gets its first gradient late. A parameter with no prior that never gets one is left out,
            with a warning. To thaw parameters after the end, add them as a new group. `tune` ends
            the warm-up, and `check_bias` is refused during it.

            **What it checks.** It makes those of `tune`'s checks that need only the gradients. So
            it cannot find a gradient that is not the loss's, an infinite loss, an error that keeps
            coming or a deeper mode. It finds a flat direction only by the chains' drift.
        """
        return self._progress is not None and self._progress.end is None

    @property
    def warmup_report(self) -> TuningReport | None:
        """The `TuningReport` of the warm-up of ``lr="auto"``.

        It is None until the warm-up ends, if `tune` has ended it, and with a number for lr.
        """
        return self._progress.report if self._progress else None

    def _warm_up_end(self) -> int | None:
        return 0 if self._progress is None else self._progress.end

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. During a run, it joins at the present step.

        Parameters that start outside their set are moved strictly inside, with one warning. A key
        that resembles an option, such as ``"constraints"``, is an error, and other keys are kept.
        Both hold for the constructor's groups too.

        With ``lr="auto"`` the warm-up starts again for all groups, even if it had ended, and may
        take ``warmup`` steps again.

        Args:
            param_group: a dict with ``"params"``, and any options of the group's own.
        """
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
        """Take one step of the warm-up, and return what there is to warn of."""
        faults = self._follow_freezing(progress)
        bindings, _ = self._due()
        if not bindings:
            return faults
        _require_temperature(*(binding.group for binding in bindings))
        size = sum(binding.block.size_of_chain for binding in bindings)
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
        findings.spent, findings.is_network = f"warmup={limit}", isinstance(method, NetworkWarmUp)
        findings.unmoved = unmoved_names(possible_bindings(self), bindings)
        start_sampling(self)
        on_average, bias = findings.is_network, TuningOptions().bias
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
        """Return the method of the last step or of a checkpoint, or None and any reason why."""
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
        """Start the warm-up that suits the model: a network's, or a statistical model's."""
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
