"""Running a Pyro model with values of our choice, and recording its sites."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions import Delta, MaskedDistribution, Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine import runtime
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent

from torch_srnl.inference.pyro.supports import stated_support, unwrapped
from torch_srnl.inference.pyro.vectorisable import vectorisable_distributions

CONTINUOUS = "continuous"
"""The kind of a latent site that the sampler moves."""

DISCRETE = "discrete"
"""The kind of a latent site that is summed out."""

OBSERVED = "observed"
"""The kind of a site whose value is given."""

DETERMINISTIC = "deterministic"
"""The kind of a site whose value is a function of the others."""

FACTOR = "factor"
"""The kind of a ``pyro.factor``, which only adds a term to the log density."""

Choice = Callable[[str, Any], Tensor | None]
"""Gives a latent site's value from its name and its distribution, or None to enumerate it."""


class StructureError(RuntimeError):
    """The model's sites vary. It is no ValueError, which would count as a density of zero."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"the model's structure changes between calls, at the site {name!r}. Every call must "
            "have the same sites in the same shapes; write a branch with torch.where or a mask"
        )


class Site(NamedTuple):
    """A sample statement in one call of the model."""

    kind: str
    law: Any
    value: Tensor
    scale: Tensor | float
    mask: Tensor | bool | None
    plates: dict[int, tuple[str, int]]
    """The name and the size of the plate on each axis, counted from the right of the batch."""

    variables: dict[int, int]
    """The number of the enumerated site on each axis that may have one."""

    axis: int | None
    """The axis of the site's own states, if it is enumerated."""

    @property
    def counts(self) -> bool:
        """Whether it adds to the density. Most deterministic sites are masked out whole."""
        return self.mask is not False and _own_mask(self.law) is not False

    def log_prob(self) -> Tensor:
        return scale_and_mask(self.law.log_prob(self.value), self.scale, self.mask)

    def whole_mask(self) -> Tensor | None:
        """Its masks of tensors in one, which fits the batch of the unwrapped distribution."""
        law, mask = self.law, self.mask if isinstance(self.mask, Tensor) else None
        while law is not unwrapped(law):
            if isinstance(law, Independent) and mask is not None:
                mask = mask.reshape(mask.shape + (1,) * law.reinterpreted_batch_ndims)
            if isinstance(own := _own_mask(law), Tensor):
                mask = own if mask is None else mask & own
            law = law.base_dist
        return mask


@dataclass
class Program:
    """A model with its arguments.

    Attributes:
        constants: the value that each ``pyro.param`` had when it was first met.
    """

    model: Callable[..., Any]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    constants: dict[str, Tensor] = field(default_factory=dict)

    def run(
        self, choose: Choice, batch_axes: int | None = None, until: str | None = None
    ) -> dict[str, Site]:
        """Call the model, perhaps only until the site of that name.

        Enumerated sites get axes to the left of so many batch axes.
        """
        with ExitStack() as stack:
            stack.enter_context(suppress(_Enough))
            stack.enter_context(pyro.poutine.block())
            if batch_axes is not None:
                stack.enter_context(_Enumerator(-1 - batch_axes))
            recorder = stack.enter_context(_Recorder(choose, self.constants, until))
            self.model(*self.args, **self.kwargs)
        return recorder.sites


@contextmanager
def calling_models() -> Iterator[None]:
    """Prepare Pyro for vmap. Afterwards undo that, and what the models left in Pyro and torch."""
    store, allocator = pyro.get_param_store(), vars(runtime._ENUM_ALLOCATOR)
    names, allocated, validates = set(store.keys()), dict(allocator), Distribution._validate_args
    try:
        with vectorisable_distributions():
            yield
    finally:
        for name in set(store.keys()) - names:
            del store[name]
        allocator.clear()
        allocator.update(allocated)
        Distribution.set_default_validate_args(validates)


class _Enough(BaseException):
    """Ends a call of the model early. No ``except Exception`` in the model can catch it."""


class _Recorder(Messenger):
    """Gives the latent sites their values, holds ``pyro.param`` fixed, and records all sites."""

    def __init__(self, choose: Choice, constants: dict[str, Tensor], until: str | None) -> None:
        super().__init__()
        self.sites: dict[str, Site] = {}
        self._choose, self._constants, self._until = choose, constants, until
        self._kinds: dict[str, str] = {}

    def _pyro_param(self, message: Any) -> None:
        if message["value"] is not None:
            return
        name, store = message["name"], pyro.get_param_store()
        if name not in self._constants:
            first = message["args"][1] if len(message["args"]) > 1 else None
            if name in store or first is None:
                first = store[name]
            value = first() if callable(first) else first
            self._constants[name] = value if value.is_leaf else value.detach()
        message["value"] = self._constants[name]

    def _pyro_sample(self, message: Any) -> None:
        name, law = message["name"], message["fn"]
        if site_is_subsample(message):
            return
        if name in self._kinds:
            raise RuntimeError(f"the model has two sites named {name!r}")
        kind = self._kinds[name] = _kind(message)
        if kind == DETERMINISTIC and message["value"] is None:
            message["value"] = law.rsample()
        elif kind in (CONTINUOUS, DISCRETE):
            message["value"] = self._choose(name, law)
            is_enumerated = message["value"] is None
            message["infer"] = {
                **{k: v for k, v in message["infer"].items() if k.startswith("_markov")},
                "enumerate": "parallel" if is_enumerated else None,
            }

    def _pyro_post_sample(self, message: Any) -> None:
        name, law, value = message["name"], message["fn"], message["value"]
        if site_is_subsample(message):
            if len(value) != law.size or _is_drawn_at_random(law):
                raise NotImplementedError(
                    f"the plate {name!r} takes a subsample, but the density must be that of all "
                    "the data. Remove its subsample or subsample_size"
                )
            return
        if not isinstance(value, Tensor):
            raise TypeError(f"the site {name!r} must observe a tensor, got {value!r:.60}")
        frames = [frame for frame in message["cond_indep_stack"] if frame.vectorized]
        self.sites[name] = Site(
            self._kinds[name],
            law,
            value,
            message["scale"],
            message["mask"],
            {frame.dim: (frame.name, frame.size) for frame in frames},
            message["infer"].get("_dim_to_id", {}),
            message["infer"].get("_enumerate_dim"),
        )
        if name == self._until:
            raise _Enough


class _Enumerator(EnumMessenger):
    """Pyro's handler for enumeration, in a form that vmap can run."""

    def _pyro_post_sample(self, message: Any) -> None:
        """Pyro reads the value's shape through ``data``, which vmap refuses."""
        if isinstance(message["value"], Tensor):
            shape_only = torch.empty(message["value"].shape, device="meta")
            super()._pyro_post_sample(message | {"value": shape_only})


def _own_mask(law: Any) -> Tensor | bool:
    """The mask of a masked distribution, for which Pyro has no public name; True for any other."""
    return vars(law)["_mask"] if isinstance(law, MaskedDistribution) else True


def _is_drawn_at_random(subsample: Any) -> bool:
    return subsample.subsample_size is not None and subsample.subsample_size < subsample.size


def _kind(message: Any) -> str:
    name, law = message["name"], unwrapped(message["fn"])
    if isinstance(law, Delta):  # as pyro.deterministic and poutine.reparam make
        return DETERMINISTIC
    if isinstance(law, Unit):
        return FACTOR
    if not hasattr(law, "log_prob"):
        raise TypeError(f"the site {name!r} has no density: it is drawn from {law!r:.60}")
    if message["value"] is not None:
        return OBSERVED
    try:
        return DISCRETE if stated_support(law).is_discrete else CONTINUOUS
    except (NotImplementedError, AttributeError):
        raise TypeError(
            f"the site {name!r} has no stated support. Give {type(law).__name__} a `support`, "
            "such as constraints.real"
        ) from None
