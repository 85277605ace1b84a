"""What the ``Marginals`` of several families share, and those of the Student and count families.

A ``Marginals`` object gives the distribution function of one column, and its integral. Methods take
and return arrays of shape (n_draws, n_components, n_points).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincc, betaln, stdtr

from skbayesmix._model.families.base import Marginals
from skbayesmix._typing import Array

SMALL_TAIL = 1e-3  # a smaller probability loses digits if computed as one minus the other tail


@dataclass(frozen=True)
class LocationScaleMarginals(Marginals):
    """The base of the marginals of a column that is encoded as (x - centre) / spread."""

    centre: float
    spread: float
    locations: Array  # (n_draws, n_components, 1), in the data's units
    scales: Array  # (n_draws, n_components, 1), in the data's units

    def standardise(self, z: Array) -> Array:
        """Return (x - location) / scale in each component, for the values x that ``z`` encodes."""
        with np.errstate(over="ignore"):
            return (z * self.spread - (self.locations - self.centre)) / self.scales

    def decode(self, z: Array) -> Array:
        """Convert encoded values to the data's units."""
        return self.centre + self.spread * z


@dataclass(frozen=True)
class StudentMarginals(LocationScaleMarginals):
    """One column's ``scipy.stats.t`` distribution in each component of some draws."""

    freedom: Array  # (n_draws, n_components, 1): the degrees of freedom

    def cdf(self, z: Array) -> Array:
        """Return the probability of a value at or below each encoded value ``z``."""
        return stdtr(self.freedom, self.standardise(z))

    def areas_below(self, z: Array) -> Array:
        """Return E max(x - X, 0) in the data's units, where x is the value that ``z`` encodes.

        The result is infinite with one degree of freedom or fewer.
        """
        t = self.standardise(z)
        freedom = self.freedom
        log_height = (1 - freedom) / 2 * np.log1p(t * t / freedom) - betaln(0.5, freedom / 2)
        with np.errstate(divide="ignore"):
            tail_moment = np.sqrt(freedom) * np.exp(log_height) / np.maximum(freedom - 1, 0.0)
        return self.scales * (t * stdtr(freedom, t) + tail_moment)


@dataclass(frozen=True)
class CountMarginals(Marginals):
    """One column's negative binomial distribution in each component of some draws."""

    means: Array  # (n_draws, n_components, 1)
    dispersions: Array  # (n_draws, n_components, 1): the variance is mean + dispersion * mean^2

    def _cdf(self, counts: Array, extra_successes: int) -> Array:
        """Return the negative binomial distribution function at whole ``counts``.

        The distribution's number of successes, 1 / dispersion, is raised by ``extra_successes``.
        """
        odds = self.dispersions * self.means
        n_successes = 1 / self.dispersions + extra_successes
        arguments = (np.maximum(counts, 0) + 1, n_successes, odds / (1 + odds))
        below = 1 - betainc(*arguments)
        betaincc(*arguments, out=below, where=below < SMALL_TAIL)
        return np.where(counts < 0, 0.0, below)

    def cdf(self, z: Array) -> Array:
        """Return the probability of a count at or below each value ``z``."""
        return self._cdf(np.floor(z), 0)

    def areas_below(self, z: Array) -> Array:
        """Return E max(x - X, 0), where x is ``z`` rounded down to a count."""
        counts = self.decode(z)
        return counts * self._cdf(counts, 0) - self.means * self._cdf(counts - 1, 1)

    def decode(self, z: Array) -> Array:
        """Round ``z`` down to a count, which is at least zero."""
        return np.maximum(np.floor(z), 0.0)

    def are_adjacent(self, low: Array, high: Array) -> Array:
        """Mark where at most one count lies above ``low`` and at or below ``high``."""
        return np.asarray(np.floor(high) - np.floor(low) <= 1)
