"""The preallocated memory in which moves and optimisers work. Each thread needs its own."""

import numpy as np

from skbayesmix._inference.point import Point, new_point
from skbayesmix._model.model import CompiledModel
from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import IntVector, Matrix, Vector


class Workspace(Struct):
    """Points and scratch arrays. Only ``current`` keeps its meaning between calls of a kernel.

    ``capacity`` is the largest number of components, and ``dimension`` the length of the longest
    parameter vector.
    """

    current: Point  # the state of the chain or of the optimiser
    trial: Point  # the state that a move proposes; in an optimiser, an alias of ``spare``
    spare: Point  # for the steps within a move; it has no memory for an evaluation

    # For allocating the rows.
    allocation: Matrix  # (capacity, n_rows): the count of each row in each component
    n_pieces: Vector  # (n_rows,): the number of each row's pieces; see ``kernels.fractions``
    piece_sizes: Vector  # (n_rows,): the count that one piece of each row holds
    cumulative: Vector  # (capacity,): the cumulative memberships of one row

    # For the steps in each block. The matrices are (capacity, most blocks of any group).
    proposal_values: Matrix  # a number that a step keeps from proposing a block to accepting it
    log_ratios: Matrix  # the part of each block's log acceptance ratio that is known so far
    log_lengths: Matrix  # the log lengths of the steps of Fisher scoring
    step: Vector  # (largest block size,): the step of one block

    # For the joint updates. The vectors are (dimension,).
    position: Vector  # a straightened or whitened parameter vector
    vector: Vector  # a parameter vector on its way into a point
    momentum: Vector
    gradient: Vector  # of the log posterior; see ``conditional.differentiate``
    probe: Vector  # short-lived scratch, which any look-up of a region overwrites
    logit_gradient: Matrix  # (capacity, n_terms): the gradient by the logits of the weights

    # For relabelling.
    distances: Matrix  # (capacity, capacity): from each label to each component
    order: IntVector  # (capacity,): the component that takes each label
    identity_order: IntVector  # (capacity,): 0, 1, 2, ...


def new_workspace(
    model: CompiledModel,
    capacity: int,
    dimension: int,
    has_trial: bool = True,
    has_rows: bool = True,
) -> Workspace:
    """Allocate a workspace for a model.

    Parameters
    ----------
    model : CompiledModel
        The model, which gives the number of rows and the shapes of the blocks.
    capacity : int
        The largest number of components.
    dimension : int
        The length of the longest parameter vector.
    has_trial : bool
        Whether to allocate a trial point, which only the sampler's moves need.
    has_rows : bool
        Whether to allocate the arrays with an entry for each row. Without those arrays a point can
        be relabelled, but not evaluated.
    """
    per_block = (capacity, max(family.n_blocks for family in model.groups))
    n_rows = model.n_rows if has_rows else 0
    spare = new_point(model, capacity, is_evaluated=False)
    return Workspace(
        current=new_point(model, capacity, is_evaluated=has_rows),
        trial=new_point(model, capacity) if has_trial and has_rows else spare,
        spare=spare,
        allocation=np.empty((capacity, n_rows)),
        n_pieces=np.empty(n_rows),
        piece_sizes=np.empty(n_rows),
        cumulative=np.empty(capacity),
        proposal_values=np.empty(per_block),
        log_lengths=np.empty(per_block),
        log_ratios=np.empty(per_block),
        step=np.empty(max(family.block_size for family in model.groups)),
        position=np.empty(dimension),
        vector=np.empty(dimension),
        momentum=np.empty(dimension),
        gradient=np.empty(dimension),
        probe=np.empty(dimension),
        logit_gradient=np.empty((capacity, model.weights.n_terms)),
        distances=np.empty((capacity, capacity)),
        order=np.empty(capacity, dtype=np.int64),
        identity_order=np.arange(capacity, dtype=np.int64),
    )
