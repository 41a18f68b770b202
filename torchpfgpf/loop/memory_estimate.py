"""The memory that a call needs. The factors are from the peaks of tensors on the ready models."""

import math

from torch import Tensor

from ..backend.memory import require_memory
from .algorithm import Algorithm
from .chunks import chunk_size, largest_array

# A step holds about so many arrays like its largest one, and a loop so many like its own.
_ARRAYS, _LOOP_ARRAYS = 10, 4
# For each of a mixture's flows it holds up to so many matrices.
_MATRICES = 14
# A step cuts its loops' arrays up, so a chunk of sequences may be this much over budget.
_SEQUENCE_SLACK = 4


def _mixture_numbers(filter: Algorithm) -> int:
    flows, is_mixture = filter._num_flows()
    is_mixture = is_mixture and flows > 1 and not _is_linear(filter)
    return _MATRICES * flows * filter.model._num_observed**2 if is_mixture else 0


def sequences_at_once(filter: Algorithm, z: Tensor) -> int:
    """How many of the sequences ``z`` [B, T, M] a step takes together."""
    numbers = filter._numbers_per_sequence(z.shape[-1]) + _mixture_numbers(filter) // _ARRAYS
    return chunk_size(len(z), numbers // _SEQUENCE_SLACK + 1, z.device)


def check_memory(
    filter: Algorithm, z: Tensor, kept_matrices: int, keeps_carry: bool = False
) -> None:
    """Refuse a job that cannot fit. The estimate leaves out the autograd graph, and flows that the
    data may never call for."""
    (batch, steps, sensors), size = z.shape, filter.model.state_size
    chunk, (flows, is_mixture) = sequences_at_once(filter, z), filter._num_flows()
    carried = sum(math.prod(shape) for shape in filter.carry_shapes().values())
    working = _ARRAYS * chunk * filter._numbers_per_sequence(sensors)
    working += 4 * batch * (carried + size**2 * filter._is_dense)
    is_avoidable = filter._adapts() and (filter.model.exchangeable or 1) == 1
    if not is_avoidable and not _is_linear(filter):
        widest = max(sensors, filter.num_particles // 2) if is_mixture else sensors
        looped = min(chunk * flows * filter.model._num_observed * widest, largest_array(z.device))
        working += chunk * _mixture_numbers(filter) + _LOOP_ARRAYS * looped
    kept = 2 * batch * steps * (2 * size + 2 + kept_matrices * size**2 + keeps_carry * carried)
    advice = "pass fewer steps or sequences at once"
    if working > kept and filter.num_particles > size and chunk == 1:
        advice = "lower `num_particles`"
    elif working > kept and filter._is_dense and filter.model.locations is not None:
        advice = "use LocalFlowFilter for a field so large"
    elif kept_matrices == 1:
        advice += ", or keep_cov=False"
    require_memory((working + kept) * z.element_size(), z.device, advice)


def _is_linear(filter: Algorithm) -> bool:
    return getattr(getattr(filter.model.observation, "h", None), "array", None) is not None
