"""A genome-scale polytope: the 2,583 fluxes of cobra's iJO1366, beside hopsy.

Both run on one core, and their times are CPU seconds, preparation included. Effective samples are
ArviZ's bulk ESS of the worst flux. hopsy rounds with PolyRound, in a process that is stopped when
it has used a cap of CPU seconds.

Two exact laws judge the draws. Under a uniform law in k dimensions, the k-th power of the gauge
about any inner point is uniform. Under a likelihood, a quadrature on each ray does as much.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from importlib.resources import files
from multiprocessing.queues import SimpleQueue
from typing import NamedTuple

import numpy as np
import torch
from records import record
from scipy import sparse, stats
from torch import Tensor

import torch_srnl as srnl
from torch_srnl.posterior.convergence import bulk_ess

CHAINS, WANTED_ESS = 8, 400

MEASURED = {
    "BIOMASS_Ec_iJO1366_core_53p95M": (0.5, 0.02),
    "EX_o2_e": (-15.0, 1.0),
    "EX_ac_e": (3.0, 0.3),
}
"""Made-up measurements of growth, oxygen uptake and acetate secretion: a value and its sd."""


class Network(NamedTuple):
    """The fluxes v with ``stoichiometry @ v = 0`` between bounds, and measurements of a few."""

    stoichiometry: sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    measured: dict[int, tuple[float, float]]

    def polytope(self) -> srnl.Polytope:
        balance = np.zeros(self.stoichiometry.shape[0])
        return srnl.Polytope(A_eq=self.stoichiometry, b_eq=balance, low=self.low, high=self.high)

    def misfit(self, fluxes: Tensor) -> Tensor:
        """Minus the log likelihood."""
        values, sds = torch.tensor(list(self.measured.values())).T
        return ((fluxes[..., list(self.measured)] - values) / sds).square().sum(-1) / 2

    def gauge(self, fluxes: Tensor, inner: Tensor) -> Tensor:
        """The share of the way from an inner point to the wall, by the bounds as they are given."""
        low, high = torch.from_numpy(self.low), torch.from_numpy(self.high)
        moves = fluxes - inner
        return (moves / (high.where(moves > 0, low) - inner)).where(moves != 0, 0.0).amax(-1)


def genome() -> Network:
    import cobra

    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "iJO1366.xml.gz"))
    low, high = np.array([reaction.bounds for reaction in model.reactions]).T
    matrix = sparse.csr_array(cobra.util.create_stoichiometric_matrix(model, "lil"))
    return Network(matrix, low, high, {model.reactions.index(k): v for k, v in MEASURED.items()})


def generated(size: int) -> Network:
    """Most reactions turn one compound into a near one, and some use a cofactor."""
    generator, species = np.random.default_rng(0), int(0.7 * size)
    matrix = sparse.lil_array((species, size))
    for reaction in range(size):
        first = reaction % species
        matrix[first, reaction] = -1
        if generator.random() < 0.85:
            matrix[(first + generator.integers(1, 12)) % species, reaction] = 1
        if generator.random() < 0.3:
            used, made = generator.choice(20, 2, replace=False)
            matrix[used, reaction] -= 1
            matrix[made, reaction] += 1
    low = np.where(generator.random(size) < 0.7, -1000.0, 0.0)
    high = 10 ** generator.uniform(0, 3, size)
    return Network(sparse.csr_array(matrix), low, high, dict.fromkeys(range(30, 33), (0.5, 0.05)))


def ray_shares(
    gauge: Callable, draws: Tensor, inner: Tensor, dimensions: int, energy: Callable | None
) -> Tensor:
    """For each draw, the share of the law on its ray from an inner point that lies before it.

    These are uniform if the law is right. With no energy they are ``gauge ** dimensions``. An
    energy must be quadratic, so that three of its values give it on a whole ray.
    """
    gauges = gauge(draws, inner).unsqueeze(-1)
    if energy is None:
        return gauges[..., 0] ** dimensions
    behind, middle, ahead = (energy(x).unsqueeze(-1) for x in (2 * inner - draws, inner, draws))
    slope, bend = (ahead - behind) / 2, (ahead + behind) / 2 - middle
    nodes, masses = (torch.arange(1000, dtype=draws.dtype) + 0.5) / 1000, []
    for ends in (torch.ones_like(gauges), 1 / gauges):  # in units of the draw's distance
        radii = ends * (1 - nodes**2)  # which crowds the nodes at the end, where the volume is
        heights = (dimensions - 1) * radii.log() - slope * radii - bend * radii**2
        masses.append((heights + (ends * nodes).log()).logsumexp(-1))
    return (masses[0] - masses[1]).exp()


def least_ess(draws: Tensor) -> float:
    varies = draws.std((0, 1)) > 1e-10
    return float(bulk_ess(draws[..., varies]).min())


def ours(network: Network, *, measured: bool) -> dict[str, float]:
    started = time.process_time()
    polytope = network.polytope()
    fluxes = polytope.center.repeat(CHAINS, 1).requires_grad_()
    built = time.process_time()
    sampler = srnl.ReflectedHMC([fluxes], 1e-3, constraint=polytope, chains=CHAINS, seed=0)

    def closure() -> Tensor:
        sampler.zero_grad()
        losses = network.misfit(fluxes) if measured else 0 * fluxes.sum(-1)
        losses.sum().backward()
        return losses

    print(srnl.tune(sampler, closure))
    tuning, sampling, kept, ess = time.process_time() - built, 0.0, [], 0.0
    while ess < WANTED_ESS:
        resumed = time.process_time()
        for _ in range(max(len(kept) // 4, 100)):
            sampler.step(closure)
            kept.append(fluxes.detach().clone())
        sampling += time.process_time() - resumed
        ess = least_ess(draws := torch.stack(kept, 1))
        print(f"{len(kept)} steps in {sampling:.0f} s: a least ESS of {ess:.0f}", flush=True)

    size = len(network.low)
    dimensions, energy = size - polytope.plane(size).rank, network.misfit if measured else None
    shares = ray_shares(network.gauge, draws, polytope.center, dimensions, energy)
    imbalance = np.abs(network.stoichiometry @ draws.flatten(0, 1).numpy().T).max()
    return {
        "s to build": built - started,
        "s to round and tune": tuning,
        "s to sample": sampling,
        "s in all": built - started + tuning + sampling,
        "least ESS": ess,
        "dimensions": dimensions,
        "mean share of the ray": float(shares.mean()),
        "its standard error": float(shares.mean(1).std() / CHAINS**0.5),
        "Kolmogorov distance": stats.kstest(shares.flatten(), "uniform").statistic,
        "largest imbalance": imbalance,
    }


def theirs(network: Network, cap: float, results: SimpleQueue) -> None:
    """Reports each stage as it ends. SIGPROF ends the process once the stages have used the cap."""
    import hopsy

    signal.setitimer(signal.ITIMER_PROF, cap)
    started, axes = time.process_time(), np.eye(len(network.low))
    problem = hopsy.Problem(np.r_[axes, -axes], np.r_[network.high, -network.low])
    matrix = network.stoichiometry.toarray()
    problem = hopsy.add_equality_constraints(problem, matrix, np.zeros(len(matrix)))
    built = time.process_time()
    results.put({"s to build": built - started})
    problem = hopsy.round(problem)
    start = hopsy.compute_chebyshev_center(problem)
    proposal, thinning = hopsy.UniformCoordinateHitAndRunProposal, len(start) ** 2 // 6
    chains = [hopsy.MarkovChain(problem, proposal, starting_point=start) for _ in range(CHAINS)]
    generators = [hopsy.RandomNumberGenerator(0, chain) for chain in range(CHAINS)]
    hopsy.sample(chains, generators, 20, thinning=thinning)
    tuning, sampling, kept, ess = time.process_time() - built, 0.0, [], 0.0
    results.put({"s to round and tune": tuning, "dimensions": len(start)})
    while ess < WANTED_ESS:
        resumed = time.process_time()
        kept.append(torch.from_numpy(hopsy.sample(chains, generators, 100, thinning=thinning)[1]))
        sampling += time.process_time() - resumed
        left, _ = signal.setitimer(signal.ITIMER_PROF, 0)  # the diagnostics are not counted
        ess = least_ess(torch.cat(kept, 1))
        results.put({"s to sample": sampling, "least ESS": ess})
        signal.setitimer(signal.ITIMER_PROF, left)
    signal.setitimer(signal.ITIMER_PROF, 0)
    results.put({"s in all": built - started + tuning + sampling})


def theirs_within(network: Network, cap: float) -> dict[str, float | str]:
    context = multiprocessing.get_context("spawn")
    results, row = context.SimpleQueue(), {}
    process = context.Process(target=theirs, args=(network, cap, results), daemon=True)
    process.start()
    while process.is_alive() or not results.empty():
        if results.empty():
            process.join(1)
        else:
            row |= results.get()
    if process.exitcode == -signal.SIGPROF:
        return row | {"s in all": f"more than {cap:g}"}
    if process.exitcode:
        raise RuntimeError(f"hopsy's process failed with the exit code {process.exitcode}")
    return row


def main(reactions: int | None, limit: float) -> None:
    torch.set_num_threads(1)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for hopsy's process
    network = generated(reactions) if reactions else genome()
    rows = {
        "uniform": ours(network, measured=False),
        "Gaussian likelihood": ours(network, measured=True),
    }
    if limit:
        rows["hopsy, uniform"] = theirs_within(network, limit)
    for name, row in rows.items():
        record("runs", {"run": name} | row)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--reactions", type=int, help="take a generated network of this size")
    arguments.add_argument("--limit", type=float, default=300, help="hopsy's CPU s; 0 skips it")
    main(**vars(arguments.parse_args()))
