"""Whole steps for short vectors, compiled for the CPU, with the set and M written out in full.

One routine serves every polyhedron, and one flight every set whose faces are flat or ellipsoidal.
`geometry.py` writes the geometry out, and `backend.py` drives the steps. All work is in float64.

To add a polyhedron, define its ``face_normals`` and name it in `FLAT` in `walls.py`. Add it to
``tests/backends/test_small.py``, which compares it with the tensor path on the same noise.
"""
