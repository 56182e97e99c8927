"""Slices, thinning and joins agree with the same operations on the tensors."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_srnl as srnl

CHAINS, DRAWS = 3, 11


def collect(chains=CHAINS, draws=DRAWS, seed=0, size=2, **options):
    x = torch.zeros(chains, size, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 0.1, chains=chains, seed=seed), torch.zeros(chains, size)
    tensors = {"x": x, "constant": torch.ones(4), "count": torch.tensor(0)}
    with srnl.SampleCollector(tensors, sampler, **options) as collector:
        for step in range(draws):
            tensors["count"] += step % 5 == 0
            sampler.step()
            if step % 4 == 3:
                collector.flush()
    return collector.samples


@pytest.fixture(scope="module", params=["memory", "directory", "joined"])
def samples(request, tmp_path_factory):
    if request.param == "joined":
        return srnl.Samples.join([collect(1, seed=1), collect(2)])
    return collect(directory=tmp_path_factory.mktemp("run") if request.param != "memory" else None)


def slices(size):
    ends = st.none() | st.integers(-size - 1, size + 1)
    return st.builds(slice, ends, ends, st.none() | st.integers(1, 4))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(chains=slices(CHAINS), draws=slices(DRAWS), again=slices(DRAWS))
def test_a_selection_is_that_of_each_tensor(samples, chains, draws, again):
    if not range(CHAINS)[chains] or not range(DRAWS)[draws][again]:
        with pytest.raises(ValueError, match="selects none"):
            samples[chains, draws][again]
        return
    chosen = samples[chains, draws][again]
    assert chosen.steps == samples.steps[draws][again]
    for name in samples:
        assert torch.equal(chosen[name], samples[name][chains, draws][:, again])


def test_numbers_and_masks_select_and_keep_both_axes(samples):
    assert torch.equal(samples[-1, [0, 7]]["x"], samples["x"][2:, [0, 7]])
    assert torch.equal(samples[torch.tensor([True, False, True]), :]["x"], samples["x"][::2])


@pytest.mark.parametrize("count", range(1, DRAWS + 1))
def test_thinning_keeps_evenly_spaced_draws_up_to_the_last(samples, count):
    thinned = samples.thin(count)
    gaps = torch.tensor([0, *thinned.steps]).diff()
    assert (thinned.chains, thinned.draws, thinned.steps[-1]) == (CHAINS, count, DRAWS)
    assert gaps.max() - gaps.min() <= 1
    assert torch.equal(thinned["x"], samples["x"][:, [step - 1 for step in thinned.steps]])


@pytest.mark.parametrize(
    ("along", "axis", "other"), [("chain", 0, {"chains": 2}), ("draw", 1, {"draws": 5})]
)
def test_a_join_is_a_concatenation(samples, along, axis, other):
    runs = [samples, collect(seed=5, **other), samples]
    joined = srnl.Samples.join(runs, along)
    for name in samples:
        assert torch.equal(joined[name], torch.cat([run[name] for run in runs], axis))


def test_the_exact_samplers_statistics_follow_the_draws():
    samples = srnl.sample(lambda x: -x.square() / 2, {"x": torch.tensor(0.0)}, seed=0, ess=100)
    assert torch.equal(samples[1:3, ::2].statistics["lp"], samples.statistics["lp"][1:3, ::2])
    assert type(samples[:5]) is srnl.Samples  # the verdict was on all the draws


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda it: it[::-1], ValueError, "keep their order"),
        (lambda it: it[5, :], IndexError, "does not fit 3 chains"),
        (lambda it: it[[True, False], :], IndexError, "does not fit 3 chains"),
        (lambda it: it[3], KeyError, r"samples\[:, 3\]"),
        (lambda it: it[:, 0.5], TypeError, "whole numbers"),
        (lambda it: it.thin(12), ValueError, "11 draws, too few to keep 12"),
        (lambda it: it.thin(0), ValueError, "draws"),
        (lambda it: it.join([it, it[1:]]), ValueError, r"\[11, 10\] draws"),
        (lambda it: it.join([it, it[1:, :]], "draw"), ValueError, r"\[3, 2\] chains"),
        (lambda it: it.join([it, collect(size=3)]), ValueError, "such as 'x'"),
        (lambda it: it.join([it], "draws"), ValueError, "along must be"),
        (lambda it: it.join([]), TypeError, "one or more"),
    ],
)
def test_a_bad_request_names_its_cause(use, error, message):
    with pytest.raises(error, match=message):
        use(collect())
