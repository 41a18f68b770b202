"""One call that tries a filter on the user's own model and data."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial

import torch
from torch import Generator, Tensor

from ..backend.internals import tree_map_only
from ..errors import renumbered
from ..filters.base import Filter
from ..filters.ensemble import EnKF, LocalFlowFilter
from ..filters.particle import BootstrapFilter
from ..loop import arguments
from ..models.state_space import StateSpaceModel
from ..models.structure import Structured
from ..models.values import ArrayLike
from . import measures
from .choice import Comparison, chosen, name_of, others
from .exact import Exact, exact_posterior
from .report import Candidate, Check, Finding
from .trials import Clock, NotCheckedError, Sample, Trial, attempt, errors, squared_distances

# Filters are compared on about so many steps in all. More would leave too few particles for each.
_STEPS = 320


def check(
    filter: Filter,
    z: Structured,
    inputs: Structured | None = None,
    lengths: ArrayLike | None = None,
    generator: Generator | None = None,
    *,
    seconds: float = 50.0,
    progress: bool = True,
) -> Check:
    """Find out whether a filter can be trusted on this model and data, and what to use if not.

    It leaves the filter as it is. How much of the data it looks at depends on the time that the
    machine takes, so its figures vary a little even with a ``generator``.

    Args:
        filter: any filter.
        z, inputs, lengths, generator: as for a call of the filter.
        seconds: about the most to take. What does not fit in is reported as not checked.
        progress: show a progress bar, in a terminal or a notebook.
    """
    from tqdm.auto import tqdm

    if not isinstance(filter, Filter):
        raise TypeError(
            f"`filter` must be a filter, such as PFGPF(model), not {type(filter).__name__}"
        )
    if not 0 < seconds < math.inf:
        raise ValueError(f"`seconds` must be positive and finite, not {seconds}")
    filter, given = copy(filter), (z, inputs, lengths)
    filter.fused = False  # Compiling would take all the time.
    data = arguments.sequences(filter.model, *given)
    if data.z.isnan().all():
        raise ValueError("`z` holds no observation")
    with arguments.running(data, generator):
        seed = int(torch.randint(1, 2**31, (), generator=generator, device=data.z.device))
    layout = "{desc}: {bar} {n:.0f} of at most {total:.0f} s"
    with tqdm(
        total=seconds, bar_format=layout, leave=False, disable=None if progress else True
    ) as bar:
        checker = _Checker(filter, given, Clock(seconds, seed, data.z.device))
        for topic in checker.topics():
            bar.n = min(checker.clock.used(), seconds)
            bar.set_description_str(f"checking {topic}")
    return checker.report


class _Checker:
    def __init__(self, filter: Filter, given: tuple, clock: Clock) -> None:
        self.filter, self.model, self.given, self.clock = filter, filter.model, given, clock
        self.report = Check()
        self.runs: list[Trial] = []  # The filter's own, with different draws; none if it fails.
        self.exact: Exact | None = None
        self.simulated: measures.Simulated | None = None
        self.on_simulated: Trial | None = None

    def topics(self) -> Iterator[str]:
        """Does the work, and names each part before it starts."""
        # With each, the share of the time by which it ends. What one leaves is the next one's.
        for topic, until, work in (
            ("warnings", 0.04, self._start),
            ("innovations", 0.14, self._innovations),
            ("calibration", 0.26, self._calibration),
            ("likelihood", 0.36, self._likelihood),
            ("precision", 0.42, self._precision),
            ("gradient", 0.58, self._gradient),
            ("accuracy", 0.8, self._accuracy),
        ):
            yield topic
            self.clock.until = until
            with self._noting(topic):
                self.report.findings[topic] = work()
        yield "other filters"
        self.clock.until = 1.0
        self._choose()

    @contextmanager
    def _noting(self, topic: str) -> Iterator[None]:
        try:
            yield
        except NotCheckedError as error:
            self.report.findings[topic] = Finding("not checked", f"{str(error).rstrip('.')}.")

    def _own(self) -> Trial:
        if not self.runs:
            raise NotCheckedError("the filter does not run")
        return self.runs[0]

    def _data(self, model: StateSpaceModel, steps: int) -> Sample:
        """The first ``steps`` of the chosen sequences, in the dtype of the ``model``."""
        given = self.given
        if model is not self.model:
            given = tree_map_only(Tensor, lambda v: v.to(model.dtype), given[0]), *given[1:]
        data = arguments.sequences(model, *given)
        z, inputs = tree_map_only(Tensor, Tensor.detach, data[:2])
        return Sample(z, inputs, data.layouts)(self.sequences, slice(steps))

    def _start(self) -> Finding:
        """Choose the data by how fast the filter is, and run it."""
        model, all_data = self.model, arguments.sequences(self.model, *self.given)
        batch, steps = all_data.z.shape[:2]
        lengths = [steps] * batch if all_data.active is None else all_data.active.sum(-1).tolist()
        self.lengths = lengths
        longest = sorted(range(batch), key=lambda number: -lengths[number])
        wanted = min(lengths[longest[0]], _STEPS)
        self.sequences = everyone = torch.arange(batch, device=all_data.z.device)
        pace = self._pace(everyone[longest[:1]]) if model.prior.batch_size == 1 else None
        # A model that has values for each sequence takes only the whole batch.
        self.is_free, self.sequences = pace is not None and model._batch is None, everyone
        self.clock.until += self.clock.used() / self.clock.seconds  # A first call is slow.
        if pace is not None and self.is_free:
            long = [number for number in longest if 2 * lengths[number] >= wanted]
            affordable = int(self.clock.left() / (pace * min(wanted, 20)))
            self.sequences = everyone[sorted(long[: max(1, min(_STEPS // wanted, affordable, 8))])]
        self.data = self._data(model, min(_STEPS, *(lengths[n] for n in self.sequences.tolist())))
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                self.runs = [self.clock.run(self.filter, self.data, whole=False)]
        except (TypeError, LookupError, ValueError) as error:
            return self._failed(error)
        self.data = self.data(steps=slice(self.runs[0].mean.shape[1]))
        self._describe()
        return measures.complaints(caught, self.sequences)

    @torch.no_grad()
    def _pace(self, sequence: Tensor) -> float | None:
        """The seconds for a later step of one ``sequence``; None if the model takes no such."""
        self.sequences = sequence
        given = self._data(self.model, 1).given()
        for filter in (self.filter, BootstrapFilter(self.model)):
            with suppress(NotCheckedError), attempt():
                state = filter(*given, None, self.clock.generator(0)).state
                before = self.clock.used()
                filter(*given, None, self.clock.generator(0), state=state)
                return self.clock.used() - before
        return None

    def _failed(self, error: Exception) -> Finding:
        """That is a finding if a bootstrap filter can run, and otherwise a mistake to be mended."""
        try:
            with attempt():
                plain = self.clock.run(BootstrapFilter(self.model), self.data, whole=False)
        except NotCheckedError:
            with torch.no_grad():
                self.filter(*self.given)  # Its message is then in terms of the caller's data.
            raise error from None
        self.data = self.data(steps=slice(plain.mean.shape[1]))
        self._describe()
        message = renumbered(error, self.sequences.tolist())
        return Finding("problem", f"the filter fails: {message.rstrip('.')}.")

    def _describe(self) -> None:
        numbers = self.sequences.tolist()
        which = ", ".join(map(str, numbers[:8])) + ", ..." * (len(numbers) > 8)
        self.report._scope = (
            f"{name_of(self.filter)}, on the first {self.data.z.shape[1]} steps of "
            f"sequence{'s' * (len(numbers) > 1)} {which} (counted from 0)."
        )

    def _innovations(self) -> Finding:
        """On as much of all the data as there is time for. A step costs about four of a run's."""
        own, whole = self._own(), arguments.sequences(self.model, *self.given)
        steps = own.ess.numel() * max(1, self.clock.left() / (4 * own.seconds))
        # In a batch, each further sequence costs about half as much.
        count = min(len(whole.z), max(1, int(2 * steps / own.ess.shape[1]) - 1))
        numbers = torch.arange(count if self.is_free else len(whole.z), device=whole.z.device)
        length = max(own.ess.shape[1], int(2 * steps / (1 + len(numbers))))
        data = Sample(whole.z, whole.inputs, whole.layouts)(numbers, slice(length))
        lengths = [min(own, data.z.shape[1]) for own in self.lengths[: len(numbers)]]
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found, values = measures.innovations(self.filter, data, lengths, self.clock)
            finally:
                if (said := measures.complaints(caught, numbers)).status == "problem":
                    self.report.findings["warnings"] = said
        self.report._curves["innovations"] = values
        return found

    def _calibration(self) -> Finding:
        seconds = self.runs[0].seconds if self.runs else math.inf
        times = min(int(self.clock.left() / (1.5 * seconds)), 32 // len(self.data.z))
        self.simulated = measures.simulated(
            self.model, self.data, max(times * self.is_free, 1), self.clock
        )
        self._own()
        try:
            with attempt("the filter"):
                self.on_simulated = self.clock.run(self.filter, self.simulated.data, whole=False)
        except NotCheckedError as error:
            return Finding("problem", f"on data simulated from the model, {error}.")
        steps = self.on_simulated.mean.shape[1]
        self.simulated = measures.Simulated(
            self.simulated.data(steps=slice(steps)), self.simulated.states[:, :steps]
        )
        found, sizes = measures.calibration(self.model, self.on_simulated, self.simulated.states)
        self.report._curves["calibration"] = sizes
        return found

    def _likelihood(self) -> Finding:
        self.runs = measures.repeats(self.filter, self.data, self._own(), self.clock)
        return measures.likelihood_noise(self.runs)

    def _precision(self) -> Finding:
        wide = partial(self._data, steps=self._own().mean.shape[1])
        return measures.precision(self.filter, wide, self.runs, self.clock)

    def _gradient(self) -> Finding:
        other = self.simulated and self.simulated.data
        return measures.gradient(self.filter, self.data, other, self._own().seconds, self.clock)

    def _accuracy(self) -> Finding:
        if not self.filter._is_dense:
            raise NotCheckedError("no bootstrap filter gives the exact posterior of a field")
        self.exact = exact = exact_posterior(self.model, self.data, self.clock)
        squares = squared_distances(self.model, self._own(), exact.run)
        self.report._curves["accuracy"] = (
            squares.masked_fill(~exact.trusted, math.nan).nanmean(0).sqrt()
        )
        return measures.accuracy(self.model, self._own(), exact)

    def _choose(self) -> None:
        """By the distance from the exact posterior if that is known, and else by simulated data."""
        report, exact, simulated, own = self.report, self.exact, self.simulated, self.on_simulated
        if exact is not None:
            field = Comparison(
                self.data, lambda v: (exact.distance(self.model, v), True), self.clock
            )
            fastest = min((run.seconds for run in self.runs), default=0.0)
            own = self.runs[0]._replace(seconds=fastest) if self.runs else None
            report._measure = "distance from the exact posterior"
        elif simulated is not None and own is not None:
            field = Comparison(
                simulated.data, partial(self._score, simulated.states, own), self.clock
            )
            report._measure = "error on simulated data, relative to yours"
        else:
            report.advice = "No filter could be compared with another here."
            return
        yours = f"{name_of(self.filter)}, yours"
        if own is not None:
            field.add(yours, own)
        if isinstance(self.filter, EnKF | LocalFlowFilter):
            field.search_ensembles(self.filter)
        else:
            for other in others(self.filter):
                if own is None or name_of(other) != name_of(self.filter) or self._has_options():
                    field.error(other)
        if exact is not None:
            name = f"BootstrapFilter(model, {exact.particles})"
            field.found.setdefault(name, Candidate(name, exact.noise, exact.run.seconds))
        report.candidates, report._left_out = [*field.found.values()], field.left_out
        eligible = field.eligible()
        report.recommended, report.advice = chosen(
            eligible, exact and exact.noise, eligible[0].name == yours
        )
        if report.recommended in field.too_sure:
            report.advice += (
                " But its intervals are too narrow too; with more `seconds`, more are tried."
            )
        if left := [topic for topic in report.problems if topic in ("innovations", "precision")]:
            report.advice = (
                f"Mend the problem with the {' and the '.join(left)} first. {report.advice}"
            )

    def _has_options(self) -> bool:
        """Whether the filter differs from the plain one of its name."""
        plain = (other for other in others(self.filter) if name_of(other) == name_of(self.filter))
        return any(repr(other) != repr(self.filter) for other in plain)

    def _score(self, states: Tensor, own: Trial, found: Trial) -> tuple[float, bool]:
        """The root mean square error, with the user's filter's as each coordinate's unit; and
        whether it passes the test of calibration."""
        theirs, ours = (errors(self.model, v, states).square().mean((0, 1)) for v in (found, own))
        is_calibrated = measures.calibration(self.model, found, states)[0].status == "ok"
        return float((theirs / ours).nan_to_num(1.0, 1.0).mean().sqrt()), is_calibrated
