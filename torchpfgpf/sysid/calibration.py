"""The noises under which a system's errors on unseen data are likely.

Those errors are mostly the model's own, so the noises stand for its faults as well. About each
simulation the system is linear, and the Kalman filter gives two likelihoods: of its errors one step
ahead, and of those of the free simulation. The noises make both large, and are then scaled until
the simulation's intervals cover what they should.

Errors that last for many steps are few independent draws, and new data often bring larger ones. So
these are tolerance intervals: they allow for the upper confidence limit of the errors' size.

Process noise also moves a nonlinear system's mean, as when it bounces off a stop. It is halved
until that does no harm, and the readings' noise makes up for it.
"""

from statistics import NormalDist

import torch
from torch import Tensor

from ..numerics.kalman_scan import LinearModel, filtered
from ..numerics.linalg import eye, psd_factor
from ..numerics.sampling import balanced, mirrored
from .shooting import Simulator, Stretches

_LEVEL = 0.95
_REACH = NormalDist().inv_cdf(0.5 + _LEVEL / 2)
_CONFIDENCE = 0.99
_FEWEST_DRAWS = 8  # Fewer belong to a drift, whose interval widens with time anyway.
_LEAST = 1e-6  # Of a standard deviation, beside that of its coordinate. Float32 has no more digits.
_HARMLESS = 0.15  # A shift of this share of the error adds 1% to it.


class Simulation:
    """A free simulation of ``data`` from the ``first`` states, which ``lead_in`` readings set."""

    def __init__(self, system: Simulator, data: Stretches, first: Tensor, lead_in: int) -> None:
        self.system, self.data, self.first, self.lead_in = system, data, first, lead_in
        self.states = system.states(first, data.u)
        self.errors = system.errors(self.states, data)
        (self.move, _), (self.slope, _) = system.derivatives(({}, {}), self.states, data.u)
        self.seen = ~self.errors.isnan()
        self.scored = self.seen & (torch.arange(data.z.shape[1]) >= lead_in).unsqueeze(-1)

    def _filtered(self, used: Tensor, q: Tensor, r: Tensor) -> tuple[Tensor, ...]:
        """The departures from the simulation, given the readings that are ``used``."""
        slope, y = (
            v * (used / r).unsqueeze(-1) for v in (self.slope, self.errors.nan_to_num()[..., None])
        )
        zero, noise = q.new_zeros(1, 1, len(q), 1), torch.diag(q.square())[None, None]
        start = zero[0].expand(len(y), -1, -1), eye(len(q), q)[None]
        return filtered(LinearModel(self.move, zero, noise, slope, y), *start)[0]

    def ahead(self, q: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """The scored errors one step ahead, and their standard deviations."""
        *_, residual, spread = self._filtered(self.seen, q, r)
        std = spread[..., 0] * r
        return (residual[..., 0] * std)[self.scored], std[self.scored]

    def free(self, q: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the free simulation."""
        mean, cov, *_ = self._filtered(self.seen & ~self.scored, q, r)
        std = ((self.slope @ cov * self.slope).sum(-1) + r.square()).sqrt()
        return (self.errors - (self.slope @ mean)[..., 0])[self.scored], std[self.scored]

    def shift(self, q: Tensor) -> Tensor:
        """How far the noise ``q`` moves the scored readings' means, in a Gaussian forecast."""
        points = mirrored(balanced(torch.randn(1, len(q), 8 * len(q)).to(q))).mT
        mean, cov, read = self.first.unsqueeze(1), torch.diag(q.square()), []
        for u in self.data.u.unbind(1):
            x = mean + points @ psd_factor(cov).mT
            x = self.system.f(x, u.unsqueeze(1).expand(-1, x.shape[1], -1))
            mean = x.mean(1, keepdim=True)
            cov = (x - mean).mT @ (x - mean) / x.shape[1] + torch.diag(q.square())
            read.append(self.system.h(x).mean(1))
        moved = torch.stack(read, 1) - self.system.h(self.states[:, 1:])
        return (moved / self.system.scale)[self.scored]


def _tolerance(trials: list[Simulation]) -> float:
    """By how much the errors' true size may exceed their root mean square. Bartlett's formula
    tells how many independent ones they are worth."""
    from scipy.stats import chi2

    errors = torch.cat([v.errors.where(v.scored, 0.0).flatten(0, 1) for v in trials])
    power = torch.fft.rfft(errors, 2 * len(errors), 0).abs().square()
    correlations = torch.fft.irfft(power, dim=0)[: len(errors) // 4 + 1]
    correlations = (correlations / correlations[0]).nan_to_num()
    steps = sum(int(v.scored.any(-1).sum()) for v in trials)
    draws = max(steps / (1 + 2 * float(correlations[1:].square().sum(0).mean())), _FEWEST_DRAWS)
    return float(draws / chi2.ppf(1 - _CONFIDENCE, draws)) ** 0.5


def noises(trials: list[Simulation], validated: float) -> tuple[Tensor, Tensor]:
    """Standard deviations of the states [D], and of the readings [M] in their scale. The
    ``validated`` root mean square error stands in for that of the ``trials``, if it is larger."""
    sensors, size = trials[0].slope.shape[2:]
    unit = torch.cat([v.errors[v.scored] for v in trials]).square().mean().sqrt().clamp(min=_LEAST)
    margin = _tolerance(trials) * max(1.0, validated / float(unit))

    def pooled(way: str, q: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        error, std = map(torch.cat, zip(*(getattr(v, way)(q, r) for v in trials), strict=True))
        return error * (margin if way == "free" else 1), std

    logs = unit.new_zeros(size + sensors).requires_grad_()

    def stds() -> tuple[Tensor, ...]:
        return (unit / 8 * logs.clamp(max=8).exp() + _LEAST).split([size, sensors])

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = logs.square().mean() / 1000  # So that a noise which nothing shows does not drift.
        for error, std in (pooled(way, *stds()) for way in ("ahead", "free")):
            total = total + ((error / std).square() / 2 + std.log()).mean()
        total.backward()
        return total

    optimizer = torch.optim.LBFGS([logs], max_iter=20, line_search_fn="strong_wolfe")
    optimizer.step(loss)
    q, r = stds()
    error, std = pooled("free", q, r)
    factor = (error / std).abs().quantile(_LEVEL) / _REACH
    q, r = ((factor * value).clamp(min=_LEAST) for value in (q, r))
    while q.max() > _LEAST and not (
        torch.cat([v.shift(q) for v in trials]).square().mean().sqrt() <= _HARMLESS * unit
    ):
        q = q / 2
    error, std = pooled("free", q, r)
    lacking = (error / _REACH).square() - std.square()
    whose = torch.cat([v.scored.nonzero()[:, -1] for v in trials])
    for sensor in whose.unique():
        r[sensor] = (r[sensor] ** 2 + lacking[whose == sensor].quantile(_LEVEL).clamp(min=0)).sqrt()
    return q.clamp(min=_LEAST), r.clamp(min=_LEAST)
