"""What a filter raises, and what it warns with."""

import re
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class FilterError(ValueError):
    """A step could not be computed. The message names the cause, the sequence and the step."""


class LimitError(ValueError, MemoryError):
    """A size is beyond its stated limit."""


class FilterWarning(UserWarning):
    """Estimates may be poor. The message says why, and what to try."""


def renumbered(message: object, numbers: list[int]) -> str:
    """A ``message`` about a batch, with its sequence named by the caller's ``numbers``."""
    return re.sub(
        r"^sequence (\d+)", lambda found: f"sequence {numbers[int(found[1])]}", str(message)
    )


def kind_of(message: object) -> str:
    """What stays of a ``message`` when the same trouble comes at another step or sequence."""
    return re.sub(r"[\d.]+|sequence \d+, step \d+ .*?: ", "", str(message))[:40]


class Doubt(NamedTuple):
    """A warning that may be due. Only its ``flag`` can tell, which is left on the device."""

    flag: Tensor
    message: Callable[[], str | None]  # None if a closer look clears it.
