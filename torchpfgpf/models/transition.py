"""How the state moves: the law of x_t given x_{t-1}."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from ..backend.generators import as_global
from ..backend.validation import unvalidated
from ..laws import GaussianLaw, Law, SampledLaw, law_of
from ..numerics.noise import Noise
from .covariance import Covariance, CovarianceLike
from .functions import Map, UserFunction, for_each
from .values import ArrayLike


class Additive(NamedTuple):
    """A transition that adds one Gaussian noise to ``f(x, inputs)``, whatever those are."""

    f: Callable[[Tensor, Tensor | None], Tensor]
    matrix: Tensor | None  # [D, D], if f is one
    noise: Noise


class BaseTransition(nn.Module):
    """Called on states [B, K, D], inputs [B, U] and a generator, it returns a `Law`."""

    _may_draw = True  # Whether a call may use the generator.
    _reads_inputs = False  # Whether it does so itself, apart from the user's callables.

    @property
    def _full_rank(self) -> bool:
        """Whether the noise is known to reach every direction."""
        return False

    @property
    def _is_noiseless(self) -> bool:
        """Whether it is known that there is no noise."""
        return False

    def _additive(self, like: Tensor) -> Additive | None:
        """Its parts for states ``like`` [B, 1, D], if it has that form."""
        return None

    def _simulated(self, x: Tensor, inputs: Tensor | None, generator: Generator | None) -> Law:
        """A law that is only to be drawn from, and makes no matrix of states by states."""
        return self(x, inputs, generator)

    def matrix(self, like: Tensor) -> Tensor | None:
        """F, if the mean is ``F x`` and the noise does not depend on the state."""
        parts = self._additive(like)
        return None if parts is None else parts.matrix


def check_size(size: int, x: Tensor, name: str) -> None:
    if size != x.shape[-1]:
        raise ValueError(f"`{name}` gives {size} coordinates, but the state has {x.shape[-1]}")


class GaussianTransition(BaseTransition):
    """``x_t = f(x_{t-1}) + N(0, cov)``.

    Args:
        f: a number, a dense or sparse matrix [D, D], or a callable or module from [..., D] to
            [..., D].
        cov: a number, variances, a matrix (which may be singular), a callable of the state
            that returns one of these, or a `LearnableCovariance`.
    """

    _may_draw = False

    def __init__(self, f: ArrayLike | Callable[..., Tensor], cov: CovarianceLike) -> None:
        super().__init__()
        self.f = Map(f, "f")
        self.cov = Covariance(cov, "cov")

    @property
    def _full_rank(self) -> bool:
        return self.cov.full_rank

    @property
    def _is_noiseless(self) -> bool:
        return self.cov.is_zero and type(self).forward is GaussianTransition.forward

    def _additive(self, like: Tensor) -> Additive | None:
        if self.cov.function is not None or type(self).forward is not GaussianTransition.forward:
            return None
        if (matrix := self.f.matrix(like)) is not None:
            check_size(len(matrix), like, "f")
        return Additive(self.f.forward, matrix, self.cov(like, None, like.shape[-1]))

    def forward(self, x: Tensor, inputs: Tensor | None, generator: Generator | None = None) -> Law:
        mean = self.f(x, inputs)
        check_size(mean.shape[-1], x, "f")
        return GaussianLaw(mean, self.cov(x, inputs, x.shape[-1]))


class Transition(BaseTransition):
    """``x_t ~ fn(x_{t-1})``, for any distribution.

    Args:
        fn: maps states [..., D] to a ``torch.distributions.Distribution`` over [..., D]. A
            transition that can only be sampled may return the draws themselves.
    """

    def __init__(self, fn: Callable[..., Distribution | Tensor]) -> None:
        super().__init__()
        self.fn = UserFunction(fn, "fn")

    @property
    def _may_draw(self) -> bool:  # type: ignore[override]
        is_plain = type(self).forward is Transition.forward
        return not (is_plain and self.fn.traits is not None and self.fn.traits.has_moments)

    def forward(self, x: Tensor, inputs: Tensor | None, generator: Generator | None = None) -> Law:
        with as_global(generator):
            given = unvalidated(x, self.fn, x, inputs)
        if isinstance(given, Tensor):
            draws = for_each(given, x, "transition").flatten(2)
            check_size(draws.shape[-1], x, "transition")
            return SampledLaw(draws)
        law = law_of(given, x, "transition", self.fn.form == "flat")
        check_size(law.size, x, "transition")
        return law
