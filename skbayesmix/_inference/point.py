"""A *point*: a state as compiled code holds it, with memory for all that is computed from it.

Compiled code allocates nothing here: Python makes a few points, and the moves overwrite them.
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
    """A copy of an evaluated point, for Python code to keep."""

    state: State
    memberships: Array  # (n_components, n_rows): each row's probability of each component
    log_likelihood: float
    log_posterior: float


class Point(Struct):
    """A state and its evaluation, which ``target.evaluate`` writes.

    Along an axis of length ``capacity``, only the first ``n_components`` entries are in use.
    """

    n_components: int
    logits: Matrix  # (capacity, n_terms): the log weights, then any slopes on the covariates
    theta: Matrix  # (capacity, n_parameters): each component's unconstrained parameters
    shared: Vector  # (n_shared,): the parameters that all components share
    groups: tuple[Blocks, ...]  # each group views its part of ``theta`` and ``shared``

    memberships: Matrix  # (capacity, n_rows): each row's probability of each component
    log_density: Vector  # (n_rows,): each row's log density under the mixture
    normalisers: Vector  # (at most STRETCH,): scratch for normalising the memberships
    log_likelihood: float = np.nan
    log_posterior: float = np.nan
    # The next two fields serve a surrogate likelihood; see ``surrogate.terms``.
    remainder: float = 0.0  # the part of its log-likelihood that a Gibbs sweep leaves out
    offsets: Matrix  # (2, dimension): the offset from its mode, and its matrix times that offset
    region: int = 0  # the index of the state's region; see ``kernels.regions``

    def load(self, state: State) -> None:
        """Copy a state into this point. The point's evaluation is then out of date."""
        n_components = state.n_components
        self.n_components = n_components
        self.logits[:n_components] = state.logits
        self.theta[:n_components] = state.theta
        self.shared[:] = state.shared
        for blocks in self.groups:
            blocks.n_components = n_components

    def state(self) -> State:
        """Return a copy of this point's parameters."""
        used = slice(self.n_components)
        return State(self.logits[used].copy(), self.theta[used].copy(), self.shared.copy())

    def snapshot(self) -> Snapshot:
        """Return a copy of this point's parameters and of their evaluation."""
        memberships = self.memberships[: self.n_components].copy()
        return Snapshot(self.state(), memberships, self.log_likelihood, self.log_posterior)


def _new_blocks(
    family: CompiledFamily, theta: Array, shared: Array, is_for_summarised: bool = False
) -> Blocks:
    """Allocate all that is computed about one group's parameters, which are not copied.

    ``theta`` is (capacity, n_blocks, block_size), and ``shared`` is (n_shared_blocks, n_shared).
    A family whose summarised rows come in parts also gets a nested ``Blocks``, of one block of one
    component, in which the parts are scored. ``is_for_summarised`` marks that nested one.
    """
    capacity, n_blocks, block_size = theta.shape
    summarised = family.summarised
    nested = []
    if is_for_summarised:
        n_interval_sums = summarised.n_interval_sums
        scratch_rows = summarised.scratch_rows
    else:
        n_interval_sums = family.intervals.n_sums
        scratch_rows = family.scratch_rows
        if summarised.has_parts:
            one_theta = np.zeros((1, 1, block_size))
            one_shared = np.zeros((1, shared.shape[1]))
            nested.append(_new_blocks(family, one_theta, one_shared, is_for_summarised=True))
    has_preconditioner = family.preconditioner.is_present
    information_rows = PRECONDITIONER_ROWS if has_preconditioner else block_size
    return Blocks(
        n_components=capacity,
        theta=theta,
        shared=shared,
        table=np.zeros((n_blocks, family.table_size)),
        is_tabulated=False,
        tabulated_at=np.zeros(shared.shape),
        sums=np.zeros((capacity, n_blocks, family.n_sums)),
        interval_sums=np.empty((capacity, n_interval_sums)),
        log_prior=np.empty((capacity, n_blocks)),
        shared_log_prior=np.zeros(n_blocks),
        log_likelihood=np.empty((capacity, n_blocks)),
        gradient=np.empty(theta.shape),
        prior_curvature=np.empty(theta.shape),
        shared_gradient=np.zeros(shared.shape),
        information=np.empty((capacity, n_blocks, information_rows, block_size)),
        momentum=np.empty((capacity if has_preconditioner else 0, n_blocks, block_size)),
        scratch=aligned_zeros(scratch_rows, padded(capacity)),
        part_workspace=tuple(nested),
    )


def new_point(model: CompiledModel, capacity: int, is_evaluated: bool = True) -> Point:
    """Allocate a point for states of up to ``capacity`` components.

    Unless ``is_evaluated``, the arrays with an entry for each row are empty, so that the point can
    hold a state but cannot be evaluated.
    """
    n_rows = model.n_rows if is_evaluated else 0
    n_parameters, n_shared, n_terms = model.widths
    theta = np.zeros((capacity, n_parameters))
    shared = np.zeros(n_shared)
    block_shapes = [(family.n_blocks, family.block_size) for family in model.groups]
    shared_shapes = [(family.n_shared_blocks, family.n_shared) for family in model.groups]
    theta_views = split_last_axis(theta, block_shapes)
    shared_views = split_last_axis(shared, shared_shapes)
    return Point(
        n_components=capacity,
        logits=np.zeros((capacity, n_terms)),
        theta=theta,
        shared=shared,
        groups=tuple(map(_new_blocks, model.groups, theta_views, shared_views)),
        memberships=np.empty((capacity, n_rows)),
        log_density=np.empty(n_rows),
        normalisers=np.empty(min(n_rows, STRETCH)),
        offsets=np.empty((2, sum(vector_sizes(capacity, *model.widths)))),
    )


@compiled
def resize(point: Point, n_components: int) -> None:
    """Set the number of components of a point and of its groups. No parameter changes."""
    point.n_components = n_components
    for g in range(len(point.groups)):
        point.groups[g].n_components = n_components


@compiled
def copy_component(point: Point, k: int, source: Point, source_k: int) -> None:
    """Overwrite component ``k`` of ``point`` with component ``source_k`` of ``source``."""
    assign(point.logits[k], source.logits[source_k])
    assign(point.theta[k], source.theta[source_k])


@compiled
def _has_table_for(blocks: Blocks, shared: Array) -> bool:
    """Return whether a group's lookup table was made for the shared parameters ``shared``."""
    return blocks.is_tabulated and are_equal(flat(blocks.tabulated_at), flat(shared))


@compiled
def update_table(family: CompiledFamily, blocks: Blocks) -> None:
    """Recompute a group's lookup table, if it has one and its shared parameters have changed."""
    if family.table_size and not _has_table_for(blocks, blocks.shared):
        family.tabulate(family.data, blocks)
        assign(flat(blocks.tabulated_at), flat(blocks.shared))
        blocks.is_tabulated = True


@compiled
def copy_state(point: Point, source: Point) -> None:
    """Copy the parameters, region and lookup tables of ``source``, but not its evaluation."""
    resize(point, source.n_components)
    point.region = source.region
    for k in range(source.n_components):
        copy_component(point, k, source, k)
    assign(point.shared, source.shared)
    for g in range(len(point.groups)):
        blocks = point.groups[g]
        original = source.groups[g]
        if original.is_tabulated and not _has_table_for(blocks, original.tabulated_at):
            assign(flat(blocks.table), flat(original.table))
            assign(flat(blocks.tabulated_at), flat(original.tabulated_at))
            blocks.is_tabulated = True


@compiled
def to_vector(point: Point, vector: Array, order: Array) -> None:
    """Write a point's free parameters to ``vector``, with component ``order[k]`` in place k.

    The layout is that of ``model.to_vectors``: each component's ``theta``, the shared parameters,
    and then the logits of all components but the last, minus the last component's logits.
    """
    n_components = point.n_components
    logits = point.logits
    n_parameters = point.theta.shape[1]
    n_terms = logits.shape[1]
    for k in range(n_components):
        for p in range(n_parameters):
            vector[k * n_parameters + p] = point.theta[order[k], p]
    first_shared = n_components * n_parameters
    for p in range(point.shared.size):
        vector[first_shared + p] = point.shared[p]
    first_logit = first_shared + point.shared.size
    last = order[n_components - 1]
    for k in range(n_components - 1):
        for q in range(n_terms):
            vector[first_logit + k * n_terms + q] = logits[order[k], q] - logits[last, q]


@compiled
def from_vector(point: Point, vector: Array) -> None:
    """Set a point's parameters from a vector of free parameters, laid out as by ``to_vector``.

    The point must already have the vector's number of components. The vector holds no logits of the
    last component, which are taken as zero before the weights are normalised.
    """
    logits = flat(point.logits)
    theta = flat(point.theta)
    first_shared = point.n_components * point.theta.shape[1]
    for p in range(first_shared):
        theta[p] = vector[p]
    for p in range(point.shared.size):
        point.shared[p] = vector[first_shared + p]
    first_logit = first_shared + point.shared.size
    for p in range(point.n_components * point.logits.shape[1]):
        logits[p] = vector[first_logit + p] if first_logit + p < vector.size else 0.0
    log_normalise(point.logits, point.n_components)
