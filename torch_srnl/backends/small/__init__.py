"""Whole steps for short vectors, compiled for the CPU, with the set and M written out in full.

One routine serves every polyhedron, and one flight every set whose faces are flat or ellipsoidal.
`geometry.py` writes the geometry out, and `backend.py` drives the steps. All work is in float64.
"""
