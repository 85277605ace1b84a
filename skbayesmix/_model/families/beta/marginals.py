"""The distribution function of a beta column, and its integral."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, expit

from skbayesmix._model.families.base import Marginals
from skbayesmix._model.families.common.marginals import SMALL_TAIL
from skbayesmix._typing import Array


def _beta_cdf(a: Array, b: Array, z: Array) -> Array:
    """Return the distribution function of Beta(a, b) at the values whose logits are ``z``."""
    # Close to the upper edge, the distance to it has the digits that the value has lost.
    is_upper = z > 0
    tail = betainc(np.where(is_upper, b, a), np.where(is_upper, a, b), expit(-np.abs(z)))
    result = np.where(is_upper, 1 - tail, tail)
    x = expit(z)
    has_lost_digits = is_upper & (result < SMALL_TAIL) & (x < 1)
    return betainc(a, b, x, out=result, where=has_lost_digits)


@dataclass(frozen=True)
class BetaMarginals(Marginals):
    """One column's beta distribution in each component of some draws, with any point masses.

    Methods take logits, and return arrays, of shape (n_draws, n_components, n_points).
    """

    support: Array  # (2,): the low and the high edge
    a: Array  # (n_draws, n_components, 1): the first shape
    b: Array  # (n_draws, n_components, 1): the second shape
    masses_up_to: Callable[[Array], Array] = np.zeros_like  # the point masses at or below a logit
    low_mass: Array | float = 0.0  # (n_draws, 1, 1): the point mass on the low edge
    beta_share: Array | float = 1.0  # (n_draws, 1, 1): one minus both point masses

    def cdf(self, z: Array) -> Array:
        """Return the probability of a value at or below each encoded value ``z``."""
        return self.beta_share * _beta_cdf(self.a, self.b, z) + self.masses_up_to(z)

    def areas_below(self, z: Array) -> Array:
        """Return E max(x - X, 0) in the data's units, where x is the value that ``z`` encodes."""
        x = expit(z)
        mean = self.a / (self.a + self.b)
        area = x * _beta_cdf(self.a, self.b, z) - mean * _beta_cdf(self.a + 1, self.b, z)
        return np.ptp(self.support) * (self.beta_share * area + self.low_mass * x)

    def decode(self, z: Array) -> Array:
        """Convert logits to the data's units, measuring from the nearer edge to keep all digits."""
        distance = np.ptp(self.support) * expit(-np.abs(z))
        return np.where(z > 0, self.support[1] - distance, self.support[0] + distance)
