"""The ways to run a kernel on a model's tensors, and the one place where a way is chosen.

The tensor back end, or *tensor path*, calls the kernel itself, and so takes any kernel on any
device. The others are faster forms of the same step, and are tested against it on the same noise.
One that cannot finish a step hands it to the tensor path. In the order in which they are tried:

- `gpu`, in Triton, is chosen on CUDA for the kernels that `is_banded`: no set, a Ball or a Box,
  with a band or block skew and a diagonal D.
- `cpu`, in tiles that fit the cache, takes those sets and matrices at any size, but leaves flights
  in a Ball of up to 64 coordinates to `small`. With no set or a Ball, its overdamped step also
  takes any constant J and D, up to 256 coordinates.
- `small` takes any polyhedron with any constant J and D, on the CPU. For flights it also takes a
  Ball, an L1Ball and an Ellipsoid. Its limits are 1,024 faces and 64 coordinates, or 256
  coordinates for a dense M or a Polytope.
- `banded`, in few torch operations, takes the kernels that `is_banded` on other accelerators, and
  steps vectors of several sizes together.

The exact kernel uses `small` too, and `polyhedron.py` for a larger Polytope. The fast overdamped
steps follow only the bridge rule. A change of variables, or an extrapolation, runs in torch
operations around the inner kernel's back end.

A *block* is the batch of vectors that one back end steps, which a `Packing` describes. The *scaled
gradient* is ``lr grad f``, and the *drift* is M times that. The *links* of a tridiagonal J are the
entries above its diagonal. `torch_srnl.kernels` defines the other terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from torch_srnl.backends.accelerated import Accelerated
from torch_srnl.backends.band import is_banded
from torch_srnl.backends.banded.backend import BandedBackend
from torch_srnl.backends.base import Backend, Counts, PreparedStep, StoredState
from torch_srnl.backends.cpu.backend import FusedStep
from torch_srnl.backends.fallback import WithFallback
from torch_srnl.backends.gpu import TritonBackend, require_triton_kind
from torch_srnl.backends.small.backend import SmallStep
from torch_srnl.backends.small.geometry import fits_dense_kernel
from torch_srnl.backends.small.hamiltonian import Matrices, SmallHamiltonian
from torch_srnl.backends.small.leapfrog import CompiledLeapfrog, fastest_leapfrog
from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.backends.wrapping import WrappingBackend
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import on_host
from torch_srnl.kernels import Dynamics, Extrapolated, Kernel, Langevin
from torch_srnl.kernels.hamiltonian import Hamiltonian, Leapfrog
from torch_srnl.kernels.joint import Joint
from torch_srnl.kernels.transformed import Transformed
from torch_srnl.target import Segment

__all__ = [
    "BACKENDS",
    "Backend",
    "Counts",
    "PreparedStep",
    "StoredState",
    "choose_backend",
    "fastest_hamiltonian",
    "fastest_joint",
    "is_banded",
]

BACKENDS = ("auto", "tensor", "triton")
"""The values of a sampler's ``backend=``."""


def choose_backend(name: str, kernel: Kernel, packing: Packing) -> Backend:
    """The back end for this kernel, and for any that differs from it only in its rates.

    A ragged packing needs a kernel that `is_banded`.
    """
    like = packing.like
    if name == "triton":
        require_triton_kind(kernel)
    if name != "tensor" and isinstance(kernel, Transformed | Extrapolated):
        joined = Packing(len(like), [like.shape[-1]], like.dtype, like.device)
        return WrappingBackend(packing, choose_backend(name, kernel.inner, joined))
    plain = _by_torch_operations(kernel, packing)
    if name == "triton" or (name == "auto" and like.is_cuda):
        fits = like.numel() and is_banded(kernel, like.shape[-1])
        return TritonBackend(packing, plain) if fits else plain
    for kind in (FusedStep, SmallStep) if name == "auto" else ():
        if kind.supports(kernel, packing):
            return WithFallback(kind, packing, plain)
    return plain


def fastest_joint(
    segments: Sequence[Segment], kernels: Sequence[Dynamics], names: Sequence[str], chains: int
) -> Joint:
    """One kernel for whole vectors, in which each segment has the back end of that name."""
    accelerated = []
    for segment, kernel, name in zip(segments, kernels, names, strict=True):
        assert isinstance(kernel, Langevin)
        packing = Packing(chains * segment.rows, [segment.size], segment.dtype, segment.device)
        accelerated.append(Accelerated(kernel, choose_backend(name, kernel, packing)))
    return Joint(segments, accelerated)


def fastest_hamiltonian(
    segments: Sequence[Segment], integrators: Sequence[Dynamics], leapfrog_steps: float
) -> Hamiltonian:
    """The exact kernel, with compiled kicks and flights in the segments that have them."""
    fastest = []
    for segment, integrator in zip(segments, integrators, strict=True):
        assert isinstance(integrator, Leapfrog)
        fastest.append(fastest_leapfrog(integrator, segment.like()))
    geometry, like = fastest[0].geometry, segments[0].like()
    is_small = geometry.region is None and fits_dense_kernel(geometry, like, flat_only=False)
    is_small |= isinstance(fastest[0], CompiledLeapfrog)
    if is_small and len(segments) == len(like) == 1:
        write_out = partial(Matrices.of, geometry.mobility, like.shape[-1])
        matrices = geometry.mobility.cached("matrices", write_out)
        return SmallHamiltonian(segments, fastest, leapfrog_steps, matrices)
    return Hamiltonian(segments, fastest, leapfrog_steps)


def _by_torch_operations(kernel: Kernel, packing: Packing) -> Backend:
    """The best back end that compiles nothing."""
    plain = TensorBackend(packing)
    if (packing.ragged or not on_host(packing.like)) and BandedBackend.supports(kernel, packing):
        return WithFallback(BandedBackend, packing, plain)
    return plain
