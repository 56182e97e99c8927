"""Odd tensors at the door to compiled code: the right numbers or a clear error, never a crash.

For a long fuzz, run this file with ``--hypothesis-profile fuzz``.
"""

import ctypes
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_map_only

import torch_srnl as srnl
from tests.support import ROOT, unwarned
from torch_srnl.core.memory import Loan, as_array


class Subclass(torch.Tensor):
    pass


class Wrapper(torch.Tensor):
    """Has no memory of its own, like the tensors of quantisation libraries."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        wrapper = torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype)
        wrapper.inner = inner
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return function(*tree_map_only(cls, lambda w: w.inner, args), **kwargs or {})


def misaligned(t):
    memory = bytearray(t.nbytes + 1)
    return torch.frombuffer(memory, dtype=t.dtype, offset=1).view(t.shape).copy_(t)


def with_storage_of(elements):
    def shrink(t):
        t = t.clone()
        t.untyped_storage().resize_(min(elements, t.numel() - 1) * t.element_size())
        return t

    return shrink


SAME_NUMBERS = {
    "plain": torch.clone,
    "permuted": lambda t: t.transpose(0, -1).contiguous().transpose(0, -1),
    "strided": lambda t: t.repeat_interleave(2, -1)[..., ::2],
    "offset": lambda t: torch.cat([t, t])[len(t) :],
    "lazily negated": lambda t: torch._neg_view(-t),
    "misaligned": misaligned,
    "copy on write": lambda t: t.clone()._lazy_clone(),
}
READ_ONLY = {
    "expanded": lambda t: t[:1].expand_as(t),
    "lazy zero": lambda t: torch._efficientzerotensor(t.shape, dtype=t.dtype),
    "view of a lazy zero": lambda t: torch._efficientzerotensor((2, *t.shape), dtype=t.dtype)[1],
    "sparse": torch.Tensor.to_sparse,
    "subclass": lambda t: t.as_subclass(Subclass),
    "wrapper": Wrapper,
}
BROKEN = {"freed": with_storage_of(0), "shrunk": with_storage_of(3)}
KINDS = SAME_NUMBERS | READ_ONLY

shapes = st.lists(st.sampled_from([1, 2, 3, 5, 17, 40]), min_size=1, max_size=2).map(tuple)
dtypes = st.sampled_from([torch.float32, torch.float64, torch.float16, torch.bfloat16])
SETS = [None, srnl.Ball(0.5), srnl.Box(-0.1, 0.2), srnl.Ordered(), srnl.L1Ball(1.0)]


def numbers_of(tensor):
    return (
        torch.zeros(tensor.shape, dtype=tensor.dtype)
        .add_(tensor.to_dense())
        .as_subclass(torch.Tensor)
    )


@pytest.mark.parametrize("kind", KINDS)
@given(shape=shapes, dtype=dtypes, wanted=st.sampled_from([torch.float32, torch.float64]))
def test_an_address_holds_the_tensors_numbers(kind, shape, dtype, wanted):
    tensor = KINDS[kind](torch.randn(shape).to(dtype))
    expected = numbers_of(tensor).to(wanted)
    loan = Loan([tensor], wanted, [tensor.numel()])
    assert loan.addresses[0] % wanted.itemsize == 0
    assert ctypes.string_at(loan.addresses[0], expected.nbytes) == expected.numpy().tobytes()
    array = as_array(tensor, wanted, shape)
    assert array.flags.c_contiguous
    assert array.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (lambda: torch.zeros(7), "expected 8 numbers"),
        (lambda: torch.zeros(8, device="meta"), "on the CPU"),
        (lambda: torch.zeros(8, dtype=torch.complex64), "real numbers"),
        (lambda: BROKEN["freed"](torch.zeros(8)), "freed or shrunk to 0"),
        (lambda: BROKEN["shrunk"](torch.zeros(8)), "needs 32 bytes.*shrunk to 12"),
    ],
)
def test_what_cannot_be_copied_is_refused(tensor, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Loan([tensor()], torch.float32, [8])


def stepped(values, gradients, sampler, **options):
    params = [value.requires_grad_() for value in values]
    with unwarned():
        optimizer = sampler(params, 1e-3, seed=0, max_iterations=30, **options)
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        optimizer.step()
    return [numbers_of(param.detach()) for param in params]


@pytest.mark.parametrize("gradient_kind", KINDS)
@given(
    layout=st.lists(st.tuples(shapes, st.sampled_from(list(SAME_NUMBERS))), min_size=1, max_size=3),
    dtype=dtypes,
    sampler=st.sampled_from([srnl.PSGLD, srnl.SRNSGLD, srnl.ReflectedSGHMC]),
    constraint=st.sampled_from(SETS),
    scope=st.sampled_from(["group", "tensor", "row"]),
)
def test_odd_tensors_step_as_plain_ones_do(
    gradient_kind, layout, dtype, sampler, constraint, scope
):
    torch.manual_seed(0)
    if sampler is srnl.ReflectedSGHMC and isinstance(constraint, srnl.L1Ball):
        constraint = None
    values = [SAME_NUMBERS[kind](torch.randn(shape).to(dtype) / 10) for shape, kind in layout]
    gradients = [KINDS[gradient_kind](torch.randn(shape).to(dtype)) for shape, _ in layout]
    options = {"sampler": sampler, "constraint": constraint, "scope": scope}
    expected = stepped([*map(numbers_of, values)], [*map(numbers_of, gradients)], **options)
    torch.testing.assert_close(stepped(values, gradients, **options), expected)


@pytest.mark.parametrize("kind", SAME_NUMBERS)
@given(
    rows=st.integers(1, 5),
    size=st.integers(2, 9),
    dtype=dtypes,
    constraint=st.sampled_from([*SETS[1:], srnl.Simplex()]),
)
def test_odd_tensors_project_as_plain_ones_do(kind, rows, size, dtype, constraint):
    z = torch.randn(rows, size).to(dtype)
    odd = SAME_NUMBERS[kind](z)
    torch.testing.assert_close(constraint.project(odd), constraint.project(z))
    torch.testing.assert_close(srnl.skew_project(odd, constraint), srnl.skew_project(z, constraint))
    assert torch.equal(odd, z)


def grow(param):
    param.data = torch.zeros(5000, 4, dtype=param.dtype)


def expand(param):
    param.data = param.data[:1].expand(3, 4)


FAULTS = {
    "stale gradient": (grow, r"gradient of shape \(3, 4\).*zero_grad"),
    "freed gradient": (lambda p: p.grad.untyped_storage().resize_(0), "freed or shrunk"),
    "shrunk parameter": (lambda p: p.untyped_storage().resize_(8), "freed or shrunk"),
    "expanded parameter": (expand, "share their memory"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("sampler", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
def test_a_broken_tensor_is_refused_by_name_with_nothing_changed(fault, dtype, sampler):
    sound, broken = (torch.zeros(3, 4, dtype=dtype, requires_grad=True) for _ in range(2))
    optimizer = sampler([{"params": [("sound", sound)]}, {"params": [("broken", broken)]}], 1e-3)
    sound.grad, broken.grad = torch.ones_like(sound), torch.ones_like(broken)
    optimizer.step()
    before, (spoil, message) = sound.detach().clone(), FAULTS[fault]
    spoil(broken)
    with pytest.raises(ValueError, match=f"'broken'.*{message}"):
        optimizer.step()
    assert torch.equal(sound, before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("sampler", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
def test_a_parameter_that_has_grown_steps_once_its_gradient_is_fresh(dtype, sampler):
    x = torch.zeros(3, 4, dtype=dtype, requires_grad=True)
    optimizer = sampler([x], 1e-3)
    for _ in range(2):
        x.grad = torch.ones_like(x)
        optimizer.step()
        assert 0 < x.abs().max() < 0.3
        grow(x)


def test_a_copied_gradient_outlives_the_pass_that_reads_it_last():
    """Large blocks read their gradients again at the commit, when others' copies have been made."""

    def run(arrange):
        params = [torch.zeros(400, 400, requires_grad=True) for _ in range(3)]
        for k, param in enumerate(params):
            param.grad = arrange(torch.full((400, 400), k + 1.0))
        srnl.PSGLD(params, 1.0, temperature=0, scope="tensor").step()
        return [param.unique().tolist() for param in params]

    assert run(torch.t) == run(torch.Tensor.to_sparse) == [[-1], [-2], [-3]]


def test_no_other_module_hands_a_tensor_to_compiled_code():
    for path in (ROOT / "torch_srnl").rglob("*.py"):
        source = path.read_text()
        calls_compiled_code = re.search(r"entry_point|import (run|fill)\b", source)
        if calls_compiled_code or path.parent.name == "kernels":
            assert not re.search(r"data_ptr|\.numpy\(", source), path
