"""How far the samples are from the exact law: the figures behind the tests in tests/kernels."""

from __future__ import annotations

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from tests.kernels import test_law as law
from tests.support import unwarned
from torch_srnl import Ball, ReflectedSGHMC, Simplex


def main() -> None:
    print("Worst W1 of a marginal to rejection sampling")
    for name, (region, inside) in law.BASIC.items():
        for rule in ("bridge", "mirror", "project"):
            with unwarned():
                distance = law.distance_from_law(
                    inside, 0.01, time=6.0, constraint=region, skew=2.0, boundary=rule
                )
            print(f"{name}, a = 2, lr = 0.01, {rule}: {distance:.4f}")
        distance = law.distance_from_law(
            inside, 0.01, time=2.0, constraint=region, sampler=ReflectedSGHMC
        )
        print(f"{name}, ReflectedSGHMC, lr = 0.01: {distance:.4f}")
    for name, (region, inside) in law.SETS.items():
        print(
            f"{name}, a = 1.5, lr = 0.004: "
            f"{law.distance_from_law(inside, 0.004, constraint=region, skew=1.5):.4f}"
        )
    distance = law.distance_from_law(
        law.non_negative, 5e-4, 0.3, law.ON_SIMPLEX, constraint=Simplex(), skew=1.5
    )
    print(f"simplex, a = 1.5, lr = 5e-4: {distance:.4f}")
    for name, skew in law.SKEWS.items():
        print(
            f"ball, skew {name}, lr = 0.004: "
            f"{law.distance_from_law(law.in_ball, 0.004, constraint=Ball(1.0), skew=skew):.4f}"
        )


if __name__ == "__main__":
    main()
