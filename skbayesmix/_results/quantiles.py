"""One column's distribution function, quantiles and shortfalls, draw by draw or averaged over them.

With F the distribution function and x its quantile at q, the mean of the lowest share q is

    shortfall = x - (integral of F up to x) / q

This counts the right part of any point mass at x. Its derivative in x is zero at the quantile, so
a small error in x does not show.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from scipy.special import logit

from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._model.families.base import Marginals
from skbayesmix._model.model import Group
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.roots import invert
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._typing import Array, Parameters

_DRAWS_PER_BATCH = 40  # few, since the grids of one stable draw can take a megabyte
_ENTRIES_PER_BATCH = 2**18  # draws times components times points, which bounds the memory
_EPSILON = np.finfo(float).eps
_TINY = np.finfo(float).tiny
_LOGIT_TOLERANCE = 1e-11  # of the logit of a quantile's probability, on top of its rounding error
_PILOT_ERROR = 0.01  # roughly, of a quantile from one batch of draws, in arcsinh of encoded units
_INTERPOLATION_TOLERANCE = 1e-9  # of a log probability; at a cusp the error can be twice this


class _Mixtures:
    """The mixture distribution of one column under each of a few draws."""

    def __init__(self, weights: Array, marginals: Marginals) -> None:
        """Store the components' ``weights`` (n_draws, n_components) and their distributions."""
        self.weights = weights[..., None]
        self.marginals = marginals

    def _weighted_sum(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Return the weighted sum over the components of a method of ``Marginals``.

        ``z`` has shape (n_points,) or (n_draws, n_points), and the result (n_draws, n_points).
        Components of weight zero are passed NaN, which the method skips quickly.
        """
        n_points = z.shape[-1]
        result = np.empty((len(self.weights), n_points))
        is_used = self.weights > 0
        for batch in batches(n_points, _ENTRIES_PER_BATCH // is_used.size):
            values = function(np.where(is_used, z[..., None, batch], np.nan))
            result[:, batch] = (self.weights * np.where(is_used, values, 0.0)).sum(axis=1)
        return result

    def cdf(self, z: Array) -> Array:
        """Return each draw's distribution function at encoded values, (n_draws, n_points)."""
        return self._weighted_sum(self.marginals.cdf, z)

    def areas_below(self, z: Array) -> Array:
        """Return the integral of each draw's distribution function up to z, (n_draws, n_points)."""
        return self._weighted_sum(self.marginals.areas_below, z)


def _invert_cdf(
    cdf: Callable[[Array], Array], q: Array, marginals: Marginals, guess: Array | None = None
) -> Array:
    """Return the encoded values at which ``cdf`` reaches the probabilities ``q``, in q's shape.

    The search is on the logit scale, which keeps both tails precise. It starts from any ``guess``,
    and ends early where ``marginals`` says that no value lies between its bracket's ends.
    """
    with np.errstate(divide="ignore"):
        levels = logit(q)
        tolerances = _LOGIT_TOLERANCE + _EPSILON / (1 - q)

    def log_odds(z: Array) -> Array:
        """Return the logit of the distribution function at ``z``, kept finite."""
        return logit(np.clip(cdf(z), _TINY, 1 - _EPSILON / 2))

    start = (0.0, 1.0) if guess is None else (guess, _PILOT_ERROR)
    return invert(log_odds, levels, tolerances, start, marginals.are_adjacent)


class ColumnDistribution:
    """The marginal distribution of one column, under each of some posterior draws."""

    def __init__(self, group: Group, column: int, parameters: Parameters) -> None:
        """Store the column's group, its position within the group, and the named draws."""
        self.group = group
        self.column = column
        self.parameters = parameters
        self.n_draws = len(parameters["weights"])

    def _mixtures(self, index: Array | slice) -> _Mixtures:
        """Return the column's mixture distributions under the draws that ``index`` selects."""
        draws = select(self.parameters, index)
        marginals = self.group.family.marginals(self.group.own(draws), self.column)
        assert marginals is not None
        return _Mixtures(draws["weights"], marginals)

    def _in_batches(self) -> Iterator[_Mixtures]:
        """Return the column's mixture distributions under all draws, one batch at a time."""
        return map(self._mixtures, batches(self.n_draws, _DRAWS_PER_BATCH))

    def _mean_over_draws(
        self, method: Callable[[_Mixtures, Array], Array], parts: Iterable[_Mixtures], z: Array
    ) -> Array:
        """Return the mean of a method of ``_Mixtures`` at ``z`` (n_points,) over all draws.

        ``parts`` must yield every batch of draws.
        """
        total = np.zeros(z.size)
        for mixtures in parts:
            total += method(mixtures, z).sum(axis=0)
        return total / self.n_draws

    def cdf(self, z: Array) -> Array:
        """Return the posterior predictive distribution function at encoded values (n_points,)."""
        return self._mean_over_draws(_Mixtures.cdf, self._in_batches(), z)

    def predictive_quantiles(self, q: Array, is_shortfall: bool) -> Array:
        """Return the posterior predictive quantiles at the probabilities ``q``, (len(q),).

        With ``is_shortfall``, return the mean of the lowest share q instead. Both are in the data's
        units. The quantiles under one batch of draws start the search under all.
        """
        pilot = self._mixtures(evenly_spaced(self.n_draws, _DRAWS_PER_BATCH))
        z = _invert_cdf(lambda z: pilot.cdf(z).mean(axis=0), q, pilot.marginals)
        # The batches are kept, since building a stable draw's grids costs more than using them.
        parts = list(self._in_batches())
        if self.n_draws > _DRAWS_PER_BATCH:
            mean_cdf = partial(self._mean_over_draws, _Mixtures.cdf, parts)
            z = _invert_cdf(mean_cdf, q, pilot.marginals, guess=z)
        quantiles = pilot.marginals.decode(z)
        if not is_shortfall:
            return quantiles
        return quantiles - self._mean_over_draws(_Mixtures.areas_below, parts, z) / q

    def quantiles_by_component(self, q: Array) -> Array:
        """Return each component's quantiles in data units, (n_draws, n_components, len(q))."""
        results = []
        for mixtures in self._in_batches():
            marginals = mixtures.marginals
            z = _invert_cdf(marginals.cdf, q * np.ones_like(mixtures.weights), marginals)
            results.append(marginals.decode(z))
        return np.concatenate(results)

    def quantiles_by_draw(self, q: Array, is_shortfall: bool) -> Array:
        """Return the quantiles of each draw's mixture in the data's units, (n_draws, len(q)).

        With ``is_shortfall``, return the mean of the lowest share q instead.
        """
        results = []
        for mixtures in self._in_batches():
            probabilities = np.tile(q, (len(mixtures.weights), 1))
            z = _invert_cdf(mixtures.cdf, probabilities, mixtures.marginals)
            values = mixtures.marginals.decode(z)
            if is_shortfall:
                values = values - mixtures.areas_below(z) / q
            results.append(values)
        return np.concatenate(results)


def ordered_columns(
    predictor: Predictor, n_features: int
) -> Iterator[tuple[int, ColumnDistribution]]:
    """Yield the position in X and the distribution of each column whose values have an order."""
    for group in predictor.model.groups:
        if group.family.marginals(group.own(predictor.parameters), 0) is not None:
            for j, place in enumerate(group.places(n_features)):
                yield place, ColumnDistribution(group, j, predictor.parameters)


def _log_cdf(distribution: ColumnDistribution, z: Array) -> Array:
    """Return a column's log predictive distribution function, (n_points, 1), kept finite."""
    return np.log(np.maximum(distribution.cdf(z), _TINY / 2))[:, None]


def write_cdf(predictor: Predictor, X: Array, result: Array) -> None:
    """Write the posterior predictive distribution function of each entry of X into ``result``.

    Both have shape (n_rows, n_features). Columns whose values have no order are left untouched.
    """
    for position, distribution in ordered_columns(predictor, X.shape[1]):
        group = distribution.group
        column = distribution.column
        if column == 0:  # a group's columns come in order, and are encoded together
            Z = group.family.encode_exactly(group.select(X))
        log_cdf = predictor.of_column(
            partial(_log_cdf, distribution), group, column, Z[:, column], _INTERPOLATION_TOLERANCE
        )
        values = np.exp(log_cdf[:, 0])
        result[:, position] = np.where(values < _TINY, 0.0, np.minimum(values, 1.0))
