"""The distribution function of one Student column, and its integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, stdtr

from skbayesmix._model.families.common.marginals import LocationScaleMarginals
from skbayesmix._typing import Array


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
