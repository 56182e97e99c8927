"""Where chains start: strictly inside their sets, and apart."""

import itertools
import math

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.constraints.catalogue import SETS, SIZE


def least_depth(name, points):
    return min(float(SETS[name][1](point.double()).min()) for point in points.detach())


def marks_of(name, distance):
    """From far away, these intersections take thousands of projections."""
    is_dear = distance > 1 and name in ("ball on a simplex", "cut cylinder")
    return [pytest.mark.slow, pytest.mark.exhaustive] * is_dear


@pytest.mark.parametrize(
    ("name", "distance"),
    [pytest.param(*case, marks=marks_of(*case)) for case in itertools.product(SETS, [1.0, 100.0])],
)
def test_a_start_outside_moves_strictly_inside(name, distance):
    constraint = SETS[name][0]
    x = distance * torch.randn(40, SIZE)
    before, was_inside = x.clone(), constraint.contains(x)
    with pytest.warns(srnl.SamplerWarning, match="start outside"):
        srnl.PSGLD([x], 1e-4, constraint=constraint, chains=len(x))
    assert constraint.contains(x).all()
    assert least_depth(name, x) > 1e-6
    assert torch.equal(x[was_inside], before[was_inside])


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("jitter", [None, 10.0])
def test_chains_start_strictly_inside_and_apart(name, jitter):
    module = nn.ParameterDict({"x": torch.randn(SIZE)})
    x = srnl.Chains(module, 8, constraint=SETS[name][0], jitter=jitter).module["x"]
    assert SETS[name][0].contains(x).all()
    assert least_depth(name, x) > 0
    assert len(x.unique(dim=0)) == 8


@pytest.mark.parametrize("size", [1e-6, 0.05, 1e4])
@pytest.mark.parametrize("constraint", [None, srnl.Box(0, math.inf)])
def test_the_default_jitter_is_in_proportion(size, constraint):
    module = nn.ParameterDict({"scale": torch.tensor(size)})
    ratios = srnl.Chains(module, 200, constraint=constraint).module["scale"] / size
    assert 0.5 < ratios.min() < 0.9
    assert 1.1 < ratios.max() < 2


def test_only_the_tensors_that_are_outside_move():
    scale, shift, mix = torch.tensor([-1.0, 2.0]), torch.tensor(-3.0), torch.tensor([0.25, 0.75])
    sets = {"scale": srnl.Box(0, math.inf), "mix": srnl.Simplex()}
    with pytest.warns(srnl.SamplerWarning, match="'scale', in Box"):
        srnl.PSGLD([("mix", mix), ("scale", scale), ("shift", shift)], 1e-4, constraint=sets)
    assert scale[0] > 0
    assert [float(scale[1]), float(shift), mix.tolist()] == [2.0, -3.0, [0.25, 0.75]]
