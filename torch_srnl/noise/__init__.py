"""Random draws addressed by position, so that a run needs no generator state."""

from torch_srnl.noise.stream import (
    BEFORE_THE_START,
    GeneratorNoise,
    Noise,
    StepNoise,
    Stream,
    derive_key,
)

__all__ = ["BEFORE_THE_START", "GeneratorNoise", "Noise", "StepNoise", "Stream", "derive_key"]
