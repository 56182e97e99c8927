"""A normal law that stands for a Gaussian, or a constant, cut off by the faces of a polyhedron.

Each face is replaced by a *site*: a Gaussian factor in its depth, whose energy is
``precision * depth^2 / 2 - pull * depth``. The sites start as those of the logarithmic barrier at
the analytic centre. Expectation propagation (Minka, 2001) then gives each the mean and the variance
that its face would. Braunstein, Muntoni and Pagnani (2017) did so for metabolic networks.

All tensors are float64, on the CPU.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

_NEWTON_STEPS = 100
"""The most Newton steps toward the analytic centre. A start on the wall takes about 30."""

_CENTRING = 0.2
"""Each Newton step aims at this share of the barrier's present weight, until that is 1."""

_TO_THE_WALL = 0.9
"""A Newton step stops at this share of the way to where a depth or a force would vanish."""

_CENTRED = 0.01
"""The length in sds of a Newton step that ends the search."""

_SWEEPS = 60
"""The most updates of the sites. A rough fit serves as well as an exact one."""

_DAMPING = 0.5
"""All sites are updated at once, so each takes only this share of its change."""

_MATCHED = 0.05
"""The sites are final once each depth's mean, in sds, and its log sd are this near their aims."""

_FARTHEST_TAIL = 1e3
"""The farthest cut, in sds. A normal law cut off there is exponential, and beyond it digits are
lost."""

_OUT_OF_REACH = 1e3
"""A face this many sds from the mean needs no site, and its update would be only rounding."""

_LEAST_CAVITY = 1e-6
"""The share of a depth's precision that is put down to the other factors, at least."""


class Frame(NamedTuple):
    """Coordinates y, which stand for the points ``origin + y @ axes``.

    In them the depths are ``depths + normals @ y``, and the Gaussian's energy is
    ``slope @ y + |stiffness @ y|^2 / 2``. The widths of a real polytope span ten powers of ten,
    so each step below changes to coordinates in which its own normal law is the standard one.
    """

    origin: Tensor
    axes: Tensor
    depths: Tensor
    normals: Tensor
    slope: Tensor
    stiffness: Tensor

    def moved(self, step: Tensor) -> Frame:
        """The same coordinates about another origin."""
        return self._replace(
            origin=self.origin + step @ self.axes,
            depths=self.depths + self.normals @ step,
            slope=self.slope + self.stiffness @ step @ self.stiffness,
        )

    def whitened(self, precisions: Tensor) -> Frame:
        """The coordinates in which the Gaussian and these sites together have a unit precision."""
        rows = torch.cat([precisions.sqrt().unsqueeze(-1) * self.normals, self.stiffness])
        root, failure = torch.linalg.cholesky_ex(rows.mT @ rows, upper=True)
        if failure:  # the product has twice the rows' range of scales
            root = torch.linalg.qr(rows, mode="r").R

        def divided(rows: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root, rows, upper=True, left=False)

        return self._replace(
            axes=divided(self.axes.mT).mT,
            normals=divided(self.normals),
            slope=divided(self.slope.unsqueeze(0))[0],
            stiffness=divided(self.stiffness),
        )


def centred(frame: Frame) -> Frame:
    """The frame at the minimum of the energy less the sum of the depths' logarithms.

    It is found by a primal-dual Newton method, from an origin that is strictly inside.
    """
    frame = frame.whitened(frame.depths**-2)
    forces = max(float(frame.slope.norm()), 1.0) / frame.depths
    for _ in range(_NEWTON_STEPS):
        depths = frame.depths
        weight = max(_CENTRING * float((forces * depths).mean()), 1.0)
        frame = frame.whitened(forces / depths)
        step = (weight / depths) @ frame.normals - frame.slope
        gains = frame.normals @ step / depths
        growth = weight / (depths * forces) - 1 - gains
        frame, forces = frame.moved(_share(gains) * step), forces * (1 + _share(growth) * growth)
        if weight == 1 and step.norm() < _CENTRED:
            break
    return frame


def propagated(frame: Frame) -> Frame:
    """From a `centred` frame to the one whose standard normal law stands for the cut-off law.

    Its origin is strictly inside.
    """
    precisions, pulls, inner = frame.depths**-2, 2 / frame.depths, frame
    for _ in range(_SWEEPS):
        frame = frame.whitened(precisions)
        frame = frame.moved((pulls - precisions * frame.depths) @ frame.normals - frame.slope)
        means, variances = frame.depths, frame.normals.square().sum(-1)
        inner = frame if (means > 0).all() else inner
        cavity_pulls = means / variances - pulls
        cavities = (1 / variances - precisions).maximum(_LEAST_CAVITY / variances)
        cavities = cavities.maximum((cavity_pulls.clamp_max(0) / _FARTHEST_TAIL).square())
        cut_means, cut_variances = _positive_part(cavities, cavity_pulls)
        shifts, stretches = (cut_means - means) / variances.sqrt(), cut_variances / variances
        is_near = means < _OUT_OF_REACH * variances.sqrt()
        misses = is_near * shifts.abs().maximum(stretches.log().abs() / 2)
        if inner is frame and misses.max() < _MATCHED:
            break
        precisions = precisions.lerp(is_near * (1 / cut_variances - cavities).relu(), _DAMPING)
        pulls = pulls.lerp(is_near * (cut_means / cut_variances - cavity_pulls), _DAMPING)
    return inner


def _share(changes: Tensor) -> float:
    """The share of some relative changes that may be made, and leave each quantity positive."""
    return 1 / max(1.0, -float(changes.min()) / _TO_THE_WALL)


def _positive_part(precisions: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the variances of normal laws, given that their draws are positive."""
    sds = precisions.rsqrt()
    scores = pulls * sds
    hazards = math.sqrt(2 / math.pi) / torch.special.erfcx(-scores / math.sqrt(2))
    return (scores + hazards) * sds, (1 - hazards * (scores + hazards)) / precisions
