import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_srnl as srnl
from tests.support import flat, regression

A = torch.randn(19, 19, generator=torch.Generator().manual_seed(0))
CASES = {
    "plain": (srnl.PSGLD, {"weight_decay": 1.0}, torch.float32),
    "numpy options": (
        srnl.SRNSGLD,
        {"skew": (A - A.T).numpy(), "num_data": np.int64(2), "temperature": np.float32(0.5)},
        torch.float32,
    ),
    "objects": (
        srnl.SRNSGLD,
        {
            "constraint": srnl.Box(-0.6, 0.6),
            "skew": srnl.LowRankSkew(A[0], A[1]),
            "preconditioner": srnl.LowRankPreconditioner(1.0, torch.eye(19)[:, :2], [0.5, 2]),
        },
        torch.float64,
    ),
    "kinetic": (
        srnl.ReflectedSGHMC,
        {"constraint": srnl.Ball(1.6), "momentum": 0.7},
        torch.float32,
    ),
    "half": (srnl.SRNSGLD, {"constraint": srnl.Ball(1.6)}, torch.bfloat16),
    "half kinetic": (srnl.ReflectedSGHMC, {"weight_decay": 1.0}, torch.bfloat16),
}
every_case = pytest.mark.parametrize("case", CASES)


def started(case):
    kind, options, dtype = CASES[case]
    model, train = regression(dtype)
    sampler = kind(model.parameters(), 1e-3, **options)
    train(sampler, 5)
    return model, sampler, train


def blank(case):
    model, _ = regression(CASES[case][2])
    return model, CASES[case][0](model.parameters(), 0.5, seed=99)


@every_case
def test_a_resumed_run_continues_bit_for_bit(case):
    model, sampler, train = started(case)
    torch.save([model.state_dict(), sampler.state_dict()], file := io.BytesIO())
    train(sampler, 10)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for _ in range(2):  # the loaded state is neither aliased nor changed
        other, resumed = blank(case)
        other.load_state_dict(weights)
        resumed.load_state_dict(state)
        train(resumed, 10, other)
        assert torch.equal(flat(other), flat(model))
        assert resumed.diagnostics() == sampler.diagnostics()


@every_case
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]
)
def test_copies_continue_bit_for_bit(case, duplicate):
    model, sampler, train = started(case)
    other, twin = duplicate((model, sampler))
    train(sampler, 5)
    train(twin, 5, other)
    assert torch.equal(flat(other), flat(model))


@every_case
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint_in_one_process(case, tmp_path):
    model, sampler, train = started(case)
    dcp.save(dict(zip("ms", get_state_dict(model, sampler), strict=True)), checkpoint_id=tmp_path)
    train(sampler, 5)
    other, resumed = blank(case)
    before, state = flat(other), dict(zip("ms", get_state_dict(other, resumed), strict=True))
    assert torch.equal(before, flat(other))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(other, resumed, model_state_dict=state["m"], optim_state_dict=state["s"])
    train(resumed, 5, other)
    assert torch.equal(flat(other), flat(model))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shapes": ((4, 3), (3,), (1, 3), (1,))}, "shapes"),
        ({"format": 5}, "upgrade torch_srnl"),
        ({"sampler": "SRNSGLD"}, "made by SRNSGLD"),
        ({"chains": 3}, "chains=3"),
        ({"lr": -1.0}, "lr"),
        ({"constraint": (("Box", {"low": torch.zeros(2), "high": 1.0}),)}, "does not fit"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(change, message):
    _, sampler, _ = started("plain")
    before, state = sampler.state_dict(), sampler.state_dict()
    state["param_groups"][0].update(change, step=77)
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(state)
    assert sampler.state_dict() == before


def test_another_optimizers_checkpoint_is_refused():
    model, sampler, _ = started("plain")
    with pytest.raises(ValueError, match="not a checkpoint of a torch_srnl sampler"):
        sampler.load_state_dict(torch.optim.SGD(model.parameters(), 0.1).state_dict())


def test_users_state_dict_hooks_run_and_see_plain_data():
    _, sampler, _ = started("kinetic")
    seen = []
    sampler.register_state_dict_post_hook(
        lambda _, state: seen.append(state["param_groups"][0]["format"])
    )
    sampler.register_load_state_dict_pre_hook(lambda *_: seen.append("before"))
    sampler.register_load_state_dict_post_hook(lambda _: seen.append("after"))
    sampler.load_state_dict(sampler.state_dict())
    assert seen == [4, "before", "after"]
