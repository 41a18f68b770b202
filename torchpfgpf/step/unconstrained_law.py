"""A transition's law, in the unconstrained coordinates of its states."""

import torch
from torch import Generator, Tensor
from torch.distributions import LogNormal

from ..laws import GaussianLaw, Law, SampledLaw, TorchLaw
from ..numerics.noise import Noise
from ..numerics.support import Support


class _Draws(SampledLaw):
    def __init__(self, law: Law, given: Tensor, support: Support) -> None:
        super().__init__(support.matched(support.clipped(given))[0])
        self.law, self.given = law, given

    def score(self, draws: Tensor) -> Tensor | None:
        return self.law.score(self.given)


class _Shaped(TorchLaw):
    """Independent coordinates whose densities keep their shape, beside a ``matched`` Gaussian. One
    that reaches beyond a bound is folded back there, since a density can hold no mass on it."""

    def __init__(self, law: TorchLaw, matched: GaussianLaw, support: Support) -> None:
        super().__init__(law.distribution, law.like, law.is_flat)
        self.law, self.matched, self.support = law, matched, support

    def moments(self) -> tuple[Tensor, Noise]:
        return self.matched.moments()

    def bulk(self) -> tuple[Tensor, Noise]:
        return self.matched.moments()

    def sample(self, generator: Generator | None) -> Tensor:
        return _Draws(self.law, self.law.sample(generator), self.support).draws

    def score(self, draws: Tensor) -> None:
        return None

    def terms(self, value: Tensor, present: Tensor | None) -> Tensor:
        found = self.law.terms(x := self.support.constrained(value), None)
        for _, bound, has in () if self.law.is_bounded else self.support.sides(x):
            found = torch.where(has, found.logaddexp(self.law.terms(2 * bound - x, None)), found)
        return found + self.support.log_slopes(value)


def unconstrained(law: Law, support: Support, generator: Generator | None) -> Law:
    """A ``law`` with known moments gets a Gaussian that matches them. Any other is drawn from."""
    if (moments := law.bulk()) is None:
        return _Draws(law, law.sample(generator), support)
    mean, cov = support.matched_gaussians(moments[0], moments[1].checked().cov, not law.is_bounded)
    matched = GaussianLaw(mean, Noise(cov, trusted=True))
    if not isinstance(law, TorchLaw) or type(law.distribution) is LogNormal or support.has_simplex:
        return matched
    return _Shaped(law, matched, support) if law.is_shaped and law.joint_size == 1 else matched
