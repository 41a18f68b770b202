"""Refusing a job that cannot fit."""

import torch


def require_memory(needed: int, device: torch.device, advice: str) -> None:
    """Raise `MemoryError` at once if ``needed`` bytes are more than ``device`` has free."""
    if needed < 2**28 or device.type not in ("cpu", "cuda") or torch.compiler.is_compiling():
        return
    if device.type == "cuda":
        available = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
        available -= torch.cuda.memory_allocated(device)
    else:
        import psutil

        available, process = psutil.virtual_memory().available, psutil.Process()
        if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            available = min(available, cap - process.memory_info().vms)
    if needed > available:
        raise MemoryError(
            f"this job needs about {needed / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB "
            f"is available on {device}; {advice}"
        )
