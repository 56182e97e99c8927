"""What a released version stored must keep opening. The fixtures are never rewritten."""

import json
import pickle
import shutil

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.release.resuming import assert_next_step_of_version_3
from tests.support import FIXTURES, Cylinder
from torch_srnl.cli import main
from torch_srnl.core.plain import same_plain
from torch_srnl.posterior.directory import Manifest


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_checkpoint_version_1(kind):
    """The groups hold every built-in set, skew and preconditioner; ``after`` is one step later."""
    saved = torch.load(FIXTURES / "checkpoint-v1.pt", weights_only=True)[kind]
    params = [value.clone().requires_grad_() for value in saved["before"]]
    groups = [{"params": [param]} for param in params]
    if kind == "PSGLD":
        groups[0]["constraint"] = Cylinder(2.0)
    sampler = getattr(srnl, kind)(groups, 1.0, chains=2)
    sampler.load_state_dict(saved["sampler"])
    for param in params:
        param.grad = torch.ones_like(param)
    sampler.step()
    torch.testing.assert_close([param.detach() for param in params], saved["after"])
    assert sampler.diagnostics()["steps"] == 4


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_checkpoint_version_2(kind):
    """Sets by name, and each form of transform; ``after`` is one step later."""
    saved = torch.load(FIXTURES / "checkpoint-v2.pt", weights_only=True)[kind]
    named = [{k: v.clone().requires_grad_() for k, v in each.items()} for each in saved["before"]]
    sampler = getattr(srnl, kind)([{"params": list(each.items())} for each in named], 1.0, chains=2)
    sampler.load_state_dict(saved["sampler"])
    assert sampler.diagnostics() == saved["diagnostics"]
    pairs = zip(sampler.state_dict()["param_groups"], saved["sampler"]["param_groups"], strict=True)
    for written, stored in pairs:  # the transform travels with D, under its stored name
        assert same_plain(written["preconditioner"], stored["preconditioner"])
    for param in (param for each in named for param in each.values()):
        param.grad = torch.ones_like(param)
    sampler.step()
    torch.testing.assert_close(named, saved["after"])


@pytest.mark.filterwarnings("ignore:.*could not be replayed")
@pytest.mark.parametrize("case", ["small", "network", "finished"])
@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_checkpoint_version_3(kind, case):
    """Priors and a centred ball, within each warm-up and after one; ``after`` is one step later."""
    saved = torch.load(FIXTURES / "checkpoint-v3.pt", weights_only=True)[kind, case]
    layers = nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 1)
    model = nn.Linear(2, 1) if case == "small" else nn.Sequential(*layers)
    model.load_state_dict(saved["model"])
    sampler = getattr(srnl, kind)(model.named_parameters(), 1.0)
    sampler.load_state_dict(saved["sampler"])
    assert sampler.warming_up == (case != "finished")
    assert sampler.diagnostics() == saved["diagnostics"]
    assert_next_step_of_version_3(model, sampler, saved, case)


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD"])
def test_checkpoint_version_4(kind):
    """One group has local rows and the other extrapolates; ``after`` is one step later."""
    saved = torch.load(FIXTURES / "checkpoint-v4.pt", weights_only=True)[kind]
    rows, shared = (value.clone().requires_grad_() for value in saved["before"])
    sampler = getattr(srnl, kind)([{"params": [rows]}, {"params": [shared]}], 1.0, chains=2)
    sampler.load_state_dict(saved["sampler"])
    (rows[:, :2, 0].sum() + shared.square().sum()).backward()
    sampler.step()
    torch.testing.assert_close([rows.detach(), shared.detach()], saved["after"])


def test_a_report_with_biases_in_checkpoint_version_4():
    saved = torch.load(FIXTURES / "checkpoint-v4.pt", weights_only=True)["report"]
    sampler = srnl.PSGLD([torch.ones(8, 30, requires_grad=True)], "auto", chains=8)
    sampler.load_state_dict(saved["sampler"])
    assert sampler.warmup_report.biases
    assert str(sampler.warmup_report) == saved["printed"]


def test_the_exact_samplers_checkpoint_version_2():
    saved = torch.load(FIXTURES / "checkpoint-v2-exact.pt", weights_only=True)
    x = saved["before"].requires_grad_()
    sampler = srnl.ReflectedHMC([x], 1.0, chains=2)
    sampler.load_state_dict(saved["sampler"])
    sampler.step(lambda: x.sum(-1))
    torch.testing.assert_close(x, saved["after"])
    assert sampler.diagnostics() == saved["diagnostics"]


def test_a_distributed_checkpoint_of_version_1_has_every_key_that_a_sampler_asks_for():
    saved = torch.load(FIXTURES / "checkpoint-v1.pt", weights_only=True)["SRNSGLD"]["sampler"]
    asked = srnl.SRNSGLD([torch.zeros(2, requires_grad=True)], 1.0).state_dict()
    assert asked["param_groups"][0].keys() <= saved["param_groups"][0].keys()


def test_the_state_of_followers_version_1():
    saved, model = (
        torch.load(FIXTURES / "followers-v1.pt", weights_only=True),
        torch.nn.Linear(2, 1),
    )
    sampler, inputs = srnl.PSGLD(model.parameters(), 1.0), torch.eye(2)
    collector, moments = srnl.SampleCollector(model, sampler), srnl.RunningMoments(model, sampler)
    variate = srnl.ControlVariate(model, lambda m, x: m(x).square().mean(), [inputs])
    for name, follower in {"collector": collector, "moments": moments, "variate": variate}.items():
        follower.load_state_dict(saved[name])
    assert collector.samples.steps == [1, 2, 3]
    torch.testing.assert_close(moments.mean["weight"], collector.samples["weight"].mean((0, 1)))
    assert variate.state_dict()["age"] == 3


def test_sample_directory_version_1():
    samples = srnl.load_samples(FIXTURES / "samples-v1")
    assert samples.steps == [3, 5, 7]
    assert samples["x"].tolist() == [
        [[step + chain, -step] for step in (3, 5, 7)] for chain in (0, 1)
    ]
    assert samples["count"].tolist() == [[3, 5, 7]] * 2
    assert samples["count"].dtype == torch.int64


def test_sample_directory_version_1_goes_on_in_version_2(tmp_path):
    directory = shutil.copytree(FIXTURES / "samples-v1", tmp_path / "run")
    old, run = srnl.load_samples(FIXTURES / "samples-v1"), Manifest.read(directory, 0).run
    x = torch.zeros(2, 2, requires_grad=True)
    sampler = getattr(srnl, run.sampler)([x], 0.1, chains=2, seed=run.seed)
    x.grad = torch.zeros(2, 2)
    for _ in range(7):
        sampler.step()
    tensors = {name: x if name == "x" else old[name][0, -1] for name in old}
    schedule = {"burn_in": run.burn_in, "thin": run.thin}
    with srnl.SampleCollector(tensors, sampler, directory=directory, **schedule):
        for _ in range(4):
            sampler.step()
    samples = srnl.load_samples(directory)
    assert samples["count"].tolist() == [[3, 5, 7, 7, 7]] * 2
    assert torch.equal(samples["x"][:, :3], old["x"])
    assert torch.equal(samples["x"][:, -1], x)


def test_constants_in_version_2_of_a_directory_and_a_collectors_state_and_version_3_of_its_pickle():
    saved = torch.load(FIXTURES / "followers-v2.pt", weights_only=True)
    model, sampler, pickled = pickle.loads((FIXTURES / "followers-v3.pkl").read_bytes())
    loaded = srnl.SampleCollector(model, sampler)
    loaded.load_state_dict(saved["collector"])
    for samples in (srnl.load_samples(FIXTURES / "samples-v2"), loaded.samples, pickled.samples):
        assert samples["scale"].tolist() == [[1, 1, 1, 1, 1, 2]]
        found = samples.predict(lambda drawn: drawn(torch.ones(2)), model)
        torch.testing.assert_close(found, saved["weight"].sum(-1) + 5)


def test_run_folder_version_1(tmp_path, capsys):
    """Fitted to ``y = 1 + 2 x + 3 (kind == b)``, with noise of sd 0.01."""
    (tmp_path / "new.csv").write_text("kind,x\nb,10\na,-1\n")
    assert main(["predict", str(FIXTURES / "run-v1"), str(tmp_path / "new.csv"), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["predictions"]
    assert [row["prediction"] for row in rows] == pytest.approx([24, -1], abs=0.05)


def test_run_folder_version_2(tmp_path, capsys):
    """``y = 1 + 10 share + 2 kg + 3 (kind == NA) + years from 2020``, with noise of sd 0.01."""
    new = "kind,share,weight,day\nNA,50%,10 kg,01/07/2021\nEU,0.1,-999,01/01/2020\n"
    (tmp_path / "new.csv").write_text(new)
    assert main(["predict", str(FIXTURES / "run-v2"), str(tmp_path / "new.csv"), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["predictions"]
    assert [row["prediction"] for row in rows] == pytest.approx([30.5, 22], abs=0.05)
