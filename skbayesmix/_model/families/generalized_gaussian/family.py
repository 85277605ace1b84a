"""Components whose columns are independent generalized Gaussian variables."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import stats
from scipy.special import gammaincc, gammainccinv, gammaln

from skbayesmix._model.families.base import split_missing, weighted_moments
from skbayesmix._model.families.common.location_scale import LocationScaleFamily
from skbayesmix._model.families.common.marginals import GeneralizedGaussianMarginals
from skbayesmix._model.families.generalized_gaussian import intervals, likelihood
from skbayesmix._model.families.generalized_gaussian.likelihood import MAX_SHAPE, MIN_SHAPE
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array, Parameters


def _in_column(parameters: Parameters, column: int) -> list[Array]:
    return [parameters[name][..., column, None] for name in ("shapes", "means", "scales")]


@dataclass(frozen=True)
class GeneralizedGaussianFamily(LocationScaleFamily):
    """One block per column, with the density of ``scipy.stats.gennorm``."""

    row_cost: ClassVar[float] = 0.6

    shape: float | None = None
    shape_prior: tuple[float, float] | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block per column, of three parameters or, with a fixed shape, two."""
        return self.centre.size, 3 if self.shape is None else 2

    def without_prior(self) -> Self:
        """Return the family with its default priors, and a bound for the exact values."""
        return replace(super().without_prior(), shape_prior=None)

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return narrow Laplace laws, unless the shape is fixed."""
        (means, halves, chances), shape = self.constant_intervals(Z, counts), self.shape or 1.0
        scales = halves / gammainccinv(1 / shape, chances) ** (1 / shape)
        law = {"means": means, "scales": scales, "shapes": np.full_like(means, shape)}
        return self, {name: values[None] for name, values in law.items()}

    def lost_prior_mass(self) -> dict[str, float]:
        """Add the share of the shape's prior that lies outside the range of shapes."""
        if self.shape_prior is None or self.shape is not None:
            return super().lost_prior_mass()
        order, rate = self.shape_prior
        kept = gammaincc(order, rate * MIN_SHAPE) - gammaincc(order, rate * MAX_SHAPE)
        return {**super().lost_prior_mass(), "shape_prior": 1 - kept}

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the columns with the prior in encoded units."""
        exact = self.exact_columns
        values, observed = split_missing(Z if exact.size == Z.shape[1] else Z[:, exact])
        gaps = np.zeros(padded(len(Z)))
        if density_caps is not None:
            gaps[: len(Z)] = np.exp(-density_caps)
        data = likelihood.GeneralizedGaussianData(
            exact=exact,
            values=values,
            observed=observed,
            density_caps=np.full(len(Z), np.inf) if density_caps is None else density_caps,
            gaps=gaps,
            half_steps=self.encoded_steps() / 2,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
            least_log_widths=self.least_log_widths(),
            mean_prior=self.encoded_location_prior(),
            scale_prior=self.encoded_scale_prior(),
            shape_prior=np.array(self.shape_prior or (0.0, 0.0)),
            fixed_shape=self.shape or 0.0,
        )
        return CompiledFamily(
            data=data,
            n_blocks=self.block_shape[0],
            block_size=self.block_shape[1],
            n_sums=likelihood.N_SUMS,
            has_sufficient_sums=False,
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_prior,
            **self.compile_intervals(
                Z,
                density_caps,
                data=data,
                has_information=True,
                integrate=intervals.integrate,
                describe_row=intervals.describe_row,
            ),
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Match means and variances, with the shape of a Gaussian."""
        means, variances = weighted_moments(Z, weights)
        variances = np.maximum(variances, self.encoded_spacing() ** 2 / 4)
        entropies = 0.5 * np.log(2 * math.pi * math.e * variances)
        return self._stack(means, entropies, np.full_like(means, 2.0))

    def sharp_cusps(self, theta: Array) -> Array:
        """Mark the means that go with the lowest shapes."""
        marks = super().sharp_cusps(theta)
        shapes = self.constrain(theta, self.initial_shared())["shapes"]
        marks[..., likelihood.MEAN] = shapes < likelihood.SHARP_SHAPE
        return marks

    def _stack(self, means: Array, entropies: Array, shapes: Array) -> Array:
        return np.stack([means, entropies, np.log(shapes)][: self.block_shape[1]], axis=-1)

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return means, scales and shapes."""
        means = self.centre + self.spread * theta[..., 0]
        # NumPy 1.26 rounds the exponential of a strided array differently from call to call.
        shapes = (
            np.exp(theta[..., 2].copy()) if self.shape is None else np.full_like(means, self.shape)
        )
        scales = self.spread * np.exp(theta[..., 1] - 1 / shapes - gammaln(1 + 1 / shapes)) / 2
        return {"means": means, "scales": np.maximum(scales, 1e-300), "shapes": shapes}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the coordinates of means, scales and shapes."""
        inverse = 1 / parameters["shapes"]
        entropies = np.log(2 * parameters["scales"] / self.spread) + gammaln(1 + inverse) + inverse
        means = (parameters["means"] - self.centre) / self.spread
        return self._stack(means, entropies, parameters["shapes"]), self.initial_shared()

    def marginals(self, parameters: Parameters, column: int) -> GeneralizedGaussianMarginals:
        """Return a column's law in each component."""
        shapes, means, scales = _in_column(parameters, column)
        return GeneralizedGaussianMarginals(
            self.centre[column], self.spread[column], means, scales, shapes
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density."""
        with np.errstate(over="ignore"):
            return stats.gennorm.pdf(x, *_in_column(parameters, column))

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw a uniform on a random half-width, which stays accurate for large shapes."""
        inverse = 1 / parameters["shapes"]
        half_widths = parameters["scales"] * rng.gamma(1 + inverse) ** inverse
        return parameters["means"] + half_widths * rng.uniform(-1, 1, inverse.shape)
