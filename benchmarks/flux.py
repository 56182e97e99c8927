"""A real polytope: the fluxes of the E. coli core model that ships with cobra, beside hopsy.

Both run on one core. Effective samples are ArviZ's bulk ESS of the worst flux. hopsy runs
coordinate hit-and-run on the rounded polytope. The Gaussian likelihood's reference is hopsy's
uniform draws, reweighted.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from records import record
from torch import Tensor

import torch_srnl as srnl
from torch_srnl.posterior.convergence import bulk_ess

REFERENCE = Path(__file__).with_name("flux.json")
CHAINS = 32

MEASURED = {"Biomass_Ecoli_core": (0.1, 0.03), "EX_o2_e": (-28.0, 3.0), "EX_ac_e": (2.0, 0.8)}
"""Made-up measurements of growth, oxygen uptake and acetate secretion: a value and its sd."""


class Network(NamedTuple):
    names: list[str]
    stoichiometry: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        axes = np.eye(len(self.names))
        return np.concatenate([axes, -axes]), np.concatenate([self.high, -self.low])

    def misfit(self, fluxes: Tensor) -> Tensor:
        """Minus the log likelihood."""
        values, sds = torch.tensor(list(MEASURED.values())).T
        columns = [self.names.index(name) for name in MEASURED]
        return ((fluxes[..., columns] - values) / sds).square().sum(-1) / 2


def textbook() -> Network:
    import cobra

    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    low, high = np.array([reaction.bounds for reaction in model.reactions]).T
    names = [reaction.id for reaction in model.reactions]
    return Network(names, cobra.util.create_stoichiometric_matrix(model), low, high)


class Run(NamedTuple):
    draws: Tensor
    preparing: float
    sampling: float


def ours(network: Network, *, measured: bool, draws: int = 1000) -> Run:
    started, balance = time.perf_counter(), np.zeros(len(network.stoichiometry))
    polytope = srnl.Polytope(*network.inequalities(), network.stoichiometry, balance)
    fluxes = torch.zeros(CHAINS, len(network.names), dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "parameters start outside")
        sampler = srnl.ReflectedHMC([fluxes], 1e-3, constraint=polytope, chains=CHAINS, seed=0)

    def closure() -> Tensor:
        return network.misfit(fluxes) if measured else 0 * fluxes.sum(-1)

    srnl.tune(sampler, closure)
    tuned, kept = time.perf_counter(), []
    for _ in range(draws):
        sampler.step(closure)
        kept.append(fluxes.detach().clone())
    assert polytope.contains(kept[-1]).all()
    return Run(torch.stack(kept, 1), tuned - started, time.perf_counter() - tuned)


def theirs(network: Network) -> Run:
    import hopsy

    started, balance = time.perf_counter(), np.zeros(len(network.stoichiometry))
    problem = hopsy.Problem(*network.inequalities())
    problem = hopsy.round(hopsy.add_equality_constraints(problem, network.stoichiometry, balance))
    start, proposal = (
        hopsy.compute_chebyshev_center(problem),
        hopsy.UniformCoordinateHitAndRunProposal,
    )
    chains = [hopsy.MarkovChain(problem, proposal, starting_point=start) for _ in range(CHAINS)]
    generators = [hopsy.RandomNumberGenerator(0, chain) for chain in range(CHAINS)]
    hopsy.sample(chains, generators, 20, thinning=200)
    rounded = time.perf_counter()
    _, draws = hopsy.sample(chains, generators, 5000, thinning=200)
    return Run(torch.from_numpy(draws), rounded - started, time.perf_counter() - rounded)


def moments(draws: Tensor, weights: Tensor | None = None) -> Tensor:
    """Each flux's mean and sd, and their standard errors from the scatter of the chains."""
    weights = torch.ones_like(draws[..., 0]) if weights is None else weights
    weights = (weights / weights.sum(1, keepdim=True)).unsqueeze(-1)
    means = (weights * draws).sum(1)
    variances = (weights * (draws - means.mean(0)).square()).sum(1)
    sd = variances.mean(0).sqrt()
    errors = torch.stack([means.std(0), variances.std(0) / (2 * sd)]) / len(draws) ** 0.5
    return torch.stack([torch.stack([means.mean(0), sd]), errors.nan_to_num(0.0)])


def disagreement(found: Tensor, reference: Tensor) -> tuple[float, float]:
    """The largest gap of a mean or an sd: in standard errors, and in the flux's sd."""
    free, gaps = reference[0, 1] > 1e-6, (found[0] - reference[0]).abs()
    in_errors = gaps / torch.hypot(found[1], reference[1])
    return float(in_errors[:, free].max()), float((gaps / reference[0, 1])[:, free].max())


def main(store: bool) -> None:
    torch.set_num_threads(1)
    network = textbook()
    ours(network, measured=False, draws=1)  # which compiles, and imports ArviZ
    peer = theirs(network)
    uniform, weighted = (
        moments(peer.draws),
        moments(peer.draws, (-network.misfit(peer.draws)).exp()),
    )
    if store:
        rounded = [
            np.vectorize(lambda v: float(f"{v:.6g}"))(m).tolist() for m in (uniform, weighted)
        ]
        REFERENCE.write_text(
            json.dumps(dict(zip(("uniform", "measured"), rounded, strict=True))) + "\n"
        )
    runs = {
        "hopsy, uniform": (peer, uniform),
        "ReflectedHMC, uniform": (ours(network, measured=False), uniform),
        "ReflectedHMC, Gaussian likelihood": (ours(network, measured=True), weighted),
    }
    rows = {}
    for name, (run, reference) in runs.items():
        ess = float(bulk_ess(run.draws[..., reference[0, 1] > 1e-6]).min())
        rows[name] = run.preparing, ess / run.sampling, *disagreement(moments(run.draws), reference)
    columns = ["s to prepare", "samples a second", "gap, standard errors", "gap, sds"]
    record("samplers", pd.DataFrame(rows, columns).T.rename_axis("sampler"))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--store", action="store_true", help="keep hopsy's moments for the tests"
    )
    main(**vars(arguments.parse_args()))
