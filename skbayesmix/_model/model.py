"""What is fitted: groups of columns, each with its family, and a model of the weights.

    p(row) = sum over components k of  weight_k(row)  prod over groups g of  f_g(row_g | theta_kg)

The groups' parameters lie side by side in a flat ``theta`` (n_components, n_parameters), and their
shared parameters in one flat vector.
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

_START_PSEUDO_COUNT = 0.5  # keeps the weight of an empty component positive


class State(NamedTuple):
    """One value of all the parameters of a mixture."""

    logits: Array  # (n_components, n_terms): see ``_model.weights.base``
    theta: Array  # (n_components, n_parameters)
    shared: Array  # (n_shared,)

    @property
    def n_components(self) -> int:
        """The number of components."""
        return len(self.theta)

    def vector(self) -> Array:
        """Return the free parameters; see ``to_vectors``."""
        return to_vectors(*self)


def to_vectors(logits: Array, theta: Array, shared: Array) -> Array:
    """Return ``theta``, ``shared``, then each logit minus the last's, with any leading axes."""
    return _join([theta, shared[..., None], logits[..., :-1, :] - logits[..., -1:, :]])


def vector_sizes(
    n_components: int, n_parameters: int, n_shared: int, n_terms: int
) -> tuple[int, int, int]:
    """Return the lengths of those three parts."""
    return n_components * n_parameters, n_shared, (n_components - 1) * n_terms


class Group(NamedTuple):
    """Some columns, and the family that describes them."""

    family: Family
    columns: Any = slice(None)
    prefix: str = ""  # of its parameters' names, which must differ between groups

    def select(self, X: Any) -> Any:
        """Return the group's columns."""
        return (
            X
            if isinstance(self.columns, slice) and self.columns == slice(None)
            else X[:, self.columns]
        )

    def places(self, n_features: int) -> Array:
        """Return their positions."""
        return np.arange(n_features)[self.columns]

    def own(self, parameters: Parameters) -> Parameters:
        """Return the group's parameters, under the family's names."""
        names = [name for name in parameters if name.startswith(self.prefix)]
        return {name.removeprefix(self.prefix): parameters[name] for name in names}


class CompiledModel(Struct):
    """A model with some rows, as compiled code sees it."""

    groups: tuple[CompiledFamily, ...]
    weights: CompiledWeights
    n_rows: int

    @property
    def widths(self) -> tuple[int, int, int]:
        """The lengths of the last axes of ``theta``, ``shared`` and ``logits``."""
        n_parameters = sum(family.n_blocks * family.block_size for family in self.groups)
        n_shared = sum(family.n_shared_blocks * family.n_shared for family in self.groups)
        return n_parameters, n_shared, self.weights.n_terms


@dataclass(frozen=True)
class Model:
    """A mixture with any number of components. Each method joins those of its parts."""

    groups: tuple[Group, ...]
    weights: WeightModel = field(default_factory=DirichletWeights)
    heavy_count: float = 1.0  # the mean count of the heaviest few rows, under sampling weights

    @property
    def families(self) -> list[Family]:
        """The family of each group."""
        return [group.family for group in self.groups]

    @functools.cached_property
    def _shapes(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        return [(family.block_shape, family.initial_shared().shape) for family in self.families]

    @property
    def n_parameters(self) -> int:
        """The width of ``theta``."""
        return sum(math.prod(blocks) for blocks, _ in self._shapes)

    @functools.cached_property
    def spreads(self) -> Array:
        """Marks the entries of a component's ``theta`` that set its spread or its shape."""
        marks = [np.indices(f.block_shape)[1] >= f.n_locations for f in self.families]
        return _join(marks)

    @property
    def fewest_rows(self) -> float:
        """The count of rows below which a component's spread can shrink without limit."""
        return self.heavy_count * max(family.fewest_rows for family in self.families)

    def sharp_cusps(self, state: State) -> Array:
        """Mark the entries of a state's ``theta`` that are the locations of sharp cusps."""
        blocks = zip(self.families, self.split(state.theta, state.shared), strict=True)
        return _join([family.sharp_cusps(theta) for family, (theta, _) in blocks])

    def log_prior_constant(self) -> float:
        """Return what the target leaves out of each component's normalised log prior."""
        return sum(family.log_prior_constant() for family in self.families)

    def dimension(self, n_components: int) -> int:
        """Return the number of free parameters."""
        n_shared = sum(math.prod(shared) for _, shared in self._shapes)
        return sum(vector_sizes(n_components, self.n_parameters, n_shared, self.weights.n_terms))

    def count_fitted(self, n_components: int) -> int:
        """Return the number of them that the likelihood has."""
        return self.for_scoring().dimension(n_components)

    def split(self, theta: Array, shared: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each group's ``theta`` and ``shared``, in blocks and with any leading axes."""
        shapes = zip(*self._shapes, strict=True)
        return zip(*map(split_last_axis, (theta, shared), shapes), strict=True)

    def block_positions(self, n_components: int) -> list[Array]:
        """Return where each group's blocks lie in a vector, as arrays (n_blocks, block_size)."""
        index = np.arange(n_components * self.n_parameters).reshape(n_components, -1)
        return [np.concatenate(blocks) for blocks, _ in self.split(index, self.initial_shared())]

    def _with_families(self, change: Callable[[Family], Family], weights: WeightModel) -> "Model":
        groups = tuple(group._replace(family=change(group.family)) for group in self.groups)
        return Model(groups, weights, self.heavy_count)

    def without_prior(self) -> "Model":
        """Return the model with the priors of which maximum likelihood keeps a trace."""
        return self._with_families(lambda f: f.without_prior(), self.weights.without_prior())

    def for_scoring(self) -> "Model":
        """Return the model in which ``unconstrain`` reaches all named parameters."""
        return self._with_families(lambda family: family.for_scoring(), self.weights)

    def encode(self, X: Any) -> Encoded:
        """Return the rows as inference sees them."""
        groups = tuple(group.family.encode(group.select(X)) for group in self.groups)
        return Encoded(groups, self.weights.encode(X))

    def _paired(self, Z: Encoded) -> Iterator[tuple[Family, Any]]:
        return zip(self.families, Z.groups, strict=True)

    def row_keys(self, Z: Encoded) -> Array:
        """Return a matrix whose rows are equal as the encoded ones are, to sort them by."""
        keys = [family.row_keys(values) for family, values in self._paired(Z)]
        return np.hstack([*keys, dense_keys(Z.covariates)] if Z.covariates.size else keys)

    def compile(self, Z: Encoded, density_caps: Array | None = None) -> CompiledModel:
        """Return the form that kernels take; see ``Family.compile``."""
        groups = tuple(family.compile(values, density_caps) for family, values in self._paired(Z))
        weights = self.weights.compile(Z.covariates)
        return CompiledModel(groups=groups, weights=weights, n_rows=len(Z))

    def log_jacobian(self, Z: Encoded) -> Array:
        """Return what to add to each encoded row's log density to get the data's units."""
        terms = functools.reduce(np.add, (f.log_jacobian(values) for f, values in self._paired(Z)))
        return terms if Z.constant_terms is None else terms + Z.constant_terms

    def all_missing(self, Z: Encoded) -> Array:
        """Mark the rows of which nothing is known, not even a covariate."""
        marks = functools.reduce(np.logical_and, (f.all_missing(v) for f, v in self._paired(Z)))
        return marks & np.isnan(Z.covariates).all(axis=1)

    def embed(self, Z: Encoded) -> Any:
        """Return coordinates without NaN, in which nearby rows tend to share a component."""
        return _side_by_side([family.embed(values) for family, values in self._paired(Z)])

    def embed_otherwise(self, Z: Encoded) -> Any:
        """Return the other such coordinates of the families that have any, or None."""
        parts = [family.embed_otherwise(values) for family, values in self._paired(Z)]
        return _side_by_side([part for part in parts if part is not None])

    def distinct(self, Z: Encoded) -> tuple[Encoded, Array | slice]:
        """Return the rows worth predicting, and the index that maps them back onto ``Z``."""
        if len(self.groups) > 1 or Z.covariates.size:
            return Z, slice(None)
        kept, index = self.families[0].distinct(Z.groups[0])
        return (Z if isinstance(kept, slice) else Z[kept]), index

    def initial_shared(self) -> Array:
        """Return the shared parameters at the start of a search."""
        return np.concatenate([family.initial_shared().ravel() for family in self.families])

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough information in each shared parameter."""
        return np.concatenate([each.shared_information(n_rows).ravel() for each in self.families])

    def start(self, Z: Encoded, allocation: Array) -> State:
        """Return a rough state from the rows' weights in each component (n_components, n_rows)."""
        sizes = allocation.sum(axis=1) + _START_PSEUDO_COUNT
        logits = np.zeros((sizes.size, self.weights.n_terms))
        logits[:, 0] = np.log(sizes / sizes.sum())
        theta = _join([family.start(values, allocation) for family, values in self._paired(Z)])
        return State(logits, theta, self.initial_shared())

    def constrain(self, logits: Array, theta: Array, shared: Array) -> Parameters:
        """Return the named parameters, in the data's units and with any leading axes."""
        parameters = self.weights.constrain(logits)
        for group, blocks in zip(self.groups, self.split(theta, shared), strict=True):
            own = {group.prefix + k: v for k, v in group.family.constrain(*blocks).items()}
            assert not own.keys() & parameters.keys(), "Give each group a prefix of its own."
            parameters |= own
        return parameters

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Invert ``constrain`` for the model that ``for_scoring`` returns."""
        logits = self.weights.unconstrain(parameters)
        pairs = [group.family.unconstrain(group.own(parameters)) for group in self.groups]
        shared = [np.broadcast_to(s, logits.shape[:-2] + s.shape[-2:]) for _, s in pairs]
        return logits, _join([theta for theta, _ in pairs]), _join(shared)

    @property
    def shared_names(self) -> list[str]:
        """The named parameters that have no component axis."""
        return [group.prefix + name for group in self.groups for name in group.family.shared_names]

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's centre in the first of the columns."""
        group = min(self.groups, key=lambda each: np.min(_positions(each.columns)))
        return group.family.centres(group.own(parameters))[:, np.argmin(_positions(group.columns))]

    def write_sample(self, parameters: Parameters, X: Array, rng: np.random.Generator) -> None:
        """Draw the model's columns of X: a row for each entry on the parameters' first axis."""
        for group in self.groups:
            X[:, group.columns] = group.family.sample(group.own(parameters), rng)


def _positions(columns: Any) -> Any:
    return [columns.start or 0] if isinstance(columns, slice) else columns


def _side_by_side(parts: list[Any]) -> Any:
    if len(parts) < 2:
        return parts[0] if parts else None
    is_sparse = any(map(sparse.issparse, parts))
    return sparse.hstack(parts, format="csr") if is_sparse else np.hstack(parts)


def split_last_axis(array: Array, shapes: Any) -> Iterator[Array]:
    """Yield views of consecutive parts of the last axis, unfolded to each of ``shapes``."""
    first = 0
    for shape in shapes:
        stop = first + math.prod(shape)
        yield array[..., first:stop].reshape(array.shape[:-1] + shape)
        first = stop


def _join(parts: list[Array]) -> Array:
    """Invert ``split_last_axis``, for parts in blocks."""
    folded = [part.reshape(*part.shape[:-2], math.prod(part.shape[-2:])) for part in parts]
    return folded[0] if len(folded) == 1 else np.concatenate(folded, axis=-1)
