"""The samplers' steps as functions of tensors. Start reading at `base.py`, then `overdamped.py`.

`Overdamped`, `Extrapolated` and `Kinetic` take one gradient a step, and `Transformed`, `Joint` and
`Local` wrap such kernels. `Hamiltonian` takes several, so it needs the target itself, and
`Standardising` and `Tempering` wrap it. An optimizer only names its `Dynamics`, so that `tune` and
`check_bias` can run the same kernel with other settings.

These terms are used here and in `torch_srnl.backends`:

- f is the energy times the temperature T. The target's law is ``exp(-f / T)`` on a convex set.
- ``M = D + J`` is the mobility: a positive definite D plus an antisymmetric J, the skew.
- The *wall* is the set's boundary, and is made of *faces*. A point's *depth* is how far inside a
  face it lies, and is negative outside.
- A *push* is the move by which a face brings a step back into the set.
- A *noise length* is the standard deviation of one step's noise along a face's normal.
- A *kick* changes the velocity by the gradient. A *flight* moves the position by the velocity.
- A step that *never waits* reads no value from its device, so its loops have a fixed length.

To add a kernel that takes one gradient a step:

1. Subclass `Langevin` in a new file, with ``init`` and ``step``. The warm-up chooses its step size
   from what it declares: ``bounces``, ``noise_gain``, ``kink_gain`` and ``wall_gain``.
2. Give it a ``LangevinSampler`` that lists its options and defines ``_kernel``, as
   ``optim/sghmc.py`` does.
3. Add it to ``tests/kernels/test_interface.py`` and ``tests/tuning/test_warm_up.py``, and add its
   optimizer to ``KINDS`` in ``tests/controls.py``.
"""

from torch_srnl.kernels.base import Gradient, Info, Kernel, State
from torch_srnl.kernels.extrapolated import Extrapolated
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.kinetic import Kinetic
from torch_srnl.kernels.langevin import Dynamics, Langevin, Rates
from torch_srnl.kernels.overdamped import Overdamped
from torch_srnl.kernels.transformed import transformed

__all__ = [
    "Dynamics",
    "Extrapolated",
    "Geometry",
    "Gradient",
    "Info",
    "Kernel",
    "Kinetic",
    "Langevin",
    "Overdamped",
    "Rates",
    "State",
    "transformed",
]
