"""The MAGIC posterior in the unit ball, against importance sampling of the exact posterior."""

import json
from pathlib import Path

import pytest
import torch

from tests.controls import with_controls
from tests.support import exhaustive, magic, slow
from torch_srnl import SRNSGLD, Ball, SampleCollector, tune


def compare(draws):
    reference = json.loads(Path(__file__).with_name("magic_unit_ball.json").read_text())
    mean, sd, pooled = (
        torch.tensor(reference["mean"]),
        torch.tensor(reference["sd"]),
        draws.flatten(0, 1),
    )
    assert ((pooled.mean(0) - mean).abs() / sd).max() <= 0.12
    assert (pooled.std(0) / sd - 1).abs().max() <= 0.10
    assert (1 - pooled.double().norm(dim=-1)).mean().item() == pytest.approx(
        reference["mean_depth"], rel=0.10
    )


@pytest.mark.parametrize("tuned", [exhaustive(False), slow(True)])
def test_moments_and_distance_from_the_wall(tuned):
    signed = magic()
    w = torch.zeros(32, 10, requires_grad=True)
    sampler = SRNSGLD([w], 5e-6, constraint=Ball(1.0), skew=1.5, chains=32, seed=0)

    columns, chances = signed.T.contiguous(), torch.empty(32, len(signed))

    def closure():
        w.grad = -torch.mm(-w.detach(), columns, out=chances).sigmoid_() @ signed

    if tuned:
        tune(sampler, closure)
    start = w[0].detach().clone()

    @with_controls
    def check():
        w.data.copy_(start)
        with SampleCollector({"w": w}, sampler, burn_in=100 if tuned else 1000, thin=5) as kept:
            for _ in range(1500 if tuned else 8000):
                sampler.step(closure)
        compare(kept.samples["w"])

    check()
