"""What a few calls show of a model: its sites, their sets, and a point to start from."""

from __future__ import annotations

import glob
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from torch_srnl.constraints import ConstraintLike, Intersection, as_convex_set
from torch_srnl.constraints.interior import leave_wall, move_inside
from torch_srnl.constraints.named import SetsByName, checked_constraint, joined_set
from torch_srnl.constraints.overlap import overlap
from torch_srnl.constraints.product import FactorSet, simplest_product
from torch_srnl.core.messages import first_line, naming
from torch_srnl.inference.forms import Point
from torch_srnl.inference.pyro import supports
from torch_srnl.inference.pyro.enumeration import check_enumeration, random_state
from torch_srnl.inference.pyro.handlers import CONTINUOUS, Program, Site, StructureError
from torch_srnl.inference.pyro.joint import JointDensity, Latent, require_same_sites
from torch_srnl.inference.starts import checked_start
from torch_srnl.target.density import REFUSALS

_PROBES = 4
"""So many calls at different points are compared, to see what varies."""

_ATTEMPTS = 100
"""The most points that are tried, both for the probes and for a start with a density."""

_WIDEST_SPREAD = 6.0
"""In unconstrained coordinates, the sd of the points that are tried grows from 1 to this."""

_PRIOR_DRAWS = 256
"""So many draws of a site's distribution show its range."""

_MOST_PRIOR_NUMBERS = 2**20
"""A large site gets fewer draws, which have about so many elements in all."""

Sites = dict[str, Site]


class Inspection(NamedTuple):
    """What `sample` needs, and the probes' sites."""

    joint: JointDensity
    start: Point
    constraint: ConstraintLike
    probes: list[Sites]


def inspect_model(
    program: Program, constraint: ConstraintLike, start: Mapping[str, Any] | None
) -> Inspection:
    """Call the model a few times, to find its sites, their sets and a start.

    It draws from torch's global generator, which the caller is to seed and to restore.
    """
    given = {} if start is None or start == {} else checked_start(start, None)
    probes = _probes(program, given)
    sites = {name: site for name, site in probes[0].items() if site.kind == CONTINUOUS}
    if not sites:
        raise ValueError("the model has no continuous latent site to sample")
    if unknown := [name for name in given if name not in sites]:
        raise ValueError(f"start has {unknown[0]!r}, but the sites to sample are {list(sites)}")

    declared = checked_constraint(constraint)
    named = declared.assign(sites) if isinstance(declared, SetsByName) else {}
    shared = None if isinstance(declared, SetsByName) else declared
    latents, sets = {}, {}
    for name, site in sites.items():
        with naming(f"the site {name!r}"):
            is_restricted = shared is not None or named.get(name) is not None
            latent, support = _plan(name, probes, is_restricted)
            latents[name] = latent
            sets[latent.parameter] = overlap(named.get(name), support, site.value.shape)
    if shared is not None:
        shapes = [site.value.shape for site in sites.values()]
        whole = joined_set({name: (sets[name], site.value.shape) for name, site in sites.items()})
        shared = overlap(shared, whole, [sum(shape.numel() for shape in shapes)])

    joint = JointDensity(program, probes[0], latents)
    point = _find_start(joint, given, sets, shared)
    joint.unused = _unused_elements(joint, probes)
    by_name = {glob.escape(name): each for name, each in sets.items() if each is not None}
    return Inspection(joint, point, shared if shared is not None else by_name or None, probes)


def _spreads() -> Iterator[float]:
    """The sds of the noise on the points that are tried: none at first, and then ever more."""
    yield 0.0
    yield from (_WIDEST_SPREAD ** (attempt / _ATTEMPTS) for attempt in range(_ATTEMPTS))


def _probes(program: Program, given: Point) -> list[Sites]:
    probes: list[Sites] = []
    errors = []
    for spread in _spreads():
        try:
            probes.append(_probe(program, {} if probes else given, spread))
        except REFUSALS as error:
            errors.append(error)
        if len(probes) == _PROBES:
            break
    if not probes:
        raise errors[0]
    for sites in probes:
        require_same_sites(sites, probes[0])
        for name, site in sites.items():
            if site.value.shape != probes[0][name].value.shape:
                raise StructureError(name)
    return probes


def _probe(program: Program, given: Point, spread: float) -> Sites:
    """One call. Its continuous values require gradients, which shows what depends on them."""

    def choose(name: str, law: Any) -> Tensor:
        with naming(f"the site {name!r}"), torch.no_grad():
            if supports.stated_support(law).is_discrete:
                return random_state(law)
            onto = supports.bijection(law)
            origin = _origin(law, onto)
            value = onto(origin + spread * torch.randn(origin.shape, device="cpu").to(origin))
            if name in given:
                value = _given_value(given[name], value, law)
        return value.clone().requires_grad_()

    return program.run(choose)


def _origin(law: Any, onto: Transform) -> Tensor:
    """Zero in unconstrained coordinates, or the nearest point in the range of the prior's draws.

    A typical draw would be no good start where the prior is vague, nor zero where it is far off.
    """
    shape = torch.Size([*law.batch_shape, *law.event_shape])
    count = min(_PRIOR_DRAWS, _MOST_PRIOR_NUMBERS // max(shape.numel(), 1) + 2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # as of a singular draw, which does no harm here
            draws = law.sample((count,))
    except NotImplementedError:  # as an improper prior raises
        tensors = [each for each in vars(supports.unwrapped(law)).values() if _is_real(each)]
        like = tensors[0] if tensors else torch.zeros((), device=torch.get_default_device())
        return like.new_zeros(onto.inverse_shape(shape))
    origin = draws.new_zeros(onto.inverse_shape(shape))
    with suppress(NotImplementedError, *REFUSALS):
        low, high = onto.inv(draws).aminmax(dim=0)
        origin = origin.clamp(low, high).nan_to_num(0.0, 0.0, 0.0)
    return origin


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _given_value(value: Tensor, like: Tensor, law: Any) -> Tensor:
    try:
        value = value.to(like).expand_as(like)
    except RuntimeError:
        raise ValueError(
            f"its shape is {tuple(like.shape)}, but its start has shape {tuple(value.shape)}"
        ) from None
    if not supports.stated_support(law).check(value).all():
        raise ValueError("its start lies outside its support")
    return value


def _plan(name: str, probes: Sequence[Sites], is_restricted: bool) -> tuple[Latent, FactorSet]:
    """How the site gets its value, and the set of its parameter."""
    site = probes[0][name]
    if not _has_moving_support(name, probes):
        with suppress(ValueError):
            support = supports.own_set(site.law, site.value.shape)
            # An intersection has no change of variables for a density that blows up at its wall.
            is_simple = not isinstance(getattr(support, "constraint", support), Intersection)
            if is_restricted or is_simple:
                return Latent(name, "set"), support
    if not is_restricted:
        return Latent.by_bijection(name, probes[0]), None
    if supports.is_interval(site.law):
        return Latent(name, "test"), None
    raise NotImplementedError(
        "it is sampled through a change of variables, so constraint= cannot act on it. Give the "
        "other sites their sets by name"
    )


def _has_moving_support(name: str, probes: Sequence[Sites]) -> bool:
    """Whether the site's bounds depend on other sites.

    A gradient shows most such bounds, and the probes show those that move in jumps.
    """
    first, *others = (supports.bounds(each[name].law, each[name].value) for each in probes)
    values = [site.value for site in probes[0].values() if site.kind == CONTINUOUS]
    for end in (end for end in first if end.requires_grad):
        gradients = torch.autograd.grad(end.sum(), values, retain_graph=True, allow_unused=True)
        if any(gradient is not None for gradient in gradients):
            return True
    return not all(all(map(torch.equal, first, ends)) for ends in others)


def _find_start(
    joint: JointDensity, given: Point, sets: Mapping[str, FactorSet], shared: FactorSet
) -> Point:
    """The first point inside the sets at which the density and its gradient are finite."""
    faults = []
    for spread in _spreads():
        try:
            sites = _probe(joint.program, given, spread) if spread else joint.prototype
            point = _inside(_parameters(joint, sites), sets, shared)
            if joint.discrete:
                check_enumeration(joint, point)
            fault = _fault(joint, point)
        except REFUSALS as error:
            fault = first_line(error)
        if not fault:
            return point
        faults.append(fault)
    raise ValueError(
        f"the model has no density at any of {len(faults)} points that were tried. At the first, "
        f"{faults[0]}. Check the data, or give values in start="
    )


@torch.no_grad()
def _parameters(joint: JointDensity, sites: Sites) -> Point:
    point = {}
    for name, (parameter, way) in joint.latents.items():
        value = sites[name].value.detach()
        is_changed = way == "bijection"
        point[parameter] = supports.bijection(sites[name].law).inv(value) if is_changed else value
    # A sampler's parameters share a dtype. Each site gets its value in its own.
    dtype = reduce(torch.promote_types, (each.dtype for each in point.values()))
    return {name: values.to(dtype) for name, values in point.items()}


def _inside(point: Point, sets: Mapping[str, FactorSet], shared: FactorSet) -> Point:
    def moved(values: Tensor, constraint: FactorSet) -> Tensor:
        if (whole := simplest_product([(constraint, values.shape)])) is None:
            return values
        region, vector = as_convex_set(whole), values.reshape(1, -1)
        inside = move_inside(region, vector, torch.finfo(values.dtype).eps)
        return leave_wall(region, inside).reshape(values.shape)

    if shared is None:
        return {name: moved(values, sets[name]) for name, values in point.items()}
    vector = moved(torch.cat([values.flatten() for values in point.values()]), shared)
    pieces = vector.split([values.numel() for values in point.values()])
    return {
        k: new.reshape(v.shape).to(v) for (k, v), new in zip(point.items(), pieces, strict=True)
    }


def _fault(joint: JointDensity, point: Point) -> str:
    """Why a sampler could not start at the point, or nothing if it could."""
    point = {name: values.detach().requires_grad_() for name, values in point.items()}
    sites, _ = joint.call(point)
    for name, site in sites.items():
        with naming(f"the site {name!r}"):
            total = site.log_prob().sum().item() if site.counts else 0.0
        if not math.isfinite(total) and not joint.discrete:
            return f"the site {name!r} has a log density of {total}"
    value = joint.log_density(**point)
    if not value.isfinite():
        return f"the log density is {value.item()}"
    for name, gradient in zip(point, _gradients(value, list(point.values())), strict=True):
        if not gradient.isfinite().all():
            return f"the gradient of {name!r} is NaN or infinite"
    return ""


def _gradients(value: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(each) for each in inputs]
    return torch.autograd.grad(value, inputs, materialize_grads=True)


def fixed_mask(name: str, probes: Sequence[Sites]) -> Tensor | None:
    """The site's mask, if it has one that is the same in all the probes."""
    first, *others = (sites[name].whole_mask() for sites in probes)
    is_fixed = first is not None and all(m is not None and torch.equal(m, first) for m in others)
    return first if is_fixed else None


def _unused_elements(joint: JointDensity, probes: Sequence[Sites]) -> dict[str, Tensor]:
    """The flags for `JointDensity.unused`, as for padding or the latent half of ``obs_mask=``."""
    masks = {name: fixed_mask(name, probes) for name in joint.latents}
    unused = {name: ~mask for name, mask in masks.items() if mask is not None}
    for probe in probes if unused else ():
        point = {k: v.requires_grad_() for k, v in _parameters(joint, probe).items()}
        try:
            sites, _ = joint.call(point)
            gradients = _gradients(joint.log_joint(sites), [sites[name].value for name in unused])
        except REFUSALS:
            continue
        for name, gradient in zip(unused, gradients, strict=True):
            event_axes = len(supports.unwrapped(sites[name].law).event_shape)
            is_felt = gradient.nan_to_num(0.0) != 0
            is_felt = is_felt.flatten(-event_axes).any(-1) if event_axes else is_felt
            unused[name] = unused[name] & ~is_felt
    return {name: flags for name, flags in unused.items() if flags.any()}
