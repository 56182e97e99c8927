"""Draws and events survive the ways in which processes and threads begin and end."""

import multiprocessing

import pytest
import torch

import torch_srnl as srnl
from tests.posterior.test_tensorboard import read
from tests.support import apart, run_python

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def followed(folder):
    x = torch.zeros(3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-2, seed=0), torch.zeros(3)
    srnl.SampleCollector({"x": x}, sampler, directory=folder / "samples")
    srnl.TensorBoardLogger(folder / "events", sampler, every=1)
    return sampler


def step(sampler, steps):
    for _ in range(steps):
        sampler.step()


def in_a_fork(target):
    child = multiprocessing.get_context("fork").Process(target=target)
    child.start()
    child.join(100)
    assert child.exitcode == 0


def assert_stored(folder, steps):
    assert srnl.load_samples(folder / "samples").steps == list(range(1, steps + 1))
    assert len(read(folder / "events").Scalars("sampler/lr")) == steps


@needs_fork
@pytest.mark.parametrize("made_in", ["child", "parent"])
def test_a_forked_worker_that_exits_normally_stores_everything(made_in, tmp_path, threads):
    threads(1)
    step(followed(tmp_path / "imports"), 1)
    inherited = followed(tmp_path) if made_in == "parent" else None
    in_a_fork(lambda: step(inherited or followed(tmp_path), 200))
    assert_stored(tmp_path, 200)


@needs_fork
def test_a_fork_that_takes_no_step_leaves_the_buffer_to_its_parent(tmp_path):
    sampler = followed(tmp_path)
    step(sampler, 5)
    in_a_fork(sampler.state_dict)
    assert srnl.load_samples(tmp_path / "samples").draws == 0
    sampler.state_dict()
    assert srnl.load_samples(tmp_path / "samples").draws == 5


LATE_THREAD = """
import sys, threading, torch, torch_srnl as srnl
torch.set_num_threads(2)
x = torch.zeros(400_000, requires_grad=True)
sampler, x.grad = srnl.PSGLD([x], 0.5), torch.zeros(400_000)
srnl.SampleCollector({"x": x}, sampler, directory=sys.argv[1])
sampler.step()

def go_on():
    threading.main_thread().join()
    sampler.step()

threading.Thread(target=go_on).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_steps_and_the_exit_flushes(tmp_path):
    run_python("-c", LATE_THREAD, tmp_path)
    variances = srnl.load_samples(tmp_path)["x"][0].var(-1)
    assert variances.tolist() == pytest.approx([1, 2], rel=4 * (2 / 400_000) ** 0.5)


def summarise_with_no_cache(blocker):
    import os

    os.environ["XDG_CACHE_HOME"] = os.environ["HOME"] = str(blocker / "cache")
    x = torch.zeros(3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-2), torch.zeros(3)
    collector = srnl.SampleCollector({"x": x}, sampler)
    step(sampler, 20)
    assert collector.summary()["ess_bulk"].notna().all()
    assert os.environ["XDG_CACHE_HOME"] == str(blocker / "cache")


@pytest.mark.slow
def test_a_summary_needs_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    apart(summarise_with_no_cache, tmp_path / "file")
