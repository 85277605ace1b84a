"""What a family offers to Python code. Its compiled side is in ``interface``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.intervals.layout import cost_of_intervals
from skbayesmix._numerics.grouping import dense_keys
from skbayesmix._typing import Array, Parameters

# The resolution of a constant column, which shows none: in its units, or of its support.
CONSTANT_RESOLUTION = 1e-3
# The error that the cells of typical rows share, which few come near, and the most for one of them.
TOTAL_TOLERANCE, _MOST_TOLERANCE = 0.05, 2e-4
_FEW_ROWS, _FARTHEST_FADE = 4.0, 40.0  # for ``weighted_moments``, whose variances stay positive


class Marginals(ABC):
    """One column's law in each component of some draws.

    Methods take values that ``encode_exactly`` gave, of shape (n_draws, n_components, n_points),
    and are quick to give NaN for NaN.
    """

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """Return the probability of a value up to z."""

    @abstractmethod
    def areas_below(self, z: Array) -> Array:
        """Return the mean of max(x - X, 0) in the data's units, where x is what z encodes."""

    @abstractmethod
    def decode(self, z: Array) -> Array:
        """Return that x. An infinite z gives an end of the support."""

    def are_adjacent(self, low: Array, high: Array) -> Array:
        """Mark where a quantile above ``low``, and up to ``high``, is the value of the latter."""
        return np.asarray(self.decode(low) == self.decode(high))


@dataclass(frozen=True)
class Family(ABC):
    """A component distribution, its prior, and the encoding learned from the training rows.

    Fields hold only built-ins and arrays, because a fitted estimator is pickled with them.
    Inference sees *encoded* rows ``Z`` and unconstrained ``theta``; users see ``X`` and named
    parameters. ``theta`` and ``shared`` are shaped as in ``Blocks``.
    Leading axes of parameters (draws, components) pass through every method.
    """

    # Rough nanoseconds per row, component and parameter; warm-up weighs the moves with it.
    row_cost: ClassVar[float] = 0.3
    # The same for one block's table, which is made anew whenever a shared parameter changes.
    table_cost: ClassVar[float] = 0.0
    most_prediction_draws: ClassVar[int] = 1000
    is_conjugate: ClassVar[bool] = False

    @property
    @abstractmethod
    def block_shape(self) -> tuple[int, int]:
        """The number of blocks in a component, and of parameters in a block."""

    @property
    def n_locations(self) -> int:
        """How many of a block's first parameters say where it lies; the rest shape it."""
        return 1

    @property
    def fewest_rows(self) -> float:
        """The rows below which a component's spread can shrink without limit."""
        return 2.5

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The keys of ``constrain``'s result that have no component axis."""
        return ()

    @abstractmethod
    def encode(self, X: Any) -> Any:
        """Return the rows as inference sees them."""

    @abstractmethod
    def log_jacobian(self, Z: Any) -> Array:
        """Return what to add to each encoded row's log density to get the data's units."""

    @abstractmethod
    def compile(self, Z: Any, density_caps: Array | None = None) -> CompiledFamily:
        """Return the encoded rows and the prior, with the functions that work on them.

        ``ceilings`` are upper limits on a component's log density at each row, with which
        compression keeps a narrow component from feeding on a node. They may be ignored.
        """

    @abstractmethod
    def start(self, Z: Any, weights: Array) -> Array:
        """Return a rough ``theta`` from weights of shape (n_components, n_rows)."""

    @abstractmethod
    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the named parameters, in the data's units."""

    @abstractmethod
    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Invert ``constrain`` for the family that ``for_scoring`` returns."""

    @abstractmethod
    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each entry along the parameters' first axis."""

    @abstractmethod
    def without_prior(self) -> Self:
        """Return the family with a default prior, in whose support the likelihood is bounded."""

    def for_scoring(self) -> Self:
        """Return the family in which ``unconstrain`` reaches all named parameters."""
        return self

    def are_constant(self, Z: Any) -> Array:
        """Mark the columns whose observed values are all equal."""
        return np.asarray(np.fmin.reduce(Z) == np.fmax.reduce(Z))

    @abstractmethod
    def take(self, columns: Array, Z: Any, counts: Array) -> tuple[Self, Any]:
        """Return the family and the encoded rows of some of the columns."""

    @abstractmethod
    def describe_constants(self, Z: Any, counts: Array) -> tuple["Family", Parameters]:
        """Return a law of constant columns: its family, and one component with no leading axis."""

    def beside_constants(self, parameters: Parameters, law: Parameters) -> Parameters:
        """Return what to report for constant columns, beside the parameters of the others."""
        return law

    def evaluation_costs(self, Z: Any) -> tuple[float, float]:
        """Return the rough nanoseconds that one component spends on exact values, and on cells."""
        return self.row_cost * Z.shape[0] * self.block_shape[0] * self.block_shape[1], 0.0

    def block_alone(self, j: int, Z: Any) -> tuple[Self, Any]:
        """Return the family and the encoded rows of one block."""
        if self.block_shape[0] == 1:
            return self, Z
        return self.take(np.array([j]), Z, np.ones(Z.shape[0]))

    def shared_places(self, j: int) -> Array:
        """Return where the shared parameters of ``block_alone`` lie among this family's."""
        width = self.initial_shared().shape[1]
        return np.arange(j * width, (j + 1) * width, dtype=np.int64)

    def are_intervals(self, Z: Any) -> Array:
        """Mark the rows that stand for cells, in a family of one block."""
        return np.zeros(Z.shape[0], dtype=bool)

    def count_summarised(self, Z: Any, allocation: Array) -> Array | None:
        """Return what any ``SharedMoves`` need to know of rows whose allocation is fixed."""
        return None

    def with_summarised(self, compiled: CompiledFamily, counts: Array | None) -> CompiledFamily:
        """Return a compiled family whose ``SharedMoves`` know that."""
        return compiled

    def stand_apart(self, z: Array) -> Array:
        """Mark the encoded values of a column that no nearby value can stand in for."""
        return np.isnan(z)

    def sharp_cusps(self, theta: Array) -> Array:
        """Mark the locations whose posterior has a peak at each value, however many there are."""
        return np.zeros(theta.shape, dtype=bool)

    def flat_tails(self) -> Array:
        """Mark a block's parameters in which the likelihood nears a limit, as e^-theta does."""
        return np.zeros(self.block_shape[1], dtype=bool)

    def embed(self, Z: Any) -> Any:
        """Return coordinates without NaN, in which nearby rows tend to share a component."""
        return Z

    def embed_otherwise(self, Z: Any) -> Any:
        """Return other such coordinates, or None."""
        return None

    def row_keys(self, Z: Any) -> Array:
        """Return a dense matrix without NaN whose rows are equal, and sort, as those of Z do."""
        return dense_keys(Z)

    def distinct(self, Z: Any) -> tuple[Array | slice, Array | slice]:
        """Return the index of the rows worth predicting, and that which maps them back."""
        return slice(None), slice(None)

    def all_missing(self, Z: Any) -> Array:
        """Mark the rows in which nothing is observed."""
        return np.asarray(np.isnan(Z).all(axis=1))

    def expected_values(self, parameters: Parameters) -> Array:
        """Return each component's mean in each column, as ``decode_means`` takes it."""
        return parameters["means"]

    def conditional_means(self, Z: Any) -> Callable[[Parameters, Array], Array]:
        """Return what mixes the ``expected_values`` of one draw by the memberships of some rows.

        Where columns depend on each other, a missing one's is given those that the row has.
        """
        return lambda draw, shares: shares.T @ self.expected_values(draw)[: len(shares)]

    def decode_means(self, means: Array) -> Array:
        """Return what ``impute`` fills in, given means of ``expected_values``."""
        return means

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's centre in each column."""
        return parameters["means"]

    def marginals(self, parameters: Parameters, column: int) -> Marginals | None:
        """Return a column's law in the components of some draws, if its values have an order."""
        return None

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return the marginal densities of one draw's components, (n_components, n), or NaN."""
        return np.full((len(self.centres(parameters)), x.size), np.nan)

    def encode_exactly(self, X: Any) -> Any:
        """Like ``encode``, but with no value moved into the support, as ``Marginals`` need."""
        return self.encode(X)

    def initial_shared(self) -> Array:
        """Return the shared parameters at the start of a search."""
        return np.empty((self.block_shape[0], 0))

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough information in each shared parameter, which sets first step sizes."""
        return np.full(self.initial_shared().shape, 1.0 + n_rows)

    def lost_prior_mass(self) -> dict[str, float]:
        """Return the share of each explicit prior that lies outside the sampler's range."""
        return {}

    def count_outcomes(self) -> float:
        """Return how many different rows there can be."""
        return np.inf

    def log_prior_constant(self) -> float:
        """Return what ``score_prior`` leaves out of one component's normalised log prior."""
        return 0.0


@dataclass(frozen=True)
class ContinuousFamily(Family):
    """A family of densities, whose values stand for cells: see ``cells``."""

    # Rough nanoseconds per cell and component.
    interval_cost: ClassVar[float] = 4.0
    least_tolerance: ClassVar[float] = 3e-7
    # The fields that have the columns on their last axis.
    column_fields: ClassVar[tuple[str, ...]]

    resolution: Array  # (n_features,): the width of a cell in the data's units; zero for points
    # The error that inference allows in the log density of a cell, if more than scoring does.
    tolerance: float = field(default=0.0, kw_only=True)

    @property
    def interval_tolerance(self) -> float:
        """The error allowed in the log density of a cell."""
        return max(self.tolerance, self.least_tolerance)

    @property
    def far_tolerance(self) -> float:
        """The same far out in a tail, where inference expects no row."""
        return TOTAL_TOLERANCE if self.tolerance else self.least_tolerance

    def for_rows(self, n_rows: float) -> Self:
        """Return the family with the accuracy that the log-likelihood of so many rows needs."""
        return replace(self, tolerance=min(TOTAL_TOLERANCE / n_rows, _MOST_TOLERANCE))

    def for_scoring(self) -> Self:
        """Return the family at its full accuracy."""
        return replace(self, tolerance=0.0)

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows of some of the columns."""
        fields = {name: getattr(self, name).take(columns, axis=-1) for name in self.column_fields}
        return replace(self, **fields), Z[:, columns]

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Count the cells of rounded columns in place of their rows."""
        rounded = np.flatnonzero(self.resolution)
        of_points = super().evaluation_costs(Z)[0] * (1 - rounded.size / self.resolution.size)
        return of_points, sum(cost_of_intervals(Z[:, j], self.interval_cost) for j in rounded)

    def are_intervals(self, Z: Array) -> Array:
        """Mark the observed rows, if the block is rounded."""
        return np.asarray(~self.all_missing(Z) & self.resolution.any())

    def embed(self, Z: Array) -> Array:
        """Return the rows with NaN at zero, the middle of an encoded column."""
        return np.nan_to_num(Z)

    @abstractmethod
    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return each component's rough centre and half-width in each encoded column."""


def probability_of_new_value(Z: Array, counts: Array) -> Array:
    """Return the chance of a new value in each constant column, by Laplace's rule of succession."""
    return 1 / (counts @ ~np.isnan(Z) + 2)


def split_missing(Z: Array) -> tuple[Array, Array]:
    """Return the columns as rows with NaN at zero, and 1.0 where they are observed."""
    columns = np.array(Z.T, order="C")
    missing = np.isnan(columns)
    columns[missing] = 0.0
    return columns, (~missing).astype(float)


def weighted_moments(
    Z: Array, weights: Array, unit: Callable[[Array], Array] = np.ones_like
) -> tuple[Array, Array]:
    """Return means and variances (n_components, n_features), ignoring NaN.

    A nearly empty component borrows half a row of the typical variance, and a fuller one less and
    less. Variances are compared in the ``unit`` of spread that goes with each mean.
    """
    values, observed = split_missing(Z)
    pooled = weights.sum(axis=0)
    weights = weights + pooled * (1e-100 / pooled.sum())
    sizes = np.einsum("kn,jn->kj", weights, observed) + 1e-300
    means = np.einsum("kn,jn->kj", weights, values) / sizes
    squares, units = np.empty_like(means), unit(means) ** 2
    for k, mean in enumerate(means):
        squares[k] = np.einsum("n,jn->j", weights[k], observed * (values - mean[:, None]) ** 2)
    ordered, middle = np.sort(squares / sizes / units, axis=0), len(means) // 2
    typical = (ordered[middle] + ordered[-1 - middle]) / 2 + 1e-12  # np.median takes far longer
    borrowed = 0.5 * np.exp(-np.minimum(sizes / _FEW_ROWS, _FARTHEST_FADE))
    return means, (squares + borrowed * typical * units) / (sizes + borrowed)
