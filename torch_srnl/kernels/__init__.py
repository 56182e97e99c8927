"""Fused forms of the step in `torch_srnl.dynamics`, which is their reference.

On the CPU a step is a few passes over tiles that fit the cache. The first finds any gradient
that is not finite, and the parameters change only in the later ones.
"""
