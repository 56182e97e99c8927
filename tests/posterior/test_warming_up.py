"""Collectors and the logger during the warm-up of ``lr="auto"``."""

import re

import pytest
from tensorboard.plugins.custom_scalar import layout_pb2

import torch_srnl as srnl
from tests.optim.automatic import PATHS, WARMUP, Run
from tests.posterior.test_tensorboard import read


@pytest.mark.parametrize("path", PATHS)
def test_burn_in_counts_from_the_end_of_the_warm_up(path):
    run = Run(path)
    collector = srnl.SampleCollector(run.model, run.sampler, burn_in=3, thin=2)
    moments = srnl.RunningMoments(run.model, run.sampler, burn_in=3, thin=2)
    end = run.finish().steps
    run.advance(8)
    assert collector.samples.steps == [end + 5, end + 7]
    assert moments.draws == 2


def test_a_directory_resumes_from_within_the_warm_up(tmp_path):
    first, second = Run("small"), Run("small")
    with srnl.SampleCollector(first.model, first.sampler, thin=2, directory=tmp_path):
        first.advance(25)
    second.model.load_state_dict(first.model.state_dict())
    second.sampler.load_state_dict(first.sampler.state_dict())
    with srnl.SampleCollector(second.model, second.sampler, thin=2, directory=tmp_path):
        second.finish().advance(4)
    assert srnl.load_samples(tmp_path).steps == [WARMUP + 2, WARMUP + 4]


def test_asking_for_draws_too_early_names_the_warm_up():
    run = Run("small")
    collector = srnl.SampleCollector(run.model, run.sampler, burn_in=5)
    moments = srnl.RunningMoments(run.model, run.sampler, burn_in=5)
    requests = [
        collector.summary,
        lambda: collector.predict(lambda model: model(run.inputs)),
        lambda: collector.predict_moments(lambda model: model(run.inputs)),
        lambda: collector.samples.predict(lambda model: model(run.inputs), run.model),
        lambda: collector.samples.plot_trace(),
        lambda: moments.mean,
        lambda: moments.variance,
    ]
    for steps, cause in ((10, "still in the warm-up"), (WARMUP - 8, f"ended at step {WARMUP}")):
        run.advance(steps)
        for request in requests:
            with pytest.raises(ValueError, match=f"no draws yet.*{cause}"):
                request()


@pytest.mark.parametrize("path", PATHS)
def test_tensorboard_shows_the_warm_up_and_its_steps(path, tmp_path):
    run = Run(path)
    with srnl.TensorBoardLogger(tmp_path, run.sampler, every=1):
        end = run.finish().steps
        run.advance(3)
    events = read(tmp_path)
    flags, rates = (
        [event.value for event in events.Scalars(f"sampler/{tag}")] for tag in ("warming_up", "lr")
    )
    assert flags == [1] * end + [0] * 3
    assert len(set(rates[:end])) > 1
    assert rates[end:] == pytest.approx(3 * run.sampler.warmup_report.lr)
    page = events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    settled = layout_pb2.Layout.FromString(page).category[0]
    assert re.match(settled.chart[-1].multiline.tag[0], "sampler/warming_up")
