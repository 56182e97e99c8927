"""A mock accelerator: real numbers in CPU memory, behind a device type of their own.

It refuses operations that mix devices, and can refuse float64 and matrix decompositions, as
Apple's GPUs do. torch cannot forget a back end, so use it only in a process of its own, through
`tests.support.apart`.
"""

import re
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

CROSS_DEVICES = {"_to_copy", "copy_", "_foreach_copy_", "index", "index_put_"}

DECOMPOSITIONS = re.compile("linalg_(qr|eig|svd|cholesky|inv|lstsq|lu|pinv|solve$|solve_ex)")

needs_mock = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a back end from Python",
)


class Remote(torch.Tensor):
    """A tensor of the mock device; ``host`` has its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    has_float64 = has_decompositions = True

    def __new__(cls, host):
        if host.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("the mock device has no float64")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        remote = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device="mock:0", **layout
        )
        remote.host = host
        return remote

    def __repr__(self):
        return f"Remote({self.host})"

    def tolist(self):
        return self.host.tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Factories(TorchDispatchMode):
    """Catches the operations that make a tensor on the device out of none."""

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled on the mock, and torch's guard against that is slow."""
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def on_the_host(values, seen):
    """The arguments with each `Remote` unwrapped. All their tensors are added to ``seen``."""
    found = list(values)
    for place, value in enumerate(found):
        if isinstance(value, torch.Tensor):
            seen.append(value)
            found[place] = value.host if type(value) is Remote else value
        elif type(value) in (list, tuple):
            found[place] = on_the_host(value, seen)
    return found


def on_the_device(result):
    if isinstance(result, list | tuple):
        return type(result)(map(on_the_device, result))
    return Remote(result) if isinstance(result, torch.Tensor) else result


def dispatch(function, args, kwargs):
    name, tensors = function.overloadpacket.__name__, []
    host_args = on_the_host(args, tensors)
    host_kwargs = dict(zip(kwargs, on_the_host(kwargs.values(), tensors), strict=True))
    to_device = Remote in map(type, tensors)
    if to_device and name not in CROSS_DEVICES:
        if any(type(tensor) is not Remote and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} was given tensors on two devices")
        if not Remote.has_decompositions and DECOMPOSITIONS.search(name):
            raise NotImplementedError(f"the mock device has no {name}")
    if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
        to_device = torch.device(kwargs["device"]).type == "mock"
        host_kwargs["device"] = torch.device("cpu")
    result = function(*host_args, **host_kwargs)
    if name.endswith("_") and result is not None:
        if isinstance(args[0], Remote) and args[0].shape != result.shape:  # as by squeeze_
            meta = torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta)
            with torch._C._DisableTorchDispatch(), meta:
                function(*args, **kwargs)
        return args[0]
    return on_the_device(result) if to_device else result


@contextmanager
def mock_device(*, has_float64=True, has_decompositions=True):
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    if not hasattr(torch, "mock"):
        _setup_privateuseone_for_python_backend("mock")
    generator = torch.Generator
    with (
        mock.patch.multiple(Remote, has_float64=has_float64, has_decompositions=has_decompositions),
        mock.patch.object(torch, "Generator", side_effect=lambda *_: generator()),
        torch.autograd.set_multithreading_enabled(False),
        Factories(),
    ):
        yield torch.device("mock", 0)
