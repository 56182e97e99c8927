"""CyclicalSchedule."""

import io
from functools import partial

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts

import torch_srnl as srnl
from tests.optim.automatic import cut_short

CYCLE = 10
PEAK = 4.0
LR = 0.01


class Run:
    def __init__(self, kind=srnl.PSGLD, lr=LR, **options):
        self.x = torch.zeros(8, 2, requires_grad=True)
        self.sampler = kind([self.x], lr, chains=8, seed=0)
        options = {"cycle_steps": CYCLE, "peak": PEAK, "draws": 2, "sampling_share": 0.4} | options
        self.schedule = srnl.CyclicalSchedule(self.sampler, **options)
        when = self.schedule.is_draw_due
        self.collector = srnl.SampleCollector({"x": self.x}, self.sampler, when=when)

    def closure(self):
        self.sampler.zero_grad()
        (loss := self.x.square().sum() / 2).backward()
        return loss

    def advance(self, steps, calls=1):
        """Returns the lr of each step."""
        rates = []
        for _ in range(steps):
            self.sampler.step(self.closure)
            rates.append(float(self.sampler.param_groups[0]["lr"]))
            for _ in range(calls):
                self.schedule.step()
        return rates


def torchs_cycles(lr, steps):
    optimizer = torch.optim.SGD([torch.zeros(1)], PEAK * lr)
    schedule, rates = CosineAnnealingWarmRestarts(optimizer, CYCLE), []
    for _ in range(steps):
        rates += schedule.get_last_lr()
        optimizer.step()
        schedule.step()
    return pytest.approx(rates, rel=1e-6)


@pytest.mark.parametrize("calls", [1, 2])
@pytest.mark.parametrize("form", [float, torch.tensor])
def test_it_follows_the_cosine_and_draws_at_each_end(form, calls):
    run = Run(lr=form(LR))
    assert run.advance(25, calls) == torchs_cycles(LR, 25)
    assert run.collector.samples.steps == [8, 10, 18, 20]


@pytest.mark.parametrize(("steps", "draws"), [(1, 1), (7, 1), (7, 5), (7, 7), (50, 3)])
def test_every_cycle_gives_its_draws(steps, draws):
    run = Run(cycle_steps=steps, draws=draws)
    assert min(run.advance(2 * steps)) > 0
    assert len(run.collector) == 2 * draws


def test_it_waits_for_each_warm_up():
    run = Run(partial(srnl.PSGLD, warmup=20), "auto", draws=CYCLE)
    lr = run.sampler.param_groups[0]["initial_lr"]
    for _ in range(2):
        with cut_short():
            assert run.advance(20) == [lr] * 20
        assert run.advance(12) == torchs_cycles(lr, 12)
        late = torch.zeros(8, requires_grad=True)
        run.sampler.add_param_group({"params": [late], "prior": srnl.CenteredNormal(1.0)})
        run.schedule.step()
    assert run.collector.samples.steps == [*range(21, 33), *range(53, 65)]


def test_a_later_tune_warns_and_its_advice_works():
    run = Run()
    with pytest.warns(srnl.SamplerWarning, match="remove each group's 'initial_lr'"):
        [lr] = srnl.tune(run.sampler, run.closure, steps=8, aim="average").lr
    del run.sampler.param_groups[0]["initial_lr"]
    run.collector.close()
    run.schedule = srnl.CyclicalSchedule(run.sampler, CYCLE, peak=PEAK)
    assert run.advance(CYCLE) == torchs_cycles(lr, CYCLE)


def test_a_second_schedule_and_a_late_group_start_from_the_groups_own_lr():
    run = Run()
    run.schedule = srnl.CyclicalSchedule(run.sampler, CYCLE, peak=PEAK)
    run.collector.close()
    run.sampler.add_param_group({"params": [torch.zeros(8, requires_grad=True)], "lr": 2 * LR})
    assert run.advance(CYCLE) == torchs_cycles(LR, CYCLE)
    assert run.schedule.get_last_lr() == [PEAK * LR, PEAK * 2 * LR]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("stop", [2, 3, 12])
def test_it_resumes_bit_for_bit(stop, order):
    first, second = Run(srnl.ReflectedSGHMC), Run(srnl.ReflectedSGHMC, lr=1.0)
    first.advance(stop)
    torch.save([first.sampler.state_dict(), first.schedule.state_dict()], file := io.BytesIO())
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in list(zip((second.sampler, second.schedule), states, strict=True))[::order]:
        part.load_state_dict(state)
    second.x.data.copy_(first.x)
    assert second.advance(15) == first.advance(15)
    assert torch.equal(second.x, first.x)
    assert second.collector.samples.steps == [k for k in first.collector.samples.steps if k > stop]


def test_a_state_of_format_1_keeps_loading():
    options = {"cycle_steps": CYCLE, "peak": PEAK, "draws": 1, "sampling_share": 0.15}
    clock = {"last_epoch": 0, "origin": 0, "last_step": 0}
    run = Run(cycle_steps=3, peak=1.0)
    run.schedule.load_state_dict({"format": 1, "lr": [PEAK * LR]} | options | clock)
    assert run.advance(CYCLE) == torchs_cycles(LR, CYCLE)
    assert run.collector.samples.steps == [CYCLE]


@pytest.mark.parametrize("warmup", [None, 20])
def test_a_schedule_that_is_not_stepped_warns_once(warmup):
    run = Run(partial(srnl.PSGLD, warmup=warmup), "auto" if warmup else LR)
    with pytest.warns(srnl.SamplerWarning, match="after every step") as caught, cut_short():
        run.advance(25, calls=0)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "fault", [{"cycle_steps": 0}, {"peak": 0}, {"draws": 11}, {"sampling_share": 1.5}]
)
def test_bad_options_are_named_and_change_nothing(fault):
    sampler = srnl.PSGLD([torch.zeros(2)], LR)
    before = sampler.state_dict()
    with pytest.raises(ValueError, match=next(iter(fault))):
        srnl.CyclicalSchedule(sampler, **{"cycle_steps": CYCLE} | fault)
    assert sampler.state_dict() == before


def test_a_state_that_does_not_fit_is_refused():
    schedule = Run().schedule
    state = schedule.state_dict()
    for fault in ({"last_epoch": 3}, {"format": 1}, state | {"lr": [1.0, 2.0], "draws": 1}):
        with pytest.raises(ValueError, match=r"no format|lacks|2 groups"):
            schedule.load_state_dict(fault)
    assert schedule.state_dict() == state
