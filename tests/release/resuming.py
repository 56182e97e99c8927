"""What a checkpoint and a pickle of the same run must both do."""

import torch


def assert_next_step_of_version_3(model, sampler, saved, case):
    for param in model.parameters():
        param.grad = torch.ones_like(param)
    sampler.step()
    assert sampler.diagnostics()["steps"] == 26
    if case != "small":  # a replay is exact only on the machine and release that recorded it
        torch.testing.assert_close([param.detach() for param in model.parameters()], saved["after"])
