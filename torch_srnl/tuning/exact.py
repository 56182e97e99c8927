"""The step of a kernel with a Metropolis test: it follows the acceptance rate.

The step is set for a mean acceptance of 0.8, or of 0.9 and then 0.96 while trajectories diverge.
`length` chooses their number of leapfrog steps. After the descent, every step of the warm-up is an
exact one.
"""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from torch_srnl.backends import fastest_hamiltonian
from torch_srnl.kernels import Info, State
from torch_srnl.kernels.divergence import TOLERATED_REJECTIONS
from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.length import JumpDistances
from torch_srnl.tuning.mixing import autocorrelation_time
from torch_srnl.tuning.settings import Settings, TuningOptions, scaled
from torch_srnl.tuning.survey import Survey
from torch_srnl.tuning.window import Setup, Window

_ACCEPTANCES = (0.8, 0.9, 0.96)
"""The mean acceptance that is aimed at. The later ones are tried while trajectories diverge."""

_DRAWS = 400
"""The fewest draws in a window, over all chains, if its length allows."""

_FEWEST_TRAJECTORIES = 10
"""The fewest trajectories in a window, whatever they cost."""

_MOST_GRADIENTS = 64
"""The most gradients in the longest window, as a multiple of ``steps``. The shortest window has at
most a quarter of them."""

_MOST_LEAPFROG_STEPS = 256
"""The most leapfrog steps in one trajectory."""

_LARGEST_SCALE = 2.0
"""The longest step, as a multiple of the one that relaxes a direction at once. A limit is needed
because any step is accepted where there is no force."""

_LARGEST_GAIN = 4.0
"""The largest gain of Robbins and Monro's rule, which otherwise grows with the number of chains."""


class HamiltonianWindow(Window):
    """Steps as the exact sampler will, with trajectories of this mean length."""

    def __init__(
        self, setup: Setup, settings: Settings, start: Tensor, length: int, leapfrog_steps: float
    ) -> None:
        super().__init__(setup, settings, start, length)
        self.dynamics = setup.dynamics(settings)
        self._kernel = fastest_hamiltonian(setup.target.segments, self.dynamics, leapfrog_steps)
        self._state, self.accepted = State(start), 0

    def advance(self, evaluation: Evaluation | None) -> None:
        """One trajectory, which calls the target itself."""
        state, info = self._transition(self.setup.stream.at(self.steps))
        assert state.evaluation is not None
        assert info.test is not None
        self._state, self.position, self.end = state, state.position, state.position
        self._record(state.position, state.evaluation.gradient)
        self.accepted += int(info.test.is_accepted.sum())
        self.refused += int(info.test.is_divergent.sum())
        self.contacts += int(info.touched_wall.sum())
        self.steps, self.moves = self.steps + 1, self.moves + len(self.end)

    def _transition(self, noise: Noise) -> tuple[State, Info]:
        return self._kernel.step(self._state, self._evaluate, noise)

    def _evaluate(self, position: Tensor) -> Evaluation:
        return self._note_undefined(self.setup.target(position))


class AdaptingWindow(HamiltonianWindow):
    """Tries every length up to ``leapfrog_steps``, and lets the step follow the acceptance.

    A chain that is rejected shortens its own step too, so that none sticks in a stiff place.

    Args:
        aim: the acceptance, or None to keep the step.
        room: the most by which the step may grow.
    """

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        start: Tensor,
        length: int,
        leapfrog_steps: int,
        aim: float | None,
        room: float,
    ) -> None:
        super().__init__(setup, settings, start, length, leapfrog_steps)
        self.jumps, self.leapfrog_steps = JumpDistances(start), leapfrog_steps
        self._aim, self._log_room, self._logs = aim, math.log(room), [0.0]
        self._own_scale = np.ones((len(start), 1))

    @property
    def factor(self) -> float:
        """The mean factor on the step over the second half of the window."""
        later = self._logs[len(self._logs) // 2 :]
        return math.exp(sum(later) / len(later))

    def _transition(self, noise: Noise) -> tuple[State, Info]:
        kernel, target, accepted, counted = self._kernel, self._evaluate, 0.0, 0
        scale = math.exp(self._logs[-1] / 2) * self._own_scale
        chosen = trajectory = kernel.launch(self._state, target, noise, scale)
        # The length that is tested cycles, since no one period suits all the directions.
        tested = 1 + int(self.leapfrog_steps * (4 + self.steps % 4) / 8)
        for _ in range(self.leapfrog_steps):
            # A shorter step would not keep a trajectory from a place where the loss has no value.
            # So it counts against the step once, and one that diverges counts to the end.
            counted += int(
                (trajectory.is_alive | trajectory.is_divergent | trajectory.events[:, 2:]).sum()
            )
            trajectory = kernel.leapfrog(trajectory, target)
            self.jumps.add(trajectory)
            accepted += float(trajectory.acceptance.sum())
            chosen = trajectory if trajectory.steps <= tested else chosen
            if not trajectory.is_alive.any():
                break
        state, info = kernel.test(chosen, noise)
        assert info.test is not None
        if self._aim is not None:
            gain = min(math.sqrt(len(scale)), _LARGEST_GAIN) / math.sqrt(self.steps + 1)
            self._logs.append(
                min(self._logs[-1] + gain * (accepted / counted - self._aim), self._log_room)
            )
            own = np.where(info.test.is_accepted, 2.0, 0.5**0.5) * self._own_scale
            self._own_scale = np.minimum(own / min(own.max(), 1.0), 1.0)
        return state, info


class AcceptanceRule:
    """The `StepRule` of an exact kernel. It chooses the step and the trajectories' length.

    Attributes:
        settings: the settings that are to be kept, once `choose` has been called.
    """

    def __init__(self, options: TuningOptions, findings: Findings, size: int) -> None:
        self._options, self._findings = options, findings
        self._unit: Settings = []
        # A leapfrog step on a Gaussian must shrink as the fourth root of the dimension.
        self._scale, self._length = 1 / (2 * math.sqrt(size)), 2.0
        self._aims, self._length_is_known = list(_ACCEPTANCES), False

    @property
    def settings(self) -> Settings:
        return scaled(self._unit, self._scale)

    def lengths(self, chains: int, noisy: bool) -> tuple[int, int]:
        """The shortest and the longest window, in trajectories."""
        steps = self._options.steps
        affordable = max(_MOST_GRADIENTS * steps // self._trial_length, _FEWEST_TRAJECTORIES)
        wanted = min(max(_DRAWS // chains, steps // 4), 2 * steps, affordable // 4)
        return max(wanted, _FEWEST_TRAJECTORIES), min(affordable, 16 * steps)

    def explore(self, setup: Setup, survey: Survey, length: int, effective_draws: float) -> Window:
        self._unit = survey.settings()
        return self._adapting(setup, survey.window.end, length, self._aims[0])

    def learn(self, window: Window) -> None:
        """Take up the step and the length that a window has found."""
        if not isinstance(window, AdaptingWindow):
            return
        self._scale, self._length = self._scale * window.factor, window.jumps.best_length()
        self._length_is_known = self._length < window.jumps.longest_length()
        if not self._length_is_known:  # a trajectory should last about as long as one sd takes
            reach = min(1 / math.sqrt(2 * self._scale), 2 * window.leapfrog_steps)
            self._length = min(max(self._length, reach), _MOST_LEAPFROG_STEPS * 3 / 4)
            self._length_is_known = self._trial_length <= window.leapfrog_steps  # none is longer
        self._findings.leapfrog_steps = self._length

    def choose(self, survey: Survey, settings: Settings, effective_draws: float) -> None:
        self._unit, self._findings.leapfrog_steps = settings, self._length
        self._findings.acceptance_rate = math.nan
        self._scale = self._scale if self._options.sizes_step else 1.0

    def rehearse(self, setup: Setup, last: Window, is_first: bool) -> Window | None:
        """Adapt to the metric that is kept, then run it as it is, and aim higher if it diverges."""
        findings, sizes_step = self._findings, self._options.sizes_step
        shortest, longest = self.lengths(len(last.end), False)
        if isinstance(last, AdaptingWindow) and not is_first and self._length_is_known:
            wanted = self._options.steps * (2 if self._options.measures_mixing else 1)
            length = max(min(wanted, longest), shortest)
            return HamiltonianWindow(setup, self.settings, last.end, length, self._length)
        if not is_first and not isinstance(last, AdaptingWindow):
            assert isinstance(last, HamiltonianWindow)
            diverged = last.refused / last.moves
            findings.acceptance_rate = last.accepted / last.moves
            findings.divergences = diverged if diverged > TOLERATED_REJECTIONS else 0.0
            time = autocorrelation_time(last.trace)
            findings.autocorrelation_time = time if 4 * time < last.length else math.nan
            if diverged <= TOLERATED_REJECTIONS / 2 or len(self._aims) == 1 or not sizes_step:
                return None
            self._aims.pop(0)
        return self._adapting(setup, last.end, shortest, self._aims[0] if sizes_step else None)

    def cut_short(self) -> None:
        """Each window has already left its best step."""

    @property
    def _trial_length(self) -> int:
        return min(math.ceil(2 * self._length) + 1, _MOST_LEAPFROG_STEPS)

    def _adapting(self, setup: Setup, start: Tensor, length: int, aim: float | None) -> Window:
        room = max(_LARGEST_SCALE / self._scale, 1.0)
        return AdaptingWindow(setup, self.settings, start, length, self._trial_length, aim, room)
