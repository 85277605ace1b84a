"""Predictions averaged over draws, one batch of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtri

from skbayesmix._inference.draws import (
    Draws,
    evenly_spaced,
    log_densities,
    make_draws,
    mix_draw,
    mix_each,
    tempered_memberships,
)
from skbayesmix._inference.point import Point, new_point
from skbayesmix._model.families.base import ContinuousFamily
from skbayesmix._model.model import CompiledModel, Group, Model
from skbayesmix._model.rows import Encoded
from skbayesmix._numerics.batches import batches, paced
from skbayesmix._numerics.elementary import exp
from skbayesmix._numerics.jit import Struct, hot, kernel
from skbayesmix._numerics.linear import add_scaled
from skbayesmix._results.interpolation import interpolated
from skbayesmix._typing import Array, Matrix, Parameters, Vector

_ROWS_PER_BATCH = 4000  # bounds the memory of the working arrays
_ENTRIES_PER_CALL = 200_000  # bounds the memberships of single draws that are held at once
_MIN_DRAWS_TO_INTERPOLATE = 9  # with fewer draws, evaluating every row is as quick
# A row gets more draws if the Monte Carlo error of its log density or memberships may exceed these.
_MAX_LOG_DENSITY_ERROR = 0.05
_MAX_MEMBERSHIP_ERROR = 0.015
_MISS_PROBABILITY = 0.05  # that the sample variance of a few draws hides a larger error
_GROWTH_OF_DRAWS = 8  # the factor by which the draws of an imprecise row are increased
_INTERPOLATION_TOLERANCE = 1e-7  # of memberships and log densities


class _Averages(Struct):
    """Running summaries, over draws, of each row's memberships and log density."""

    memberships: Matrix  # (n_components, n_rows): the mean
    max_log_density: Vector  # (n_rows,)
    # (n_rows,): the sum of exp(log density - max_log_density); its mean once all draws are added
    relative_density: Vector
    mean_log_density: Vector  # (n_rows,)
    squared_deviations: Vector  # (n_rows,): the sum for the log density, around its mean
    # (n_rows,): the mean of the squared memberships' sum over components; empty if not wanted
    squared_memberships: Vector


@kernel
@hot
def _accumulate(
    model: CompiledModel, point: Point, draws: Draws, span: tuple[int, int], averages: _Averages
) -> None:
    """Add the draws ``range(*span)`` to ``averages``, in place, for the rows of ``model``.

    Spans must come in order, from draw 0. ``point`` is workspace.
    """
    n_draws = draws.n_components.size
    log_density = point.log_density
    maximum = averages.max_log_density
    relative = averages.relative_density
    mean = averages.mean_log_density
    squared_deviations = averages.squared_deviations
    squared_memberships = averages.squared_memberships
    for index in range(span[0], span[1]):
        mix_draw(model, point, draws, index)
        for k in range(point.n_components):
            memberships = point.memberships[k]
            add_scaled(averages.memberships[k], 1.0 / n_draws, memberships)
            for i in range(squared_memberships.size):
                squared_memberships[i] += memberships[i] * memberships[i] / n_draws
        # A running log-sum-exp, which is rescaled whenever the maximum rises.
        for i in range(log_density.size):
            rise = log_density[i] - maximum[i] if index else np.inf
            ratio = exp(-abs(rise))
            relative[i] = relative[i] * ratio + 1.0 if rise > 0 else relative[i] + ratio
            maximum[i] = log_density[i] if rise > 0 else maximum[i]
        # Welford's update of the mean and the squared deviations.
        step = 1.0 / (index + 1)
        for i in range(log_density.size):
            deviation = log_density[i] - mean[i]
            mean[i] += step * deviation
            squared_deviations[i] += deviation * (log_density[i] - mean[i])


def _log_mean_density(averages: _Averages) -> Array:
    """Return the log of each row's density averaged over the draws, (1, n_rows)."""
    return (averages.max_log_density + np.log(averages.relative_density))[None]


def _mean_memberships(averages: _Averages) -> Array:
    """Return each row's memberships averaged over the draws, (n_components, n_rows)."""
    return averages.memberships


# Computes a result (n_outputs, n_rows) from the averages over all draws.
_Statistic: TypeAlias = Callable[[_Averages], Array]


class Predictor:
    """Computes posterior predictive quantities of encoded rows, from a model and its draws.

    Parameters
    ----------
    model : Model
    parameters : dict of ndarray of shape (n_draws, ...)
        The named parameters of each draw. A point estimate is one draw.
    n_first : int, optional
        Work with an even subset of this many draws. The log density and the memberships of an
        unusual row vary far more between draws than those of a typical row, so they are computed
        again from more draws until their Monte Carlo error is small or all draws are used.

    Attributes
    ----------
    parameters : dict of ndarray
        The named parameters of the draws in the subset.
    draws : Draws
        The same draws in the sampler's unconstrained coordinates.
    """

    def __init__(self, model: Model, parameters: Parameters, n_first: int | None = None) -> None:
        """Select the first subset of draws, and convert it to unconstrained coordinates."""
        self.model = model.for_scoring()
        self._all_parameters = parameters
        self.parameters = parameters
        n_draws = len(parameters["weights"])
        if n_first is not None and n_first < n_draws:
            self.parameters = select(parameters, evenly_spaced(n_draws, n_first))
        self.draws = make_draws(*self.model.unconstrain(self.parameters))
        self._has_more_draws = self.draws.size < n_draws

    def _average_each_row(self, statistic: _Statistic, Z: Encoded) -> Array:
        """Return a statistic over the draws, (n_rows, n_outputs), by evaluating every row."""
        # Each draw has a fixed cost for every column, so a wide table needs larger batches.
        batch_size = max(_ROWS_PER_BATCH, 2 * sum(values.shape[1] for values in Z.groups))
        results = []
        for batch in batches(len(Z), batch_size):
            model = self.model.compile(Z[batch])
            relative_density = np.zeros(model.n_rows)
            averages = _Averages(
                memberships=np.zeros((self.draws.width, model.n_rows)),
                max_log_density=np.zeros(model.n_rows),
                relative_density=relative_density,
                mean_log_density=np.zeros(model.n_rows),
                squared_deviations=np.zeros(model.n_rows),
                squared_memberships=np.zeros(model.n_rows if self._has_more_draws else 0),
            )
            point = new_point(model, self.draws.width)
            for span in paced(self.draws.size):
                _accumulate(model, point, self.draws, span, averages)
            relative_density /= self.draws.size
            results.append(statistic(averages).T)
        return np.vstack(results)

    def _average(self, statistic: _Statistic, Z: Encoded) -> Array:
        """Return a statistic over the draws, (n_rows, n_outputs), avoiding needless evaluations.

        Data of one column may be interpolated. Otherwise each distinct row is evaluated once.
        """
        if Z.column is not None:
            return self.of_column(
                lambda z: self._average_each_row(statistic, Encoded.of_column(z)),
                self.model.groups[0],
                0,
                Z.column,
            )
        distinct, index = self.model.distinct(Z)
        return self._average_each_row(statistic, distinct)[index]

    def _average_adaptively(self, statistic: _Statistic, Z: Encoded) -> Array:
        """Return a statistic over the draws, (n_rows, n_outputs), with more draws where needed.

        A row whose Monte Carlo error may be too large is computed again from a larger subset.
        """
        if not self._has_more_draws:
            return self._average(statistic, Z)
        n_draws = self.draws.size

        def with_error(averages: _Averages) -> Array:
            """Return the statistic with one more output, log(1 + e), where e > 1 is imprecise.

            e is an upper confidence bound on the sum of the squared Monte Carlo errors of the
            row's log density and memberships, each divided by its squared limit.
            """
            of_log_density = averages.squared_deviations / n_draws / _MAX_LOG_DENSITY_ERROR**2
            variances = averages.squared_memberships - np.sum(averages.memberships**2, axis=0)
            of_memberships = np.maximum(variances, 0.0) / _MAX_MEMBERSHIP_ERROR**2
            chi_square_quantile = chdtri(n_draws - 1, 1 - _MISS_PROBABILITY)
            upper_bound = (of_log_density + of_memberships) / chi_square_quantile
            return np.vstack([statistic(averages), np.log1p(upper_bound)])

        outputs = self._average(with_error, Z)
        result = np.ascontiguousarray(outputs[:, :-1])
        imprecise = np.flatnonzero(outputs[:, -1] > np.log(2))
        if imprecise.size:
            larger = Predictor(self.model, self._all_parameters, _GROWTH_OF_DRAWS * n_draws)
            result[imprecise] = larger._average_adaptively(statistic, Z[imprecise])
        return result

    def of_column(
        self,
        function: Callable[[Array], Array],
        group: Group,
        column: int,
        z: Array,
        tolerance: float = _INTERPOLATION_TOLERANCE,
    ) -> Array:
        """Return ``function(z)``, (n_rows, n_outputs), by interpolation where that is quicker.

        ``z`` (n_rows,) holds encoded values of the column at position ``column`` within ``group``.
        A discrete column is evaluated once for each distinct value.
        """
        if not isinstance(group.family, ContinuousFamily):
            values, inverse = np.unique(z, return_inverse=True)
            return function(values)[inverse]
        if self.draws.size < _MIN_DRAWS_TO_INTERPOLATE:
            return function(z)
        is_used = self.parameters["weights"] > 0
        centres, half_widths = group.family.peaks(group.own(self.parameters))
        peaks = (centres[..., column][is_used], half_widths[..., column][is_used])
        return interpolated(function, z, peaks, tolerance)

    def memberships(self, Z: Encoded) -> Array:
        """Return the posterior mean membership probabilities, (n_rows, n_components)."""
        memberships = self._average_adaptively(_mean_memberships, Z)
        # Interpolation can leave them slightly negative, or with a sum slightly off one.
        np.maximum(memberships, 0.0, out=memberships)
        memberships /= np.einsum("nk->n", memberships)[:, None]
        return memberships

    def exact_memberships(self, Z: Encoded) -> Array:
        """Return the mean membership probabilities, (n_rows, n_components), without interpolation.

        Very small probabilities thus keep their relative precision.
        """
        return self._average_each_row(_mean_memberships, Z)

    def log_density(self, Z: Encoded) -> Array:
        """Return the log posterior predictive density of each row, in the data's units."""
        return self._average_adaptively(_log_mean_density, Z)[:, 0] + self.model.log_jacobian(Z)

    def pointwise_waic(self, Z: Encoded) -> Array:
        """Return each row's log mean density minus the variance of its log density, (n_rows,)."""
        degrees_of_freedom = max(self.draws.size - 1, 1)

        def penalised(averages: _Averages) -> Array:
            """Return the rows' terms of WAIC in encoded units, (1, n_rows)."""
            return _log_mean_density(averages) - averages.squared_deviations / degrees_of_freedom

        return self._average(penalised, Z)[:, 0] + self.model.log_jacobian(Z)

    def _batches_of_draws(self, Z: Encoded) -> Iterator[tuple[CompiledModel, Draws]]:
        """Yield the model compiled for the rows ``Z``, with each batch of the draws in turn."""
        model = self.model.compile(Z)
        for batch in batches(self.draws.size, _ENTRIES_PER_CALL // (self.draws.width * len(Z))):
            yield model, self.draws.take(batch)

    def log_density_by_draw(self, Z: Encoded) -> Array:
        """Return each row's log density under each draw, (n_draws, n_rows), in encoded units."""
        return np.vstack([log_densities(*batch) for batch in self._batches_of_draws(Z)])

    def _memberships_by_draw(self, Z: Encoded, power: float) -> Iterator[Array]:
        """Yield the membership probabilities (n_components, n_rows) under one draw at a time.

        The likelihood is raised to ``power``. Components that only pad a draw may be left out.
        """
        for model, draws in self._batches_of_draws(Z):
            if power == 1:
                yield from mix_each(model, draws)[0]
            else:
                yield from tempered_memberships(model, draws, power)

    def write_conditional_means(
        self, Z: Encoded, result: Array, power: float, decode: Callable[[Group, Array], Array]
    ) -> None:
        """Write each column's expected value, given a row's observed columns, into ``result``.

        ``result`` has shape (n_rows, n_features), and only the model's columns are written. The
        likelihood of the observed columns is raised to ``power`` in weighing the components.
        ``decode`` turns the means of a group's ``expected_values`` into the values of its columns.
        """
        groups = self.model.groups
        group_parameters = [group.own(self.parameters) for group in groups]
        for batch in batches(len(Z), _ROWS_PER_BATCH):
            rows = Z[batch]
            # Each function maps one draw's parameters and memberships to the group's means.
            mean_functions = [
                group.family.conditional_means(values)
                for group, values in zip(groups, rows.groups, strict=True)
            ]
            means = [np.zeros(1)] * len(groups)
            for index, memberships in enumerate(self._memberships_by_draw(rows, power)):
                for g, mean_function in enumerate(mean_functions):
                    draw = select(group_parameters[g], index)
                    means[g] = means[g] + mean_function(draw, memberships) / self.draws.size
            for group, group_means in zip(groups, means, strict=True):
                result[batch, group.columns] = decode(group, group_means)


def select(parameters: Parameters, index: Any) -> Parameters:
    """Return the named parameters with ``index`` applied to each array's leading axes."""
    return {name: values[index] for name, values in parameters.items()}
