"""The one page of TensorBoard that shows a run: scores, then traces, then the sampler's health."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

Charts = dict[str, list[Any]]

_FIRST = ("accuracy", "mse")

_HEALTH = {
    "step size": "sampler/lr",
    "share of moves at the wall": "sampler/wall_contact_rate",
    "divergences, capped solves and skipped steps": "sampler/(divergences|capped_solves|skipped)",
}
_IF_AUTOMATIC = {"warming up (1) or sampling (0)": "sampler/warming_up"}
_IF_EXACT = {"acceptance rate": "sampler/acceptance_rate"}
_OF_LADDER = {
    "log evidence": "tempering/log_evidence$",
    "its standard error": "tempering/log_evidence_se",
    "round trips": "tempering/round_trips",
    "log10 of beta, by rung": "ladder/log10_beta",
    "swaps rejected, by rung": "ladder/swap_rejection",
    "moves accepted, by rung": "ladder/acceptance_rate",
}
_TEMPERING_TAGS = ("tempering/", "ladder/")
_IF_DIAGNOSED = {"least ESS": "diagnostics/min_ess", "largest R-hat": "diagnostics/max_r_hat"}


def band_tags(name: str) -> tuple[str, str]:
    """Of the mean over the chains, less and plus their sd."""
    return f"~bands/{name}/low", f"~bands/{name}/high"


def layout(
    scores: Mapping[str, bool],
    traces: Iterable[str],
    *,
    exact: bool,
    automatic: bool,
    diagnosed: bool,
) -> dict[str, Charts]:
    """``scores`` says for each name whether it has a band."""
    names = sorted(scores, key=lambda name: [not name.startswith(first) for first in _FIRST])
    others = [name for name in names if not name.startswith(_TEMPERING_TAGS)]
    ladder = _OF_LADDER if others != names else {}
    health = (_IF_AUTOMATIC if automatic else {}) | _HEALTH
    health |= (_IF_EXACT if exact else {}) | (_IF_DIAGNOSED if diagnosed else {})
    sections = {
        "Scores: the mean over chains, within one sd": {
            name: ["Margin", [name, *band_tags(name)]]
            if scores[name]
            else _lines(re.escape(name) + "$")
            for name in others
        },
        "The ladder": {title: _lines(pattern) for title, pattern in ladder.items()},
        "Traces of each chain": {label: _lines(re.escape(f"trace/{label}/")) for label in traces},
        "Health of the sampler": {title: _lines(pattern) for title, pattern in health.items()},
    }
    return {title: charts for title, charts in sections.items() if charts}


def _lines(pattern: str) -> list[Any]:
    return ["Multiline", [f"^{pattern}"]]
