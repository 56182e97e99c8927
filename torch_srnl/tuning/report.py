"""What a warm-up found and chose."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Findings:
    """What is learnt of the target; None where the method does not find out."""

    condition_number: float | None = None
    gradient_noise: float = 0.0
    flat_directions: int = 0
    convex: bool = True
    limited_by_wall: bool = False
    autocorrelation_time: float | None = None


@dataclass(frozen=True)
class TuningReport:
    """The result of `tune`; print it.

    Attributes:
        lr, skew, preconditioner: for each group, its step size and a word on its J and its D.
        bias: the target for the relative error of sds, and of means in sds.
        gradients, hessian_products: calls of the closure, and second derivatives taken.
        condition_number: of the curvature along the wall; None for a large target.
        gradient_noise: the variance of minibatch noise over the curvature, in the worst direction.
        wall_contact: the share of moves that touched the wall.
        autocorrelation_time: predicted steps for each effective sample; None for a large target.
        notes: anything that deserves attention.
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

    def __str__(self) -> str:
        products = (
            f"{self.hessian_products} Hessian products"
            if self.hessian_products
            else "their differences"
        )
        lines = [
            f"Tuned for a bias of {self.bias:.0%}, with {self.gradients} gradients and {products}."
        ]
        for index, own in enumerate(zip(self.lr, self.skew, self.preconditioner, strict=True)):
            lines.append("  group {}: lr {:.3g}, skew {}, preconditioner {}".format(index, *own))
        facts = {
            "condition number": self.condition_number,
            "gradient noise over curvature": self.gradient_noise,
            "share of moves that touch the wall": self.wall_contact,
            "steps for an effective sample, predicted": self.autocorrelation_time,
        }
        lines += [f"  {name}: {value:.3g}" for name, value in facts.items() if value is not None]
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])
