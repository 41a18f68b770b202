"""Random draws that obey a ``torch.Generator`` and leave the global one alone."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from .. import tuning
from ..backend.device_sync import table, wide_device
from .linalg import running_total, shrunk
from .small import cholesky, scaled_product, solve_lower

# With so many draws beyond two for each dimension, a nearly singular set is too rare to meet.
_SPARE_DRAWS = 8
_OWN_SEED = 1_414_213_562  # Fixed draws must not be those of a seed that a caller would choose.


def normal(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Standard normal draws. Made in float32: that is faster, and every dtype gets the same."""
    draws = torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator)
    return draws.to(like.dtype)


def normal_sets(
    steps: int,
    shape: tuple[int, int],
    counts: tuple[int, ...],
    like: Tensor,
    generator: Generator | None,
) -> list[Tensor]:
    """Independent sets [steps * B, d, count] of standard normal columns, for ``shape`` (B, d).

    In few dimensions a set is a randomly shifted Kronecker sequence. Each column is still normal,
    but any run of them is evenly spread, and integrates far better than independent ones do.
    The generator is used just as by ``steps`` calls for one step.
    """
    size = shape[1]
    is_even = size <= tuning.policy.few
    draw, width = (torch.rand, len(counts)) if is_even else (torch.randn, sum(counts))
    # On a CPU, uniform draws come out the same however they are grouped.
    calls = 1 if is_even and like.is_cpu else steps
    each = (shape[0] * steps // calls, size, width)
    parts = [
        draw(each, generator=generator, dtype=torch.float32, device=like.device)
        for _ in range(calls)
    ]
    block = parts[0] if calls == 1 else torch.cat(parts)
    if not is_even:
        return list(block.to(like.dtype).split_with_sizes(counts, -1))
    shifts = zip(block.split(1, -1), counts, strict=True)
    return [evenly_spread(shift, count).to(like.dtype) for shift, count in shifts]


def evenly_spread(shift: Tensor, count: int) -> Tensor:
    """Normal columns [B, d, count], from a Kronecker sequence with a ``shift`` [B, d, 1]."""
    places = (table(_kronecker, (shift.shape[1], count), shift) + shift).frac_()
    # Half a unit of float32's rounding keeps the ends finite.
    places = torch.add(table(_lowest, (), shift), places, alpha=2)
    return places.clamp_(max=1 - 2**-24).erfinv_().mul_(math.sqrt(2))


def _lowest(like: Tensor) -> Tensor:
    return like.new_full((), 2**-24 - 1)


def golden_strides(size: int, device: torch.device) -> Tensor:
    """Powers [size] of a generalised golden ratio, whose multiples fill a cube evenly."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return ratio ** -torch.arange(1, size + 1, dtype=torch.float64, device=device)


def scrambled(count: int, device: torch.device) -> Tensor:
    """Fixed numbers from 0 to 1 that pass for independent ones, in float64."""
    return torch.arange(1, count + 1, device=device).double().square().mul(2**0.5).frac()


def _kronecker(size: int, count: int, like: Tensor) -> Tensor:
    strides = golden_strides(size, device := wide_device(like))
    places = strides.unsqueeze(-1) * torch.arange(count, device=device)
    return places.frac().to(like.dtype).to(like.device)


def uniform(like: Tensor, generator: Generator | None) -> Tensor:
    """One draw [B, 1] from [0, 1) for each sequence of ``like``."""
    return torch.rand((len(like), 1), dtype=torch.float32, device=like.device, generator=generator)


def balanced(draws: Tensor) -> Tensor:
    """Normal ``draws`` [B, d, n], with n >= d, mapped so that their second moment is exactly I.

    Used together with their negatives, they integrate any cubic exactly.
    """
    size, count = draws.shape[1:]
    # Whitening squares the condition number, which is large only if the draws are nearly square.
    is_wide = count >= 2 * size + _SPARE_DRAWS
    for _ in range(1 if is_wide else 2):
        gram = scaled_product(draws, draws.mT, 1 / count)
        draws = solve_lower(cholesky(gram if is_wide else shrunk(gram)), draws)
    return draws


def mirrored(half: Tensor, count: int | None = None) -> Tensor:
    """Columns of ``half`` [B, d, n] and then their negatives: all of them, or ``count`` in all."""
    if count is not None:
        return mirrored(half[..., : (count + 1) // 2])[..., :count]
    return torch.cat([half, -half], 2)


def systematic(weights: Tensor, count: int, start: Tensor) -> Tensor:
    """Systematic resampling [B, count] of ``weights`` [B, K], by the uniform ``start`` [B, 1]."""
    total = running_total(weights)
    grid = torch.arange(1, count + 1, dtype=total.dtype, device=total.device) - start
    index = torch.searchsorted(total, grid / count * total[:, -1:])
    return index.clamp(max=weights.shape[-1] - 1)


def resampled(weights: Tensor, count: int, generator: Generator | None) -> Tensor:
    """Independent positions [B, count], drawn by the ``weights`` [B, K]."""
    total = running_total(weights)
    levels = torch.rand(
        (len(total), count), dtype=torch.float32, device=total.device, generator=generator
    )
    index = torch.searchsorted(total, levels * total[:, -1:], right=True)
    return index.clamp(max=weights.shape[-1] - 1)


def fixed_points(count: int, like: Tensor) -> Tensor:
    """At least ``count`` standard normal points [n, D] for vectors ``like`` [..., D]. They are
    always the same, and have exactly that mean and covariance."""
    size = like.shape[-1]
    return table(_fixed_points, (size, max(count // 2, 2 * size)), like)


def _fixed_points(size: int, pairs: int, like: Tensor) -> Tensor:
    host = torch.empty(0, dtype=torch.float64, device="cpu")
    if size == 1:
        half = torch.special.ndtri(torch.arange(0.5, pairs, out=host) / (2 * pairs)).view(1, 1, -1)
    else:
        (half,) = normal_sets(1, (1, size), (pairs,), host, Generator().manual_seed(_OWN_SEED))
    return mirrored(balanced(half))[0].mT.to(like.dtype).to(like.device)
