"""Components whose columns are independent generalized Gaussian variables.

This folder shows the parts of a family of densities:

- ``family.py`` is the Python side. It maps between named parameters and the sampler's coordinates
  ``theta``, gives starting values, and hands the rows and the prior to compiled code.
- ``likelihood.py`` has the compiled likelihood of exact values, and the prior.
- ``intervals.py`` has the compiled likelihood of rounded values.
- ``marginals.py`` has the distribution function of a column, for quantiles and predictions.
- ``entry.py`` has the entry in the registry, which learns the family from the training rows.

``Family`` states the contract of each method below. ``LocationScaleFamily`` supplies the encoding,
which centres and scales each column.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import stats
from scipy.special import gammaincc, gammainccinv, gammaln

from skbayesmix._model.families.base import split_missing, weighted_moments
from skbayesmix._model.families.common.location_scale import LocationScaleFamily
from skbayesmix._model.families.generalized_gaussian import intervals, likelihood
from skbayesmix._model.families.generalized_gaussian.likelihood import (
    ENTROPY,
    LOG_SHAPE,
    MAX_SHAPE,
    MEAN,
    MIN_SHAPE,
)
from skbayesmix._model.families.generalized_gaussian.marginals import GeneralizedGaussianMarginals
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array, Parameters

_LAPLACE_SHAPE = 1.0
_GAUSSIAN_SHAPE = 2.0
_MIN_SCALE = 1e-300  # keeps a reported scale positive where a tiny shape makes it underflow


@dataclass(frozen=True)
class GeneralizedGaussianFamily(LocationScaleFamily):
    """Independent columns, each with the density of ``scipy.stats.gennorm``.

    Each column is one block. The named parameters are "means", "scales" and "shapes", each of
    shape (..., n_components, n_features).

    Attributes
    ----------
    shape : float or None
        The fixed shape of all components, or None if each component's shapes are sampled.
    shape_prior : tuple of two floats, or None
        The shape and the rate of a gamma prior on a sampled shape. None gives a log-normal prior.
    """

    row_cost: ClassVar[float] = 0.6

    shape: float | None = None
    shape_prior: tuple[float, float] | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """The number of columns, and of parameters per column: three, or two with a fixed shape."""
        n_features = self.centre.size
        block_size = 3 if self.shape is None else 2
        return n_features, block_size

    def without_prior(self) -> Self:
        """Return the family with default priors and a lower bound on the components' widths."""
        return replace(super().without_prior(), shape_prior=None)

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return this family, and the parameters (1, n_features) that model constant columns.

        Each column of the encoded rows ``Z`` gets a narrow Laplace distribution, unless another
        shape is fixed. The scale leaves the probability of a new value outside the constant's
        rounding interval. ``counts`` (n_rows,) says how often each row occurs.
        """
        means, half_steps, new_value_probabilities = self.constant_intervals(Z, counts)
        shape = self.shape or _LAPLACE_SHAPE
        scales = half_steps / gammainccinv(1 / shape, new_value_probabilities) ** (1 / shape)
        shapes = np.full_like(means, shape)
        return self, {"means": means[None], "scales": scales[None], "shapes": shapes[None]}

    def lost_prior_mass(self) -> dict[str, float]:
        """Return, by name, the probability that each user-given prior puts outside its range.

        The sampler keeps a shape between ``MIN_SHAPE`` and ``MAX_SHAPE``.
        """
        lost = super().lost_prior_mass()
        if self.shape_prior is None or self.shape is not None:
            return lost
        gamma_shape, rate = self.shape_prior
        inside = gammaincc(gamma_shape, rate * MIN_SHAPE) - gammaincc(gamma_shape, rate * MAX_SHAPE)
        return {**lost, "shape_prior": 1 - inside}

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Bundle the encoded rows and the prior with the callbacks that the sampler calls.

        Parameters
        ----------
        Z : array of shape (n_rows, n_features)
            The encoded rows, with NaN for a missing value.
        density_caps : array of shape (n_rows,), optional
            Upper limits on a component's log density at each row of compressed data.
        """
        data = self._compiled_data(Z, density_caps)
        n_blocks, block_size = self.block_shape
        rounded_columns = self.compile_intervals(
            Z,
            density_caps,
            data=data,
            has_information=True,
            integrate=intervals.integrate,
            describe_row=intervals.describe_row,
        )
        return CompiledFamily(
            data=data,
            n_blocks=n_blocks,
            block_size=block_size,
            n_sums=likelihood.N_SUMS,
            has_sufficient_sums=False,
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_prior,
            **rounded_columns,
        )

    def _compiled_data(
        self, Z: Array, density_caps: Array | None
    ) -> likelihood.GeneralizedGaussianData:
        """Return the struct that compiled code reads: the exact values and the encoded prior.

        ``Z`` (n_rows, n_features) holds the encoded rows, and ``density_caps`` (n_rows,) any upper
        limits on their log densities.
        """
        n_rows, n_features = Z.shape
        exact_columns = self.exact_columns
        exact_values = Z if exact_columns.size == n_features else Z[:, exact_columns]
        values, observed = split_missing(exact_values)
        node_widths = np.zeros(padded(n_rows))
        if density_caps is None:
            density_caps = np.full(n_rows, np.inf)
        else:
            node_widths[:n_rows] = np.exp(-density_caps)
        return likelihood.GeneralizedGaussianData(
            exact_columns=exact_columns,
            values=values,
            observed=observed,
            density_caps=density_caps,
            node_widths=node_widths,
            half_steps=self.encoded_steps() / 2,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
            min_log_widths=self.min_log_widths(),
            mean_prior=self.encoded_location_prior(),
            scale_prior=self.encoded_scale_prior(),
            shape_prior=np.array(self.shape_prior or (0.0, 0.0)),
            fixed_shape=self.shape or 0.0,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Return a starting ``theta``: Gaussians with the weighted means and variances of the rows.

        ``Z`` has shape (n_rows, n_features), ``weights`` (n_components, n_rows), and the result
        (n_components, n_features, block_size).
        """
        means, variances = weighted_moments(Z, weights)
        variances = np.maximum(variances, self.encoded_spacing() ** 2 / 4)
        entropies = 0.5 * np.log(2 * math.pi * math.e * variances)
        return self._stack_theta(means, entropies, np.full_like(means, _GAUSSIAN_SHAPE))

    def sharp_cusps(self, theta: Array) -> Array:
        """Return a mask like ``theta`` that marks the means whose shape is below ``SHARP_SHAPE``.

        The posterior of such a mean has a spike at every observed value.
        """
        mask = super().sharp_cusps(theta)
        shapes = self.constrain(theta, self.initial_shared())["shapes"]
        mask[..., MEAN] = shapes < likelihood.SHARP_SHAPE
        return mask

    def _stack_theta(self, means: Array, entropies: Array, shapes: Array) -> Array:
        """Stack three arrays (..., n_features) into ``theta``, leaving out a fixed shape."""
        coordinates = [means, entropies]
        if self.shape is None:
            coordinates.append(np.log(shapes))
        return np.stack(coordinates, axis=-1)

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Convert ``theta`` to means, scales and shapes in the data's units.

        ``theta`` has shape (..., n_features, block_size), and each result (..., n_features). This
        family has no shared parameters, so ``shared`` is not read.
        """
        means = self.centre + self.spread * theta[..., MEAN]
        if self.shape is None:
            # NumPy 1.26 rounds the exponential of a strided array differently from call to call.
            shapes = np.exp(theta[..., LOG_SHAPE].copy())
        else:
            shapes = np.full_like(means, self.shape)
        log_widths = theta[..., ENTROPY] - 1 / shapes
        scales = self.spread * np.exp(log_widths - gammaln(1 + 1 / shapes)) / 2
        return {"means": means, "scales": np.maximum(scales, _MIN_SCALE), "shapes": shapes}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Convert means, scales and shapes (..., n_features) to the sampler's coordinates.

        Returns ``theta`` (..., n_features, block_size) and an empty array of shared parameters.
        """
        shapes = parameters["shapes"]
        inverse_shapes = 1 / shapes
        log_widths = np.log(2 * parameters["scales"] / self.spread) + gammaln(1 + inverse_shapes)
        entropies = log_widths + inverse_shapes
        means = (parameters["means"] - self.centre) / self.spread
        return self._stack_theta(means, entropies, shapes), self.initial_shared()

    def marginals(self, parameters: Parameters, column: int) -> GeneralizedGaussianMarginals:
        """Return one column's distribution in each component of each draw.

        The parameters have shape (n_draws, n_components, n_features).
        """
        return GeneralizedGaussianMarginals(
            centre=self.centre[column],
            spread=self.spread[column],
            locations=parameters["means"][..., column, None],
            scales=parameters["scales"][..., column, None],
            shapes=parameters["shapes"][..., column, None],
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density in each component of one draw, (n_components, n_points).

        The points ``x`` (n_points,) are in the data's units.
        """
        shapes = parameters["shapes"][..., column, None]
        means = parameters["means"][..., column, None]
        scales = parameters["scales"][..., column, None]
        with np.errstate(over="ignore"):
            return stats.gennorm.pdf(x, shapes, means, scales)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each row of the parameters, which have shape (n_rows, n_features).

        Each value is uniform on an interval of random half-width around its mean. This method
        stays accurate for large shapes.
        """
        inverse_shapes = 1 / parameters["shapes"]
        half_widths = parameters["scales"] * rng.gamma(1 + inverse_shapes) ** inverse_shapes
        return parameters["means"] + half_widths * rng.uniform(-1, 1, inverse_shapes.shape)
