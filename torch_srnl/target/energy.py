"""From the gradient of a loss to that of the energy, in the variables that are stepped."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torch_srnl.transforms import ChangeOfVariables


class Weights(NamedTuple):
    """The law is ``exp(-f / temperature)``, for ``f = num_data loss + weight_decay |x|^2 / 2``."""

    num_data: float = 1.0
    weight_decay: float = 0.0
    temperature: float = 1.0

    def gradient(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """The gradient of f."""
        gradient = loss_gradient if self.num_data == 1 else self.num_data * loss_gradient
        return gradient.add(x, alpha=self.weight_decay) if self.weight_decay else gradient

    def gradient_in(
        self, variables: ChangeOfVariables | None, u: Tensor, x: Tensor, loss_gradient: Tensor
    ) -> Tensor:
        """The gradient in u of ``f - temperature log(Jacobian)``, where u maps to x."""
        gradient = self.gradient(x, loss_gradient)
        if variables is None:
            return gradient
        return variables.pull_back(u, x, gradient, self.temperature)
