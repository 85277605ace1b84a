"""The encoding and default priors of families on the whole line."""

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
    MOST_LEVELS,
    ColumnIntervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._model.intervals.resolution import find_grid, heap_width
from skbayesmix._typing import Array, Parameters

MAX_LOG_SCALE = 250.0  # in spreads; beyond it, a squared scale would overflow
TAIL_KNEE = 3.0  # in spreads
_FINEST, _FARTHEST = 1e-100, 1e100  # in spreads; squares and their sums stay finite


def pull_in(Z: Array) -> Array:
    """Return encoded values whose tails grow only as their logarithm."""
    return TAIL_KNEE * np.arcsinh(Z / TAIL_KNEE)


def _constant_width(values: Array) -> Array:
    """Return the resolution of constant columns, which is finer for a small value."""
    return CONSTANT_RESOLUTION * np.where(values == 0, 1.0, np.clip(np.abs(values), _FINEST, 1.0))


def _find_resolution(values: Array, counts: Array, gap: float) -> float:
    """Return the step of a column's grid. Ties off any grid get narrow cells."""
    if not gap:
        return float(_constant_width(values[0]))
    return find_grid(values, counts) or heap_width(values, counts)


def learn_units(X: Array, counts: Array, resolution: Array | None) -> dict[str, Any]:
    """Return the fields of ``LocationScaleFamily`` that come from the training rows.

    A resolution of NaN is read from them too.
    """
    return units_from(distinct_values(X, counts), resolution)


def units_from(distinct: Iterable[tuple[Array, Array]], resolution: Array | None) -> dict[str, Any]:
    """Return the same, given each column's distinct values and their counts."""
    columns = []
    for j, (values, weights) in enumerate(distinct):
        gap = smallest_gap(values)
        step = np.nan if resolution is None else resolution[j]
        step = _find_resolution(values, weights, gap) if np.isnan(step) else step
        lower, centre, upper = weighted_quantiles(values, weights, [0.16, 0.5, 0.84])
        spread = (upper - lower) / 2 or np.average(np.abs(values - centre), weights=weights)
        spread = max(spread, step / 2) or 1.0
        reach = max(values[-1] - centre, centre - values[0], 2 * spread)
        columns.append((step, centre, spread, reach, gap))
    return dict(zip(LocationScaleFamily.column_fields, np.array(columns).T.copy(), strict=True))


def units_of(locations: Array, scales: Array) -> dict[str, Any]:
    """Return the same fields for a mixture whose parameters are given."""
    centre, spread = locations.mean(axis=0), scales.max(axis=0)
    zeros = {name: np.zeros_like(spread) for name in ("resolution", "smallest_gap")}
    return {"centre": centre, "spread": spread, "reach": spread, **zeros}


@dataclass(frozen=True)
class LocationScaleFamily(ContinuousFamily):
    """A family whose rows are centred and scaled, so that a fit does not depend on the units."""

    column_fields: ClassVar[tuple[str, ...]] = (
        "resolution",
        "centre",
        "spread",
        "reach",
        "smallest_gap",
    )

    prefers_sorted_intervals: ClassVar[bool] = False

    centre: Array  # the median
    spread: Array  # half the width of the central 68%
    reach: Array  # from the median to the farthest value
    smallest_gap: Array  # between two values
    location_prior: tuple[float, float] | None = None
    scale_prior: tuple[float, float] | None = None
    is_bounded: bool = False  # whether no component of exact values is narrower than that gap

    def without_prior(self) -> Self:
        """Return the family with its default priors, and a bound for the exact values."""
        return replace(self, location_prior=None, scale_prior=None, is_bounded=True)

    def encode(self, X: Array) -> Array:
        """Centre and scale the columns."""
        with np.errstate(over="ignore"):
            Z = (X - self.centre) / self.spread
        return np.clip(Z, -_FARTHEST, _FARTHEST, out=Z)

    def log_jacobian(self, Z: Array) -> Array:
        """Return minus the log spread, summed over each row's observed columns."""
        return -np.einsum("nj,j->n", ~np.isnan(Z), np.log(self.spread))

    def embed(self, Z: Array) -> Array:
        """Pull in the tails, or k-means++ would spend its seeds on outliers."""
        return pull_in(super().embed(Z))

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the encoded locations and scales."""
        return self.encode(self.centres(parameters)), parameters["scales"] / self.spread

    def lost_prior_mass(self) -> dict[str, float]:
        """Return the share of each explicit prior that lies outside the sampler's range."""
        if self.scale_prior is None:
            return {}
        shape, scale = self.scale_prior
        return {"scale_prior": gammainc(shape, scale / self.spread.min() * np.exp(-MAX_LOG_SCALE))}

    @property
    def exact_columns(self) -> Array:
        """The columns whose values are points."""
        return np.flatnonzero(self.resolution == 0).astype(np.int64)

    def encoded_steps(self) -> Array:
        """Return the resolution in encoded units."""
        return np.where(
            self.resolution > 0, np.maximum(self.resolution / self.spread, _FINEST), 0.0
        )

    def encoded_spacing(self) -> Array:
        """Return the width below which no component need start."""
        return np.where(self.resolution > 0, self.resolution, self.smallest_gap) / self.spread

    def least_log_widths(self) -> Array:
        """Return the log of the least width of a component, in encoded units."""
        with np.errstate(divide="ignore"):
            return np.log(self.encoded_spacing() * (self.is_bounded & (self.resolution == 0)))

    def compile_intervals(
        self, Z: Array, density_caps: Array | None, **family: Any
    ) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` that describe the rounded columns."""
        columns = {j: distinct_intervals(Z[:, j]) for j in np.flatnonzero(self.resolution)}
        intervals = [
            ColumnIntervals(j, z[None], index) for j, (z, index) in columns.items() if z.size
        ]
        if not intervals:
            return {}
        are_sorted = self.prefers_sorted_intervals and Z.shape[1] > 1 and len(Z) <= MOST_LEVELS
        return interval_fields(
            *lay_out(intervals, density_caps, range(len(intervals) * are_sorted)), **family
        )

    def constant_intervals(self, Z: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Return the value of each constant column, half its cell, and the chance of any other."""
        halves = np.where(self.resolution > 0, self.resolution, _constant_width(self.centre)) / 2
        return self.centre, halves, probability_of_new_value(Z, counts)

    def encoded_location_prior(self) -> Array:
        """Return the normal prior's (mean, variance) in encoded units, shape (n_features, 2)."""
        if self.location_prior is None:
            reach = np.minimum(self.reach / self.spread, _FARTHEST)
            return np.column_stack([np.zeros_like(reach), reach**2])
        mean, variance = self.location_prior
        return np.column_stack([(mean - self.centre) / self.spread, variance / self.spread**2])

    def encoded_scale_prior(self) -> Array:
        """Return the inverse gamma's (shape, scale) likewise; zeros stand for the default."""
        shape, scale = self.scale_prior or (0.0, 0.0)
        return np.column_stack([np.full_like(self.spread, shape), scale / self.spread])
