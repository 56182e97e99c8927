"""A model's prior and its likelihood, which tempering needs apart."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import pyro
import torch
from torch import Tensor

from torch_srnl.inference.forms import Point
from torch_srnl.inference.priors import DrawablePrior
from torch_srnl.inference.pyro.handlers import CONTINUOUS, DETERMINISTIC, FACTOR, OBSERVED, Site
from torch_srnl.inference.pyro.joint import JointDensity
from torch_srnl.inference.pyro.supports import bijection
from torch_srnl.priors import LogPrior


class Split:
    """Parts a model's density into a prior and a likelihood.

    The prior has the latent sites up to the last continuous one. The likelihood has the rest.
    """

    def __init__(self, joint: JointDensity) -> None:
        self._joint = joint
        *_, self._last = (
            name
            for name, site in joint.prototype.items()
            if site.kind == CONTINUOUS or (site.kind == DETERMINISTIC and site.counts)
        )
        sites = joint.up_to(self._last)
        self._of_prior = [k for k, site in sites.items() if site.kind not in (OBSERVED, FACTOR)]

    def prior(self) -> LogPrior:
        """The prior. It can be drawn from, unless a mask or a scale changes its density."""
        if all(_is_plain(self._joint.prototype[name]) for name in self._of_prior):
            return DrawablePrior(self._log_prior, self._draw)
        return self._log_prior

    def log_likelihood(self, /, **point: Tensor) -> Tensor:
        joint, sites = self._joint, self._joint.call(point).sites
        if joint.discrete:
            return joint.log_joint(sites) - joint.log_joint(self._within_prior(sites))
        others = (site for k, site in sites.items() if site.counts and k not in self._of_prior)
        zero = next(iter(point.values())).new_zeros(())
        return reduce(torch.add, (site.log_prob().sum() for site in others), zero)

    def _log_prior(self, point: Point) -> Tensor:
        """The log prior. Validation is off, as the data's law may be invalid at its points."""
        with pyro.validation_enabled(False):
            sites, corrections = self._joint.call(point, until=self._last)
            return reduce(torch.add, corrections, self._joint.log_joint(self._within_prior(sites)))

    def _draw(self) -> Point:
        point, latents = {}, self._joint.latents

        def choose(name: str, law: Any) -> Tensor:
            value = law.sample()
            if name in latents:
                parameter, way = latents[name]
                point[parameter] = bijection(law).inv(value) if way == "bijection" else value
            return value

        with pyro.validation_enabled(False):
            self._joint.program.run(choose, until=self._last)
        return point

    def _within_prior(self, sites: Mapping[str, Site]) -> dict[str, Site]:
        return {name: sites[name] for name in self._of_prior}


def _is_plain(site: Site) -> bool:
    if site.kind == DETERMINISTIC:
        return not site.counts
    is_unscaled = not isinstance(site.scale, Tensor) and site.scale == 1
    return is_unscaled and site.counts and site.whole_mask() is None
