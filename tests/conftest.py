import gc
import os
import signal
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.durations"]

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
    # A background job ignores Ctrl-C, and the tests that send it would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would visit every object of every imported library


@pytest.fixture(scope="session", autouse=True)
def _without_a_clock():
    """No chunk of draws is ever overdue."""
    with mock.patch("torch_srnl.posterior.store.time", SimpleNamespace(monotonic=lambda: 0.0)):
        yield


@pytest.fixture(autouse=True)
def _on_the_mock(request):
    """For ``--device mock``, the accelerator of `tests.devices.mock`."""
    from tests.devices.mock import mock_device

    with mock_device() if request.config.getoption("--device") == "mock" else nullcontext():
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _validating_distributions():
    """``torch.compile`` switches validation off for the rest of the process."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture
def threads():
    """Set the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
