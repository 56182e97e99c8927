"""A density that exists without an optimizer. Start reading at `density.py`."""

from torch_srnl.target.density import REFUSALS, Evaluation, Target, Term, TermFunction
from torch_srnl.target.energy import Weights
from torch_srnl.target.functions import target_of
from torch_srnl.target.layout import Part, Segment, by_vector, join

__all__ = [
    "REFUSALS",
    "Evaluation",
    "Part",
    "Segment",
    "Target",
    "Term",
    "TermFunction",
    "Weights",
    "by_vector",
    "join",
    "target_of",
]
