"""Seeds for the many purposes of a fit, none of which depends on the order of the others."""

import numpy as np


def mixed(*numbers: int) -> int:
    """A seed that depends on all the ``numbers``."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])
