"""`sample_pyro`: from a Pyro model to a checked posterior in one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any, cast

import torch
from torch.optim import Optimizer

from torch_srnl.constraints import ConstraintLike
from torch_srnl.core.messages import recording
from torch_srnl.inference.sampling import sample
from torch_srnl.inference.starts import seeded
from torch_srnl.posterior.checked import CheckedSamples
from torch_srnl.posterior.derived import ModelSamples

_INSPECTION_SEED = 0
"""The seed for inspecting a model. It is fixed, so that all ranks and resumed runs read it alike.
"""


def sample_pyro(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    constraint: ConstraintLike = None,
    tempering: bool = False,
    seed: int | None = None,
    start: Mapping[str, Any] | None = None,
    chains: int | None = None,
    ess: float = 1000,
    r_hat: float = 1.01,
    max_draws: int = 10_000,
    max_seconds: float | None = None,
    jitter: float = 0.5,
    compile: bool = False,
    sampler: str | Callable[..., Optimizer] = "ReflectedHMC",
    directory: str | os.PathLike[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> ModelSamples:
    """Draw from the posterior of a Pyro model until the draws converge, as `sample` does.

    The shapes, dtypes, devices, supports and starts come from the model. Discrete latent sites are
    summed out, and each ``pyro.param`` is held at its present value. It needs the extra ``pyro``.

    Args:
        model: a Pyro model, with the same sites at every call and no subsampling.
        args, kwargs: the model's arguments.
        constraint: a dict from sites' names or ``fnmatch`` patterns to sets, or one set for all the
            continuous sites joined in order. The posterior is restricted to it.
        tempering: as for `sample`. The observed sites and the factors are the likelihood.
        start: values for some of the continuous sites, in place of those that would be found.
        seed, chains, ess, r_hat, max_draws, max_seconds, jitter: as for `sample`.
        compile, sampler, directory, log_dir, progress: the same.

    Returns:
        The draws of the continuous and the deterministic sites, as `sample` gives them. Their
        ``pooled()`` is for Pyro's ``Predictive``. Their ``to_arviz()`` has the observed data, the
        pointwise log likelihood, and the plates' names for the axes.

    Notes:
        **Supports.** The real line, an interval, a simplex, an ordered vector, a positive definite
        matrix and a single correlation matrix are sampled as sets. Other supports go through a
        bijection, with its Jacobian, and one that has none, such as the sphere, is refused. Of
        those others, ``constraint`` can act only on a positive ordered vector, and on an interval
        whose ends depend on other sites. Moves beyond those ends are then rejected, which is
        slower. A ``TransformedDistribution`` is sampled on the image of its base's support.
        ``VonMises`` is sampled between -pi and pi, so shift an angle whose posterior straddles that
        cut. Keep Pyro's validation on if an observation's support depends on a latent site.

        The result always has a site's own values. But for a site ``L`` with a bijection, the
        sampler's parameter is ``L_unconstrained``. Convergence is judged on that, and the warnings,
        TensorBoard and ``directory`` have it in place of ``L``. So `load_samples` gives neither
        ``L`` nor the deterministic sites. Repeat the call to get them from a directory.

        **The start.** Each site starts at zero in unconstrained coordinates, or nearer to its prior
        if that lies far away. If the density is zero there, 100 other points are tried.

        **Discrete sites** need a finite support, and no mark. The model must follow Pyro's rules
        for enumeration: it broadcasts over new axes on the left of their values, and has a long
        chain of them in ``pyro.markov``. A model that fails a check of this at random states is
        refused. ``poutine.scale`` acts on each site before the sum. The result has neither these
        sites nor the deterministic ones that depend on them. Pyro's ``Predictive`` draws them from
        their prior, and its ``infer_discrete`` from their posterior.

        **Other statements.** Plates, ``pyro.factor``, and poutine's ``scale``, ``condition`` and
        ``reparam`` work as in Pyro. A mask drops its terms, so a masked latent site has a flat
        prior. Masked latent elements that nothing uses, as with ``obs_mask=`` or padding, keep
        their own distribution. Use is judged by the gradient, so it is missed if it acts only
        through a step function. A subsample raises a NotImplementedError, and sites or shapes that
        change between calls a RuntimeError. A branch on a latent value, ``item()``, writing such a
        value into a plain tensor, or ``DiscreteHMM`` makes the chains go one at a time.

        **The pointwise log likelihood** is that of each observed site, with any ``poutine.scale``.
        A ``pyro.factor`` is no observation. Masked observations are left out, and the rest of their
        site lies along one axis. With discrete sites, each value is that of one observation given
        all the others. A site has none if its elements share a discrete value or its mask varies,
        and ``to_arviz`` then warns. More than ``2**25`` values are worked out only by ``to_arviz``.
        That needs the model, so a pickled copy lacks them. ``to_arviz(log_likelihood={})`` skips
        them.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def model(y):
        ...     mu = pyro.sample("mu", dist.Normal(0, 10))
        ...     sigma = pyro.sample("sigma", dist.Exponential(1))
        ...     with pyro.plate("row", len(y)):
        ...         pyro.sample("y", dist.Normal(mu, sigma), obs=y)
        >>> samples = sample_pyro(model, [torch.tensor([1.2, 0.4, 2.1, 1.5, 0.9, 1.1])], seed=0)
        >>> samples.converged, round(samples["mu"].mean().item(), 1)
        (True, 1.2)
    """
    _require_pyro()
    from torch_srnl.inference.pyro.handlers import Program, calling_models
    from torch_srnl.inference.pyro.inspection import inspect_model
    from torch_srnl.inference.pyro.results import Reader
    from torch_srnl.inference.pyro.split import Split

    if not callable(model):
        raise TypeError(f"model must be a Pyro model, which is a function: {model!r:.60}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of the model's arguments, as in (x,): {args!r:.60}")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict of the model's arguments: {kwargs!r:.60}")

    with calling_models(), torch.inference_mode(False), torch.enable_grad():
        with recording() as warnings, seeded(_INSPECTION_SEED):
            found = inspect_model(Program(model, args, kwargs or {}), constraint, start)
            reader = Reader(found)
        split = Split(found.joint) if tempering else None
        run = sample(
            split.log_likelihood if split else found.joint.log_density,
            found.start,
            constraint=found.constraint,
            prior=split.prior() if split else None,
            tempering=tempering,
            seed=seed,
            chains=chains,
            ess=ess,
            r_hat=r_hat,
            max_draws=max_draws,
            max_seconds=max_seconds,
            jitter=jitter,
            compile=compile,
            sampler=sampler,
            directory=directory,
            log_dir=log_dir,
            progress=progress,
        )
        samples = reader.samples(cast(CheckedSamples, run))
    samples.warnings = (*warnings, *samples.warnings)
    return samples


def _require_pyro() -> None:
    try:
        import_module("pyro")
    except ModuleNotFoundError as error:
        if error.name != "pyro":
            raise
        raise ModuleNotFoundError(
            "sample_pyro needs Pyro, which is optional: pip install 'torch-srnl[pyro]'", name="pyro"
        ) from None
