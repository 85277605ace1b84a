"""Predictions averaged over draws, one block of rows at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from skbayesmix._families.base import ContinuousFamily, Family
from skbayesmix._families.hooks import Model
from skbayesmix._inference.draws import Draws, make_draws, mix_each, state_at
from skbayesmix._inference.target import Problem, mix
from skbayesmix._numerics.elementary import exp
from skbayesmix._numerics.jit import kernel
from skbayesmix._numerics.linear import add_scaled
from skbayesmix._posterior.interpolation import interpolated
from skbayesmix._typing import Array, Parameters

_BLOCK = 2048
_FEWEST_TO_INTERPOLATE = 9  # draws; with fewer, evaluating every row is as quick


def count_prediction_draws(problem: Problem, n_components: int) -> int:
    """Return how many draws predictions average over.

    The spread of a prediction falls as one over the root of the training rows, so this keeps its
    Monte Carlo error about level until the lower limit is reached.
    """
    wanted = np.clip(4e6 / problem.rows.counts.sum(), 64, problem.family.most_prediction_draws)
    return int(min(wanted, max(16, 1e7 / problem.family.dimension(n_components))))


@kernel
def _average(model: Model, draws: Draws, n_rows: int) -> tuple[Array, Array]:
    """Return mean memberships, and four running values of the log density.

    They are its maximum, the sum of densities relative to that, its mean and its sum of squares.
    """
    size, width = draws.log_weights.shape
    memberships, running = np.zeros((width, n_rows)), np.zeros((4, n_rows))
    peak, mass, mean, squares = running[0], running[1], running[2], running[3]
    for index in range(size):
        shares, values = mix(model, state_at(model, draws, index))
        for k in range(shares.shape[0]):
            add_scaled(memberships[k], 1.0 / size, shares[k])
        for i in range(n_rows):
            gap = values[i] - peak[i] if index else np.inf
            ratio = exp(-abs(gap))
            mass[i] = mass[i] * ratio + 1.0 if gap > 0 else mass[i] + ratio
            peak[i] = values[i] if gap > 0 else peak[i]
        step = 1.0 / (index + 1)
        for i in range(n_rows):
            change = values[i] - mean[i]
            mean[i] += step * change
            squares[i] += change * (values[i] - mean[i])
    return memberships, running


class Predictor:
    """A family with some draws of its parameters. All methods take encoded rows."""

    def __init__(self, family: Family, parameters: Parameters) -> None:
        self.family, self.parameters = family.without_floor(), parameters
        with np.errstate(divide="ignore"):
            log_weights = np.log(parameters["weights"])
        self.draws = make_draws(log_weights, *self.family.unconstrain(parameters))

    def _blocks(self, Z: Any) -> Iterator[tuple[Model, int]]:
        step = max(_BLOCK, 2 * Z.shape[1])
        for first in range(0, Z.shape[0], step):
            block = Z[first : first + step]
            yield self.family.model(block), block.shape[0]

    def _direct(self, pick: Callable[[Array, Array], Array], Z: Any) -> Array:
        return np.vstack([pick(*_average(model, self.draws, n)).T for model, n in self._blocks(Z)])

    def _averaged(self, pick: Callable[[Array, Array], Array], Z: Any) -> Array:
        """Return what ``pick`` takes from ``_average``, shape (n_rows, n_outputs)."""
        if isinstance(Z, np.ndarray) and Z.shape[1] == 1:
            return self._of_column(lambda z: self._direct(pick, z[:, None]), 0, Z[:, 0])
        distinct, index = self.family.distinct(Z)
        return self._direct(pick, distinct)[index]

    def _of_column(self, function: Callable[[Array], Array], column: int, z: Array) -> Array:
        assert isinstance(self.family, ContinuousFamily)
        if self.draws.size < _FEWEST_TO_INTERPOLATE:
            return function(z)
        used = self.parameters["weights"] > 0
        centres, widths = (each[..., column][used] for each in self.family.bumps(self.parameters))
        return interpolated(function, z, (centres, widths))

    def memberships(self, Z: Any) -> Array:
        """Return the mean memberships, (n_rows, n_components)."""
        shares = self._averaged(lambda memberships, _: memberships, Z)
        np.maximum(shares, 0.0, out=shares)
        shares /= np.einsum("nk->n", shares)[:, None]
        return shares

    def log_density(self, Z: Any) -> Array:
        """Return the log of the mean density, in the data's units."""
        values = self._averaged(lambda _, running: self._log_mean(running)[None], Z)
        return values[:, 0] + self.family.log_jacobian(Z)

    def _log_mean(self, running: Array) -> Array:
        return running[0] + np.log(running[1] / self.draws.size)

    def pointwise_waic(self, Z: Any) -> Array:
        """Return each row's log mean density minus the variance of its log density."""
        freedom = max(self.draws.size - 1, 1)
        values = self._averaged(lambda _, sums: (self._log_mean(sums) - sums[3] / freedom)[None], Z)
        return values[:, 0] + self.family.log_jacobian(Z)

    def each_draw(self, Z: Any) -> Iterator[tuple[Array, Array]]:
        """Yield the memberships and encoded log densities under one draw at a time."""
        model, width = self.family.model(Z), self.draws.log_weights.shape[1]
        for index in range(self.draws.size):
            one = Draws(*(field[index : index + 1] for field in self.draws))
            memberships, log_density = mix_each(model, one, Z.shape[0])
            yield memberships.reshape(width, -1), log_density[0]

    def conditional_means(self, Z: Any) -> Array:
        """Return the mean of every column given each row's observed ones, (n_rows, n_features)."""
        result = np.zeros((Z.shape[0], self.parameters["means"].shape[2]))
        for first in range(0, Z.shape[0], _BLOCK):
            block = slice(first, first + _BLOCK)
            draws = zip(self.each_draw(Z[block]), self.parameters["means"], strict=True)
            for (memberships, _), means in draws:
                result[block] += memberships.T @ means
        return result / self.draws.size

    def cdf(self, Z: Array) -> Array:
        """Return each column's mean marginal distribution function."""
        columns = [self._of_column(partial(self._cdf, j), j, z) for j, z in enumerate(Z.T)]
        return np.clip(np.hstack(columns), 0.0, 1.0)

    def _cdf(self, column: int, z: Array) -> Array:
        assert isinstance(self.family, ContinuousFamily)
        result = np.zeros(z.size)
        for index in range(self.draws.size):
            draw = select(self.parameters, index)
            result += np.einsum("k,kn->n", draw["weights"], self.family.cdf(draw, column, z))
        return result[:, None] / self.draws.size


def select(parameters: Parameters, index: Any) -> Parameters:
    """Index every parameter along its leading axes."""
    return {name: values[index] for name, values in parameters.items()}
