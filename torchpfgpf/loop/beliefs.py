"""Beliefs as ``torch.distributions``."""

from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from ..numerics.linalg import psd_factor


def gaussian(mean: Tensor, cov: Tensor) -> MultivariateNormal:
    """Unchecked, so that a singular covariance can still be drawn from."""
    return MultivariateNormal(mean, scale_tril=psd_factor(cov), validate_args=False)


def gaussian_sum(weights: Tensor, means: Tensor, covs: Tensor) -> MixtureSameFamily:
    choice = Categorical(weights, validate_args=False)
    return MixtureSameFamily(choice, gaussian(means, covs), validate_args=False)
