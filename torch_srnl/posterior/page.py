"""The one page of TensorBoard that shows a run: three questions, and then single weights."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

Charts = dict[str, list[Any]]

SETTLED = "1. Has it settled?"
MIXING = "2. Is it mixing?"
GOOD = "3. Is it any good?"
LADDER = "The ladder"
WEIGHTS = "Single weights"

_CHARTS = {
    SETTLED: {
        "energy": "energy$",
        "loss": "loss$",
        "norm of each layer": "layers/norm/",
        "temperature by layer (1 is right)": "layers/temperature/",
        "step size": "sampler/lr",
        "warming up (1) or sampling (0)": "sampler/warming_up",
    },
    MIXING: {
        "predictions' R-hat: worst, median": "predictions/(max|median)_r_hat",
        "predictions' least ESS": "predictions/min_ess",
        "largest R-hat": "diagnostics/max_r_hat",
        "least ESS": "diagnostics/min_ess",
        "acceptance rate": "sampler/acceptance_rate",
        "share of moves at the wall": "sampler/wall_contact_rate",
        "the same for each layer": "layers/wall_contact_rate/",
        "diverged, capped, skipped": "sampler/(divergences|capped_solves|skipped)",
    },
    GOOD: {
        "ensemble's accuracy": "ensemble/accuracy",
        "ensemble's MSE": "ensemble/mse",
        "ensemble's log loss": "ensemble/log_loss",
        "one draw's accuracy": "one_draw/accuracy",
        "one draw's MSE": "one_draw/mse",
        "one draw's log loss": "one_draw/log_loss",
    },
    LADDER: {
        "log evidence": "tempering/log_evidence$",
        "its standard error": "tempering/log_evidence_se",
        "round trips": "tempering/round_trips",
        "log10 of beta, by rung": "ladder/log10_beta",
        "swaps rejected, by rung": "ladder/swap_rejection",
        "moves accepted, by rung": "ladder/acceptance_rate",
    },
}
"""By section and title, the pattern with which the tags of a chart's lines begin."""

_OWN_TAGS = re.compile(
    "|".join(["sampler/", *(tags for charts in _CHARTS.values() for tags in charts.values())])
)
_FIRST = ("accuracy", "mse")


def band_tags(name: str) -> tuple[str, str]:
    """The tags of a band's two edges, which lie one sd below and above the mean over the chains."""
    return f"~bands/{name}/low", f"~bands/{name}/high"


def layout(tags: Mapping[str, bool], traces: Iterable[str]) -> dict[str, Charts]:
    """The page's charts by section, with none that would be empty.

    Args:
        tags: for each tag that has been logged, whether it has a band.
        traces: the labels of the elements that are traced.
    """
    sections: dict[str, Charts] = {}
    for section, charts in _CHARTS.items():
        found = {title: [t for t in tags if re.match(it, t)] for title, it in charts.items()}
        sections[section] = {title: _chart(own, tags) for title, own in found.items() if own}
    scores = [name for name in tags if not _OWN_TAGS.match(name)]
    for name in sorted(scores, key=lambda name: [not name.startswith(it) for it in _FIRST]):
        sections[GOOD][name] = _chart([name], tags)
    sections[WEIGHTS] = {
        label: ["Multiline", ["^" + re.escape(f"trace/{label}/")]] for label in traces
    }
    return {title: charts for title, charts in sections.items() if charts}


def _chart(names: Collection[str], is_banded: Mapping[str, bool]) -> list[Any]:
    first, *others = names
    if is_banded[first] and not others:
        return ["Margin", [first, *band_tags(first)]]
    return ["Multiline", ["^(" + "|".join(map(re.escape, names)) + ")$"]]
