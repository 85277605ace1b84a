"""One column's distribution function, quantiles and shortfalls, draw by draw or averaged over them.

With F the distribution function and x its quantile at q, the mean of the lowest share q is

    shortfall = x - (integral of F up to x) / q

This counts the right part of any point mass at x, and is level in x, so x's error does not show.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.special import logit

from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._model.families.base import Marginals
from skbayesmix._model.model import Group
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.roots import invert
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._typing import Array, Parameters

_DRAWS_AT_ONCE, _ENTRIES_AT_ONCE = 40, 2**18  # a stable draw's grids can take a megabyte
_EPSILON, _TINY = np.finfo(float).eps, np.finfo(float).tiny
_TOLERANCE = 1e-11  # of the logit of a level, beside its rounding
_PILOT_ERROR = 0.01  # roughly, of a quantile from a few of the draws, in arcsinh of encoded units
_INTERPOLATION_TOLERANCE = 1e-9  # of a log probability; at a cusp the error can be twice this


class _Mixtures:
    """The column's mixture in each of a few draws. Arrays have a row for each."""

    def __init__(self, weights: Array, marginals: Marginals) -> None:
        self.weights, self.marginals = weights[..., None], marginals

    def _mix(self, function: Callable[[Array], Array], z: Array) -> Array:
        result, is_used = np.empty((len(self.weights), z.shape[-1])), self.weights > 0
        for own in batches(z.shape[-1], _ENTRIES_AT_ONCE // is_used.size):
            values = function(np.where(is_used, z[..., None, own], np.nan))
            result[:, own] = (self.weights * np.where(is_used, values, 0.0)).sum(axis=1)
        return result

    def cdf(self, z: Array) -> Array:
        return self._mix(self.marginals.cdf, z)

    def areas_below(self, z: Array) -> Array:
        return self._mix(self.marginals.areas_below, z)


def _solve(
    cdf: Callable[[Array], Array], q: Array, marginals: Marginals, guess: Array | None = None
) -> Array:
    """Return encoded quantiles."""
    with np.errstate(divide="ignore"):
        levels, tolerances = logit(q), _TOLERANCE + _EPSILON / (1 - q)

    def log_odds(z: Array) -> Array:
        return logit(np.clip(cdf(z), _TINY, 1 - _EPSILON / 2))

    start = (0.0, 1.0) if guess is None else (guess, _PILOT_ERROR)
    return invert(log_odds, levels, tolerances, start, marginals.are_adjacent)


class Column:
    """A column of a group, under some draws."""

    def __init__(self, group: Group, column: int, parameters: Parameters) -> None:
        self.group, self.column, self.parameters = group, column, parameters
        self.n_draws = len(parameters["weights"])

    def _mixtures(self, index: Array | slice) -> _Mixtures:
        draws = select(self.parameters, index)
        marginals = self.group.family.marginals(self.group.own(draws), self.column)
        assert marginals is not None
        return _Mixtures(draws["weights"], marginals)

    def _in_batches(self) -> Iterator[_Mixtures]:
        return map(self._mixtures, batches(self.n_draws, _DRAWS_AT_ONCE))

    def _mean(
        self, method: Callable[[_Mixtures, Array], Array], parts: Iterable[_Mixtures], z: Array
    ) -> Array:
        total = np.zeros(z.size)
        for each in parts:
            total += method(each, z).sum(axis=0)
        return total / self.n_draws

    def cdf(self, z: Array) -> Array:
        """Return the mean distribution function at encoded values."""
        return self._mean(_Mixtures.cdf, self._in_batches(), z)

    def of_predictive(self, q: Array, is_shortfall: bool) -> Array:
        """Return the quantiles or the shortfalls of the mean distribution."""
        pilot = self._mixtures(evenly_spaced(self.n_draws, _DRAWS_AT_ONCE))
        z = _solve(lambda z: pilot.cdf(z).mean(axis=0), q, pilot.marginals)
        parts = list(self._in_batches())  # kept, as a stable draw's grids cost more than a pass
        if self.n_draws > _DRAWS_AT_ONCE:
            z = _solve(lambda z: self._mean(_Mixtures.cdf, parts, z), q, pilot.marginals, z)
        if not is_shortfall:
            return pilot.marginals.decode(z)
        return pilot.marginals.decode(z) - self._mean(_Mixtures.areas_below, parts, z) / q

    def of_each_component(self, q: Array) -> Array:
        """Return the quantiles of each component alone, shape (n_draws, n_components, len(q))."""
        parts = []
        for each in self._in_batches():
            z = _solve(each.marginals.cdf, q * np.ones_like(each.weights), each.marginals)
            parts.append(each.marginals.decode(z))
        return np.concatenate(parts)

    def of_each_draw(self, q: Array, is_shortfall: bool) -> Array:
        """Return those of each draw's, shape (n_draws, len(q))."""
        parts = []
        for each in self._in_batches():
            z = _solve(each.cdf, np.tile(q, (len(each.weights), 1)), each.marginals)
            parts.append(
                each.marginals.decode(z) - (each.areas_below(z) / q if is_shortfall else 0)
            )
        return np.concatenate(parts)


def ordered_columns(predictor: Predictor, n_features: int) -> Iterator[tuple[int, Column]]:
    """Yield the position and the law of each of the model's columns whose values have an order."""
    for group in predictor.model.groups:
        if group.family.marginals(group.own(predictor.parameters), 0) is not None:
            for j, place in enumerate(group.places(n_features)):
                yield place, Column(group, j, predictor.parameters)


def write_cdf(predictor: Predictor, X: Array, result: Array) -> None:
    """Write the mean distribution function of each of those columns."""
    for place, law in ordered_columns(predictor, X.shape[1]):
        if law.column == 0:
            Z = law.group.family.encode_exactly(law.group.select(X))

        def log_cdf(z: Array, law: Column = law) -> Array:
            return np.log(np.maximum(law.cdf(z), _TINY / 2))[:, None]

        own = law.group, law.column, Z[:, law.column]
        values = np.exp(predictor.of_column(log_cdf, *own, _INTERPOLATION_TOLERANCE)[:, 0])
        result[:, place] = np.where(values < _TINY, 0.0, np.minimum(values, 1.0))
