"""One warm-up for any kernel on any target. It knows no optimizer.

`WarmUp` is one loop over windows of steps, and can be stopped after any step. A `Schedule` plans
each window from the draws and gradients of the last::

    target, start = target_of(loss, {"x": torch.ones(16, 2)}, {"x": Box(0)})
    slot = Slot(Overdamped(Geometry(start, Box(0)), Rates(1e-3)))
    warm_up = WarmUp(Schedule(target, [slot], TuningOptions(), start, Stream.of(0)))
    while not warm_up.is_finished:
        warm_up.advance()
    [setting] = warm_up.conclude()
    kernel = slot.with_setting(warm_up.plan.target.parts[0], setting)

Start reading at `schedule`. The other modules have these jobs:

- Windows. `window` is their base. A `descent` reaches the bulk, and `langevin_window` and `exact`
  explore it. `local` adapts them to rows that only some batches hold.
- The metric. A `survey` of a window's draws fits the `metric`, with the `walls` as a force. A
  polytope of many faces gets its bulk and its metric from `rounding`.
- The variables. `variables` takes logarithms at singular walls. For an exact kernel, `bounces`
  removes pressed walls, and `funnels` standardises a hierarchy by `parents` and `conditionals`.
- The step. In `exact` it follows the acceptance, and `length` sizes the trajectories. In
  `unadjusted` it follows the `stiffness`, and `skew` fits a J. `sums` then has a `comparison`
  measure the bias of totals and of the user's functions.
- The checks. `mixing` and `paths` look for the faults that the `findings` put into words.
- Other plans. A network has the one in `average`, and a `ladder` the one in `tempering`.

The loop has no limit of its own. `optim.tuner` adds the limits of `tune`, and `optim.adoption`
writes the settings into a sampler's groups. With ``lr="auto"`` the training loop brings each
gradient: `optim.automatic` chooses and bounds the warm-up, and `driven` runs a `Schedule` on one
gradient at a time. `optim.network` runs a network's plan on the sampler's own steps, and
`optim.network_tuner` does so from a closure.

`optim.replay` resumes a driven warm-up by replaying its saved gradients. That is exact only while a
`Schedule` depends on nothing but its start, its noise stream and those gradients. After a change to
its course, an older checkpoint from within a warm-up still loads, but that warm-up starts again
with a warning.
"""

from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.report import TuningReport
from torch_srnl.tuning.schedule import Schedule
from torch_srnl.tuning.settings import Quantity, Setting, Settings, Slot, TuningOptions
from torch_srnl.tuning.warm_up import WarmUp

__all__ = [
    "Findings",
    "Quantity",
    "Schedule",
    "Setting",
    "Settings",
    "Slot",
    "TuningOptions",
    "TuningReport",
    "WarmUp",
]
