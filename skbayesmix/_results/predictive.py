"""Predictions averaged over draws, one batch of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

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

_BATCH = 4000  # rows
_ENTRIES_PER_CALL = 200_000  # of the memberships of single draws
_FEWEST_TO_INTERPOLATE = 9  # draws; with fewer, evaluating every row is as quick
# The Monte Carlo errors of a row's log density and memberships above which it gets more draws, and
# the probability that the variance of a few draws hides a larger error.
_ERROR_OF_LOG_DENSITY, _ERROR_OF_MEMBERSHIPS, _CHANCE_OF_MORE = 0.05, 0.015, 0.05
_GROWTH_OF_DRAWS = 8
_TOLERANCE = 1e-7  # of what is interpolated


class _Averages(Struct):
    """Each row's mean memberships over draws, and running values of its log density."""

    memberships: Matrix  # (width, n_rows)
    peak: Vector  # the largest
    mass: Vector  # the sum of the densities relative to the peak, and at the end their mean
    mean: Vector
    squares: Vector  # of the deviations from the mean
    squared_memberships: Vector  # their mean sum over the components; empty if it is not wanted


@kernel
@hot
def _average(
    model: CompiledModel, point: Point, draws: Draws, span: tuple[int, int], averages: _Averages
) -> None:
    size, values = draws.n_components.size, point.log_density
    peak, mass, mean, squares = averages.peak, averages.mass, averages.mean, averages.squares
    for index in range(span[0], span[1]):
        mix_draw(model, point, draws, index)
        for k in range(point.n_components):
            add_scaled(averages.memberships[k], 1.0 / size, point.memberships[k])
            own, sums = point.memberships[k], averages.squared_memberships
            for i in range(sums.size):
                sums[i] += own[i] * own[i] / size
        for i in range(values.size):
            gap = values[i] - peak[i] if index else np.inf
            ratio = exp(-abs(gap))
            mass[i] = mass[i] * ratio + 1.0 if gap > 0 else mass[i] + ratio
            peak[i] = values[i] if gap > 0 else peak[i]
        step = 1.0 / (index + 1)
        for i in range(values.size):
            change = values[i] - mean[i]
            mean[i] += step * change
            squares[i] += change * (values[i] - mean[i])


def _log_mean_density(averages: _Averages) -> Array:
    return (averages.peak + np.log(averages.mass))[None]


class Predictor:
    """A model with some draws of its parameters. Its methods take encoded rows.

    Given ``n_first``, it works with an even subset of so many draws. The log density and the
    memberships of an unusual row vary far more between draws than those of a typical row, so they
    are computed again from more draws until their Monte Carlo error is small or all are used.
    """

    def __init__(self, model: Model, parameters: Parameters, n_first: int | None = None) -> None:
        self.model = model.for_scoring()
        self.parameters = self._all_parameters = parameters
        n_draws = len(parameters["weights"])
        if n_first is not None and n_first < n_draws:
            self.parameters = select(parameters, evenly_spaced(n_draws, n_first))
        self.draws = make_draws(*self.model.unconstrain(self.parameters))
        self._has_more_draws = self.draws.size < n_draws

    def _direct(self, pick: Callable[[_Averages], Array], Z: Encoded) -> Array:
        # Each draw has a cost of its own for every column, which many rows must share.
        step, parts = max(_BATCH, 2 * sum(values.shape[1] for values in Z.groups)), []
        for batch in batches(len(Z), step):
            model = self.model.compile(Z[batch])
            peak, mass, mean, squares = np.zeros((4, model.n_rows))
            memberships = np.zeros((self.draws.width, model.n_rows))
            averages = _Averages(
                memberships=memberships,
                peak=peak,
                mass=mass,
                mean=mean,
                squares=squares,
                squared_memberships=np.zeros(model.n_rows if self._has_more_draws else 0),
            )
            point = new_point(model, self.draws.width)
            for span in paced(self.draws.size):
                _average(model, point, self.draws, span, averages)
            mass /= self.draws.size
            parts.append(pick(averages).T)
        return np.vstack(parts)

    def _averaged(self, pick: Callable[[_Averages], Array], Z: Encoded) -> Array:
        """Return what ``pick`` takes from the averages, shape (n_rows, n_outputs)."""
        if Z.column is not None:
            group = self.model.groups[0]
            return self.of_column(
                lambda z: self._direct(pick, Encoded.of_column(z)), group, 0, Z.column
            )
        distinct, index = self.model.distinct(Z)
        return self._direct(pick, distinct)[index]

    def _precisely_averaged(self, pick: Callable[[_Averages], Array], Z: Encoded) -> Array:
        """Return the result of ``_averaged``, with more draws for the rows that need them."""
        if not self._has_more_draws:
            return self._averaged(pick, Z)
        n_draws = self.draws.size

        def with_error(averages: _Averages) -> Array:
            """Add log(1 + e), where e sums a row's two squared errors over their limits."""
            of_log_density = averages.squares / n_draws / _ERROR_OF_LOG_DENSITY**2
            variances = averages.squared_memberships - np.sum(averages.memberships**2, axis=0)
            of_memberships = np.maximum(variances, 0.0) / _ERROR_OF_MEMBERSHIPS**2
            upper_bound = (of_log_density + of_memberships) / chdtri(
                n_draws - 1, 1 - _CHANCE_OF_MORE
            )
            return np.vstack([pick(averages), np.log1p(upper_bound)])

        averages = self._averaged(with_error, Z)
        result = np.ascontiguousarray(averages[:, :-1])
        if (imprecise := np.flatnonzero(averages[:, -1] > np.log(2))).size:
            larger = Predictor(self.model, self._all_parameters, _GROWTH_OF_DRAWS * n_draws)
            result[imprecise] = larger._precisely_averaged(pick, Z[imprecise])
        return result

    def of_column(
        self,
        function: Callable[[Array], Array],
        group: Group,
        column: int,
        z: Array,
        tolerance: float = _TOLERANCE,
    ) -> Array:
        """Return a function of one column's encoded values, by interpolation where that pays."""
        if not isinstance(group.family, ContinuousFamily):
            values, inverse = np.unique(z, return_inverse=True)
            return function(values)[inverse]
        if self.draws.size < _FEWEST_TO_INTERPOLATE:
            return function(z)
        used, peaks = self.parameters["weights"] > 0, group.family.peaks(group.own(self.parameters))
        centres, widths = (each[..., column][used] for each in peaks)
        return interpolated(function, z, (centres, widths), tolerance)

    def memberships(self, Z: Encoded) -> Array:
        """Return the mean memberships, (n_rows, n_components)."""
        shares = self._precisely_averaged(lambda averages: averages.memberships, Z)
        np.maximum(shares, 0.0, out=shares)
        shares /= np.einsum("nk->n", shares)[:, None]
        return shares

    def exact_memberships(self, Z: Encoded) -> Array:
        """Return them without interpolation, so that the least keep their digits."""
        return self._direct(lambda averages: averages.memberships, Z)

    def log_density(self, Z: Encoded) -> Array:
        """Return the log of the mean density, in the data's units."""
        return self._precisely_averaged(_log_mean_density, Z)[:, 0] + self.model.log_jacobian(Z)

    def pointwise_waic(self, Z: Encoded) -> Array:
        """Return each row's log mean density minus the variance of its log density."""
        freedom = max(self.draws.size - 1, 1)
        values = self._averaged(lambda each: _log_mean_density(each) - each.squares / freedom, Z)
        return values[:, 0] + self.model.log_jacobian(Z)

    def _each_batch(self, Z: Encoded) -> Iterator[tuple[CompiledModel, Draws]]:
        model = self.model.compile(Z)
        for batch in batches(self.draws.size, _ENTRIES_PER_CALL // (self.draws.width * len(Z))):
            yield model, self.draws.take(batch)

    def each_log_density(self, Z: Encoded) -> Array:
        """Return the encoded log densities under each draw, (n_draws, n_rows)."""
        return np.vstack([log_densities(*batch) for batch in self._each_batch(Z)])

    def _each_memberships(self, Z: Encoded, power: float) -> Iterator[Array]:
        """Yield those of one draw at a time, which may lack components that it does not have."""
        for batch in self._each_batch(Z):
            yield from mix_each(*batch)[0] if power == 1 else tempered_memberships(*batch, power)

    def write_conditional_means(
        self, Z: Encoded, result: Array, power: float, decode: Callable[[Group, Array], Array]
    ) -> None:
        """Write what each of the model's columns is expected to be, given a row's observed ones.

        Their likelihood is raised to ``power`` in weighing the components. ``decode`` turns the
        means of a group's ``expected_values`` into the values of its columns.
        """
        groups = self.model.groups
        owns = [group.own(self.parameters) for group in groups]
        for batch in batches(len(Z), _BATCH):
            rows, sums = Z[batch], [np.zeros(1)] * len(groups)
            mixes = [
                g.family.conditional_means(v) for g, v in zip(groups, rows.groups, strict=True)
            ]
            for index, memberships in enumerate(self._each_memberships(rows, power)):
                for g, (mix, own) in enumerate(zip(mixes, owns, strict=True)):
                    sums[g] = sums[g] + mix(select(own, index), memberships) / self.draws.size
            for group, means in zip(groups, sums, strict=True):
                result[batch, group.columns] = decode(group, means)


def select(parameters: Parameters, index: Any) -> Parameters:
    """Index every parameter along its leading axes."""
    return {name: values[index] for name, values in parameters.items()}
