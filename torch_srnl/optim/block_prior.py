"""The priors of a block's tensors, in the form in which they are evaluated."""

from __future__ import annotations

from torch import Tensor
from torch.distributions import Distribution

from torch_srnl.core.messages import naming
from torch_srnl.optim.block import Block
from torch_srnl.optim.centers import start_of
from torch_srnl.optim.joint_prior import function_of
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import local
from torch_srnl.optim.shards import Shard
from torch_srnl.priors import CenteredNormal, Gaussian, Gaussians, LogPrior


class BlockPrior:
    """Each tensor's prior, on the block's device and for this process's shard.

    Attributes:
        gaussians, others: the priors of each kind, by their tensor's position in the block.
        function: the group's prior, if that is a function.
    """

    def __init__(self, block: Block, group: Group, shard: Shard | None) -> None:
        self.function: LogPrior | None = function_of(group)
        self.gaussians: dict[int, Gaussian] = {}
        self.others: dict[int, Distribution] = {}
        for position, (param, prior) in enumerate(zip(block.params, block.priors, strict=True)):
            if prior is None:
                continue
            if isinstance(prior.law, CenteredNormal):
                start = local(start_of(block.state, param))
                self.gaussians[position] = Gaussian(start, prior.precision())
                continue
            with naming(block.names[position]):
                law = prior.on(block.like, shard.rows_of(param) if shard else None)
            if isinstance(law, Gaussian):
                self.gaussians[position] = law
            else:
                self.others[position] = law
        self._joined = Gaussians(list(self.gaussians.values()), block.like)

    @property
    def needs_autograd(self) -> bool:
        return bool(self.others) or self.function is not None

    def add_gaussians(self, gradients: list[Tensor], values: list[Tensor], scale: float) -> None:
        """Add ``scale`` times the gradients of minus the Gaussian log priors to ``gradients``.

        The list's entries are replaced, and its tensors are never written to.
        """
        if self.gaussians:
            own_gradients = [gradients[position] for position in self.gaussians]
            own_values = [values[position] for position in self.gaussians]
            sums = self._joined.added_to(own_gradients, own_values, scale)
            for position, total in zip(self.gaussians, sums, strict=True):
                gradients[position] = total
