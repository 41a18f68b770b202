"""The exact posterior, as far as a large bootstrap filter can be trusted to give it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..filters.particle import BootstrapFilter
from ..models.state_space import StateSpaceModel
from .trials import Clock, NotCheckedError, Sample, Trial, attempt, errors, squared_distances

# So many particles must count at every step so far. Two runs may agree on the same mistake if not.
_LEAST_ESS = 20
# In standard deviations: an error that nobody would notice. Thrice as much is a problem.
SLIGHT = 0.1


class Exact(NamedTuple):
    run: Trial
    trusted: Tensor  # [B, T]
    particles: int
    noise: float  # Its own error, in standard deviations.

    def distance(self, model: StateSpaceModel, found: Trial) -> float:
        return float(squared_distances(model, found, self.run)[self.trusted].mean().sqrt())


def exact_posterior(model: StateSpaceModel, data: Sample, clock: Clock) -> Exact:
    """Two runs with ever more particles, until they agree or the time is up."""
    found, count = None, 2048
    while True:
        try:
            with attempt("the bootstrap filter"):
                first, second = (clock.run(BootstrapFilter(model, count), data, n) for n in (1, 2))
        except NotCheckedError:
            if found is None:
                raise
            break
        found = _pooled(model, first, second, count)
        # Beyond a million particles in all, more seldom help, and take much memory.
        room = 2**20 // (count * len(data.z) * -(-max(data.z.shape[2], model.state_size) // 16))
        growth = min(8, room, int(clock.left() / (2.5 * first.seconds)))
        if growth < 2 or (found.trusted.float().mean() > 0.9 and found.noise < SLIGHT / 3):
            break
        count *= growth
    if found.trusted.float().mean() < 0.25 or not found.noise < 2 * SLIGHT:
        raise NotCheckedError(
            f"even {found.particles:,} particles of a bootstrap filter are too few to be trusted "
            "here, as is usual with many states, sharp sensors, or data that the model does not fit"
        )
    return found


def _pooled(model: StateSpaceModel, first: Trial, second: Trial, count: int) -> Exact:
    trusted = (first.ess.minimum(second.ess) >= _LEAST_ESS).cummin(-1).values
    apart = errors(model, first, second.mean) / 2
    std = ((first.std.square() + second.std.square()) / 2 + apart.square()).sqrt()
    terms = torch.stack([first.terms, second.terms]).mean(0)
    both = Trial(first.mean - apart, std, first.ess, terms, first.seconds + second.seconds)
    squares = squared_distances(model, first, both)
    trusted &= squares < (3 * SLIGHT) ** 2
    return Exact(both, trusted, 2 * count, float(squares[trusted].mean().sqrt()))
