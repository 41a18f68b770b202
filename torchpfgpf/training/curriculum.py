"""How far the forecasts of a fit go: as far as the model is ready for."""

import math
from dataclasses import dataclass

_FIRST, _GROWTH = 2, 0.5  # Steps of the horizon, and more with each update.
# A gradient has exploded at so many times the usual norm. Healthy fits stay within 3 times.
_EXPLODED = 5.0
_MEMORY = 100  # The updates that make a norm usual.


@dataclass
class Curriculum:
    """A forecast that loses the track has a gradient that explodes, and points nowhere. A few steps
    along those wreck a model for good, since every forecast is then lost. Short ones can mend it.

    So the horizon grows from the start, and is halved by each update whose gradient explodes.
    """

    limit: float = math.inf  # On the horizon, since the last explosion.
    usual: float | None = None  # The running geometric mean of the gradient's norm.

    def reached(self, horizon: int, updates: int, progress: float) -> int:
        """After so many ``updates``. A short fit is at the full ``horizon`` for its second half."""
        grown = max(_FIRST + int(_GROWTH * updates), math.ceil(2 * progress * horizon))
        return int(min(horizon, grown, self.limit))

    def note(self, norm: float, reached: int) -> None:
        """Of an update's gradient, which may be NaN, from forecasts that ``reached`` so far."""
        if norm == 0:  # The window was skipped, or had nothing to score.
            return
        usual = self.usual or norm
        is_calm = math.isfinite(norm) and norm <= _EXPLODED * usual
        self.limit = self.limit + _GROWTH if is_calm else max(reached / 2, _FIRST)
        if math.isfinite(norm):
            self.usual = usual * min(norm / usual, _EXPLODED) ** (1 / _MEMORY)
