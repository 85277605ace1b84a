"""The Python side of the Student family."""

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
    pull_in,
    units_from,
)
from skbayesmix._model.families.common.marginals import StudentMarginals
from skbayesmix._model.families.generalized_gaussian.family import GeneralizedGaussianFamily
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.student import density, likelihood, prior
from skbayesmix._model.families.student.coordinates import MOST_FREEDOM, StudentData
from skbayesmix._model.families.student.intervals import SERIES_ERROR
from skbayesmix._model.families.student.matrices import from_matrices, regress_missing, to_matrices
from skbayesmix._model.families.student.patterns import sort_by_pattern
from skbayesmix._model.families.student.preconditioner import preconditioner_of
from skbayesmix._numerics.simd import WIDTH
from skbayesmix._typing import Array, Parameters

# The strengths of ``prior``, as polynomials in the columns of a full matrix, or in one. A shape has
# about half their square of parameters, and the last term bounds how far two differ in all of them.
_STRENGTH, _COMMON_STRENGTH = (2.75, 1.0, 0.25), (1.0, 2.0)
_EXACT_BLUR = 1e-5  # of a column's narrowest tenth; it keeps the likelihood of exact values bounded
_FINEST_BLUR = 1e-40  # in spreads
_LEAST_EXCESS = 1e-15  # of the degrees of freedom, from either limit
_MOST_TIE = 0.1  # between two blurs; below it, correlations are biased by at most about 0.03
_ROWS_PER_ROOT = 25.0  # with which the whole log-likelihood is right to 0.01
_RIDGE = 1e-9  # on the correlations of a start
# Rough nanoseconds: of a row's logarithm; of a cell's correction; and of a pattern, for each entry
# of the matrix.
_ROW_COST, _INTERVAL_COST, _PATTERN_COST = 2.0, 8.0, 4.0


def learn_student(X: Array, counts: Array, resolution: Array) -> tuple[dict[str, Any], Array]:
    """Return the fields that come from the training rows, and the order of the columns in them."""
    levels, columns = list(np.linspace(0.0, 1.0 - 1e-12, 11)), list(distinct_values(X, counts))
    fields, found = units_from(columns, resolution), []
    for values, weights in columns:
        with np.errstate(over="ignore"):
            gaps = np.diff(np.unique(weighted_quantiles(values, weights, levels)))
        heap = weights.argmax()
        found.append(
            (gaps.min() if gaps.size else 1.0, values[heap], weights[heap] / weights.sum())
        )
    fields["narrowest"], fields["heaps"], shares = np.transpose(found)
    order = np.argsort(shares * (fields["resolution"] > 0), kind="stable")
    return {name: values[order] for name, values in fields.items()}, order


@dataclass(frozen=True, kw_only=True)
class StudentFamily(LocationScaleFamily):
    """A single block over all columns."""

    row_cost: ClassVar[float] = 0.12
    least_tolerance: ClassVar[float] = 1e-6
    column_fields: ClassVar[tuple[str, ...]] = (
        *LocationScaleFamily.column_fields,
        "narrowest",
        "heaps",
    )

    narrowest: Array  # the width of the narrowest tenth of the rows that has any
    heaps: Array  # the commonest value: see ``frame``
    is_full: bool
    has_common_shape: bool = True  # if not, the identity takes its place

    @property
    def _n_slopes(self) -> int:
        return self.is_full * self.centre.size * (self.centre.size - 1) // 2

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block: see ``coordinates``."""
        return 1, 2 * self.centre.size + self._n_slopes + 1

    @property
    def n_locations(self) -> int:
        """The means."""
        return self.centre.size

    @property
    def fewest_rows(self) -> float:
        """A full matrix needs more rows than columns."""
        return super().fewest_rows + self.is_full * (self.centre.size - 1)

    def _strength(self, terms: tuple[float, ...]) -> float:
        return float(np.polyval(terms[::-1], self.centre.size if self.is_full else 1))

    def for_rows(self, n_rows: float) -> Self:
        """Allow for errors whose mean is near zero, so that they add up as the root of the rows."""
        return super().for_rows(_ROWS_PER_ROOT * np.sqrt(n_rows))

    def for_scoring(self) -> Self:
        """Return the family at its full accuracy, and without the parameters of its prior."""
        return replace(super().for_scoring(), has_common_shape=False)

    def block_alone(self, j: int, Z: Array) -> tuple[Self, Array]:
        """Return the family without the parameters of its prior."""
        return replace(self, has_common_shape=False), Z

    def shared_places(self, j: int) -> Array:
        """Return none, as the likelihood has none."""
        return np.empty(0, dtype=np.int64)

    def initial_shared(self) -> Array:
        """Start from the identity as the common shape."""
        return np.zeros((1, self.has_common_shape * (self.centre.size - 1 + self._n_slopes)))

    def shared_information(self, n_rows: float) -> Array:
        """Return what two components tell of it."""
        return np.full(self.initial_shared().shape, 2 * self._strength(_STRENGTH))

    def flat_tails(self) -> Array:
        """Mark the degrees of freedom."""
        return np.arange(self.block_shape[1]) == self.block_shape[1] - 1

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Family, Parameters]:
        """Return independent laws, as the degrees of freedom would tie the columns together."""
        fields = {name: getattr(self, name) for name in LocationScaleFamily.column_fields}
        return GeneralizedGaussianFamily(**fields).describe_constants(Z, counts)

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Add the cost of the patterns of missing values, and of the matrix itself."""
        n_patterns = min(np.isnan(Z).any(axis=1).sum(), 2.0 ** min(Z.shape[1], 60))
        of_row = _ROW_COST + self.row_cost * self.block_shape[1]
        of_row += _INTERVAL_COST * np.count_nonzero(self.resolution)
        return len(Z) * of_row + _PATTERN_COST * self.block_shape[1] * n_patterns, 0.0

    def _blurs(self) -> Array:
        exact = np.maximum(_EXACT_BLUR * np.minimum(self.narrowest / self.spread, 1), _FINEST_BLUR)
        return np.where(self.resolution > 0, self.encoded_steps() / np.sqrt(12), exact)

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the rows, sorted by their patterns, with the prior."""
        size, patterns = self.centre.size, sort_by_pattern(np.isnan(Z))
        values, limits = np.zeros((size, len(Z) + WIDTH)), np.full(len(Z) + WIDTH, np.inf)
        values[:, : len(Z)] = (np.nan_to_num(Z[patterns.rows]) if patterns.gaps.size else Z).T
        if density_caps is not None:
            limits[: len(Z)] = density_caps[patterns.rows]
        data = StudentData(
            size=size,
            height=size if self.is_full else 1,
            values=values,
            density_caps=limits,
            **patterns._asdict(),
            most_gaps=np.diff(patterns.gap_starts).max(initial=0),
            blurs=self._blurs(),
            are_rounded=(self.resolution > 0).astype(float),
            heaps=self.encode(self.heaps),
            has_intervals=bool(self.resolution.any()),
            series_limit=np.cbrt(self.interval_tolerance / SERIES_ERROR),
            strength=self._strength(_STRENGTH),
            common_strength=self._strength(_COMMON_STRENGTH),
        )
        n_shared = self.initial_shared().size
        moves: dict[str, Any] = {"shared_moves": prior.common_moves(data)} if n_shared else {}
        return CompiledFamily(
            data=data,
            n_blocks=1,
            block_size=self.block_shape[1],
            n_sums=likelihood.N_PARTS * self.block_shape[1] + 1,
            has_sufficient_sums=False,
            n_shared_blocks=1,
            n_shared=n_shared,
            preconditioner=preconditioner_of(data),
            add_log_densities=density.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=prior.score_prior,
            draw_prior=prior.draw_prior,
            **moves,
        )

    def embed_otherwise(self, Z: Array) -> Array | None:
        """Return uncorrelated coordinates, which draw out groups that lie across a long axis."""
        if not self._n_slopes or len(Z) <= Z.shape[1]:
            return None
        points = self.embed(Z)
        variances, axes = np.linalg.eigh(np.cov(points.T))
        return np.asarray(points @ (axes / np.sqrt(np.abs(variances) + _RIDGE)))

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the moments of rows whose tails are pulled in, with partly pooled correlations."""
        points = pull_in(Z)
        means, variances = weighted_moments(points, weights)
        scales = np.sqrt(variances) * np.cosh(means / TAIL_KNEE)
        scales = np.maximum(scales, self.encoded_spacing() / 2)
        pairs = np.empty((len(weights), 0))
        if self._n_slopes:
            pairs = self._correlations(points, weights, means, np.sqrt(variances))
        freedom = np.full((len(weights), 1), 1 + np.exp(prior.FREEDOM_PRIOR[0]))
        return self._join(TAIL_KNEE * np.sinh(means / TAIL_KNEE), scales, pairs, freedom)

    def _correlations(self, points: Array, weights: Array, means: Array, sds: Array) -> Array:
        products, strength = [], self._strength(_STRENGTH)
        for own, mean, sd in zip(weights, means, sds, strict=True):
            offsets = np.nan_to_num((points[own > 0] - mean) / sd) * np.sqrt(own[own > 0, None])
            products.append(np.einsum("ni,nj->ij", offsets, offsets))
        pooled = np.sum(products, axis=0) + (1 + _RIDGE * weights.sum()) * np.eye(means.shape[1])
        matrices = products + strength * pooled / (weights.sum() + 1)
        below, sds = np.tril_indices(means.shape[1], -1), np.sqrt(np.einsum("kii->ki", matrices))
        return np.asarray(matrices[:, *below] / (sds[:, below[0]] * sds[:, below[1]]))

    def _shift(self, freedom: Array) -> Array:
        return np.asarray(-np.log1p(self.centre.size / freedom) / self.centre.size)

    def _join(self, means: Array, scales: Array, correlations: Array, freedom: Array) -> Array:
        log_scales, slopes = from_matrices(scales, correlations)
        excess = np.clip(freedom - 1, _LEAST_EXCESS, MOST_FREEDOM * (1 - _LEAST_EXCESS))
        last = np.log(excess / (1 - excess / MOST_FREEDOM))
        parts = [means, log_scales - self._shift(freedom), slopes, last]
        return np.concatenate(parts, axis=-1)[..., None, :]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return means, scales, degrees of freedom, and the correlations below the diagonal."""
        size = self.centre.size
        means, log_scales, slopes, last = np.split(theta[..., 0, :], [size, 2 * size, -1], axis=-1)
        with np.errstate(over="ignore"):
            freedom = 1 + 1 / (np.exp(-last) + 1 / MOST_FREEDOM)
        scales, correlations = to_matrices(log_scales + self._shift(freedom), slopes)
        named = {"means": self.centre + self.spread * means, "scales": self.spread * scales}
        named |= {"correlations": correlations} if self._n_slopes else {}
        return {**named, "degrees_of_freedom": freedom}

    def _pairs(self, parameters: Parameters) -> Array:
        return parameters["correlations"] if self._n_slopes else parameters["means"][..., :0]

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their coordinates."""
        means, scales = self.peaks(parameters)
        theta = self._join(means, scales, self._pairs(parameters), parameters["degrees_of_freedom"])
        return theta, self.initial_shared()

    def conditional_means(self, Z: Array) -> Callable[[Parameters, Array], Array]:
        """Add to a missing column's mean its regression on the row's other columns."""
        plain, patterns = super().conditional_means(Z), sort_by_pattern(np.isnan(Z))
        if not (self._n_slopes and patterns.gaps.size):
            return plain
        blurs = self._blurs()

        def mix(draw: Parameters, shares: Array) -> Array:
            result, laws = plain(draw, shares), (*self.peaks(draw), draw["correlations"])
            for own, mean, scale, pairs in zip(shares, *laws, strict=False):
                shifts = regress_missing((Z - mean) / scale, pairs, blurs / scale, patterns)
                result += own[:, None] * shifts * (scale * self.spread)
            return result

        return mix

    def entangled_intervals(self, parameters: Parameters) -> Array:
        """Mark the columns that, with another, make the approximation of ``wide`` poor.

        That is so where the blur of one says much about the other, in any of the components.
        """
        size, (scales, pairs) = (
            self.centre.size,
            (self.peaks(parameters)[1], self._pairs(parameters)),
        )
        if not pairs.size:
            return np.zeros(size, dtype=bool)
        matrices, below = np.zeros((len(scales), size, size)), np.tril_indices(size, -1)
        matrices[:, *below] = pairs
        blurs = self._blurs() / scales
        matrices += matrices.transpose(0, 2, 1) + np.eye(size) * (1 + blurs[:, None] ** 2)
        ties = (
            np.linalg.pinv(matrices, _LEAST_EXCESS, hermitian=True)
            * blurs[:, None]
            * blurs[..., None]
        )
        return np.asarray((np.abs(ties) * (1 - np.eye(size)) > _MOST_TIE).any(axis=(0, 1)))

    def _in_column(self, parameters: Parameters, column: int) -> list[Array]:
        own = [parameters[name][..., column, None] for name in ("means", "scales")]
        return [parameters["degrees_of_freedom"], *own]

    def marginals(self, parameters: Parameters, column: int) -> StudentMarginals:
        """Return a column's law in each component."""
        freedom, means, scales = self._in_column(parameters, column)
        return StudentMarginals(self.centre[column], self.spread[column], means, scales, freedom)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density."""
        return stats.t.pdf(x, *self._in_column(parameters, column))

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw correlated normals, over the root of one gamma variate for each row."""
        freedom, scales = parameters["degrees_of_freedom"], parameters["scales"]
        log_scales, slopes = from_matrices(scales, self._pairs(parameters))
        offsets = np.exp(log_scales) * rng.standard_normal(scales.shape)
        for i in range(1, scales.shape[1] * self.is_full):
            own = slopes[:, i * (i - 1) // 2 :][:, :i]
            offsets[:, i] -= np.einsum("nj,nj->n", own, offsets[:, :i])
        return parameters["means"] + offsets / np.sqrt(rng.gamma(freedom / 2) / (freedom / 2))
