"""What a check found."""

import textwrap
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor


class Finding(NamedTuple):
    """``status`` says whether it calls for a change, and ``text`` what was measured."""

    status: Literal["ok", "problem", "not checked"]
    text: str
    value: float | None = None


class Candidate(NamedTuple):
    name: str  # As it is written in Python.
    error: float
    seconds: float


@dataclass(eq=False)
class Check:
    """The result of `check`. Print it, or draw it with ``pf.plots.check``.

    Attributes:
        findings: for each topic, a ``status`` ("ok", "problem" or "not checked"), a ``text`` and
            its main figure, as ``value``.
        candidates: the ``name``, ``error`` and ``seconds`` of each filter that ran, yours first.
        recommended: the ``name`` of the one to use; None if nothing could tell.
        advice: that, in words.
    """

    findings: dict[str, Finding] = field(default_factory=dict)
    candidates: list[Candidate] = field(default_factory=list)
    recommended: str | None = None
    advice: str = ""
    _scope: str = ""
    _measure: str = ""  # What the candidates' errors are.
    _left_out: list[str] = field(default_factory=list)
    _curves: dict[str, Tensor] = field(default_factory=dict)  # For the plot.

    @property
    def problems(self) -> tuple[str, ...]:
        """The topics that have one."""
        return tuple(topic for topic, found in self.findings.items() if found.status == "problem")

    def __str__(self) -> str:
        lines = [textwrap.fill(self._scope, 100), ""]
        for topic, (status, text, _) in self.findings.items():
            start = f"{status.upper() if status == 'problem' else status:13}"
            wrapped = textwrap.wrap(f"{topic.capitalize()}: {text}", 100 - len(start))
            lines += [start + ("\n" + " " * len(start)).join(wrapped)]
        if self.candidates:
            width = max(len(candidate.name) for candidate in self.candidates)
            lines += ["", f"{'':{width}}  seconds  {self._measure}"]
            lines += [f"{c.name:{width}}  {c.seconds:7.2f}  {c.error:.3f}" for c in self.candidates]
        if self._left_out:
            lines += textwrap.wrap(f"Not run, or out of time: {'; '.join(self._left_out)}.", 100)
        return "\n".join([*lines, "", textwrap.fill(self.advice, 100)])

    __repr__ = __str__
