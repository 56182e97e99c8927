"""One warm-up for any kernel on any target. It knows no optimizer.

`warm_up` is the loop, and `schedule` plans its windows: a `descent` to the bulk, windows that
explore it, and a rehearsal. A `survey` of each window's draws fits the `metric`, with the `walls`
as a force. The step follows the acceptance in `exact`, or the `stiffness` in `unadjusted`.
`sums` then has a `comparison` measure the bias of totals and of the user's functions.
`mixing` and `paths` look for what the `findings` then report. `driven` runs all that on gradients
that it is handed one by one. A network has the plan in `average` instead.
A polytope of many faces gets its bulk and its metric from `rounding`.
A `ladder` of tempered laws has the warm-up in `tempering`.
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
