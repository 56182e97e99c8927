"""Random draws addressed by position, so that a run needs no generator state.

On the CPU they come from Philox4x32-10 and the Box-Muller transform, in `philox`. A normal draw has
float32's precision, also for float64 parameters, and reaches 6.76 sd. On other devices, tensor
operations use torch's generator, seeded afresh from the key and the step.
"""

from torch_srnl.noise.stream import (
    BEFORE_THE_START,
    GeneratorNoise,
    Noise,
    StepNoise,
    Stream,
    derive_key,
)

__all__ = ["BEFORE_THE_START", "GeneratorNoise", "Noise", "StepNoise", "Stream", "derive_key"]
