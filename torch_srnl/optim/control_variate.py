"""Minibatch gradients with less noise, by comparison with an anchor point."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_srnl.core import checks
from torch_srnl.core.modules import call_with, unwrap


class ControlVariate:
    """A loss whose gradient is ``grad l_batch(x) - grad l_batch(anchor) + grad l_all(anchor)``.

    That is unbiased, and its noise vanishes as x nears the anchor. Call it in place of the loss.

    Args:
        model: the module that is sampled.
        loss: maps the model and a batch's items to the batch's mean loss.
        batches: covers the data once each time it is iterated; its items are tuples or tensors.
        refresh: move the anchor to the current point after this many calls; None for never.

    Notes:
        **When it helps.** A batch of b from n rows has gradient noise of about ``n / b`` times the
        curvature, and the step must shrink by as much. This takes most of that noise away while the
        chain is near the anchor. So it suits concentrated posteriors, and not deep networks.

        **Cost.** Each call takes a second gradient on its batch, and each anchor takes one pass
        over the data. The first call sets the first anchor.

        **Checkpoints.** Save its `state_dict` with the sampler's.

    Example:
        >>> model, x, y = torch.nn.Linear(3, 1), torch.randn(1000, 3), torch.randn(1000, 1)
        >>> batches = list(zip(x.split(100), y.split(100)))
        >>> loss = ControlVariate(model, lambda m, x, y: (m(x) - y).square().mean() / 2, batches)
        >>> sampler = SRNSGLD(model.parameters(), 1e-4, num_data=len(x))
        >>> for batch in batches:
        ...     sampler.zero_grad()
        ...     loss(*batch).backward()
        ...     sampler.step()
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor],
        batches: Iterable[Tensor | Sequence[Tensor]],
        *,
        refresh: int | None = None,
    ) -> None:
        self.model, self._loss, self._batches = model, loss, batches
        self.refresh = None if refresh is None else checks.integer("refresh", refresh, at_least=1)
        self._anchor: dict[str, Tensor] = {}
        self._full: dict[str, Tensor] = {}
        self._age = 0

    def anchor(self) -> None:
        """Move the anchor to the model's parameters, at the cost of one pass over the data."""
        anchor = {name: param.detach().clone() for name, param in self._trainable().items()}
        total, rows = {name: torch.zeros_like(value) for name, value in anchor.items()}, 0
        for batch in self._batches:
            items: tuple[Any, ...] = tuple(batch) if isinstance(batch, tuple | list) else (batch,)
            rows += len(items[0])
            for name, gradient in self._gradient(anchor, items).items():
                total[name].add_(gradient, alpha=len(items[0]))
        if not rows:
            raise ValueError(
                "batches is empty; pass a loader or a list, which can be iterated again"
            )
        self._anchor, self._age = anchor, 0
        self._full = {name: gradient / rows for name, gradient in total.items()}

    def __call__(self, *batch: Tensor) -> Tensor:
        """Return the batch's loss, whose ``backward`` gives the corrected gradient."""
        if not self._anchor or (self.refresh is not None and self._age >= self.refresh):
            self.anchor()
        params = self._trainable()
        devices = {param.device for param in params.values() if param.is_cuda}
        with torch.random.fork_rng(devices):  # so that dropout drops the same units at both points
            at_anchor = self._gradient(self._anchor, batch)
        loss = self._loss(self.model, *batch)
        self._age += 1
        for name, param in params.items():
            linear = (param * (self._full[name] - at_anchor[name])).sum()
            loss = loss + (linear - linear.detach())
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return the anchor and its gradient, as plain data for a checkpoint."""
        return {
            "format": 1,
            "anchor": dict(self._anchor),
            "gradient": dict(self._full),
            "age": self._age,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the anchor from what `state_dict` returned."""
        checks.readable("ControlVariate", state)
        params = self._trainable()
        shapes = {name: value.shape for name, value in state["anchor"].items()}
        if shapes and shapes != {name: param.shape for name, param in params.items()}:
            raise ValueError(
                "the saved anchor does not have the names and shapes of the model's parameters"
            )
        self._anchor, self._full = (
            {name: value.to(params[name], copy=True) for name, value in state[key].items()}
            for key in ("anchor", "gradient")
        )
        self._age = state["age"]

    def _trainable(self) -> dict[str, Tensor]:
        return {name: p for name, p in unwrap(self.model).named_parameters() if p.requires_grad}

    def _gradient(self, point: dict[str, Tensor], batch: tuple[Any, ...]) -> dict[str, Tensor]:
        model = unwrap(self.model)
        leaves = {name: value.detach().requires_grad_() for name, value in point.items()}
        buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
        with torch.enable_grad():
            loss = call_with(model, leaves | buffers, lambda m: self._loss(m, *batch))
            found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
        return dict(zip(leaves, found, strict=True))
