"""Bayesian linear regression in the unit disk, when the truth (1, 1) lies outside it."""

from __future__ import annotations

import torch
from common import begin, compare, finish, parser, plot_curves, uniform_in_ball
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor

from torch_srnl import Ball

ROWS, BATCH, CHAINS = 10_000, 50, 200


def main() -> None:
    arguments = parser("linear-regression", __doc__)
    arguments.add_argument(
        "--scale",
        choices=("mean", "sum", "posterior"),
        default="sum",
        help="of the gradient, with --paper",
    )
    options = arguments.parse_args()
    begin(options)
    inputs = torch.randn(ROWS, 2)
    targets = inputs.sum(1) + 0.5 * torch.randn(ROWS)
    num_data = {"mean": 1, "sum": BATCH, "posterior": ROWS}[
        options.scale if options.paper else "posterior"
    ]
    print(f"f is {num_data} times half the mean squared error; {ROWS} times is the posterior.")

    def loss(x: Tensor) -> Tensor:
        rows = torch.randint(ROWS, (CHAINS, BATCH)) if options.paper else slice(None)
        return ((inputs[rows] @ x.unsqueeze(-1))[..., 0] - targets[rows]).square().mean(
            -1
        ).sum() / 2

    def scores(x: Tensor) -> dict[str, Tensor]:
        return {"mse": (x @ inputs.T - targets).square().mean(-1)}

    prior = uniform_in_ball(CHAINS, 2)
    curves, collectors = compare(
        options, prior, loss, scores, 600, 2.0, constraint=Ball(1.0), num_data=num_data
    )
    plot_curves(curves, {"mse": "mean squared error"}, options.out / "mse.png")

    clouds = {"prior": prior} | {
        f"{name}, last step": collector.samples["x"][:, -1]
        for name, collector in collectors.items()
    }
    figure = Figure(figsize=(3.3 * len(clouds), 3.6), layout="constrained")
    for axes, (name, cloud) in zip(figure.subplots(1, len(clouds)), clouds.items(), strict=True):
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.6"))
        axes.scatter(*cloud.T, s=6)
        axes.plot(1, 1, "r*", markersize=12, label="truth")
        axes.set(
            title=name, xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", xlabel="x1", ylabel="x2"
        )
    axes.legend(loc="lower left")
    figure.savefig(options.out / "posterior.png", dpi=110)
    finish(options, curves)


if __name__ == "__main__":
    main()
