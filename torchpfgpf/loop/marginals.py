"""What results and states share: quantiles, intervals and densities."""

from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from ..models.values import ArrayLike, as_tensor
from ..numerics.support import Support
from .beliefs import Gaussians, Mixture, gaussian


class Marginals:
    mean: Tensor
    std: Any
    cov: Any
    # A `Mixture`, or the readings of one. Without it the moments are all that is known.
    _shape: Any
    _support_key: str | None

    @property
    def distribution(self) -> Distribution:
        """The belief as a ``torch.distributions`` object: a Gaussian or a `PFGSPF`'s mixture, in
        the unconstrained coordinates of any ``support``. For particles and for readings it is the
        Gaussian with their moments; `log_prob` and `quantile` have their true shape."""
        if isinstance(shape := self._shape, Gaussians):
            return shape.distribution()
        if self.cov is None:
            return Independent(Normal(self.mean, self.std, validate_args=False), 1)
        return gaussian(self.mean, self.cov)

    def quantile(self, q: float | ArrayLike) -> Tensor:
        """Each coordinate's, shaped as ``mean``. Several levels ``q`` add a first axis."""
        levels = as_tensor(q, "q").detach().cpu().double()
        if levels.ndim > 1 or not levels.numel() or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"`q` must be one or more numbers between 0 and 1, not {q}")
        shape, mean, std = self._shape, self.mean, self.std
        if shape is not None and not shape.is_gaussian():
            found = shape.quantiles(levels.flatten().to(mean.dtype).to(mean.device))
            return found.movedim(-1, 0).reshape(levels.shape + mean.shape)
        scores = [NormalDist().inv_cdf(level) for level in levels.flatten().tolist()]
        if self._support_key is None:
            found = torch.stack([mean + score * std for score in scores])
        else:
            support = Support.of(self._support_key).coordinatewise()
            mean, std = support.matched(mean.unsqueeze(-2), std.unsqueeze(-2))
            found = torch.stack([support.constrained(mean + score * std) for score in scores])
        return found.reshape(levels.shape + self.mean.shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of each coordinate's central interval."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, not {level}")
        low, high = self.quantile(
            torch.tensor([0.5 - level / 2, 0.5 + level / 2], dtype=torch.float64, device="cpu")
        )
        return low, high

    def log_prob(self, value: ArrayLike) -> Tensor:
        """The log-density of ``value``, which is shaped as ``mean``; one number for each step.

        A reading that is NaN is left out. Particles are smoothed by a kernel.
        """
        given = as_tensor(value, "value").to(self.mean)
        if self.mean.shape[-1] == 1 and given.shape == self.mean.shape[:-1]:
            given = given.unsqueeze(-1)
        if given.shape != self.mean.shape:
            raise ValueError(
                f"`value` must have the shape {tuple(self.mean.shape)}, not {tuple(given.shape)}"
            )
        if isinstance(self._shape, Mixture):  # Draws of images are flat.
            given = given.reshape(self._shape.means[..., 0, :].shape)
        return (self.distribution if self._shape is None else self._shape).log_prob(given)
