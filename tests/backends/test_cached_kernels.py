"""Machine code that separate runs have cached must not be confused by a run that loads it all."""

import os
import subprocess
import sys

import pytest

RUN = """
import sys, torch, torch_srnl as srnl
for name in sys.argv[1:]:
    x = torch.ones(200, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.05, constraint={"free": None, "box": srnl.Box(0)}[name], seed=0)
    for _ in range(30):
        x.grad = x.detach() + 3
        sampler.step()
    print(x.min().item())
"""


@pytest.mark.slow
def test_a_box_holds_beside_a_free_group_whose_kernel_another_run_compiled(tmp_path):
    def start(*names):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", RUN, *names]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    apart = [run.communicate()[0] for run in [start("free"), start("box")]]
    assert start("free", "box").communicate()[0] == "".join(apart)
    assert float(apart[0]) < 0 <= float(apart[1])
