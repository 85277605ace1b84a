"""The distribution function of one column of counts, and its integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincc

from skbayesmix._model.families.base import Marginals
from skbayesmix._model.families.common.marginals import SMALL_TAIL
from skbayesmix._typing import Array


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
