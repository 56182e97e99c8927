"""The fused step against the tensor path, on the same noise."""

import itertools
import math
import multiprocessing

import pytest
import torch
from torch.utils.data import DataLoader

import torch_srnl as srnl
from tests.backends.paths import assert_paths_agree, only_fused
from tests.support import run_python

LAYOUTS = {
    "many short vectors": ([(700, 3)], {"chains": 700}),
    "several tensors": ([(7, 4), (7,), (7, 3, 5)], {"chains": 7}),
    "one number": ([(1,)], {}),
    "rows": ([(2, 30, 70)], {"chains": 2, "scope": "row"}),
    "long vectors": ([(2, 3000), (2, 5), (2, 70, 41)], {"chains": 2}),
    "large enough for threads": ([(200_001,), (300, 250)], {}),
}


def size_of(shapes, options):
    if options.get("scope") == "row":
        return shapes[0][-1]
    return sum(math.prod(shape) for shape in shapes) // options.get("chains", 1)


SETS = {
    "none": lambda size: None,
    "ball": lambda size: srnl.Ball(0.25 * size**0.5),
    "shifted ball": lambda size: srnl.Ball(0.25 * size**0.5, torch.linspace(0, 0.1, size)),
    "box": lambda size: srnl.Box(-0.3, 0.2),
    "half-open box": lambda size: srnl.Box(torch.linspace(-0.5, 0, size), math.inf),
    "partly fixed box": lambda size: srnl.Box(
        -0.3, torch.where(torch.arange(size) % 5 == 1, -0.3, 0.2)
    ),
}


def marks_of(layout, name):
    """The tensor path is slow on the largest layout, so it takes only the plain sets at first."""
    if layout != "large enough for threads":
        return []
    return [pytest.mark.slow] + [pytest.mark.exhaustive] * (name not in ("none", "ball", "box"))


every_layout_and_set = pytest.mark.parametrize(
    ("layout", "name"),
    [pytest.param(*case, marks=marks_of(*case)) for case in itertools.product(LAYOUTS, SETS)],
)


@every_layout_and_set
@pytest.mark.parametrize(
    ("skew", "diagonal"), [(0.0, False), (0.0, True), (2.0, False), (srnl.BlockSkew(1.0), True)]
)
def test_band_skews(layout, name, skew, diagonal):
    shapes, options = LAYOUTS[layout]
    size = size_of(shapes, options)
    preconditioner = torch.linspace(0.5, 2, size) if diagonal else None
    assert_paths_agree(
        shapes, constraint=SETS[name](size), skew=skew, preconditioner=preconditioner, **options
    )


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("lr", [1e-6, 1e-2])
def test_float32(name, lr):
    shapes, options = LAYOUTS["long vectors"]
    constraint = SETS[name](size_of(shapes, options))
    assert_paths_agree(
        shapes, 1e-4, dtype=torch.float32, steps=1, lr=lr, constraint=constraint, **options
    )


@every_layout_and_set
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_kinetic_kernel(layout, name, diagonal):
    """A long vector's flight is kept short beside the ball, as any sound step's is."""
    shapes, options = LAYOUTS[layout]
    size = size_of(shapes, options)
    options = options | {"sampler": srnl.ReflectedSGHMC, "lr": 1e-2 if size < 64 else 3e-5}
    preconditioner = torch.linspace(0.5, 2, size) if diagonal else None
    assert_paths_agree(
        shapes, 1e-6, constraint=SETS[name](size), preconditioner=preconditioner, **options
    )


def test_a_flight_across_a_thin_box_many_times():
    options = {"sampler": srnl.ReflectedSGHMC, "constraint": srnl.Box(0, 1e-3), "counts": False}
    assert_paths_agree([(300,)], **options)


def test_a_flight_that_the_nodes_cannot_follow_goes_to_the_tensor_path():
    options = {"constraint": srnl.Ball(3.0), "preconditioner": torch.logspace(-2, 1, 100)}
    assert_paths_agree([(100,)], lr=0.3, sampler=srnl.ReflectedSGHMC, hands_over=True, **options)


@pytest.mark.parametrize("diagonal", [False, True])
def test_grazing_flights_stay_in_a_large_ball_in_float32(diagonal):
    size, ball = 300_000, srnl.Ball(10.0)
    x = ball.project(torch.randn(size)).requires_grad_()
    preconditioner = torch.logspace(-3, 0.5, size) if diagonal else None
    sampler = srnl.ReflectedSGHMC([x], 1e-6, constraint=ball, preconditioner=preconditioner, seed=0)
    with only_fused():
        for _ in range(30):
            x.grad = -x.detach()
            sampler.step()
            assert ball.contains(x)
    assert sampler.diagnostics()["wall_contacts"] >= 25
    assert x.detach().double().norm() > 10 * (1 - 20 / size)  # the uniform law's depth is R / d


@pytest.mark.parametrize("name", ["none", "shifted ball"])
def test_dense_matrices(name):
    shapes, options = LAYOUTS["several tensors"]
    a = torch.randn(20, 20, dtype=torch.float64)
    assert_paths_agree(
        shapes,
        constraint=SETS[name](20),
        skew=a - a.T,
        preconditioner=a @ a.T / 20 + 0.1 * torch.eye(20),
        **options,
    )


@pytest.mark.parametrize("name", ["ball", "box"])
@pytest.mark.parametrize(("skew", "lr"), [(10.0, 1e-2), (1.0, 1.0)])
def test_strong_skews_and_wild_steps(name, skew, lr):
    assert_paths_agree([(9000,)], 1e-6, steps=1, lr=lr, constraint=SETS[name](9000), skew=skew)


@pytest.mark.parametrize("name", ["none", "ball", "box"])
@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_draws_do_not_depend_on_the_number_of_threads(name, skew, threads):
    results = []
    for count in (1, 2, 3):
        threads(count)
        x = torch.linspace(-0.2, 0.2, 500_000).requires_grad_()
        sampler = srnl.SRNSGLD([x], 1e-4, constraint=SETS[name](110_000), skew=skew, seed=0)
        x.grad = -20 * x.detach()
        sampler.step()
        assert len(sampler._plans[0].bindings[0]._backend._fast._scratch) == count
        results.append(x.detach())
    assert all(torch.equal(results[0], other) for other in results)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_a_step_bumps_the_version_counter(backend):
    x = torch.ones(5, requires_grad=True)
    sampler, x.grad, loss = srnl.SRNSGLD([x], 1e-3, backend=backend), torch.ones(5), (x * x).sum()
    sampler.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def large_step():
    x = torch.zeros(400_000, requires_grad=True)
    sampler, x.grad = srnl.SRNSGLD([x], 1e-3, seed=0), torch.from_numpy(x.detach().numpy().copy())
    sampler.step()
    return x.detach()[-1].item()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_fork_and_dataloader_workers(threads):
    threads(2)
    expected = large_step()
    loader = DataLoader(
        range(2),
        num_workers=1,
        collate_fn=lambda _: large_step(),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert [(theirs, large_step()) for theirs in loader] == [(expected, expected)] * 2


@pytest.mark.slow
def test_the_thread_pool_is_rebuilt_after_a_fork():
    code = """
import os
from torch_srnl.backends.cpu.threads import share_out
share_out(lambda *_: None, 4, 2)
if not os.fork():
    share_out(lambda *share: print(share[1], flush=True), 4, 2)
    os._exit(0)
os.wait()
"""
    assert sorted(run_python("-c", code).replace("\n", "")) == ["0", "1", "2", "3"]
