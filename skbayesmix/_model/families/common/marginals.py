"""What the ``Marginals`` of several families share.

A ``Marginals`` object gives the distribution function of one column, and its integral. Methods take
and return arrays of shape (n_draws, n_components, n_points).
"""

from dataclasses import dataclass

import numpy as np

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
