"""Any module as several independent chains."""

from __future__ import annotations

import collections
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.utils._pytree import tree_map

from torch_srnl.constraints import Constraint, as_convex_set
from torch_srnl.core import checks
from torch_srnl.core.messages import naming, warn
from torch_srnl.core.modules import copy_module
from torch_srnl.core.tensors import is_dense
from torch_srnl.optim.block import form_blocks


class Chains(nn.Module):
    """``chains`` copies of a module, run at once through ``torch.func.vmap``.

    Trainable parameters and buffers gain a first axis for the chain, and so does the output.
    All chains see the same input. Give the sampler ``chains=`` and the sum of the chains' losses.

    Args:
        module: the model, which is copied and left as it is.
        chains: how many.
        constraint: the set that the starts are to lie strictly inside.
        scope: as for the sampler.
        jitter: None to initialise each copy afresh, or the sd of noise to add to the present
            weights.
        vectorize: False to loop over the chains, for layers that vmap cannot batch. That also
            happens, with a warning, if vmap fails.
    """

    def __init__(
        self,
        module: nn.Module,
        chains: int,
        *,
        constraint: Constraint | None = None,
        scope: str = "group",
        jitter: float | None = None,
        vectorize: bool = True,
    ) -> None:
        super().__init__()
        self.chains, self.vectorize = checks.integer("chains", chains, at_least=1), vectorize
        checks.choice("scope", scope, ("group", "tensor", "row"))
        if jitter is not None:
            checks.number("jitter", jitter, at_least=0)
        self.module = copy_module(module)
        starts = [_varying(_dispersed(module, jitter)) for _ in range(self.chains)]
        for name, tensor in _varying(self.module).items():
            tensor.grad, tensor.data = None, torch.stack([start[name].detach() for start in starts])
        self._stacked = list(starts[0])
        if constraint is not None:
            self._move_inside(constraint, scope)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The module's output for each chain, stacked on a new first axis."""

        def call(tensors: dict[str, Tensor]) -> Any:
            return functional_call(self.module, tensors, args, kwargs)

        present = dict(self.module.named_parameters()) | dict(self.module.named_buffers())
        stacked = {name: present[name] for name in self._stacked}
        failure = None
        if self.vectorize:
            try:
                return vmap(call, randomness="different")(stacked)
            except RuntimeError as error:
                failure = str(error).splitlines()[0]
        outputs = [self._call_one(call, stacked, chain) for chain in range(self.chains)]
        if failure is not None:  # the loop worked, so the fault was vmap's and not the input's
            self.vectorize = False
            warn(f"the chains run one by one, as vmap failed: {failure}")
        return tree_map(lambda *parts: torch.stack(parts), *outputs)

    def _call_one(self, call: Any, stacked: dict[str, Tensor], chain: int) -> Any:
        """Buffers are copied out and back: slices of one tensor would share a version counter."""
        own = {
            name: t[chain] if t.requires_grad else t[chain].clone() for name, t in stacked.items()
        }
        output = call(own)
        for name, buffer in self.module.named_buffers():
            if name in own:
                buffer.data[chain] = own[name]
        return output

    @torch.no_grad()
    def _move_inside(self, constraint: Constraint, scope: str) -> None:
        region = as_convex_set(constraint)
        named = dict(self.module.named_parameters())
        group = {
            "params": list(named.values()),
            "param_names": list(named),
            "chains": self.chains,
            "scope": scope,
            "constraint": region,
        }
        for block in form_blocks(group, 0, collections.defaultdict(dict), stepping=False):
            with naming(block.name):
                block.assign(_inside(region, block.read()))


def _inside(region: Constraint, points: Tensor) -> Tensor:
    """Project, then go part of the way to an average of other members, which is interior."""
    spread = points.square().mean().sqrt()
    others = (region.project(sign * spread * torch.randn_like(points)) for sign in (1, -1) * 4)
    share = 0.1 + 0.4 * torch.rand_like(points[:, :1])
    inside = region.project(region.project(points).lerp(sum(others, 0 * points) / 8, share))
    return points.where(region.contains(points).unsqueeze(-1), inside)


def _varying(module: nn.Module) -> dict[str, Tensor]:
    """What differs between chains; frozen parameters and sparse buffers are shared."""
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    return trainable | {name: b for name, b in module.named_buffers() if is_dense(b)}


@torch.no_grad()
def _dispersed(module: nn.Module, jitter: float | None) -> nn.Module:
    fresh = copy_module(module)
    for layer in fresh.modules() if jitter is None else ():
        if hasattr(layer, "reset_parameters") and any(p.requires_grad for p in layer.parameters()):
            layer.reset_parameters()  # type: ignore[operator]
    for param, original in zip(fresh.parameters(), module.parameters(), strict=True):
        if param.requires_grad and torch.equal(param, original):  # no initialiser made it differ
            param.add_(torch.randn_like(param), alpha=0.1 if jitter is None else jitter)
    return fresh
