"""Fused forms of the step in `torch_srnl.dynamics`, which is their reference.

On the CPU a step is a few passes over tiles that fit the cache. The first draws the noise and
writes the proposal to a buffer; the parameters change only in the later ones.
"""
