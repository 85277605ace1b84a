"""Components whose columns are independent negative binomial counts: the Python side.

A count with mean m and dispersion a has the variance m + a m^2, so a Poisson has a = 0. A block's
``theta`` is (log m, log a), which are orthogonal in the Fisher information. ``likelihood.py`` has
the compiled side.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammaln

from skbayesmix._model.families.base import Family, weighted_moments
from skbayesmix._model.families.count import likelihood
from skbayesmix._model.families.count.likelihood import MAX_LOG_PARAMETER, CountData
from skbayesmix._model.families.count.marginals import CountMarginals
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.intervals.layout import (
    ColumnIntervals,
    cost_of_intervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._model.intervals.likelihood import NO_EXACT_VALUES
from skbayesmix._typing import Array, Parameters

# The largest count. Its log probability is a difference of numbers that are right to 0.01.
MAX_COUNT = 1e12
# The lower limit on the standard deviation of the default prior of each coordinate.
_MIN_PRIOR_SD = 2.0
# Rough nanoseconds per count and component.
_INTERVAL_COST = 4.0


def default_prior(X: Array, counts: Array) -> Array:
    """Return the default normal priors of the log means and log dispersions, (n_features, 2, 2).

    The last two axes are the coordinate, and the prior's mean and variance. ``X`` (n_rows,
    n_features) holds the values, and ``counts`` (n_rows,) the weights of the rows.

    The prior of the mean spans the column's range. A dispersion of 1 / mean doubles the variance of
    a Poisson, so the prior of the dispersion lies between 1 / mean and one.
    """
    observed = ~np.isnan(X)
    means = (np.einsum("n,nj->j", counts, np.where(observed, X, 0.0)) + 0.5) / (counts @ observed)
    half_log_range = np.log((np.fmax.reduce(X) + 0.5) / (np.fmin.reduce(X) + 0.5)) / 2
    magnitude = np.log1p(means)
    mean_prior = (np.log(means), np.maximum(half_log_range, _MIN_PRIOR_SD) ** 2)
    dispersion_prior = (-1 - magnitude / 2, (_MIN_PRIOR_SD + magnitude / 4) ** 2)
    return np.ascontiguousarray(np.transpose([mean_prior, dispersion_prior], (2, 0, 1)))


@dataclass(frozen=True)
class CountFamily(Family):
    """Independent negative binomial columns, each with the block (log mean, log dispersion)."""

    row_cost: ClassVar[float] = 0.0

    prior: Array  # (n_features, 2, 2): the mean and the variance of each coordinate's normal prior

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block of two parameters per column."""
        return len(self.prior), 2

    @property
    def min_component_rows(self) -> float:
        """Zero, because the likelihood is bounded and so no component is degenerate."""
        return 0.0

    def without_prior(self) -> Self:
        """Return the family itself, whose likelihood is bounded under any prior."""
        return self

    def encode(self, X: Array) -> Array:
        """Return a copy of the counts (n_rows, n_features) as floats, with NaN where missing."""
        return np.array(X, dtype=float)

    def log_jacobian(self, Z: Array) -> Array:
        """Return zeros (n_rows,), because probabilities have no units."""
        return np.zeros(len(Z))

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows, both restricted to the indices ``columns``."""
        return type(self)(self.prior[columns]), Z[:, columns]

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return the family, and one component at the prior's centre, for constant columns.

        The default prior is centred on the column's mean, so the component has about that mean.
        """
        return self, self.constrain(self.prior[None, ..., 0], self.initial_shared())

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return no cost for exact values, and one component's nanoseconds on the counts."""
        return 0.0, sum(cost_of_intervals(column, _INTERVAL_COST) for column in Z.T)

    def are_intervals(self, Z: Array) -> Array:
        """Return a mask (n_rows,) of the observed rows: every count is scored as an interval."""
        return ~self.all_missing(Z)

    def must_stay_exact(self, z: Array) -> Array:
        """Return a mask of the missing values and zeros in a column, which compression must keep.

        A weighted point that represented zeros and other counts might fall below zero.
        """
        return ~(z > 0)

    def embed(self, Z: Array) -> Array:
        """Return log(1 + count), standardised in each column and zero where missing, to cluster."""
        logs = np.ma.masked_invalid(np.log1p(Z))
        return np.asarray(((logs - logs.mean(axis=0)) / logs.std(axis=0)).filled(0.0))

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the distinct counts of each column and the prior, with the compiled functions."""
        data = CountData(prior=np.array(self.prior, order="C"))
        columns = []
        for j, column in enumerate(np.maximum(Z.T, 0.0)):
            values, row_indices = distinct_intervals(column)
            if values.size:
                features = np.array([values, gammaln(values + 1)])
                columns.append(ColumnIntervals(j, features, row_indices))
        fields = {}
        if columns:
            sets, rows = lay_out(columns, density_caps)
            fields = interval_fields(
                sets,
                rows,
                data=data,
                has_information=True,
                integrate=likelihood.integrate,
                describe_row=likelihood.describe_row,
            )
        return CompiledFamily(
            data=data,
            n_blocks=len(self.prior),
            block_size=2,
            **NO_EXACT_VALUES,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_prior,
            **fields,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Return ``theta`` (n_components, n_features, 2) that matches the weighted moments.

        The variance starts at least a tenth above the mean, even where the rows show no excess.
        """
        means, variances = weighted_moments(Z, weights)
        means += 0.5 / (1 + weights.sum(axis=1, keepdims=True))
        dispersions = np.maximum(variances / means - 1, 0.1) / means
        return np.log(np.stack([means, dispersions], axis=-1))

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the "means" and the "dispersions", each (..., n_features), from their logs."""
        means, dispersions = np.exp(np.moveaxis(theta, -1, 0).copy())
        return {"means": means, "dispersions": dispersions}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the log means and log dispersions as ``theta``, and an empty ``shared``."""
        both = np.stack([parameters["means"], parameters["dispersions"]], axis=-1)
        return np.log(np.maximum(both, np.exp(-MAX_LOG_PARAMETER))), self.initial_shared()

    def marginals(self, parameters: Parameters, column: int) -> CountMarginals:
        """Return one column's negative binomial distribution in each component."""
        means = parameters["means"][..., column, None]
        dispersions = parameters["dispersions"][..., column, None]
        return CountMarginals(means, dispersions)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return the probability of the count nearest each ``x``, (n_components, n_points)."""
        marginals = self.marginals(parameters, column)
        counts = np.rint(x)
        return marginals.cdf(counts) - marginals.cdf(counts - 1)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw counts (n_rows, n_features), as Poisson variates whose rates are gamma variates."""
        dispersions = parameters["dispersions"]
        rates = parameters["means"] * dispersions * rng.gamma(1 / dispersions)
        return np.minimum(rng.poisson(np.minimum(rates, MAX_COUNT)), MAX_COUNT)
