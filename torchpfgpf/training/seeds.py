"""Seeds for the many purposes of a fit, none of which depends on the order of the others."""

import zlib

import numpy as np
import torch
from torch import Tensor


def mixed(*numbers: int) -> int:
    """A seed that depends on all the ``numbers``."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def checksum(*tensors: Tensor | None) -> int:
    """A number that tells data apart."""
    found = 0
    for value in (v.detach().cpu() for v in tensors if v is not None):
        numbers = value.float() if value.dtype == torch.bfloat16 else value
        found = zlib.crc32(numbers.numpy().tobytes(), found)
    return found
