import os
from contextlib import nullcontext

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings

from torch_srnl import PSGLD, Ball, Box, ReflectedSGHMC

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "fuzz", settings.get_profile("seeded"), derandomize=False, max_examples=2000
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and the programs they start, share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="where the tests of the law run, e.g. cuda or mock"
    )
    parser.addoption("--backend", default="auto", help="the samplers' backend in those tests")


def pytest_configure(config):
    from tests import support

    support.DEVICE, support.BACKEND = config.getoption("--device"), config.getoption("--backend")


@pytest.fixture(scope="session", autouse=True)
def _compiled_once(tmp_path_factory):
    """The workers compile the kernels in opposite orders, and load each other's from disk."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    sets = {"free": None, "ball": Ball(9.0), "box": Box(-9, 9)}
    kinds = [(dtype, name) for dtype in (torch.float32, torch.float64) for name in sets]
    for dtype, name in kinds[:: -1 if int(worker[2:]) % 2 else 1] if worker else ():
        with FileLock(tmp_path_factory.getbasetemp().parent / f"{dtype}-{name}.lock"):
            x = torch.zeros(100, dtype=dtype, requires_grad=True)
            x.grad = torch.zeros_like(x)
            for sampler in (PSGLD, ReflectedSGHMC):
                sampler([x], 1e-3, constraint=sets[name]).step()


@pytest.fixture(autouse=True)
def _on_the_mock(request):
    """For ``--device mock``, the accelerator of `tests.devices.mock`."""
    from tests.devices.mock import mock_device

    with mock_device() if request.config.getoption("--device") == "mock" else nullcontext():
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Set the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
