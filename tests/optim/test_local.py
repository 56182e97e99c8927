"""Local rows stay put outside their batches, and they and the shared ones keep the law."""

import copy
import math

import pytest
import torch
from torch.distributions import Gamma, Normal

from tests.controls import with_controls
from tests.support import assert_within_bias
from torch_srnl import PSGLD, SRNSGLD, SamplerWarning, Simplex, check_bias, tune
from torch_srnl.target import target_of
from torch_srnl.tuning import Slot
from torch_srnl.tuning.local import Visits

ITEMS = 20
BATCH = 5
CHAINS = 128


class Groups:
    """Each item has an effect of its own, and one observation of that plus a shared mean.

    Both have standard normal priors and so has the noise, so the posterior is Gaussian.
    """

    def __init__(self, lr=0.05, items=ITEMS, chains=CHAINS, **options):
        self.y = 2 + torch.linspace(-2, 2, items)
        self.effects = torch.zeros(chains, items, 1, requires_grad=True)
        self.shared = torch.zeros(chains, 1, requires_grad=True)
        groups = [
            {"params": [self.effects], "scope": "row", "local": True, "lr": lr} | options,
            {"params": [self.shared], "lr": lr / 40},
        ]
        self.sampler = PSGLD(groups, lr, num_data=items, prior=Normal(0, 1), chains=chains, seed=0)
        design = torch.cat([torch.eye(items), torch.ones(items, 1)], 1)
        covariance = (design.T @ design + torch.eye(items + 1)).inverse()
        self.mean, self.sd = covariance @ design.T @ self.y, covariance.diagonal().sqrt()

    def closure(self):
        self.sampler.zero_grad()
        rows = torch.randperm(len(self.y))[:BATCH]
        losses = (self.effects[:, rows, 0] + self.shared - self.y[rows]).square().mean(-1) / 2
        losses.sum().backward()
        return losses

    def assert_right_law(self, steps):
        draws = []
        for _ in range(steps):
            self.sampler.step(self.closure)
            draws.append(torch.cat([self.effects[..., 0], self.shared], 1).detach())
        assert_within_bias(torch.stack(draws[steps // 3 :], 1), self.mean, self.sd)


@pytest.mark.slow
@with_controls
def test_the_rows_and_the_shared_parameter_have_the_right_law():
    Groups().assert_right_law(1200)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_that_law_is_missed_if_a_row_counts_its_data_for_the_whole_batch(monkeypatch):
    monkeypatch.setattr("torch_srnl.optim.local.share_of_rows", lambda *_: 1.0)
    with pytest.raises(AssertionError):
        Groups().assert_right_law(1200)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_that_law_after_tune():
    problem = Groups()
    tune(problem.sampler, problem.closure)
    problem.assert_right_law(1500)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_tune_gives_rows_in_logarithms_the_step_of_their_own_law():
    counts, rates = torch.arange(ITEMS) % 4.0, torch.ones(CHAINS, ITEMS, 1, requires_grad=True)
    options = {"scope": "row", "local": True, "num_data": ITEMS, "chains": CHAINS}
    sampler = SRNSGLD([rates], 1e-3, prior=Gamma(3.0, 2.0), **options)

    def closure():
        sampler.zero_grad()
        rows = torch.randperm(ITEMS)[:BATCH]
        losses = (rates[:, rows, 0] - counts[rows] * rates[:, rows, 0].log()).mean(-1)
        losses.sum().backward()
        return losses

    report, draws = tune(sampler, closure), []
    for _ in range(1500):
        sampler.step(closure)
        draws.append(rates.detach()[..., 0].clone())
    assert_within_bias(torch.stack(draws, 1), (counts + 3) / 3, (counts + 3).sqrt() / 3)
    assert 0.05 < report.lr[0] * 6 < 0.4  # the largest mean curvature in logarithms is 6


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rows_that_are_seldom_in_a_batch_get_the_step_of_their_own_law():
    problem = Groups(items=100, chains=16)
    report = tune(problem.sampler, problem.closure)
    assert 0.04 < report.lr[0] < 0.12  # at a curvature of 2, an lr of 0.1 widens an sd by 5%


def test_a_row_is_recorded_with_its_first_gradient_until_its_first_batch():
    target, start = target_of(lambda x: x.sum(-1), {"x": torch.zeros(1, 2)}, {})
    visits = Visits(target, [Slot(None, is_local=True)], start)
    gradients = [torch.full((1, 2), value) for value in (0.0, 0.0, 3.0, 0.0, 5.0)]
    records = [visits.last_seen(start, visits.own_gradient(each))[1] for each in gradients]
    assert torch.cat(records)[:, 0].tolist() == [3, 3, 3, 3, 5]


def topics(**options):
    shares = torch.full((2, 6, 3), 1 / 3, requires_grad=True)
    options = {"scope": "row", "local": True, "chains": 2, "seed": 0} | options
    return shares, SRNSGLD([shares], 1e-3, constraint=Simplex(), weight_decay=1.0, **options)


def step(shares, sampler, rows):
    sampler.zero_grad()
    shares[:, rows, 0].sum().backward()
    sampler.step()


@pytest.mark.parametrize("options", [{}, {"transform": True, "extrapolate": True}])
@pytest.mark.parametrize("rows", [[1, 4], []])
def test_only_the_rows_in_the_batch_move(options, rows):
    shares, sampler = topics(**options)
    before = shares.detach().clone()
    step(shares, sampler, rows)
    assert (shares != before).any(-1).tolist() == [[row in rows for row in range(6)]] * 2
    assert Simplex().contains(shares).all()


def test_a_checkpoint_resumes_bit_for_bit():
    shares, sampler = topics(transform=True, extrapolate=True)
    step(shares, sampler, [1, 4])
    twin, resumed = topics(local=False)
    twin.data.copy_(shares)
    resumed.load_state_dict(copy.deepcopy(sampler.state_dict()))
    step(shares, sampler, [1, 2])
    step(twin, resumed, [1, 2])
    assert torch.equal(shares, twin)


def test_a_row_that_no_batch_holds_is_warned_of():
    shares, sampler = topics()

    def run():
        for index in range(200):
            step(shares, sampler, [index % 5, (index + 1) % 5])

    with pytest.warns(SamplerWarning, match="has been in between 0 and"):
        run()


def test_check_bias_takes_the_local_step():
    problem = Groups(lr=0.3)
    table = check_bias(problem.sampler, problem.closure, steps=150, max_elements=2)
    widened = math.sqrt(1 / (1 - 0.3)) * math.sqrt(1 / 2)  # a row's curvature is 2
    assert table.loc["sd", "at_lr"].iloc[0] == pytest.approx(widened, rel=0.05)


def test_what_local_rows_cannot_do_is_refused():
    with pytest.raises(ValueError, match="local=True needs scope='row'"):
        topics(scope="group")
    with pytest.raises(ValueError, match="local must be True or False"):
        topics(local="rows")
    with pytest.raises(ValueError, match="lr='auto' does not take local=True"):
        PSGLD([torch.zeros(3, 2, requires_grad=True)], "auto", scope="row", local=True)
    problem = Groups()
    with pytest.raises(ValueError, match="a network's warm-up does not take local=True"):
        tune(problem.sampler, problem.closure, aim="average")


def draws_under_a_hinge(start, marks):
    """Each row has the loss ``relu(1 - z)``, which is flat above 1, and a standard normal prior."""
    z = torch.full((400, 1), start, requires_grad=True)
    group = {"params": [z], "scope": "row", "local": True}
    sampler, draws = PSGLD([group], 0.05, num_data=400, weight_decay=1.0, seed=0), []
    for _ in range(1200):
        sampler.zero_grad()
        rows = z[torch.randperm(400)[:100]]
        ((1 - rows).relu().mean() + marks * 1e-20 * rows.sum()).backward()
        sampler.step()
        draws.append(z.detach().clone())
    return torch.stack(draws[300:], 1)


@pytest.mark.parametrize("start", [0.5, 2.0])
def test_rows_that_a_flat_loss_freezes_are_warned_of(start):
    with pytest.warns(SamplerWarning, match="exactly zero counts as absent"):
        draws_under_a_hinge(start, marks=False)


def test_the_advised_term_gives_such_rows_their_law():
    grid = torch.linspace(-6, 6, 2000)
    weights = (-(1 - grid).relu() - grid**2 / 2).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    assert_within_bias(draws_under_a_hinge(0.5, marks=True), mean, sd)
