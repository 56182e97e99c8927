"""Any module as several independent chains."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.utils._pytree import tree_map

from torch_srnl.constraints import ConstraintLike
from torch_srnl.constraints.named import checked_constraint
from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.modules import all_tensors, call_in_slots, copy_module, slots_of
from torch_srnl.core.tensors import is_dense
from torch_srnl.core.types import Scope
from torch_srnl.optim.grouping import form_blocks
from torch_srnl.optim.options import SCOPES
from torch_srnl.optim.starts import scatter
from torch_srnl.optim.trained import sign_of_training

_RELATIVE_JITTER = 0.1
"""The sd of the default jitter, as a share of each weight's size."""


class Chains(nn.Module):
    """``chains`` copies of a module, run at once through ``torch.func.vmap``.

    Trainable parameters and buffers gain a first axis for the chain, and so does the output.
    All chains see the same input. Give the sampler ``chains=`` and the sum of the chains' losses.

    Args:
        module: the model, which is copied and left as it is.
        chains: how many.
        constraint: the set, or the dict of sets, that the starts are to lie strictly inside.
        scope: as for the sampler.
        jitter: the sd of noise to add to the present weights. With None, each copy's layers are
            initialised afresh, and any other parameter varies by a tenth of its size. Either
            noise is scaled down where the set leaves no space for it. Pass a number to keep
            trained weights: with None, those that look trained are discarded with a warning.
        fresh: True to initialise a trained module afresh on purpose, with no warning.
        vectorize: False to loop over the chains, for layers that vmap cannot batch. That also
            happens, with a warning, if vmap fails.

    Notes:
        **The loss.** Sum the chains' losses. Their mean would multiply the temperature by the
        number of chains.

        **Trained weights.** Always pass ``jitter`` for weights that matter, since a linear model or
        a small, lightly trained network that was loaded or copied may not look trained. With
        neither ``jitter`` nor ``fresh``, these signs give the warning:

        - a gradient, or more than 10 writes to a bias;
        - the mark that ``from_pretrained`` of transformers 5 leaves on a tensor;
        - correlations between a matrix's rows, or between a layer and the next;
        - biases that were overwritten with irregular values, together with weaker correlations or
          with scales that fit no one distribution.

        The usual initialisers show none of them. One that builds correlated rows may, and so may
        one that draws random biases from another distribution than the weights.

    Example:
        >>> model = Chains(torch.nn.Linear(3, 1), 8, constraint={"bias": Box(0, math.inf)})
        >>> model(torch.randn(100, 3)).shape
        torch.Size([8, 100, 1])
        >>> sampler = SRNSGLD(
        ...     model.named_parameters(), 1e-3, constraint={"bias": Box(0, math.inf)}, chains=8
        ... )
    """

    def __init__(
        self,
        module: nn.Module,
        chains: int,
        *,
        constraint: ConstraintLike = None,
        scope: Scope = "group",
        jitter: float | None = None,
        fresh: bool = False,
        vectorize: bool = True,
    ) -> None:
        super().__init__()
        self.chains, self.vectorize = checks.integer("chains", chains, at_least=1), vectorize
        checks.choice("scope", scope, SCOPES)
        if jitter is not None:
            checks.number("jitter", jitter, at_least=0)
        if not isinstance(fresh, bool):
            raise TypeError(f"fresh must be True or False, got {fresh!r}")
        if fresh and jitter is not None:
            raise ValueError("fresh=True discards the weights and jitter keeps them: pass only one")
        constraint = checked_constraint(constraint)
        self.module = copy_module(module)
        self._stacked = list(_varying(self.module))
        copies = [_reinitialised(module) if jitter is None else module for _ in range(self.chains)]
        starts = [_varying(copy) for copy in copies]
        originals = _varying(module)
        with torch.no_grad():
            noises: dict[Tensor, Tensor] = {}
            replaced: dict[str, Tensor] = {}
            for name, tensor in _varying(self.module).items():
                tensor.grad, tensor.data = None, torch.stack([start[name] for start in starts])
                if tensor.requires_grad and isinstance(tensor, nn.Parameter):
                    alike = torch.equal(tensor[0], originals[name])  # no initialiser made it differ
                    noises[tensor] = _jitter(tensor, jitter) if alike else torch.zeros_like(tensor)
                    if not alike:
                        replaced[name] = starts[0][name]
            self._disperse(noises, constraint, scope)
        if jitter is None and not fresh and (sign := sign_of_training(module, replaced)):
            warn(
                f"Chains has initialised each copy afresh, but the module looks trained: {sign}. "
                "Pass jitter=1e-3, or another sd, to start the chains around its weights, or "
                "fresh=True to discard them on purpose"
            )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The module's output for each chain, stacked on a new first axis."""
        slots = slots_of(self.module, self._stacked)

        def call(tensors: dict[str, Tensor]) -> Any:
            return call_in_slots(self.module, slots, tensors, args, kwargs)

        present = all_tensors(self.module)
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

    def _call_one(
        self, call: Callable[[dict[str, Tensor]], Any], stacked: dict[str, Tensor], chain: int
    ) -> Any:
        """Run one chain. Its buffers are copied out and back, as slices share a version counter."""
        tensors = {
            name: tensor[chain] if tensor.requires_grad else tensor[chain].clone()
            for name, tensor in stacked.items()
        }
        output = call(tensors)
        for name, buffer in self.module.named_buffers():
            if name in tensors:
                buffer.data[chain] = tensors[name]
        return output

    def _disperse(self, noises: dict[Tensor, Tensor], constraint: object, scope: str) -> None:
        """Add each parameter's noise to it, as far as the sets leave space for that."""
        named = dict(self.module.named_parameters())
        group = {
            "params": list(named.values()),
            "param_names": list(named),
            "chains": self.chains,
            "scope": scope,
            "constraint": constraint,
        }
        for block in form_blocks([group], 0, collections.defaultdict(dict), stepping=False):
            scatter(block, noises)


def _varying(module: nn.Module) -> dict[str, Tensor]:
    """What differs between chains; frozen parameters and sparse buffers are shared."""
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    return trainable | {name: b for name, b in module.named_buffers() if is_dense(b)}


@torch.no_grad()
def _reinitialised(module: nn.Module) -> nn.Module:
    fresh = copy_module(module)
    for layer in fresh.modules():
        if hasattr(layer, "reset_parameters") and any(p.requires_grad for p in layer.parameters()):
            layer.reset_parameters()  # type: ignore[operator]
    return fresh


def _jitter(weights: Tensor, sd: float | None) -> Tensor:
    """Noise of this sd, or by default in proportion, so that no weight changes its sign."""
    white = torch.randn_like(weights)
    if sd is not None:
        return sd * white
    typical = weights.abs().mean()  # what a weight of zero takes for its size
    at_zero = _RELATIVE_JITTER * typical.where(typical > 0, 1.0) * white
    return torch.where(weights == 0, at_zero, weights * (_RELATIVE_JITTER * white).expm1())
