"""The encoding of families on an interval: a support per column, and the logit of a value in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from skbayesmix._families.base import ContinuousFamily
from skbayesmix._families.columns import distinct_values, find_resolution
from skbayesmix._typing import Array

_EDGE = 1e4  # beyond the logit of any float


def _distances(X: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the distances to both edges as shares of the width: zero at, or past, an edge."""
    below, above = X - low, high - X
    below[below <= 4 * np.spacing(np.abs(low))] = 0.0
    above[above <= 4 * np.spacing(np.abs(high))] = 0.0
    return below / (high - low), above / (high - low)


def _edge_offset(distances: Array, counts: Array, step: float) -> float:
    """Return how far inside the support a value on its edge is put.

    One such row goes halfway to the nearest other value, where it barely moves the fit. Many go
    closer to the edge, but no closer than half the resolution.
    """
    inside = distances > 0
    gap = min(distances[inside].min(initial=1.0), 0.5)
    on_edge = counts[~inside].sum()
    if on_edge == 0:
        return min(gap, 1 / counts.sum()) / 2
    return max(gap / (1 + max(on_edge, 1)), min(step, gap) / 2)


def learn_edges(
    X: Array, counts: Array, support: Array, resolution: Array | None
) -> dict[str, Any]:
    """Return the fields of ``BoundedFamily`` that come from the training rows."""
    steps, offsets = [], []
    for j, (values, weights) in enumerate(distinct_values(X, counts)):
        low, high = support[:, j]
        found = find_resolution(values, weights, constant=1e-3 * (high - low))
        # Values that fill the support in under four steps still get components of their own.
        step = min(found if resolution is None else resolution[j], (high - low) / 4)
        sides = _distances(values, low, high)
        steps.append(step)
        offsets.append([_edge_offset(side, weights, step / (high - low)) for side in sides])
    return {"support": support, "resolution": np.array(steps), "offsets": np.array(offsets).T}


@dataclass(frozen=True)
class BoundedFamily(ContinuousFamily):
    """A family whose columns each lie in an interval."""

    support: Array  # (2, n_features): low and high
    offsets: Array  # (2, n_features): where values on an edge go, as shares of the width

    @property
    def width(self) -> Array:
        """The width of each column's support."""
        return self.support[1] - self.support[0]

    def encode_exactly(self, X: Array) -> Array:
        """Return the logit of each value's position in its support, huge on an edge."""
        below, above = _distances(X, *self.support)
        with np.errstate(divide="ignore", over="ignore"):
            return np.clip(np.log(below / above), -_EDGE, _EDGE)

    def encode(self, X: Array) -> Array:
        """Return the logit, with values on an edge moved inside."""
        Z = self.encode_exactly(X)
        edges = np.log(self.offsets) - np.log1p(-self.offsets)
        np.copyto(Z, edges[0], where=Z == -_EDGE)
        np.copyto(Z, -edges[1], where=Z == _EDGE)
        return Z

    def decode(self, shares: Array) -> Array:
        """Return the values at the given shares of the support."""
        return self.support[0] + self.width * shares

    def log_jacobian(self, Z: Array) -> Array:
        """Return the log slope of the logit, summed over each row's observed columns."""
        size = np.abs(Z)
        return np.nansum(size + 2 * np.log1p(np.exp(-size)) - np.log(self.width), axis=1)

    def embed(self, Z: Array) -> Array:
        """Return the arcsine square root, which evens out the variance of proportions."""
        angles = np.arcsin(np.sqrt(expit(Z)))
        missing = np.isnan(angles)
        means = np.nansum(angles, axis=0) / np.maximum((~missing).sum(axis=0), 1)
        return np.where(missing, means, angles)
