"""From a user's table to a run folder: what the command line does.

Only `sampling`, `constraint` and `plots` import torch, so a bad file is refused without it.
"""


class InputError(ValueError):
    """A fault in the user's file or options, which one line explains."""


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
