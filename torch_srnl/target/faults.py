"""What to tell a user whose loss has no value in places, or whose steps diverge on it."""

from __future__ import annotations

from torch_srnl.core.messages import advise

TOLERATED_REFUSALS = 0.01
"""The share of moves at which a loss may raise, as a factorisation does now and then."""

TOLERATED_UNDEFINED = 0.001
"""The share of moves at which a gradient may be NaN or infinite, as at a point on a wall."""


def explain_refusals(error: str) -> str:
    """The warning for a closure that raises too often. ``error`` is the text of its last error."""
    advice = advise("If the loss has no value there, rule those points out by a set.")
    return (
        "the closure keeps raising at some points, and each time every chain stays where it was. "
        f"{advice} The last error was {error}"
    )


def explain_infinite_loss() -> str:
    """The warning for a Langevin chain that has reached a point where the loss is not finite."""
    advice = advise("Rule such points out by a set, or use ReflectedHMC, which rejects them.")
    return (
        "the loss is infinite or NaN at a point that a chain has reached. A Langevin step sees "
        f"only the gradient, so the draws will not keep out of that region. {advice}"
    )


def reparametrise(walled: bool) -> str:
    """Advice on divergences that a shorter step does not cure."""
    advice = (
        "The posterior of a hierarchical model may be a funnel: write the model in its "
        "non-centred form, or give its scales a prior that keeps them from zero."
    )
    if walled:
        advice += " A density that blows up at the wall needs a Box, a Simplex or Ordered."
    return advice
