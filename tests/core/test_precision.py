"""Autocast, TF32 and loss scaling change nothing that the samplers or `tune` work out."""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_srnl as srnl
from tests.constraints.catalogue import MATRIX, MOBILITIES, SETS, SIZE
from tests.support import regression, unwarned
from torch_srnl.core.precision import matmul

ROTATION = torch.linalg.qr(MATRIX).Q.float()


class CoarseProducts(TorchDispatchMode):
    """Stands for TF32: the float32 operands of a matrix product keep about three digits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            args = [a.bfloat16().float() if a.dtype == torch.float32 else a for a in args]
        return function(*args, **kwargs or {})


@contextmanager
def low_precision():
    with torch.autocast("cpu", torch.bfloat16), CoarseProducts():
        yield


class RotatedCube(srnl.Constraint):
    def project(self, x):
        return torch.nn.functional.linear((x @ ROTATION).clamp(-0.5, 0.5), ROTATION)


CONSTRAINTS = {name: constraint for name, (constraint, *_) in SETS.items()} | {
    "no set": None,
    "user's products": RotatedCube(),
    "level with products": srnl.LevelSet(lambda x: ((x @ ROTATION) ** 4).sum(-1) - 0.1),
}


def walk(context, sampler, constraint, **options):
    torch.manual_seed(0)
    x = torch.randn(5, SIZE).requires_grad_()
    with context(), unwarned():
        optimizer = sampler(
            [x], 1e-2, constraint=constraint, chains=5, max_iterations=20, **options
        )
        for _ in range(2):
            x.grad = 5 * (x.detach() - 2)
            optimizer.step()
        assert constraint is None or constraint.contains(x).all()
    return x.detach()


def test_the_stand_in_does_spoil_a_product():
    with CoarseProducts():
        assert (ROTATION @ ROTATION.T - torch.eye(SIZE)).abs().max() > 1e-4


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_every_set_steps_alike(name):
    options = {"sampler": srnl.SRNSGLD, "constraint": CONSTRAINTS[name], "preconditioner": MATRIX}
    assert torch.equal(walk(low_precision, **options), walk(nullcontext, **options))


@pytest.mark.parametrize("kind", MOBILITIES)
@pytest.mark.parametrize("name", ["ball", "polytope in a plane"])
def test_every_skew_and_preconditioner_steps_alike(name, kind):
    options = dict(zip(("skew", "preconditioner"), MOBILITIES[kind], strict=True))
    options |= {"sampler": srnl.SRNSGLD, "constraint": CONSTRAINTS[name], "backend": "tensor"}
    assert torch.equal(walk(low_precision, **options), walk(nullcontext, **options))


@pytest.mark.parametrize("name", ["ellipsoid", "polytope in a plane"])
def test_the_kinetic_sampler_steps_alike(name):
    options = {"constraint": CONSTRAINTS[name], "preconditioner": MATRIX}
    found, expected = (
        walk(c, srnl.ReflectedSGHMC, **options) for c in (low_precision, nullcontext)
    )
    assert torch.equal(found, expected)


def test_large_products_follow_torchs_setting():
    matrix = torch.randn(600, 600)
    exact, setting = matrix.double() @ matrix[0].double(), torch.get_float32_matmul_precision()
    with torch.autocast("cpu", torch.bfloat16):
        assert (matmul(matrix, matrix[0]) - exact).abs().max() < 1e-3
    torch.set_float32_matmul_precision("high")
    try:
        with CoarseProducts():
            assert (matmul(matrix, matrix[0]) - exact).abs().max() < 1e-3
    finally:
        torch.set_float32_matmul_precision(setting)


@pytest.mark.parametrize("dense_limit", [0, 256])
def test_tune_chooses_alike(dense_limit):
    def tuned(context):
        x = torch.zeros(4, SIZE, requires_grad=True)
        sampler = srnl.SRNSGLD([x], 1e-3, constraint=srnl.Ball(1.0), chains=4, seed=0)
        scales = torch.logspace(0, 1, SIZE)
        with context():
            report = srnl.tune(
                sampler, lambda: ((x - 1) * scales).square().sum(), steps=8, dense_limit=dense_limit
            )
        return [*report.lr, *x.flatten().tolist()]

    assert tuned(low_precision) == pytest.approx(tuned(nullcontext), rel=1e-6)


def test_a_loop_inside_one_autocast_sees_the_new_weights():
    model, _ = regression()
    sampler, outputs = srnl.PSGLD(model.parameters(), 0.1, weight_decay=1.0), []
    with torch.autocast("cpu", torch.bfloat16):
        for _ in range(2):
            outputs.append(model(torch.ones(4)))
            outputs[-1].backward()
            sampler.step()
    assert outputs[0] != outputs[1]


@pytest.mark.parametrize("style", ["backward", "returned", "unscaled"])
def test_tune_and_check_bias_see_through_a_grad_scaler(style):
    def tuned(scaler):
        x = torch.zeros(4, 2, requires_grad=True)
        sampler = srnl.PSGLD([x], 1e-3, chains=4, seed=0)

        def closure():
            loss = x.half().square().sum() / 2  # whose scaled gradient would overflow
            if style == "returned":
                return scaler.scale(loss)
            scaler.scale(loss).backward()
            if style == "unscaled":
                scaler.unscale_(sampler)
            return loss

        report = srnl.tune(sampler, closure, steps=8)
        return report.lr, srnl.check_bias(sampler, closure, steps=20)["at_lr"].tolist()

    scaler = torch.amp.GradScaler("cpu")
    assert tuned(scaler) == tuned(torch.amp.GradScaler("cpu", enabled=False))
    assert scaler.scale(torch.ones(())) == 65_536
