"""Linear-Gaussian models by an associative scan, where that pays and keeps its digits."""

import torch
from torch import Tensor

from ..backend.device_sync import can_read
from ..backend.internals import in_transform
from ..loop.chunks import chunk_size, largest_array
from ..loop.history import Segment, Series
from ..loop.run import Run
from ..numerics.kalman_scan import LinearModel, filtered
from ..numerics.linalg import diagonal, outer, psd_factor
from ..numerics.roots import factor_of
from ..numerics.trees import each
from ..step.interface import METHODS, Belief, Regression
from ..step.parts import Sensors
from .convergence import distance
from .linear_model import may_be_linear, system_of

# The scan's errors stay within so many standard deviations.
_TOLERANCE = 1e-5


def by_associative_scan(run: Run, is_asked: bool) -> None:
    """Take the ``run``'s steps if its model is linear.

    Single steps take over where the scan is not sound: for their square-root form after a diffuse
    prior, and to name a failure. Each time they go twice as far, which bounds the waste.
    """
    filter, z = run.filter, run.data.z
    (batch, steps, sensors), size = z.shape, filter.model.state_size
    numbers = batch * size * max(size, sensors)
    # The scan does twice the arithmetic, and calls operators for each reading.
    pays = steps >= 8 * (sensors + 4) and 256 * numbers <= largest_array(z.device)
    has_float64 = z.device.type in ("cpu", "cuda")
    if not (pays or is_asked) or not has_float64 or not can_read(z) or in_transform():
        return
    like = run.belief.mean.unsqueeze(1)
    if not may_be_linear(filter.model) or not filter._is_kalman(
        Sensors(filter.model.observation, like, z)
    ):
        return
    run.stepwise(int(run.first and filter.model.prior._is_heavy))
    alone = size
    while run.left > 1:
        count = chunk_size(run.left, -(-numbers // 4), z.device)
        if (found := system_of(filter.model, run.ahead(count), run.belief)) is None:
            break
        segment = _scanned(run, *found)
        if segment is not None:
            run.take(segment)
            run.is_scanned = run.has_looked = True
        if segment is None or segment.columns.mean.shape[1] < count:
            run.stepwise(alone)
            alone *= 2


def _scanned(run: Run, system: LinearModel, peaks: Tensor, is_known: Tensor) -> Segment | None:
    """As many steps of the ``system`` as are sound. ``peaks`` [B, T] are the log-densities of its
    noise at zero, and ``is_known`` [T] says where it stands for the model."""
    before, saves, dtype = run.belief, run.saves, run.data.z.dtype
    cov = before.cov.double()
    if before.root is not None and dtype != torch.float64:
        cov = outer(factor_of(before.cov, *before[3:]).double())
    if not cov.requires_grad and (cov == cov[:1]).all():
        cov = cov[:1]
    found, length, *starts = filtered(system, before.mean.double().unsqueeze(-1), cov)
    nis = found.residual.square().sum((2, 3))
    terms = peaks - found.spread.log().sum((2, 3)) - nis / 2

    # An update loses as many digits as it shrinks a variance by. Those of a prior's are remembered.
    lost = found.spread.detach().amax((0, 2, 3)).square() * torch.finfo(torch.float64).eps
    lost[: cov.shape[-1] * run.first] /= _TOLERANCE
    is_sound = is_known & (lost < _TOLERANCE) & (terms + found.mean.sum((2, 3))).isfinite().all(0)
    mean, own, other, ends = (
        v.expand(len(terms), *v.shape[1:]).flatten(0, 1)
        for v in (*(v[:, 1:] for v in starts), *(v[:, length - 1 : -1 : length] for v in found[:2]))
    )
    gaps = distance((other - mean)[..., 0], mean[..., 0], own, ends, _TOLERANCE)
    is_sound[length::length] &= (gaps <= 1).view(len(terms), -1).all(0)
    if not is_sound.all():
        # A NaN would reach the gradient from the later steps, so they must not be run at all.
        count = int((~is_sound).nonzero()[0])
        parts = each(lambda v: v[:, :count], (system, peaks))
        return _scanned(run, *parts, is_known[:count]) if count > 1 else None

    batch, steps = terms.shape
    mean, active = found.mean[..., 0], run.ahead(steps).active
    covs = found.cov.expand(batch, -1, -1, -1)
    last = -1 if active is None else active.sum(-1) - 1
    rows = torch.arange(batch, device=mean.device)
    belief = Belief(mean[rows, last], covs[rows, last], {}, psd_factor(covs[rows, last]))
    zero = terms.new_zeros(batch, steps, dtype=dtype)

    def rounded(value: Tensor) -> Tensor:
        return value.to(dtype).expand(batch, steps, *value.shape[2:]).contiguous()

    def columns(mean: Tensor, cov: Tensor, terms: Tensor, nis: Tensor) -> Series:
        spread, code = cov if saves.keep_cov else diagonal(cov), zero.long()
        ess, method = zero + run.filter.num_particles, code + METHODS.index("kalman")
        mean, spread, terms, nis = map(rounded, (mean, spread, terms, nis.detach()))
        return Series(mean, spread, terms, nis, ess, zero, code, method, 0 * zero, code > 0, [])

    regression = predicted = None
    if saves.smoothing or saves.predicting:
        origin = torch.cat([before.mean.double().unsqueeze(1), mean[:, :-1]], 1)
        earlier = torch.cat([cov.expand_as(found.cov[:, 0]).unsqueeze(1), found.cov[:, :-1]], 1)
        ahead = (system.move @ origin.unsqueeze(-1) + system.drift)[..., 0]
        slope = system.move @ (factor := psd_factor(earlier))
        if saves.smoothing:
            regression = each(rounded, Regression(origin, ahead, factor, slope, system.noise))
        if saves.predicting:
            predicted = columns(ahead, outer(slope) + system.noise, zero, zero)
    run.is_blank = run.is_blank and bool(run.ahead(steps).z.isnan().all())
    belief = each(lambda v: v.to(dtype), belief)
    segment = Segment(columns(mean, found.cov, terms, nis), regression, predicted, belief)
    return segment.held(active, before)
