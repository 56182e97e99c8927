"""Checkpoints and copies that are taken during the warm-up of ``lr="auto"``."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributions import Gamma, StudentT
from torch.optim import lr_scheduler

import torch_srnl as srnl
from tests.optim.automatic import KINDS, PATHS, WARMUP, Run, is_same
from tests.support import exhaustive

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")

END = WARMUP + 10


def through_a_file(data):
    torch.save(data, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


def by_state_dict(run, fresh, folder=None):
    for name in ("model", "sampler", "scheduler"):
        if getattr(run, name) is not None:
            getattr(fresh, name).load_state_dict(through_a_file(getattr(run, name).state_dict()))
    return fresh


def by_pickle(run, fresh, folder):
    return pickle.loads(pickle.dumps(run))


def by_deepcopy(run, fresh, folder):
    return copy.deepcopy(run)


def by_distributed_checkpoint(run, fresh, folder):
    saved, state = (
        dict(zip("ms", get_state_dict(each.model, each.sampler), strict=True))
        for each in (run, fresh)
    )
    dcp.save(saved, checkpoint_id=folder, no_dist=True)
    dcp.load(state, checkpoint_id=folder, no_dist=True)
    set_state_dict(
        fresh.model, fresh.sampler, model_state_dict=state["m"], optim_state_dict=state["s"]
    )
    return fresh


def assert_same(first, second):
    assert not first.sampler.warming_up
    assert torch.equal(first.weights, second.weights)
    assert is_same(first.sampler.state_dict()["state"], second.sampler.state_dict()["state"])
    assert is_same(first.settings[0]["preconditioner"], second.settings[0]["preconditioner"])
    assert first.sampler.diagnostics() == second.sampler.diagnostics()
    assert str(first.sampler.warmup_report) == str(second.sampler.warmup_report)


def assert_resumes(make, stops, way=by_state_dict, folder=None):
    """One run goes through, and the other is carried over at each stop."""
    whole, run = make().advance(END), make()
    for stop in stops:
        run = way(run.advance(stop - run.steps), make(), folder and folder / str(stop))
    assert_same(run.advance(END - run.steps), whole)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("kind", "way"),
    [
        (srnl.SRNSGLD, by_state_dict),
        (srnl.ReflectedSGHMC, by_state_dict),
        (srnl.PSGLD, by_pickle),
        (srnl.ReflectedSGHMC, by_deepcopy),
        (srnl.SRNSGLD, by_distributed_checkpoint),
        exhaustive(srnl.PSGLD, by_state_dict),
        exhaustive(srnl.ReflectedSGHMC, by_distributed_checkpoint),
    ],
)
def test_a_run_resumes_bit_for_bit(path, kind, way, tmp_path):
    assert_resumes(lambda: Run(path, kind), (0, 1, 23, WARMUP - 1, WARMUP + 2), way, tmp_path)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_does_so_from_every_step(path, kind):
    assert_resumes(lambda: Run(path, kind), range(END))


def by_tensor(model):
    return [{"params": [pair]} for pair in model.named_parameters()]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "options",
    [
        {"dtype": torch.bfloat16},
        {"groups": by_tensor, "prior": StudentT(3.0)},
        exhaustive({"scope": "row", "prior": srnl.CenteredNormal(1.0), "constraint": None}),
    ],
    ids=["bfloat16", "groups", "rows"],
)
def test_it_does_so_with_other_layouts(path, options):
    assert_resumes(lambda: Run(path, srnl.ReflectedSGHMC, **options), [31])


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "schedule",
    [
        lambda sampler: lr_scheduler.OneCycleLR(sampler, 1e-2, total_steps=END + 1),
        lambda sampler: srnl.CyclicalSchedule(sampler, 8),
    ],
    ids=["one cycle, which moves the momentum", "cyclical"],
)
def test_it_does_so_under_a_scheduler(path, schedule):
    def make():
        run = Run(path, srnl.ReflectedSGHMC)
        run.scheduler = schedule(run.sampler)
        return run

    assert_resumes(make, [17])


class Rates(Run):
    """Three rates whose density blows up at the wall, where they start."""

    def __init__(self, kind):
        self.model, self.scheduler = torch.nn.ParameterList([torch.zeros(4, 3)]), None
        options = {"constraint": srnl.Box(0), "chains": 4, "seed": 0}
        self.sampler = kind(self.model.parameters(), "auto", **options)

    def loss(self):
        return -Gamma(0.5, 2.0).log_prob(self.model[0]).sum()


@pytest.mark.parametrize("kind", [srnl.ReflectedSGHMC, exhaustive(srnl.SRNSGLD)])
def test_a_whole_warm_up_resumes_among_its_probes_and_in_each_kind_of_window(kind):
    whole, run = Rates(kind).finish(), Rates(kind)
    assert "change of variables" in str(whole.sampler.warmup_report)
    for stop in (1, 2, 4, 30, whole.steps - 5):
        run = by_state_dict(run.advance(stop - run.steps), Rates(kind))
    assert_same(run.advance(10), whole.advance(5))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_whole_warm_up_on_minibatches_resumes(path, kind):
    whole, run = Run(path, kind, warmup=None).finish(), Run(path, kind, warmup=None)
    for stop in (whole.steps // 3, whole.steps - 5):
        run = by_state_dict(run.advance(stop - run.steps), Run(path, kind))
    assert_same(run.advance(10), whole.advance(5))


@pytest.mark.parametrize("path", PATHS)
def test_a_checkpoint_is_a_snapshot_and_can_be_loaded_twice(path):
    run = Run(path, srnl.ReflectedSGHMC).advance(20)
    saved = through_a_file((run.model.state_dict(), run.sampler.state_dict()))
    results = [run.advance(END - 20).weights]
    for _ in range(2):
        run.model.load_state_dict(saved[0])
        run.sampler.load_state_dict(saved[1])
        assert run.sampler.warming_up
        assert run.sampler.warmup_report is None
        results.append(run.advance(END - 20).weights)
    assert all(torch.equal(each, results[0]) for each in results)


def test_the_checkpoint_decides_whether_there_is_a_warm_up():
    run, plain = Run("small").advance(5), Run("small")
    plain.sampler = srnl.SRNSGLD(plain.model.named_parameters(), 1e-4)
    without = plain.sampler.state_dict()
    assert_same(by_state_dict(run, plain).finish(), run.finish())
    fresh = Run("small").sampler
    fresh.load_state_dict(without)
    assert not fresh.warming_up
    assert fresh.param_groups[0]["lr"] == 1e-4


@pytest.mark.parametrize("cause", ["other weights", "too many gradients"])
def test_a_warm_up_that_cannot_be_replayed_starts_again(cause, monkeypatch):
    if cause == "too many gradients":
        monkeypatch.setattr("torch_srnl.optim.replay._LONGEST_TAPE", 100)
    run = by_state_dict(Run("small").advance(10), Run("small"))
    if cause == "other weights":
        run.model.reset_parameters()
    with pytest.warns(srnl.SamplerWarning, match="could not be replayed"):
        run.step()
    assert run.finish().steps == WARMUP


def test_the_gradients_leave_the_checkpoint_when_the_warm_up_ends():
    run = Run("small")
    sizes = [len(pickle.dumps(run.advance(n).sampler.state_dict())) for n in (WARMUP - 1, 1, 50)]
    assert sizes[0] > sizes[1] == pytest.approx(sizes[2], abs=8)
