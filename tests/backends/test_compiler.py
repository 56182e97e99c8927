"""Compiling says so, and a numba that does not work costs only speed."""

import json
import logging

import numpy as np
import pytest
import torch

from tests.support import run_python
from torch_srnl.core import compiler
from torch_srnl.noise import philox, plain

PROGRAM = """
import json, sys, warnings
{sabotage}
import torch, torch_srnl as srnl
{later}
dense, found = torch.eye(4) + 0.5, []
balls = srnl.Product((srnl.Ball(0.1), 2), (srnl.Ball(0.1), 2))
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    for kind, constraint, D in [
        (srnl.SRNSGLD, srnl.Ball(0.2), None),
        (srnl.PSGLD, srnl.Box(-0.1, 0.1), dense),
        (srnl.PSGLD, srnl.Ordered(), None),
        (srnl.PSGLD, srnl.L1Ball(0.3), dense),
        (srnl.PSGLD, balls, dense),
        (srnl.ReflectedSGHMC, srnl.Box(-0.1, 0.1), None),
        (srnl.ReflectedHMC, srnl.Ball(0.2), dense),
    ]:
        x = torch.linspace(-0.03, 0.03, 4).repeat(6, 1).requires_grad_()
        sampler = kind([x], 5e-4, constraint=constraint, preconditioner=D, chains=6, seed=0)
        for _ in range(4):
            sampler.step(lambda: sampler.zero_grad() or (9 * x).sum().backward() or (9 * x).sum(-1))
        assert sampler.diagnostics()["wall_contacts"]
        found.append(x.tolist())
print(json.dumps([found, [str(each.message) for each in seen]]))
"""

FAULTS = {
    "import": {"sabotage": "sys.modules['numba'] = None", "later": ""},
    "compile": {
        "sabotage": "",
        "later": "import numba; numba.core.dispatcher.Dispatcher.compile = lambda *_: 1 / 0",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_torch_takes_over_with_one_warning_and_the_same_draws(fault, capsys):
    exec(PROGRAM.format(sabotage="", later=""), {})
    expected, no_warnings = json.loads(capsys.readouterr().out)
    found, warnings = json.loads(run_python("-c", PROGRAM.format(**FAULTS[fault])))
    torch.testing.assert_close(torch.tensor(found), torch.tensor(expected), atol=1e-4, rtol=0)
    assert no_warnings == []
    assert len(warnings) == 1
    assert "numba cannot compile" in warnings[0]


@pytest.mark.parametrize("normal", [True, False])
@pytest.mark.parametrize("step", [-1, 2**40])
def test_numpys_draws_are_the_compiled_ones(normal, step):
    compiled, by_numpy = np.empty((2, 40_004), np.float32)
    philox.fill(compiled, normal, step, 2**62 + 5)
    plain.fill(by_numpy, normal, step, 2**62 + 5)
    np.testing.assert_allclose(by_numpy, compiled, atol=2e-5)


def test_compiling_is_announced_once(caplog, monkeypatch, tmp_path):
    monkeypatch.setattr(compiler._Status, "has_announced", False)
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))
    double = compiler.EntryPoint(lambda values: 2 * values[0])
    with caplog.at_level(logging.WARNING, "torch_srnl"):
        assert double(np.ones(1)) == double(np.ones(1, np.float32)) == 2
    assert [record.message[:23] for record in caplog.records] == ["torch_srnl is compiling"]
