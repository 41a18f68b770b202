"""The protocol of a table, and its rows, as a config gives them."""

from dataclasses import dataclass, field
from typing import Any

from ...models.values import positive_int
from ..config import load_config


@dataclass
class Experiment:
    """The protocol.

    Args:
        model: a `model` section, as in any config. The error is OMAT for Acoustic, else MSE.
        tracks: the number of simulated sequences.
        priors: runs on each track. With Acoustic, each has a prior mean of its own.
        horizons: the error is averaged over this many first steps, once for each entry.
        batch_size: runs that are filtered, and saved, together.
    """

    model: dict[str, Any] = field(default_factory=dict)
    tracks: int = 100
    priors: int = 1
    horizons: list[int] = field(default_factory=lambda: [30])
    batch_size: int = 10

    def __post_init__(self) -> None:
        for name in ("tracks", "priors", "batch_size"):
            positive_int(getattr(self, name), name)
        for horizon in self.horizons or [0]:
            positive_int(horizon, "horizons", most=10**6)


@dataclass
class TableRow:
    """One filter.

    Args:
        name: its label in the table.
        filter: a `filter` section, as in any config.
        paper_errors: the paper's figure for each horizon.
        paper_seconds: the paper's time for a step.
        runs: fewer runs than the protocol's, for a slow filter.
        batch_size: a smaller batch than the protocol's.
        quick_runs: the runs under --quick, which never compiles.
        quick_steps: fewer steps under --quick.
    """

    name: str
    filter: dict[str, Any]
    paper_errors: list[float] | None = None
    paper_seconds: float | None = None
    runs: int | None = None
    batch_size: int | None = None
    quick_runs: int = 10
    quick_steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("runs", "batch_size", "quick_runs", "quick_steps"):
            if getattr(self, name) is not None:
                positive_int(getattr(self, name), name)


def read_protocol(name: str) -> tuple[Experiment, list[TableRow]]:
    content = load_config(name)
    if set(content) != {"experiment", "rows"}:
        raise ValueError(f"{name} must have the keys 'experiment' and 'rows', not {list(content)}")
    experiment, rows = (
        Experiment(**content["experiment"]),
        [TableRow(**row) for row in content["rows"]],
    )
    for row in rows:
        if row.paper_errors and len(row.paper_errors) != len(experiment.horizons):
            raise ValueError(f"the row {row.name!r} needs one of `paper_errors` for each horizon")
    return experiment, rows
