"""The record that a state keeps of its first failure and its first warning.

A step only writes the record, on the device. Reading it is the one wait for the host.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..backend.device_sync import can_read, reads_are_free
from ..backend.internals import is_exporting, tree_map_only
from ..errors import FilterError, FilterWarning
from ..step.control import Control
from ..step.faults import describe
from ..updates.modes import POOR_SUMMARY
from .algorithm import Algorithm

# The position of a warning, from 1 on, is its code, and saved states hold codes: only ever append.
_ADVICE = {
    "collapsed": (
        "the weights collapsed onto a single particle",
        "{}, and check that the noise levels are not too small.",
    ),
    "contradicted": (
        "the observation is far from anything that the model expects",
        "Check the data for outliers and units, or try a wider prior, more noise or a "
        "heavy-tailed Observation.",
    ),
    "not exchangeable": (
        "the model says `exchangeable`, but the observation changes when its blocks change places",
        "Leave `exchangeable` out, or put the coordinates of each block next to each other.",
    ),
    "blind": (
        "the state changes only the observation's spread or shape, and this filter sees only its "
        "mean, so it learns nothing",
        "Use PFGPF or BootstrapFilter; or, for a field, LocalFlowFilter.",
    ),
    "poor summary": (
        "one Gaussian is a poor summary of the posterior, which is curved or has separate modes",
        "Its moments are right, but there may be little mass near its mean, and later steps lose "
        "the shape. PFGSPF keeps several Gaussians.",
    ),
}
ALARMS = {name: code for code, name in enumerate(_ADVICE, 1)}


def _most_nis(count: Any) -> Any:
    """The bound of Laurent and Massart on the chi-squared tail, at a probability of 1e-12."""
    level = 12 * math.log(10)
    return count + 2 * (count * level) ** 0.5 + 2 * level


def _least_ess(particles: int) -> float:
    return min(1.5, 0.1 * particles)


def assume_no_alarm(
    control: Control,
    ess: Tensor,
    particles: int,
    nis: Tensor,
    negentropy: Tensor | None,
    count: Any,
) -> None:
    """Of one step [B], whose ``count`` may be one number for all."""
    control.assume(ess >= _least_ess(particles))
    control.assume(nis <= _most_nis(count))
    if negentropy is not None:
        control.at_most(negentropy, POOR_SUMMARY)


def alarm(ess: Tensor, particles: int, nis: Tensor, negentropy: Tensor, count: Tensor) -> Tensor:
    """Warning codes [B, T]. ``nis`` is about chi-squared on ``count`` degrees of freedom."""
    contradicted, collapsed = nis > _most_nis(count), ess < _least_ess(particles)
    codes = torch.where(
        collapsed, ALARMS["collapsed"], (negentropy > POOR_SUMMARY) * ALARMS["poor summary"]
    )
    return codes.masked_fill(contradicted, ALARMS["contradicted"]) * (count > 0)


def updated(record: Tensor, start: Tensor, faults: Tensor, alarms: Tensor) -> Tensor:
    """``record`` [B, 4] holds the code and the step of the first fault and the first warning.

    ``faults`` and ``alarms`` [B, T] are the codes of the steps from ``start`` [B] on. A poor
    summary is the least of the warnings, and gives way to any other.
    """
    codes = torch.stack([faults, alarms], 1)
    if reads_are_free(codes) and not codes.any():
        return record
    when = _rank(codes).argmax(-1, keepdim=True)  # The first of the equal ones.
    new = torch.cat([codes.gather(-1, when), when + start.view(-1, 1, 1)], -1)
    old = record.unflatten(-1, (2, 2))
    return torch.where(_rank(new[..., :1]) > _rank(old[..., :1]), new, old).flatten(-2)


def _rank(codes: Tensor) -> Tensor:
    """How grave ``codes`` [B, 2, T] are, of faults and of warnings."""
    return torch.stack(
        [
            codes[:, 0].sign(),
            2 * codes[:, 1].sign() - (codes[:, 1] == ALARMS["poor summary"]).long(),
        ],
        1,
    )


def report(record: Tensor, since: Tensor | int = 0, filter: Algorithm | None = None) -> None:
    """Raise the earliest fault; or give the earliest warning, unless it is before ``since``."""
    if record.is_meta:
        return
    rows = record.reshape(-1, 4).tolist()
    faults = [(row[1], sequence, row[0]) for sequence, row in enumerate(rows) if row[0]]
    if faults:
        step, sequence, code = min(faults)
        raise FilterError(f"sequence {sequence}, step {step} (counted from 0): {describe(code)}")
    alarms = [(row[3], sequence, row[2]) for sequence, row in enumerate(rows) if row[2]]
    alarms = [found for found in alarms if found[2] != ALARMS["poor summary"]] or alarms
    if alarms and min(alarms)[0] >= since:
        step, sequence, code = min(alarms)
        what, advice = list(_ADVICE.values())[code - 1]
        others = f" {len(alarms)} of {len(rows)} sequences had trouble." if len(alarms) > 1 else ""
        message = f"sequence {sequence}, step {step} (counted from 0): {what}.{others} {advice}"
        if filter is None:
            warnings.warn(message.format("Try more particles"), FilterWarning, stacklevel=4)
        else:
            filter._warn(message.format(filter._remedy_for_collapse()))


# As an operator, the report stays in the caller's compiled graph and is made when that runs.
torch.library.define("torchpfgpf::report", "(Tensor record, Tensor since) -> Tensor")


@torch.library.impl("torchpfgpf::report", "CompositeExplicitAutograd")
def _report_when_run(record: Tensor, since: Tensor) -> Tensor:
    if can_read(record):
        report(record, since)
    return record.new_zeros(())


def reported(filter: Algorithm, tree: Any, record: Tensor, since: Tensor) -> Any:
    """`report`, and return the ``tree``. A compiler must make the report to have any of that."""
    if not torch.compiler.is_compiling():
        report(record, since, filter)
    elif not is_exporting():
        zero = torch.ops.torchpfgpf.report(record, since)
        return tree_map_only(Tensor, lambda value: value + zero, tree)
    return tree
