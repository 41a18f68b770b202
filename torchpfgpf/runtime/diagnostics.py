"""The record that a state keeps of its first failure and its first warning.

A step only writes the record, on the device. Reading it is the one wait for the host.
"""

import math
import warnings

import torch
from torch import Tensor

from ..numerics.host import reads_are_free
from ..problem.faults import describe

_COLLAPSED, _CONTRADICTED, NOT_EXCHANGEABLE, BLIND = 1, 2, 3, 4
_ADVICE = {
    _COLLAPSED: (
        "the weights collapsed onto a single particle",
        "Try more particles, more flow steps or the default PFGPF, and check that the noise "
        "levels are not too small.",
    ),
    _CONTRADICTED: (
        "the observation is far from anything that the model expects",
        "Check the data for outliers and units, or try a wider prior, more noise or a "
        "heavy-tailed Observation.",
    ),
    BLIND: (
        "the state changes only the observation's spread or shape, and this filter sees only its "
        "mean, so it learns nothing",
        "Use PFGPF or BootstrapFilter.",
    ),
    NOT_EXCHANGEABLE: (
        "the model says `exchangeable`, but the observation changes when its blocks change places",
        "Leave `exchangeable` out, or put the coordinates of each block next to each other.",
    ),
}


class FilterError(ValueError):
    """A step could not be computed. The message names the cause, the sequence and the step."""


class FilterWarning(UserWarning):
    """The weights collapsed, or the data contradict the model. Estimates may be poor."""


def alarm(ess: Tensor, particles: int, surprise: Tensor, count: Tensor) -> Tensor:
    """Warning codes [B, T]. ``surprise`` is about chi-squared on ``count`` degrees of freedom."""
    # The bound of Laurent and Massart on the chi-squared tail, at a probability of 1e-12.
    level = 12 * math.log(10)
    contradicted = surprise > count + 2 * (count * level).sqrt() + 2 * level
    collapsed = ess < min(1.5, 0.1 * particles)
    return torch.where(contradicted, _CONTRADICTED, collapsed * _COLLAPSED) * (count > 0)


def updated(record: Tensor, start: Tensor, faults: Tensor, alarms: Tensor) -> Tensor:
    """``record`` [B, 4] holds the code and the step of the first fault and the first warning.

    ``faults`` and ``alarms`` [B, T] are the codes of the steps from ``start`` [B] on.
    """
    codes = torch.stack([faults, alarms], 1)
    if reads_are_free(codes) and not codes.any():
        return record
    when = codes.clamp(max=1).argmax(-1, keepdim=True)  # The first of the equal ones.
    new = torch.cat([codes.gather(-1, when), when + start.view(-1, 1, 1)], -1)
    old = record.unflatten(-1, (2, 2))
    return torch.where((old[..., :1] == 0) & (new[..., :1] != 0), new, old).flatten(-2)


def report(record: Tensor, since: int = 0) -> None:
    """Raise the earliest fault; or give the earliest warning, unless it is before ``since``."""
    if record.is_meta:
        return
    rows = record.reshape(-1, 4).tolist()
    faults = [(row[1], sequence, row[0]) for sequence, row in enumerate(rows) if row[0]]
    if faults:
        step, sequence, code = min(faults)
        raise FilterError(f"sequence {sequence}, step {step} (counted from 0): {describe(code)}")
    alarms = [(row[3], sequence, row[2]) for sequence, row in enumerate(rows) if row[2]]
    if alarms and min(alarms)[0] >= since:
        step, sequence, code = min(alarms)
        what, advice = _ADVICE[code]
        others = f" {len(alarms)} of {len(rows)} sequences had trouble." if len(alarms) > 1 else ""
        message = f"sequence {sequence}, step {step} (counted from 0): {what}.{others} {advice}"
        warnings.warn(message, FilterWarning, stacklevel=3)
