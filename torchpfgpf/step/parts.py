"""A model's transition and observation, with all that one call can work out ahead of its steps."""

import torch
from torch import Generator, Tensor

from ..laws import Density, GaussianLaw, Law, TorchLaw
from ..models.covariance import Covariance
from ..models.functions import Map, derivative_of, traits_of
from ..models.observation import BaseObservation, GaussianObservation
from ..models.state_space import StateSpaceModel
from ..models.transition import Additive, BaseTransition, check_size
from ..numerics.angles import Angles
from ..numerics.layout import Layout
from ..numerics.linalg import eye
from ..numerics.noise import Noise, Whitener
from ..numerics.support import Support
from ..numerics.whitening import Ordering
from .unconstrained_law import unconstrained
from .unwrapped_law import continued


class SizeMismatchError(ValueError):
    """The model's observations have another size than the data's."""

    def __init__(self, size: int, layout: Layout | None = None) -> None:
        what = f"{size} components" if layout is None else f"the shape {layout}"
        super().__init__(f"the model's observations have {what}")
        self.size, self.layout = size, layout


class _Still(BaseTransition):
    _may_draw, _is_noiseless = False, True

    def _additive(self, like: Tensor) -> Additive:
        zero = like.new_zeros(1, 1, like.shape[-1])
        return Additive(self.f, eye(like.shape[-1], like), Noise(zero, zero))

    def f(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        return x


_STILL = _Still()


class Dynamics:
    """A ``model``'s transition, for states ``like`` [B, 1, D]; or, if it ``is_still``, none.

    Unless it ``is_dense``, it makes no matrices, and its laws are only to be drawn from. With a
    ``support``, its states and its laws are in the unconstrained coordinates of that.
    """

    starts_constrained = False  # Whether the states before a first step are in the user's instead.

    def __init__(
        self,
        model: StateSpaceModel,
        like: Tensor,
        is_still: bool = False,
        is_dense: bool = True,
        support: Support | None = None,
    ) -> None:
        self.is_dense, self.support = is_dense, None if is_still else support
        transition, self.is_still = _STILL if is_still else model.transition, is_still
        self.angles = Angles.of(model.angles, like)
        self.transition, self.size = transition, like.shape[-1]
        self.full_rank = transition._full_rank and support is None
        self.is_noiseless, self.derivative = transition._is_noiseless, derivative_of(transition)
        self.may_draw = transition._may_draw or any(f.draws for f in model._functions())
        self.matrix: Tensor | None = None  # [1, D, D], if f is one and the noise is fixed
        self.fixed = fixed = transition._additive(like) if is_dense else None
        self.noise_matrix: Tensor | None = None  # [1, D, D]
        if fixed is not None:
            self.fixed = fixed._replace(noise=(noise := fixed.noise.checked()))
            if self.support is None:
                self.matrix = None if fixed.matrix is None else fixed.matrix.unsqueeze(0)
                self.noise_matrix = noise.matrix()[:, 0]

    def law(
        self, x: Tensor, inputs: Tensor | None, generator: Generator | None, first: bool = False
    ) -> Law:
        if (support := self.support) is not None and not (first and self.starts_constrained):
            x = support.constrained(x)
        if self.fixed is None:
            move = self.transition if self.is_dense else self.transition._simulated
            law = move(x, inputs, generator)
        else:
            law = GaussianLaw(self.fixed.f(x, inputs), self.fixed.noise)
            check_size(law.mean.shape[-1], x, "f")
        law = law if self.angles is None else continued(law, x, self.angles)
        return law if support is None else unconstrained(law, support, generator)


class Sensors:
    """An ``observation``, for states ``like`` [B, 1, D] and all the call's data ``z`` [B, T, M].

    With a ``support``, it takes states in the unconstrained coordinates of that.
    """

    def __init__(
        self,
        observation: BaseObservation,
        like: Tensor,
        z: Tensor,
        is_dense: bool = True,
        support: Support | None = None,
    ) -> None:
        self.observation, self.size = observation, z.shape[-1]
        size = self.size
        self.is_density = False  # Whether a call has shown that the law is no `GaussianLaw`.
        is_coupled = support is not None and support.has_simplex  # Each share needs all the others.
        self.support, self.elementwise = support, observation.elementwise and not is_coupled
        self.observed = observed = None if is_coupled else observation.observed
        self.num_observed = like.shape[-1] if observed is None else len(observed)
        self.order = (
            None if observed is None or not is_dense else Ordering(observed, like.shape[-1])
        )
        self.is_gaussian = isinstance(observation, GaussianObservation)
        self.has_angles = observation.angles is not None
        traits = traits_of(observation)
        self.is_smooth = all(found.is_smooth for found in traits)
        self.has_slope = all(found.has_slope for found in traits)
        self.has_second_derivative = all(found.has_second_derivative for found in traits)
        self.takes_far_states = all(found.takes_far_states for found in traits)
        self.derivative = derivative_of(observation)
        self.readings = traits[0].readings if len(traits) == 1 else None
        self.are_inside = False  # Whether a look at the data has found them all in that support.
        self.noise: Noise | None = None  # Where it is Gaussian, and the same for every state.
        self.whitener: Whitener | None = None
        self.h: Map | None = None
        self.matrix: Tensor | None = None  # [1, M, d], if h is one and the noise is fixed
        self.stepwise: Covariance | None = None  # Where only the inputs change it.
        self.state_size, self.layout = like.shape[-1], observation._layout
        cov, plain = observation._fixed_noise(), None
        if isinstance(observation, GaussianObservation):
            plain = (
                observation if type(observation).forward is GaussianObservation.forward else None
            )
        if plain is not None and plain.cov.is_stepwise:
            self.stepwise = plain.cov
        elif cov is None or cov.size not in (None, size):
            return
        else:
            self.noise = noise = cov(like, None, size)
            self.whitener = Whitener.lasting(noise)
            self.h = plain.h if plain is not None and self.layout is None else None
        if is_dense and support is None and (matrix := observation.matrix(like)) is not None:
            matrix = matrix if observed is None else matrix.index_select(-1, observed)
            self.matrix = matrix.unsqueeze(0)

    def law(self, x: Tensor, inputs: Tensor | None) -> GaussianLaw | Density:
        x = x if self.support is None else self.support.constrained(x)
        if self.h is None or self.noise is None:
            law = self.observation(x, inputs)
        else:
            law = GaussianLaw(self.h.forward(x, inputs), self.noise)
        if law.size != self.size or (self.layout is not None and not self.layout.fits(law.layout)):
            raise SizeMismatchError(law.size, law.layout)
        if self.are_inside and isinstance(law, TorchLaw):
            law.trusted = self.readings
        if not torch.compiler.is_compiling():
            self.is_density = isinstance(law, Density)
        return law

    @property
    def is_linear(self) -> bool:
        """Whether one linearisation is exact everywhere (up to a wrap of the angles)."""
        return self.matrix is not None
