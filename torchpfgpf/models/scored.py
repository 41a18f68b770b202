"""An observation that is known only by a score."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import torch
from torch import Generator, Tensor

from ..laws import Density, is_whole
from ..numerics.layout import Layout
from .functions import UserFunction
from .observation import BaseObservation


class LogLikelihood(BaseObservation):
    """``log p(z_t | x_t) = fn(x_t, z_t)``, for a score with no distribution, such as a learned one.

    The score need not be normalised, and the filter's log-likelihood then is not either. Nothing
    can be simulated or forecast from it but states, and the Kalman filters cannot use it.

    Args:
        fn: ``fn(x, z)`` or ``fn(x, z, u)`` gives [B, N] for states [B, N, D]. ``z`` is [B, 1, ...],
            or a dict of such, and so is ``u``: they broadcast against ``x``.
        observed: as for `GaussianObservation`.
    """

    def __init__(self, fn: Callable[..., Tensor], *, observed: Sequence[int] | None = None) -> None:
        super().__init__(None, observed, None, False)
        self.fn = UserFunction(fn, "fn", scores=True)

    def _arrange(self, layout: Layout | None, size: int | None) -> None:
        super()._arrange(layout or (None if size is None else Layout.of((size,))), size)

    def forward(self, x: Tensor, inputs: Tensor | None) -> Density:
        return Score(self.fn, x, inputs, self._layout)


class Score(Density):
    def __init__(
        self, fn: UserFunction, x: Tensor, inputs: Tensor | None, layout: Layout | None
    ) -> None:
        self.fn, self.x, self.inputs, self.layout = fn, x, inputs, layout
        self.size = 1 if layout is None else sum(layout.sizes())

    def moments(self) -> None:
        return None

    def guide(self) -> None:
        return None

    def sample(self, generator: Generator | None) -> NoReturn:
        raise TypeError(
            "a LogLikelihood has no distribution to draw observations from, or to predict them by"
        )

    def has_marginal(self, present: Tensor) -> Tensor:
        return is_whole(present, self.size)

    def terms(self, value: Tensor, present: Tensor | None) -> Tensor:
        assert self.layout is not None
        if present is not None:
            # A real observation stands in for a missing one, whose score could be NaN.
            seen, rows = present[:, 0].all(-1), torch.arange(len(value), device=value.device)
            value = value[torch.where(seen, rows, seen.byte().argmax())]
        z = self.layout.nested(value[:, :1], typed=True)
        score, lead = self.fn(self.x, self.inputs, z), self.x.shape[:2]
        if not isinstance(score, Tensor) or score.shape not in (lead, (*lead, 1)):
            found = tuple(score.shape) if isinstance(score, Tensor) else type(score).__name__
            raise ValueError(
                f"a LogLikelihood's `fn` must give one number for each state, {tuple(lead)}, but "
                f"gave {found}; sum over the components of z"
            )
        score = score.reshape(lead).to(self.x.dtype)
        return score if present is None else score.masked_fill(~seen.unsqueeze(-1), 0.0)
