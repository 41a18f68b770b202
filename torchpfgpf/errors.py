"""What a filter raises, and what it warns with."""


class FilterError(ValueError):
    """A step could not be computed. The message names the cause, the sequence and the step."""


class FilterWarning(UserWarning):
    """Estimates may be poor. The message says why, and what to try."""
