"""Training frameworks whose ways would make the samples wrong, each recognised by name."""

from __future__ import annotations

import sys
from typing import Any

from torch import Tensor

from torch_srnl.core.callers import calling_object
from torch_srnl.core.messages import warn
from torch_srnl.optim.processes import world

_USE_FSDP2 = (
    "each rank would get the same noise and a set of its own, so the samples would be wrong. "
    "Use torch.distributed.fsdp.fully_shard (FSDP2), or DDP with the sampler itself"
)


def refuse_fsdp1(param: Tensor, name: str) -> None:
    """FSDP1's shards are plain tensors, which tell nothing of their place in the whole."""
    if getattr(param, "_fsdp_flattened", False) and world()[1] > 1:
        raise ValueError(
            f"{name} belongs to FullyShardedDataParallel (FSDP1), which is not supported: "
            f"{_USE_FSDP2}"
        )


def refuse_zero() -> None:
    """Raise if a ZeroRedundancyOptimizer is making this sampler, for its share of the model."""
    module = "torch.distributed.optim.zero_redundancy_optimizer"
    if world()[1] > 1 and _caller(module, "ZeroRedundancyOptimizer", "__init__"):
        raise ValueError(f"ZeroRedundancyOptimizer is not supported: {_USE_FSDP2}")


def check_trainer() -> None:
    """Warn if Hugging Face's Trainer is calling, and would change the size of the gradients."""
    trainer = _caller("transformers.trainer", "Trainer", "train")
    if trainer and trainer.args.max_grad_norm:
        warn(
            f"the Trainer clips gradients to max_grad_norm={trainer.args.max_grad_norm:g}, so the "
            "samples do not follow the posterior; pass max_grad_norm=0 to TrainingArguments"
        )
    if trainer and _may_add_up_batches(trainer):
        warn(
            "the Trainer leaves it to the model to average its loss over accumulated batches and "
            "processes. Most classifiers do not, and the posterior then comes out too narrow; "
            "set trainer.model_accepts_loss_kwargs = False"
        )


def _may_add_up_batches(trainer: Any) -> bool:
    """Whether the Trainer may sum the losses of accumulated batches, and not average them.

    It leaves the averaging to any model whose forward takes ``**kwargs``. Language models do it,
    but most others do not.
    """
    batches = trainer.args.gradient_accumulation_steps * trainer.args.world_size
    trusted = getattr(trainer, "model_accepts_loss_kwargs", False)
    generates = getattr(trainer.model, "can_generate", bool)()
    return batches > 1 and trusted and not generates


def _caller(module: str, kind: str, method: str) -> Any:
    """The calling instance of a class, which cannot exist unless its module has been imported."""
    known = getattr(sys.modules.get(module), kind, None)
    return known and calling_object(known, method)
