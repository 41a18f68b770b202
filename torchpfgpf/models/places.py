"""Where the states and the readings of a field lie."""

import math
from collections.abc import Sequence

from torch import Tensor

from .values import ArrayLike, as_tensor

Period = float | Sequence[float | None] | None


def checked_locations(locations: ArrayLike | None) -> Tensor | None:
    """[n, axes]. They stay in float64 on the host, where neighbours are sought."""
    if locations is None:
        return None
    given = as_tensor(locations, "locations").detach().cpu().double()
    if given.ndim not in (1, 2) or not given.numel():
        raise ValueError(f"`locations` must have shape [n] or [n, axes], not {tuple(given.shape)}")
    if not given.isfinite().all():
        raise ValueError("`locations` holds NaN or infinity")
    return given.reshape(len(given), -1).clone()


def checked_period(period: Period, locations: Tensor | None) -> tuple[float | None, ...] | None:
    """One for each axis of the ``locations``, which is None if that does not wrap round."""
    if period is None:
        return None
    if locations is None:
        raise ValueError("`period` needs `locations`")
    listed = (
        [math.inf if v is None else v for v in period] if isinstance(period, Sequence) else period
    )
    lengths, axes = as_tensor(listed, "period").flatten().tolist(), locations.shape[1]
    lengths = lengths * axes if len(lengths) == 1 else lengths
    if len(lengths) != axes or not all(length > 0 for length in lengths):
        raise ValueError(
            f"`period` must be a positive number, or one for each of the {axes} axes, with None "
            f"for an axis that does not wrap round; got {period}"
        )
    extents = (locations.amax(0) - locations.amin(0)).tolist()
    if any(extent > length for extent, length in zip(extents, lengths, strict=True)):
        raise ValueError(
            f"the `locations` span {extents}, which is more than the `period` {period}"
        )
    return tuple(None if length == math.inf else length for length in lengths)
