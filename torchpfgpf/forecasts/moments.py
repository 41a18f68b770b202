"""The mean and the covariance of the readings under a belief."""

import math

import torch
from torch import Generator, Tensor

from ..backend.device_sync import reads_are_free
from ..laws import Density, GaussianLaw, Law
from ..loop.beliefs import Gaussians, Mixture, Particles
from ..models.functions import traits_of
from ..models.joint import JointLaw
from ..models.observation import BaseObservation
from ..numerics.linalg import diagonal, median
from ..numerics.moments import Rule, mixture_moments, weighted_moments
from ..numerics.noise import Noise
from ..numerics.sampling import fixed_points
from ..numerics.small import transposed
from ..step.domain import revived, unless_too_few

Reading = GaussianLaw | Density


def defined_law(
    observation: BaseObservation, x: Tensor, weights: Tensor, inputs: Tensor | None
) -> tuple[Reading, Tensor, Tensor | None]:
    """The readings' law at the states ``x`` [R, K, D], and their ``weights`` [R, K]. The few states
    at which it is undefined are replaced, and get none; the last value says which are not."""
    law = observation(x, inputs)
    if (found := law.guide()) is None:
        return law, weights, None
    mean, variances = found[0].detach(), found[1].variances().detach()
    sizes = mean.square() if variances.shape[1] == 1 else mean.square() + variances.sqrt()
    if not all(traits.has_variance for traits in traits_of(observation)):
        sizes = sizes.nan_to_num(math.nan, 0.0)
    alive = unless_too_few(sizes.sum(-1).isfinite())
    if reads_are_free(alive) and alive.all():
        return law, weights, None
    weights = weights * alive
    return observation(revived(x, alive), inputs), weights / weights.sum(-1, keepdim=True), alive


def _parts(law: Law, is_dense: bool, generator: Generator | None) -> tuple[Tensor, Noise | None]:
    """Each state's mean and noise, or else a draw for each."""
    if is_dense:
        return law.moments() or (law.sample(generator), None)
    found = law.marginals()
    return (law.sample(generator), None) if found is None else (found[0], Noise(found[1]))


def _centres(law: Law, generator: Generator | None) -> tuple[Tensor, Tensor]:
    """For a law that may have no moments: means and variances [R, K, M], of which a mean that does
    not exist is the centre of symmetry, and a variance is infinite."""
    if isinstance(law, JointLaw):
        parts = zip(*(_centres(part, generator) for part in law.parts.values()), strict=True)
        means, variances = (torch.cat(column, -1) for column in parts)
        return means, variances
    if (found := law.marginals()) is None:
        return (draws := law.sample(generator)), torch.zeros_like(draws)
    means, bulk = found[0], law.bulk()
    means = means if bulk is None else torch.where(means.isnan(), bulk[0], means)
    return means, found[1].expand_as(means).nan_to_num(math.inf, math.inf)


def of_law(
    observation: BaseObservation,
    law: Reading,
    weights: Tensor,
    is_dense: bool,
    generator: Generator | None,
    turned: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The mean [R, M] and, if it ``is_dense``, the covariance, or else the variances, under the
    states' ``weights`` [R, K]. Angles may come ``turned``: as an origin and changes from it."""
    endless = None
    if all(traits.has_variance for traits in traits_of(observation)):
        values, noise = _parts(law, is_dense, generator)
    else:
        values, variances = _centres(law, generator)
        endless = median(values.detach())[:, 0].isinf(), variances.isinf().any(1)
        values, noise = values.nan_to_num(math.nan, 0.0), Noise(variances.nan_to_num(posinf=0.0))
    origin = values[:, :1].detach()
    origin, changes = turned or (origin, observation._difference(values, origin))
    shift, centred = (rule := Rule(weights, weights)).centre(transposed(changes))
    mean, noise = origin[:, 0] + shift[..., 0], noise and noise.average(weights)
    if is_dense:
        spread = rule.expect(centred, centred) + (0 if noise is None else noise.matrix()[:, 0])
    else:
        spread = rule.centre(centred.square())[0][..., 0]
        spread = spread + (0 if noise is None else noise.variances()[:, 0])
    if endless is None:
        return mean, spread
    infinite = torch.zeros_like(mean).masked_fill(endless[1], math.inf)
    return mean.masked_fill(endless[0], math.inf), spread + (
        infinite.diag_embed() if is_dense else infinite
    )


def of_belief(
    observation: BaseObservation,
    belief: Mixture,
    inputs: Tensor | None,
    count: int,
    is_dense: bool,
    generator: Generator | None,
) -> tuple[Tensor, Tensor]:
    """The same for a ``belief`` of rows, by about ``count`` points of each."""
    if isinstance(belief, Particles) and observation.angles is not None:
        belief = Gaussians.of(*weighted_moments(belief.means, belief.weights))
    if not isinstance(belief, Gaussians) or observation.angles is None:
        law, weights, _ = defined_law(observation, *belief.points(count), inputs)
        return of_law(observation, law, weights, is_dense, generator)

    # An angle may change by more than half a turn over a Gaussian, so it is followed outward.
    parts = belief.weights.shape
    each = Gaussians.of(belief.means.flatten(0, 1), belief.covs.flatten(0, 1), belief.support_key)
    inputs = None if inputs is None else inputs.repeat_interleave(parts[1], 0)
    law, weights, alive = defined_law(observation, *each.points(count), inputs)
    points, turned = fixed_points(count, each.means).expand(len(weights), -1, -1), None

    def mean_at(columns: Tensor) -> Tensor:
        return _centres(observation(each.placed(columns.mT[:, None])[:, 0], inputs), generator)[0]

    if law.marginals() is not None:
        columns = (points if alive is None else revived(points, alive)).mT
        turned = mean_at(0 * columns[..., :1]), observation._along_rays(mean_at, columns)
    means, spreads = (
        v.unflatten(0, parts)
        for v in of_law(observation, law, weights, is_dense, generator, turned)
    )
    means = means[:, :1] + observation._difference(means, means[:, :1])
    mean, cov = mixture_moments(
        means, spreads if is_dense else spreads.diag_embed(), belief.weights
    )
    return mean, cov if is_dense else diagonal(cov)
