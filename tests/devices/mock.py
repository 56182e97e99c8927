"""A mock accelerator: real numbers in CPU memory, behind a device type of their own.

It refuses operations that mix devices, and can refuse float64, as Apple's GPUs do. torch cannot
forget a back end, so use it only in a process of its own, through `tests.support.apart`.
"""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

CROSS_DEVICES = {"_to_copy", "copy_", "_foreach_copy_", "index", "index_put_"}

needs_mock = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a back end from Python",
)


class Remote(torch.Tensor):
    """A tensor of the mock device; ``host`` has its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    has_float64 = True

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

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def dispatch(function, args, kwargs):
    name = function.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    from_device = any(isinstance(tensor, Remote) for tensor in tensors)
    mixed = from_device and any(t.ndim and not isinstance(t, Remote) for t in tensors)
    if mixed and name not in CROSS_DEVICES:
        raise RuntimeError(f"{name} was given tensors on two devices")
    to_device = from_device
    if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
        to_device = torch.device(kwargs["device"]).type == "mock"
        kwargs = kwargs | {"device": torch.device("cpu")}
    host_args, host_kwargs = tree_map_only(Remote, lambda t: t.host, (args, kwargs))
    result = function(*host_args, **host_kwargs)
    if name.endswith("_") and result is not None:
        if isinstance(args[0], Remote) and args[0].shape != result.shape:  # as by squeeze_
            meta = torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta)
            with torch._C._DisableTorchDispatch(), meta:
                function(*args, **kwargs)
        return args[0]
    return tree_map_only(torch.Tensor, Remote, result) if to_device else result


@contextmanager
def mock_device(*, has_float64=True):
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    if not hasattr(torch, "mock"):
        _setup_privateuseone_for_python_backend("mock")
    generator = torch.Generator
    with (
        mock.patch.object(Remote, "has_float64", has_float64),
        mock.patch.object(torch, "Generator", side_effect=lambda *_: generator()),
        torch.autograd.set_multithreading_enabled(False),
        Factories(),
    ):
        yield torch.device("mock", 0)
