"""Keeping an ensemble's chance correlations out of its update.

The update regresses each state on the readings, over N members. Noise that has just been drawn
correlates by chance with every state, so at each step a static one would drift and lose variance.
Generalised cross-validation (Golub, Heath and Wahba, 1979) tells how well the regression predicts a
member that it has not seen. Each state is moved only so far, and keeps the variance of that error.
"""

import torch
from torch import Tensor

# A correlation counts from so many standard errors on. That of a regression with few degrees of
# freedom left is taken to have this share of them, or precise readings would never count.
_SIGNIFICANT, _LEAST_LEFT = 2.0, 1 / 16
# Choosing a state's trust is a fit too, which flatters its error. By Stein's lemma that is between
# 2 and 4 over the degrees of freedom.
_OPTIMISM = 3.0


def cross_validated(
    anomalies: Tensor, moved: Tensor, residuals: Tensor, left: Tensor, fresh: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The anomalies [..., N] after the update; the share [..., 1] of its shift that each state is
    to take; and the share of the regression's error that the new anomalies hold.

    The plain update has ``moved`` them, and its regression has these ``residuals``, with ``left``
    degrees of freedom. ``fresh`` is the new noise's share of the variance. Without any, the members
    have met the same correlations before, and the plain update stands.
    """
    count, tiny = anomalies.shape[-1] - 1, torch.finfo(anomalies.dtype).tiny ** 0.5
    # The last step's noise is still there too, and precise readings bring the slightest forward.
    fresh = (fresh * (2 - fresh) * count / left).clamp(max=1)
    unseen = residuals * (fresh * (count / left - 1))
    fit = anomalies - residuals - unseen

    # Each state in its own units. A trust t leaves it the variance 1 - 2 t hit + t^2 size.
    unit = _dot(anomalies, anomalies) + tiny
    hit = _dot(anomalies, fit) / unit
    noise = (_dot(moved, moved) - _dot(residuals, residuals)).relu()  # That of the readings.
    size = (reach := _dot(fit, fit) / unit) + noise / unit
    # The hit is shrunk by its own variance, as in James and Stein's estimate.
    eps = torch.finfo(anomalies.dtype).eps
    left = left.clamp(min=_LEAST_LEFT * count)
    doubt = _SIGNIFICANT**2 * fresh * (reach - hit * hit).relu() / left
    clarity = hit.relu().square() / (doubt + eps * eps)
    trust = (hit * (1 - 1 / clarity.clamp(min=1)) / (size + eps * eps)).clamp(0, 1)
    trust = torch.where(fresh > 0, trust, 1.0)

    # As a sum of squares, since a precise reading leaves too few digits of that difference.
    error = anomalies.lerp(residuals + unseen, trust)
    variance = _dot(error, error) + trust * trust * noise
    optimism = (
        _OPTIMISM * fresh * (clarity - 0.5).clamp(0, 1) * (1 - trust) * reach / (size + eps) / left
    )
    moved = anomalies.lerp(moved + unseen, trust)
    moved = moved * ((variance + tiny) * (1 + optimism) / (_dot(moved, moved) + tiny)).sqrt()
    return moved, trust, 1 - (1 - fresh) * trust * trust


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
