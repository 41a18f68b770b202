"""Random draws that obey a ``torch.Generator`` and leave the global one alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Generator, Tensor

from .linalg import psd_factor
from .small import cholesky, product, solve_lower


def normal(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Standard normal draws. Made in float32: that is faster, and every dtype gets the same."""
    draws = torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator)
    return draws.to(like.dtype)


def balanced(draws: Tensor) -> Tensor:
    """Normal ``draws`` [B, d, n], with n >= d, mapped so that their second moment is exactly I.

    Used together with their negatives, they integrate any cubic exactly.
    """
    size, count = draws.shape[1:]
    # Whitening squares the condition number, which is large only if the draws are nearly square.
    for _ in range(1 if count >= 2 * size + 8 else 2):
        gram = product(draws, draws.mT) * (1 / count)
        draws = solve_lower(cholesky(gram) if count >= 2 * size + 8 else psd_factor(gram), draws)
    return draws


def balanced_normal(
    batch: int, pairs: int, size: int, like: Tensor, generator: Generator | None
) -> Tensor:
    """Normal draws [B, pairs, size], which are `balanced` if ``pairs >= size``."""
    draws = normal((batch, size, pairs), like, generator)
    return (draws if pairs < size else balanced(draws)).mT


def systematic(weights: Tensor, count: int, generator: Generator | None) -> Tensor:
    """``count`` indices [B, count] by systematic resampling of ``weights`` [B, K]."""
    total = weights.detach().cumsum(-1)
    start = torch.rand(
        (len(total), 1), dtype=torch.float32, device=total.device, generator=generator
    )
    grid = torch.arange(1, count + 1, dtype=total.dtype, device=total.device) - start
    index = torch.searchsorted(total, grid / count * total[:, -1:])
    return index.clamp(max=weights.shape[-1] - 1)


@contextmanager
def as_global(generator: Generator | None) -> Iterator[None]:
    """Let ``generator`` feed code that takes none, such as ``torch.distributions``."""
    if generator is None:
        yield
        return
    shared = torch.default_generator
    if generator.device.type != "cpu":
        backend = torch.get_device_module(generator.device)
        index = generator.device.index
        shared = backend.default_generators[backend.current_device() if index is None else index]
    if shared is generator:
        yield
        return
    saved = shared.get_state()
    shared.set_state(generator.get_state())
    try:
        yield
    finally:
        generator.set_state(shared.get_state())
        shared.set_state(saved)
