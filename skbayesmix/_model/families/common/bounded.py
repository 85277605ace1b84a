"""The encoding of bounded families: a support per column, and the logit of a value within it.

A rounding interval is cut off at the edges of the support. A value on an edge always stands for an
interval, since the density there is zero or infinite. If the column has no grid, that interval
holds all that lies between the edge and the next value.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skbayesmix._model.families.base import CONSTANT_RESOLUTION, ContinuousFamily
from skbayesmix._model.families.common.columns import distinct_values, smallest_gap
from skbayesmix._model.intervals.resolution import find_grid, heap_width
from skbayesmix._numerics.batches import by_batches
from skbayesmix._typing import Array

# Values without a finite logit are encoded as huge codes, which thresholds tell apart. Each code is
# far from its thresholds, so that it survives interpolation.
_EDGE_THRESHOLD = 1e3  # beyond the logit of any float
EDGE = 1e4  # the code of the high edge; minus this is the low edge
_BELOW_THRESHOLD = -3e4
_BELOW = -1e5  # the code of a value below the support, for ``cdf``

# These three are shares of the support's width.
ROUNDING = 1e-6  # how far a value may stray outside the support; enough for arithmetic in float32
_MIN_DETECTED_STEP = 1e-5  # the limit on a concentration keeps components this wide
_MIN_EDGE_WIDTH = 1e-100  # of the interval that an edge stands for

LOG_LARGEST = 600.0  # the largest logit of an interval's end; sums of such odds stay finite
_LOG_ZERO = -1e30  # stands for log(0): times any shape, its exponential still underflows
_SLIVER = 1e-3  # in half-steps: an interval that ends this close to an edge is extended to it


def _edge_distances(X: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the distances from values to the low and the high edge, as shares of the width.

    A distance is zero for a value on or past the edge, or within floating-point error of it.
    """
    to_low = X - low
    to_high = high - X
    to_low[to_low <= 4 * np.spacing(np.abs(low))] = 0.0
    to_high[to_high <= 4 * np.spacing(np.abs(high))] = 0.0
    return to_low / (high - low), to_high / (high - low)


def is_on_edge(Z: Array) -> Array:
    """Mark the encoded values that lie on or past an edge of the support."""
    return (Z > _EDGE_THRESHOLD) | (Z < -_EDGE_THRESHOLD)


def is_below(Z: Array) -> Array:
    """Mark the results of ``encode_exactly`` that stand for values below the support."""
    return Z < _BELOW_THRESHOLD


def _edge_width(distances: Array, counts: Array, step: float) -> float:
    """Return the width of the interval that an edge stands for, in a column without a grid.

    The interval reaches up to that of the nearest value. If no value is on the edge, it is at most
    one over the number of rows. ``distances`` run from each distinct value to the edge. They, the
    rounding ``step`` and the result are shares of the support.
    """
    is_inside = distances > 0
    width = min(distances[is_inside].min(initial=1.0) - step / 2, 0.5)
    if is_inside.all():
        width = min(width, 1 / counts.sum())
    return max(width, step / 2, _MIN_EDGE_WIDTH)


def _learn_intervals(
    values: Array, counts: Array, distances: tuple[Array, Array], width: float, given_step: float
) -> list[float]:
    """Return a column's resolution, then the widths of its low and high edges' intervals.

    ``values`` are the sorted, distinct values, and ``distances`` run from them to the two edges of
    a support of the given ``width``. The distances and the edges' widths are shares of the support.
    The resolution is ``given_step``, or is detected if that is NaN.
    """
    must_detect = np.isnan(given_step)
    step = given_step
    if must_detect:
        step = find_grid(values, counts) if smallest_gap(values) else CONSTANT_RESOLUTION * width
        if step <= _MIN_DETECTED_STEP * width:
            step = 0.0
    if step:
        edge_width = np.clip(step / width / 2, _MIN_EDGE_WIDTH, 0.5)
        return [step, edge_width, edge_width]

    to_low, to_high = distances
    if must_detect:
        # Ties on an edge have their interval already.
        step = heap_width(values, np.where((to_low > 0) & (to_high > 0), counts, 0))
        if step <= _MIN_DETECTED_STEP * width:
            step = 0.0
    low_width = _edge_width(to_low, counts, step / width)
    high_width = _edge_width(to_high, counts, step / width)
    return [step, low_width, high_width]


def learn_edges(
    X: Array, counts: Array, support: Array, resolution: Array | None
) -> dict[str, Any]:
    """Return the per-column fields of ``BoundedFamily``, learned from the training rows.

    ``X`` has shape (n_rows, n_features), ``counts`` (n_rows,) says how often each row occurs, and
    ``support`` (2, n_features) holds the low and high edges. Where ``resolution`` (n_features,) is
    NaN, or if it is None, it is detected from the values.
    """
    n_features = X.shape[1]
    steps = np.empty(n_features)
    edge_widths = np.empty((2, n_features))
    edge_shares = np.empty((2, n_features))
    for j, (values, value_counts) in enumerate(distinct_values(X, counts)):
        low, high = support[:, j]
        given_step = np.nan if resolution is None else resolution[j]
        distances = _edge_distances(values, low, high)
        steps[j], edge_widths[0, j], edge_widths[1, j] = _learn_intervals(
            values, value_counts, distances, high - low, given_step
        )
        for side, to_edge in enumerate(distances):
            edge_shares[side, j] = value_counts[to_edge == 0].sum() / value_counts.sum()
    return {
        "support": support,
        "resolution": steps,
        "edge_widths": edge_widths,
        "edge_shares": edge_shares,
    }


class Intervals(NamedTuple):
    """Rounding intervals, as shares of the support. All four arrays have one entry per interval.

    The distances to both edges are stored, so that no digits are lost close to either edge.
    """

    middle: Array  # the distance from the low edge to the interval's middle
    complement: Array  # one minus the middle
    half_width: Array  # zero for an exact value
    log_unit: Array  # the encoded density of an interval is its probability over exp(log_unit)

    def log_odds(self) -> tuple[Array, Array]:
        """Return the logits of the low and the high ends, which are huge but finite on an edge."""
        middle, complement, half_width, _ = self
        with np.errstate(divide="ignore", over="ignore"):
            low = np.log(np.maximum(middle - half_width, 0.0) / (complement + half_width))
            high = np.log((middle + half_width) / np.maximum(complement - half_width, 0.0))
        return np.clip(low, _LOG_ZERO, LOG_LARGEST), np.minimum(high, LOG_LARGEST)

    def in_logits(self) -> tuple[Array, Array]:
        """Return the middles and the half-widths of the intervals on the logit scale.

        An interval that reaches an edge gets the middle zero and the half-width ``LOG_LARGEST``.
        """
        space_below = np.maximum(self.middle - self.half_width, 0.0)
        space_above = np.maximum(self.complement - self.half_width, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            denominator = np.where(self.half_width == 0, 1.0, space_below * space_above)
            half_width = 0.5 * np.log1p(2 * self.half_width / denominator)
            middle = np.where(half_width < LOG_LARGEST, np.mean(self.log_odds(), axis=0), 0.0)
        return middle, np.minimum(half_width, LOG_LARGEST)


@dataclass(frozen=True)
class BoundedFamily(ContinuousFamily):
    """A family whose columns each lie between two edges, and are encoded as logits.

    Attributes
    ----------
    support : array of shape (2, n_features)
        The low and the high edge of each column.
    edge_widths : array of shape (2, n_features)
        The width of the interval that a value on each edge stands for, as a share of the support.
    edge_shares : array of shape (2, n_features)
        The share of the observed training values that lie on each edge.
    """

    column_fields: ClassVar[tuple[str, ...]] = (
        "resolution",
        "support",
        "edge_widths",
        "edge_shares",
    )

    support: Array
    edge_widths: Array
    edge_shares: Array

    @property
    def width(self) -> Array:
        """The width of each column's support, (n_features,)."""
        return self.support[1] - self.support[0]

    def encode(self, X: Array) -> Array:
        """Return the logit of each value's position in its support; -EDGE or EDGE on an edge.

        A value past an edge is moved onto it. ``X`` has shape (n_rows, n_features).
        """
        return by_batches(self._logits, X)

    def _logits(self, X: Array) -> Array:
        """Return the logits of one batch of rows, with -EDGE or EDGE on or past an edge."""
        to_low, to_high = _edge_distances(X, *self.support)
        with np.errstate(divide="ignore", over="ignore"):
            return np.clip(np.log(to_low / to_high), -EDGE, EDGE)

    def encode_exactly(self, X: Array) -> Array:
        """Encode rows as logits, with a separate code for the values below the support."""
        is_outside = X < self.support[0] - ROUNDING * self.width
        return np.where(is_outside, _BELOW, by_batches(self._logits, X))

    def decode(self, shares: Array) -> Array:
        """Convert positions (..., n_features) from shares of the support to the data's units."""
        return self.support[0] + self.width * shares

    def are_intervals(self, Z: Array) -> Array:
        """Mark the encoded rows that are rounded or have a value on an edge, (n_rows,)."""
        return np.asarray(super().are_intervals(Z) | is_on_edge(Z).any(axis=1))

    def must_stay_exact(self, z: Array) -> Array:
        """Mark the encoded values that are missing or on an edge, and so have no neighbours."""
        return ~((z >= -_EDGE_THRESHOLD) & (z <= _EDGE_THRESHOLD))

    def intervals(self, Z: Array, columns: Any = slice(None)) -> Intervals:
        """Return the rounding intervals that the encoded values ``Z`` stand for.

        ``columns`` indexes the columns on the last axis of ``Z``, or is the one column of all its
        values. A missing value stands for the whole support.
        """
        step = (self.resolution / self.width)[columns]
        low_width, high_width = self.edge_widths[:, columns]
        # ``expit`` would round a subnormal distance from an edge to zero.
        odds = np.exp(-np.abs(Z))
        to_low = np.where(Z < 0, odds, 1.0) / (1 + odds)
        to_high = np.where(Z > 0, odds, 1.0) / (1 + odds)

        # The interval extends this far to each side, unless an edge cuts it off.
        extent = np.where(is_on_edge(Z), np.where(Z < 0, low_width, high_width), step / 2)
        below = np.where(to_low < (1 + _SLIVER) * extent, to_low, extent)
        above = np.where(to_high < (1 + _SLIVER) * extent, to_high, extent)
        with np.errstate(divide="ignore"):
            log_unit = np.log(np.maximum(step, extent)) + _log_logit_derivative(Z)
        shift = (above - below) / 2
        result = Intervals(to_low + shift, to_high - shift, (above + below) / 2, log_unit)

        is_missing = np.isnan(Z)
        if not is_missing.any():
            return result
        return Intervals(
            middle=np.where(is_missing, 0.5, result.middle),
            complement=np.where(is_missing, 0.5, result.complement),
            half_width=np.where(is_missing, 0.5, result.half_width),
            log_unit=np.where(is_missing, 0.0, result.log_unit),
        )

    def midpoints(self, Z: Array) -> Array:
        """Return encoded rows in which each value on an edge is moved to its interval's middle."""
        on_edge = is_on_edge(Z)
        if not on_edge.any():
            return Z
        low, high = np.log(self.edge_widths / (2 - self.edge_widths))
        return np.where(on_edge, np.where(Z < 0, low, -high), Z)

    def log_jacobian(self, Z: Array) -> Array:
        """Return the log derivative of the encoding, summed over each row's observed columns."""
        log_width = np.log(self.width)
        return by_batches(lambda z: np.nansum(_log_logit_derivative(z) - log_width, axis=1), Z)

    def embed(self, Z: Array) -> Array:
        """Return the encoded rows as points for k-means++, with NaN at the column's mean.

        The points are arcsine square roots, which even out the variance of proportions.
        """
        with np.errstate(over="ignore"):
            return _fill_with_means(by_batches(lambda z: np.arctan(np.exp(z / 2)), Z))

    def alternative_embedding(self, Z: Array) -> Array:
        """Return logits as other points for k-means++; they separate groups close to an edge."""
        return _fill_with_means(self.midpoints(Z))


def _fill_with_means(points: Array) -> Array:
    """Return ``points`` (n_rows, n_features) with each NaN replaced by its column's mean."""
    is_missing = np.isnan(points)
    if not is_missing.any():
        return points
    means = np.nansum(points, axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
    return np.where(is_missing, means, points)


def _log_logit_derivative(Z: Array) -> Array:
    """Return -log(x (1 - x)) for the values x whose logits are ``Z``, and zero on an edge."""
    magnitude = np.abs(Z)
    result = magnitude + 2 * np.log(1 + np.exp(-magnitude))
    result[magnitude > _EDGE_THRESHOLD] = 0.0
    return result
