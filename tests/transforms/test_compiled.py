"""The compiled changes of variables against their tensor forms."""

import math

import pytest
import torch

import torch_srnl as srnl
from torch_srnl.transforms import ChangeOfVariables

INF = math.inf
BOX = srnl.Box([0, -INF, -1, -INF, 5, 0], [INF, 2, 3, INF, 6, INF])
ROWS = srnl.Product((srnl.EachRow(srnl.Simplex()), (2, 2)), (None, 1), (srnl.Box(0, 1), 1))
COLUMNS = srnl.Product((srnl.EachColumn(srnl.Simplex(2.0)), (3, 2)))
SOFTPLUS_SCALES = {
    "logarithms": [INF] * 6,
    "softplus scales": [0.5, 2.0, -0.3, INF, 4.0, 0.0],
    "narrow": [-0.1] * 6,
}


@pytest.mark.parametrize("region", [BOX, srnl.Simplex(2.0), ROWS, COLUMNS], ids=str)
@pytest.mark.parametrize("softplus_scales", SOFTPLUS_SCALES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-3)])
def test_both_forms_agree(region, softplus_scales, dtype, tolerance):
    compiled, plain = (
        ChangeOfVariables(region, torch.tensor(SOFTPLUS_SCALES[softplus_scales]), dtype)
        for _ in "ab"
    )
    plain._compiled = None
    u, gradient = 2 * torch.randn(6, 50, dtype=dtype).T, torch.randn(50, 6, dtype=dtype)
    u[0] = math.nan
    assert compiled._compiled.takes(u)
    x, close = plain.forward(u), {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(compiled.forward(u), x, **close)
    results = (each.pull_back_with_energy(u, x, gradient) for each in (compiled, plain))
    torch.testing.assert_close(*results, **close)
