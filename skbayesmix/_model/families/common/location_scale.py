"""The encoding and default priors of families on the whole real line.

A column is encoded as (x - centre) / spread, so encoded units are *spreads*.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import gammainc

from skbayesmix._model.families.base import (
    CONSTANT_RESOLUTION,
    ContinuousFamily,
    probability_of_new_value,
)
from skbayesmix._model.families.common.columns import (
    distinct_values,
    smallest_gap,
    weighted_quantiles,
)
from skbayesmix._model.intervals.layout import (
    MAX_LOOKUP_INTERVALS,
    ColumnIntervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._model.intervals.resolution import find_grid, heap_width
from skbayesmix._typing import Array, Parameters

MAX_LOG_SCALE = 250.0  # in spreads; beyond it, a squared scale would overflow
TAIL_KNEE = 3.0  # in spreads: where ``shrink_tails`` turns from linear to logarithmic
# The range of encoded steps and values, within which squares and their sums stay finite.
_MIN_STEP = 1e-100
_MAX_VALUE = 1e100


def shrink_tails(Z: Array) -> Array:
    """Shrink the tails of encoded values, so that they grow only logarithmically."""
    return TAIL_KNEE * np.arcsinh(Z / TAIL_KNEE)


def _constant_resolution(values: Array) -> Array:
    """Return the resolution of columns that are constant at ``values``: finer for small values."""
    magnitudes = np.where(values == 0, 1.0, np.clip(np.abs(values), _MIN_STEP, 1.0))
    return CONSTANT_RESOLUTION * magnitudes


def _find_resolution(values: Array, counts: Array, min_gap: float) -> float:
    """Return the width of a column's rounding intervals, or zero if its values are exact.

    ``values`` are sorted and distinct, and ``min_gap`` is their smallest gap. Tied values that lie
    on no grid get narrow intervals.
    """
    if not min_gap:
        return float(_constant_resolution(values[0]))
    return find_grid(values, counts) or heap_width(values, counts)


def learn_units(X: Array, counts: Array, resolution: Array | None) -> dict[str, Any]:
    """Return the per-column fields of ``LocationScaleFamily``, learned from the training rows.

    ``X`` has shape (n_rows, n_features), and ``counts`` (n_rows,) says how often each row occurs.
    Where ``resolution`` (n_features,) is NaN, or if it is None, it is detected from the values.
    """
    return learn_units_from_values(distinct_values(X, counts), resolution)


def learn_units_from_values(
    distinct: Iterable[tuple[Array, Array]], resolution: Array | None
) -> dict[str, Any]:
    """Return the per-column fields of ``LocationScaleFamily``, learned from column summaries.

    ``distinct`` yields each column's sorted, distinct values with their counts. Where
    ``resolution`` (n_features,) is NaN, or if it is None, it is detected from the values.
    """
    columns = []
    for j, (values, counts) in enumerate(distinct):
        min_gap = smallest_gap(values)
        step = np.nan if resolution is None else resolution[j]
        if np.isnan(step):
            step = _find_resolution(values, counts, min_gap)
        lower, centre, upper = weighted_quantiles(values, counts, [0.16, 0.5, 0.84])
        spread = (upper - lower) / 2
        if not spread:
            spread = np.average(np.abs(values - centre), weights=counts)
        spread = max(spread, step / 2) or 1.0
        reach = max(values[-1] - centre, centre - values[0], 2 * spread)
        columns.append((step, centre, spread, reach, min_gap))
    return dict(zip(LocationScaleFamily.column_fields, np.array(columns).T.copy(), strict=True))


def units_for_parameters(locations: Array, scales: Array) -> dict[str, Any]:
    """Return the per-column fields of ``LocationScaleFamily`` for a mixture without training rows.

    ``locations`` and ``scales`` are its given parameters, of shape (n_components, n_features).
    """
    spread = scales.max(axis=0)
    return {
        "centre": locations.mean(axis=0),
        "spread": spread,
        "reach": spread,
        "resolution": np.zeros_like(spread),
        "smallest_gap": np.zeros_like(spread),
    }


@dataclass(frozen=True)
class LocationScaleFamily(ContinuousFamily):
    """A family whose rows are centred and scaled, so that a fit does not depend on the units.

    All fields are in the data's units.

    Attributes
    ----------
    centre : array of shape (n_features,)
        The median of each column.
    spread : array of shape (n_features,)
        Half the width of the central 68% of each column.
    reach : array of shape (n_features,)
        The distance from the median to the farthest value, and at least two spreads.
    smallest_gap : array of shape (n_features,)
        The smallest gap between two distinct values.
    location_prior : tuple of two floats, or None
        The mean and variance of a normal prior. The default is the centre and the squared reach.
    scale_prior : tuple of two floats, or None
        The shape and scale of an inverse gamma prior. None gives the family's default.
    is_bounded : bool
        Whether a component must be as wide as ``smallest_gap`` in a column of exact values.
    """

    column_fields: ClassVar[tuple[str, ...]] = (
        "resolution",
        "centre",
        "spread",
        "reach",
        "smallest_gap",
    )

    # Whether the family integrates faster over sorted intervals, so that a lookup pays even where
    # few values repeat.
    prefers_sorted_intervals: ClassVar[bool] = False

    centre: Array
    spread: Array
    reach: Array
    smallest_gap: Array
    location_prior: tuple[float, float] | None = None
    scale_prior: tuple[float, float] | None = None
    is_bounded: bool = False

    def without_prior(self) -> Self:
        """Return the family with default priors and a lower bound on the components' widths."""
        return replace(self, location_prior=None, scale_prior=None, is_bounded=True)

    def encode(self, X: Array) -> Array:
        """Centre and scale the columns of ``X`` (..., n_features), and clip huge results."""
        with np.errstate(over="ignore"):
            Z = (X - self.centre) / self.spread
        return np.clip(Z, -_MAX_VALUE, _MAX_VALUE, out=Z)

    def log_jacobian(self, Z: Array) -> Array:
        """Return minus the log spread, summed over each row's observed columns, (n_rows,)."""
        return -np.einsum("nj,j->n", ~np.isnan(Z), np.log(self.spread))

    def embed(self, Z: Array) -> Array:
        """Return the encoded rows as points for k-means++, with NaN at zero and shrunken tails.

        Without the shrinking, k-means++ would spend its seeds on outliers.
        """
        return shrink_tails(super().embed(Z))

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the components' locations and scales in encoded units, each (..., n_features)."""
        return self.encode(self.centres(parameters)), parameters["scales"] / self.spread

    def lost_prior_mass(self) -> dict[str, float]:
        """Return, by name, the probability that a user-given scale prior puts beyond its range."""
        if self.scale_prior is None:
            return {}
        shape, scale = self.scale_prior
        return {"scale_prior": gammainc(shape, scale / self.spread.min() * np.exp(-MAX_LOG_SCALE))}

    @property
    def exact_columns(self) -> Array:
        """The indices of the columns whose values are exact, not rounded."""
        return np.flatnonzero(self.resolution == 0).astype(np.int64)

    def encoded_steps(self) -> Array:
        """Return each column's rounding step in encoded units, or zero for exact values."""
        steps = np.maximum(self.resolution / self.spread, _MIN_STEP)
        return np.where(self.resolution > 0, steps, 0.0)

    def encoded_spacing(self) -> Array:
        """Return each column's rounding step, or else its smallest gap, in encoded units.

        No component needs to start narrower than this.
        """
        return np.where(self.resolution > 0, self.resolution, self.smallest_gap) / self.spread

    def min_log_widths(self) -> Array:
        """Return the log of the least encoded width that a component may have in each column.

        The result is minus infinity unless the family ``is_bounded`` and the column is exact.
        """
        has_bound = self.is_bounded & (self.resolution == 0)
        with np.errstate(divide="ignore"):
            return np.log(np.where(has_bound, self.encoded_spacing(), 0.0))

    def compile_intervals(
        self, Z: Array, density_caps: Array | None, **family: Any
    ) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` that describe the rounded columns, if any.

        ``Z`` (n_rows, n_features) holds the encoded rows, and ``density_caps`` (n_rows,) any upper
        limits on their log densities. The keywords are the family's own fields of ``IntervalData``:
        ``data``, ``has_information``, ``integrate`` and ``describe_row``.
        """
        columns = []
        for j in np.flatnonzero(self.resolution):
            centres, row_indices = distinct_intervals(Z[:, j])
            if centres.size:
                columns.append(ColumnIntervals(j, centres[None], row_indices))
        if not columns:
            return {}
        n_rows, n_features = Z.shape
        looked_up = range(0)
        if self.prefers_sorted_intervals and n_features > 1 and n_rows <= MAX_LOOKUP_INTERVALS:
            looked_up = range(len(columns))
        sets, rows = lay_out(columns, density_caps, looked_up)
        return interval_fields(sets, rows, **family)

    def constant_intervals(self, Z: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Return each constant column's value, half-step, and probability of any other value.

        ``Z`` (n_rows, n_features) holds the encoded rows, and ``counts`` how often each occurs. The
        results have shape (n_features,), and the first two are in the data's units.
        """
        steps = np.where(self.resolution > 0, self.resolution, _constant_resolution(self.centre))
        return self.centre, steps / 2, probability_of_new_value(Z, counts)

    def encoded_location_prior(self) -> Array:
        """Return the location prior's mean and variance in encoded units, (n_features, 2)."""
        if self.location_prior is None:
            reach = np.minimum(self.reach / self.spread, _MAX_VALUE)
            return np.column_stack([np.zeros_like(reach), reach**2])
        mean, variance = self.location_prior
        return np.column_stack([(mean - self.centre) / self.spread, variance / self.spread**2])

    def encoded_scale_prior(self) -> Array:
        """Return the inverse gamma prior's shape and scale in encoded units, (n_features, 2).

        Zeros stand for the family's default prior.
        """
        shape, scale = self.scale_prior or (0.0, 0.0)
        return np.column_stack([np.full_like(self.spread, shape), scale / self.spread])
