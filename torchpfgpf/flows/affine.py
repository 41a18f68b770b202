"""A flow that is one affine map, as that of a linear observation is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.frame import Centring, Frame
from ..numerics.linalg import eye
from ..numerics.small import product, scaled_product, summed


class AffineMap(NamedTuple):
    """``xi = mean + root @ eta``, in the coordinates of the predictive's frame."""

    mean: Tensor  # [B, d, 1]
    root: Tensor  # [B, d, d]
    inverse: Tensor  # [B, d, d]
    log_shrink: Tensor  # [B, 1]; minus the log-determinant

    @staticmethod
    def identity(frame: Frame) -> "AffineMap":
        zero = frame.mean.new_zeros(len(frame.mean), frame.size(), 1)
        unit = eye(frame.size(), zero).expand(len(zero), -1, -1)
        return AffineMap(zero, unit, unit, zero[:, 0])

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean [B, d] and the covariance of the image of N(0, I)."""
        return self.mean[..., 0], self.root @ self.root.mT

    def centring(self) -> Centring:
        """That of the Gaussian likelihood whose posterior is the image."""
        identity = eye(self.root.shape[1], self.root)
        return Centring(scaled_product(self.root, self.root.mT, -1, identity), self.mean)

    def back(self, xi: Tensor) -> Tensor:
        return product(self.inverse, xi - self.mean)

    def log_gain(self, xi: Tensor, eta: Tensor) -> Tensor:
        """The log-density [B, N] of the image of N(0, I), less that of N(0, I), at ``xi``."""
        squares = summed(torch.addcmul(xi * xi, eta, eta, value=-1))
        return torch.add(self.log_shrink, squares, alpha=0.5)
