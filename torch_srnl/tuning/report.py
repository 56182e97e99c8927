"""What a warm-up found and chose."""

from __future__ import annotations

import math
from dataclasses import dataclass

_TREATMENTS_SHOWN = 12
"""The most sets that a printed report lists."""

_BIASES_SHOWN = 6
"""The most biases that it lists."""


@dataclass(frozen=True)
class TuningReport:
    """What `tune` or ``lr="auto"`` has found and chosen. Print it for a summary.

    Attributes:
        lr: each group's step size.
        skew: a word on each group's J.
        preconditioner: a word on each group's D.
        bias: the target for the relative error of sds, and of means in sds. It is 0 for
            `ReflectedHMC`.
        gradients: the number of gradients that the warm-up took.
        hessian_products: always 0, as the warm-up takes no second derivatives.
        condition_number: that of the fitted covariance; None beyond ``dense_limit``.
        gradient_noise: the variance of minibatch noise over the curvature, in the worst direction.
        wall_contact: the share of steps that touched a wall.
        autocorrelation_time: predicted steps for each effective sample of the slowest parameter.
            It is good to a factor of about 2, and is NaN or None if the warm-up could not tell.
        notes: anything that deserves attention.
        treatments: for each set, how its wall is dealt with.
        leapfrog_steps: the mean length of a trajectory of `ReflectedHMC`; otherwise None.
        acceptance_rate: the share of those trajectories that were accepted; otherwise None.
        aim: whether the bias is that of the ``"worst"`` direction, or the ``"average"`` one.
        biases: for each of `tune`'s ``functions``, and each large tensor's total that was measured:
            its name, the size of its bias in its own sds, and the standard error of that.
        extrapolates: whether the steps extrapolate the gradient.

    Example:
        >>> x = torch.zeros(8, 2, requires_grad=True)
        >>> report = tune(PSGLD([x], 1e-3, chains=8), lambda: x.square().sum() / 2)
        >>> round(report.lr[0], 1), report.notes
        (0.2, ())
    """

    lr: tuple[float, ...]
    skew: tuple[str, ...]
    preconditioner: tuple[str, ...]
    bias: float
    gradients: int
    hessian_products: int
    condition_number: float | None
    gradient_noise: float
    wall_contact: float
    autocorrelation_time: float | None
    notes: tuple[str, ...]
    treatments: tuple[str, ...] = ()
    leapfrog_steps: float | None = None
    acceptance_rate: float | None = None
    aim: str = "worst"
    biases: tuple[tuple[str, float, float], ...] = ()
    extrapolates: bool = False

    def __str__(self) -> str:
        aim = f"a bias of {self.bias:.0%}" if self.bias else "exact sampling"
        lines = [f"Tuned for {aim}, with {self.gradients} gradients."]
        if self.aim == "average":
            lines = [f"Tuned for {aim} at most on average, with {self.gradients} gradients."]
        for index, (lr, skew, preconditioner) in enumerate(
            zip(self.lr, self.skew, self.preconditioner, strict=True)
        ):
            lines.append(
                f"  group {index}: lr {lr:.3g}, skew {skew}, preconditioner {preconditioner}"
            )
        facts = {
            "leapfrog steps in a trajectory": self.leapfrog_steps,
            "acceptance rate": self.acceptance_rate,
            "condition number": self.condition_number,
            "gradient noise over curvature": self.gradient_noise,
            "share of moves that touch the wall": self.wall_contact,
            "steps for an effective sample, predicted": self.autocorrelation_time,
        }
        lines += [f"  {treatment}" for treatment in self.treatments[:_TREATMENTS_SHOWN]]
        if len(self.treatments) > _TREATMENTS_SHOWN:
            lines.append(f"  and {len(self.treatments) - _TREATMENTS_SHOWN} more sets")
        for name, value in facts.items():
            if value is not None and not math.isnan(value):
                lines.append(f"  {name}: {value:.3g}")
        if self.extrapolates:
            lines.append("  the gradient is extrapolated, to remove the bias of first order")
        for name, size, error in self.biases[:_BIASES_SHOWN]:
            lines.append(f"  bias of {name}: {size:.2f} sd, give or take {error:.2f}")
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])
