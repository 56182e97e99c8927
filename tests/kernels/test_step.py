"""Single steps against arithmetic done by hand."""

import math

import pytest
import torch

from tests.support import run_gaussian, unwarned
from torch_srnl import SRNSGLD, Ball, Box, langevin_step

M = torch.tensor([[1.0, 2, 0], [-2, 1, 2], [0, -2, 1]], dtype=torch.float64)


def step_to(z, constraint, boundary):
    """One step at T = 0 from the origin, whose proposal is z."""
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    sampler = SRNSGLD([x], 0.5, constraint=constraint, skew=2.0, temperature=0, boundary=boundary)
    x.grad = -2 * torch.linalg.solve(M, z)
    sampler.step()
    return x.detach(), sampler.diagnostics()


def test_the_papers_ray_in_a_ball():
    z = torch.tensor([0.8, 0.6, -0.3], dtype=torch.float64)
    direction = M @ (-z / z.norm())
    a, b, c = direction @ direction, z @ direction, z @ z - 1
    point, counts = step_to(z, Ball(1.0), "project")
    torch.testing.assert_close(
        point, z + (-b - (b * b - a * c).sqrt()) / a * direction, atol=1e-10, rtol=0
    )
    assert (counts["wall_contacts"], counts["missed_rays"]) == (1, 0)


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [("project", [1.0, 0.4, 0.3]), ("bridge", [1.0, 0.4, 0.3]), ("mirror", [0.9, 0.6, 0.3])],
)
def test_a_flat_face(boundary, expected):
    point, _ = step_to(torch.tensor([1.1, 0.2, 0.3], dtype=torch.float64), Box(-1, 1), boundary)
    assert point.tolist() == pytest.approx(expected)


def test_a_ray_that_misses_falls_back_to_the_implicit_projection():
    z = torch.tensor([2.0, 1.0, -1.0], dtype=torch.float64)
    point, counts = step_to(z, Ball(1.0), "project")
    ratio = (z - point) / (M @ point)
    assert counts["missed_rays"] == 1
    assert point.norm().item() == pytest.approx(1.0)
    assert ratio.tolist() == pytest.approx([abs(ratio[0].item())] * 3)


@pytest.mark.parametrize("constraint", [Ball(1.0), Box(-1, 1)])
def test_only_the_papers_rule_leaves_an_atom_on_the_wall(constraint):
    shares = {}
    for rule in ("project", "bridge", "mirror"):
        with unwarned():
            draws, _ = run_gaussian(
                torch.zeros(1000, 3), 100, lr=0.01, constraint=constraint, skew=2.0, boundary=rule
            )
        shares[rule] = (~constraint.contains(draws * (1 + 1e-5))).float().mean()
    assert shares["project"] > 0.15
    assert max(shares["bridge"], shares["mirror"]) < 1e-3


def test_the_function_has_the_papers_drift_and_noise():
    x, gradient = torch.randn(2, 5, 3, dtype=torch.float64)
    noise = torch.empty_like(x).normal_(generator=torch.Generator().manual_seed(1))
    found = langevin_step(
        x, gradient, 0.1, skew=2.0, temperature=0.5, generator=torch.Generator().manual_seed(1)
    )
    torch.testing.assert_close(found, x - 0.1 * gradient @ M.T + math.sqrt(0.1) * noise)
