"""Random draws addressed by position, so that a run needs no generator state."""

from torch_srnl.noise.stream import Stream, derive_key

__all__ = ["Stream", "derive_key"]
