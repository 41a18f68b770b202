"""The table and the plots of a reproduction."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ...data.output import write_table
from ..figures import save
from .experiment import Experiment, TableRow
from .runs import Run

Outcome = tuple[TableRow, list[Run], float]
_LOST_METRES = 2.0


def _mean_and_error(runs: list[Run], horizon: int, tracks: int) -> tuple[float, float]:
    """Runs on one track are not independent, so the standard error is taken over tracks."""
    by_track: dict[int, list[float]] = {}
    for index, run in enumerate(runs):
        if len(run.get("error", [])) >= horizon:
            by_track.setdefault(index % tracks, []).append(float(np.mean(run["error"][:horizon])))
    means = np.array([np.mean(values) for values in by_track.values()])
    spread = means.std(ddof=1) / len(means) ** 0.5 if len(means) > 1 else np.nan
    return (means.mean() if len(means) else np.nan), spread


def _line(experiment: Experiment, outcome: Outcome, metric: str) -> dict[str, float]:
    row, runs, seconds = outcome
    done = [run for run in runs if run]
    figures: dict[str, float] = {"runs": len(runs), "failed": len(runs) - len(done)}
    for index, horizon in enumerate(experiment.horizons):
        tag = f"@{horizon}" if len(experiment.horizons) > 1 else ""
        figures[f"{metric}{tag}"], figures[f"s.e.{tag}"] = _mean_and_error(
            runs, horizon, experiment.tracks
        )
        figures[f"paper{tag}"] = row.paper_errors[index] if row.paper_errors else np.nan
    averages = {
        name: np.array([float(np.mean(run[name])) for run in done] or [np.nan])
        for name in ("error", "ess", "coverage")
    }
    if metric == "OMAT":
        figures["median"] = float(np.median(averages["error"]))
        figures["lost %"] = 100 * (averages["error"] > _LOST_METRES).mean()
    figures["ESS"], figures["95% cover"] = averages["ess"].mean(), averages["coverage"].mean()
    return {**figures, "s/step": seconds, "paper s/step": row.paper_seconds or np.nan}


def report(experiment: Experiment, outcomes: list[Outcome], folder: Path) -> None:
    import pandas as pd

    metric = "OMAT" if "Acoustic" in str(experiment.model.get("class_path")) else "MSE"
    names = [row.name for row, _, _ in outcomes]
    table = pd.DataFrame([_line(experiment, outcome, metric) for outcome in outcomes], index=names)
    print(table.to_string(float_format=lambda value: f"{value:.3g}", na_rep="-"))
    write_table(
        folder / "table.csv",
        [("filter", names), *((name, table[name].to_numpy()) for name in map(str, table))],
    )

    figure, (bars, curves) = plt.subplots(
        1, 2, figsize=(13, 1.5 + 0.35 * max(len(names), 8)), layout="constrained"
    )
    tag = f"@{experiment.horizons[-1]}" if len(experiment.horizons) > 1 else ""
    place = np.arange(len(names))
    colours = plt.get_cmap("tab20")(2 * place % 20 + place // 10 % 2)
    bars.barh(place, table[f"{metric}{tag}"], xerr=2 * table[f"s.e.{tag}"], color=colours)
    bars.plot(table[f"paper{tag}"], place, "kD", ms=5, label="paper")
    bars.set_yticks(place, names)
    bars.set(xlabel=f"mean {metric}, with two standard errors", ylim=(len(names) - 0.5, -0.5))
    bars.legend()
    for (_, runs, _), colour in zip(outcomes, colours, strict=True):
        if errors := [run["error"] for run in runs if run]:
            curves.plot(np.arange(1, len(errors[0]) + 1), np.mean(errors, 0), color=colour)
    curves.set(xlabel="step", ylabel=f"mean {metric}", ylim=(0, None))
    save(figure, folder / "errors.png")
    print(f"Saved table.csv and errors.png in {folder}")
