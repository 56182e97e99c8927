"""The posterior of a blurred image whose pixels lie in [0, 1], with maps of its mean and its sd.

The scene is simulated, so that the maps can be shown beside the truth. Most of it is black, so
thousands of pixels are pressed against their lower bound.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_srnl as srnl

CHAINS, NOISE_SD = 4, 0.02
VARIATION_WEIGHT, ROUNDING = 10.0, 0.05
"""The prior is the total variation of the image, with its kink rounded over this difference."""

DISCS = (
    (0.3, 0.3, 0.18, 0.6),
    (0.36, 0.36, 0.06, 1.0),
    (0.7, 0.62, 0.2, 0.3),
    (0.25, 0.8, 0.04, 0.9),
)
"""The row, the column and the radius of each as shares of the side, and its brightness."""


def blurred(image: Tensor) -> Tensor:
    """The mean of each 3 x 3 neighbourhood, with the edges wrapped round."""
    for axis in (-2, -1):
        image = (image + image.roll(1, axis) + image.roll(-1, axis)) / 3
    return image


def scene(side: int) -> Tensor:
    places, image = torch.linspace(0, 1, side), torch.zeros(side, side)
    for row, column, radius, brightness in DISCS:
        image[torch.hypot(places[:, None] - row, places - column) < radius] = brightness
    return image


def sample(seen: Tensor, draws: int, seed: int) -> Tensor:
    """The draws of all the chains together."""
    image = torch.full((CHAINS, *seen.shape), 0.5, requires_grad=True)
    sampler = srnl.ReflectedHMC([image], 1e-3, constraint=srnl.Box(0, 1), chains=CHAINS, seed=seed)

    def closure() -> Tensor:
        sampler.zero_grad()
        misfit = ((blurred(image) - seen) / NOISE_SD).square() / 2
        down, across = (image - image.roll(1, axis) for axis in (-2, -1))
        variation = (down.square() + across.square() + ROUNDING**2).sqrt() - ROUNDING
        losses = (misfit + VARIATION_WEIGHT * variation).sum((-2, -1))
        losses.sum().backward()
        return losses

    print(srnl.tune(sampler, closure))
    collector = srnl.SampleCollector({"image": image}, sampler)
    for _ in range(draws):
        sampler.step(closure)
    return collector.samples["image"].flatten(0, 1)


def plot(maps: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(3 * len(maps), 2.7), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        style = {"cmap": "viridis"} if title.endswith("sd") else {"cmap": "gray", "vmax": 1}
        figure.colorbar(axes.imshow(values, vmin=0, **style), shrink=0.85)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def main(side: int, draws: int, seed: int, out: Path) -> None:
    torch.manual_seed(seed)
    truth = scene(side)
    seen = blurred(truth) + NOISE_SD * torch.randn(side, side)
    images = sample(seen, draws, seed)
    maps = {"truth": truth, "data": seen, "posterior mean": images.mean(0)}
    for name in ("data", "posterior mean"):
        print(f"RMSE of the {name}: {(maps[name] - truth).square().mean().sqrt():.4f}")
    out.mkdir(parents=True, exist_ok=True)
    plot(maps | {"posterior sd": images.std(0)}, out / "maps.png")
    print(f"The maps are in {out / 'maps.png'}.")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--side", type=int, default=128, help="in pixels")
    arguments.add_argument("--draws", type=int, default=200, help="of each chain")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--out", type=Path, default=Path("runs/deblurring"))
    main(**vars(arguments.parse_args()))
