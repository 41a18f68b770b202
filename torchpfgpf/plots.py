"""Plots of one sequence's results. Each function returns its matplotlib figure."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator
from torch import Generator, Tensor

from .checking.report import Check
from .flows.flow import Flow
from .loop.results import Estimate, FilterResult, Innovations
from .models.state_space import StateSpaceModel
from .models.values import ArrayLike, as_tensor, difference
from .paths import flow_paths

__all__ = ["check", "ess", "flow", "innovations", "states", "tracks"]

_MOST_PANELS, _MOST_LAGS = 8, 40
_normal_quantile = NormalDist().inv_cdf


def _one(value: ArrayLike, ndim: int, sequence: int) -> np.ndarray:
    array = as_tensor(value, "truth").detach().cpu().double().numpy()
    return array[sequence] if array.ndim > ndim else array


def _axes(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def _check(coordinates: Sequence[int], size: int, name: str = "coordinates") -> None:
    if not all(0 <= index < size for index in coordinates):
        raise ValueError(f"`{name}` must be from 0 to {size - 1}, not {list(coordinates)}")


def tracks(
    estimate: Estimate,
    truth: ArrayLike | None = None,
    *,
    coordinates: Sequence[tuple[int, int]] = ((0, 1),),
    level: float = 0.95,
    num_ellipses: int = 10,
    sequence: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Tracks in the plane with covariance ellipses, one for each pair of ``coordinates``."""
    if estimate.cov is None or not 0 < level < 1:
        raise ValueError("ellipses need a result with keep_cov=True, and a `level` between 0 and 1")
    mean, cov = _one(estimate.mean, 2, sequence), _one(estimate.cov, 3, sequence)
    _check([index for pair in coordinates for index in pair], mean.shape[-1])
    figure, ax = _axes(ax, (6, 6))
    radius = math.sqrt(-2 * math.log(1 - level))
    for number, (i, j) in enumerate(coordinates):
        colour, hidden = f"C{number}", "_" * (number > 0)
        if truth is not None:
            ax.plot(
                *_one(truth, 2, sequence)[:, [i, j]].T,
                color="0.15",
                lw=1,
                ls="--",
                zorder=3,
                label=f"{hidden}true",
            )
        ax.plot(mean[:, i], mean[:, j], color=colour, lw=1.5, label=f"{hidden}estimate")
        for count, t in enumerate(
            np.unique(np.linspace(0, len(mean) - 1, min(num_ellipses, len(mean))).astype(int))
        ):
            values, vectors = np.linalg.eigh(cov[t][np.ix_([i, j], [i, j])])
            width, height = 2 * radius * np.sqrt(values.clip(min=0))
            angle = math.degrees(math.atan2(vectors[1, 0], vectors[0, 0]))
            label = f"{'_' * (number + count > 0)}{level:.0%} region"
            ax.add_patch(
                Ellipse(
                    (mean[t, i], mean[t, j]),
                    width,
                    height,
                    angle=angle,
                    color=colour,
                    alpha=0.18,
                    lw=0,
                    label=label,
                )
            )
    ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend()
    return figure


def states(
    estimate: Estimate,
    truth: ArrayLike | None = None,
    *,
    coordinates: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    angles: Sequence[int] | None = None,
    level: float = 0.95,
    sequence: int = 0,
) -> Figure:
    """Coordinates over time with their intervals; by default the first eight.

    The coordinates ``angles`` are drawn without jumps, and the truth on the estimate's turn.
    """
    mean, low, high = (
        _one(value, 2, sequence) for value in (estimate.mean, *estimate.interval(level))
    )
    coordinates = range(min(mean.shape[-1], _MOST_PANELS)) if coordinates is None else coordinates
    _check(coordinates, mean.shape[-1])
    true = None if truth is None else _one(truth, 2, sequence)
    if angles:
        _check(angles, mean.shape[-1], "angles")
        turns = np.where(np.isin(range(mean.shape[-1]), angles), np.unwrap(mean, axis=0) - mean, 0)
        mean, low, high = mean + turns, low + turns, high + turns
        if true is not None:
            apart = difference(torch.from_numpy(true.copy()), torch.from_numpy(mean), angles)
            true = mean + apart.numpy()
    time = np.arange(len(mean)) if times is None else _one(times, 1, sequence)
    size = (8, 1 + 1.5 * len(coordinates))
    figure, axes = plt.subplots(
        len(coordinates), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for ax, index in zip(axes[:, 0], coordinates, strict=True):
        ax.fill_between(
            time, low[:, index], high[:, index], alpha=0.25, lw=0, label=f"{level:.0%} interval"
        )
        ax.plot(time, mean[:, index], lw=1.2, label="estimate")
        if true is not None:
            ax.plot(
                time,
                true[:, index],
                color="0.15",
                lw=0.9,
                ls="--",
                label="true",
            )
        ax.set_ylabel(f"x{index}" if names is None else names[index], parse_math=False)
    axes[-1, 0].set_xlabel("step" if times is None else "time")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def ess(result: FilterResult, *, sequence: int = 0, ax: Axes | None = None) -> Figure:
    """The effective sample size at each step."""
    figure, ax = _axes(ax, (8, 2.8))
    ax.plot(_one(result.ess, 1, sequence), marker="." if result.ess.shape[-1] < 100 else "")
    ax.set(xlabel="step", ylabel="effective sample size", ylim=(0, None))
    return figure


def innovations(
    found: Innovations,
    *,
    components: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    sequence: int = 0,
) -> Figure:
    """Each sensor's standardised innovations: over time, their autocorrelation, and their
    quantiles against a Gaussian's. Under a right model, 95% lie in the grey bands."""
    errors = _one(found.standardised, 2, sequence)
    components = range(min(errors.shape[-1], _MOST_PANELS)) if components is None else components
    _check(components, errors.shape[-1], "components")
    size = (11, 1 + 2 * len(components))
    figure, axes = plt.subplots(
        len(components),
        3,
        figsize=size,
        width_ratios=(3, 2, 1.5),
        squeeze=False,
        layout="constrained",
    )
    for (series, lags, quantiles), index in zip(axes, components, strict=True):
        series.axhspan(_normal_quantile(0.025), _normal_quantile(0.975), color="0.9")
        series.plot(errors[:, index], ".", ms=3)
        series.set_ylabel(f"z{index}" if names is None else names[index], parse_math=False)
        _draw_correlations(lags, errors[:, index])
        values = np.sort(errors[~np.isnan(errors[:, index]), index])
        normal = torch.special.ndtri((torch.arange(len(values), device="cpu") + 0.5) / len(values))
        quantiles.axline((0, 0), slope=1, color="0.6", lw=1)
        quantiles.plot(normal, values, ".", ms=3)
    titles = ("standardised innovation", "autocorrelation", "quantiles")
    for column, title, label in zip(axes.T, titles, ("step", "lag", "Gaussian"), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(label)
    return figure


def _draw_correlations(ax: Axes, errors: np.ndarray) -> None:
    """Each lag counts the pairs of steps at which both were observed."""
    seen, errors = ~np.isnan(errors), np.nan_to_num(errors)
    lags = np.arange(1, min(_MOST_LAGS, len(errors) // 2) + 1)
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum() for lag in lags]).clip(min=1)
    products = np.array([errors[lag:] @ errors[:-lag] for lag in lags]) / pairs
    band = _normal_quantile(0.975) / np.sqrt(pairs)
    ax.fill_between(lags, -band, band, color="0.9")
    ax.vlines(lags, 0, products * seen.sum() / max(errors @ errors, 1e-300))


@torch.no_grad()
def flow(
    model: StateSpaceModel,
    z: ArrayLike,
    inputs: ArrayLike | None = None,
    generator: Generator | None = None,
    *,
    flow: Flow | None = None,
    num_particles: int = 100,
    coordinates: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Figure:
    """Particles moving from the first predictive to the posterior, given the observation ``z`` [M].

    A scalar state is drawn against pseudo-time. The default flow is the paper's.
    """
    times, paths = flow_paths(model, z, inputs, generator, flow, num_particles)
    if model.state_size == 1:
        paths = torch.cat([times[:, None, None].expand_as(paths), paths], -1)
        labels = ["pseudo-time", "x0"]
    else:
        _check(coordinates, model.state_size)
        paths, labels = paths[..., list(coordinates)], [f"x{index}" for index in coordinates]
    figure, ax = _axes(ax, (6, 6))
    _draw_paths(ax, paths.cpu())
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return figure


def _draw_paths(ax: Axes, paths: Tensor) -> None:
    ax.plot(paths[..., 0], paths[..., 1], color="0.6", lw=0.5, zorder=1)
    ax.scatter(paths[0, :, 0], paths[0, :, 1], s=10, label="before the flow")
    ax.scatter(paths[-1, :, 0], paths[-1, :, 1], s=10, label="after the flow")
    ax.legend()


def check(report: Check) -> Figure:
    """What ``pf.check`` measured. In the two lower panels, a right answer lies on the grey line."""
    if not isinstance(report, Check):
        raise TypeError(f"`report` must come from pf.check, not be a {type(report).__name__}")
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    costs, distance, calibration, quantiles = axes.flat
    curves = {name: values.cpu().float() for name, values in report._curves.items()}
    for number, (name, error, seconds) in enumerate(report.candidates):
        marker, size = ("*", 16) if name == report.recommended else ("o", 7)
        costs.loglog(seconds, max(error, 1e-3), marker, ms=size, color=f"C{number}", label=name)
    if report.candidates:
        costs.legend(fontsize="small")
        for axis in (costs.xaxis, costs.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    costs.set(title="error against cost", xlabel="seconds", ylabel=report._measure)
    if "accuracy" in curves:
        distance.plot(curves["accuracy"], ".-")
        distance.set_ylim(bottom=0)
    distance.set(title="distance from the exact posterior", xlabel="step", ylabel="deviations")
    levels = torch.linspace(0.005, 0.995, 100, dtype=torch.float32, device="cpu")
    if "calibration" in curves:
        ends, sizes = torch.special.ndtri((1 + levels) / 2), curves["calibration"].sort().values
        calibration.plot(levels, torch.searchsorted(sizes, ends) / len(sizes))
    calibration.set(title="calibration", xlabel="an interval's level", ylabel="share within it")
    if "innovations" in curves:
        quantiles.plot(torch.special.ndtri(levels), np.quantile(curves["innovations"], levels), ".")
    quantiles.set(title="standardised innovations", xlabel="Gaussian quantile", ylabel="quantile")
    for ax in axes.flat:
        if not ax.lines:
            ax.text(0.5, 0.5, "not checked", ha="center", transform=ax.transAxes)
        elif ax in (calibration, quantiles):
            ax.axline((0, 0), slope=1, color="0.6", lw=1)
    return figure
