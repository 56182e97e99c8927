import math
import re

import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2

import torch_srnl as srnl
from tests.support import unwarned
from torch_srnl.core.messages import recording


def read(directory):
    return EventAccumulator(str(directory), {"scalars": 0, "histograms": 0}).Reload()


def test_what_is_logged_reads_back(tmp_path):
    x = torch.zeros(2, 3, requires_grad=True)
    sampler = srnl.SRNSGLD(
        [("x", x)], 0.01, constraint=srnl.Ball(0.5), skew=3.0, boundary="project", chains=2
    )
    collector, losses = srnl.SampleCollector({"x": x}, sampler), []

    def closure():
        sampler.zero_grad()
        losses.append((x - 1).square().sum())
        losses[-1].backward()
        return losses[-1]

    with srnl.TensorBoardLogger(tmp_path, sampler, collector=collector) as logger, unwarned():
        for _ in range(200):
            sampler.step(closure)
        logger.log(accuracy=torch.tensor([0.5, 1.0]), mse=0.25)
    events, counts = read(tmp_path), sampler.diagnostics()

    def values(tag):
        return [event.value for event in events.Scalars(tag)]

    assert [(event.step, event.value) for event in events.Scalars("accuracy")] == [(200, 0.75)]
    assert values("mse") == [0.25]
    assert values("loss") == [loss.item() for loss in losses[9::10]]
    assert values("sampler/lr") == pytest.approx([0.01] * 20)
    assert values("trace/x[2]/chain 1") == collector.samples["x"][1, 9::10, 2].tolist()
    contacts = torch.tensor(values("sampler/wall_contact_rate")) * 20
    assert contacts.sum() == pytest.approx(counts["wall_contacts"])
    assert contacts @ torch.tensor(values("sampler/missed_ray_rate")) == pytest.approx(
        counts["missed_rays"]
    )
    assert counts["missed_rays"] > 0
    assert events.Histograms("x/chain 0")[-1].histogram_value.max == x[0].max().item()
    assert [event.step for event in events.Scalars("diagnostics/max_r_hat")] == [64, 128, 200]
    with pytest.warns(srnl.SamplerWarning, match="ESS"):  # which the logger does not
        least_ess = collector.summary()["ess_bulk"].min()
    assert values("diagnostics/min_ess_bulk")[-1] == pytest.approx(least_ess)
    assert values("sampler/divergences")[-1] == 0


def test_diagnostics_of_a_run_under_way_leave_no_warning_on_record(tmp_path):
    x = torch.zeros(3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-3), torch.zeros(3)
    collector = srnl.SampleCollector({"x": x}, sampler)
    with recording() as given, srnl.TensorBoardLogger(tmp_path, sampler, collector=collector):
        for _ in range(70):
            sampler.step()
    assert read(tmp_path).Scalars("diagnostics/max_r_hat")[-1].value > 1.05
    assert not given


def test_a_large_model_writes_a_bounded_amount_and_survives_nan(tmp_path):
    params = [torch.zeros(20, 50, requires_grad=True) for _ in range(100)]
    sampler = srnl.PSGLD(params, 1e-3, chains=20, nonfinite="skip")
    for param in params:
        param.grad = torch.zeros_like(param)
    params[0].data[0], params[0].data[1, 0] = math.nan, 1e30
    with srnl.TensorBoardLogger(tmp_path, sampler, every=1, histogram_every=1) as logger:
        sampler.step()
        logger.log(loss=math.nan)
        tags = read(tmp_path).Tags()
    assert sum(tag.startswith("trace/") for tag in tags["scalars"]) == 8 * 4
    assert len(tags["histograms"]) == 8 * 4 - 1


@pytest.mark.parametrize("logger_made", ["once", "before loading", "after loading"])
def test_a_resumed_run_shows_each_step_once(logger_made, tmp_path):
    x = torch.zeros(3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-3), torch.zeros(3)

    def run(steps):
        for _ in range(steps):
            sampler.step()

    logger = srnl.TensorBoardLogger(tmp_path, sampler)
    run(20)
    checkpoint = sampler.state_dict()
    run(30)
    if logger_made != "once":
        logger.close()
        # Files are read in the order of their names, which count in whole seconds.
        [path] = tmp_path.iterdir()
        path.rename(tmp_path / "events.out.tfevents.0")
        sampler = srnl.PSGLD([x], 1e-3)
    if logger_made == "before loading":
        logger = srnl.TensorBoardLogger(tmp_path, sampler)
    sampler.load_state_dict(checkpoint)
    if logger_made == "after loading":
        logger = srnl.TensorBoardLogger(tmp_path, sampler)
    run(20)
    logger.close()
    served = plugin_event_accumulator.EventAccumulator(str(tmp_path))
    for events in (read(tmp_path).Scalars("sampler/lr"), served.Reload().Tensors("sampler/lr")):
        assert [event.step for event in events] == [10, 20, 30, 40]


def test_one_page_asks_three_questions_and_single_weights_come_last(tmp_path):
    x = torch.zeros(2, 3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([("x", x)], 1e-3, chains=2), torch.zeros(2, 3)
    with srnl.TensorBoardLogger(tmp_path, sampler, every=1) as logger:
        sampler.step()
        logger.log(other=1.0, mse=torch.tensor([1.0, 3.0]), accuracy=torch.tensor([0.5, 1.0]))
    events = read(tmp_path)
    last = events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    settled, mixing, good, weights = sections = layout_pb2.Layout.FromString(last).category
    assert [it.title.split()[-1] for it in sections] == ["settled?", "mixing?", "good?", "weights"]
    assert [chart.title for chart in good.chart] == ["accuracy", "mse", "other"]
    band = good.chart[1].margin.series[0]
    found = [events.Scalars(tag)[0].value for tag in (band.lower, band.value, band.upper)]
    assert found == pytest.approx([2 - 2**0.5, 2, 2 + 2**0.5])
    tags = events.Tags()["scalars"]
    for section, lines in ((settled, [1, 1]), (mixing, [1, 3]), (weights, [2, 2, 2])):
        patterns = [chart.multiline.tag[0] for chart in section.chart]
        assert [sum(bool(re.match(it, tag)) for tag in tags) for it in patterns] == lines
