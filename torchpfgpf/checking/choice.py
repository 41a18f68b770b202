"""A few other filters, their errors against their costs, and which one to use."""

import math
from collections.abc import Callable, Iterator

from ..filters.base import Filter
from ..filters.ensemble import EnKF, LocalFlowFilter
from ..filters.kalman import EKF, UKF
from ..filters.particle import BootstrapFilter
from ..filters.pfgpf import PFGPF
from ..filters.pfgspf import PFGSPF
from .exact import SLIGHT
from .report import Candidate
from .trials import Clock, NotCheckedError, Sample, Trial, attempt

_MOST_DOUBLINGS = 4


def name_of(filter: Filter) -> str:
    count = f", {filter.num_particles}" if filter.num_particles > 1 else ""
    radius = (
        f", radius={filter.radius and float(f'{filter.radius:.4g}')}"
        if isinstance(filter, EnKF | LocalFlowFilter)
        else ""
    )
    return f"{type(filter).__name__}(model{count}{radius})"


def others(filter: Filter) -> Iterator[Filter]:
    """From the cheapest on."""
    model = filter.model
    yield from (EKF(model), UKF(model), BootstrapFilter(model), PFGPF(model, 64), PFGPF(model))
    yield from (BootstrapFilter(model, 4096), PFGPF(model, 4096), PFGSPF(model))


class Comparison:
    """Filters on the same ``data``. ``score`` gives a run's error, and whether it is calibrated."""

    def __init__(
        self, data: Sample, score: Callable[[Trial], tuple[float, bool]], clock: Clock
    ) -> None:
        self.data, self.score, self.clock = data, score, clock
        self.found: dict[str, Candidate] = {}
        self.left_out: list[str] = []
        self.too_sure: set[str] = set()

    def add(self, name: str, trial: Trial) -> None:
        error, is_calibrated = self.score(trial)
        self.found[name] = Candidate(name, error, trial.seconds)
        if not is_calibrated:
            self.too_sure.add(name)

    def error(self, filter: Filter) -> float:
        """Infinite if it cannot run, or has no time to."""
        if (name := name_of(filter)) not in (*self.found, *self.left_out):
            try:
                with attempt():  # A first call may have libraries to load.
                    self.clock.run(filter, self.data(steps=slice(1)))
                    self.add(name, self.clock.run(filter, self.data))
            except NotCheckedError:
                self.left_out.append(name)
        return self.found[name].error if name in self.found else math.inf

    def eligible(self) -> list[Candidate]:
        """Those whose intervals hold, if there are any."""
        sound = [v for v in self.found.values() if v.name not in self.too_sure]
        return sound or [*self.found.values()]

    def search_ensembles(self, filter: EnKF | LocalFlowFilter) -> None:
        """Halve or double the radius while that helps; then the members, until the best holds."""
        model, count, radius = filter.model, filter.num_particles, filter.radius

        def error(radius: float | None) -> float:
            other = LocalFlowFilter(model, count, radius)
            own = self.found.get(f"{name_of(other)}, yours")
            return own.error if own else self.error(other)

        if model.locations is not None:
            usual = LocalFlowFilter(model).radius
            radius = usual if radius in (None, math.inf) else min(radius, usual, key=error)
        for doublings in range(_MOST_DOUBLINGS + 1):
            count = filter.num_particles * 2**doublings
            least = error(radius)
            for factor in (0.5, 2.0):
                while radius and (found := error(radius * factor)) < 0.99 * least:
                    radius, least = radius * factor, found
            if not doublings:
                self.error(EnKF(model, count, radius))
            elif min(self.found.values(), key=lambda v: v.error).name not in self.too_sure:
                return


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
