"""The distribution function of a stable column, and its integral."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skbayesmix._model.families.common.marginals import LocationScaleMarginals
from skbayesmix._typing import Array
from skbayesmix.stats._stable_tails import StableTails


@dataclass(frozen=True)
class StableMarginals(LocationScaleMarginals):
    """One column's stable distribution in each component of some draws, with S0 locations.

    Methods take and return arrays of shape (n_draws, n_components, n_points).
    """

    alpha: Array  # (n_draws,): the index, which the components of a draw share
    beta: Array  # (n_draws,): the skewness, which they also share

    @functools.cached_property
    def _standard_distributions(self) -> list[StableTails]:
        """The standard stable distribution of each draw."""
        build = functools.cache(StableTails)  # fixed parameters are the same in every draw
        return list(map(build, self.alpha.tolist(), self.beta.tolist()))

    def _apply_by_draw(self, method: Callable[[StableTails, Array], Array], z: Array) -> Array:
        """Standardise the encoded values ``z``, and apply a ``StableTails`` method draw by draw."""
        t = self.standardise(z)
        values = [
            method(distribution, points.ravel())
            for distribution, points in zip(self._standard_distributions, t, strict=True)
        ]
        return np.reshape(values, t.shape)

    def cdf(self, z: Array) -> Array:
        """Return the probability of a value at or below each encoded value ``z``."""
        return np.exp(self._apply_by_draw(StableTails.log_cdf, z))

    def areas_below(self, z: Array) -> Array:
        """Return E max(x - X, 0) in the data's units, where x is the value that ``z`` encodes."""
        return self.scales * self._apply_by_draw(StableTails.areas_below, z)
