"""Steps in a Ball, a Box or no set, in as few torch operations and as little traffic as may be.

This is the tensor path of an accelerator that has no Triton. It relaxes where the kernels' own
operations solve exactly, and steps vectors of different sizes together. Start at `backend.py`.
"""
