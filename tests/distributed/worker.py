"""Runs under torchrun with two processes, and saves what `test_processes` then judges."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import distributions as td
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import torch_srnl as srnl
from tests.optim.automatic import Run, make_sampler
from torch_srnl.optim.processes import whole

MEAN = torch.tensor([1.0, 0.5, -0.5, 0.3, -0.2])
SD = torch.tensor([0.5, 1.0, 0.4, 0.6, 0.5])
BALL = srnl.Ball(1.0)
UPPER = torch.tensor([1.0, 0.5, 0.8, 0.4, 0.6])
LR = 0.005
STEPS = 800
THIN = 10
COPIES = 512
"""Many copies of the target make a short run precise, as a step's cost is its communication."""

SHARDED_SETS = {
    "none": None,
    "ball": srnl.Ball((1.5 * COPIES) ** 0.5),
    "box": srnl.Box(-1, torch.cat([UPPER[:4].repeat(COPIES), UPPER[4:].repeat(COPIES)])),
}
"""A sharded model is one chain, so these hold all the copies at once."""

AUTOMATIC = {
    "small DDP": srnl.SRNSGLD,
    "network DDP": srnl.PSGLD,
    "small FSDP2": srnl.SRNSGLD,
    "network FSDP2": srnl.ReflectedSGHMC,
}


class Gaussian(nn.Module):
    """Each rank's loss has a tilt that cancels only when the ranks' gradients are averaged."""

    def __init__(self, *copies):
        super().__init__()
        self.a = nn.Parameter(torch.zeros(*copies, 4))
        self.b = nn.Parameter(torch.zeros(*copies, 1))

    def forward(self, tilt=0.0):
        x = torch.cat([self.a, self.b], -1)
        return (((x - MEAN) / SD).square() / 2 + tilt * x).sum(-1)


def run(model, sampler, steps, tilt=0.0):
    for _ in range(steps):
        sampler.zero_grad()
        model(tilt).sum().backward()
        sampler.step()


def collector(model, sampler, directory, steps=STEPS):
    return srnl.SampleCollector(model, sampler, burn_in=steps // 2, thin=THIN, directory=directory)


def sharded(*copies, **options):
    model = fully_shard(Gaussian(*copies), mesh=init_device_mesh("cpu", (2,)))
    return model, srnl.SRNSGLD(model.parameters(), LR, **options)


def values(model):
    return torch.cat([param.detach().full_tensor() for param in model.parameters()])


def replicated(out, tilt):
    model = nn.parallel.DistributedDataParallel(Gaussian(COPIES))
    sampler = srnl.SRNSGLD(model.parameters(), LR, constraint=BALL, chains=COPIES)
    with collector(model, sampler, out / "ddp"):
        run(model, sampler, STEPS, tilt)
    model = nn.parallel.DistributedDataParallel(Gaussian())
    sampler = srnl.SRNSGLD(model.parameters(), LR, constraint=BALL)
    srnl.tune(sampler, lambda: model(tilt))
    run(model, sampler, 5, tilt)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        srnl.PSGLD(model.parameters(), 0.1, seed=dist.get_rank())
    return {
        "last": model.module.a.detach(),
        "warnings": [str(warning.message) for warning in caught],
    }


def exact(out, tilt):
    """Replicas must reject together, although each has a loss of its own."""
    for processes, shift in (("replicated", tilt), ("independent", 0.0)):
        model = Gaussian(COPIES)
        wrapped = nn.parallel.DistributedDataParallel(model) if shift else model
        options = {"constraint": BALL, "leapfrog_steps": 2, "processes": processes}
        sampler = srnl.ReflectedHMC(model.parameters(), 0.08, chains=COPIES, seed=0, **options)
        with srnl.SampleCollector(model, sampler, burn_in=20, directory=out / f"exact-{processes}"):
            for _ in range(60):
                sampler.step(partial(wrapped, shift))


def refused_by_one_rank():
    """The first rank's own data rule out a positive ``b``."""
    model = Gaussian()
    wrapped = nn.parallel.DistributedDataParallel(model)
    sampler = srnl.ReflectedHMC(model.parameters(), 0.05, leapfrog_steps=2, seed=0)

    def closure():
        if dist.get_rank() == 0 and model.b.item() > 0:
            raise ValueError("these rows have no such likelihood")
        return wrapped()

    draws = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srnl.SamplerWarning)
        for _ in range(40):
            sampler.step(closure)
            draws.append(model.b.item())
    return {"refused": draws}


def independent(out):
    model = Gaussian(COPIES)
    sampler = srnl.SRNSGLD(
        model.parameters(), LR, constraint=BALL, chains=COPIES, seed=0, processes="independent"
    )
    with collector(model, sampler, out / "independent"):
        run(model, sampler, STEPS + 7 * THIN * dist.get_rank())


def shards(out, tilt):
    variances = torch.cat([SD[:4].repeat(COPIES), SD[4:].repeat(COPIES)]) ** 2
    for name, constraint in SHARDED_SETS.items():
        diagonal = {"preconditioner": variances + 0.5} if name == "ball" else {}
        model, sampler = sharded(COPIES, constraint=constraint, **diagonal)
        steps = STEPS if constraint is None else STEPS // 2  # a wall narrows the widest coordinate
        with collector(model, sampler, out / f"fsdp-{name}", steps):
            run(model, sampler, steps, tilt)
    found = {}

    model, sampler = sharded(constraint=BALL)
    run(model, sampler, 20)
    dcp.save(
        dict(zip("ms", get_state_dict(model, sampler), strict=True)), checkpoint_id=out / "dcp"
    )
    run(model, sampler, 20)
    other, resumed = sharded()
    state = dict(zip("ms", get_state_dict(other, resumed), strict=True))
    dcp.load(state, checkpoint_id=out / "dcp")
    set_state_dict(other, resumed, model_state_dict=state["m"], optim_state_dict=state["s"])
    run(other, resumed, 20)
    found["resumed"] = values(model), values(other)

    model, sampler = sharded(constraint=srnl.Ball(0.5), scope="tensor")  # one rank has none of b
    run(model, sampler, 30)
    found["by tensor"] = values(model)
    if dist.get_rank():
        model.a.grad.to_local().fill_(torch.nan)
    try:
        sampler.step()
    except FloatingPointError:
        found["after nan"] = values(model)
    try:
        sharded(constraint=srnl.Simplex())
    except ValueError as error:
        found["refusal"] = str(error)
    return found


def tuned_networks():
    """Each rank has data of its own. Returns the last weights, and the losses before and after."""
    found, inputs = {}, torch.randn(400, 6)
    for name in ("DDP", "FSDP2", "FSDP2 by rows"):
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            model = nn.Sequential(nn.Linear(6, 41), nn.ReLU(), nn.Linear(41, 2))
        if name == "DDP":
            model = nn.parallel.DistributedDataParallel(model)
        else:
            fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
        options = (
            {"scope": "row", "constraint": srnl.Ball(1.0)}
            if "rows" in name
            else {"constraint": srnl.Ball(9.0)}
        )
        sampler = srnl.SRNSGLD(model.parameters(), 1e-6, num_data=800, **options)

        def loss(model=model):
            batch = inputs[torch.randint(400, (32,))]
            return nn.functional.cross_entropy(model(batch), (batch[:, 0] > 0).long())

        report = srnl.tune(sampler, loss, steps=8)
        for _ in range(20):
            sampler.step(lambda: sampler.zero_grad() or loss().backward())  # noqa: B023
        weights = torch.cat([whole(param.detach()).flatten() for param in model.parameters()])
        found[name] = (
            report.lr,
            report.preconditioner,
            weights,
            sum(loss().item() for _ in range(5)) / 5,
        )
    return {"networks": found}


def automatic(out):
    """``lr="auto"``, with a checkpoint from within the warm-up. Each rank has half of the rows."""

    def begin(path, wrapper, kind):
        run = Run(path)
        run.inputs, run.targets = (each.chunk(2)[rank] for each in (run.inputs, run.targets))
        run.loss = lambda: run.error(slice(run.steps % 3, None, 3))
        if wrapper == "DDP":
            run.model = nn.parallel.DistributedDataParallel(run.model)
        else:
            fully_shard(run.model, mesh=init_device_mesh("cpu", (2,)))
        run.sampler = make_sampler(run.model.parameters(), kind, constraint=srnl.Box(-3, 3))
        return run

    found, rank = {}, dist.get_rank()
    for name, kind in AUTOMATIC.items():
        first, second = (begin(*name.split(), kind) for _ in range(2))
        before = first.error().item()
        saved = get_state_dict(first.advance(15).model, first.sampler)
        dcp.save(dict(zip("ms", saved, strict=True)), checkpoint_id=out / name)
        state = dict(zip("ms", get_state_dict(second.model, second.sampler), strict=True))
        dcp.load(state, checkpoint_id=out / name)
        model, sampler = second.model, second.sampler
        set_state_dict(model, sampler, model_state_dict=state["m"], optim_state_dict=state["s"])
        runs = [run.finish().advance(3) for run in (first, second)]
        found[name] = {
            "weights": [
                torch.cat([whole(p.detach()).flatten() for p in run.model.parameters()])
                for run in runs
            ],
            "reports": [str(run.sampler.warmup_report) for run in runs],
            "errors": (before, first.error().item()),
        }
    return {"automatic": found}


def other_wrappers():
    """What each wrapper says, and whether swapped-in shards give the run of ones passed at once."""
    found = {}
    attempts = {
        "FSDP1": lambda: srnl.PSGLD(fsdp1(use_orig_params=False).parameters(), 0.01),
        "FSDP1, original": lambda: srnl.PSGLD(fsdp1(use_orig_params=True).parameters(), 0.01),
        "ZeRO": lambda: ZeroRedundancyOptimizer(Gaussian().parameters(), srnl.PSGLD, lr=0.01),
        "stages": lambda: srnl.PSGLD([nn.Parameter(torch.zeros(1 + dist.get_rank()))], 0.01),
    }
    for name, attempt in attempts.items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", srnl.SamplerWarning)
            try:
                attempt()
            except (ValueError, srnl.SamplerWarning) as error:
                found[name] = str(error)

    model, sampler = sharded(constraint=BALL, seed=0)
    late = Gaussian()
    swapped = srnl.SRNSGLD(late.parameters(), LR, constraint=BALL, seed=0)
    fully_shard(late, mesh=init_device_mesh("cpu", (2,)))
    swapped.param_groups[0]["params"] = list(late.parameters())  # as Accelerate does
    swapped.load_state_dict(swapped.state_dict())
    run(model, sampler, 20)
    run(late, swapped, 20)
    return found | {"swapped": (values(model), values(late))}


def priors():
    """Noiseless steps under priors and balls, on shards and on the same model in one piece."""
    rows = torch.arange(1.0, 4.0)[:, None]
    about_start = {"prior": srnl.CenteredNormal(0.5), "constraint": srnl.Ball(0.1, center="start")}
    cases = {
        "group": about_start,
        "row": about_start | {"scope": "row"},
        "by name": {"prior": {"a": td.Normal(rows, rows / 2), "b": td.Gamma(rows + 1, 2.0)}},
    }

    def pair(options, shift=0.0):
        models = [Gaussian(3), Gaussian(3)]
        for param in (param for model in models for param in model.parameters()):
            param.data += rows / 4 + shift
        fully_shard(models[0], mesh=init_device_mesh("cpu", (2,)))
        options = options | {"temperature": 0, "num_data": 3, "seed": 0}
        return [(each, srnl.PSGLD(each.named_parameters(), LR, **options)) for each in models]

    found = {}
    for name, options in cases.items():
        runs, (other, _) = pair(options), pair(options, shift=1.0)
        for each in runs:
            run(*each, 10)
        state = get_state_dict(*runs[0])
        set_state_dict(*other, model_state_dict=state[0], optim_state_dict=state[1])
        for each in (*runs, other):
            run(*each, 10)
        found[name] = [torch.cat([whole(m.a.data), whole(m.b.data)], 1) for m, _ in (*runs, other)]
    try:
        pair({"prior": lambda named: -named["a"].square().sum()})
    except ValueError as error:
        found["function"] = str(error)

    model = nn.Linear(3, 2)  # each rank has other weights until DDP gives it those of the first
    sampler = srnl.PSGLD(model.parameters(), LR, prior=srnl.CenteredNormal(0.5))
    wrapped = nn.parallel.DistributedDataParallel(model)
    wrapped(torch.randn(3)).sum().backward()
    sampler.step()
    return {"priors": found, "replica with a prior": model.weight.detach()} | hyperparameter()


def hyperparameter():
    """Under DDP, a parameter that only the prior uses."""

    def prior(named):
        return td.Normal(named["mean"], 1.0).log_prob(named["weight"]).sum()

    model = nn.Linear(3, 2)
    model.mean = nn.Parameter(torch.zeros(()))
    wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
    sampler = srnl.PSGLD(wrapped.named_parameters(), LR, prior=prior)
    for _ in range(3):
        sampler.zero_grad()
        wrapped(torch.randn(3)).sum().backward()
        sampler.step()
    return {"hyperparameter": model.mean.item()}


def fsdp1(**options):
    return FullyShardedDataParallel(Gaussian(), device_id=torch.device("cpu"), **options)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank, folder = dist.get_rank(), Path(sys.argv[1])
    torch.manual_seed(100 + rank)
    independent(folder)
    tilt = 6.0 * rank - 3
    exact(folder, tilt)
    found = replicated(folder, tilt) | shards(folder, tilt) | other_wrappers() | tuned_networks()
    torch.save(found | refused_by_one_rank() | priors() | automatic(folder), folder / f"{rank}.pt")
    dist.barrier()
    # The group outlives destroy_process_group here, and its threads could abort Python's shutdown.
    os._exit(0)
