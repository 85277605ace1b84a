"""The encoding of families on an interval: a support per column, and the logit of a value in it.

A cell ends at the support. A value on an edge always stands for a cell, since the density there is
zero or infinite. Without a grid, that cell holds all that lies between the edge and the next value.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skbayesmix._model.families.base import CONSTANT_RESOLUTION, ContinuousFamily
from skbayesmix._model.families.common.columns import distinct_values, smallest_gap
from skbayesmix._model.intervals.resolution import find_grid, heap_width
from skbayesmix._numerics.batches import by_batches
from skbayesmix._typing import Array

# The codes of a value on an edge and, for ``cdf``, below the support, each after a threshold. The
# first threshold is beyond the logit of any float. Each code has room around it for interpolation.
_INSIDE, EDGE, _OUTSIDE, _BELOW = 1e3, 1e4, 3e4, 1e5
ROUNDING = 1e-6  # of the support's width; enough for arithmetic in float32
# Of the width. The limit on a concentration keeps components this wide, so finer cells do nothing.
_FINEST_FOUND = 1e-5
_NARROWEST = 1e-100  # of the width, for the cell of an edge
LOG_LARGEST = 600.0  # leaves room to sum odds
_LOG_ZERO = -1e30  # times any shape, its exponential still underflows
_SLIVER = 1e-3  # of a half-step; a cell that ends this close to an edge reaches it


def _distances(X: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the distances to both edges as shares of the width: zero at, or past, an edge."""
    below, above = X - low, high - X
    below[below <= 4 * np.spacing(np.abs(low))] = 0.0
    above[above <= 4 * np.spacing(np.abs(high))] = 0.0
    return below / (high - low), above / (high - low)


def is_on_edge(Z: Array) -> Array:
    """Mark the encoded values that lie on an edge."""
    return (Z > _INSIDE) | (Z < -_INSIDE)


def is_below(Z: Array) -> Array:
    """Mark those that ``encode_exactly`` found below the support."""
    return Z < -_OUTSIDE


def _edge_width(distances: Array, counts: Array, step: float) -> float:
    """Return how far an edge's cell reaches in a column without a grid: up to the next value's."""
    inside = distances > 0
    reach = min(distances[inside].min(initial=1.0) - step / 2, 0.5)
    return max(reach if not inside.all() else min(reach, 1 / counts.sum()), step / 2, _NARROWEST)


def _learn_intervals(
    values: Array, counts: Array, sides: tuple[Array, Array], width: float, given: float
) -> list[float]:
    """Return the resolution, then the width of each edge's cell as a share of the support."""
    step, inside = given, (sides[0] > 0) & (sides[1] > 0)
    if np.isnan(given):
        step = find_grid(values, counts) if smallest_gap(values) else CONSTANT_RESOLUTION * width
        step *= step > _FINEST_FOUND * width
    if step:
        return [step, *[np.clip(step / width / 2, _NARROWEST, 0.5)] * 2]
    if np.isnan(given):  # ties on an edge have their cell already
        step = heap_width(values, counts * inside)
        step *= step > _FINEST_FOUND * width
    return [step, *(_edge_width(side, counts, step / width) for side in sides)]


def learn_edges(
    X: Array, counts: Array, support: Array, resolution: Array | None
) -> dict[str, Any]:
    """Return the fields of ``BoundedFamily`` that come from the training rows.

    A resolution of NaN is read from them too.
    """
    columns = []
    for j, (values, weights) in enumerate(distinct_values(X, counts)):
        (low, high), given = support[:, j], np.nan if resolution is None else resolution[j]
        sides = _distances(values, low, high)
        shares = [weights[side == 0].sum() / weights.sum() for side in sides]
        columns.append(_learn_intervals(values, weights, sides, high - low, given) + shares)
    steps, widths, on_edges = (each.copy() for each in np.split(np.array(columns).T, [1, 3]))
    return {
        "support": support,
        "resolution": steps[0],
        "edge_widths": widths,
        "edge_shares": on_edges,
    }


class Intervals(NamedTuple):
    """Intervals as shares of the support, with the distance to each edge to keep all digits."""

    middle: Array
    rest: Array  # one minus the middle
    half: Array  # zero for an exact value
    log_unit: Array  # the encoded density of a cell is its probability over this unit

    def log_odds(self) -> tuple[Array, Array]:
        """Return the logits of both ends, which are huge on an edge."""
        with np.errstate(divide="ignore", over="ignore"):
            low = np.log(np.maximum(self.middle - self.half, 0.0) / (self.rest + self.half))
            high = np.log((self.middle + self.half) / np.maximum(self.rest - self.half, 0.0))
        return np.clip(low, _LOG_ZERO, LOG_LARGEST), np.minimum(high, LOG_LARGEST)

    def in_logits(self) -> tuple[Array, Array]:
        """Return the middle and the half-width in logits. One that reaches an edge is huge."""
        lowest, highest = (np.maximum(room - self.half, 0.0) for room in (self.middle, self.rest))
        with np.errstate(divide="ignore", over="ignore"):
            half = 0.5 * np.log1p(2 * self.half / (lowest * highest + (self.half == 0)))
            middle = np.where(half < LOG_LARGEST, np.mean(self.log_odds(), axis=0), 0.0)
        return middle, np.minimum(half, LOG_LARGEST)


_WHOLE_SUPPORT = (0.5, 0.5, 0.5, 0.0)


@dataclass(frozen=True)
class BoundedFamily(ContinuousFamily):
    """A family whose columns each lie in an interval."""

    column_fields: ClassVar[tuple[str, ...]] = (
        "resolution",
        "support",
        "edge_widths",
        "edge_shares",
    )

    support: Array  # (2, n_features): low and high
    edge_widths: Array  # (2, n_features): of the cell of each edge, as shares of the width
    edge_shares: Array  # (2, n_features): of the observed training rows, those on each edge

    @property
    def width(self) -> Array:
        """The width of each column's support."""
        return self.support[1] - self.support[0]

    def encode(self, X: Array) -> Array:
        """Return the logit of each value's position in its support, huge on or past an edge."""
        return by_batches(self._logits, X)

    def _logits(self, X: Array) -> Array:
        below, above = _distances(X, *self.support)
        with np.errstate(divide="ignore", over="ignore"):
            return np.clip(np.log(below / above), -EDGE, EDGE)

    def encode_exactly(self, X: Array) -> Array:
        """Return the same, with a code of their own for values below the support."""
        is_outside = self.support[0] - ROUNDING * self.width > X
        return np.where(is_outside, -_BELOW, by_batches(self._logits, X))

    def decode(self, shares: Array) -> Array:
        """Return the values at the given shares of the support."""
        return self.support[0] + self.width * shares

    def are_intervals(self, Z: Array) -> Array:
        """Add the rows that have a value on an edge."""
        return np.asarray(super().are_intervals(Z) | is_on_edge(Z).any(axis=1))

    def stand_apart(self, z: Array) -> Array:
        """Mark missing values, and those on an edge."""
        return ~((z >= -_INSIDE) & (z <= _INSIDE))

    def intervals(self, Z: Array, columns: Any = slice(None)) -> Intervals:
        """Return the cells of encoded values, whose last axis is ``columns``. NaN may be any."""
        step, on_edge = (self.resolution / self.width)[columns], is_on_edge(Z)
        (low, high), ratio = self.edge_widths[:, columns], np.exp(-np.abs(Z))
        # ``expit`` would round a subnormal distance from an edge to zero.
        x, rest = (np.where(is_near, ratio, 1.0) / (1 + ratio) for is_near in (Z < 0, Z > 0))
        half = np.where(on_edge, np.where(Z < 0, low, high), step / 2)
        below, above = (np.where(room < (1 + _SLIVER) * half, room, half) for room in (x, rest))
        with np.errstate(divide="ignore"):
            log_unit = np.log(np.maximum(step, half)) + _log_slope(Z)
        shift = (above - below) / 2
        bounds = Intervals(x + shift, rest - shift, (above + below) / 2, log_unit)
        if (missing := np.isnan(Z)).any():
            return Intervals(*map(np.where, [missing] * len(bounds), _WHOLE_SUPPORT, bounds))
        return bounds

    def midpoints(self, Z: Array) -> Array:
        """Return encoded rows with each value on an edge in the middle of its cell."""
        if not (on_edge := is_on_edge(Z)).any():
            return Z
        low, high = np.log(self.edge_widths / (2 - self.edge_widths))
        return np.where(on_edge, np.where(Z < 0, low, -high), Z)

    def log_jacobian(self, Z: Array) -> Array:
        """Return the log slope of the logit, summed over each row's observed columns."""
        return by_batches(lambda z: np.nansum(_log_slope(z) - np.log(self.width), axis=1), Z)

    def embed(self, Z: Array) -> Array:
        """Return the arcsine square root, which evens out the variance of proportions."""
        with np.errstate(over="ignore"):
            return _filled(by_batches(lambda z: np.arctan(np.exp(z / 2)), Z))

    def embed_otherwise(self, Z: Array) -> Array:
        """Return the logits, which draw out the groups that lie close to an edge."""
        return _filled(self.midpoints(Z))


def _filled(points: Array) -> Array:
    """Replace NaN by its column's mean."""
    if not (missing := np.isnan(points)).any():
        return points
    means = np.nansum(points, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return np.where(missing, means, points)


def _log_slope(Z: Array) -> Array:
    """Return the log slope of the logit, and zero on an edge."""
    size = np.abs(Z)
    slopes = size + 2 * np.log(1 + np.exp(-size))
    slopes[size > _INSIDE] = 0.0
    return slopes
