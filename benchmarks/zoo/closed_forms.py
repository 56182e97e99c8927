"""Laws whose moments are known, or which can be drawn from exactly."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Distribution, Gamma, InverseGamma, Normal

from torch_srnl import Ball, Box, Ordered, Polytope, Simplex
from zoo.base import Moments, Posterior

POSITIVE = Box(0, math.inf)
EXACT_DRAWS = 1_000_000


def moments(law: Distribution) -> Moments:
    return Moments(law.mean.flatten().double(), law.stddev.flatten().double())


def of_draws(draws: Tensor) -> Moments:
    return Moments(draws.double().mean(0), draws.double().std(0))


def gamma(shape: float) -> Posterior:
    law = Gamma(shape, 1.0)
    return Posterior(lambda x: -law.log_prob(x), {"x": 1.0}, {"x": POSITIVE}, lambda: moments(law))


def inverse_gamma(shape: float) -> Posterior:
    """Below a shape of 4 the sd has no Monte Carlo error, so the logarithm is compared."""
    law, a = InverseGamma(shape, 1.0), torch.tensor([shape]).double()
    found = Posterior(
        lambda x: (shape + 1) * x.log() + 1 / x, {"x": 1.0}, {"x": POSITIVE}, lambda: moments(law)
    )
    if shape <= 4:
        found.reference = lambda: Moments(-a.digamma(), a.polygamma(1).sqrt())
        found.compared = lambda values: values["x"].double().log().unsqueeze(-1)
    return found


def beta(a: float, b: float) -> Posterior:
    def loss(p: Tensor) -> Tensor:
        return -(a - 1) * p.log() - (b - 1) * (-p).log1p()

    return Posterior(loss, {"p": 0.5}, {"p": Box(0, 1)}, lambda: moments(Beta(a, b)))


def dirichlet(*concentration: float) -> Posterior:
    alpha = torch.tensor(concentration)
    return Posterior(
        lambda p: -((alpha - 1) * p.log()).sum(-1),
        {"p": [1 / len(alpha)] * len(alpha)},
        {"p": Simplex()},
        lambda: moments(Dirichlet(alpha)),
    )


def cutpoints(*counts: float) -> Posterior:
    """Ordinal data with a flat prior on the categories' probabilities."""
    seen = torch.tensor(counts)

    def loss(cuts: Tensor) -> Tensor:
        cdf = cuts.sigmoid()
        chances = torch.cat([cdf[:, :1], cdf.diff(), 1 - cdf[:, -1:]], 1)
        return -(seen * chances.log()).sum(-1) - (cdf * (1 - cdf)).log().sum(-1)

    def reference() -> Moments:
        return of_draws(
            Dirichlet(seen.double() + 1).sample((EXACT_DRAWS,)).cumsum(1)[:, :-1].logit()
        )

    start = torch.linspace(-1, 1, len(seen) - 1).tolist()
    return Posterior(loss, {"cuts": start}, {"cuts": Ordered()}, reference)


def laplace() -> Posterior:
    scale = torch.tensor([0.01, 1.0, 100.0])
    return Posterior(
        lambda x: (x.abs() / scale).sum(-1),
        {"x": [0.0] * 3},
        {},
        lambda: Moments(0 * scale.double(), math.sqrt(2) * scale.double()),
    )


def far_apart_scales() -> Posterior:
    sd = torch.tensor([1e4, 1.0, 1e-4])
    return Posterior(
        lambda x: (x / sd).square().sum(-1) / 2,
        {"x": [1.0] * 3},
        {},
        lambda: Moments(0 * sd.double(), sd.double()),
    )


def thin_polytope() -> Posterior:
    """Uniform on a tilted box whose sides differ 2,000 times, compared along those sides."""
    sides = torch.tensor([0.5, 20.0, 1000.0]).double()
    axes = torch.linalg.qr(torch.tensor([[1.0, 2, 3], [-2, 1, 1], [1, -1, 2]]).double()).Q
    region = Polytope(torch.cat([axes, -axes]), torch.cat([sides, 0 * sides]))
    return Posterior(
        lambda x: 0 * x.sum(-1),
        {"x": (0.25 * axes.sum(0)).tolist()},
        {"x": region},
        lambda: Moments(sides / 2, sides / math.sqrt(12)),
        lambda values: values["x"].double() @ axes.T,
    )


def vanishing_in_a_ball() -> Posterior:
    """The density ``1 - |x|^2`` in three dimensions, whose coordinates have variance 1/7."""
    return Posterior(
        lambda x: -(1 - x.square().sum(-1)).log(),
        {"x": [0.0] * 3},
        {"x": Ball(1.0)},
        lambda: Moments(torch.zeros(3).double(), torch.full((3,), 7**-0.5).double()),
    )


def rates_in_batches() -> Posterior:
    """Poisson rates with a Jeffreys prior, from batches of a fifth of the rows."""
    generator = torch.Generator().manual_seed(0)
    counts = torch.poisson(torch.tensor([0.0, 0.01, 3.0]).expand(200, 3), generator)

    def loss(rate: Tensor) -> Tensor:
        mean = counts[torch.randint(200, (40,))].mean(0)
        return (200 * (rate - mean * rate.log()) + rate.log() / 2).sum(-1)

    law = Gamma(counts.sum(0) + 0.5, 200.0)
    return Posterior(loss, {"rate": [1.0] * 3}, {"rate": POSITIVE}, lambda: moments(law))


def badly_scaled_regression() -> Posterior:
    """Columns from 0.001 to 10,000, not centred, and an unknown noise; the prior is 1 / sigma."""
    generator, rows = torch.Generator().manual_seed(0), 50
    scales = torch.tensor([1e-3, 1.0, 1e2, 1e4])
    x = (torch.randn(rows, 4, generator=generator) + 3) * scales
    x = torch.cat([x, torch.ones(rows, 1)], 1)
    y = x[:, :4] @ (2 / scales) + 0.5 * torch.randn(rows, generator=generator)

    def loss(w: Tensor, sigma: Tensor) -> Tensor:
        return (y - w @ x.T).square().sum(-1) / (2 * sigma**2) + (rows + 1) * sigma.log()

    def reference() -> Moments:
        design, freedom = x.double(), rows - 5
        inverse = (design.T @ design).inverse()
        fit = inverse @ design.T @ y.double()
        variance = InverseGamma(freedom / 2, (y - design @ fit).square().sum() / 2)
        sigma = of_draws(variance.sample((EXACT_DRAWS, 1)).sqrt())
        sds = (variance.mean * inverse.diagonal()).sqrt()
        return Moments(torch.cat([fit, sigma.mean]), torch.cat([sds, sigma.sd]))

    return Posterior(loss, {"w": [0.0] * 5, "sigma": 1.0}, {"sigma": POSITIVE}, reference)


def many_groups(count: int) -> Posterior:
    """Effects from N(0, tau^2), each seen once with an error of 0.5; by quadrature over tau."""
    y = 1.5 * torch.randn(count, generator=torch.Generator().manual_seed(0))

    def loss(tau: Tensor, theta: Tensor) -> Tensor:
        prior = theta.square().sum(-1) / (2 * tau**2) + count * tau.log()
        return prior + 2 * (y - theta).square().sum(-1)

    def reference() -> Moments:
        tau = torch.linspace(0.01, 5, 5000).double().unsqueeze(-1)
        weights = Normal(0.0, (tau**2 + 0.25).sqrt()).log_prob(y).sum(-1).softmax(0)
        kept = tau**2 / (tau**2 + 0.25)
        means = torch.cat([tau, kept * y], 1)
        variances = torch.cat([0 * tau, (0.25 * kept).expand(-1, count)], 1)
        mean = weights @ means
        return Moments(mean, (weights @ (variances + (means - mean) ** 2)).sqrt())

    return Posterior(loss, {"tau": 1.0, "theta": [0.0] * count}, {"tau": POSITIVE}, reference)


POSTERIORS = {
    **{f"Gamma({shape:g})": gamma(shape) for shape in (0.1, 0.5, 1.0, 1.5, 5.0, 50.0)},
    **{f"inverse Gamma({shape:g})": inverse_gamma(shape) for shape in (0.1, 2.0, 10.0, 50.0)},
    **{
        f"Beta({a:g}, {b:g})": beta(a, b) for a, b in ((0.1, 0.1), (1.5, 19.5), (50, 0.1), (50, 50))
    },
    "Dirichlet(0.1 x 5)": dirichlet(*[0.1] * 5),
    "Dirichlet(40.5, 10.5, 0.5, 0.5)": dirichlet(40.5, 10.5, 0.5, 0.5),
    "Dirichlet(5, 5, 10, 10, 50)": dirichlet(5.0, 5.0, 10.0, 10.0, 50.0),
    "ordinal cutpoints": cutpoints(30.0, 1.0, 20.0, 25.0),
    "Laplace, three scales": laplace(),
    "normal, scales 1e8 apart": far_apart_scales(),
    "uniform, thin polytope": thin_polytope(),
    "vanishing in a ball": vanishing_in_a_ball(),
    "Poisson rates, minibatches": rates_in_batches(),
    "a hundred groups, centred": many_groups(100),
    "regression, badly scaled": badly_scaled_regression(),
}
