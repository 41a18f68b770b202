"""A transition's law, in the unconstrained coordinates of its states."""

from torch import Generator, Tensor

from ..laws import GaussianLaw, Law, SampledLaw
from ..numerics.noise import Noise
from ..numerics.support import Support


class _Draws(SampledLaw):
    def __init__(self, law: Law, given: Tensor, support: Support) -> None:
        super().__init__(support.matched(support.clipped(given))[0])
        self.law, self.given = law, given

    def score(self, draws: Tensor) -> Tensor | None:
        return self.law.score(self.given)


def unconstrained(law: Law, support: Support, generator: Generator | None) -> Law:
    """A ``law`` with known moments becomes a Gaussian. Any other is drawn from."""
    if (moments := law.bulk()) is None:
        return _Draws(law, law.sample(generator), support)
    mean, cov = support.matched_gaussians(moments[0], moments[1].checked().cov, not law.is_bounded)
    return GaussianLaw(mean, Noise(cov, trusted=True))
