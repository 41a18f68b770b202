"""What the filters that can smooth share."""

from dataclasses import fields, replace

from torch import Generator, Tensor

from ..backend.precision import precise_backward
from ..forecasts.forecast import checked_count
from ..forecasts.paths import read_along
from ..forecasts.readings import belief_of, predictable, readings_of
from ..loop import arguments
from ..loop.arguments import Sequences
from ..loop.call import Finished
from ..loop.missing_inputs import filled
from ..loop.results import Estimate, Smoothed, as_given
from ..loop.run import SaveOptions
from ..loop.state import FilterState
from ..models.structure import Structured
from ..models.values import ArrayLike
from .base import Filter


class Smoother(Filter):
    _for_smoothing = SaveOptions(smoothing=True)

    def _backward(
        self, run: Finished, data: Sequences, count: int | None, generator: Generator | None
    ) -> tuple[Estimate, Tensor | None]:
        """Each step's belief given all the observations, and ``count`` paths [B, T, S, D]."""
        raise NotImplementedError

    @precise_backward
    def smooth(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int | None = None,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> Smoothed:
        """Like calling the filter, but each step's belief uses all the observations.

        The result's ``observations`` are what the sensors would read, which imputes missing ones.
        With ``num_samples``, both have so many whole paths as their ``samples``.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        count = checked_count(self, num_samples, data.z)
        with arguments.running(data, generator):
            run = self._for_backward(data, state, generator, parallel, progress)
            found, paths = self._backward(run, data, count, generator)
            found = replace(found, _draws=None if paths is None else paths.mT)
            readings = self._readings(found, data, paths, generator)
            own = {field.name: getattr(found, field.name) for field in fields(found)}
            return as_given(
                Smoothed(**run.report(), **own, components=None, _readings=readings), data
            )

    @precise_backward
    def sample_paths(
        self,
        z: Structured,
        inputs: Structured | None = None,
        lengths: ArrayLike | None = None,
        generator: Generator | None = None,
        *,
        num_samples: int = 1,
        state: FilterState | None = None,
        parallel: bool | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Draw whole paths [num_samples, B, T, D] of the state, given all the observations.

        They are the ``samples`` of `smooth`, without any readings.
        """
        data = arguments.sequences(self.model, z, inputs, lengths)
        count = checked_count(self, num_samples, data.z[..., :0])
        with arguments.running(data, generator):
            run = self._for_backward(data, state, generator, parallel, progress)
            paths = self._backward(run, data, count, generator)[1]
        assert paths is not None
        return paths.movedim(2, 0) if len(data.given_shape) == 3 else paths[0].movedim(1, 0)

    def _for_backward(
        self,
        data: Sequences,
        state: FilterState | None,
        generator: Generator | None,
        parallel: bool | None,
        progress: bool,
    ) -> Finished:
        self._check_memory(data.z, 6, self._for_smoothing)
        return self._run(data, state, generator, self._for_smoothing, parallel, progress)

    def _readings(
        self, found: Estimate, data: Sequences, paths: Tensor | None, generator: Generator | None
    ) -> object:
        """Their estimates; or, where no draws are wanted, what those can be made from later."""
        first = filled(None if data.inputs is None else data.inputs[:, 0])
        law = self.model.observation(found.mean[:, :1].detach(), first)
        layout, is_predictable = predictable(law)
        if not is_predictable:
            return None
        if layout is not None and layout.names != getattr(data.layouts[0], "names", None):
            data = data._replace(  # Labels are left out.
                z=data.z[..., : sum(layout.sizes())], layouts=(layout, data.layouts[1])
            )
            self.model._arrange(layout, data.z.shape[-1], data.layouts[1])
        readings = readings_of(self, belief_of(found), data)
        return readings if paths is None else read_along(readings, paths, generator, False)
