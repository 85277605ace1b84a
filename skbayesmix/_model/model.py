"""The model that is fitted: groups of columns, each with its family, and a model of the weights.

    p(row) = sum over components k of  weight_k(row)  prod over groups g of  f_g(row_g | theta_kg)

The groups' parameters lie side by side in a flat ``theta`` (n_components, n_parameters), and their
shared parameters lie end to end in one flat vector.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._model.families.base import Family
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.rows import Encoded
from skbayesmix._model.weights.base import CompiledWeights, WeightModel
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._numerics.grouping import dense_keys
from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import Array, Parameters

# Added to each component's count in a starting state, so that an empty one has a positive weight.
_START_PSEUDO_COUNT = 0.5


class State(NamedTuple):
    """One value of all the parameters of a mixture, in unconstrained coordinates."""

    logits: Array  # (n_components, n_terms): of the weights; see ``_model.weights.base``
    theta: Array  # (n_components, n_parameters): each component's own parameters
    shared: Array  # (n_shared,): the parameters that all components have in common

    @property
    def n_components(self) -> int:
        """The number of components."""
        return len(self.theta)

    def vector(self) -> Array:
        """Return the state's free parameters (dimension,), laid out by ``to_vectors``."""
        return to_vectors(self.logits, self.theta, self.shared)


def to_vectors(logits: Array, theta: Array, shared: Array) -> Array:
    """Return the free parameters (..., dimension) of a state's fields, with any leading axes.

    A vector holds ``theta``, then ``shared``, and then the logits of each component but the last,
    minus those of the last.
    """
    free_logits = logits[..., :-1, :] - logits[..., -1:, :]
    return _join_blocks([theta, shared[..., None], free_logits])


def vector_sizes(
    n_components: int, n_parameters: int, n_shared: int, n_terms: int
) -> tuple[int, int, int]:
    """Return how many entries of a state's vector hold ``theta``, ``shared`` and the logits."""
    return n_components * n_parameters, n_shared, (n_components - 1) * n_terms


class Group(NamedTuple):
    """Some columns of the data, and the family that describes them."""

    family: Family
    columns: Any = slice(None)  # a slice or a sequence of column indices
    prefix: str = ""  # of the group's named parameters, whose names must differ between groups

    def select(self, X: Any) -> Any:
        """Return the group's columns of ``X``, which is not copied if the group has them all."""
        if isinstance(self.columns, slice) and self.columns == slice(None):
            return X
        return X[:, self.columns]

    def places(self, n_features: int) -> Array:
        """Return the indices of the group's columns, in data with ``n_features`` columns."""
        return np.arange(n_features)[self.columns]

    def own(self, parameters: Parameters) -> Parameters:
        """Return the parameters whose names start with the group's prefix, without the prefix."""
        names = [name for name in parameters if name.startswith(self.prefix)]
        return {name.removeprefix(self.prefix): parameters[name] for name in names}


class CompiledModel(Struct):
    """A model bound to some rows, in the form that compiled code takes."""

    groups: tuple[CompiledFamily, ...]  # each group's family, with its columns of the rows
    weights: CompiledWeights  # the model of the weights, with the rows' covariates
    n_rows: int

    @property
    def widths(self) -> tuple[int, int, int]:
        """The lengths of the last axes of a state's ``theta``, ``shared`` and ``logits``."""
        n_parameters = sum(family.n_blocks * family.block_size for family in self.groups)
        n_shared = sum(family.n_shared_blocks * family.n_shared for family in self.groups)
        return n_parameters, n_shared, self.weights.n_terms


@dataclass(frozen=True)
class Model:
    """A mixture with any number of components.

    Most methods call the method of the same name on each group's family, and combine the results.
    An argument ``Z`` holds rows that ``encode`` has returned.
    """

    groups: tuple[Group, ...]
    weights: WeightModel = field(default_factory=DirichletWeights)
    heavy_count: float = 1.0  # the mean count of the heaviest few rows, under sampling weights

    @property
    def families(self) -> list[Family]:
        """The family of each group."""
        return [group.family for group in self.groups]

    @functools.cached_property
    def _shapes(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """For each group, the shapes in blocks of one component's ``theta`` and of ``shared``."""
        return [(family.block_shape, family.initial_shared().shape) for family in self.families]

    @property
    def n_parameters(self) -> int:
        """The number of parameters of one component, which is the width of ``theta``."""
        return sum(math.prod(theta_shape) for theta_shape, _ in self._shapes)

    @functools.cached_property
    def spreads(self) -> Array:
        """A mask (n_parameters,) of the entries of ``theta`` that set a spread or a shape."""
        return _join_blocks(
            [np.indices(family.block_shape)[1] >= family.n_locations for family in self.families]
        )

    @property
    def min_component_rows(self) -> float:
        """The count of rows below which a component's spread can shrink without limit."""
        return self.heavy_count * max(family.min_component_rows for family in self.families)

    def sharp_cusps(self, state: State) -> Array:
        """Return a mask, shaped like a state's ``theta``, of the locations of sharp cusps."""
        pairs = zip(self.families, self.split(state.theta, state.shared), strict=True)
        return _join_blocks([family.sharp_cusps(theta) for family, (theta, _) in pairs])

    def log_prior_constant(self) -> float:
        """Return the normalising constant of one component's log prior, which a target omits."""
        return sum(family.log_prior_constant() for family in self.families)

    def dimension(self, n_components: int) -> int:
        """Return the number of free parameters that are sampled, with so many components."""
        n_shared = sum(math.prod(shared_shape) for _, shared_shape in self._shapes)
        return sum(vector_sizes(n_components, self.n_parameters, n_shared, self.weights.n_terms))

    def count_fitted(self, n_components: int) -> int:
        """Return the number of free parameters of the likelihood, with so many components."""
        return self.for_scoring().dimension(n_components)

    def split(self, theta: Array, shared: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each group's part of a flat ``theta`` and ``shared``, with any leading axes.

        The parts are views (..., n_blocks, block_size) and (..., n_shared_blocks, n_shared).
        """
        theta_shapes, shared_shapes = zip(*self._shapes, strict=True)
        thetas = split_last_axis(theta, theta_shapes)
        return zip(thetas, split_last_axis(shared, shared_shapes), strict=True)

    def block_positions(self, n_components: int) -> list[Array]:
        """Return the positions of each group's blocks in a state's vector.

        A group's array is (n_components * n_blocks, block_size), ordered by component.
        """
        positions = np.arange(n_components * self.n_parameters).reshape(n_components, -1)
        parts = self.split(positions, self.initial_shared())
        return [np.concatenate(blocks) for blocks, _ in parts]

    def _with_families(self, change: Callable[[Family], Family], weights: WeightModel) -> "Model":
        """Return a copy of the model with ``change`` applied to each family, and other weights."""
        groups = tuple(group._replace(family=change(group.family)) for group in self.groups)
        return Model(groups, weights, self.heavy_count)

    def without_prior(self) -> "Model":
        """Return the model for maximum likelihood, which keeps only a trace of this one's prior."""
        weights = self.weights.without_prior()
        return self._with_families(lambda family: family.without_prior(), weights)

    def for_scoring(self) -> "Model":
        """Return the version of the model whose states can represent any named parameters."""
        return self._with_families(lambda family: family.for_scoring(), self.weights)

    def encode(self, X: Any) -> Encoded:
        """Split the data (n_rows, n_features) into groups, each in its family's own units."""
        groups = tuple(group.family.encode(group.select(X)) for group in self.groups)
        return Encoded(groups, self.weights.encode(X))

    def _paired(self, Z: Encoded) -> Iterator[tuple[Family, Any]]:
        """Yield each group's family with that group's columns of the encoded rows."""
        return zip(self.families, Z.groups, strict=True)

    def row_keys(self, Z: Encoded) -> Array:
        """Return keys (n_rows, n_keys) for sorting encoded rows, equal where the rows are equal."""
        keys = [family.row_keys(values) for family, values in self._paired(Z)]
        if Z.covariates.size:
            keys.append(dense_keys(Z.covariates))
        return np.hstack(keys)

    def compile(self, Z: Encoded, density_caps: Array | None = None) -> CompiledModel:
        """Bind the model to encoded rows, in the form that compiled code takes.

        ``density_caps`` (n_rows,) limits the log densities of nodes; see ``Family.compile``.
        """
        groups = tuple(family.compile(values, density_caps) for family, values in self._paired(Z))
        weights = self.weights.compile(Z.covariates)
        return CompiledModel(groups=groups, weights=weights, n_rows=len(Z))

    def log_jacobian(self, Z: Encoded) -> Array:
        """Return what to add to each encoded row's log density, to get it in the data's units."""
        of_groups = (family.log_jacobian(values) for family, values in self._paired(Z))
        terms = functools.reduce(np.add, of_groups)
        return terms if Z.constant_terms is None else terms + Z.constant_terms

    def all_missing(self, Z: Encoded) -> Array:
        """Return a mask (n_rows,) of the rows with no observed value, not even a covariate."""
        of_groups = (family.all_missing(values) for family, values in self._paired(Z))
        return functools.reduce(np.logical_and, of_groups) & np.isnan(Z.covariates).all(axis=1)

    def embed(self, Z: Encoded) -> Any:
        """Return coordinates without NaN, in which nearby rows tend to share a component.

        The result is (n_rows, n_coordinates), and is sparse if any family's coordinates are.
        """
        return _side_by_side([family.embed(values) for family, values in self._paired(Z)])

    def alternative_embedding(self, Z: Encoded) -> Any:
        """Return an alternative to the coordinates of ``embed``, or None if no family has one."""
        parts = [family.alternative_embedding(values) for family, values in self._paired(Z)]
        return _side_by_side([part for part in parts if part is not None])

    def distinct(self, Z: Encoded) -> tuple[Encoded, Array | slice]:
        """Drop repeated rows before a prediction, if the model's one family finds that worthwhile.

        Return the remaining rows, and the index that expands their results to all rows of ``Z``.
        """
        if len(self.groups) > 1 or Z.covariates.size:
            return Z, slice(None)
        kept, index = self.families[0].distinct(Z.groups[0])
        if isinstance(kept, slice):
            return Z, index
        return Z[kept], index

    def initial_shared(self) -> Array:
        """Return the shared parameters (n_shared,) from which the mode search starts."""
        return np.concatenate([family.initial_shared().ravel() for family in self.families])

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough information (n_shared,) of so many rows in each shared parameter."""
        parts = [family.shared_information(n_rows).ravel() for family in self.families]
        return np.concatenate(parts)

    def start(self, Z: Encoded, allocation: Array) -> State:
        """Return a rough state, given each row's count in each component (n_components, n_rows)."""
        counts = allocation.sum(axis=1) + _START_PSEUDO_COUNT
        logits = np.zeros((counts.size, self.weights.n_terms))
        logits[:, 0] = np.log(counts / counts.sum())
        thetas = [family.start(values, allocation) for family, values in self._paired(Z)]
        return State(logits, _join_blocks(thetas), self.initial_shared())

    def constrain(self, logits: Array, theta: Array, shared: Array) -> Parameters:
        """Map a state's fields, with any leading axes, to named parameters in the data's units."""
        parameters = self.weights.constrain(logits)
        for group, blocks in zip(self.groups, self.split(theta, shared), strict=True):
            for name, values in group.family.constrain(*blocks).items():
                assert group.prefix + name not in parameters, "Give each group a prefix of its own."
                parameters[group.prefix + name] = values
        return parameters

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Map named parameters, with any leading axes, to ``logits``, ``theta`` and ``shared``.

        This is the inverse of ``constrain`` for the model that ``for_scoring`` returns.
        """
        logits = self.weights.unconstrain(parameters)
        thetas = []
        shareds = []
        for group in self.groups:
            theta, shared = group.family.unconstrain(group.own(parameters))
            thetas.append(theta)
            shareds.append(np.broadcast_to(shared, logits.shape[:-2] + shared.shape[-2:]))
        return logits, _join_blocks(thetas), _join_blocks(shareds)

    @property
    def shared_names(self) -> list[str]:
        """The names of the parameters that have no component axis."""
        return [group.prefix + name for group in self.groups for name in group.family.shared_names]

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's centre (n_components,) in the first column that is modelled."""
        group = min(self.groups, key=lambda group: np.min(_leading_indices(group.columns)))
        first_column = np.argmin(_leading_indices(group.columns))
        return group.family.centres(group.own(parameters))[:, first_column]

    def write_sample(self, parameters: Parameters, X: Array, rng: np.random.Generator) -> None:
        """Fill the modelled columns of ``X`` (n_rows, n_features) with random values, in place.

        Row i is drawn from the component that entry i on the parameters' first axis describes.
        """
        for group in self.groups:
            X[:, group.columns] = group.family.sample(group.own(parameters), rng)


def _leading_indices(columns: Any) -> Any:
    """Return a group's column indices as they are, or only the first index if they are a slice."""
    return [columns.start or 0] if isinstance(columns, slice) else columns


def _side_by_side(matrices: list[Any]) -> Any:
    """Stack dense or sparse matrices horizontally. Return None if there are none."""
    if not matrices:
        return None
    if len(matrices) == 1:
        return matrices[0]
    if any(map(sparse.issparse, matrices)):
        return sparse.hstack(matrices, format="csr")
    return np.hstack(matrices)


def split_last_axis(array: Array, shapes: Any) -> Iterator[Array]:
    """Yield views of consecutive parts of an array's last axis, each reshaped to its shape."""
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        yield array[..., start:stop].reshape(array.shape[:-1] + shape)
        start = stop


def _join_blocks(parts: list[Array]) -> Array:
    """Flatten the last two axes of each array, and concatenate the results along the last axis."""
    flattened = [part.reshape(*part.shape[:-2], math.prod(part.shape[-2:])) for part in parts]
    return flattened[0] if len(flattened) == 1 else np.concatenate(flattened, axis=-1)
