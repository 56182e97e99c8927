"""The models again, as potentials for Pyro's NUTS.

A potential is the zoo's own loss after Pyro's changes of variables. Pyro would build the same
function from a model, but would then also pay for its effect handlers at each gradient.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from pyro.distributions import constraints
from pyro.distributions.transforms import AffineTransform, Transform, biject_to, identity_transform
from torch import Tensor

from zoo import models
from zoo.base import Posterior, Values

POSITIVE = biject_to(constraints.positive)
SIMPLEX = biject_to(constraints.simplex)
ORDERED = biject_to(constraints.ordered_vector)
STANDARDISED = AffineTransform(0.0, 1 / models.D["UNEVEN_FEATURES"].std(0))

START_RADIUS = 2.0
"""Pyro starts a model uniformly within this distance of zero, in each free coordinate."""


@dataclass
class Twin:
    """A posterior in free coordinates.

    Attributes:
        transforms: from the free coordinates to each parameter that has a set or a scale.
        triangles: the parameters that are all but the last element of a point on a simplex.
    """

    posterior: Posterior
    transforms: dict[str, Transform] = field(default_factory=dict)
    triangles: tuple[str, ...] = ()

    def start(self) -> Values:
        free = {}
        for name, value in self.posterior.start.items():
            shape = torch.tensor(value).shape
            if name not in self.triangles:
                shape = self.transforms.get(name, identity_transform).inverse_shape(shape)
            free[name] = torch.empty(shape).uniform_(-START_RADIUS, START_RADIUS)
        return free

    def parameters(self, free: Values) -> Values:
        """The model's parameters, in the zoo's order. Any leading axes are kept."""
        return self._trimmed(self._transformed(free))

    def potential(self, free: Values) -> Tensor:
        values = self._transformed(free)
        loss = self.posterior.loss(**{k: v[None] for k, v in self._trimmed(values).items()})[0]
        for name, transform in self.transforms.items():
            loss = loss - transform.log_abs_det_jacobian(free[name], values[name]).sum()
        return loss

    def _transformed(self, free: Values) -> Values:
        return {
            k: self.transforms.get(k, identity_transform)(free[k]) for k in self.posterior.start
        }

    def _trimmed(self, values: Values) -> Values:
        return values | {name: values[name][..., :-1] for name in self.triangles}


def twin(name: str, triangles: tuple[str, ...] = (), **transforms: Transform) -> tuple[str, Twin]:
    return name, Twin(models.POSTERIORS[name], transforms, triangles)


TWINS = dict(
    [
        twin("eight schools, centred", tau=POSITIVE),
        twin("eight schools, non-centred", tau=POSITIVE),
        twin("twelve groups, centred", sd=POSITIVE),
        twin("twelve groups, non-centred", sd=POSITIVE),
        twin("mixture of two normals", weights=SIMPLEX, means=ORDERED, sds=POSITIVE),
        twin("hidden Markov model", transitions=SIMPLEX, means=ORDERED, sd=POSITIVE),
        twin("GARCH(1, 1)", triangles=("memory",), omega=POSITIVE, memory=SIMPLEX),
        twin("Gaussian process, normal data", length=POSITIVE, amplitude=POSITIVE, noise=POSITIVE),
        twin("Gaussian process, Poisson data", length=POSITIVE, amplitude=POSITIVE),
        twin("logistic regression, badly scaled", w=STANDARDISED),
        twin("Bayesian lasso", sigma=POSITIVE),
        twin("ordinal regression", cuts=ORDERED),
    ]
)
