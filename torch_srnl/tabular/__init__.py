"""From a user's table to a run folder: what the command line does."""


class InputError(ValueError):
    """A fault in the user's file or options, which one line explains."""
