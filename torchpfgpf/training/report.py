"""What a maximum-likelihood fit found, in the units that the model was written in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from ..models.arrays import Constrained
from ..models.covariance import LearnableCovariance

# A value is undetermined if the loose axes move it by this many times its error on the firm ones.
_LOOSE = 2.0


class Value(NamedTuple):
    estimate: Tensor
    standard_error: Tensor


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `maximum_likelihood`. Print it for a summary.

    Attributes:
        log_likelihood: of all the sequences; the mean of several runs with other draws.
        monte_carlo_error: the standard error of that mean.
        converged: whether the maximum is within a quarter of a standard error, or within the
            jumps of a likelihood that resampling makes rough.
        standard_errors: keyed and shaped as ``filter.named_parameters()``. They come from the
            likelihood's curvature, and are infinite where the data do not determine a value.
        values: each ``(estimate, standard_error)`` in natural units. A `LearnableCovariance` or a
            parametrised weight stands here as the tensor that it gives, under its own name.
        undetermined: the names, in ``values``, of those with an infinite error.
    """

    log_likelihood: float
    monte_carlo_error: float
    converged: bool
    standard_errors: dict[str, Tensor]
    values: dict[str, Value]
    undetermined: tuple[str, ...]
    _is_rough: bool = False

    def _verdict(self) -> str:
        if self._is_rough:
            return (
                "The filter's likelihood is too rough to find its maximum and its curvature: it "
                "jumps with the parameters, as resampling and dropout make it. Use PFGPF or more "
                "particles, and put networks in eval mode."
            )
        verdict = "The fit converged."
        if not self.converged:
            verdict = (
                "The fit did not converge, so its errors are in doubt. Call it again to go on, or "
                "try more particles or other first values."
            )
        if self.undetermined:
            verdict += (
                f" The data do not determine {', '.join(self.undetermined)}: the likelihood is "
                "level there, or highest at an edge such as a variance of zero."
            )
        return verdict

    def __str__(self) -> str:
        unknown = "not measured" if self._is_rough else "undetermined"
        rows = [("", "estimate", "standard error")]
        for name, (value, error) in self.values.items():
            is_symmetric = value.ndim == 2 and torch.equal(value, value.mT)
            for index in product(*map(range, value.shape)):
                if not (is_symmetric and index[0] < index[1]):
                    spread = f"{error[index]:.3g}" if error[index].isfinite() else unknown
                    label = f"{name}{list(index)}" if value.numel() > 1 else name
                    rows.append((label, f"{value[index]:.5g}", spread))
        width = max(len(row[0]) for row in rows)
        table = [f"{label:{width}}  {value:>12}  {spread:>14}" for label, value, spread in rows]
        total = (
            f"{self.log_likelihood:.2f}, with a Monte Carlo error of {self.monte_carlo_error:.2g}"
        )
        return "\n".join([*table, f"Log-likelihood: {total}", self._verdict()])

    __repr__ = __str__


def free_directions(model: nn.Module, weights: list[nn.Parameter], slope: Tensor) -> np.ndarray:
    """A column of ones and zeros for each way in which the ``weights`` can change the ``model``.

    A symmetric matrix by which the likelihood's ``slope`` is symmetric too is a covariance, or
    the like, so each entry moves along with its mirror image.
    """
    shears = {id(m.shear) for m in model.modules() if isinstance(m, LearnableCovariance)}
    blocks, slopes = [], slope.split([weight.numel() for weight in weights])
    for weight, own in zip(weights, slopes, strict=True):
        block = np.eye(weight.numel())
        value, own = (v.detach().cpu().view(weight.shape) for v in (weight, own))
        if weight.ndim == 2 and len(weight) == weight.shape[1]:
            mirror = block.reshape(-1, *weight.shape).transpose(0, 2, 1).reshape(block.shape)
            below = np.tri(len(weight), dtype=bool).ravel()
            if id(weight) in shears:
                block = block[:, below & (mirror.diagonal() == 0)]
            elif own.tril(-1).any() and all(v.allclose(v.mT, 1e-4, 0) for v in (value, own)):
                block = np.maximum(block, mirror)[:, below]
        blocks.append(block)
    return block_diag(*blocks)


@torch.enable_grad()
def reported(
    filter: nn.Module,
    weights: list[nn.Parameter],
    spreads: tuple[np.ndarray, np.ndarray],
    totals: np.ndarray,
    converged: bool,
) -> Fit:
    """``spreads`` are the firm and the loose axes, and ``totals`` are repeated log-likelihoods."""

    def with_error(value: Tensor) -> Value:
        rows = [
            torch.autograd.grad(entry, weights, retain_graph=True, materialize_grads=True)
            for entry in value.flatten()
        ]
        jacobian = torch.stack([torch.cat([v.flatten() for v in row]) for row in rows])
        slopes = jacobian.cpu().double().numpy()
        firm, loose = (np.linalg.norm(slopes @ axes, axis=1) for axes in spreads)
        error = np.where(loose > _LOOSE * firm, np.inf, np.hypot(firm, loose))
        return Value(value.detach().clone(), torch.from_numpy(error).to(value).view_as(value))

    fitted = set(map(id, weights))
    errors = {
        n: with_error(p).standard_error for n, p in filter.named_parameters() if id(p) in fitted
    }
    values = {name: with_error(value()) for name, value in _natural(filter, "", fitted)}
    undetermined = tuple(name for name, (_, error) in values.items() if error.isinf().any())
    error = float(totals.std(ddof=1) / len(totals) ** 0.5)
    return Fit(float(totals.mean()), error, converged, errors, values, undetermined)


def _natural(
    module: nn.Module, prefix: str, left: set[int]
) -> Iterator[tuple[str, Callable[[], Tensor]]]:
    """A name and a value for each of the weights whose ids are ``left``, which it uses up."""
    own = set(map(id, module.parameters())) & left
    if own and isinstance(module, Constrained | ParametrizationList):
        left -= own
        yield prefix.removesuffix(".").replace(".parametrizations.", "."), module
    for name, weight in module.named_parameters(recurse=False):
        if id(weight) in left:
            left.remove(id(weight))
            yield prefix + name, weight.clone
    for name, child in module.named_children():
        yield from _natural(child, f"{prefix}{name}.", left)
