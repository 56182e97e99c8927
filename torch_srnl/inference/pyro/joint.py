"""A model's joint density, as a function of the parameters that the sampler moves."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_srnl.inference.forms import Point
from torch_srnl.inference.pyro.factors import Factor, Shapes, conditional, eliminate, padded
from torch_srnl.inference.pyro.handlers import DISCRETE, Program, Site, StructureError
from torch_srnl.inference.pyro.supports import bijection, stated_support, unwrapped

_UNCONSTRAINED = "_unconstrained"
"""Ends the name of a parameter that is not its site's value."""


class Latent(NamedTuple):
    """How a continuous site gets its value from a parameter."""

    parameter: str
    way: Literal["set", "bijection", "test"]
    """With "set" and "test" the parameter is the value. The sampler keeps it in the support with
    "set", and with "test" the density is zero outside the support."""

    @classmethod
    def by_bijection(cls, name: str, taken: Collection[str]) -> Latent:
        parameter = name + _UNCONSTRAINED
        while parameter in taken:
            parameter += "_"
        return cls(parameter, "bijection")


class Call(NamedTuple):
    """The sites of one call, and the terms that the parameters add, such as log Jacobians."""

    sites: dict[str, Site]
    corrections: list[Tensor]


@dataclass
class JointDensity:
    """The density of the continuous sites and the data, with the discrete sites summed out.

    Attributes:
        prototype: the sites of one call without enumeration, which every call must match.
        unused: for some continuous sites, flags for the elements that are masked out and that
            nothing depends on. They would have no law, so they get that of their distribution,
            which leaves the law of the others as it is.
    """

    program: Program
    prototype: dict[str, Site]
    latents: dict[str, Latent]
    unused: dict[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.discrete = [name for name, site in self.prototype.items() if site.kind == DISCRETE]
        counting = [site for site in self.prototype.values() if site.counts]
        self.batch_axes = max((len(batch_shape(site)) for site in counting), default=0)
        plates = [-axis for site in self.prototype.values() for axis in site.plates]
        self.batch_axes = max([self.batch_axes, *plates])

    def log_density(self, /, **point: Tensor) -> Tensor:
        """The log density of the sampler's parameters, with their Jacobians."""
        sites, corrections = self.call(point)
        return reduce(torch.add, corrections, self.log_joint(sites))

    def call(
        self, point: Point, states: Mapping[str, Tensor] | None = None, until: str | None = None
    ) -> Call:
        """Run the model. The discrete sites are enumerated, unless their states are given."""
        corrections = []

        def choose(name: str, law: Any) -> Tensor | None:
            if name in self.discrete:
                return None if states is None else states[name]
            if name not in self.latents:
                raise StructureError(name)
            parameter, way = self.latents[name]
            value = given = point[parameter].to(self.prototype[name].value.dtype)
            if way == "bijection":
                onto = bijection(law)
                value = onto(given)
                corrections.append(onto.log_abs_det_jacobian(given, value).sum())
            elif way == "test":
                is_inside = stated_support(law).check(value)
                corrections.append(is_inside.all().to(value.dtype).log())
                value = value.where(is_inside, bijection(law)(torch.zeros_like(value)))
            is_reshaped = not self.discrete and law.batch_shape + law.event_shape != value.shape
            if is_reshaped or value.shape != self.prototype[name].value.shape:
                raise StructureError(name)
            return value

        enumerates = self.discrete and states is None
        sites = self.program.run(choose, self.batch_axes if enumerates else None, until)
        require_same_sites(sites, self.prototype if until is None else self.up_to(until))
        return Call(sites, corrections)

    def up_to(self, last: str) -> dict[str, Site]:
        """The prototype's sites until that one."""
        return dict(islice(self.prototype.items(), list(self.prototype).index(last) + 1))

    def log_joint(self, sites: Mapping[str, Site]) -> Tensor:
        """The density in the model's own variables."""
        if self.discrete:
            factors = eliminate(list(self.factors(sites).values()), self.shapes(sites))
            terms = [factor.values for factor in factors]
        else:
            terms = list(self._terms(sites).values())
        sums = [term.sum() if term.ndim else term for term in terms]
        return (
            reduce(torch.add, sums) if sums else sites[next(iter(self.latents))].value.new_zeros(())
        )

    def log_likelihood(self, sites: Mapping[str, Site], names: Collection[str]) -> Point:
        """The log likelihood of each element of the named sites. Sites with none are left out."""
        if not self.discrete:
            return {name: sites[name].log_prob() for name in names}
        factors, shapes, found = self.factors(sites), self.shapes(sites), {}
        for name in names:
            others = [factor for other, factor in factors.items() if other != name]
            if (values := conditional(factors[name], others, shapes)) is not None:
                found[name] = values.reshape(batch_shape(self.prototype[name]))
        return found

    def factors(self, sites: Mapping[str, Site]) -> dict[str, Factor]:
        """Each site's log density, as a factor over the discrete sites."""
        return {
            name: Factor.of(term, sites[name].variables, self.batch_axes)
            for name, term in self._terms(sites).items()
        }

    def shapes(self, sites: Mapping[str, Site]) -> Shapes:
        """The batch shape of each discrete site, by its number."""
        return {
            variable_number(sites[name]): padded(batch_shape(self.prototype[name]), self.batch_axes)
            for name in self.discrete
            if name in sites
        }

    def _terms(self, sites: Mapping[str, Site]) -> dict[str, Tensor]:
        terms = {name: site.log_prob() for name, site in sites.items() if site.counts}
        for name, is_unused in self.unused.items():
            site, base = sites[name], unwrapped(sites[name].law)
            own = base.log_prob(site.value).where(is_unused, 0.0)
            event_axes = len(site.law.event_shape) - len(base.event_shape)
            terms[name] = terms[name] + (own.flatten(-event_axes).sum(-1) if event_axes else own)
        return terms


def variable_number(site: Site) -> int:
    """The number under which an enumerated site appears in the factors."""
    assert site.axis is not None
    return site.variables[site.axis]


def batch_shape(site: Site) -> torch.Size:
    """The shape of the site's log density."""
    value = site.value.shape[: max(site.value.ndim - len(site.law.event_shape), 0)]
    return torch.broadcast_shapes(
        site.law.batch_shape, value, *map(_shape, (site.mask, site.scale))
    )


def require_same_sites(sites: Mapping[str, Site], prototype: Mapping[str, Site]) -> None:
    """Raise unless both calls have the same sites, of the same kinds."""
    for name in (*sites, *prototype):
        if name not in sites or name not in prototype or sites[name].kind != prototype[name].kind:
            raise StructureError(name)


def _shape(value: object) -> torch.Size:
    return value.shape if isinstance(value, Tensor) else torch.Size()
