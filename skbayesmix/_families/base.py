"""What a family offers to Python code. Its compiled side is in ``interface``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from skbayesmix._families.interface import CompiledFamily
from skbayesmix._typing import Array, Parameters


@dataclass(frozen=True)
class Family(ABC):
    """A component distribution, its prior, and the encoding learned from the training rows.

    Fields hold only built-ins and arrays, because a fitted estimator is pickled with them.
    Inference sees *encoded* rows ``Z`` and unconstrained ``theta``; users see ``X`` and named
    parameters. ``theta`` and ``shared`` are shaped as in ``Blocks``.
    Leading axes of parameters (draws, components) pass through every method.
    """

    # Keys of ``constrain``'s result that have no component axis.
    shared_names: ClassVar[tuple[str, ...]] = ()
    # Whether a component can gain unbounded likelihood by closing in on one row.
    can_degenerate: ClassVar[bool] = True
    # Rough nanoseconds per row, component and parameter; warm-up weighs the moves with it.
    row_cost: ClassVar[float] = 0.3
    # The same for one block's table, which is made anew whenever a shared parameter changes.
    table_cost: ClassVar[float] = 0.0
    most_prediction_draws: ClassVar[int] = 1000

    @property
    @abstractmethod
    def block_shape(self) -> tuple[int, int]:
        """The number of blocks in a component, and of parameters in a block."""

    @abstractmethod
    def encode(self, X: Any) -> Any:
        """Return the rows as inference sees them."""

    @abstractmethod
    def log_jacobian(self, Z: Any) -> Array:
        """Return what to add to each encoded row's log density to get the data's units."""

    @abstractmethod
    def compile(self, Z: Any, ceilings: Array | None = None) -> CompiledFamily:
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
        """Invert ``constrain`` for the family that ``without_floor`` returns."""

    @abstractmethod
    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each entry along the parameters' first axis."""

    @abstractmethod
    def without_prior(self) -> Self:
        """Return the family with its default prior, whose floor keeps the likelihood bounded."""

    def without_floor(self) -> Self:
        """Return the family with no lower bound on a component's width."""
        return self

    def embed(self, Z: Any) -> Any:
        """Return coordinates without NaN, in which nearby rows tend to share a component."""
        return Z

    def distinct(self, Z: Any) -> tuple[Array | slice, Array | slice]:
        """Return the index of the rows worth predicting, and that which maps them back."""
        return slice(None), slice(None)

    @abstractmethod
    def all_missing(self, Z: Any) -> Array:
        """Mark the rows in which nothing is observed."""

    def decode_means(self, means: Array) -> Array:
        """Return what ``impute`` fills in, given means of the ``"means"`` parameter."""
        return means

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's centre in each column."""
        return parameters["means"]

    def initial_shared(self) -> Array:
        """Return the shared parameters at the start of a search."""
        return np.empty((self.block_shape[0], 0))

    def shared_information(self, n_rows: float) -> float:
        """Return the rough information in each shared parameter, which sets first step sizes."""
        return 1.0 + n_rows

    def lost_prior_mass(self) -> dict[str, float]:
        """Return the share of each explicit prior that lies outside the sampler's range."""
        return {}

    def log_prior_constant(self) -> float:
        """Return what ``score_prior`` leaves out of one component's normalised log prior."""
        return 0.0


@dataclass(frozen=True)
class ContinuousFamily(Family):
    """A family of densities, whose default prior keeps components wider than the resolution."""

    resolution: Array  # (n_features,): the step to which each column was recorded, in its units

    def without_floor(self) -> Self:
        """Return the family with no lower bound on a component's width."""
        return replace(self, resolution=np.zeros_like(self.resolution))

    def embed(self, Z: Array) -> Array:
        """Return the rows with NaN at zero, the middle of an encoded column."""
        return np.nan_to_num(Z)

    def all_missing(self, Z: Array) -> Array:
        """Mark the rows in which nothing is observed."""
        return np.asarray(np.isnan(Z).all(axis=1))

    def encode_exactly(self, X: Array) -> Array:
        """Like ``encode``, but without moving any value, as a distribution function needs."""
        return self.encode(X)

    @abstractmethod
    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return each component's rough centre and half-width in each encoded column."""

    @abstractmethod
    def cdf(self, parameters: Parameters, column: int, z: Array) -> Array:
        """Return the marginal distribution function of one draw's components, (n_components, n)."""

    @abstractmethod
    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return their marginal densities likewise, with ``x`` in the data's units."""


def split_missing(Z: Array) -> tuple[Array, Array]:
    """Return the columns as rows with NaN at zero, and 1.0 where they are observed."""
    columns = np.array(Z.T, order="C")
    missing = np.isnan(columns)
    columns[missing] = 0.0
    return columns, (~missing).astype(float)


def weighted_moments(Z: Array, weights: Array) -> tuple[Array, Array]:
    """Return means and variances (n_components, n_features), ignoring NaN.

    Half a row of the typical variance keeps that of a nearly empty component positive.
    """
    values, observed = split_missing(Z)
    pooled = weights.sum(axis=0)
    weights = weights + pooled * (1e-9 / pooled.sum())
    sizes = np.einsum("kn,jn->kj", weights, observed) + 1e-300
    means = np.einsum("kn,jn->kj", weights, values) / sizes
    squares = np.array(
        [
            np.einsum("n,jn->j", row, observed * (values - mean[:, None]) ** 2)
            for row, mean in zip(weights, means, strict=True)
        ]
    )
    typical = np.median(squares / sizes, axis=0) + 1e-12
    return means, (squares + 0.5 * typical) / (sizes + 0.5)
