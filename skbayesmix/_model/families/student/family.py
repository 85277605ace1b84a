"""The Python side of the Student family: its encoding, starts, named parameters and predictions.

``coordinates.py`` gives the layout of ``theta``. Users see the "means" and "scales" (..., d) of the
d columns, the "degrees_of_freedom" (..., 1), and with a full matrix the "correlations" (..., d (d -
1) / 2) below the diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from skbayesmix._model.families.base import Family, weighted_moments
from skbayesmix._model.families.common.columns import distinct_values, weighted_quantiles
from skbayesmix._model.families.common.location_scale import (
    TAIL_KNEE,
    LocationScaleFamily,
    learn_units_from_values,
    shrink_tails,
)
from skbayesmix._model.families.generalized_gaussian.family import GeneralizedGaussianFamily
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.student import density, likelihood, prior
from skbayesmix._model.families.student.coordinates import MAX_DEGREES_OF_FREEDOM, StudentData
from skbayesmix._model.families.student.intervals import SERIES_ERROR
from skbayesmix._model.families.student.marginals import StudentMarginals
from skbayesmix._model.families.student.matrices import from_matrices, regress_missing, to_matrices
from skbayesmix._model.families.student.patterns import sort_by_pattern
from skbayesmix._model.families.student.preconditioner import make_preconditioner
from skbayesmix._numerics.simd import WIDTH
from skbayesmix._typing import Array, Parameters

# How many rows the prior of a component's shape is worth, as the coefficients of 1, d and d^2. Here
# d is the number of columns of a full matrix, and one for a diagonal matrix. A shape has about
# d^2 / 2 parameters, and the last term bounds how far two shapes differ in all of them together.
_STRENGTH = (2.75, 1.0, 0.25)
# The degrees of freedom of the prior of the common shape, as the coefficients of 1 and d.
_COMMON_STRENGTH = (1.0, 2.0)
# Exact values are blurred by this fraction of the width of the column's narrowest tenth, which
# keeps their likelihood bounded.
_EXACT_BLUR = 1e-5
# The lower limit on that blur, in encoded units.
_MIN_BLUR = 1e-40
# The degrees of freedom are kept this far inside their limits, so that their coordinate is finite.
_MIN_EXCESS = 1e-15
# The limit on the coupling between two columns' rounding errors. Below it, correlations are biased
# by at most about 0.03.
_MAX_COUPLING = 0.1
# The errors of n rows count as those of this many times sqrt(n). The whole log-likelihood is then
# right to 0.01.
_ROWS_PER_ROOT = 25.0
# Added to the diagonal of a start's matrices, so that they are never singular.
_RIDGE = 1e-9
# Rough nanoseconds for the logarithm in a row's density.
_ROW_COST = 2.0
# Rough nanoseconds for the correction of one rounded value.
_INTERVAL_COST = 8.0
# Rough nanoseconds for a pattern of missing values, per entry of the scale matrix.
_PATTERN_COST = 4.0


def learn_student(X: Array, counts: Array, resolution: Array) -> tuple[dict[str, Any], Array]:
    """Return the fields of a ``StudentFamily`` that are learned from rows, and an order of columns.

    ``X`` (n_rows, n_features) holds the rows, ``counts`` (n_rows,) their weights, and
    ``resolution`` (n_features,) the rounding steps, with NaN for a step to detect.

    The fields list the columns in the returned ``order`` (n_features,), and the family must be
    given its columns in that order. Rounded columns come last, sorted by the fraction of rows on
    their commonest value, as the preconditioner needs.
    """
    columns = list(distinct_values(X, counts))
    fields = learn_units_from_values(columns, resolution)
    deciles = list(np.linspace(0.0, 1.0 - 1e-12, 11))
    narrowest = np.empty(len(columns))
    heaps = np.empty(len(columns))
    heap_fractions = np.empty(len(columns))
    for j, (values, weights) in enumerate(columns):
        with np.errstate(over="ignore"):
            widths = np.diff(np.unique(weighted_quantiles(values, weights, deciles)))
        narrowest[j] = widths.min() if widths.size else 1.0
        commonest = weights.argmax()
        heaps[j] = values[commonest]
        heap_fractions[j] = weights[commonest] / weights.sum()
    fields["narrowest"] = narrowest
    fields["heaps"] = heaps
    order = np.argsort(np.where(fields["resolution"] > 0, heap_fractions, 0.0), kind="stable")
    return {name: values[order] for name, values in fields.items()}, order


@dataclass(frozen=True, kw_only=True)
class StudentFamily(LocationScaleFamily):
    """A multivariate Student's t distribution, with a single block for all the columns."""

    row_cost: ClassVar[float] = 0.12
    min_tolerance: ClassVar[float] = 1e-6
    column_fields: ClassVar[tuple[str, ...]] = (
        *LocationScaleFamily.column_fields,
        "narrowest",
        "heaps",
    )

    narrowest: Array  # (n_features,): the smallest positive distance between consecutive deciles
    heaps: Array  # (n_features,): each column's commonest value, for the preconditioner
    is_full: bool  # whether the scale matrix is full, or else diagonal
    # Whether the shape that the prior shrinks toward is sampled. If not, it is the identity.
    has_common_shape: bool = True

    @property
    def _n_slopes(self) -> int:
        """The number of free entries below the diagonal of the scale matrix."""
        if not self.is_full:
            return 0
        return self.centre.size * (self.centre.size - 1) // 2

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block, of the means, the log scales, any slopes, and the degrees of freedom."""
        return 1, 2 * self.centre.size + self._n_slopes + 1

    @property
    def n_locations(self) -> int:
        """The number of means at the start of the block, one for each column."""
        return self.centre.size

    @property
    def min_component_rows(self) -> float:
        """The rows below which a component is degenerate. A full matrix needs more than columns."""
        if self.is_full:
            return super().min_component_rows + (self.centre.size - 1)
        return super().min_component_rows

    def _strength(self, terms: tuple[float, ...]) -> float:
        """Return a prior's strength, from its ``terms``: the coefficients of 1, d, d^2 and so on.

        Here d is the number of columns of a full matrix, and one for a diagonal matrix.
        """
        return float(np.polyval(terms[::-1], self.centre.size if self.is_full else 1))

    def for_rows(self, n_rows: float) -> Self:
        """Return the family with the accuracy that the log-likelihood of ``n_rows`` rows needs.

        The errors of the rounding corrections have a mean near zero, so they add up only as the
        square root of the number of rows.
        """
        return super().for_rows(_ROWS_PER_ROOT * np.sqrt(n_rows))

    def for_scoring(self) -> Self:
        """Return the family at full accuracy, and without the prior's common shape."""
        return replace(super().for_scoring(), has_common_shape=False)

    def block_alone(self, j: int, Z: Array) -> tuple[Self, Array]:
        """Return the family without its common shape, and the rows, as those of its only block."""
        return replace(self, has_common_shape=False), Z

    def shared_indices(self, j: int) -> Array:
        """Return no indices, because the family from ``block_alone`` has no shared parameters."""
        return np.empty(0, dtype=np.int64)

    def initial_shared(self) -> Array:
        """Return the shared parameters (1, n_shared) for which the common shape is the identity."""
        n_shared = self.centre.size - 1 + self._n_slopes if self.has_common_shape else 0
        return np.zeros((1, n_shared))

    def shared_information(self, n_rows: float) -> Array:
        """Return the information (1, n_shared) that two components give about the common shape."""
        return np.full(self.initial_shared().shape, 2 * self._strength(_STRENGTH))

    def flat_tails(self) -> Array:
        """Return a mask (block_size,) of the degrees of freedom, whose likelihood levels off."""
        return np.arange(self.block_shape[1]) == self.block_shape[1] - 1

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Family, Parameters]:
        """Return a generalized Gaussian family and one component of it, for constant columns.

        Its columns are independent, whereas common degrees of freedom would tie them together.
        """
        fields = {name: getattr(self, name) for name in LocationScaleFamily.column_fields}
        return GeneralizedGaussianFamily(**fields).describe_constants(Z, counts)

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return one component's rough nanoseconds for the rows and their missing patterns, and 0.

        Rounded values are corrected within the density, so their cost is in the first figure.
        """
        block_size = self.block_shape[1]
        n_patterns = min(np.isnan(Z).any(axis=1).sum(), 2.0 ** min(Z.shape[1], 60))
        per_row = _ROW_COST + self.row_cost * block_size
        per_row += _INTERVAL_COST * np.count_nonzero(self.resolution)
        return len(Z) * per_row + _PATTERN_COST * block_size * n_patterns, 0.0

    def _blurs(self) -> Array:
        """Return the sd of each column's rounding error in encoded units, (n_features,).

        An exact column gets a tiny positive value, which keeps its likelihood bounded.
        """
        exact = np.maximum(_EXACT_BLUR * np.minimum(self.narrowest / self.spread, 1), _MIN_BLUR)
        return np.where(self.resolution > 0, self.encoded_steps() / np.sqrt(12), exact)

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the rows, sorted by their missing columns, with the prior and the callbacks."""
        n_features = self.centre.size
        n_rows = len(Z)
        patterns = sort_by_pattern(np.isnan(Z))
        sorted_rows = np.nan_to_num(Z[patterns.rows]) if patterns.missing_columns.size else Z
        # The padding lets a whole SIMD vector be loaded from any row on.
        values = np.zeros((n_features, n_rows + WIDTH))
        values[:, :n_rows] = sorted_rows.T
        sorted_caps = np.full(n_rows + WIDTH, np.inf)
        if density_caps is not None:
            sorted_caps[:n_rows] = density_caps[patterns.rows]
        data = StudentData(
            n_features=n_features,
            height=n_features if self.is_full else 1,
            values=values,
            density_caps=sorted_caps,
            **patterns._asdict(),
            max_missing=np.diff(patterns.missing_starts).max(initial=0),
            blurs=self._blurs(),
            are_rounded=(self.resolution > 0).astype(float),
            heaps=self.encode(self.heaps),
            has_intervals=bool(self.resolution.any()),
            series_limit=np.cbrt(self.interval_tolerance / SERIES_ERROR),
            strength=self._strength(_STRENGTH),
            common_strength=self._strength(_COMMON_STRENGTH),
        )
        n_shared = self.initial_shared().size
        moves: dict[str, Any] = {"shared_moves": prior.common_shape_moves(data)} if n_shared else {}
        return CompiledFamily(
            data=data,
            n_blocks=1,
            block_size=self.block_shape[1],
            n_sums=likelihood.N_PARTS * self.block_shape[1] + 1,
            has_sufficient_sums=False,
            n_shared_blocks=1,
            n_shared=n_shared,
            preconditioner=make_preconditioner(data),
            add_log_densities=density.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=prior.score_prior,
            draw_prior=prior.draw_prior,
            **moves,
        )

    def alternative_embedding(self, Z: Array) -> Array | None:
        """Return the rows (n_rows, n_features) with their overall correlations removed, or None.

        These coordinates reveal groups that lie side by side across a long axis. They serve only a
        full matrix with more rows than columns.
        """
        if not self._n_slopes or len(Z) <= Z.shape[1]:
            return None
        points = self.embed(Z)
        variances, axes = np.linalg.eigh(np.cov(points.T))
        return np.asarray(points @ (axes / np.sqrt(np.abs(variances) + _RIDGE)))

    def start(self, Z: Array, weights: Array) -> Array:
        """Return a ``theta`` (n_components, 1, block_size) that matches the weighted moments.

        The moments are taken after compressing the tails logarithmically, so that outliers do not
        dominate. Correlations are partly pooled, and the degrees of freedom start at the prior's
        median.
        """
        points = shrink_tails(Z)
        means, variances = weighted_moments(points, weights)
        scales = np.sqrt(variances) * np.cosh(means / TAIL_KNEE)
        scales = np.maximum(scales, self.encoded_spacing() / 2)
        pairs = np.empty((len(weights), 0))
        if self._n_slopes:
            pairs = self._start_correlations(points, weights, means, np.sqrt(variances))
        freedom = np.full((len(weights), 1), 1 + np.exp(prior.FREEDOM_PRIOR[0]))
        return self._to_theta(TAIL_KNEE * np.sinh(means / TAIL_KNEE), scales, pairs, freedom)

    def _start_correlations(self, points: Array, weights: Array, means: Array, sds: Array) -> Array:
        """Return weighted correlations (n_components, n_pairs), shrunk toward the pooled ones.

        ``points`` has the shape (n_rows, n_features), ``weights`` (n_components, n_rows), and the
        components' ``means`` and ``sds`` (n_components, n_features). A missing value counts as the
        mean. The pooled matrix is worth as many rows as the prior's strength.
        """
        n_features = means.shape[1]
        scatters = []
        for row_weights, mean, sd in zip(weights, means, sds, strict=True):
            has_weight = row_weights > 0
            standardised = np.nan_to_num((points[has_weight] - mean) / sd)
            offsets = standardised * np.sqrt(row_weights[has_weight, None])
            scatters.append(np.einsum("ni,nj->ij", offsets, offsets))
        pooled = np.sum(scatters, axis=0) + (1 + _RIDGE * weights.sum()) * np.eye(n_features)
        matrices = scatters + self._strength(_STRENGTH) * pooled / (weights.sum() + 1)
        i, j = np.tril_indices(n_features, -1)
        scales = np.sqrt(np.einsum("kii->ki", matrices))
        return np.asarray(matrices[:, i, j] / (scales[:, i] * scales[:, j]))

    def _log_scale_shift(self, freedom: Array) -> Array:
        """Return what to add to scale coordinates to get log scales, at given degrees of freedom.

        This is ``coordinates.log_scale_shift`` for arrays.
        """
        return np.asarray(-np.log1p(self.centre.size / freedom) / self.centre.size)

    def _to_theta(self, means: Array, scales: Array, correlations: Array, freedom: Array) -> Array:
        """Return ``theta`` (..., 1, block_size) for the parameters of components in encoded units.

        ``means`` and ``scales`` have the shape (..., n_features), ``correlations`` (..., n_pairs),
        and the degrees of ``freedom`` (..., 1).
        """
        log_scales, slopes = from_matrices(scales, correlations)
        excess = np.clip(freedom - 1, _MIN_EXCESS, MAX_DEGREES_OF_FREEDOM * (1 - _MIN_EXCESS))
        last = np.log(excess / (1 - excess / MAX_DEGREES_OF_FREEDOM))
        parts = [means, log_scales - self._log_scale_shift(freedom), slopes, last]
        return np.concatenate(parts, axis=-1)[..., None, :]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the means, scales, degrees of freedom and any correlations, in data units."""
        d = self.centre.size
        means, log_scales, slopes, last = np.split(theta[..., 0, :], [d, 2 * d, -1], axis=-1)
        with np.errstate(over="ignore"):
            freedom = 1 + 1 / (np.exp(-last) + 1 / MAX_DEGREES_OF_FREEDOM)
        scales, correlations = to_matrices(log_scales + self._log_scale_shift(freedom), slopes)
        parameters = {"means": self.centre + self.spread * means, "scales": self.spread * scales}
        if self._n_slopes:
            parameters["correlations"] = correlations
        parameters["degrees_of_freedom"] = freedom
        return parameters

    def _correlations_of(self, parameters: Parameters) -> Array:
        """Return the correlations (..., n_pairs), with an empty last axis for a diagonal matrix."""
        return parameters["correlations"] if self._n_slopes else parameters["means"][..., :0]

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return ``theta`` for named parameters, and ``shared`` for an identity common shape."""
        means, scales = self.peaks(parameters)
        correlations = self._correlations_of(parameters)
        theta = self._to_theta(means, scales, correlations, parameters["degrees_of_freedom"])
        return theta, self.initial_shared()

    def conditional_means(self, Z: Array) -> Callable[[Parameters, Array], Array]:
        """Return a function that gives the expected value of each missing entry of ``Z``.

        The function takes one draw and the memberships (n_components, n_rows), and returns (n_rows,
        n_features) in the data's units. In each component, a missing value's expectation is the
        mean plus the regression on the row's observed values.
        """
        mix_means = super().conditional_means(Z)
        patterns = sort_by_pattern(np.isnan(Z))
        if not (self._n_slopes and patterns.missing_columns.size):
            return mix_means
        blurs = self._blurs()

        def mix(draw: Parameters, memberships: Array) -> Array:
            """Return the components' conditional means, averaged with each row's memberships."""
            result = mix_means(draw, memberships)
            means, scales = self.peaks(draw)
            components = zip(memberships, means, scales, draw["correlations"], strict=False)
            for row_weights, mean, scale, correlations in components:
                shifts = regress_missing((Z - mean) / scale, correlations, blurs / scale, patterns)
                result += row_weights[:, None] * shifts * (scale * self.spread)
            return result

        return mix

    def entangled_intervals(self, parameters: Parameters) -> Array:
        """Return a mask (n_features,) of the columns whose rounding is poorly approximated.

        The approximation of ``wide_intervals.py`` is poor for two columns if the rounding error of
        one says much about the other, in any component of the one draw ``parameters``. The coupling
        is their entry of the blurred precision matrix, times both errors' sds.
        """
        d = self.centre.size
        scales = self.peaks(parameters)[1]
        correlations = self._correlations_of(parameters)
        if not correlations.size:
            return np.zeros(d, dtype=bool)
        blurs = self._blurs() / scales
        matrices = np.zeros((len(scales), d, d))
        matrices[:, *np.tril_indices(d, -1)] = correlations
        matrices += matrices.transpose(0, 2, 1) + np.eye(d) * (1 + blurs[:, None] ** 2)
        precisions = np.linalg.pinv(matrices, _MIN_EXCESS, hermitian=True)
        couplings = np.abs(precisions * blurs[:, None] * blurs[..., None]) * (1 - np.eye(d))
        return np.asarray((couplings > _MAX_COUPLING).any(axis=(0, 1)))

    def _column_parameters(self, parameters: Parameters, column: int) -> tuple[Array, Array, Array]:
        """Return the degrees of freedom, and one column's means and scales, each (..., 1)."""
        means = parameters["means"][..., column, None]
        scales = parameters["scales"][..., column, None]
        return parameters["degrees_of_freedom"], means, scales

    def marginals(self, parameters: Parameters, column: int) -> StudentMarginals:
        """Return one column's univariate Student distribution in each component."""
        freedom, means, scales = self._column_parameters(parameters, column)
        return StudentMarginals(self.centre[column], self.spread[column], means, scales, freedom)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density at ``x`` in each component, (n_components, n_points)."""
        return stats.t.pdf(x, *self._column_parameters(parameters, column))

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw rows (n_rows, n_features), each from its own entry along the parameters' first axis.

        A row's offset from the mean is a correlated normal vector, divided by the square root of
        one gamma variate.
        """
        freedom = parameters["degrees_of_freedom"]
        scales = parameters["scales"]
        log_scales, slopes = from_matrices(scales, self._correlations_of(parameters))
        offsets = np.exp(log_scales) * rng.standard_normal(scales.shape)
        if self.is_full:
            for i in range(1, scales.shape[1]):  # add each column's regression on the earlier ones
                first = i * (i - 1) // 2
                offsets[:, i] -= np.einsum("nj,nj->n", slopes[:, first : first + i], offsets[:, :i])
        return parameters["means"] + offsets / np.sqrt(rng.gamma(freedom / 2) / (freedom / 2))
