"""Steps in a Ball, a Box or no set, for the accelerators' back ends to take on the CPU's noise."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import torch

import torch_srnl as srnl
from torch_srnl.backends import StoredState
from torch_srnl.core.packing import Packing, RowPacking, Run
from torch_srnl.core.tensors import never_waiting
from torch_srnl.kernels import Geometry, Kinetic, Overdamped, Rates, State
from torch_srnl.noise import Stream

CPU = torch.device("cpu")

LAYOUTS = {
    "short": lambda dtype: Packing(33, [1, 4], dtype, CPU),
    "long": lambda dtype: Packing(2, [1500, 3, 998], dtype, CPU),
    "ragged": lambda dtype: RowPacking(2, [Run(2, 1100), Run(3, 1), Run(2, 37)], dtype, CPU),
}

SETS = {
    "none": lambda size: None,
    "ball": lambda size: srnl.Ball(3.0 if size > 5 else 0.5, 0.01),
    "box": lambda size: srnl.Box(-0.3, 0.2),
    "shifted ball": lambda size: srnl.Ball(0.25 * size**0.5, torch.linspace(0, 0.1, size)),
    "half-open box": lambda size: srnl.Box(torch.linspace(-0.5, 0, size), math.inf),
    "thin box": lambda size: srnl.Box(0.5, 0.51),
}

DYNAMICS = {
    "plain": (Overdamped, 0.0, False),
    "band": (Overdamped, 1.0, False),
    "diagonal": (Overdamped, 0.0, True),
    "blocks and diagonal": (Overdamped, srnl.BlockSkew(2.0), True),
    "kinetic": (Kinetic, None, False),
    "kinetic and diagonal": (Kinetic, None, True),
}


class Case(NamedTuple):
    layout: str
    region: str
    dynamics: str
    force: float = 3.0
    """A negative one drives the chains inward, and so is tamed."""
    dtype: torch.dtype = torch.float64
    waits: bool = True

    def __str__(self):
        return "-".join(map(str, self))


def cases():
    """Data for each coordinate needs vectors of one size."""
    for layout in LAYOUTS:
        for region in SETS:
            for dynamics, (_, _, diagonal) in DYNAMICS.items():
                if layout != "ragged" or not (diagonal or region.startswith(("shifted", "half"))):
                    yield Case(layout, region, dynamics)
    for region in ("ball", "box"):
        for dynamics, (_, _, diagonal) in DYNAMICS.items():
            layout = "long" if diagonal else "ragged"
            yield Case("short", region, dynamics, force=-300.0)
            yield Case(layout, region, dynamics, force=-3000.0)
            yield Case(layout, region, dynamics, dtype=torch.float32, waits=False)


class Given(NamedTuple):
    """Noise whose draws are known beforehand."""

    normals: torch.Tensor
    exponentials: torch.Tensor

    def normal(self, like):
        return self.normals

    def exponential(self, like, width, part=0):
        return self.exponentials


def assert_agrees_with_the_kernel(case, make_backend, draws_of, tolerance):
    """``draws_of(noise, packing)`` is the back end's two draws for each element, a line a chain."""
    torch.manual_seed(0)
    packing, (kind, skew, diagonal) = LAYOUTS[case.layout](case.dtype), DYNAMICS[case.dynamics]
    size, lines = packing.like.shape[-1], packing.count
    region, noise = SETS[case.region](size), Stream.of(1).at(2)
    preconditioner = torch.linspace(0.5, 2, size) if diagonal else None
    rates = Rates(1e-4 if size > 5 else 1e-3 if kind is Kinetic else 1e-2, 2.0, 0.5, 0.7)

    def kernel_for(like):
        return kind(Geometry(like, region, skew, preconditioner), rates)

    widths, rows = ([math.prod(run) for run in packing.runs], [run.rows for run in packing.runs])
    normals, exponentials = draws_of(noise, packing)
    per_vector = noise.exponential(packing.like, 1).view(lines, -1).split(rows, 1)
    inputs, outputs, infos = [], [], []
    for run, normal, of_box, of_ball in zip(
        packing.runs,
        normals.split(widths, 1),
        exponentials.split(widths, 1),
        per_vector,
        strict=True,
    ):
        x = 0.3 * torch.randn(lines * run.rows, run.size, dtype=case.dtype)
        x = x if region is None else region.project(x).lerp(region.project(0 * x), 1e-4)
        state = State(x, torch.randn_like(x) if kind is Kinetic else None)
        gradient = torch.randn_like(x) - case.force * x
        draws = of_ball.reshape(-1, 1) if "ball" in case.region else of_box.reshape_as(x)
        end, info = kernel_for(x).step(state, gradient, Given(normal.reshape_as(x), draws))
        inputs.append([*state[:2], gradient])
        outputs.append(end[:2])
        infos.append(info[:3])

    def joined(pieces):
        return None if pieces[0] is None else torch.cat([p.reshape(lines, -1) for p in pieces], 1)

    def stored(line):
        return None if line is None else [p.contiguous() for p in line.split(packing.widths, 1)]

    position, velocity, gradients = (stored(joined(field)) for field in zip(*inputs, strict=True))
    kernel = kernel_for(packing.like)
    with nullcontext() if case.waits else never_waiting():
        backend = make_backend(kernel, packing)
        proposal = backend.propose(kernel, StoredState(position, velocity), gradients, noise)
        proposal.commit()
    for found, expected, scale in zip(
        (position, velocity), zip(*outputs, strict=True), (1, 100), strict=True
    ):
        if found is not None:
            torch.testing.assert_close(
                joined(found), joined(expected), atol=scale * tolerance, rtol=0
            )
    told = proposal.squared_drifts(), proposal.events(), proposal.force_energies()
    for found, expected in zip(told, zip(*infos, strict=True), strict=True):
        torch.testing.assert_close(
            found.reshape(lines, -1), joined(expected), atol=tolerance, rtol=1e-3, check_dtype=False
        )
    assert region is None or case.force < 0 or proposal.events()[:, 0].any()
