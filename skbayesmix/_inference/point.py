"""A state as compiled code holds it, with room for all that is computed from it.

Compiled code allocates nothing here: Python makes a few points, and moves overwrite them.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._model.families.interface import PRECONDITIONER_ROWS, Blocks, CompiledFamily
from skbayesmix._model.model import CompiledModel, State, split_last_axis, vector_sizes
from skbayesmix._numerics.jit import Struct, compiled
from skbayesmix._numerics.linear import are_equal, assign, flat, log_normalise
from skbayesmix._numerics.products import STRETCH
from skbayesmix._numerics.simd import aligned_zeros, padded
from skbayesmix._typing import Array, Matrix, Vector


class Snapshot(NamedTuple):
    """A copy of an evaluated point, for Python to keep."""

    state: State
    memberships: Array
    log_likelihood: float
    log_posterior: float


class Point(Struct):
    """A state and its evaluation. Arrays may have room for more than ``n_components``."""

    n_components: int
    logits: Matrix
    theta: Matrix
    shared: Vector
    groups: tuple[Blocks, ...]  # each views its part of ``theta`` and ``shared``

    memberships: Matrix  # (n_components, n_rows): each row's probability of each component
    log_density: Vector  # (n_rows,): of the mixture
    normalisers: Vector  # of the memberships, for one stretch of rows
    log_likelihood: float = np.nan
    log_posterior: float = np.nan
    remainder: float = 0.0  # of any stand-in; see its ``terms``
    offsets: Matrix  # (2, dimension): its offset, and the matrix times that
    region: int = 0  # see ``moves.regions``

    def load(self, state: State) -> None:
        """Take on a state, which is yet to be evaluated."""
        size = self.n_components = state.n_components
        self.logits[:size], self.theta[:size], self.shared[:] = state
        for blocks in self.groups:
            blocks.n_components = size

    def state(self) -> State:
        """Return a copy of the state."""
        size = self.n_components
        return State(self.logits[:size].copy(), self.theta[:size].copy(), self.shared.copy())

    def snapshot(self) -> Snapshot:
        """Return a copy of the state and its evaluation."""
        memberships = self.memberships[: self.n_components].copy()
        return Snapshot(self.state(), memberships, self.log_likelihood, self.log_posterior)


def _new_blocks(
    family: CompiledFamily, theta: Array, shared: Array, is_room: bool = False
) -> Blocks:
    (capacity, n_blocks, size), summarised, room = theta.shape, family.summarised, []
    has_preconditioner = family.preconditioner.is_present
    if summarised.has_parts and not is_room:
        room = [_new_blocks(family, np.zeros((1, 1, size)), np.zeros((1, shared.shape[1])), True)]
    return Blocks(
        n_components=capacity,
        theta=theta,
        shared=shared,
        table=np.zeros((n_blocks, family.table_size)),
        is_tabulated=False,
        tabulated_at=np.zeros(shared.shape),
        sums=np.zeros((capacity, n_blocks, family.n_sums)),
        interval_sums=np.empty(
            (capacity, summarised.n_interval_sums if is_room else family.intervals.n_sums)
        ),
        log_prior=np.empty((capacity, n_blocks)),
        shared_log_prior=np.zeros(n_blocks),
        log_likelihood=np.empty((capacity, n_blocks)),
        gradient=np.empty(theta.shape),
        prior_curvature=np.empty(theta.shape),
        shared_gradient=np.zeros(shared.shape),
        information=np.empty(
            (capacity, n_blocks, PRECONDITIONER_ROWS if has_preconditioner else size, size)
        ),
        momentum=np.empty((capacity * has_preconditioner, n_blocks, size)),
        scratch=aligned_zeros((summarised if is_room else family).scratch_rows, padded(capacity)),
        room=tuple(room),
    )


def new_point(model: CompiledModel, capacity: int, is_evaluated: bool = True) -> Point:
    """Return room for a state of up to ``capacity`` components, and perhaps its evaluation."""
    n_rows = model.n_rows if is_evaluated else 0
    block_shapes = [(family.n_blocks, family.block_size) for family in model.groups]
    shared_shapes = [(family.n_shared_blocks, family.n_shared) for family in model.groups]
    n_parameters, n_shared, n_terms = model.widths
    theta, shared = np.zeros((capacity, n_parameters)), np.zeros(n_shared)
    views = split_last_axis(theta, block_shapes), split_last_axis(shared, shared_shapes)
    return Point(
        n_components=capacity,
        logits=np.zeros((capacity, n_terms)),
        theta=theta,
        shared=shared,
        groups=tuple(map(_new_blocks, model.groups, *views)),
        memberships=np.empty((capacity, n_rows)),
        log_density=np.empty(n_rows),
        normalisers=np.empty(min(n_rows, STRETCH)),
        offsets=np.empty((2, sum(vector_sizes(capacity, *model.widths)))),
    )


@compiled
def resize(point: Point, n_components: int) -> None:
    """Set the number of components."""
    point.n_components = n_components
    for g in range(len(point.groups)):
        point.groups[g].n_components = n_components


@compiled
def copy_component(point: Point, k: int, source: Point, source_k: int) -> None:
    """Overwrite component k."""
    assign(point.logits[k], source.logits[source_k])
    assign(point.theta[k], source.theta[source_k])


@compiled
def _has_table_for(blocks: Blocks, shared: Array) -> bool:
    return blocks.is_tabulated and are_equal(flat(blocks.tabulated_at), flat(shared))


@compiled
def update_table(family: CompiledFamily, blocks: Blocks) -> None:
    """Make the table anew, unless the shared parameters are those it was made for."""
    if family.table_size and not _has_table_for(blocks, blocks.shared):
        family.tabulate(family.data, blocks)
        assign(flat(blocks.tabulated_at), flat(blocks.shared))
        blocks.is_tabulated = True


@compiled
def copy_state(point: Point, source: Point) -> None:
    """Take on another point's state and tables, but not its evaluation."""
    resize(point, source.n_components)
    point.region = source.region
    for k in range(source.n_components):
        copy_component(point, k, source, k)
    assign(point.shared, source.shared)
    for g in range(len(point.groups)):
        blocks, original = point.groups[g], source.groups[g]
        if original.is_tabulated and not _has_table_for(blocks, original.tabulated_at):
            assign(flat(blocks.table), flat(original.table))
            assign(flat(blocks.tabulated_at), flat(original.tabulated_at))
            blocks.is_tabulated = True


@compiled
def to_vector(point: Point, vector: Array, order: Array) -> None:
    """Write the free parameters as ``model.to_vectors`` does, with the components in some order."""
    size, logits, width = point.n_components, point.logits, point.theta.shape[1]
    n_terms, first = logits.shape[1], size * width + point.shared.size
    for k in range(size):
        for p in range(width):
            vector[k * width + p] = point.theta[order[k], p]
    for p in range(point.shared.size):
        vector[size * width + p] = point.shared[p]
    for k in range(size - 1):
        for q in range(n_terms):
            vector[first + k * n_terms + q] = logits[order[k], q] - logits[order[size - 1], q]


@compiled
def from_vector(point: Point, vector: Array) -> None:
    """Invert ``to_vector``, for a point that has the right number of components."""
    logits, theta = flat(point.logits), flat(point.theta)
    n_theta = point.n_components * point.theta.shape[1]
    for p in range(n_theta):
        theta[p] = vector[p]
    for p in range(point.shared.size):
        point.shared[p] = vector[n_theta + p]
    first = n_theta + point.shared.size
    for p in range(point.n_components * point.logits.shape[1]):
        logits[p] = vector[first + p] if first + p < vector.size else 0.0
    log_normalise(point.logits, point.n_components)
