"""A few other filters, their errors against their costs, and which one to use."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from ..filters.base import Filter
from ..filters.ensemble import EnKF, LocalFlowFilter
from ..filters.kalman import EKF, UKF
from ..filters.particle import BootstrapFilter
from ..filters.pfgpf import PFGPF
from ..filters.pfgspf import PFGSPF
from .exact import SLIGHT
from .report import Candidate
from .trials import Clock, NotCheckedError, Sample, Trial, attempt


def name_of(filter: Filter) -> str:
    count = f", {filter.num_particles}" if filter.num_particles > 1 else ""
    radius = f", radius={filter.radius}" if isinstance(filter, EnKF | LocalFlowFilter) else ""
    return f"{type(filter).__name__}(model{count}{radius})"


def others(filter: Filter) -> Iterator[Filter]:
    """From the cheapest on. Those for an ensemble are ensembles too."""
    model, count = filter.model, filter.num_particles
    if isinstance(filter, EnKF | LocalFlowFilter):
        radii = [None] if filter.radius is None else [filter.radius * v for v in (1, 2, 0.5)]
        yield EnKF(model, count, filter.radius)
        yield from (LocalFlowFilter(model, count, radius) for radius in radii)
        yield LocalFlowFilter(model, 2 * count, filter.radius)
        return
    yield from (EKF(model), UKF(model), BootstrapFilter(model), PFGPF(model, 64), PFGPF(model))
    yield from (BootstrapFilter(model, 4096), PFGPF(model, 4096), PFGSPF(model))


def compared(
    filters: list[Filter], data: Sample, error: Callable[[Trial], float], clock: Clock
) -> list[Candidate]:
    """Those of the ``filters`` that can run, and have the time to."""
    found = []
    for filter in filters:
        with suppress(NotCheckedError), attempt():
            clock.run(filter, data(steps=slice(1)))  # A first call may have libraries to load.
            trial = clock.run(filter, data)
            found.append(Candidate(name_of(filter), error(trial), trial.seconds))
    return found


def chosen(candidates: list[Candidate], noise: float | None, has_own: bool) -> tuple[str, str]:
    """The cheapest that is about as good as any, and why.

    The errors are distances, known to within their ``noise``; without that they are ratios. The
    first is the user's, if it ``has_own``, and stays unless another is twice as fast or clearly
    better.
    """
    own = candidates[0]
    if has_own and noise is not None and own.error < 3 * SLIGHT:  # Not at any price.
        candidates = [other for other in candidates if other.seconds < 4 * own.seconds]
    least = min(candidate.error for candidate in candidates)
    enough = 1.05 * least if noise is None else max(SLIGHT, 1.25 * least + noise / 2)
    good = [candidate for candidate in candidates if candidate.error <= enough]
    best = min(good, key=lambda candidate: candidate.seconds)
    if not has_own:
        return best.name, f"Use {best.name}."
    if own in good and own.seconds < 2 * best.seconds:
        return own.name, "Keep your filter: no other that was tried is much better or much cheaper."
    if own in good:
        why = f"about as accurate as yours, and {own.seconds / best.seconds:.0f} times as fast"
    else:
        unit = (
            "of your filter's error"
            if noise is None
            else "standard deviations from the exact posterior"
        )
        why = (
            f"at {best.error:.2f} {unit}, where yours is at {own.error:.2f}, and takes "
            f"{best.seconds / own.seconds:.2g} times as long"
        )
    return best.name, f"Use {best.name}. It is {why}."
