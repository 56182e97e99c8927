import os

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings

from torch_srnl import PSGLD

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
    parser.addoption("--device", default="cpu", help="where the tests of the law run, e.g. cuda")
    parser.addoption("--backend", default="auto", help="the samplers' backend in those tests")


def pytest_configure(config):
    from tests import support

    support.DEVICE, support.BACKEND = config.getoption("--device"), config.getoption("--backend")


@pytest.fixture(scope="session", autouse=True)
def _compiled_once(tmp_path_factory):
    """Each worker compiles the kernel for another dtype, and then loads the other's from disk."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    dtypes = [torch.float32, torch.float64]
    for dtype in () if worker is None else dtypes[:: -1 if int(worker[2:]) % 2 else 1]:
        with FileLock(tmp_path_factory.getbasetemp().parent / f"{dtype}.lock"):
            x = torch.zeros(1, dtype=dtype, requires_grad=True)
            x.grad = torch.zeros_like(x)
            PSGLD([x], 1.0).step()
            PSGLD([x], 1.0, backend="tensor").step()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Set the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
