import pytest
import torch

import torch_srnl as srnl
from torch_srnl.mobility import Mobility, Plane
from torch_srnl.skew import as_skew

SIZE = 7
_random = torch.Generator().manual_seed(0)
A = torch.randn(SIZE, SIZE, generator=_random, dtype=torch.float64)


def field(x):
    outer = x.sin().unsqueeze(-1) * (x**2).unsqueeze(-2)
    return outer - outer.mT


SKEWS = [
    2.0,
    srnl.BandSkew(A[0, 1:]),
    srnl.BlockSkew(1.5),
    A - A.T,
    srnl.LowRankSkew(A[:, :2], A[:, 2:4]),
    srnl.CrossSkew(2.0),
    field,
]
PRECONDITIONERS = [
    None,
    A[0].exp(),
    A @ A.T + torch.eye(SIZE),
    srnl.LowRankPreconditioner(A[1].exp(), torch.linalg.qr(A).Q[:, :2], [0.1, 3.0]),
]


def test_the_band_and_the_blocks_are_the_stated_matrices():
    like = torch.zeros(3)
    assert as_skew(2.0).matrix(like).tolist() == [[0, 2, 0], [-2, 0, 2], [0, -2, 0]]
    assert srnl.BlockSkew(2.0).matrix(like).tolist() == [[0, 2, 0], [-2, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("skew", SKEWS)
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("plane", [None, Plane(A[:2], A[2, :2])])
def test_every_product_and_solve_agrees_with_the_written_matrix(skew, preconditioner, plane):
    x, v = torch.randn(2, 5, SIZE, dtype=torch.float64)
    mobility, eye = (
        Mobility(skew, preconditioner, plane).at(x),
        torch.eye(SIZE, dtype=torch.float64),
    )
    matrix = mobility.matrix(x).expand(5, -1, -1)
    symmetric = (matrix + matrix.mT)[0] / 2
    torch.testing.assert_close(mobility.apply(v), (matrix @ v[..., None])[..., 0])
    torch.testing.assert_close(mobility.diffuse(eye), symmetric)
    torch.testing.assert_close(mobility.colour(eye).T @ mobility.colour(eye), symmetric)
    torch.testing.assert_close(mobility.preconditioner.whiten(mobility.preconditioner.colour(v)), v)
    for offset in (0, 1):
        torch.testing.assert_close(
            mobility.covariance(x).entries(x, offset)[0], symmetric.diagonal(offset)
        )
    scale = torch.tensor([[0.0], [1e-3], [0.5], [3.0], [100.0]], dtype=torch.float64)
    torch.testing.assert_close(
        mobility.resolvent(scale, x)(v), torch.linalg.solve(eye + scale[..., None] * matrix, v)
    )
    if as_skew(skew).constant:
        assert torch.linalg.matrix_norm(matrix[0], 2) <= mobility.bounds[1] * (1 + 1e-9)


@pytest.mark.parametrize("skew", [srnl.CrossSkew(2.0), srnl.FieldSkew(field)])
@pytest.mark.parametrize("plane", [None, Plane(A[:2], A[2, :2])])
def test_the_divergence_agrees_with_finite_differences(skew, plane):
    x, mobility = torch.randn(3, SIZE, dtype=torch.float64), Mobility(skew, None, plane)
    steps = 1e-6 * mobility.flatten(torch.eye(SIZE, dtype=torch.float64))
    expected = sum(
        (mobility.at(x + h).matrix(x) - mobility.at(x - h).matrix(x))[..., j] / 2e-6
        for j, h in enumerate(steps)
    )
    found = mobility.divergence(x)
    torch.testing.assert_close(
        torch.zeros_like(x) if found is None else found, expected, atol=1e-7, rtol=0
    )


def test_the_cross_skew_returns_to_a_ball_as_the_euclidean_projection_does():
    z = 3 * torch.randn(10, SIZE, dtype=torch.float64)
    torch.testing.assert_close(
        srnl.skew_project(z, srnl.Ball(1.0), srnl.CrossSkew(3.0)), srnl.Ball(1.0).project(z)
    )


def test_decay_rate_against_a_closed_form_and_the_dynamics():
    matrix = torch.diag(torch.tensor([1.0, 9.0], dtype=torch.float64))
    assert srnl.decay_rate(matrix) == pytest.approx(2.0)
    assert srnl.decay_rate(matrix, 2.0) == pytest.approx(
        10.0
    )  # past critical damping: the mean rate
    x, lengths = torch.ones(2, dtype=torch.float64), []
    for _ in range(3000):
        x = srnl.langevin_step(x, 2 * matrix @ x, 1e-3, skew=0.7, temperature=0)
        lengths.append(x.norm().log())
    assert (lengths[-1001] - lengths[-1]).item() == pytest.approx(
        srnl.decay_rate(matrix, 0.7), rel=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skew": torch.ones(3, 3)}, "skew must be antisymmetric"),
        ({"skew": torch.zeros(2, 2)}, r"skew has shape \(2, 2\).*size 3"),
        ({"skew": torch.zeros(3)}, "skew must be a matrix"),
        ({"skew": float("nan")}, "skew contains NaN"),
        ({"skew": "band"}, "skew must hold numbers"),
        ({"skew": srnl.BandSkew([1.0])}, "1 strengths.*need 2"),
        ({"skew": srnl.LowRankSkew([1, 0], [0, 1])}, "2 rows"),
        ({"skew": lambda x: x}, "must map points of shape"),
        ({"skew": lambda x: torch.ones(len(x), 3, 3)}, r"skew\(x\) must be antisymmetric"),
        ({"preconditioner": [1, 0, 1]}, "positive entries"),
        ({"preconditioner": [1, 1]}, "preconditioner has shape"),
        ({"preconditioner": -torch.eye(3)}, "positive definite"),
    ],
)
def test_bad_operators_are_refused_with_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        srnl.langevin_step(torch.zeros(3), torch.zeros(3), 0.1, **options)
