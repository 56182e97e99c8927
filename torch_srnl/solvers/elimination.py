"""Gaussian elimination for compiled code; numba's own solve takes ten seconds to compile."""

from torch_srnl.core.native import Pointer, advance, compiled


@compiled
def eliminate(system: Pointer, count: int, width: int) -> None:
    """For ``count`` rows of this width, turn the columns beyond the square into the solutions."""
    for k in range(count):
        best = line = advance(system, k * width)
        for i in range(k + 1, count):
            if abs(system[i * width + k]) > abs(best[k]):
                best = advance(system, i * width)
        inverse = 1 / best[k]
        for j in range(k, width):
            best[j], line[j] = line[j], best[j] * inverse
        for i in range(k + 1, count):
            later = advance(system, i * width)
            multiple = later[k]
            for j in range(k + 1, width):
                later[j] -= multiple * line[j]
    for j in range(count, width):
        for k in range(count - 1, 0, -1):
            for i in range(k):
                system[i * width + j] -= system[i * width + k] * system[k * width + j]
