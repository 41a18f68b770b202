"""A system of which nothing is known but recordings of its readings, and of any inputs.

In standardised units, with small networks g and s,

    x_t = limited(x_{t-1} + change * (A (x_{t-1}, u_t) + g(x_{t-1}, u_t))) + noise,
    z_t = clipped(C x_t + s(x_t)) + noise.

The sensors read only as many coordinates as there are sensors. So s can bend as a sensor does, but
cannot stand in for the dynamics. Only in a system that saturates are the states limited, each by
two learned stops. A smooth network would blur those, and may run past them. A reading is clipped
where it rests in the data. Left to s, that flat part may fold back, and the state is then lost.
"""

import copy
import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..backend.device_sync import on_host
from ..errors import LimitError
from ..models.covariance import LearnableCovariance
from ..models.observation import GaussianObservation
from ..models.prior import Gaussian
from ..models.state_space import StateSpaceModel
from ..models.transition import GaussianTransition
from ..models.values import Series, positive_int
from .calibration import noises
from .dead_times import LONGEST, Delayed, likeliest
from .likelihood import by_likelihood
from .networks import NeuralDynamics, NeuralSensors
from .recordings import Recordings
from .selection import Choice, Search, simulation_error, whole_records
from .stops import no_stops, stops
from .subspace import linear_order

# The first noises, as standard deviations: in typical changes of a step, and of a whole reading.
_PROCESS_NOISE, _READING_NOISE = 0.25, 0.1
# Up to so many steps, the weights decay at this rate. More data need less of that. From 0.1 to 1
# did about as well on held-out parts of a real record, and low ones best on a simulated one.
_DOUBT, _DECAY = 1000, 0.3
# `identify` has one penalty for all weights, under which smaller features bend the less. A bend in
# the inputs alone cannot make a simulation unstable, so half of the units may start as sharp ones
# of those. The sensors' did best on held-out parts of a real record, the others on simulated ones.
_STIFF_SENSOR, _STIFF_STATES, _SHARP_INPUTS = 0.3, 0.5, 3.0
# A coordinate integrates if its linear effect over a whole recording is below so many times itself.
_FELT = 3.0
_LINE_NOISE = 1e-4  # Of an input that waits: as good as none.
_MOST_STATES, _MOST_WEIGHTS, _FEWEST_READINGS = 256, 20_000, 32
# The shares of `max_seconds` by which the search ends, and the last fit.
_SEARCH, _LAST_FIT = 0.7, 0.9

_Dynamics, _Sensors = NeuralDynamics, NeuralSensors  # The names in pickles of an earlier release.


class NeuralSystem(StateSpaceModel):
    """Neural dynamics and sensors. `identify` fits one to recordings, and `from_data` starts one.

    Args:
        state_size: the system's order. Few states simulate best.
        observation_size: the number of sensors.
        input_size: the number of inputs.
        hidden_size: the width of the dynamics' network. The sensors' is half as wide.
        saturates: whether states run into stops, as the level of a tank that overflows does.
        dead_times: for each input, the steps that it takes to arrive. It waits in so many further
            states, after the others.
        weight_decay: of the networks, under `FilterModule`'s default optimiser.
    """

    dead_times: tuple[int, ...] = ()

    def __init__(
        self,
        state_size: int,
        observation_size: int = 1,
        input_size: int = 0,
        *,
        hidden_size: int = 32,
        saturates: bool = False,
        dead_times: Sequence[int] = (),
        weight_decay: float = 0.0,
    ) -> None:
        size, hidden = (
            positive_int(state_size, "state_size", most=_MOST_STATES),
            positive_int(hidden_size, "hidden_size", 2),
        )
        sensors = positive_int(observation_size, "observation_size")
        if not weight_decay >= 0:
            raise ValueError(f"`weight_decay` must not be negative, but is {weight_decay}")
        f = NeuralDynamics(size, positive_int(input_size, "input_size", 0), hidden, saturates)
        h = NeuralSensors(min(size, sensors), sensors, hidden // 2)
        lags = tuple(positive_int(lag, "dead_times", 0, LONGEST) for lag in dead_times)
        if lags and len(lags) != input_size:
            raise ValueError(f"`dead_times` must have one for each of the {input_size} inputs")
        stds = torch.tensor([_PROCESS_NOISE * 0.1] * size + [_LINE_NOISE] * sum(lags))
        q = LearnableCovariance(stds**2)
        r = LearnableCovariance(torch.full((sensors,), _READING_NOISE**2))
        super().__init__(
            Gaussian([0.0] * len(stds), 1.0),
            GaussianTransition(Delayed(f, lags) if any(lags) else f, q),
            GaussianObservation(h, r, observed=range(min(size, sensors))),
        )
        self.weight_decay, self.dead_times = weight_decay, lags
        self._parts = f, h, q, r

    @property
    def order(self) -> int:
        """The constructor's ``state_size``: that of the state, without the inputs that wait."""
        return self._parts[0].linear.out_features

    @property
    def hidden_size(self) -> int:
        """The width of the dynamics' network, which `identify` may have chosen."""
        return len(self._parts[0].network[0].weight)

    @classmethod
    def from_data(
        cls,
        z: Series,
        inputs: Series | None = None,
        *,
        state_size: int | None = None,
        hidden_size: int = 32,
        saturates: bool | None = None,
    ) -> "NeuralSystem":
        """A system in the units of the recordings, which starts as a linear fit to them.

        ``z`` and ``inputs`` are as for `SequenceData`, and the rest as for the constructor. By
        default the state has the size of the smallest good linear model, and the system `saturates`
        if a reading is held at one end of its range. Unless that is False, it is clipped there.
        """
        return cls._started(Recordings(z, inputs), state_size, hidden_size, saturates)

    @classmethod
    def _started(
        cls, data: Recordings, state_size: int | None, hidden_size: int, saturates: bool | None
    ) -> "NeuralSystem":
        rows, sensors, mean, scale = data.rows, data.sensors, data.mean, data.scale
        if not scale.isfinite().all():
            raise ValueError("a column of `z` or `inputs` is infinite, or has no value at all")
        decay = _DECAY * min(1.0, _DOUBT / int((~rows[:, :sensors].isnan()).any(-1).sum()))
        if state_size is not None:
            positive_int(state_size, "state_size", most=_MOST_STATES)
        state_size = linear_order(data.linear_fit) if state_size is None else state_size
        ends = no_stops(sensors) if saturates is False else stops(data.series, sensors)
        system = cls(
            state_size,
            sensors,
            rows.shape[1] - sensors,
            hidden_size=hidden_size,
            saturates=bool(saturates or ends.isfinite().any()),
            weight_decay=decay,
        )
        f, h, q, r = system._parts
        with torch.no_grad():
            for part, columns in ((h, slice(sensors)), (f, slice(sensors, None))):
                part.mean.copy_(mean[columns])
                part.scale.copy_(scale[columns])
                for weight in part.network[-1].parameters():
                    weight.zero_()  # The least slope could make an integrator explode.
            h.ends.copy_(ends)
            r.initial_factor.copy_(_READING_NOISE * scale[:sensors])
            if found := data.linear_fit(state_size):
                f.change.fill_(change := max(found.change, 1e-3))
                f.linear.weight.copy_((found.step - torch.eye(*found.step.shape)) / change)
                h.linear.weight.copy_(found.reading)
                q.initial_factor.fill_(_PROCESS_NOISE * change)
            if f.limits is not None:
                # The hidden coordinates can shrink to fit. Those that are read cannot.
                z = ((rows - mean) / scale)[:, :sensors].nan_to_num()
                read = z @ torch.linalg.pinv(h.linear.weight.to(z)).mT
                low, high = f.limits[:, : read.shape[1]]
                low.clamp_(max=read.amin(0).to(low))
                high.clamp_(min=read.amax(0).to(high))
        return system

    @classmethod
    def identify(
        cls,
        z: Series,
        inputs: Series | None = None,
        *,
        state_size: int | None = None,
        hidden_size: int | None = None,
        saturates: bool | None = None,
        max_seconds: float = 300.0,
        progress: bool = True,
    ) -> "NeuralSystem":
        """The system that best simulates the recordings from their inputs, with calibrated noises.
        Without inputs, it is the one that best predicts them.

        Validation chooses the dead times, the horizon, how far the networks may depart from the
        linear start, and each of the two sizes that is not given. The work is done on the CPU.

        Args:
            z, inputs, state_size, hidden_size, saturates: as for `from_data`.
            max_seconds: about the most to take. The linear start is made in any case.
            progress: show a progress bar, in a terminal or a notebook.
        """
        from tqdm.auto import tqdm

        if not max_seconds > 0:
            raise ValueError(f"`max_seconds` must be positive, not {max_seconds}")
        begun, like = time.perf_counter(), torch.empty(0)
        bar = tqdm(
            desc="identifying", unit=" fits", leave=False, disable=None if progress else True
        )

        def start(
            size: int | None, wide: bool = False, favours_inputs: bool = False
        ) -> NeuralSystem:
            hidden = (64 if wide else 32) if hidden_size is None else hidden_size
            system = cls._started(data, size, hidden, saturates).double()
            system._shape_features(steps, favours_inputs)
            return system

        def report(found: Choice) -> None:
            bar.set_postfix(states=found.start.state_size, error=found.error, refresh=False)
            bar.update()

        with bar, on_host(), torch.inference_mode(False), torch.no_grad():
            data = Recordings(z, inputs)
            steps = max(map(len, data.series))
            cls._check_sizes(data, state_size or 1, hidden_size or 32)
            if inputs is None:
                whole = whole_records(data.driven(), data.sensors)
                deadline = begun + _LAST_FIT * max_seconds
                return by_likelihood(start, state_size, whole, deadline).to(like)
            lags = _dead_times(data, z, inputs, state_size)
            data = Recordings(z, inputs, lags) if any(lags) else data
            search = Search(data.driven(), data.sensors, report, begun + _SEARCH * max_seconds)
            first = start(state_size)
            chosen = search.best(first, start, state_size is None) if search.has_time else None
            search.deadline = begun + _LAST_FIT * max_seconds
            system, runs = search.final(chosen, first)
            validated = chosen.error if chosen and chosen.error < math.inf else 0.0
            if (chosen.start if chosen else first)._integrates(steps).any():
                # Its error drifts, and in a whole recording outgrows a random walk's interval.
                validated *= (steps / search.left_out[0].z.shape[1]) ** 0.5
            return system._with(lags, *noises(runs, validated)).to(like)

    @classmethod
    def _check_sizes(cls, data: Recordings, state_size: int, hidden_size: int) -> None:
        sensors, columns = data.sensors, data.rows.shape[1]
        positive_int(state_size, "state_size", most=_MOST_STATES)
        count = positive_int(hidden_size, "hidden_size", 2) * (2 * state_size + columns)
        if count + state_size * (state_size + columns) > _MOST_WEIGHTS:
            raise LimitError(
                f"the system would have over {count:,} weights, and the limit for `identify` is "
                f"{_MOST_WEIGHTS:,}; use `from_data` and `FilterModule`"
            )
        readings = sum(int((~v[:, :sensors].isnan()).any(-1).sum()) for v in data.driven())
        if readings < _FEWEST_READINGS:
            raise ValueError(
                f"the recordings have {readings} steps with a reading and all their inputs, and "
                f"validation needs at least {_FEWEST_READINGS}"
            )

    def _integrates(self, steps: int) -> Tensor:
        """Which coordinates of a linear start do, in a recording of so many ``steps``."""
        f = self._parts[0]
        return f.change * f.linear.weight[:, : self.order].norm(dim=0) * steps < _FELT

    def _shape_features(self, steps: int, favours_inputs: bool) -> None:
        dynamics, sensors = (part.network[0] for part in self._parts[:2])
        for weight in sensors.parameters():
            weight *= _STIFF_SENSOR
        if dynamics.in_features == self.order:
            return
        if favours_inputs:
            half = self.hidden_size // 2
            dynamics.weight[:half, : self.order] = 0
            dynamics.weight[:half] *= _SHARP_INPUTS
            dynamics.bias[:half] *= _SHARP_INPUTS
            dynamics.weight[half:] *= _STIFF_STATES
        # An integrator wanders out of any recorded range, where a network could only guess.
        is_felt = ~self._integrates(steps)
        dynamics.weight[:, : self.order] *= is_felt
        sensors.weight *= is_felt[: sensors.in_features]

    def _with(self, dead_times: Sequence[int], process: Tensor, reading: Tensor) -> "NeuralSystem":
        """A copy with these, and with those standard deviations of the noises."""
        f, h, *_ = self._parts
        system = type(self)(
            self.order,
            len(h.mean),
            len(f.mean),
            hidden_size=self.hidden_size,
            saturates=f.limits is not None,
            dead_times=dead_times,
            weight_decay=self.weight_decay,
        ).double()
        for own, part in zip(system._parts, (f, h), strict=False):
            own.load_state_dict(part.state_dict())
        system._parts[2].initial_factor[: self.order] = process
        system._parts[3].initial_factor.copy_(reading * h.scale)
        return system

    @torch.no_grad()
    def _simulation_error(self, z: Series, inputs: Series) -> float:
        data = Recordings(z, inputs, self.dead_times)
        if not (records := data.driven()):
            return math.inf
        with on_host():
            own = copy.deepcopy(self).cpu().double()
            return simulation_error(own, whole_records(records, data.sensors))

    def _decays(self) -> dict[nn.Parameter, float]:
        networks = [part.network for part in self._parts[:2]]
        weights = [w for network in networks for w in network.parameters() if w.ndim == 2]
        return dict.fromkeys(weights, self.weight_decay)


def _dead_times(data: Recordings, z: Series, inputs: Series, size: int | None) -> list[int]:
    """The likeliest, if a linear model simulates better with them than with one more state."""
    lags = likeliest(data.standardised, data.sensors)
    if any(lags):
        later = Recordings(z, inputs, lags)
        size = size or linear_order(later.linear_fit)
        found, plain = later.linear_fit(size), data.linear_fit(size + 1)
        if found and (not plain or found.error < plain.error):
            return lags
    return [0] * len(lags)
