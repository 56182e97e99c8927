"""What does not change is stored once, or is left to the model."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from torch_srnl.posterior import store

WIDTH = 200
BACKBONE_BYTES = 4 * WIDTH * (WIDTH + 1)
INPUTS = torch.linspace(-1, 1, 3 * WIDTH).view(3, WIDTH)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(store, "_CHUNK_DRAWS", 3)


def start(chains=None, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH).requires_grad_(False), nn.Linear(WIDTH, 1))
    model = srnl.Chains(model, chains) if chains else model
    sampled = [param for param in model.parameters() if param.requires_grad]
    sampler = srnl.PSGLD(sampled, 1e-4, seed=0, chains=chains)
    return model, sampler, srnl.SampleCollector(model, sampler, **options)


def run(model, sampler, steps):
    outputs = []
    for _ in range(steps):
        sampler.zero_grad()
        model(INPUTS).square().sum().backward()
        sampler.step()
        outputs.append(model(INPUTS).detach())
    return torch.stack(outputs)


def size_of(directory):
    return sum(path.stat().st_size for path in directory.iterdir())


def predict(model):
    return model(INPUTS)


@pytest.mark.parametrize("chains", [None, 2])
def test_a_backbone_is_written_once_over_many_files_and_a_resume(tmp_path, chains):
    model, sampler, collector = start(chains, directory=tmp_path)
    outputs = [run(model, sampler, 10)]
    saved = copy.deepcopy((model.state_dict(), sampler.state_dict()))
    collector.close()
    model, sampler, collector = start(chains, directory=tmp_path)
    model.load_state_dict(saved[0])
    sampler.load_state_dict(saved[1])
    outputs = torch.cat([*outputs, run(model, sampler, 10)])
    collector.close()
    assert BACKBONE_BYTES < size_of(tmp_path) < 1.5 * BACKBONE_BYTES
    samples, plain = srnl.load_samples(tmp_path), start()[0]
    assert torch.equal(samples["0.weight"], plain[0].weight.expand(chains or 1, 20, -1, -1))
    plain[0].reset_parameters()  # the draws bring their own backbone
    expected = outputs.transpose(0, 1) if chains else outputs.unsqueeze(0)
    torch.testing.assert_close(samples.predict(predict, plain), expected)
    torch.testing.assert_close(samples.predictor(plain)(INPUTS), expected.flatten(0, 1))


def test_checkpoints_and_pickles_hold_the_backbone_once():
    model, sampler, collector = start()
    run(model, sampler, 10)
    assert len(pickle.dumps(collector.samples)) < 1.5 * BACKBONE_BYTES
    model, sampler, resumed = start()
    resumed.load_state_dict(collector.state_dict())
    sampler.load_state_dict(collector.sampler.state_dict())
    run(model, sampler, 10)
    torch.save(resumed.state_dict(), file := io.BytesIO())
    assert len(resumed) == 20
    assert file.tell() < 1.5 * BACKBONE_BYTES


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("changes", [[1], [4], [6], [2, 3, 7], range(10)])
def test_a_change_that_autograd_does_not_see_is_stored(tmp_path, on_disk, changes):
    model, sampler, collector = start(directory=tmp_path if on_disk else None)
    outputs = []
    for step in range(10):
        if step in changes:
            model[0].weight.data[-1, -1] += 1
        outputs.append(run(model, sampler, 1))
    torch.testing.assert_close(collector.predict(predict)[0], torch.cat(outputs))
    torch.testing.assert_close(collector.predictor()(INPUTS), torch.cat(outputs))


def test_one_change_of_a_large_tensor_does_not_repeat_it_for_the_pending_draws(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "_CHUNK_DRAWS", 1000)
    monkeypatch.setattr(store, "_CHUNK_BYTES", BACKBONE_BYTES)
    model, sampler, collector = start(directory=tmp_path)
    run(model, sampler, 20)
    model[0].weight.data[0, 0] += 1
    run(model, sampler, 20)
    collector.close()
    assert 2 * BACKBONE_BYTES < size_of(tmp_path) < 2.5 * BACKBONE_BYTES


def test_damage_to_the_one_copy_is_found_and_later_draws_get_a_new_one(tmp_path):
    model, sampler, _ = start(directory=tmp_path)
    run(model, sampler, 6)
    first = tmp_path / "draws-0-000000.safetensors"
    data = bytearray(first.read_bytes())
    data[len(data) // 2] ^= 1
    first.write_bytes(data)
    run(model, sampler, 3)
    samples = srnl.load_samples(tmp_path)
    with pytest.raises(ValueError, match=r"damaged at .*000000.*checksum"):
        samples[3:6]["0.weight"]
    assert torch.equal(samples[6:]["0.weight"][0, 0], model[0].weight)


@pytest.mark.parametrize("chains", [None, 2])
def test_a_backbone_that_is_left_to_the_model_is_checked(tmp_path, chains):
    model, sampler, collector = start(chains, directory=tmp_path, store_frozen=False)
    outputs = run(model, sampler, 10)
    expected = outputs.transpose(0, 1) if chains else outputs.unsqueeze(0)
    torch.testing.assert_close(collector.predict(predict), expected)
    assert size_of(tmp_path) < BACKBONE_BYTES / 5
    samples, plain = srnl.load_samples(tmp_path), start()[0]
    assert list(samples) == ["1.weight", "1.bias"]
    torch.testing.assert_close(samples.predictor(plain)(INPUTS), expected.flatten(0, 1))
    plain[0].bias.data[0] += 1e-3
    for use in (samples.thin(2).predictor, lambda other: samples.predict(predict, other)):
        with pytest.raises(ValueError, match=r"'0\.bias' is not the frozen tensor"):
            use(plain)
    with pytest.raises(ValueError, match=r"leave '0\.weight' to the model"):
        samples.predictor(nn.Sequential(nn.Identity(), plain[1]))


def test_a_change_to_what_is_left_to_the_model_warns_and_bars_the_earlier_draws():
    model, sampler, collector = start(store_frozen=False)
    run(model, sampler, 4)
    model[0].bias.add_(1)
    with pytest.warns(srnl.SamplerWarning, match=r"'0\.bias' has changed"):
        outputs = run(model, sampler, 4)
    with pytest.raises(ValueError, match="checksum differs"):
        collector.predict(predict)
    torch.testing.assert_close(collector.samples[4:].predict(predict, model)[0], outputs)
