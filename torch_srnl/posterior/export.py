"""The conversion of draws for ArviZ, in its versions 0.23 and 1.x."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.messages import warn

Dims: TypeAlias = Mapping[str, Sequence[str | None]]
"""For some tensors, the names of their axes after the chain and the draw. None names no axis."""

Coords: TypeAlias = Mapping[str, Any]
"""For some of those names, a label for each place along the axis."""

SAMPLE_DIMS = ("chain", "draw")

Groups: TypeAlias = dict[str, Mapping[str, Tensor]]


def to_arviz(groups: Groups, dims: Dims, coords: Coords) -> Any:
    """ArviZ's container. The tensors are shaped ``(chain, draw, ...)``, but for observed data."""
    axes = _named_axes(groups, dims)
    labels = _checked_coords(coords, _lengths(groups, axes))
    taken = {*SAMPLE_DIMS, *(axis for each in axes.values() for axis in each)}
    names = _apart_from_dimensions(axes, taken)
    arrays = {
        group: {names.get(name, name): _array(values) for name, values in tensors.items()}
        for group, tensors in groups.items()
        if tensors
    }
    options = {"dims": {names[name]: each for name, each in axes.items() if each}, "coords": labels}
    arviz = _arviz()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**arrays, **options)
        return arviz.from_dict(arrays, **options)


def _array(values: Tensor) -> np.ndarray:
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _shapes(groups: Groups) -> Iterator[tuple[str, torch.Size]]:
    """Each tensor's name, and its shape without the chain and the draw."""
    for group, tensors in groups.items():
        leading = 0 if group == "observed_data" else len(SAMPLE_DIMS)
        if group != "sample_stats":
            yield from ((name, values.shape[leading:]) for name, values in tensors.items())


def _named_axes(groups: Groups, dims: Dims) -> dict[str, list[str]]:
    """A name for every axis. A log likelihood has only the first axes of its data."""
    counts: dict[str, int] = {}
    for name, shape in _shapes(groups):
        counts[name] = max(len(shape), counts.get(name, 0))
    axes = {}
    for name, count in counts.items():
        given = dims.get(name, ())
        given = [given] if isinstance(given, str) else list(given)
        if len(given) > count or set(given) & set(SAMPLE_DIMS):
            raise ValueError(
                f"dims[{name!r}] is {given}, but it must name only the {count} axes that follow "
                "the chain and the draw"
            )
        given += [None] * (count - len(given))
        axes[name] = [axis or f"{name}_dim_{place}" for place, axis in enumerate(given)]
        if len(set(axes[name])) < count:
            raise ValueError(f"dims[{name!r}] is {given}, but each axis needs a name of its own")
    return axes


def _lengths(groups: Groups, axes: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The length of each named axis. Two with one name must agree, or ArviZ would pad with NaN."""
    lengths: dict[str, int] = {}
    for name, shape in _shapes(groups):
        for axis, length in zip(axes[name], shape, strict=False):
            if lengths.setdefault(axis, length) != length:
                raise ValueError(
                    f"the axis {axis!r} has length {length} in {name!r}, but {lengths[axis]} in "
                    "another tensor"
                )
    return lengths


def _checked_coords(coords: Coords, lengths: Mapping[str, int]) -> dict[str, Any]:
    """The labels, checked against the axes' lengths. Those for an absent axis are let through."""
    for axis, labels in coords.items():
        if len(labels) != lengths.get(axis, len(labels)):
            raise ValueError(
                f"coords[{axis!r}] has {len(labels)} labels, but that axis has length "
                f"{lengths[axis]}"
            )
    return {k: _array(v) if isinstance(v, Tensor) else v for k, v in coords.items()}


def _apart_from_dimensions(names: Collection[str], dimensions: Collection[str]) -> dict[str, str]:
    """ArviZ drops a variable that has the name of a dimension, so such a name gets a ``_``."""
    renamed = {name: name for name in names}
    for old in [name for name in names if name in dimensions]:
        new = old + "_"
        while new in dimensions or new in renamed.values():
            new += "_"
        warn(f"ArviZ has a dimension named {old!r}, so the tensor of that name is {new!r} there")
        renamed[old] = new
    return renamed


def _arviz() -> Any:
    """Import ArviZ, with a temporary home folder if the real one cannot be written.

    Version 0.23 announces 1.0 on import, and fails if it cannot note that in the user's cache.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            with _temporary_home():
                return import_module("arviz")


@contextmanager
def _temporary_home() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in ("XDG_CACHE_HOME", "HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value
