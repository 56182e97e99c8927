"""Draws that have been judged against a goal, and that show themselves as a summary."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import torch

from torch_srnl.posterior import diagnostics
from torch_srnl.posterior.convergence import bulk_ess, r_hat, tail_ess
from torch_srnl.posterior.samples import Samples
from torch_srnl.posterior.summary import elements_of, picked_elements

if TYPE_CHECKING:
    import pandas as pd

_MOST_JUDGED = 2000
"""The most elements to judge. Of more, evenly spaced ones are taken, as in `Samples.summary`."""

_MOST_SHOWN = 24
"""The most rows in the table that a result prints."""

_ROUNDING_UNITS = 8
"""An element that varies by fewer units of rounding is constant, as a correlation's diagonal is."""

_WIDTH = 100
"""The width in characters to which printed text is wrapped."""

_FORMATS = {
    **dict.fromkeys(("mean", "sd", "q5", "q50", "q95"), "{:.4g}"),
    "mcse_mean": "{:.2g}",
    **dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}"),
    "r_hat": "{:.3f}",
}


class Convergence(NamedTuple):
    """The worst values over the elements that vary, and where they are. NaN if none can be told."""

    ess: float = math.nan
    r_hat: float = math.nan
    slowest: str = ""
    most_apart: str = ""


def convergence_of(samples: Samples) -> Convergence:
    """The least ESS, of the bulk or the tails, and the largest R-hat among the sampled elements."""
    labels, values = elements_of(samples, None, _MOST_JUDGED)
    picked = picked_elements(samples, None, _MOST_JUDGED).items()
    spacings = [torch.finfo(samples._fields[name].dtype).eps for name, at in picked for _ in at]
    low, high = values.flatten(0, 1).aminmax(dim=0)
    is_constant = high - low <= _ROUNDING_UNITS * values.new_tensor(spacings) * high.abs()
    varying = (~is_constant).nonzero()[:, 0]
    if not len(varying):
        return Convergence()
    values = values[..., varying]
    ess, slowest = torch.minimum(bulk_ess(values), tail_ess(values)).min(0)
    largest, most_apart = r_hat(values).max(0)
    names = (labels[varying[place]] for place in (slowest, most_apart))
    return Convergence(float(ess), float(largest), *names)


class TemperingResult(NamedTuple):
    """What a tempered run adds to its draws."""

    log_evidence: float
    log_evidence_se: float
    round_trips: int
    ladder: dict[str, list[float]]


class CheckedSamples(Samples):
    """What `sample` returns.

    Attributes:
        converged: whether the draws met the goal for the ESS and R-hat. With tempering, the
            ladder must also have mixed in the warm-up.
        warnings: the text of each warning that the run gave.
        interrupted: whether Ctrl-C ended it.
        log_evidence, log_evidence_se: with tempering, the logarithm of the likelihood's mean
            under the prior on the set, and its standard error. These and the next are else None.
        round_trips: how often a state has gone from the prior to the posterior and back.
        ladder: lists with each rung's ``beta``, its ``swap_rejection`` with the rung below, and
            the ``acceptance_rate`` of its trajectories.
    """

    interrupted = False
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    round_trips: int | None = None
    ladder: dict[str, list[float]] | None = None

    def __init__(
        self,
        samples: Samples,
        converged: bool,
        warnings: tuple[str, ...],
        tempering: TemperingResult | None = None,
    ) -> None:
        vars(self).update(vars(samples), **(tempering._asdict() if tempering else {}))
        self.converged, self.warnings = converged, warnings

    def __repr__(self) -> str:
        table = self._table()
        warnings = (
            textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ")
            for text in self.warnings
        )
        headline = textwrap.fill(self._headline(len(table)), _WIDTH)
        return "\n".join([headline, table.to_string(), *warnings])

    def _repr_html_(self) -> str:
        table = self._table()
        warnings = (f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        headline = f"<p>{html.escape(self._headline(len(table)))}</p>"
        # These classes keep a notebook from reading dollar signs in names as mathematics.
        parts = ['<div class="tex2jax_ignore mathjax_ignore">', headline, table.to_html()]
        return "\n".join([*parts, *warnings, "</div>"])

    def _headline(self, rows: int) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        chains = "One chain" if self.chains == 1 else f"{self.chains} chains"
        headline = f"{chains} of {self.draws} draws, {verdict}."
        if self.ladder is not None:
            headline += (
                f" The log evidence is {self.log_evidence:.2f} ± {self.log_evidence_se:.2f}, from "
                f"{len(self.ladder['beta'])} rungs and {self.round_trips} round trips."
            )
        total = sum(math.prod(self._fields[name].shape) for name in self._chosen(None))
        more = f" Here are {rows} of the {total} elements; summary() has more."
        return headline + (more if rows < total else "")

    def _table(self) -> pd.DataFrame:
        """The summary with its numbers as text. It does not warn, as the warnings are printed below
        it."""
        labels, values = elements_of(self, None, _MOST_SHOWN)
        table = diagnostics.summarise(values, labels)[list(_FORMATS)]
        return table.apply(lambda column: column.map(_FORMATS[column.name].format))
