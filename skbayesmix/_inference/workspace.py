"""The memory that moves and optimisers work in. Each thread needs its own."""

import numpy as np

from skbayesmix._inference.point import Point, new_point
from skbayesmix._model.model import CompiledModel
from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import IntVector, Matrix, Vector


class Workspace(Struct):
    """Only ``current`` means anything between two calls of a kernel."""

    current: Point
    trial: Point  # for moves; an optimiser has none
    spare: Point  # for steps within a move; it is never evaluated

    allocation: Matrix  # (capacity, n_rows)
    dealt: Vector  # (n_rows,): the number of each row's pieces; see ``moves.fractions``
    pieces: Vector  # (n_rows,): their size
    cumulative: Vector  # (capacity,)

    # For steps in each block: matrices (capacity, most blocks), and one block's vector.
    shares: Matrix  # of the Newton step, in a Langevin proposal
    log_ratios: Matrix
    log_lengths: Matrix  # of the steps of Fisher scoring
    step: Vector

    # For steps in all parameters at once, each with room for ``dimension``.
    position: Vector
    vector: Vector
    momentum: Vector
    gradient: Vector
    probe: Vector  # for finding a region
    logit_gradient: Matrix  # (capacity, n_terms)

    # For relabelling.
    distances: Matrix  # (capacity, capacity)
    order: IntVector  # (capacity,)
    same_order: IntVector  # (capacity,): counts from zero


def new_workspace(
    model: CompiledModel,
    capacity: int,
    dimension: int,
    has_trial: bool = True,
    has_rows: bool = True,
) -> Workspace:
    """Return room for up to ``capacity`` components, and vectors of up to ``dimension``."""
    per_block = (capacity, max(family.n_blocks for family in model.groups))
    n_rows = model.n_rows * has_rows
    spare = new_point(model, capacity, is_evaluated=False)
    return Workspace(
        current=new_point(model, capacity, has_rows),
        trial=new_point(model, capacity) if has_trial and has_rows else spare,
        spare=spare,
        allocation=np.empty((capacity, n_rows)),
        dealt=np.empty(n_rows),
        pieces=np.empty(n_rows),
        cumulative=np.empty(capacity),
        shares=np.empty(per_block),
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
        same_order=np.arange(capacity, dtype=np.int64),
    )
