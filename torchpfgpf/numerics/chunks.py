"""How much work to do at once: bounded memory, and on a CPU, arrays that stay in cache."""

import torch

_CPU_NUMBERS = 2**20
_ACCELERATOR_NUMBERS = 2**26

# glibc hands freed memory back to the system once it exceeds twice the largest block freed so
# far, and each pseudo-time step would then fault it in again. One untouched block, just under
# the 32 MiB that this rule counts, lets it keep a chunk's working memory.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def chunk_size(count: int, numbers_each: int, device: torch.device) -> int:
    """Into what equal pieces to cut ``count`` items, each needing an array of ``numbers_each``."""
    budget = _CPU_NUMBERS if device.type == "cpu" else _ACCELERATOR_NUMBERS
    if torch.compiler.is_compiling():
        # Every piece is traced anew, and a compiled kernel stores few of its intermediates.
        budget *= 8
    pieces = -(-count // max(1, budget // numbers_each))
    return -(-count // pieces)


def require_memory(needed: int, device: torch.device, advice: str) -> None:
    """Raise `MemoryError` at once if ``needed`` bytes are more than ``device`` has."""
    if needed < 2**28 or device.type not in ("cpu", "cuda") or torch.compiler.is_compiling():
        return
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    else:
        import psutil

        available = psutil.virtual_memory().available
    if needed > available:
        raise MemoryError(
            f"this job needs about {needed / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB "
            f"is available on {device}; {advice}"
        )
