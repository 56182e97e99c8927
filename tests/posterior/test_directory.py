import errno
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import torch

import torch_srnl as srnl
from tests.support import FIXTURES, ROOT, regression, run_python
from torch_srnl.posterior import store


def start(directory, seed=0, lr=1e-3, checkpoint=None, **options):
    model, train = regression()
    sampler = srnl.SRNSGLD(model.parameters(), lr, weight_decay=1.0, seed=seed)
    if checkpoint:
        model.load_state_dict(checkpoint[0])
        sampler.load_state_dict(checkpoint[1])
    collector = srnl.SampleCollector(
        model, sampler, directory=directory, **{"burn_in": 3, "thin": 2} | options
    )
    return model, collector, lambda steps: train(sampler, steps)


def save(model, collector):
    return {
        name: value.clone() for name, value in model.state_dict().items()
    }, collector.sampler.state_dict()


def finished(directory, steps=21):
    _, collector, run = start(directory)
    run(steps)
    collector.close()
    return collector.samples


def assert_same(first, second):
    assert first.steps == second.steps
    assert list(first) == list(second)
    assert all(torch.equal(first[name], second[name]) for name in first)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(store, "_CHUNK_DRAWS", 3)


def test_a_directory_holds_what_memory_would(tmp_path):
    finished(tmp_path / "deep" / "run")
    assert_same(srnl.load_samples(tmp_path / "deep" / "run"), finished(None))


def test_only_a_bounded_buffer_stays_in_memory(tmp_path):
    _, collector, run = start(tmp_path)
    run(103)
    assert len(collector._store._pending) == 2
    assert srnl.load_samples(tmp_path).draws == 48


@pytest.mark.parametrize("beyond", [0, 9])
def test_resuming_gives_the_draws_of_an_unbroken_run(tmp_path, beyond):
    model, collector, run = start(tmp_path)
    run(8)
    checkpoint = save(model, collector)
    run(beyond)
    collector._store._pending.clear()  # as if killed
    _, collector, run = start(tmp_path, seed=None, checkpoint=checkpoint)
    run(13)
    assert_same(collector.samples, finished(None))


def test_the_checkpoint_may_be_loaded_after_the_collector_is_made(tmp_path):
    model, collector, run = start(tmp_path)
    run(8)
    weights, state = save(model, collector)
    model, collector, run = start(tmp_path, seed=None)
    model.load_state_dict(weights)
    collector.sampler.load_state_dict(state)
    run(13)
    assert_same(collector.samples, finished(None))


def test_a_resumed_run_that_differs_warns_and_keeps_what_is_stored(tmp_path):
    model, collector, run = start(tmp_path)
    run(4)
    checkpoint = save(model, collector)
    run(5)
    stored = collector.samples["0.bias"]
    _, collector, run = start(tmp_path, checkpoint=checkpoint)
    collector.sampler.param_groups[0]["lr"] = 2e-3
    with pytest.warns(srnl.SamplerWarning, match="differs from the stored one at step 5"):
        run(7)
    assert collector.samples.steps == [5, 7, 9, 11]
    assert torch.equal(collector.samples["0.bias"][:, :3], stored)


@pytest.mark.parametrize("other", [{"seed": 1}, {"seed": None}, {"thin": 5}, {"lr": 2e-3}])
def test_another_run_is_never_overwritten(tmp_path, other):
    finished(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="holds another run"):
        start(tmp_path, **other)[2](40)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("other", [0, 1])
def test_two_live_runs_cannot_share_a_directory(tmp_path, other):
    (_, first, run_first), (_, _, run_second) = start(tmp_path), start(tmp_path, seed=other)
    run_first(1)
    run_second(9)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="another run"):
        run_first(9)
    first._store._pending.clear()
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failing", range(4))
def test_a_full_disk_at_any_write_loses_nothing(tmp_path, monkeypatch, failing):
    _, collector, run = start(tmp_path)
    run(13)
    calls, sync = iter(range(99)), os.fsync

    def full(descriptor):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        run(2)
    assert srnl.load_samples(tmp_path)["0.bias"].shape[1] >= 3
    run(6)
    collector.flush()
    assert_same(srnl.load_samples(tmp_path), finished(None))


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EACCES])
def test_a_file_system_whose_directories_refuse_fsync(tmp_path, monkeypatch, code):
    sync = os.fsync

    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", files_only)
    finished(tmp_path / "run")
    assert_same(srnl.load_samples(tmp_path / "run"), finished(None))


PROGRAM = """
import sys, torch, torch_srnl as srnl
x = torch.zeros(20_000, requires_grad=True)
sampler, x.grad = srnl.PSGLD([x], 0.1, seed=0), torch.zeros(20_000)
collector = srnl.SampleCollector({"x": x}, sampler, directory=sys.argv[1])
for step in range(1, int(sys.argv[2]) + 1):
    sampler.step()
    if step > 5:
        collector.flush()
        print(step, flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_kill_9_loses_no_flushed_draw(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, tmp_path, "5000"], cwd=ROOT, stdout=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            for _ in range(30):  # a stopped process leaves on disk what a killed one would
                time.sleep(0.0013)
                child.send_signal(signal.SIGSTOP)
                assert srnl.load_samples(tmp_path)["x"].shape[1] >= 6
                child.send_signal(signal.SIGCONT)
        finally:
            child.kill()
        flushed = max(map(int, [6, *child.stdout.read().split()]))
    assert srnl.load_samples(tmp_path).draws >= flushed
    run_python("-c", PROGRAM, tmp_path, flushed + 5)
    samples = srnl.load_samples(tmp_path)
    assert samples.steps == list(range(1, flushed + 6))
    assert samples["x"].diff(dim=1).var(-1).sub(0.2).abs().max() < 0.02


def flip_last_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize("name", ["draws-0-000001.safetensors", "manifest.json"])
@pytest.mark.parametrize(
    "damage",
    [
        os.remove,
        lambda path: os.truncate(path, 50),
        flip_last_byte,
        lambda path: path.write_bytes(b"x" * path.stat().st_size),
    ],
)
def test_damage_is_reported_by_file(tmp_path, name, damage):
    finished(tmp_path)
    damage(tmp_path / name)
    with pytest.raises(ValueError, match=f"damaged at .*{name}"):
        dict(srnl.load_samples(tmp_path))


def resume_exact_run(saved):
    x = saved["x"].clone().requires_grad_()
    sampler = srnl.ReflectedHMC([x], 1.0, chains=2)
    sampler.load_state_dict(saved["sampler"])
    return x, sampler


@pytest.mark.parametrize("stored_as", ["directory", "state", "pickle"])
def test_a_run_that_stored_no_energy_goes_on_without_it(tmp_path, stored_as):
    """The fixture has three draws of ``ReflectedHMC``, and ``after`` is two steps later."""
    saved = torch.load(FIXTURES / "followers-v1-exact.pt", weights_only=True)
    x, sampler = resume_exact_run(saved)
    if stored_as == "directory":
        directory = shutil.copytree(FIXTURES / "samples-v1-exact", tmp_path / "run")
        collector = srnl.SampleCollector({"x": x}, sampler, directory=directory)
    elif stored_as == "state":
        collector = srnl.SampleCollector({"x": x}, sampler)
        collector.load_state_dict(saved["collector"])
    else:
        collector = pickle.loads(saved["pickle"].numpy().tobytes())
    for _ in range(0 if stored_as == "pickle" else 2):
        sampler.step(lambda: x.square().sum(-1))
    collector.close()
    samples = srnl.load_samples(directory) if stored_as == "directory" else collector.samples
    assert samples.draws == (3 if stored_as == "pickle" else 5)
    torch.testing.assert_close(samples["x"], saved["after"][:, : samples.draws])
    statistics = samples.to_arviz().sample_stats
    assert set(statistics.data_vars) == {"acceptance_rate", "diverging", "n_steps"}


def test_a_new_run_stores_its_energy_across_a_restart(tmp_path):
    saved = torch.load(FIXTURES / "followers-v1-exact.pt", weights_only=True)

    def run(saved, steps, directory):
        x, sampler = resume_exact_run(saved)
        with srnl.SampleCollector({"x": x}, sampler, directory=directory) as collector:
            for _ in range(steps):
                sampler.step(lambda: x.square().sum(-1))
        return {"x": x.detach(), "sampler": sampler.state_dict()}, collector.samples

    run(run(saved, 2, tmp_path)[0], 2, tmp_path)
    stored, unbroken = srnl.load_samples(tmp_path).statistics, run(saved, 4, None)[1].statistics
    assert {"lp", "energy"} <= set(stored)
    torch.testing.assert_close(stored, unbroken, atol=0, rtol=0)


def test_a_newer_format_and_a_wrong_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no samples"):
        srnl.load_samples(tmp_path)
    finished(tmp_path)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 3}))
    with pytest.raises(ValueError, match="upgrade torch_srnl"):
        srnl.load_samples(tmp_path)


def test_a_draw_reaches_the_disk_once_it_has_waited_a_minute(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: seconds)
    seconds = 0.0
    monkeypatch.setattr("torch_srnl.posterior.store.time", clock)
    x = torch.zeros(2, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 0.1, seed=0), torch.zeros(2)
    with srnl.SampleCollector({"x": x}, sampler, directory=tmp_path):
        for seconds, files in ((59.0, 0), (61.0, 1), (62.0, 1)):  # noqa: B007
            sampler.step()
            assert len(list(tmp_path.glob("draws-*"))) == files
        assert srnl.load_samples(tmp_path).draws == 2
