"""Every kind of set and of M, for the suites that run over them all. A new one is one line."""

import math

import torch

import torch_srnl as srnl
from tests.support import Cylinder, quartic

SIZE = 4
_random = torch.Generator().manual_seed(1)
ROWS, SQUARE = (torch.randn(n, SIZE, generator=_random, dtype=torch.float64) for n in (9, SIZE))
MATRIX = SQUARE @ SQUARE.T / SIZE + 0.3 * torch.eye(SIZE)
CENTER = torch.tensor([0.3, -0.2, 0.0, 0.5], dtype=torch.float64)
LOW, HIGH = (
    torch.tensor(v, dtype=torch.float64) for v in ([-1, 0, -math.inf, 0.1], [1, math.inf, 0.5, 0.9])
)
ONES = torch.ones(1, SIZE, dtype=torch.float64)
SIGNS = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0], dtype=torch.float64)] * SIZE)


def ball(x, center=0.0):
    return 1 - (x - center).square().sum(-1, keepdim=True)


def total(x):
    return x.sum(-1, keepdim=True) - 1


# Each set, beside its own statement as smooth inequalities >= 0 and equalities.
SETS = {
    "ball": (srnl.Ball(1.0), ball, None),
    "shifted ball": (srnl.Ball(1.0, CENTER), lambda x: ball(x, CENTER), None),
    "box": (srnl.Box(-0.5, 0.7), lambda x: torch.cat([x + 0.5, 0.7 - x]), None),
    "half-open box": (
        srnl.Box(LOW, HIGH),
        lambda x: torch.cat([x - LOW, HIGH - x]).clamp_max(1e3),
        None,
    ),
    "simplex": (srnl.Simplex(), lambda x: x, total),
    "l1 ball": (srnl.L1Ball(1.5), lambda x: 1.5 - SIGNS @ x, None),
    "ellipsoid": (
        srnl.Ellipsoid(MATRIX, CENTER),
        lambda x: 1 - ((x - CENTER) @ MATRIX @ (x - CENTER))[None],
        None,
    ),
    "polytope": (srnl.Polytope(ROWS, torch.ones(9)), lambda x: 1 - ROWS @ x, None),
    "cone": (srnl.Polytope(ROWS[:3], torch.zeros(3)), lambda x: -ROWS[:3] @ x, None),
    "polytope in a plane": (
        srnl.Polytope(ROWS, 3 * torch.ones(9), [[1] * 4, [2] * 4], [1, 2]),
        lambda x: 3 - ROWS @ x,
        total,
    ),
    "ordered": (srnl.Ordered(), torch.diff, None),
    "non-negative ball": (
        srnl.Intersection(srnl.Ball(1.0), srnl.Box(0)),
        lambda x: torch.cat([ball(x), x]),
        None,
    ),
    "ordered simplex": (
        srnl.Intersection(srnl.Simplex(), srnl.Ordered()),
        lambda x: torch.cat([x, x.diff()]),
        total,
    ),
    "ball on a simplex": (
        srnl.Intersection(srnl.Simplex(), srnl.Ball(0.7)),
        lambda x: torch.cat([x, ball(x / 0.7)]),
        total,
    ),
    "box with a fixed coordinate": (
        srnl.Box([-1, 0.25, 0, -1], [1, 0.25, 1, 0.5]),
        lambda x: torch.stack([x[0] + 1, 1 - x[0], x[2], 1 - x[2], x[3] + 1, 0.5 - x[3]]),
        lambda x: x[1:2] - 0.25,
    ),
    "polytope with an implied equality": (
        srnl.Polytope(torch.cat([ROWS, ONES, -ONES]), [3] * 9 + [1, -1]),
        lambda x: 3 - ROWS @ x,
        total,
    ),
    "product of polyhedra": (
        srnl.Product((srnl.Simplex(), 2), (None, 1), (srnl.Box(0), 1)),
        lambda x: x[[0, 1, 3]],
        lambda x: total(x[:2]),
    ),
    "product with a curved wall": (
        srnl.Product((srnl.Ball(1.0), 2), (srnl.Ordered(), 2)),
        lambda x: torch.cat([ball(x[:2]), x[2:].diff()]),
        None,
    ),
    "each row": (
        srnl.Product((srnl.EachRow(srnl.Ball(1.0)), (2, 2))),
        lambda x: ball(x.view(2, 2))[:, 0],
        None,
    ),
    "each column": (
        srnl.Product((srnl.EachColumn(srnl.Simplex()), (2, 2))),
        lambda x: x,
        lambda x: x.view(2, 2).sum(0) - 1,
    ),
    "product with a user's set": (
        srnl.Product((srnl.Box(0), 1), (Cylinder(), 3)),
        lambda x: torch.cat([x[:1], ball(x[1:3]), 0.7 - x[3:], 0.7 + x[3:]]),
        None,
    ),
    "level set": (srnl.LevelSet(quartic), lambda x: -quartic(x)[None], None),
    "projection only": (
        Cylinder(),
        lambda x: torch.cat([ball(x[:2]), 0.7 - x[2:], 0.7 + x[2:]]),
        None,
    ),
    "cut cylinder": (
        srnl.Intersection(Cylinder(), srnl.Box(0)),
        lambda x: torch.cat([ball(x[:2]), 0.7 - x[2:], x]),
        None,
    ),
}


def field(x):
    matrix = (SQUARE - SQUARE.T).to(x) / 2
    return matrix * (1 + 0.5 * x[..., :1, None].tanh())


MOBILITIES = {
    "none": (0.0, None),
    "band": (2.0, None),
    "dense": (SQUARE - SQUARE.T, None),
    "blocks": (srnl.BlockSkew([1.0, -2.0]), None),
    "low rank": (srnl.LowRankSkew(SQUARE[:, :1], SQUARE[:, 1:2]), None),
    "cross": (srnl.CrossSkew(1.0), None),
    "field": (srnl.FieldSkew(field), None),
    "diagonal D": (1.0, torch.tensor([0.5, 2.0, 1.0, 3.0])),
    "dense D": (1.0, MATRIX),
    "dense D alone": (0.0, MATRIX),
    "low-rank D": (
        1.0,
        srnl.LowRankPreconditioner([1, 2, 1, 0.5], [[0.6], [0], [0.8], [0]], [0.4]),
    ),
}
