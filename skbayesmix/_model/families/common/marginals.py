"""Each family's ``Marginals``: distribution functions and their integrals.

Parameters have the shape (n_draws, n_components, 1).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincc, betaln, expit, gammaincc, gammaln, stdtr

from skbayesmix._model.families.base import Marginals
from skbayesmix._typing import Array
from skbayesmix.stats._stable_tails import StableTails

_FLAT_TOP = 1e-17  # a generalized Gaussian's energy below this is lost beside one
_SMALL_TAIL = 1e-3  # below this, one minus the other tail has lost digits


@dataclass(frozen=True)
class _LocationScale(Marginals):
    centre: float
    spread: float
    locations: Array
    scales: Array

    def _standardise(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return (z * self.spread - (self.locations - self.centre)) / self.scales

    def decode(self, z: Array) -> Array:
        return self.centre + self.spread * z


@dataclass(frozen=True)
class GeneralizedGaussianMarginals(_LocationScale):
    """Those of ``scipy.stats.gennorm``."""

    shapes: Array

    def _share_beyond(self, t: Array, power: int) -> Array:
        """Return the share of the mean of |T|^(power - 1) that lies beyond |t|."""
        with np.errstate(over="ignore", invalid="ignore"):
            energy, order = np.abs(t) ** self.shapes, power / self.shapes
            # A large shape underflows the energy on the flat top, where the density is level.
            level = 1 - np.abs(t) ** power * np.exp(-gammaln(1 + order))
        return np.where(energy < _FLAT_TOP, level, gammaincc(order, energy))

    def cdf(self, z: Array) -> Array:
        """See ``Marginals``."""
        tail = 0.5 * self._share_beyond(t := self._standardise(z), 1)
        return np.where(t < 0, tail, 1 - tail)

    def areas_below(self, z: Array) -> Array:
        """See ``Marginals``."""
        t, mean = self._standardise(z), np.exp(gammaln(2 / self.shapes) - gammaln(1 / self.shapes))
        return self.scales * (t * self.cdf(z) + 0.5 * mean * self._share_beyond(t, 2))


@dataclass(frozen=True)
class StudentMarginals(_LocationScale):
    """Those of ``scipy.stats.t``."""

    freedom: Array

    def cdf(self, z: Array) -> Array:
        """See ``Marginals``."""
        return stdtr(self.freedom, self._standardise(z))

    def areas_below(self, z: Array) -> Array:
        """See ``Marginals``."""
        t, n = self._standardise(z), self.freedom
        log_height = (1 - n) / 2 * np.log1p(t * t / n) - betaln(0.5, n / 2)
        with np.errstate(divide="ignore"):
            moment = np.sqrt(n) * np.exp(log_height) / np.maximum(n - 1, 0.0)
        return self.scales * (t * stdtr(n, t) + moment)


@dataclass(frozen=True)
class StableMarginals(_LocationScale):
    """Stable laws with S0 locations. A draw's components share alpha and beta, (n_draws,)."""

    alpha: Array
    beta: Array

    @functools.cached_property
    def _laws(self) -> list[StableTails]:
        law_of = functools.cache(StableTails)  # fixed parameters are the same in every draw
        return list(map(law_of, self.alpha.tolist(), self.beta.tolist()))

    def _of_each(self, method: Callable[[StableTails, Array], Array], z: Array) -> Array:
        t = self._standardise(z)
        values = [method(law, own.ravel()) for law, own in zip(self._laws, t, strict=True)]
        return np.reshape(values, t.shape)

    def cdf(self, z: Array) -> Array:
        """See ``Marginals``."""
        return np.exp(self._of_each(StableTails.log_cdf, z))

    def areas_below(self, z: Array) -> Array:
        """See ``Marginals``."""
        return self.scales * self._of_each(StableTails.areas_below, z)


def _beta_cdf(a: Array, b: Array, z: Array) -> Array:
    """Return the distribution function of a beta at some logits."""
    # Close to the upper edge, the distance to it has the digits that the value has lost.
    upper = z > 0
    tail = betainc(np.where(upper, b, a), np.where(upper, a, b), expit(-np.abs(z)))
    result, x = np.where(upper, 1 - tail, tail), expit(z)
    return betainc(a, b, x, out=result, where=upper & (result < _SMALL_TAIL) & (x < 1))


@dataclass(frozen=True)
class BetaMarginals(Marginals):
    """Betas on a support, with any point masses on its edges."""

    support: Array  # (2,)
    a: Array
    b: Array
    # Given z, the masses at or below it, and at the low edge; and the probability that they leave.
    masses_up_to: Callable[[Array], Array] = np.zeros_like
    low_mass: Array | float = 0.0
    kept: Array | float = 1.0

    def cdf(self, z: Array) -> Array:
        """See ``Marginals``."""
        return self.kept * _beta_cdf(self.a, self.b, z) + self.masses_up_to(z)

    def areas_below(self, z: Array) -> Array:
        """See ``Marginals``."""
        a, b, x = self.a, self.b, expit(z)
        area = x * _beta_cdf(a, b, z) - a / (a + b) * _beta_cdf(a + 1, b, z)
        return np.ptp(self.support) * (self.kept * area + self.low_mass * x)

    def decode(self, z: Array) -> Array:
        """Measure from the nearer edge."""
        distance = np.ptp(self.support) * expit(-np.abs(z))
        return np.where(z > 0, self.support[1] - distance, self.support[0] + distance)


@dataclass(frozen=True)
class CountMarginals(Marginals):
    """Negative binomials."""

    means: Array
    dispersions: Array

    def _cdf(self, counts: Array, extra_order: int) -> Array:
        excess, order = self.dispersions * self.means, 1 / self.dispersions + extra_order
        arguments = np.maximum(counts, 0) + 1, order, excess / (1 + excess)
        below = 1 - betainc(*arguments)
        betaincc(*arguments, out=below, where=below < _SMALL_TAIL)
        return np.where(counts < 0, 0.0, below)

    def cdf(self, z: Array) -> Array:
        """See ``Marginals``."""
        return self._cdf(np.floor(z), 0)

    def areas_below(self, z: Array) -> Array:
        """See ``Marginals``."""
        counts = self.decode(z)
        return counts * self._cdf(counts, 0) - self.means * self._cdf(counts - 1, 1)

    def decode(self, z: Array) -> Array:
        """Round down."""
        return np.maximum(np.floor(z), 0.0)

    def are_adjacent(self, low: Array, high: Array) -> Array:
        """Mark where only one count lies between them."""
        return np.asarray(np.floor(high) - np.floor(low) <= 1)
