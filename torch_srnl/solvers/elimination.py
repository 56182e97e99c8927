"""Gaussian elimination for compiled code; numba's own solve takes ten seconds to compile."""

import numpy as np

from torch_srnl.core.native import compiled


@compiled
def eliminate(system: np.ndarray) -> None:
    """Turn the columns beyond the square into the solutions."""
    count, width = system.shape
    for k in range(count):
        best = k
        for i in range(k + 1, count):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        pivot = system[best, k]
        for j in range(k, width):
            system[best, j], system[k, j] = system[k, j], system[best, j] / pivot
        for i in range(k + 1, count):
            multiple = system[i, k]
            for j in range(k, width):
                system[i, j] -= multiple * system[k, j]
    for k in range(count - 1, 0, -1):
        for i in range(k):
            for j in range(count, width):
                system[i, j] -= system[i, k] * system[k, j]
