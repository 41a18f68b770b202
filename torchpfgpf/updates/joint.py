"""The joint, or lag-one, update: weigh paths from the last belief through f, then fit a Gaussian.

The ordinary update fits its Gaussian before it sees the observation, and so takes all that a line
leaves of f for noise. Here that update only guides the paths, and stands in where too few count.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..numerics.linalg import (
    all_finite,
    diagonal,
    matvec,
    outer,
    psd_factor,
    select,
    symmetric,
    take,
)
from ..numerics.moments import Rule, effective_size, normalised, weighted_moments
from ..numerics.sampling import systematic
from ..numerics.small import transposed
from ..numerics.trees import each, joined
from ..proposals.paths import Paths, guided
from ..step import domain
from ..step.faults import Faults
from ..step.interface import Prediction, Regression, Step, Update
from ..step.retry import retry_unless
from . import predict
from .modes import negentropy_by_moments

Observe = Callable[[Step, Prediction], Update]  # The ordinary update.


class Weighed(NamedTuple):
    update: Update
    states: Tensor  # [B, n, D]; where the paths end
    weights: Tensor  # [B, n]
    ess: Tensor  # [B]; of those
    log_likelihood: Tensor  # [B]; by the paths alone


def enough_paths(size: int) -> float:
    """The effective number of points that give a Gaussian of this ``size`` by themselves."""
    return tuning.joint.paths_per_moment * size * (size + 3) / 2


def by_paths(step: Step, guide: Update, regression: Regression, share: Tensor) -> Weighed:
    return weigh_paths(step, guide, regression, guided(step, regression, guide), share)


def by_more_paths(step: Step, guide: Update, regression: Regression, share: Tensor) -> Weighed:
    """Evenly spread paths find what a fold in f hides from the guide, and need no derivative."""
    few, everywhere = tuning.policy.few, torch.ones_like(share, dtype=torch.bool)
    pairs = tuning.joint.most_paths * few // (2 * max(step.likelihood.size, few))

    def run(step: Step, guide: Update, regression: Regression, share: Tensor) -> Weighed:
        assert step.draws is not None
        found = by_paths(step._replace(draws=step.draws.finer(pairs)), guide, regression, share)
        count = step.draws.paired.shape[-1]
        kept = systematic(found.weights, count, torch.full_like(share.unsqueeze(-1), 0.5))
        even = torch.full_like(found.weights[:, :count], 1 / count)
        return found._replace(states=take(found.states, kept), weights=even)

    given = guide.fallen_back(), regression, share
    if (rows := step.control.rows(everywhere)) is None:
        return run(step, *given)
    size = step.control.chunk(len(rows), tuning.joint.most_paths * few, share)
    picks = [partial(torch.index_select, dim=0, index=part) for part in rows.split(size)]
    return joined([run(step.map(pick), *each(pick, given)) for pick in picks])


def by_relinearising(
    observe: Observe, step: Step, guide: Update, regression: Regression, share: Tensor
) -> Weighed:
    better = _relinearised(observe, tuning.policy.rounds, step, guide, regression, share)
    return by_paths(step, *better, share)


def weigh_paths(
    step: Step,
    guide: Update,
    regression: Regression,
    paths: Paths,
    share: Tensor,
    log_prob: Tensor | None = None,
) -> Weighed:
    """Blend that ``share`` [B] of the ``paths``' estimates into the ``guide``, or less where too
    few count. The observation's ``log_prob`` may be at hand."""
    before, after, alive, log_ratio, _ = paths
    _, count, size = after.shape
    if log_prob is None:
        log_prob = domain.where_defined(step._replace(faults=Faults()), after)[0]
    log_weights, least = log_prob - log_ratio, torch.finfo(after.dtype).min / 4
    if alive is not None:  # What f loses is shared among the rest.
        kept = ((-log_ratio).softmax(-1) * alive).sum(-1, keepdim=True).clamp(min=0.5)
        log_weights = (log_weights - kept.log()).masked_fill(~alive, -math.inf)
    weights, log_total = normalised(log_weights.nan_to_num(least, least, least))
    ess = effective_size(weights) * (log_total > least / 2)
    trust = share * (1 - (1 - (ess / enough_paths(size)).square()).clamp(min=0).square())

    mean, cov = guide.mean, guide.cov
    if (angles := step.dynamics.angles) is not None:
        before, after = (angles.gathered(points, weights)[0] for points in (before, after))
        mean = angles.near(mean, (weights.unsqueeze(1) @ after)[:, 0])
    if step.smoothing:
        mean, cov = _with_last_state(regression, guide, mean)
    ends, support = after, step.dynamics.support
    if support is not None and paths.is_shaped:
        ends = support.with_own_moments(after, weights)
    columns = transposed(torch.cat([ends, before], -1) if step.smoothing else ends)
    centre, spread = weighted_moments(columns.mT, weights)
    mean, cov = mean.lerp(centre, trust.view(-1, 1)), cov.lerp(spread, trust.view(-1, 1, 1))

    log_likelihood = log_total - math.log(count)
    gain = torch.where(trust > 0, log_likelihood - guide.log_likelihood, 0.0) * trust
    with torch.no_grad():
        centre = centre[:, :size, None]
        negentropy = negentropy_by_moments(columns[:, :size] - centre, weights, centre) * trust
        nis = guide.nis - 2 * gain.clamp(min=0)  # The tail was heavier than it seemed.
    update = guide._replace(
        mean=mean[:, :size],
        cov=cov[:, :size, :size],
        log_likelihood=guide.log_likelihood + gain,
        nis=nis,
        ess=None if guide.ess is None else guide.ess.lerp(ess, trust),
        regression=_as_regression(mean, cov) if step.smoothing else None,
        negentropy=negentropy if guide.negentropy is None else negentropy.maximum(guide.negentropy),
        joint=share.detach(),
    )
    return Weighed(update, after, weights, ess, log_likelihood)


def _with_last_state(regression: Regression, update: Update, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of the state and the last one together, as the ``regression`` has them."""
    shift, cov, gain, _ = regression.given(update.mean, update.cov)
    factor = regression.factor
    cross, last = factor @ gain @ update.cov, symmetric(factor @ cov @ factor.mT)
    return (
        torch.cat([mean, regression.origin + matvec(factor, shift)], -1),
        torch.cat([torch.cat([update.cov, cross.mT], -1), torch.cat([cross, last], -1)], -2),
    )


def _as_regression(mean: Tensor, cov: Tensor) -> Regression:
    """Such moments as the smoother takes them."""
    size = mean.shape[-1] // 2
    last, state = psd_factor(cov.roll((size, size), (-2, -1))).split(size, 1)
    slope, noise = state.split(size, 2)
    return Regression(mean[:, size:], mean[:, :size], last[..., :size], slope, outer(noise))


def _relinearised(
    observe: Observe, rounds: int, step: Step, update: Update, old: Regression, share: Tensor
) -> tuple[Update, Regression]:
    """Iterated posterior linearisation (García-Fernández et al., 2017): fit the line to f again
    where the ``update`` puts the last state. Each round goes that ``share`` [B] of the way."""
    assert step.draws is not None
    shift, cov, _, _ = old.given(update.mean, update.cov)
    root, trial = psd_factor(cov), step._replace(faults=Faults(), members=None)
    centre, rule = old.origin + matvec(old.factor, shift), Rule(step.draws.paired, None)
    local = predict.from_points(trial, centre, old.factor @ root, rule).nonlinearity
    assert local is not None
    slope = torch.linalg.solve_triangular(root, local.regression.slope, upper=False, left=False)
    new = old._replace(
        mean=old.mean.lerp(local.regression.mean - matvec(slope, shift), share.view(-1, 1)),
        slope=old.slope.lerp(slope, share.view(-1, 1, 1)),
        noise=old.noise.lerp(local.regression.noise, share.view(-1, 1, 1)),
    )
    again = observe(trial, Prediction(new.mean, outer(new.slope) + new.noise))
    moved = ((again.mean - update.mean).square() / diagonal(again.cov)).nan_to_num(0.0).mean(-1)
    has_failed = ~all_finite(again.cov)
    found = each(partial(select, has_failed), (update._replace(regression=None), old), (again, new))
    if rounds == 1:
        return found
    settled = has_failed | (moved < tuning.policy.settled**2)
    return retry_unless(
        step, found, settled, partial(_relinearised, observe, rounds - 1), *found, share
    )
