"""The compiled side of a family: the functions through which it plugs into the engine.

A model is a list of *groups*: some columns, with the family that describes them. A component's
parameters in a group, ``theta``, are unconstrained. They come in *blocks* of equal size that are
independent given the allocation: one block per column, or a single block when the columns are
dependent. If a block has a location, that is its first coordinate. A block may also have *shared*
parameters, which are common to all components, and a lookup *table* of whatever is costly and
depends on the shared parameters alone.

An *allocation* (n_components, n_rows) is the weight of each row in each component: a drawn count in
the Gibbs sweep, and an expected count in EM.

A family defines a ``Struct`` with its rows and its prior, and four functions that take that struct
as ``data``. ``Family.compile`` returns them in a ``CompiledFamily``. The engine uses them so:

1. ``add_log_densities`` scores every row in every component, which gives an allocation.
2. ``sum_rows`` reduces the allocation to a few sums for each block.
3. ``score_prior`` writes each block's log prior and the gradient of the log prior.
4. ``score_sums`` turns the sums into each block's log-likelihood, and adds its derivatives.

For example, a gamma family could have the block (log mean, log shape), and the three sums of w,
w x and w log x over the observed values x with weights w. These sums are sufficient statistics.

Everything else here is optional. Rounded values have an ``IntervalLikelihood``, which adds to the
likelihood of the exact values, so the four functions must skip rounded values.

The engine calls each function once per group, through a pointer, and never looks into ``data``. So
the engine is compiled once, for every family and every combination of families.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skbayesmix._numerics.jit import ABSENT, Struct
from skbayesmix._typing import Array3D, Array4D, Matrix, Strided3D, Vector


class Blocks(Struct):
    """One group's parameters, and the arrays in which a family writes its results about them.

    The engine allocates the arrays. A component axis may be longer than ``n_components``, so loop
    over ``range(blocks.n_components)`` and never over an array's length.
    """

    n_components: int
    theta: Strided3D  # (n_components, n_blocks, block_size)
    shared: Matrix  # (n_shared_blocks, n_shared)
    table: Matrix  # (n_blocks, table_size): written by ``tabulate``
    is_tabulated: bool  # whether the table has been written; the engine keeps track
    tabulated_at: Matrix  # the value of ``shared`` that the table was made for
    sums: Array3D  # (n_components, n_blocks, n_sums): written by ``sum_rows``
    interval_sums: Matrix  # (n_components, IntervalLikelihood.n_sums)
    log_prior: Matrix  # (n_components, n_blocks)
    shared_log_prior: Vector  # (n_blocks,): of the shared parameters
    log_likelihood: Matrix  # (n_components, n_blocks): of the rows, weighted by the allocation
    gradient: Array3D  # shaped like ``theta``: of the log prior plus the log-likelihood
    prior_curvature: Array3D  # shaped like ``theta``: about minus the log prior's 2nd derivative
    shared_gradient: Matrix  # shaped like ``shared``; zero without ``SharedMoves``
    # (n_components, n_blocks, block_size, block_size): the Fisher information, in lower triangles.
    # With a ``Preconditioner``, the third axis has only ``PRECONDITIONER_ROWS`` rows.
    information: Array4D
    momentum: Array3D  # shaped like ``theta`` with a ``Preconditioner``, and otherwise empty
    # (scratch_rows, n_components rounded up to whole SIMD vectors): the family's own workspace.
    scratch: Matrix
    # If ``SummarisedRows.has_parts``, the engine's workspace for one block of one component.
    part_workspace: tuple[Self, ...] = ()


class IntervalLikelihood(Struct):
    """The likelihood of a group's rounded values, each of which stands for an interval.

    A family gets one from ``interval_fields`` in ``_model/intervals/layout.py``. The functions have
    the contracts of their namesakes in ``CompiledFamily``, except that ``sum_rows`` writes
    ``interval_sums``, and ``score_sums`` adds to ``log_likelihood``.
    """

    data: Any
    n_sums: int = 0  # for each component; zero if no value is an interval
    n_blocks: int = 0  # how many blocks have intervals
    add_log_densities: Callable[[Any, Blocks, Matrix], None] = ABSENT
    sum_rows: Callable[[Any, Blocks, Matrix], None] = ABSENT
    score_sums: Callable[[Any, Blocks, bool], None] = ABSENT


class SharedMoves(Struct):
    """A family's own updates of its shared parameters, given ``theta`` and the sums.

    Without these, shared parameters take a random walk, have no gradient, and stay fixed in EM.
    The sweep neither sums the rows nor rebuilds a table after these updates. So the family must
    have no table, and its sums must be sufficient unless only the prior has the shared parameters.
    """

    data: Any
    is_present: bool = False
    are_prior_only: bool = False  # whether the shared parameters appear in the prior only

    # differentiate(data, blocks, prior_power)
    # Write ``shared_gradient``, the gradient of log-likelihood + prior_power * log prior.
    differentiate: Callable[[Any, Blocks, float], None] = ABSENT
    # maximise(data, blocks, prior_power)
    # Change ``shared`` in place, so as to increase log-likelihood + prior_power * log prior.
    maximise: Callable[[Any, Blocks, float], None] = ABSENT
    # update(data, blocks, rng)
    # Change ``shared`` in place, by a step that is reversible for its conditional posterior.
    update: Callable[[Any, Blocks, np.random.Generator], None] = ABSENT


# The rows of a block's ``information`` when the family has a ``Preconditioner``.
DIAGONAL = 0  # the diagonal of the Fisher information
ROW_COUNTS = 1  # any counts of rows that the preconditioner needs; they must not depend on theta
PRECONDITIONER_ROWS = 2


class Preconditioner(Struct):
    """Directions at each ``theta`` along which a block's posterior is about a standard normal.

    A preconditioner serves a block that is too large for a matrix of its Fisher information. The
    block's ``information`` then has only the rows ``DIAGONAL`` and ``ROW_COUNTS``, and the engine
    takes Hamiltonian steps along the directions.
    """

    data: Any
    is_present: bool = False

    # whiten(data, blocks, k, j, with_jacobian) -> log volume
    # Overwrite ``gradient[k, j]`` with the derivatives along the directions. If ``with_jacobian``,
    # add the derivatives of the log Jacobian of ``move``. Return the log of the volume that the
    # directions span.
    whiten: Callable[[Any, Blocks, int, int, bool], float] = ABSENT
    # move(data, blocks, k, j, step) -> log Jacobian
    # Move ``theta[k, j]`` in place by ``step`` (block_size,) along the directions. The opposite
    # step must undo the move.
    move: Callable[[Any, Blocks, int, int, Vector], float] = ABSENT


class SummarisedRows(Struct):
    """The rows that a surrogate likelihood summarises, whose allocation is fixed.

    The engine attaches these, in ``_inference/surrogate``, and a family never does. What sufficient
    sums cannot summarise is held in *parts*: a few weighted rows for one block of one component.
    """

    data: Any
    sums: Array3D  # shaped like ``Blocks.sums`` if the sums are sufficient, and otherwise empty
    has_parts: bool = False
    n_interval_sums: int = (
        0  # the length of ``interval_sums`` in the workspace ``Blocks.part_workspace``
    )
    scratch_rows: int = 0  # the rows of ``scratch`` in that workspace

    # add_scores(data, blocks, with_information)
    # Add the parts to ``log_likelihood``, ``gradient`` and, if asked, ``information``.
    add_scores: Callable[[Any, Blocks, bool], None] = ABSENT


class _Nothing(Struct):
    """A placeholder for the ``data`` of an optional feature that a family lacks."""

    unused: int = 0


NOTHING = _Nothing()
_NO_INTERVALS = IntervalLikelihood(data=NOTHING)
_NO_MOVES = SharedMoves(data=NOTHING)
_NO_PRECONDITIONER = Preconditioner(data=NOTHING)
_NONE_SUMMARISED = SummarisedRows(data=NOTHING, sums=np.empty((0, 0, 0)))


class CompiledFamily(Struct):
    """A family bound to the rows of one group, as the engine sees it.

    Each function is decorated with ``callback``, and writes its results into arrays in place.
    Derivatives only steer the sampler's proposals, so a rough one costs speed and never the
    correctness of the draws.
    """

    # ---- Sizes and flags ----

    data: Any  # the family's struct of rows and prior; chains share it, so it must only be read
    n_blocks: int
    block_size: int
    n_sums: int  # how many sums ``sum_rows`` writes for one block of one component
    # Whether the sums hold for every theta. If not, the engine sums again whenever theta changes.
    has_sufficient_sums: bool
    n_shared_blocks: int = 0  # with shared parameters, ``n_blocks`` unless there are SharedMoves
    n_shared: int = 0  # the number of shared parameters in a block
    table_size: int = 0  # the length of one block's lookup table
    scratch_rows: int = 0  # the rows of ``Blocks.scratch`` that the family needs
    is_conjugate: bool = False  # whether ``draw_posterior`` and ``maximise`` are given

    # ---- Optional features, each described by its class ----

    intervals: IntervalLikelihood = _NO_INTERVALS
    shared_moves: SharedMoves = _NO_MOVES
    preconditioner: Preconditioner = _NO_PRECONDITIONER
    summarised: SummarisedRows = _NONE_SUMMARISED

    # ---- Every family writes these four ----

    # add_log_densities(data, blocks, result)
    # Add to ``result[k, i]`` the log density of row i's exact values in component k, in encoded
    # units and with all constants. Missing values add nothing. Other groups add to ``result`` too.
    add_log_densities: Callable[[Any, Blocks, Matrix], None]
    # sum_rows(data, blocks, allocation)
    # Overwrite ``sums`` with all that ``score_sums`` needs to know of the rows, where row i has the
    # weight ``allocation[k, i]`` in component k. Weights may be negative when the engine wants a
    # gradient alone.
    sum_rows: Callable[[Any, Blocks, Matrix], None]
    # score_sums(data, blocks, with_information)
    # From ``sums`` and ``theta``, write ``log_likelihood[k, j]`` for the blocks that have exact
    # values, and add its gradient to ``gradient[k, j]``. If ``with_information``, add the Fisher
    # information to the lower triangle of ``information[k, j]``.
    score_sums: Callable[[Any, Blocks, bool], None]
    # score_prior(data, blocks)
    # Write ``log_prior[k, j]``, the log density of ``theta[k, j]``, so including the Jacobian of
    # the map to named parameters. It is -inf outside the support. Inside, overwrite
    # ``gradient[k, j]`` with its gradient, and ``prior_curvature[k, j]`` with a positive guess.
    # With shared parameters, write ``shared_log_prior`` too.
    score_prior: Callable[[Any, Blocks], None]

    # ---- With a lookup table ----

    # tabulate(data, blocks)
    # Write ``table`` for the present ``shared``.
    tabulate: Callable[[Any, Blocks], None] = ABSENT

    # ---- With a conjugate prior: these replace the Langevin step and Fisher scoring ----

    # draw_posterior(data, blocks, rng)
    # Overwrite ``theta`` with a draw from its posterior given ``sums``.
    draw_posterior: Callable[[Any, Blocks, np.random.Generator], None] = ABSENT
    # maximise(data, blocks, prior_power)
    # Set ``theta`` to the maximum of log-likelihood + prior_power * log prior, given ``sums``.
    maximise: Callable[[Any, Blocks, float], None] = ABSENT

    # ---- To speed up reversible jumps in the number of components, which work without them ----

    # draw_prior(data, blocks, k, rng)
    # Overwrite ``theta[k]`` with a draw from the prior given ``shared``. ``score_prior`` must then
    # be normalised. A family with a ``Preconditioner`` must have this function.
    draw_prior: Callable[[Any, Blocks, int, np.random.Generator], None] = ABSENT
    # split(data, blocks, k, new, share, rng) -> log factor
    # Split component k into components k and ``new``, where k keeps the fraction ``share`` of the
    # weight. Return the log Jacobian, minus the log density of the random numbers used.
    split: Callable[[Any, Blocks, int, int, float, np.random.Generator], float] = ABSENT
    # combine(data, blocks, k, other, share) -> log factor
    # Undo ``split``: merge component ``other`` into k. Return what ``split`` would have returned
    # on producing the pair, or an infinite value if no split produces it.
    combine: Callable[[Any, Blocks, int, int, float], float] = ABSENT

    @property
    def walks(self) -> bool:
        """Whether the family has shared parameters that the engine moves by a random walk."""
        return self.n_shared_blocks * self.n_shared > 0 and not self.shared_moves.is_present

    def check(self) -> None:
        """Raise TypeError if the flags and the functions contradict each other.

        ``Struct`` calls this on construction, since compiled code must never call an absent
        function.
        """
        needed: list[Any] = []
        if self.table_size:
            needed.append(self.tabulate)
        if self.is_conjugate:
            needed += [self.draw_posterior, self.maximise]
        if self.preconditioner.is_present:
            needed.append(self.draw_prior)
        if ABSENT in needed:
            raise TypeError(
                "A table needs tabulate, conjugacy needs draw_posterior and maximise, and a "
                "preconditioner needs draw_prior."
            )
        sums_stay_valid = self.has_sufficient_sums or self.shared_moves.are_prior_only
        if self.shared_moves.is_present and (self.table_size or not sums_stay_valid):
            raise TypeError("SharedMoves need sufficient sums, and a family without a table.")
