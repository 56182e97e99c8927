"""Machine code on disk is loaded when it is right, and replaced when it is not."""

import errno
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from numba.core.caching import IndexDataCacheFile

import torch_srnl as srnl
from tests.support import apart
from torch_srnl.backends import scalars
from torch_srnl.backends.cpu import ball, job, overdamped
from torch_srnl.backends.small import steps
from torch_srnl.core import compiler
from torch_srnl.core.code_cache import guarded
from torch_srnl.core.fingerprint import fingerprint

FACTOR = 2


def scaled(values):
    return FACTOR * values[0]


def run(dtype=np.float64):
    """What a new process would compute, and whether it would load the code from disk."""
    function = compiler.EntryPoint(scaled).compiled_for(np.ones(1, dtype))
    return function(np.ones(1, dtype)), bool(function.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_each_signature_is_compiled_once(cache):
    assert [run(), run(np.int32), run(), run(np.int32)] == [(2, False)] * 2 + [(2, True)] * 2


def zero_the_middle(path):
    data = path.read_bytes()
    third = len(data) // 3
    path.write_bytes(data[:third] + bytes(third) + data[2 * third :])


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sha256"])
@pytest.mark.parametrize(
    "damage",
    [Path.unlink, lambda path: path.write_bytes(b""), zero_the_middle],
    ids=["deleted", "emptied", "zeroed"],
)
def test_a_damaged_file_is_replaced(suffix, damage, cache):
    run()
    [path] = cache.rglob(f"*.{suffix}")
    damage(path)
    assert [run(), run()] == [(2, False), (2, True)]


def refuse(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_costs_only_the_time_to_compile(cache, monkeypatch):
    monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert [run(), run()] == [(2, False)] * 2


def test_a_damaged_file_that_cannot_be_deleted_is_not_loaded(cache, monkeypatch):
    run()
    zero_the_middle(*cache.rglob("*.nbc"))
    monkeypatch.setattr(Path, "unlink", refuse)
    assert run() == (2, False)


def test_those_who_start_together_compile_once(tmp_path):
    def load_or_compile(_):
        with guarded(tmp_path, "key"):
            found = (tmp_path / "key.nbc").exists()
            (tmp_path / "key.nbc").write_bytes(bytes(1 << 20))
        return found

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(load_or_compile, range(4))) == [False, True, True, True]


def test_a_changed_constant_is_compiled_in(cache, monkeypatch):
    run()
    monkeypatch.setitem(globals(), "FACTOR", 3)
    assert run() == (3, False)


@pytest.mark.parametrize(("module", "name"), [(ball, "LARGEST_MARGIN"), (job, "PADDING")])
def test_the_constants_of_other_files_count(module, name, monkeypatch):
    before = fingerprint(overdamped.run._function)
    monkeypatch.setattr(module, name, 2 * getattr(module, name))
    assert fingerprint(overdamped.run._function) != before


@pytest.mark.parametrize("entry", [overdamped.run, steps.scale_gradients], ids=["tiled", "dense"])
def test_a_shared_rule_counts_for_each_back_end(entry, monkeypatch):
    before = fingerprint(entry._function)
    monkeypatch.setattr(scalars, "DRIFT_SAG", 2 * scalars.DRIFT_SAG)
    assert fingerprint(entry._function) != before


def test_the_members_of_an_enumeration_count(monkeypatch):
    before = fingerprint(overdamped.run._function)
    monkeypatch.setattr(job.Phase.WRITE, "_value_", 9)
    assert fingerprint(overdamped.run._function) != before


def step_and_count_cache_hits():
    x = torch.zeros(3, requires_grad=True)
    x.grad = torch.zeros(3)
    srnl.PSGLD([x], 0.1).step()
    return [len(function.stats.cache_hits) for function in overdamped.run._compiled.values()]


def test_another_process_loads_the_kernel_from_disk():
    step_and_count_cache_hits()
    assert apart(step_and_count_cache_hits) == [1]
