"""The Python side of a family of component distributions. ``interface`` has the compiled side.

A family is a frozen dataclass that holds the prior and the encoding of some columns. To add one,
subclass ``Family`` (for probabilities) or ``ContinuousFamily`` (for densities), and write the
methods of the first section of ``Family``. Each later section serves one feature, and has defaults.
``count/`` is a short example of probabilities, and ``generalized_gaussian/`` one of densities.

The methods share these arguments:

``X`` (n_rows, n_features)
    The family's columns in the data's units, with NaN for a missing value.
``Z``
    The rows as ``encode`` returns them, which is all that inference sees. The default methods
    expect floats shaped like ``X``, with NaN for a missing value.
``counts`` (n_rows,)
    How many times each row occurs, or its sample weight.
``theta`` (..., n_blocks, block_size)
    The unconstrained parameters of components. The leading axes are draws and components.
``shared`` (..., n_shared_blocks, n_shared)
    The unconstrained parameters that all components have in common. Most families have none.
``parameters``
    The named parameters that users see, such as ``{"means": (..., n_features)}``. They are in the
    data's units, and have the leading axes of ``theta``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.intervals.layout import cost_of_intervals
from skbayesmix._numerics.grouping import dense_keys
from skbayesmix._typing import Array, Parameters

# The resolution assumed for a constant column, whose values reveal none. It is in the column's
# units, or a fraction of its support.
CONSTANT_RESOLUTION = 1e-3
# The error allowed in the log-likelihood of all rounding intervals together. It is divided among
# the rows, and few rows come near their part.
TOTAL_TOLERANCE = 0.05
# The largest error allowed in one interval's log density, however few the rows are.
_MAX_INTERVAL_TOLERANCE = 2e-4
# In ``weighted_moments``, the borrowed variance fades by a factor of e with this many rows.
_BORROWING_ROWS = 4.0
# The fading stops at this exponent, so that variances stay positive.
_MAX_FADE_EXPONENT = 40.0


class Marginals(ABC):
    """The distribution of one column in each component of some draws, for CDFs and quantiles.

    The methods take values ``z`` as ``Family.encode_exactly`` encodes them, of shape
    (n_draws, n_components, n_points), and return that shape. They must give NaN for NaN, and
    should do so quickly.
    """

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """Return the probability that the column's encoded value is at most ``z``."""

    @abstractmethod
    def areas_below(self, z: Array) -> Array:
        """Return E[max(x - X, 0)], the area under the CDF up to x, for expected shortfalls.

        X is the column's value and x is ``decode(z)``, both in the data's units.
        """

    @abstractmethod
    def decode(self, z: Array) -> Array:
        """Return encoded values in the data's units. Infinite ones give the support's ends."""

    def are_adjacent(self, low: Array, high: Array) -> Array:
        """Return a mask of the brackets (low, high] that a quantile search need not narrow.

        In such a bracket of encoded values, the quantile can only be ``decode(high)``.
        """
        return np.asarray(self.decode(low) == self.decode(high))


@dataclass(frozen=True)
class Family(ABC):
    """A component distribution, its prior, and the encoding learned from the training rows.

    Fields hold only built-ins and arrays, because a fitted estimator is pickled with them. The
    module's docstring gives the shapes of ``X``, ``Z``, ``theta``, ``shared`` and ``parameters``.
    """

    # Rough nanoseconds per row, component and parameter. Warm-up weighs the moves by their costs.
    row_cost: ClassVar[float] = 0.3
    # Rough nanoseconds to rebuild one block's lookup table after a shared parameter changes.
    table_cost: ClassVar[float] = 0.0
    # The largest number of posterior draws that a fitted mixture keeps for its predictions.
    max_prediction_draws: ClassVar[int] = 1000
    # Whether the prior is conjugate. This must agree with ``CompiledFamily.is_conjugate``.
    is_conjugate: ClassVar[bool] = False

    # ---- Every family writes these ----

    @property
    @abstractmethod
    def block_shape(self) -> tuple[int, int]:
        """The shape of one component's ``theta``: (n_blocks, block_size).

        Blocks are independent given the allocation. Independent columns have one block each.
        """

    @abstractmethod
    def encode(self, X: Any) -> Any:
        """Return ``Z``, the rows of ``X`` in the form and units that inference works in.

        This serves training rows and new rows alike, so it may use only the family's fields.
        """

    @abstractmethod
    def log_jacobian(self, Z: Any) -> Array:
        """Return the log Jacobian of ``encode`` at each row, (n_rows,).

        Adding it to an encoded row's log density gives the log density in the data's units.
        Missing values contribute nothing, and a discrete family returns zeros.
        """

    @abstractmethod
    def compile(self, Z: Any, density_caps: Array | None = None) -> CompiledFamily:
        """Return the encoded rows and the prior, with the compiled functions that work on them.

        ``density_caps`` (n_rows,) are upper limits on a component's log density at each row. They
        come with compressed data, where one weighted point stands for many rows and a narrow
        component could otherwise collapse onto that point. A family may ignore them.
        """

    @abstractmethod
    def start(self, Z: Any, weights: Array) -> Array:
        """Return a rough ``theta`` (n_components, n_blocks, block_size) to start a search from.

        ``weights`` (n_components, n_rows) are the weight of each row in each component. Matching
        moments is good enough. The result must be finite even for a nearly empty component, for
        which ``weighted_moments`` allows.
        """

    @abstractmethod
    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the named parameters, in the data's units, for unconstrained coordinates.

        The leading axes of ``theta`` (..., n_blocks, block_size) are kept.
        """

    @abstractmethod
    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return ``theta`` and ``shared`` for named parameters: the inverse of ``constrain``.

        This need only hold for the family that ``for_scoring`` returns. A family without shared
        parameters returns ``self.initial_shared()`` as ``shared``.
        """

    @abstractmethod
    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw rows (n_rows, n_features) in the data's units.

        The first axis of the parameters has length n_rows: each row has a component of its own.
        """

    @abstractmethod
    def without_prior(self) -> Self:
        """Return the family to use for maximum likelihood.

        It has the default prior in place of any that the user gave. The likelihood must be bounded
        on that prior's support, so a family whose likelihood is always bounded returns itself.
        """

    @abstractmethod
    def take(self, columns: Array, Z: Any, counts: Array) -> tuple[Self, Any]:
        """Return the family and the encoded rows, both restricted to the indices ``columns``."""

    @abstractmethod
    def describe_constants(self, Z: Any, counts: Array) -> tuple["Family", Parameters]:
        """Return a distribution for constant columns, which are left out of inference.

        This is called on the result of ``take``, so every column of ``Z`` is constant. Return the
        family that scores the columns (usually ``self``), and the named parameters of a single
        component, each of shape (1, ...) with no axis of draws.
        """

    # ---- Describing a block: override where the default is untrue ----

    @property
    def n_locations(self) -> int:
        """How many parameters at the start of a block are locations. The rest give its shape."""
        return 1

    @property
    def min_component_rows(self) -> float:
        """The number of rows below which a component is degenerate: its spread can shrink to zero.

        A family whose likelihood is bounded can return zero.
        """
        return 2.5

    def log_prior_constant(self) -> float:
        """Return the constant that normalises one component's log prior from ``score_prior``.

        Comparing numbers of components and estimating the evidence both need the constant.
        """
        return 0.0

    def for_scoring(self) -> Self:
        """Return the family that scores new rows, whose ``unconstrain`` accepts any parameters."""
        return self

    # ---- For an encoding other than floats with NaN, such as integer codes or sparse rows ----

    def all_missing(self, Z: Any) -> Array:
        """Return a mask (n_rows,) of the rows in which nothing is observed."""
        return np.asarray(np.isnan(Z).all(axis=1))

    def are_constant(self, Z: Any) -> Array:
        """Return a mask (n_features,) of the columns whose observed values are all equal."""
        return np.asarray(np.fmin.reduce(Z) == np.fmax.reduce(Z))

    def row_keys(self, Z: Any) -> Array:
        """Return keys (n_rows, n_keys) by which to sort the rows and merge equal ones.

        The keys are dense and have no NaN. Equal rows have equal keys and different rows have
        different keys. The keys of ordered values sort as the values do.
        """
        return dense_keys(Z)

    def distinct(self, Z: Any) -> tuple[Array | slice, Array | slice]:
        """Return indices ``kept`` and ``inverse`` such that ``Z[kept][inverse]`` equals ``Z``.

        Predictions are computed for the kept rows only, which pays where rows often repeat. The
        default keeps every row.
        """
        return slice(None), slice(None)

    # ---- For the starts of the mode search ----

    def embed(self, Z: Any) -> Any:
        """Return coordinates (n_rows, n_coordinates) in which to cluster the rows for a start.

        Nearby rows should tend to share a component. The result may be sparse, and has no NaN.
        """
        return Z

    def alternative_embedding(self, Z: Any) -> Any:
        """Return an alternative to the coordinates of ``embed``, to vary the starts, or None."""
        return None

    def sharp_cusps(self, theta: Array) -> Array:
        """Return a mask, shaped like ``theta``, of the locations at which the density has a cusp.

        The posterior of such a location peaks at every data value, however many rows there are, so
        the search looks for secondary modes beside it.
        """
        return np.zeros(theta.shape, dtype=bool)

    # ---- For imputation, summaries, quantiles and plots ----

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's centre in each column, (..., n_features), to sort them by.

        A family that has no parameter named "means" overrides this and ``expected_values``.
        """
        return parameters["means"]

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the expectations (..., n_values) that imputation averages over components.

        Usually they are the means of the columns. ``decode_means`` receives their average.
        """
        return parameters["means"]

    def conditional_means(self, Z: Any) -> Callable[[Parameters, Array], Array]:
        """Return a function that averages ``expected_values`` over components for each row of Z.

        The function takes the parameters of one draw and the memberships (n_components, n_rows),
        and returns (n_rows, n_values). A family with dependent columns overrides this, to condition
        a missing value on the observed values of its row.
        """

        def mix(draw: Parameters, memberships: Array) -> Array:
            """Return the average of the components' expected values under each row's weights."""
            return memberships.T @ self.expected_values(draw)[: len(memberships)]

        return mix

    def decode_means(self, means: Array) -> Array:
        """Return imputed values (n_rows, n_features), given averages of ``expected_values``."""
        return means

    def marginals(self, parameters: Parameters, column: int) -> Marginals | None:
        """Return one column's distribution in each component of some draws.

        The parameters have the leading axes (n_draws, n_components). A family whose values have no
        order returns None, and then has no CDF or quantiles.
        """
        return None

    def encode_exactly(self, X: Any) -> Any:
        """Encode rows for ``Marginals``: like ``encode``, but moving no value into the support."""
        return self.encode(X)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density in each component of one draw, (n_components, n_points).

        The points ``x`` (n_points,) are in the data's units. The default is NaN, for no density.
        """
        return np.full((len(self.centres(parameters)), x.size), np.nan)

    def constant_column_parameters(
        self, parameters: Parameters, described: Parameters
    ) -> Parameters:
        """Return the named parameters to report for constant columns.

        ``described`` holds their parameters from ``describe_constants``, and ``parameters`` holds
        those fitted to the other columns.
        """
        return described

    # ---- For parameters that all components share ----

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The names of the shared parameters: the results of ``constrain`` without components."""
        return ()

    def initial_shared(self) -> Array:
        """Return the value of ``shared`` (n_shared_blocks, n_shared) that a search starts from."""
        return np.empty((self.block_shape[0], 0))

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough Fisher information in each shared parameter, shaped like ``shared``.

        The information sets the first step sizes.
        """
        return np.full(self.initial_shared().shape, 1.0 + n_rows)

    # ---- For long data: compression and the surrogate likelihood ----

    def must_stay_exact(self, z: Array) -> Array:
        """Return a mask of the values in one encoded column that compression must keep exactly.

        No nearby value can represent such a value, as with a missing one.
        """
        return np.isnan(z)

    def block_alone(self, j: int, Z: Any) -> tuple[Self, Any]:
        """Return the family and the encoded rows of block ``j`` alone.

        The surrogate likelihood summarises each block separately. The default assumes either a
        single block, or one block for each column.
        """
        if self.block_shape[0] == 1:
            return self, Z
        return self.take(np.array([j]), Z, np.ones(Z.shape[0]))

    def shared_indices(self, j: int) -> Array:
        """Return the indices in the flattened ``shared`` of those that ``block_alone(j)`` has."""
        n_shared = self.initial_shared().shape[1]
        return np.arange(j * n_shared, (j + 1) * n_shared, dtype=np.int64)

    def are_intervals(self, Z: Any) -> Array:
        """Return a mask (n_rows,) of the rows that the ``IntervalLikelihood`` scores.

        This is called only on a family of one block, as from ``block_alone``.
        """
        return np.zeros(Z.shape[0], dtype=bool)

    def flat_tails(self) -> Array:
        """Return a mask (block_size,) of the parameters in which the likelihood levels off.

        The likelihood nears its limit as exp(-theta) nears zero, as with log degrees of freedom.
        The surrogate likelihood takes this into account when it expands in such a parameter.
        """
        return np.zeros(self.block_shape[1], dtype=bool)

    def count_summarised(self, Z: Any, allocation: Array) -> Array | None:
        """Return the counts that the family's ``SharedMoves`` need of the summarised rows, or None.

        ``allocation`` (n_components, n_rows) is the fixed allocation of the summarised rows.
        """
        return None

    def with_summarised(self, compiled: CompiledFamily, counts: Array | None) -> CompiledFamily:
        """Return ``compiled`` with the result of ``count_summarised`` in its ``SharedMoves``."""
        return compiled

    # ---- For tuning and warnings ----

    def evaluation_costs(self, Z: Any) -> tuple[float, float]:
        """Return the rough nanoseconds of one component's pass over the rows, in two parts.

        The first part is for exact values, and the second for rounding intervals.
        """
        n_blocks, block_size = self.block_shape
        return self.row_cost * Z.shape[0] * n_blocks * block_size, 0.0

    def lost_prior_mass(self) -> dict[str, float]:
        """Return the probability that each of the user's priors puts outside the sampler's range.

        The keys are the names of the estimator's arguments, such as "scale_prior".
        """
        return {}

    def count_outcomes(self) -> float:
        """Return how many different rows are possible, which limits what can be identified."""
        return np.inf


@dataclass(frozen=True)
class ContinuousFamily(Family):
    """A family of densities, whose values may be rounded.

    A value recorded to a step h stands for a rounding interval of width h, and its likelihood is
    the mean density over that interval: see ``_model/intervals/likelihood.py``. A subclass sets
    ``column_fields`` and writes ``peaks``, and in return needs no ``take``.
    """

    # Rough nanoseconds per rounding interval and component.
    interval_cost: ClassVar[float] = 4.0
    # The error allowed in an interval's log density at full accuracy, as in scoring new rows.
    min_tolerance: ClassVar[float] = 3e-7
    # The names of the fields whose last axis runs over the columns, which ``take`` indexes.
    column_fields: ClassVar[tuple[str, ...]]

    # (n_features,): the width of a rounding interval in the data's units, or zero for exact values.
    resolution: Array
    # The error that inference allows in an interval's log density, or zero for full accuracy.
    tolerance: float = field(default=0.0, kw_only=True)

    @abstractmethod
    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the components' rough centres and half-widths in encoded units.

        Both have the shape (..., n_features).
        """

    @property
    def interval_tolerance(self) -> float:
        """The error allowed in the log density of a rounding interval."""
        return max(self.tolerance, self.min_tolerance)

    @property
    def far_tolerance(self) -> float:
        """The error allowed in an interval's log density far out in a component's tail.

        Inference expects no row there, so it allows much more error than scoring does.
        """
        return TOTAL_TOLERANCE if self.tolerance else self.min_tolerance

    def for_rows(self, n_rows: float) -> Self:
        """Return the family with the accuracy that the log-likelihood of ``n_rows`` rows needs."""
        return replace(self, tolerance=min(TOTAL_TOLERANCE / n_rows, _MAX_INTERVAL_TOLERANCE))

    def for_scoring(self) -> Self:
        """Return the family that integrates over rounding intervals at full accuracy."""
        return replace(self, tolerance=0.0)

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows, both restricted to the indices ``columns``."""
        fields = {name: getattr(self, name).take(columns, axis=-1) for name in self.column_fields}
        return replace(self, **fields), Z[:, columns]

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return one component's rough nanoseconds on the exact columns, and on the rounded."""
        rounded = np.flatnonzero(self.resolution)
        exact_fraction = 1 - rounded.size / self.resolution.size
        exact_cost = super().evaluation_costs(Z)[0] * exact_fraction
        rounded_cost = sum(cost_of_intervals(Z[:, j], self.interval_cost) for j in rounded)
        return exact_cost, rounded_cost

    def are_intervals(self, Z: Array) -> Array:
        """Return a mask (n_rows,) of the observed rows if the one block is rounded, or of none."""
        return np.asarray(~self.all_missing(Z) & self.resolution.any())

    def embed(self, Z: Array) -> Array:
        """Return the encoded rows with missing values at zero, the middle of an encoded column."""
        return np.nan_to_num(Z)


def probability_of_new_value(Z: Array, counts: Array) -> Array:
    """Return the probability (n_features,) that a constant column's next value is different.

    By Laplace's rule of succession, it is 1 / (n + 2) after n equal values. ``counts`` (n_rows,)
    are the weights of the rows ``Z`` (n_rows, n_features).
    """
    n_observed = counts @ ~np.isnan(Z)
    return 1 / (n_observed + 2)


def split_missing(Z: Array) -> tuple[Array, Array]:
    """Return the transpose of ``Z`` with zero for NaN, and a float mask of the observed values.

    Both are contiguous and have the shape (n_features, n_rows).
    """
    columns = np.array(Z.T, order="C")
    missing = np.isnan(columns)
    columns[missing] = 0.0
    return columns, (~missing).astype(float)


def weighted_moments(
    Z: Array, weights: Array, unit: Callable[[Array], Array] = np.ones_like
) -> tuple[Array, Array]:
    """Return each component's weighted mean and variance in each column, ignoring NaN.

    A nearly empty component borrows half a row of the median variance over the components, and a
    fuller one borrows less and less. So every variance is positive.

    Parameters
    ----------
    Z : ndarray of shape (n_rows, n_features)
        The rows.
    weights : ndarray of shape (n_components, n_rows)
        The weight of each row in each component.
    unit : callable
        Maps means to the spread that is natural at each mean. Variances are compared between
        components in these units.

    Returns
    -------
    means, variances : ndarray of shape (n_components, n_features)
    """
    values, observed = split_missing(Z)
    # A trace of every row gives an empty component the moments of the whole data.
    row_totals = weights.sum(axis=0)
    weights = weights + row_totals * (1e-100 / row_totals.sum())
    n_observed = np.einsum("kn,jn->kj", weights, observed) + 1e-300
    means = np.einsum("kn,jn->kj", weights, values) / n_observed

    sums_of_squares = np.empty_like(means)
    for k, mean in enumerate(means):
        squared_offsets = observed * (values - mean[:, None]) ** 2
        sums_of_squares[k] = np.einsum("n,jn->j", weights[k], squared_offsets)

    squared_units = unit(means) ** 2
    ordered = np.sort(sums_of_squares / n_observed / squared_units, axis=0)
    middle = len(means) // 2
    median = (ordered[middle] + ordered[-1 - middle]) / 2 + 1e-12  # np.median takes far longer
    borrowed = 0.5 * np.exp(-np.minimum(n_observed / _BORROWING_ROWS, _MAX_FADE_EXPONENT))
    variances = (sums_of_squares + borrowed * median * squared_units) / (n_observed + borrowed)
    return means, variances
