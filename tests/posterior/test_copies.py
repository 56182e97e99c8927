"""Deep copies and pickles of the objects that follow a sampler."""

import copy
import gc
import io
import pickle
import shutil

import pytest
import torch

import torch_srnl as srnl
from tests.posterior.test_tensorboard import read
from tests.support import flat, regression


def pickled(objects):
    return pickle.loads(pickle.dumps(objects))


def saved(objects):
    torch.save(objects, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


each_way = pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled, saved])


def started():
    model, train = regression()
    return model, srnl.PSGLD(model.parameters(), 1e-3, weight_decay=1.0, seed=0), train


@each_way
@pytest.mark.parametrize("form", ["module", "named_parameters", "state_dict"])
def test_a_copy_records_what_the_original_does_and_neither_hears_the_other(duplicate, form):
    model, sampler, train = started()
    given = model if form == "module" else dict(getattr(model, form)())
    collector = srnl.SampleCollector(given, sampler, burn_in=3, thin=2)
    moments = srnl.RunningMoments(given, sampler, burn_in=3, thin=2)
    train(sampler, 8)
    collector2, moments2, sampler2, model2 = duplicate(
        duplicate((collector, moments, sampler, model))
    )
    train(sampler2, 9, model2)
    assert (len(collector), moments.draws, len(collector2), moments2.draws) == (2, 2, 7, 7)
    train(sampler, 9)
    assert collector2.samples.steps == collector.samples.steps == list(range(5, 18, 2))
    torch.testing.assert_close(dict(collector2.samples), dict(collector.samples), rtol=0, atol=0)
    torch.testing.assert_close(moments2.variance, moments.variance, rtol=0, atol=0)
    collector2.close()
    train(sampler2, 2, model2)
    assert (len(collector2), moments2.draws) == (7, 8)


@each_way
def test_a_closed_follower_stays_closed_and_an_open_one_takes_no_other_along(duplicate, tmp_path):
    model, sampler, train = started()
    closed, other = (srnl.SampleCollector(model, sampler) for _ in range(2))
    with srnl.TensorBoardLogger(tmp_path, sampler, every=1):
        train(sampler, 2)
        closed.close()
        model, sampler, closed, other = duplicate((model, sampler, closed, other))
        train(sampler, 3, model)
    assert (len(closed), len(other)) == (2, 5)
    assert [event.step for event in read(tmp_path).Scalars("sampler/lr")] == [1, 2]


def test_a_shallow_copy_counts_each_draw_once():
    model, sampler, train = started()
    moments = srnl.RunningMoments(model, sampler)
    collector, twin = srnl.SampleCollector(model, sampler), copy.copy(moments)
    train(sampler, 4)
    assert twin.draws == 4
    torch.testing.assert_close(twin.variance["0.bias"], collector.samples["0.bias"].var((0, 1)))


@each_way
def test_a_copy_goes_on_in_the_directory_and_flushes_when_it_is_dropped(duplicate, tmp_path):
    model, sampler, train = started()
    collector = srnl.SampleCollector(model, sampler, directory=tmp_path)
    reference = srnl.SampleCollector(model, sampler)
    train(sampler, 3)
    copies = duplicate((model, sampler, collector))
    train(sampler, 2)
    collector.close()
    train(sampler, 4)
    train(copies[1], 6, copies[0])
    del copies
    gc.collect()
    stored = srnl.load_samples(tmp_path)
    assert stored.steps == list(range(1, 10))
    assert torch.equal(stored["0.weight"], reference.samples["0.weight"])


def test_of_two_that_write_to_one_directory_the_second_is_refused(tmp_path):
    model, sampler, train = started()
    collector = srnl.SampleCollector(model, sampler, directory=tmp_path)
    train(sampler, 3)
    model2, sampler2, collector2 = copy.deepcopy((model, sampler, collector))
    train(sampler2, 4, model2)
    collector2.close()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    train(sampler, 2)
    with pytest.raises(FileExistsError, match="another run is writing"):
        collector.flush()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    collector._store.restore([])  # or the same error would come again at the exit


@each_way
@pytest.mark.parametrize("folder_is_kept", [True, False])
def test_a_copied_logger_goes_on_as_a_resumed_run(duplicate, folder_is_kept, tmp_path):
    model, sampler, train = started()
    with srnl.TensorBoardLogger(tmp_path, sampler, model=model, every=1) as logger:
        train(sampler, 2)
        model2, sampler2, logger2 = duplicate((model, sampler, logger))
        duplicate(logger).close()
        train(sampler, 5)
    [path] = tmp_path.iterdir()
    path.rename(tmp_path / "events.out.tfevents.0")  # files are read in the order of their names
    if not folder_is_kept:
        shutil.rmtree(tmp_path)
    with logger2:
        train(sampler2, 3, model2)
    events = read(tmp_path)
    trace = events.Scalars("trace/2.bias[0]/chain 0")
    assert [event.step for event in trace] == ([1, 2] if folder_is_kept else []) + [3, 4, 5]
    assert trace[-1].value == model2[2].bias.item()
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def squares(model, inputs):
    return model(inputs).square().mean()


@each_way
def test_a_copied_control_variate_keeps_its_anchor_and_its_schedule(duplicate):
    model, sampler, _ = started()
    batches = torch.randn(12, 4).split(4)

    def run(model, sampler, loss):
        for batch in batches:
            sampler.zero_grad()
            loss(batch).backward()
            sampler.step()
        return flat(model)

    objects = model, sampler, srnl.ControlVariate(model, squares, batches, refresh=5)
    run(*objects)
    assert torch.equal(run(*duplicate(objects)), run(*objects))


class Owner(torch.nn.Module):
    """A model that holds its sampler and collector, as a LightningModule may."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(2))
        self.register_buffer("adjacency", torch.eye(2).to_sparse().mul_(2).mul_(2))
        self.sampler = srnl.ReflectedHMC([{"params": [self.x]}], 0.1, seed=0)
        self.collector = srnl.SampleCollector(self, self.sampler)

    def closure(self):
        self.sampler.zero_grad()
        (loss := self.x.square().sum()).backward()
        return loss


@each_way
def test_objects_that_refer_to_each_other_are_copied_from_either_end(duplicate):
    owner = Owner()
    owner.sampler.step(owner.closure)
    owner.sampler.param_groups[0]["owner"] = owner
    for twin in duplicate(owner), duplicate(owner.sampler).param_groups[0]["owner"]:
        del twin.sampler.param_groups[0]["owner"]
        twin.sampler.step(twin.closure)
        assert twin.collector.samples.statistics["n_steps"].shape == (1, 2)
        assert torch.equal(twin.collector.samples["x"][0, -1], twin.x)


def test_a_view_that_copying_has_parted_from_its_parameter_is_not_recorded():
    model, sampler, train = started()
    given = {"bias": model[0].bias, "row": model[0].weight.detach()[1]}
    collector = srnl.SampleCollector(given, sampler)
    train(sampler, 2)
    model, sampler, collector = pickled(pickled((model, sampler, collector)))
    with pytest.warns(srnl.SamplerWarning, match=r"no more draws.*\['row'\]"):
        train(sampler, 2, model)
    assert len(collector) == 2


def test_a_copy_goes_on_when_a_parameter_is_then_frozen():
    model, sampler, train = started()
    collector = srnl.SampleCollector(dict(model.named_parameters()), sampler)
    model, sampler, collector = copy.deepcopy((model, sampler, collector))
    model[0].bias.requires_grad_(False)
    train(sampler, 3, model)
    assert len(collector) == 3


def test_a_copy_says_that_its_directory_is_gone(tmp_path):
    model, sampler, train = started()
    with srnl.SampleCollector(model, sampler, directory=tmp_path / "run") as collector:
        train(sampler, 3)
        collector.flush()
        model, sampler, _ = copies = pickled((model, sampler, collector))
    (tmp_path / "run").rename(tmp_path / "moved")
    with pytest.warns(srnl.SamplerWarning, match="no longer holds the draws"):
        train(sampler, 2, model)
    assert len(copies[2]) == 2
