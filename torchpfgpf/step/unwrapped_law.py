"""A transition's law, without the jumps that come from wrapping its angles."""

import torch
from torch import Generator, Tensor

from ..laws import GaussianLaw, Law, SampledLaw, TorchLaw
from ..numerics.angles import Angles
from ..numerics.noise import Noise


class _ContinuedLaw(TorchLaw):
    def __init__(self, law: TorchLaw, angles: Angles) -> None:
        super().__init__(law.distribution, law.like, law.is_flat)
        self.angles = angles

    def bulk(self) -> tuple[Tensor, Noise] | None:
        found = super().bulk()
        return None if found is None else (self.angles.continued(found[0], self.like), found[1])

    def sample(self, generator: Generator | None) -> Tensor:
        draws, mean = super().sample(generator), self._property("mean")
        if mean is None:
            return self.angles.continued(draws, self.like)
        mean = self._rows(mean)
        # A draw turns with its mean. Only a circular distribution wraps the draws themselves.
        if isinstance(self.distribution, torch.distributions.VonMises):
            draws = self.angles.near(draws, mean)
        return draws + (self.angles.continued(mean, self.like) - mean).detach()

    def log_prob(self, value: Tensor, present: Tensor | None) -> Tensor:
        mean = self._property("mean")
        if mean is None:
            return super().log_prob(value - self.angles.turns(value), present)
        mean = self._rows(mean)
        value = value - (self.angles.continued(mean, self.like) - mean).detach()
        return super().log_prob(value, present)


def continued(law: Law, x: Tensor, angles: Angles) -> Law:
    """The ``law`` of the successors of ``x``, as if the transition never wrapped its ``angles``."""
    if isinstance(law, TorchLaw):
        return _ContinuedLaw(law, angles)
    if isinstance(law, GaussianLaw):
        return GaussianLaw(angles.continued(law.mean, x), law.noise)
    return SampledLaw(angles.continued(law.sample(None), x))
