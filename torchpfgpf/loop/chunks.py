"""How much work to do at once: bounded memory, and on a CPU, arrays that stay in cache."""

from functools import cache

import numpy as np
import torch

# The largest array: on a CPU what its cache holds; elsewhere enough to fill a device, at 128 MB.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**20, 2**24
# Each piece is a call or a trace of its own, and a compiled kernel stores few intermediates.
_COMPILED_SLACK = 8
# A small step's tensors cost more in bookkeeping than they hold, so they are kept in such blocks.
STEPS_AT_ONCE = 256


def largest_array(device: torch.device) -> int:
    return _CPU_NUMBERS if device.type == "cpu" else _ACCELERATOR_NUMBERS


def chunk_size(count: int, numbers_each: int, device: torch.device, compiled: bool = False) -> int:
    """Into what equal pieces to cut ``count`` items, each needing an array of ``numbers_each``."""
    budget = largest_array(device)
    if compiled or torch.compiler.is_compiling():
        budget *= _COMPILED_SLACK
    pieces = -(-count // max(1, budget // numbers_each))
    return -(-count // pieces)


def expect_arrays(numbers: int, device: torch.device) -> None:
    """Get ready for a loop that makes and frees arrays of so many ``numbers`` at every pass."""
    if device.type == "cpu" and 8 * numbers > _CPU_NUMBERS:
        _keep_freed_memory()


@cache
def _keep_freed_memory() -> None:
    # glibc hands freed memory back to the system once it exceeds twice the largest block freed so
    # far, and each pass would fault it in again, which can double its time. Freeing one untouched
    # block, just under the 32 MiB that this rule counts, lets it keep a chunk's working memory.
    np.empty(31 * 2**20, dtype=np.uint8)
