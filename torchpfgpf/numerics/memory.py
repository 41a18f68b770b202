"""Refusing a job that cannot fit."""

import torch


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
