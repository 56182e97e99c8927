"""Steps in a Ball, a Box or no set, fused for the CPU. `backend.py` drives the compiled passes.

A step is a few passes over tiles that fit the cache. The first finds any gradient that is not
finite, and the parameters change only in the later ones.
"""
