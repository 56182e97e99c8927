"""What a warm-up learns of its target, and what it has to tell the user."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor

from torch_srnl.core.messages import advise
from torch_srnl.target import Target
from torch_srnl.target.checks import wrong_gradients
from torch_srnl.target.faults import explain_infinite_loss, explain_refusals, reparametrise

_LEAST_ACCEPTANCE = 0.05
"""An exact sampler that accepts fewer trajectories is as good as frozen."""

_NOISE_THAT_LIMITS = 2.0
"""Gradient noise of this many times the curvature cuts the step to a third."""


@dataclass
class Findings:
    """What a warm-up has found. A text field is empty if there is nothing to report."""

    unsettled: str = "the chains had not reached the bulk"
    """What the warm-up was still waiting for; empty once it has finished."""

    spent: str = ""
    """The limit that ended it early, if one did."""

    has_settings: bool = True
    """False if it ended before it had any."""

    flat: str = ""
    """The parameters in which the loss is flat in some direction."""

    deserted: str = ""
    """The parameters in which the chains have left a deeper mode."""

    unmoved: str = ""
    """The parameters that never got a gradient."""

    undefined: str = ""
    """The parameters whose gradient is NaN or infinite in places where the loss is not."""

    apart: str = ""
    """The parameters in which the chains disagree."""

    wrong_gradient: str = ""
    """The parameters whose gradient does not match the changes of the loss."""

    refusal: str = ""
    """The error that the loss raises at many points."""

    is_unchecked: bool = False
    """Whether the loss comes from batches that could not be replayed to check its gradient."""

    infinite_loss: bool = False
    """Whether a Langevin chain has reached a point at which the loss is not finite."""

    divergences: float = 0.0
    """The share of the moves that diverged, if it is too large, and otherwise 0."""

    has_walls: bool = False
    is_coupled: bool = False
    """Whether one parameter sets the width of others, so that its shift limits the step."""

    step_too_large: bool = False
    too_slow_to_measure: bool = False
    condition_number: float | None = None
    gradient_noise: float = 0.0
    wall_contact: float = 0.0
    autocorrelation_time: float | None = None
    acceptance_rate: float | None = None
    leapfrog_steps: float | None = None
    on_average: bool = False
    """Whether the bias is that of the average direction, as in a network."""

    is_network: bool = False
    """Whether the model has hidden layers, so that advice on hierarchical models does not apply."""

    biases: tuple[tuple[str, float, float], ...] = ()
    """The measured biases, as in `TuningReport`."""

    far_off: dict[str, float] = field(default_factory=dict)
    """The quantities whose bias is surely beyond their limit, with that bias, the worst first."""

    unmeasured: str = ""
    """The user's functions whose bias is not known well enough."""

    are_totals_unchecked: bool = False

    def check_gradient(self, target: Target, start: Tensor, end: Tensor) -> None:
        """Compare the gradient with the loss on the way between two positions."""
        wrong = wrong_gradients(target, start, end)
        self.is_unchecked = wrong is None
        self.wrong_gradient = "" if wrong is None else target.describe(wrong)

    def faults(self) -> Iterator[str]:
        """The reasons, if any, not to trust the draws that will follow."""
        yield from self.lasting_faults()
        yield from self.doubts()

    def lasting_faults(self) -> Iterator[str]:
        """The faults that no diagnostic of the draws would show."""
        if self.wrong_gradient:
            advice = advise(
                "Return the very loss that backward() was called on.",
                on_model="Look for a detach(), a NumPy call, a comparison or rounding.",
            )
            yield (
                f"the gradient of {self.wrong_gradient} does not match the changes of the loss, "
                f"and the steps follow the gradient. {advice}"
            )
        if self.unmoved:
            advice = advise("Look for a detach(), or freeze what is not to be sampled.")
            yield f"the loss gives {self.unmoved} no gradient, so it is not sampled. {advice}"
        if self.undefined:
            advice = advise(
                on_model="A common cause is a torch.where whose unused branch is undefined: clamp "
                "that branch's input. If the loss has no value there, rule those points out by a "
                "set."
            )
            yield (
                f"the gradient of {self.undefined} is NaN or infinite at points that the chains "
                f"reach, so the draws will miss that region. {advice}"
            )
        if self.refusal:
            yield explain_refusals(self.refusal)
        if self.infinite_loss:
            yield explain_infinite_loss()
        if self.step_too_large:
            advice = advise("Lower lr, or let tune choose it.")
            yield f"the step that was kept is too large for the bias target. {advice}"
        yield from self._on_sums()
        if self.deserted:
            advice = advise(
                "Start all the chains in that mode to sample it, or use ReflectedHMC, whose "
                "warm-up keeps each chain in its own."
            )
            yield (
                f"the warm-up has carried chains out of a deeper mode, in {self.deserted}. No "
                f"chain is left there, so the draws may miss much of the mass. {advice}"
            )

    def doubts(self) -> Iterator[str]:
        """The faults that a long run confirms or clears by its own R-hat, ESS and divergences."""
        is_stuck = self.acceptance_rate is not None and self.acceptance_rate < _LEAST_ACCEPTANCE
        if is_stuck and not self.divergences:
            advice = advise("Let tune choose lr. If it did, try float64, or another start.")
            share = f"{self.acceptance_rate:.1%}"
            yield f"only {share} of the trajectories are accepted, so the chains stick. {advice}"
        yield from self._on_mixing()
        if self.divergences and not self.undefined:
            on_model = "" if self.is_network else reparametrise(self.has_walls)
            advice = advise("Lower lr.", on_model=on_model)
            share = f"{self.divergences:.2%}"
            yield (
                f"{share} of moves diverge at the step that was kept, so draws may be wrong. "
                f"{advice}"
            )

    def notes(self) -> Iterator[str]:
        """What else deserves attention."""
        if self.too_slow_to_measure:
            yield "mixing is too slow for the warm-up to measure it: run until summary() is quiet"
        if self.are_totals_unchecked:
            yield "sums of many parameters were not checked, and may be off by more than the bias"
        if self.is_unchecked:
            yield "the gradient was not checked against the loss, as no batch could be drawn twice"
        if self.is_coupled:
            yield "one parameter sets the width of others, and its shift limits the step"
        if self.gradient_noise > _NOISE_THAT_LIMITS:
            yield "minibatch noise limits the step; larger batches or a ControlVariate raise it"
        if self.on_average:
            yield "a few stiff directions may be far wider, so trust predictions and not weights"
            yield "a network mixes slowly, so draw for several times as long as the warm-up took"

    def _on_sums(self) -> Iterator[str]:
        if self.far_off:
            (name, size), *others = self.far_off.items()
            more = f", and {len(others)} more such quantities are off too" if others else ""
            advice = advise(
                "If you will report it, pass it to tune in functions= and let that choose lr, or "
                "use ReflectedHMC, which is exact."
            )
            yield f"{name} is off by about {size:.2g} of its posterior sd{more}. {advice}"
        if self.unmeasured:
            advice = advise(
                "With minibatches, use larger ones or a ControlVariate. Otherwise use more chains, "
                "raise steps or any limit that was reached, or run check_bias."
            )
            yield (
                f"the bias of {self.unmeasured} could not be measured well enough to hold it to "
                f"the target. {advice}"
            )

    def _on_mixing(self) -> Iterator[str]:
        if self.flat:
            advice = advise(
                on_model="Check the loss's sign, and give it a prior or a set; if it has one, "
                "rescale it or use float64."
            )
            yield (
                f"the loss is flat in a direction of {self.flat}, so the posterior may be "
                f"improper, and the chains will drift and disagree. {advice}"
            )
        if self.unsettled:
            advice = advise("Raise that limit, or call tune to go on from where the chains are.")
            kept = "The best settings so far were kept"
            kept = kept if self.has_settings else "The sampler's settings are as they were"
            yield f"stopped at {self.spent} while {self.unsettled}. {kept}. {advice}"
        if self.flat or self.unsettled:
            return
        if self.apart:
            advice = advise(
                on_model="Compare their traces. If they lie in different modes, weigh those by "
                "sample(..., tempering=True), or rule all but one out with a set such as Ordered; "
                "if they are only slow, run until summary() is quiet."
            )
            yield f"the chains disagree after the warm-up, in {self.apart}. {advice}"
        elif self.too_slow_to_measure and self.is_coupled and self.is_network:
            advice = advise('Pass aim="average" to tune, and judge the network by its predictions.')
            yield f"the network mixes too slowly for the warm-up to cover its posterior. {advice}"
        elif self.too_slow_to_measure and self.is_coupled:
            advice = advise(
                on_model="Write a hierarchical model in its other form (centred or non-centred), "
                "or give its scales a prior that keeps them from zero. ReflectedHMC may also do "
                "better."
            )
            yield (
                "the posterior is a funnel that the warm-up could not cover: one parameter sets "
                f"the width of others, so the draws may miss its narrow end. {advice}"
            )
