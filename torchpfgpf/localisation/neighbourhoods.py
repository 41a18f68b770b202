"""Which readings each part of a field listens to, and how much.

A lattice cuts the field into cells, and an update is worked out at the centre of each cell's
states. A state takes a blend of those at the nearest centres, so no seams appear (weight
interpolation: Yang et al., 2009). All of this is found once, on the host.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

# In radii: the width of a cell, and the distance at which a weight of 1% is cut to zero.
_CELL, _REACH = 1.0, 3.0
# Centres are padded together only if their lists' lengths are within this factor.
_ALIKE = 1.5


class Group(NamedTuple):
    """Centres whose lists are about equally long. The padding has a weight of zero."""

    readings: Tensor  # [C, K]; first those of earlier cells, then the cell's own, then the rest
    roots: Tensor  # [C, K]; of the readings' weights
    given: Tensor  # [C, k]; the same for the earlier cells' readings alone
    joint: Tensor  # [C, j]; those, and ones for the cell's own
    states: Tensor  # [C, P]; those that take a share of the centre's update
    own: Tensor  # [C, n]; the readings for which it is the nearest centre


class Neighbourhoods(NamedTuple):
    groups: tuple[Group, ...]
    slots: Tensor  # [D, k]; where each state is among the groups' ``states``, all in one row
    shares: Tensor  # [D, k]
    own_slots: Tensor  # [M]; where each reading is among the groups' ``own``
    own_weights: Tensor  # [M]; its weight there


def whole(states: int, readings: int) -> Neighbourhoods:
    """One centre, at which every reading has its full weight."""
    return _packed(
        np.zeros(readings, int),
        np.arange(readings),
        np.ones(readings),
        np.zeros(readings, int),
        np.zeros((states, 1), int),
        np.ones((states, 1)),
    )


def local(states: NDArray, readings: NDArray, radius: float, period: NDArray) -> Neighbourhoods:
    """For ``states`` [D, A] and ``readings`` [M, A]. An axis with a ``period`` of 0 has ends."""
    states, readings = _wrapped(states, period), _wrapped(readings, period)
    cells = _cells(states, _CELL * radius, period)
    centres = np.stack([np.bincount(cells, axis) for axis in states.T], 1)
    centres = _wrapped(centres / np.bincount(cells)[:, None], period)
    tree = KDTree(centres, boxsize=period)
    distances, owners = tree.query(readings)
    near = tree.sparse_distance_matrix(
        KDTree(readings, boxsize=period), _REACH * radius, output_type="ndarray"
    )
    # Even a reading that is far from every state has a cell, since it has a likelihood.
    near = near[near["i"] != owners[near["j"]]]
    centre, reading, distance = (
        np.concatenate([near[name], own])
        for name, own in zip("ijv", (owners, np.arange(len(readings)), distances), strict=True)
    )
    roots = np.exp(-((distance / radius) ** 2) / 4)
    return _packed(centre, reading, roots, owners[reading], *_blend(tree, states))


def usual_distance(states: NDArray, period: NDArray) -> float:
    """The median one from a place to its second neighbour, which on a grid is the spacing."""
    places = _wrapped(states, period)
    extent = np.ptp(places, axis=0).max() or 1.0
    places = places[np.unique((places / extent).round(9), axis=0, return_index=True)[1]]
    if len(places) == 1:
        return 1.0
    tree = KDTree(places, boxsize=period)
    return float(np.median(tree.query(places, [2 + (len(places) > 4)])[0]))


def unheard(near: Neighbourhoods) -> int:
    """How many readings are beyond the reach of every centre."""
    return int((near.own_weights < math.exp(-(_REACH**2) / 2)).sum())


def _wrapped(places: NDArray, period: NDArray) -> NDArray:
    length = np.where(period > 0, period, 1.0)
    return np.where(period > 0, places % length % length, places)  # The first may round up.


def _cells(states: NDArray, width: float, period: NDArray) -> NDArray:
    """Each state's [D], among those that hold any. They are numbered row by row."""
    offsets = states - states.min(0)
    extent = np.where(period > 0, period, offsets.max(0))
    counts = np.ceil(extent / width).clip(min=1)
    index = np.floor(offsets / np.where(extent > 0, extent, 1.0) * counts + 1e-9).clip(
        max=counts - 1
    )
    return np.unique(index, axis=0, return_inverse=True)[1].reshape(-1)


def _blend(centres: KDTree, states: NDArray) -> tuple[NDArray, NDArray]:
    """The nearest centres [D, k] and their shares, by Shepard's method as Franke and Nielson
    modified it: a share fades out just where another centre takes its place."""
    count = min(2 * centres.m, centres.n)
    distances, nearest = centres.query(states, count + 1)
    inverse = 1 / (distances + 1e-9 * (distances[:, 0].max() or 1.0))
    shares = inverse[:, :-1] - inverse[:, -1:] + 1e-9 * inverse[:, :1]
    return nearest[:, :-1], shares / shares.sum(1, keepdims=True)


def _packed(
    centre: NDArray,
    reading: NDArray,
    roots: NDArray,
    owner: NDArray,
    nearest: NDArray,
    shares: NDArray,
) -> Neighbourhoods:
    """From a list of pairs of a ``centre`` and a ``reading``, and the states' blends."""
    count, side = max(centre.max(), nearest.max()) + 1, np.sign(owner - centre)
    own = np.flatnonzero(side == 0)[np.argsort(reading[side == 0])]
    heard = _Lists(centre, count, np.lexsort((side, centre)))
    served, owned = _Lists(nearest.ravel(), count), _Lists(centre[own], count)
    kinds = np.floor(np.log((heard.lengths + served.lengths).clip(min=1)) / math.log(_ALIKE))
    groups = []
    for kind in np.unique(kinds):
        (pairs, is_pair), (entries, _), (readings, _) = (
            v.padded(kinds == kind) for v in (heard, served, owned)
        )
        weights, place = roots[pairs] * is_pair, np.where(is_pair, side[pairs], 1)
        given, joint = (
            np.where(place == 0, last + 1, weights * (place < 0))[:, : (place <= last).sum(1).max()]
            for last in (-1, 0)
        )
        parts = reading[pairs], weights, given, joint, entries // nearest.shape[1], readings
        groups.append(Group(*map(torch.from_numpy, parts)))
    rest = served.slots.reshape(nearest.shape), shares, owned.slots, roots[own] ** 2
    return Neighbourhoods(tuple(groups), *map(torch.from_numpy, rest))


class _Lists:
    """For each of ``count`` centres, the items that have it as their entry in ``centres``."""

    def __init__(self, centres: NDArray, count: int, order: NDArray | None = None) -> None:
        self.order = np.argsort(centres, kind="stable") if order is None else order
        self.lengths = np.bincount(centres, minlength=count)
        # Where each item lies, once all that `padded` has given are put in one row.
        self.slots, self.done = np.zeros(len(centres), int), 0

    def padded(self, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Those of the ``chosen`` centres as rows of one length, and which entries are real."""
        starts, lengths = (self.lengths.cumsum() - self.lengths)[chosen], self.lengths[chosen]
        steps = np.arange(max(lengths.max(), 1))
        is_real = steps < lengths[:, None]
        items = self.order[np.where(is_real, starts[:, None] + steps, 0)]
        self.slots[items[is_real]] = self.done + np.flatnonzero(is_real)
        self.done += items.size
        return items, is_real
