"""What a command prints of its estimates."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..data.recording import Recording
from ..loop.results import FilterResult
from ..models.values import difference


class Summary:
    """Of the batches so far, for states with these ``names``."""

    def __init__(self, names: list[str], angles: Sequence[int]) -> None:
        self.names, self.angles = names, angles
        self.steps, self.seconds, self.log_likelihood = 0, 0.0, 0.0
        self.spans: list[float] = []
        self.squares: list[Tensor] = []  # Of the errors, a row for each step.
        self.late: list[Tensor] = []  # Those of the second halves.

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def add(self, result: FilterResult, data: Recording) -> None:
        self.steps += int(data.lengths.sum())
        self.log_likelihood += float(result.log_likelihood.sum())
        if data.elapsed is not None:
            self.spans += data.elapsed.nan_to_num().amax(-1).tolist()
        if data.states is not None:
            squares = difference(result.mean.cpu(), data.states, self.angles).square()
            steps = torch.arange(squares.shape[1], device="cpu")
            self.squares.append(squares.flatten(0, 1))
            self.late.append(squares[steps >= data.lengths.unsqueeze(-1) // 2])

    def __str__(self) -> str:
        speed = f" ({sum(self.spans) / self.seconds:.3g} times real time, if time is in seconds)"
        lines = [
            f"{self.steps} steps in {self.seconds:.3g} s{speed if self.spans else ''}",
            f"Log-likelihood: {self.log_likelihood:.2f}",
        ]
        if self.squares:
            whole, late = (torch.cat(rows).nanmean(0) for rows in (self.squares, self.late))
            known = [name for name, mean in zip(self.names, whole, strict=True) if not mean.isnan()]
            over = ", ".join(known) if len(known) <= 6 else f"{len(known)} states"
            lines.append(
                f"RMS distance to the truth, in {over}: {whole.nansum().sqrt():.4g}; in the second "
                f"half {late.nansum().sqrt():.4g}"
            )
        return "\n".join(lines)
