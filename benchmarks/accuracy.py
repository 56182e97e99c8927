"""How far the samples are from the exact law: the figures behind the tests in tests/kernels."""

from __future__ import annotations

import sys
from pathlib import Path

from records import record

sys.path.append(str(Path(__file__).parents[1]))

from tests.kernels import test_law as law
from tests.support import unwarned
from torch_srnl import Ball, ReflectedSGHMC, Simplex


def main() -> None:
    """Each figure is the largest W1 distance of a marginal from rejection sampling."""

    def measure(
        name: str, rule: str, inside: object, lr: float, *rest: object, **options: object
    ) -> None:
        with unwarned():
            distance = law.distance_from_law(inside, lr, *rest, **options)
        record("distances", {"set": name, "rule": rule, "lr": lr, "W1": distance})

    for name, (region, inside) in law.BASIC.items():
        for rule in ("bridge", "mirror", "project"):
            measure(name, rule, inside, 0.01, time=6.0, constraint=region, skew=2.0, boundary=rule)
        measure(
            name, "ReflectedSGHMC", inside, 0.01, 2.0, constraint=region, sampler=ReflectedSGHMC
        )
    for name, (region, inside) in law.SETS.items():
        measure(name, "auto", inside, 0.004, constraint=region, skew=1.5)
    on_simplex = law.non_negative, 5e-4, 0.3, law.ON_SIMPLEX
    measure("simplex", "auto", *on_simplex, constraint=Simplex(), skew=1.5)
    for name, skew in law.SKEWS.items():
        measure(f"ball, skew {name}", "auto", law.in_ball, 0.004, constraint=Ball(1.0), skew=skew)


if __name__ == "__main__":
    main()
