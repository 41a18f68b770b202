"""How much work to do at once: bounded memory, and on a CPU, arrays that stay in cache."""

import torch

_CPU_NUMBERS = 2**20
_ACCELERATOR_NUMBERS = 2**26


def chunk_size(count: int, numbers_each: int, device: torch.device) -> int:
    """Into what equal pieces to cut ``count`` items, each needing an array of ``numbers_each``."""
    budget = _CPU_NUMBERS if device.type == "cpu" else _ACCELERATOR_NUMBERS
    if torch.compiler.is_compiling():
        # Every piece is traced anew, and a compiled kernel stores few of its intermediates.
        budget *= 8
    pieces = -(-count // max(1, budget // numbers_each))
    return -(-count // pieces)
