"""A topic model with 1,000 documents on minibatches, beside a collapsed Gibbs sampler.

All chains start at the parameters that made the data, so that they label the topics alike. Each
sampler runs for the same CPU time. Its time to an ESS of 400 is that of its warm-up, plus that of
its sampling in proportion. The ESS is the least of the words' probabilities and the topics' shares.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numba
import numpy as np
import torch
from records import record
from torch.distributions import Dirichlet

import torch_srnl as srnl
from torch_srnl.posterior.convergence import bulk_ess, mean_mcse

TOPICS, WORDS, LENGTH, BATCH, CHAINS, WANTED_ESS = 5, 100, 100, 100, 4, 400
CONCENTRATION = 0.5
"""Of the Dirichlet priors, on each document's topics and on each topic's words."""

GIBBS_BURN_IN = 200
STEPS_A_DRAW = 20

Drawer: TypeAlias = Callable[[], np.ndarray]
"""Takes the next draw of the quantities that are `reported`."""


class Corpus(NamedTuple):
    """The documents' shares of topics, the topics' shares of words, and the counts of words."""

    shares: np.ndarray
    topics: np.ndarray
    counts: np.ndarray


def simulate(documents: int) -> Corpus:
    random = np.random.default_rng(0)
    shares = random.dirichlet([CONCENTRATION] * TOPICS, documents)
    topics = random.dirichlet([CONCENTRATION] * WORDS, TOPICS)
    return Corpus(shares, topics, random.multinomial(LENGTH, shares @ topics))


@numba.njit
def sweep(
    tokens: tuple[np.ndarray, ...], tallies: tuple[np.ndarray, ...], uniforms: np.ndarray
) -> None:
    """Draw each token's topic given all the others' (Griffiths and Steyvers, 2004)."""
    (documents, words, labels), (by_document, by_word, by_topic) = tokens, tallies
    cumulative = np.empty(TOPICS)
    for token in range(len(words)):
        document, word, topic = documents[token], words[token], labels[token]
        by_document[document, topic] -= 1
        by_word[word, topic] -= 1
        by_topic[topic] -= 1
        total = 0.0
        for k in range(TOPICS):
            weight = (by_document[document, k] + CONCENTRATION) * (by_word[word, k] + CONCENTRATION)
            total += weight / (by_topic[k] + WORDS * CONCENTRATION)
            cumulative[k] = total
        topic = 0
        while cumulative[topic] < uniforms[token] * total:
            topic += 1
        labels[token] = topic
        by_document[document, topic] += 1
        by_word[word, topic] += 1
        by_topic[topic] += 1


def gibbs_chain(corpus: Corpus, seed: int) -> Drawer:
    """A function that takes a sweep, and draws the parameters given the tokens' topics."""
    (shares, topics, counts), random = corpus, np.random.default_rng(seed)
    documents, words = (np.repeat(each, counts[counts > 0]) for each in counts.nonzero())
    cumulative = (shares[documents] * topics.T[words]).cumsum(1)
    labels = (cumulative < random.random((len(words), 1)) * cumulative[:, -1:]).sum(1)
    by_document, by_word = np.zeros(shares.shape), np.zeros(topics.T.shape)
    np.add.at(by_document, (documents, labels), 1)
    np.add.at(by_word, (words, labels), 1)
    by_topic = by_word.sum(0)

    def draw() -> np.ndarray:
        sweep(
            (documents, words, labels), (by_document, by_word, by_topic), random.random(len(words))
        )
        weights = (random.gamma(each + CONCENTRATION) for each in (by_document, by_word.T))
        return reported(*(each / each.sum(-1, keepdims=True) for each in weights))

    return draw


def reported(shares: np.ndarray, topics: np.ndarray) -> np.ndarray:
    """The topics' overall shares, and then the words' probabilities."""
    return np.concatenate([shares.mean(-2), topics.reshape(*topics.shape[:-2], -1)], -1)


def gibbs(corpus: Corpus) -> Drawer:
    """Warm up, and return a function that takes the chains' next draw."""
    chains = [gibbs_chain(corpus, seed) for seed in range(CHAINS)]
    for draw in chains * GIBBS_BURN_IN:
        draw()
    return lambda: np.stack([draw() for draw in chains])


def langevin(corpus: Corpus, local: bool) -> Drawer:
    """The same for `PSGLD` after `tune`."""
    torch.manual_seed(0)
    shares, topics, counts = (torch.tensor(each).float() for each in corpus)
    shares, topics = (each.repeat(CHAINS, 1, 1).requires_grad_() for each in (shares, topics))
    groups = [
        {"params": [(name, x)], "prior": Dirichlet(torch.full(x.shape[-1:], CONCENTRATION))}
        for name, x in {"shares": shares, "topics": topics}.items()
    ]
    if local:
        groups[0] |= {"scope": "row", "local": True}
    sampler = srnl.PSGLD(groups, 1e-4, num_data=len(counts), chains=CHAINS)

    def closure() -> torch.Tensor:
        sampler.zero_grad()
        rows = torch.randperm(len(counts))[:BATCH]
        losses = -(counts[rows] * (shares[:, rows] @ topics).log()).sum(-1).mean(-1)
        losses.sum().backward()
        return losses

    def draw() -> np.ndarray:
        for _ in range(STEPS_A_DRAW):
            sampler.step(closure)
        return reported(shares.detach().numpy(), topics.detach().numpy())

    print(srnl.tune(sampler, closure), flush=True)
    return draw


def race(warm_up: Callable[[], Drawer], seconds: float) -> tuple[np.ndarray, float, float, float]:
    """The draws ``(chain, draw, element)``, their least ESS, and the two times."""
    started = time.process_time()
    draw, draws = warm_up(), []
    warmed = time.process_time()
    while time.process_time() < warmed + seconds:
        draws.append(draw())
    draws = np.stack(draws, 1)
    ess = float(bulk_ess(torch.as_tensor(draws)).min())
    return draws, ess, warmed - started, warmed - started + seconds * WANTED_ESS / ess


def errors(draws: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The errors of the words' means and sds, in sds, as root mean squares."""
    sd = reference.std((0, 1))
    shifts = (draws.mean((0, 1)) - reference.mean((0, 1))) / sd
    chance = (
        np.hypot(*(mean_mcse(torch.as_tensor(each)).numpy() for each in (draws, reference))) / sd
    )
    columns = shifts, chance, draws.std((0, 1)) / sd - 1
    means, by_chance, sds = (np.sqrt(np.mean(each[TOPICS:] ** 2)) for each in columns)
    return {"mean error": means, "by chance": by_chance, "sd error": sds}


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--documents", type=int, default=1000)
    arguments.add_argument("--seconds", type=float, default=30, help="of sampling, for each")
    arguments.add_argument("--every-row", action="store_true", help="also run without local=True")
    options = arguments.parse_args()
    warnings.simplefilter("always", srnl.SamplerWarning)
    corpus = simulate(options.documents)
    samplers = {
        "collapsed Gibbs": lambda: gibbs(corpus),
        "PSGLD, local rows": lambda: langevin(corpus, local=True),
    }
    if options.every_row:
        samplers["PSGLD, every row moves"] = lambda: langevin(corpus, local=False)
    results = {name: race(warm_up, options.seconds) for name, warm_up in samplers.items()}
    reference = results["collapsed Gibbs"][0]
    for name, (draws, ess, warm_up, total) in results.items():
        row = {"sampler": name, "warm-up s": warm_up, "least ESS": ess, "s to 400": total}
        record("samplers", row | ({} if draws is reference else errors(draws, reference)))
