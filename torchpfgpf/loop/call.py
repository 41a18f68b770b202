"""What a call does once, before and after its steps: looking at the model, and bookkeeping."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..backend.device_sync import can_read, reads_are_free
from ..errors import Doubt
from ..models.inspection import get_to_know, inspect
from ..models.state_space import StateSpaceModel
from ..numerics.linalg import diagonal, safe_sqrt
from ..numerics.roots import factor_of
from ..numerics.support import Support
from ..step.faults import CODES
from ..step.interface import Belief, Regression
from . import audit, diagnostics, start, unconstrained
from .algorithm import Algorithm
from .arguments import Sequences
from .beliefs import Gaussians
from .history import Series, in_a_row
from .missing_inputs import filled
from .results import Estimate, FilterResult, Info
from .rows import rows
from .run import Run, SaveOptions
from .state import Components, FilterState
from .stepping import Half


class Finished(NamedTuple):
    state: FilterState  # The last belief, with the record of what went wrong.
    beliefs: Series  # In unconstrained coordinates, if the state's carry is.
    regression: Regression | None  # Of each step, for smoothing.
    predicted: Series | None  # The beliefs before each observation, if they were asked for.
    alone: int  # How many of the steps were taken one after another.
    is_scanned: bool
    model: StateSpaceModel
    is_quiet: bool  # Whether it is known that the record holds nothing.

    @property
    def columns(self) -> Series:
        """The ``beliefs``, with their moments in the user's coordinates."""
        if self.state._support_key is None:
            return self.beliefs
        found = self.estimate(self.beliefs)
        assert found.cov is not None
        return self.beliefs._replace(mean=found.mean, spread=found.cov)

    def estimate(self, beliefs: Series, keep_cov: bool = True) -> Estimate:
        mean, std, cov = beliefs.moments()
        key = None if (support := self.model._support) is None else support.key
        if self.state._support_key is not None:
            shape = beliefs.mixture(self.state._support_key)
            assert isinstance(shape, Gaussians)
            mean, cov = shape.moments()
            return Estimate(mean, safe_sqrt(diagonal(cov)), cov if keep_cov else None, _shape=shape)
        if not beliefs.components:
            return Estimate(mean, std, cov, _support_key=key)
        return Estimate(mean, std, cov, _shape=beliefs.mixture(key))

    def report(self) -> dict[str, Any]:
        """The fields of a result that are not of its beliefs."""
        own, terms = self.beliefs, self.beliefs.log_likelihood
        found = {"log_likelihood": terms.sum(-1), "step_log_likelihood": terms, "ess": own.ess}
        return found | {"state": self.state, "info": Info(own.method, own.joint, own.fell_back)}

    def result(self, keep_cov: bool = True) -> FilterResult:
        found, parts = self.estimate(self.beliefs, keep_cov), None
        if keep_cov and self.beliefs.components and isinstance(shape := found._shape, Gaussians):
            parts = Components(shape.weights, *shape.components())
        # A mixture's moments have its blocks in one order, which its Gaussians have not.
        is_unordered = parts is not None and (self.model.exchangeable or 1) > 1
        return FilterResult(
            *(found.mean, found.std, found.cov),
            **self.report(),
            components=parts,
            predicted=None if self.predicted is None else self.estimate(self.predicted, keep_cov),
            _shape=None if is_unordered else found._shape,
            _support_key=found._support_key,
        )


class Call(Run):
    """A run from one `FilterState` to the next."""

    def __init__(
        self,
        filter: Algorithm,
        saves: SaveOptions,
        data: Sequences,
        state: FilterState,
        generator: Generator | None,
    ) -> None:
        self.doubts: list[Doubt] = []
        if can_read(data.z):
            self.doubts = _look_at_the_model(filter, data, state, saves.half)
        if reads_are_free(data.z):
            audit.settle(filter, self.doubts)
        self.state, self.record = state, state._record
        fresh = state._is_fresh if state._started is False else None
        first = state._started is False or (state._started is None and saves.half == "update")
        if first:
            head = data.between(0, 1)
            row = next(rows(head._replace(inputs=filled(head.inputs)), reads=False))
            self.record = start.checked(filter, state, None if saves.half == "predict" else row)
        support, prior = _support_of(filter, state), filter.model.prior
        # A prior that reaches beyond the support is taken as it is, and not clipped or matched.
        is_wider = prior._is_heavy or not prior._is_bounded
        stays = state._started is False and is_wider and saves.half != "update"
        if support is not None and state._support_key is None and not stays:
            state = unconstrained.entered(state, support, state._started is False and is_wider)
        super().__init__(filter, saves, data, state._belief, generator, first, fresh)
        self.support, self.starts_constrained = support, state._support_key is None

    def finish(self) -> Finished:
        columns, regression, predicted, belief = in_a_row(self.segments)
        filter, data, state, half = self.filter, self.data, self.state, self.saves.half
        if self.has_looked:
            data = data._replace(inputs=filled(data.inputs))
        end, columns = _closed(
            filter, data, state, self.record, belief, columns, self.is_blank, half
        )
        is_quiet = False
        if self.support is not None:
            end = unconstrained.left(end, self.support)
        if self.support is None and self.has_looked:
            given = columns, end, self.is_scanned, self.doubts
            is_quiet = audit.after_a_run(filter, data, state, *given)
        else:
            audit.settle(filter, self.doubts)
        counts = self.alone, self.is_scanned
        return Finished(end, columns, regression, predicted, *counts, filter.model, is_quiet)


def _support_of(filter: Algorithm, state: FilterState) -> Support | None:
    """That in whose unconstrained coordinates the steps are to be taken."""
    support = filter.model._support if filter._unconstrains else None
    if state._support_key not in (None, support and support.key):
        raise ValueError("`state` comes from a model with another `support`")
    return support


def _look_at_the_model(
    filter: Algorithm, data: Sequences, state: FilterState, half: Half | None
) -> list[Doubt]:
    """In full before a first step. Later calls only make sure that what was found still holds."""
    model = filter.model
    functions = model._functions()
    is_new = state._started is False or any(f.traits is None for f in functions if f.scores)
    # The answer of a lone step without a gradient rests on nothing but a covariance's traits.
    rests = data.z.shape[1] > 1 or not filter._is_dense
    if torch.is_grad_enabled() and not rests:
        rests = any(v.requires_grad for v in (state.mean, *model.parameters()))
    if not (is_new or any(rests or f.name == "cov" or f.traits is None for f in functions)):
        return []
    u = None if data.inputs is None else filled(data.inputs[:, 0])
    z = None if half == "predict" else data.z[:, 0].nan_to_num()
    if not is_new:
        get_to_know(model, state.mean, u, z)
        return []
    return inspect(model, state.mean, state.std, u, z) + audit.before_a_run(filter, state)


def _closed(
    filter: Algorithm,
    data: Sequences,
    before: FilterState,
    record: Tensor,
    belief: Belief,
    columns: Series,
    is_blank: bool,
    half: Half | None,
) -> tuple[FilterState, Series]:
    """The bookkeeping of all the steps: what counts, what went wrong, and the last state."""
    steps = columns.mean.shape[1]
    z, ess, faults = data.z[:, :steps], columns.ess, columns.faults
    count = (~z.isnan()).sum(-1)
    terms = torch.where(count > 0, columns.log_likelihood, 0.0)
    if is_blank and torch.is_grad_enabled():
        # No step has made an update, but a loss must still reach every parameter, as DDP requires.
        tied = [
            v.sum() for v in (belief.mean, belief.cov, z, *filter.parameters()) if v.requires_grad
        ]
        terms = torch.where(count < 0, sum(tied), terms) if tied else terms
    taken: Tensor | int = steps - (half == "update")
    number = (before.num_steps - 1).clamp(min=0) if half == "update" else before.num_steps
    last_term = terms[:, -1].clone()
    if data.active is not None:
        taken = data.active[:, :steps].sum(-1)
        latest = torch.arange(steps, device=z.device).minimum(taken.unsqueeze(-1) - 1).clamp(min=0)
        ess, last_term = ess.gather(1, latest), terms.gather(1, latest[:, -1:])[:, 0]
    if data.inputs is not None:
        faults = faults.masked_fill(~data.inputs[:, :steps].isfinite().all(-1), CODES["inputs"])
    faults = faults.masked_fill(z.isinf().any(-1), CODES["z"])
    alarms = diagnostics.alarm(ess, filter.num_particles, columns.nis, columns.negentropy, count)
    root = None
    if filter._has_one_gaussian:
        root = factor_of(belief.cov, belief.root, belief.noise)
    state = FilterState(
        belief.mean,
        belief.cov if filter._is_dense else None,
        before.log_likelihood + terms.sum(-1),
        last_term,
        ess[:, -1].clone(),
        before.num_steps + taken,
        diagnostics.updated(record, number, faults, alarms),
        belief.carry,
        None if half == "predict" and not before._started else True,
        root,
    )
    return state, columns._replace(
        log_likelihood=terms, ess=ess, method=columns.method * (count > 0)
    )


def progress_bar(total: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, unit="step", leave=False, delay=0.5, disable=None)
