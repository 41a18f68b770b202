"""Proposals for both ends of a step, whose weights see through the transition.

With the last belief N(m, L L'), a step is a function of standard normal ``u = (e, w)``:

    x_{t-1} = m + L e,      x_t = f(x_{t-1}) + sqrt(Q) w.

So the flow moves ``u``, and its observation is h after f. Nothing here needs Q to be definite.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..flows.flow import Flow
from ..laws import Density, GaussianLaw, Law, TorchLaw
from ..models.prior import DistributionPrior
from ..numerics import derivatives
from ..numerics.frame import Frame
from ..numerics.linalg import (
    diagonal,
    eye,
    jitter,
    log_volume,
    matvec,
    outer,
    psd_factor,
    select,
    times,
    whiten,
)
from ..numerics.noise import LOG_2PI, Noise, Whitener
from ..numerics.small import placed, product
from ..numerics.tables import VOID
from ..problem.domain import Successors
from ..problem.likelihood import Likelihood
from ..problem.step import Regression, Step, Update
from .gaussian import log_ratio
from .mixture import flow_mixture

# One path in five is drawn from the belief and the transition alone. It bounds the weights, and
# finds what the flow, which follows one line through f, has overlooked.
_UNGUIDED = 4


class Paths(NamedTuple):
    """Pairs of states, drawn from a proposal."""

    before: Tensor  # [B, N, D]
    after: Tensor  # [B, N, D]
    alive: Tensor | None  # [B, N]; whether f is defined there. None if it is known to be.
    log_ratio: Tensor  # [B, N]; their log-density, less that under the belief and the transition


def looked_back(line: Regression, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What the ``line`` says of its ``e``, once the later state is known to be N(mean, cov).

    Returns the mean [B, D] of ``e``, its covariance, and its gain by the later state.
    """
    identity = eye(mean.shape[-1], mean)
    root = psd_factor(outer(line.slope) + line.noise)
    gain = whiten(root, line.slope.mT) @ whiten(root, identity.expand_as(root)).mT
    # Joseph's form: a sum of covariances, where the textbook has a difference.
    spread = outer(identity - gain @ line.slope) + outer(gain @ psd_factor(line.noise + cov))
    return matvec(gain, mean - line.mean), spread, gain


def one_path_flow(
    step: Step, update: Update, line: Regression, prior: DistributionPrior | None = None
) -> Paths:
    """Move ``e`` to where the ``line`` and its ``update`` put it, and then each ``w`` for its own
    value of f. The last state has the ``prior``, if one is given, and else the line's Gaussian."""
    assert step.draws is not None
    size, count = step.draws.paired.shape[1:]
    normals = step.draws.doubled().paired
    spare = math.ceil(count / (2 * _UNGUIDED))
    stay = normals.unflatten(-1, (2, -1))[..., :spare].flatten(-2)
    shift, cov, _ = looked_back(line, update.mean, update.cov)
    shift, root = shift.unsqueeze(-1), _definite_factor(cov)
    unguided = stay[:, :size]
    if prior is not None:
        drawn = prior(stay[:, :1].mT).sample(step.generator)
        unguided = whiten(line.factor, drawn - line.origin.unsqueeze(1)).mT
    e = torch.cat([product(root, normals[:, :size], shift), unguided], -1)
    before = placed(line.origin, line.factor, e)
    gain = -0.5 * whiten(root, (e - shift).mT).square().sum(-1) - log_volume(root)
    if prior is None:
        gain = gain + 0.5 * e.square().sum(1)
    else:
        log_prior = prior.log_prob(before).clamp(min=VOID) + log_volume(line.factor)
        gain = gain - log_prior - 0.5 * size * LOG_2PI

    law, after, noise, alive = _successors(step, before)
    w = None
    if not step.dynamics.is_noiseless:
        factor = noise.factor()
        factor = torch.diag_embed(factor) if noise.is_diagonal else factor
        centres, sharpness = _noise_given(step, line, update, after, factor)
        moved = _solved(sharpness, normals[:, size:].mT) + centres[:, :count]
        w = torch.cat([moved, stay[:, size:].mT], 1)
        nu = times((w - centres).unsqueeze(2), sharpness).squeeze(2)
        gain = gain + 0.5 * (w.square() - nu.square()).sum(-1) + diagonal(sharpness).log().sum(-1)
    return _paths(before, law, after, noise, alive, w, log_ratio(gain, 2 * spare / e.shape[-1]))


def _noise_given(
    step: Step, line: Regression, update: Update, means: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior of ``w`` at each of the ``means`` [B, N, D] of a noise with ``factor``: its
    mean, and the factor [B, K, D, D] of its precision.

    The likelihood is taken to be the ratio of the ``update`` to its predictive. That is exact if
    it is Gaussian, and needs no line through h.
    """
    frame = step.frame(line.mean, outer(line.slope) + line.noise)
    block, identity = frame.block(), eye(frame.size(), means)
    cov = whiten(block, whiten(block, frame.seen(frame.seen(update.cov), -2)).mT)
    cov = cov + torch.diag_embed((diagonal(block) == 0).to(cov.dtype))
    sharpen = whiten(_definite_factor(cov), identity.expand_as(cov))
    xi, centre = frame.coordinates(means), frame.coordinates(update.mean.unsqueeze(1))
    pull = xi + (centre - xi) @ sharpen @ sharpen.mT

    rows = frame.seen(factor.mT).expand(len(means), -1, -1, -1)
    rows = whiten(block, rows.flatten(1, 2)).unflatten(1, rows.shape[1:3])
    identity = eye(means.shape[-1], means)
    precision = identity - outer(rows) + outer(rows @ sharpen.unsqueeze(1))
    # Noise that is wider than its average may outgrow a ratio that bends upward.
    is_proper = torch.linalg.cholesky_ex(precision.detach())[1] == 0
    sharpness = torch.linalg.cholesky_ex(select(is_proper, precision, identity))[0]
    drive = times(pull.unsqueeze(2), rows.mT).squeeze(2) * is_proper.unsqueeze(-1)
    if sharpness.shape[1] == 1:
        half = whiten(sharpness[:, 0], drive)
    else:
        half = whiten(sharpness, drive.unsqueeze(2)).squeeze(2)
    return _solved(sharpness, half), sharpness


def _solved(factor: Tensor, rows: Tensor) -> Tensor:
    """``rows`` [B, n, D] times the inverse of a lower ``factor``: one for all, or one for each."""
    count, rows = rows.shape[1], rows.unsqueeze(1 if factor.shape[1] == 1 else 2)
    solved = torch.linalg.solve_triangular(factor[:, :count], rows, upper=False, left=False)
    return solved.flatten(1, 2)


def _definite_factor(cov: Tensor) -> Tensor:
    """For a covariance in units of its prior's, where a variance of zero can only be rounding."""
    return psd_factor(cov + jitter(cov.dtype, 2) ** 2 * eye(cov.shape[-1], cov))


def many_path_flows(
    step: Step, line: Regression, flow: Flow, anchors: int, particles: int, pathwise: bool
) -> Paths:
    """Draw ``u`` from a mixture of flows. Only with ``pathwise`` has it a gradient."""
    assert step.draws is not None
    (batch, size), draws = line.mean.shape, step.draws
    if not step.dynamics.is_noiseless:
        size, draws = 2 * size, draws.doubled()
    unit = eye(size, line.mean).expand(batch, -1, -1)
    frame = Frame(line.mean.new_zeros(batch, size), unit, None, None)
    inner = step._replace(likelihood=_Through(step, line), draws=draws)
    with torch.set_grad_enabled(pathwise and torch.is_grad_enabled()):
        mixture = flow_mixture(inner, flow, frame, anchors, particles)
        cover = mixture.log_ratio()
    before, w = _split(line, mixture.points)
    return _paths(before, *_successors(step, before), w, cover)


def _paths(
    before: Tensor,
    law: Law,
    means: Tensor,
    noise: Noise,
    alive: Tensor | None,
    w: Tensor | None,
    cover: Tensor,
) -> Paths:
    """Add the noise. It stands in for any other with its moments, unless that has bounds."""
    if w is None:
        return Paths(before, means, alive, cover)
    after = means + noise.colour(w)
    if isinstance(law, TorchLaw) and law.bounds() is not None:
        stand_in = -0.5 * (w.square() + LOG_2PI + noise.cov.log()).sum(-1)
        cover = cover + stand_in - law.log_prob(after, None).clamp(min=VOID)
    return Paths(before, after, alive, cover)


def _split(line: Regression, u: Tensor) -> tuple[Tensor, Tensor | None]:
    size = line.mean.shape[-1]
    before = placed(line.origin, line.factor, u[..., :size].mT)
    return before, None if u.shape[-1] == size else u[..., size:]


def _successors(step: Step, x: Tensor) -> tuple[Law, Tensor, Noise, Tensor | None]:
    found, alive = Successors.of(step, x), None
    if not found.are_finite(step):
        alive = found.defined()
        found = found.only(step, x, alive)
    assert found.noise is not None
    return found.law, found.values, found.noise, alive


class _Through(Likelihood):
    """The likelihood as a function of ``u``."""

    is_linear = is_elementwise = False

    def __init__(self, step: Step, line: Regression) -> None:
        own = step.likelihood
        super().__init__(own.sensors, own.z, own.present, own.inputs, own.blank)
        self.step, self.line = step, line

    def law(self, x: Tensor) -> GaussianLaw | Density:
        before, w = _split(self.line, x)
        moments = self.step.transition(before).moments()
        assert moments is not None
        return super().law(moments[0] if w is None else moments[0] + moments[1].colour(w))

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor, Whitener] | None:
        whitener, mean = self.fixed, None
        if whitener is None:
            if (guide := self.guide(x)) is None:
                return None
            mean, whitener = guide[0], self.whitener(guide[1])
        return *derivatives.linearise(self.guide_mean, x, self.size, value=mean), whitener
