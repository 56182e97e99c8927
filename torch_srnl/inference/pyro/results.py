"""From the sampler's draws to those of the model's sites, with its data and their likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.inference.forms import Point
from torch_srnl.inference.pyro.handlers import DETERMINISTIC, OBSERVED, Site, calling_models
from torch_srnl.inference.pyro.inspection import Inspection, fixed_mask
from torch_srnl.inference.pyro.joint import batch_shape
from torch_srnl.inference.pyro.supports import unwrapped
from torch_srnl.posterior.checked import CheckedSamples
from torch_srnl.posterior.derived import ModelSamples, Observations
from torch_srnl.posterior.export import SAMPLE_DIMS
from torch_srnl.posterior.pointwise import at_each_draw

_MOST_KEPT = 2**25
"""A pointwise log likelihood of more numbers is worked out only when it is asked for."""


class Reader:
    """Reads a model's sites off the sampler's parameters. It is made before the run."""

    @torch.no_grad()
    def __init__(self, inspection: Inspection) -> None:
        self._joint, self._start = joint, start = inspection.joint, inspection.start
        sites, _ = joint.call(start)
        self._deterministic = _deterministic_sites(inspection, sites)
        observed = {k: s for k, s in joint.prototype.items() if s.kind == OBSERVED and s.counts}
        self._data = {name: _data(site) for name, site in observed.items()}
        self._dims = {name: _dims(site) for name, site in joint.prototype.items()}
        self._pointwise = list(joint.log_likelihood(sites, observed))
        self._masks: dict[str, Tensor] = {}
        for name, site in observed.items():
            if (mask := fixed_mask(name, inspection.probes)) is not None:
                self._leave_out_masked(name, site, mask.cpu())
            elif site.whole_mask() is not None and name in self._pointwise:
                self._pointwise.remove(name)
            if not all(_is_same(each[name].value, site.value) for each in inspection.probes):
                del self._data[name]  # it observes a function of the latent sites
        self._left_out = [name for name in observed if name not in self._pointwise]

    def samples(self, run: CheckedSamples) -> ModelSamples:
        """The run's draws as values of the model's sites, with its observations."""
        joint, draws = self._joint, dict(run)
        changed = [name for name, latent in joint.latents.items() if latent.way == "bijection"]
        derived = [*changed, *self._deterministic]

        def values(point: Point) -> Point:
            sites = self._sites(point)
            return {name: sites[name].value for name in derived}

        found = draws | (at_each_draw(values, draws) if derived else {})
        tensors = {
            name: found[name].to(site.value.dtype)
            for name, site in joint.prototype.items()
            if name in joint.latents or name in derived
        }
        size = sum(batch_shape(joint.prototype[name]).numel() for name in self._pointwise)
        later = partial(self._log_likelihood, draws)
        observations = Observations(
            self._data,
            later() if size * run.chains * run.draws <= _MOST_KEPT else later,
            self._left_out,
        )
        return ModelSamples(run, tensors, joint.latents, observations, self._dims)

    def _sites(self, point: Point) -> dict[str, Site]:
        return self._joint.call({k: v.to(self._start[k].device) for k, v in point.items()}).sites

    def _log_likelihood(self, draws: Point) -> Point:
        def terms(point: Point) -> Point:
            return self._joint.log_likelihood(self._sites(point), self._pointwise)

        with calling_models():
            found = at_each_draw(terms, draws) if self._pointwise else {}
        return {k: v[:, :, self._masks[k]] if k in self._masks else v for k, v in found.items()}

    def _leave_out_masked(self, name: str, site: Site, mask: Tensor) -> None:
        """Masked elements are no observations, so the others are put in one row."""
        shape, event = batch_shape(site), site.law.event_shape
        mask = mask.reshape(mask.shape + (1,) * len(unwrapped(site.law).event_shape))
        mask = mask.expand(shape + event).reshape(*shape, -1).any(-1)
        if not mask.all():
            self._masks[name], self._data[name] = mask, self._data[name][mask]
            self._dims[name] = []


def _deterministic_sites(inspection: Inspection, enumerated: Mapping[str, Site]) -> list[str]:
    """The deterministic sites that depend on no discrete one. It warns of the others."""
    joint = inspection.joint
    names = [name for name, site in joint.prototype.items() if site.kind == DETERMINISTIC]
    varying = set()
    for probe in inspection.probes if joint.discrete and names else ():
        sites, _ = joint.call(
            inspection.start, {name: probe[name].value for name in joint.discrete}
        )
        varying |= {k for k in names if not _is_same(sites[k].value, enumerated[k].value)}
    if varying:
        warn(
            f"the deterministic sites {sorted(varying)} depend on discrete sites, which are summed "
            "out, so the draws do not have them"
        )
    return [name for name in names if name not in varying]


def _is_same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, equal_nan=True)


def _data(site: Site) -> Tensor:
    return site.value.detach().expand(batch_shape(site) + site.law.event_shape).to("cpu", copy=True)


def _dims(site: Site) -> list[str | None]:
    """The names of the plates along the first axes of the site's value."""
    shape = tuple(batch_shape(site))
    if site.kind == DETERMINISTIC and site.value.shape[: len(shape)] != shape:
        return []  # its plates do not expand its value
    plates = [site.plates.get(axis, (None, 0))[0] for axis in range(-len(shape), 0)]
    return [f"{name}_" if name in SAMPLE_DIMS else name for name in plates]
