"""Posteriors with thousands of walls, for `benchmarks/many_walls.py`."""
