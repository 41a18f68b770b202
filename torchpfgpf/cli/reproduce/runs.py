"""Running the rows of a table. Each run has seeds of its own and is saved when it ends."""

import copy
import hashlib
import json
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser
from torch import Generator, Tensor
from tqdm.auto import tqdm

from ... import __version__, metrics
from ...errors import FilterError, FilterWarning
from ...files import atomic
from ...filters.base import Filter
from ...models import Acoustic
from ...models.prior import Gaussian
from ...numerics.labels import order_like
from ..config import add_filter_arguments, build_filter
from .experiment import Experiment, TableRow

Run = dict[str, list[float]]  # A measure's value at each step; empty for a run that failed.
_TRACK, _PRIOR, _FILTER = range(3)
_TIMED_STEPS = 3


class Runner:
    def __init__(
        self,
        experiment: Experiment,
        folder: Path,
        seed: int,
        quick: bool,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.experiment, self.folder, self.seed, self.quick = experiment, folder, seed, quick
        self.device, self.dtype = device, dtype
        self.tracks: dict[int, tuple[Tensor, Tensor]] = {}

    def _generator(self, purpose: int, index: int, device: torch.device | str = "cpu") -> Generator:
        seed = np.random.SeedSequence([self.seed, purpose, index]).generate_state(1)[0]
        return Generator(device).manual_seed(int(seed))

    def _build(self, row: TableRow) -> Filter:
        parser = ArgumentParser(exit_on_error=False)
        add_filter_arguments(parser)
        parts = parser.instantiate(
            parser.parse_object(
                copy.deepcopy({"model": self.experiment.model, "filter": row.filter})
            )
        )
        self.truth = copy.deepcopy(parts.model).double()
        filt = build_filter(parts.filter, parts.model).to(self.device, self.dtype)
        filt.fused = filt.fused and not self.quick
        return filt

    def _batches(self, row: TableRow) -> list[range]:
        total = (
            row.quick_runs
            if self.quick
            else row.runs or self.experiment.tracks * self.experiment.priors
        )
        size = row.batch_size or self.experiment.batch_size
        return [range(first, min(first + size, total)) for first in range(0, total, size)]

    def _prepare(self, filt: Filter, runs: range) -> tuple[Tensor, Tensor]:
        """The true states and observations of ``runs``. Gives the filter their priors too."""
        numbers = [run % self.experiment.tracks for run in runs]
        for number in numbers:
            if number not in self.tracks:
                steps = max(self.experiment.horizons)
                self.tracks[number] = self.truth.simulate(
                    steps, generator=self._generator(_TRACK, number)
                )
        if isinstance(self.truth, Acoustic):
            means = torch.cat(
                [self.truth.draw_prior_means(1, self._generator(_PRIOR, run)) for run in runs]
            )
            variances = [std**2 for std in self.truth.prior_std] * (means.shape[-1] // 4)
            filt.model.prior = Gaussian(means, variances).to(self.device, self.dtype)
        x, z = (
            torch.stack(part).to(self.device, self.dtype)
            for part in zip(*map(self.tracks.get, numbers), strict=True)
        )  # type: ignore[misc]
        return x, z

    @torch.no_grad()
    def _run(self, filt: Filter, runs: range, steps: int | None) -> list[Run]:
        x, z = (value[:, :steps] for value in self._prepare(filt, runs))
        try:
            with warnings.catch_warnings(action="ignore", category=FilterWarning):
                result = filt(z, generator=self._generator(_FILTER, runs[0], self.device))
        except FilterError as error:
            if len(runs) > 1:
                return [self._run(filt, range(run, run + 1), steps)[0] for run in runs]
            warnings.warn(f"run {runs[0]} failed: {error}", stacklevel=1)
            return [{}]
        if isinstance(self.truth, Acoustic):
            error_values = metrics.omat(Acoustic.positions(result.mean), Acoustic.positions(x))
            # The targets' labels cannot be known, so an interval is for the nearest target.
            blocks = self.truth.exchangeable or 1
            x = x.gather(-1, order_like(result.mean, x, torch.ones_like(x), blocks))
        else:
            error_values = metrics.mse(result.mean, x, angles=filt.model.angles)
        measures = {
            "error": error_values,
            "ess": result.ess,
            "coverage": metrics.coverage(result.mean, result.std, x, angles=filt.model.angles),
        }
        return [
            {name: value[index].tolist() for name, value in measures.items()}
            for index in range(len(runs))
        ]

    def _store(self, row: TableRow) -> Path:
        """A folder named after all that decides the row's results, so that none goes stale."""
        section = copy.deepcopy(row.filter)
        section.get("init_args", {}).pop("fused", None)
        steps = row.quick_steps if self.quick else None
        cause: list[Any] = [
            __version__,
            asdict(self.experiment),
            section,
            row.batch_size,
            steps,
            self.seed,
            str(self.dtype),
            self.device.type,
        ]
        return (
            self.folder
            / "runs"
            / hashlib.sha256(json.dumps(cause, sort_keys=True).encode()).hexdigest()[:12]
        )

    def measure(self, row: TableRow) -> list[Run]:
        filt, results = self._build(row), []
        batches = self._batches(row)
        with tqdm(
            total=batches[-1].stop, desc=row.name, unit="run", leave=False, disable=None
        ) as bar:
            for runs in batches:
                path = self._store(row) / f"{runs.start}-{runs.stop}.json"
                if not path.exists():
                    finished = self._run(filt, runs, row.quick_steps if self.quick else None)
                    with atomic(path) as temporary:
                        temporary.write_text(json.dumps(finished))
                try:
                    results += json.loads(path.read_text())
                except ValueError:
                    raise ValueError(
                        f"{path} is damaged; delete it, and its runs are done again"
                    ) from None
                bar.update(len(runs))
        return results

    def time(self, row: TableRow) -> float:
        """Seconds for one step of one run, within a batch. All rows are timed eagerly, alike."""
        filt, runs = self._build(row), self._batches(row)[0]
        filt.fused = False
        self._run(filt, runs, 1)
        start = time.perf_counter()
        self._run(filt, runs, _TIMED_STEPS)
        return (
            (time.perf_counter() - start)
            / min(_TIMED_STEPS, max(self.experiment.horizons))
            / len(runs)
        )
