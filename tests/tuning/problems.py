"""Samplers of small losses, for the tests of `tune`."""


def sampler_of(kind, loss, constraint=None, seed=0, **named):
    """A sampler of the named tensors, and a closure that returns each chain's ``loss(**named)``."""
    params = [(name, value.requires_grad_()) for name, value in named.items()]
    sampler = kind(params, 1e-3, constraint=constraint, chains=len(params[0][1]), seed=seed)

    def closure():
        sampler.zero_grad()
        (losses := loss(**named)).sum().backward()
        return losses

    return sampler, closure


def standard_normal(x):
    return x.square().sum(-1) / 2
