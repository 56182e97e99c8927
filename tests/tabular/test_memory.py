"""A lack of memory is one line and exit status 2, and leaves no folder."""

import errno
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pyarrow as pa
import pytest
import torch

from torch_srnl.cli import main
from torch_srnl.tabular import InputError, memory

MB, TOO_MUCH = 10**6, 2**60
FIT = ["fit", "table.csv", "--target", "y", "--out", "runs/first"]


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """The one line that `fit` prints for a table of five columns with 99 labels each."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))

    def run(rows, *options):
        cells = np.random.default_rng(0).integers(99, size=(rows, 6))
        np.savetxt("table.csv", cells, "k%d," * 5 + "%d.5", header="a,b,c,d,e,y", comments="")
        assert main([*FIT, *options]) == 2
        assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]
        [line] = capsys.readouterr().err.splitlines()
        return line

    return run


def test_a_table_that_will_not_fit_is_refused_before_it_is_encoded(refusal, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=250 * MB))
    monkeypatch.delattr("torch_srnl.tabular.design.encode")
    line = refusal(10_000)
    assert "fitting 10,000 rows of 490 features needs about 333 MB" in line
    assert "the machine leaves 250 MB" in line


def test_draws_that_will_not_fit_are_refused(refusal):
    assert "not enough memory" in refusal(400, "--draws", str(10**12))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no resource limits")
def test_the_limit_on_address_space_counts(monkeypatch):
    import resource

    limits = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 100 * MB}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    memory.require_memory(10 * MB, "this")
    with pytest.raises(InputError, match="ulimit -v"):
        memory.require_memory(200 * MB, "this")


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/job/step\n",
            "job/step/memory.max": "max",
            "job/memory.max": 300 * MB,
            "job/memory.current": 280 * MB,
            "job/memory.stat": f"anon 1\nactive_file {10 * MB}\ninactive_file {20 * MB}\n",
        },
        {
            "cgroup": "5:cpu:/other\n4:memory:/docker/unmounted\n0::/\n",
            "memory/memory.limit_in_bytes": 300 * MB,
            "memory/memory.usage_in_bytes": 280 * MB,
            "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {30 * MB}\n",
        },
    ],
    ids=["v2", "v1"],
)
def test_a_containers_limit_counts(refusal, tmp_path, monkeypatch, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    memory.require_memory(49 * MB, "this")
    with pytest.raises(InputError, match="the container's limit leaves 50 MB"):
        memory.require_memory(51 * MB, "this")


def fail(error):
    raise error


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: np.empty(TOO_MUCH, np.uint8),
        lambda: torch.empty(TOO_MUCH, dtype=torch.uint8),
        lambda: pa.allocate_buffer(TOO_MUCH),
        lambda: fail(OSError(errno.ENOMEM, "no")),
        lambda: fail(ImportError("libtorch_cpu.so: failed to map segment from shared object")),
    ],
    ids=["numpy", "torch", "Arrow", "the system", "the loader"],
)
def test_running_out_in_the_fit_takes_the_folder_back(refusal, monkeypatch, allocate):
    def fit(estimator, *_):
        (estimator.run_dir / "samples").mkdir()
        allocate()

    monkeypatch.setattr("torch_srnl.estimators.ConstrainedLinearRegression.fit", fit)
    assert refusal(400).startswith("torch-srnl: error: out of memory; use fewer rows")


def test_other_errors_are_not_blamed_on_memory(refusal, monkeypatch):
    assert "is not a column" in refusal(20, "--drop", "out of memory")
    monkeypatch.setattr("torch_srnl.tabular.design.prepare", lambda *_: fail(RuntimeError("a bug")))
    with pytest.raises(RuntimeError, match="a bug"):
        main(FIT)
