"""A standard normal in the unit ball or in a cube, beside rejection sampling."""

from __future__ import annotations

import torch
from common import begin, compare, finish, parser, plot_curves
from matplotlib.figure import Figure
from torch import Tensor

from torch_srnl import Ball, Box

CHAINS = 3000
SETS = {"ball": (Ball(1.0), (0.3, 0.6, -0.4), 1.0), "box": (Box(-1, 1), (0.5, -0.2, 0.8), 2.0)}


def main() -> None:
    arguments = parser("toy", __doc__)
    arguments.add_argument("set", choices=SETS)
    options = arguments.parse_args()
    options.name = f"toy-{options.set}"
    begin(options)
    constraint, start, skew = SETS[options.set]
    proposals = torch.randn(2_000_000, 3)
    exact = proposals[constraint.contains(proposals)]
    quantiles = exact.quantile((torch.arange(CHAINS) + 0.5) / CHAINS, dim=0)

    def distances(x: Tensor) -> dict[str, Tensor]:
        w1 = (x.sort(0).values - quantiles).abs().mean(0)
        return {f"w1/x{k + 1}": w1[k] for k in range(3)}

    starts, steps = torch.tensor(start).repeat(CHAINS, 1), 5000 if options.paper else 300
    curves, collectors = compare(
        options,
        starts,
        lambda x: x.square().sum() / 2,
        distances,
        steps,
        skew,
        constraint=constraint,
    )
    titles = {f"w1/x{k}": f"W1 to rejection sampling, x{k}" for k in (1, 2, 3)}
    plot_curves(curves, titles, options.out / "w1.png", yscale="log")

    clouds = {"rejection sampling": exact} | {
        name: collector.samples["x"].flatten(0, 1) for name, collector in collectors.items()
    }
    figure = Figure(figsize=(1 + 3.2 * len(clouds), 3.6), layout="constrained")
    for axes, (name, cloud) in zip(figure.subplots(1, len(clouds)), clouds.items(), strict=True):
        image = axes.hist2d(
            *cloud[:, :2].T.numpy(), bins=30, range=[(-1, 1)] * 2, density=True, vmin=0, vmax=0.6
        )[-1]
        axes.set(title=name, xlabel="x1", ylabel="x2", aspect="equal")
    figure.colorbar(image, label="density, over the second half of the run")
    figure.savefig(options.out / "density.png", dpi=110)
    finish(options, curves)


if __name__ == "__main__":
    main()
