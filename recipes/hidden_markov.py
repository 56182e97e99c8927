"""A hidden Markov model, from a plain module to ArviZ's plots.

Each row of its transitions lies in a simplex, its scales are positive, and its means are ordered,
which tells the states apart. The data is simulated, so that the table can show the truth.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import arviz
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torch_srnl as srnl

CHAINS, LENGTH = 8, 256
TRUTH = {
    "transitions": torch.tensor([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]),
    "means": torch.tensor([-2.0, 0.0, 3.0]),
    "scales": torch.tensor([0.5, 0.7, 1.0]),
}
SETS = {
    "transitions": srnl.EachRow(srnl.Simplex()),
    "means": srnl.Ordered(),
    "scales": srnl.Box(0, math.inf),
}


class HiddenMarkov(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.transitions = nn.Parameter(torch.full((3, 3), 1 / 3))
        self.means = nn.Parameter(torch.tensor([-1.0, 0.0, 1.0]))
        self.scales = nn.Parameter(torch.ones(3))

    def forward(self, series: Tensor) -> Tensor:
        """Minus the log posterior. The first state, and each row of transitions, is uniform."""
        emissions = -((series[:, None] - self.means) / self.scales).square() / 2 - self.scales.log()
        steps = emissions[:, :, None] + self.transitions.log()
        while len(steps) > 1:  # the forward algorithm, on pairs of steps: LENGTH is a power of two
            steps = (steps[0::2, :, :, None] + steps[1::2, None]).logsumexp(2)
        prior = (self.means / 5).square() / 2 + self.scales.log().square() / 2 + self.scales.log()
        return prior.sum() - steps.logsumexp((0, 1, 2))


def simulate() -> Tensor:
    states = [0]
    while len(states) < LENGTH:
        states.append(int(TRUTH["transitions"][states[-1]].multinomial(1)))
    return torch.normal(TRUTH["means"][states], TRUTH["scales"][states])


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--out", type=Path, default=Path("runs/hidden-markov"))
    options = arguments.parse_args()
    torch.manual_seed(0)
    series, model = simulate(), srnl.Chains(HiddenMarkov(), CHAINS, constraint=SETS)
    sampler = srnl.ReflectedHMC(model.named_parameters(), 1e-4, constraint=SETS, chains=CHAINS)

    def closure() -> Tensor:
        sampler.zero_grad()
        losses = model(series)  # one for each chain
        losses.sum().backward()
        return losses

    print(srnl.tune(sampler, closure))
    collector = srnl.SampleCollector(model, sampler)
    for _ in range(options.draws):
        sampler.step(closure)

    options.out.mkdir(parents=True, exist_ok=True)
    table = collector.summary().assign(truth=torch.cat([each.flatten() for each in TRUTH.values()]))
    table.to_csv(options.out / "summary.csv")
    print(table[["truth", "mean", "sd", "ess_bulk", "r_hat"]].round(3).to_string())
    posterior = collector.to_arviz()
    for name, plot in {"trace": arviz.plot_trace, "forest": arviz.plot_forest}.items():
        plot(posterior)
        plt.tight_layout()
        plt.savefig(options.out / f"{name}.png", dpi=90)
    print(f"The plots are in {options.out}")


if __name__ == "__main__":
    main()
