"""Distributions as a group keeps them: as data that a checkpoint can hold."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor, distributions
from torch.distributions import Distribution, Transform

from torch_srnl.core import checks
from torch_srnl.core.plain import Declared, describe
from torch_srnl.priors.supports import support_of

_LEFT_OUT = ("validate_args", "cache_size", "probs", "covariance_matrix", "precision_matrix")
"""Arguments that do not change the law, or for which ``logits`` or ``scale_tril`` stands in."""

_ATTRIBUTES = {"base_distribution": "base_dist"}
"""The arguments that torch keeps under another name."""


class CenteredNormal(Declared):
    """A Gaussian prior about the values that a tensor holds when its group joins the sampler.

    It is for fine-tuning, so load the trained weights before you build the sampler.

    Args:
        sd: the standard deviation of every element, a positive number.

    Notes:
        With ``chains``, each chain is centred on its own start, so chains that start apart have
        different posteriors. ``Chains(model, 8, jitter=0)`` starts them all at the trained weights.

        The sampler keeps a copy of the centre in its checkpoint, so a resumed run stays centred on
        the first run's start. Under DDP every replica takes the centre of rank 0.

    Example:
        >>> model = torch.nn.Linear(3, 1)
        >>> sampler = SRNSGLD(model.parameters(), 1e-5, prior=CenteredNormal(0.1))
    """

    def __init__(self, sd: float) -> None:
        self.sd = checks.number("CenteredNormal's sd", sd, above=0)

    def _arguments(self) -> dict[str, Any]:
        return {"sd": self.sd}


class StoredDistribution(Declared):
    """One of torch's distributions or transforms, as its class's name and its arguments."""

    def __init__(self, kind: str, **arguments: Any) -> None:
        if _torch_class(kind) is None:
            raise ValueError(f"the prior is a {kind}, which this release of torch does not have")
        self.kind, self.arguments = kind, arguments

    def _arguments(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.arguments}

    def __repr__(self) -> str:
        return describe(self.kind, self.arguments)

    def build(self, convert: Callable[[Tensor], Tensor], *, validate: bool = False) -> Any:
        """The torch object, with each of its tensors converted."""

        def built(value: Any) -> Any:
            if isinstance(value, StoredDistribution):
                return value.build(convert, validate=validate)
            if isinstance(value, list):
                return list(map(built, value))
            return convert(value) if isinstance(value, Tensor) else value

        kind = _torch_class(self.kind)
        options = {"validate_args": validate} if issubclass(kind, Distribution) else {}
        return kind(**{key: built(value) for key, value in self.arguments.items()}, **options)

    @property
    def has_mixture(self) -> bool:
        """Whether it is a ``MixtureSameFamily``, or is built on one."""
        base = self.arguments.get("base_distribution")
        return self.kind == "MixtureSameFamily" or (base is not None and base.has_mixture)


Law: TypeAlias = StoredDistribution | CenteredNormal | Distribution
"""The prior of one tensor. Only a user's own class stays a `Distribution`."""


def checked_law(value: Any) -> Law:
    """A private copy of a continuous distribution on a convex set; a user's class is kept."""
    if isinstance(value, StoredDistribution | CenteredNormal):
        return value
    if not isinstance(value, Distribution):
        raise TypeError(
            f"expected a distribution, such as Normal(0, 1) or CenteredNormal(0.1), got {value!r}"
        )
    support_of(value)  # which raises if it has none that can be sampled
    try:
        stored = _stored(value)
    except _OwnCodeError:
        return value
    stored.build(lambda tensor: tensor, validate=True)
    return stored


class _OwnCodeError(Exception):
    """The distribution cannot be built again from data alone."""


def _stored(value: Any) -> Any:
    if isinstance(value, Tensor):
        if value.requires_grad:
            raise ValueError(
                "the distribution has an argument that requires grad, which it would not follow. "
                "For a hierarchical prior pass a function, for one about the present weights pass "
                "CenteredNormal(sd), and otherwise detach() the argument"
            )
        return value.to("cpu", copy=True)
    if isinstance(value, list | tuple):
        return list(map(_stored, value))
    if isinstance(value, int | float | None):
        return value
    kind = type(value)
    if _torch_class(kind.__name__) is not kind:
        raise _OwnCodeError
    keys = [key for key in inspect.signature(kind).parameters if key not in _LEFT_OUT]
    attributes = {key: _ATTRIBUTES.get(key, key) for key in keys}
    if not all(hasattr(value, attribute) for attribute in attributes.values()):
        raise _OwnCodeError
    arguments = {key: _stored(getattr(value, attribute)) for key, attribute in attributes.items()}
    return StoredDistribution(kind.__name__, **arguments)


def _torch_class(name: str) -> Any:
    found = getattr(distributions, name, None)
    is_known = isinstance(found, type) and issubclass(found, Distribution | Transform)
    return found if is_known else None
