"""The distribution function of a generalized Gaussian column, and its integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammaln

from skbayesmix._model.families.common.marginals import LocationScaleMarginals
from skbayesmix._typing import Array

_NEGLIGIBLE_ENERGY = 1e-17  # an energy |t|^shape below this is lost in rounding beside one


@dataclass(frozen=True)
class GeneralizedGaussianMarginals(LocationScaleMarginals):
    """One column's ``scipy.stats.gennorm`` distribution in each component of some draws.

    Methods take and return arrays of shape (n_draws, n_components, n_points).
    """

    shapes: Array  # (n_draws, n_components, 1)

    def _tail_share(self, t: Array, power: int) -> Array:
        """Return the share of E|T|^(power - 1) that comes from |T| > |t|, for a standardised T."""
        with np.errstate(over="ignore", invalid="ignore"):
            energy = np.abs(t) ** self.shapes
            gamma_shape = power / self.shapes
            # With a large shape the energy underflows near the mean, where the density is flat.
            if_flat = 1 - np.abs(t) ** power * np.exp(-gammaln(1 + gamma_shape))
        return np.where(energy < _NEGLIGIBLE_ENERGY, if_flat, gammaincc(gamma_shape, energy))

    def cdf(self, z: Array) -> Array:
        """Return the probability of a value at or below each encoded value ``z``."""
        t = self.standardise(z)
        tail = 0.5 * self._tail_share(t, 1)
        return np.where(t < 0, tail, 1 - tail)

    def areas_below(self, z: Array) -> Array:
        """Return E max(x - X, 0) in the data's units, where x is the value that ``z`` encodes."""
        t = self.standardise(z)
        mean_distance = np.exp(gammaln(2 / self.shapes) - gammaln(1 / self.shapes))
        return self.scales * (t * self.cdf(z) + 0.5 * mean_distance * self._tail_share(t, 2))
