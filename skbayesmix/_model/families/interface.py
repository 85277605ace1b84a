"""The compiled functions through which a family plugs into the engine.

A model is a list of *groups*: some columns, with the family that describes them. A component's
parameters in a group are unconstrained, and come in equal *blocks* that are independent given the
allocations: one block per column, or a single block when the columns are dependent. If a block has
a location, that is its first coordinate. A block may also have *shared* parameters, which are
common to all components, and a *table* of whatever is costly and depends on those alone.

Values that stand for cells have a likelihood of their own, which adds to that of the exact values.

The engine calls each function once per group, through a pointer, and never looks into ``data``. So
it is compiled once, for every family and every combination of them.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skbayesmix._numerics.jit import ABSENT, Struct
from skbayesmix._typing import Array3D, Array4D, Matrix, Strided3D, Vector


class Blocks(Struct):
    """One group's parameters, and what is computed about them.

    Arrays with a component axis may have room for more than ``n_components``.
    """

    n_components: int
    theta: Strided3D  # (n_components, n_blocks, block_size)
    shared: Matrix  # (n_shared_blocks, n_shared)
    table: Matrix  # (n_blocks, table_size)
    is_tabulated: bool
    tabulated_at: Matrix  # the value of ``shared`` that the table was made for
    sums: Array3D  # (n_components, n_blocks, n_sums)
    interval_sums: Matrix  # (n_components, n_sums of the cells)
    log_prior: Matrix  # (n_components, n_blocks)
    shared_log_prior: Vector  # (n_blocks,)
    log_likelihood: Matrix  # (n_components, n_blocks)
    gradient: Array3D  # by theta, and shaped like it
    prior_curvature: Array3D  # likewise
    shared_gradient: Matrix  # shaped like ``shared``; zero without ``SharedMoves``
    # (n_components, n_blocks, block_size, block_size): lower triangles, except with a
    # ``Preconditioner``
    information: Array4D
    momentum: Array3D  # shaped like ``theta`` with a ``Preconditioner``, and otherwise empty
    scratch: Matrix  # (scratch_rows, components rounded up to whole lanes), for the family's use
    room: tuple[
        Self, ...
    ] = ()  # one block of one component, if there are parts to ``SummarisedRows``


class IntervalLikelihood(Struct):
    """The functions of ``CompiledFamily`` with the same names, for cells: see ``cells``.

    They keep their sums in ``interval_sums``, and add to ``log_likelihood``.
    """

    data: Any
    n_sums: int = 0  # zero if there are no cells
    n_blocks: int = 0  # that have any
    add_log_densities: Callable[[Any, Blocks, Matrix], None] = ABSENT
    sum_rows: Callable[[Any, Blocks, Matrix], None] = ABSENT
    score_sums: Callable[[Any, Blocks, bool], None] = ABSENT


class SharedMoves(Struct):
    """A family's own treatment of its shared parameters, given ``theta`` and sufficient sums.

    Without it they take a random walk, have no gradient, and stay as they are in EM. The sweep
    neither sums the rows nor tabulates again around it, so the family must have no table.
    """

    data: Any
    is_present: bool = False
    are_of_prior: bool = False  # whether only the prior has them, so that any sums will do
    # Write ``shared_gradient``, with the log prior multiplied by the number.
    differentiate: Callable[[Any, Blocks, float], None] = ABSENT
    # Raise that same function.
    maximise: Callable[[Any, Blocks, float], None] = ABSENT
    # Take a step that is reversible for their conditional posterior.
    update: Callable[[Any, Blocks, np.random.Generator], None] = ABSENT


PRECONDITIONER_ROWS = 2
DIAGONAL, MOVE_COUNTS = range(PRECONDITIONER_ROWS)


class Preconditioner(Struct):
    """Directions at each ``theta`` in which a block's posterior is about a unit normal.

    They serve a block too large for a matrix of its information. It keeps two rows in place of
    that: the ``DIAGONAL``, and any ``MOVE_COUNTS`` of its rows that do not depend on ``theta``.
    """

    data: Any
    is_present: bool = False
    # Turn the gradient of component k and block j into the slopes along those directions; if the
    # flag is set, add those of the log Jacobian of ``move``. Return the log of their volume.
    whiten: Callable[[Any, Blocks, int, int, bool], float] = ABSENT
    # Move its ``theta`` by a step, so that the opposite step undoes it. Return the log Jacobian.
    move: Callable[[Any, Blocks, int, int, Vector], float] = ABSENT


class SummarisedRows(Struct):
    """Further rows, whose allocation is fixed. The engine adds these: see its ``surrogate``."""

    data: Any
    sums: Array3D  # shaped as in ``Blocks`` if they are sufficient, and otherwise empty
    has_parts: bool = False
    n_interval_sums: int = 0  # of the blocks' room
    scratch_rows: int = 0  # likewise
    # Add the parts to ``log_likelihood``, ``gradient`` and, if the flag is set, ``information``.
    add_scores: Callable[[Any, Blocks, bool], None] = ABSENT


class _Nothing(Struct):
    unused: int = 0


NOTHING = _Nothing()  # the data of what is absent
_NO_INTERVALS, _NO_MOVES = IntervalLikelihood(data=NOTHING), SharedMoves(data=NOTHING)
_NO_PRECONDITIONER = Preconditioner(data=NOTHING)
_NONE_SUMMARISED = SummarisedRows(data=NOTHING, sums=np.empty((0, 0, 0)))


class CompiledFamily(Struct):
    """A family with the rows of one group. Each function is a ``callback`` that takes ``data``.

    Derivatives only steer proposals: a rough one costs speed, never correctness. For a gradient
    alone, an allocation may have negative entries.
    """

    data: Any  # the family's own struct of rows and prior; chains share it, so it is only read
    n_blocks: int
    block_size: int
    n_sums: int
    has_sufficient_sums: bool  # whether the sums hold for any theta, or only for the present one
    n_shared_blocks: int = 0  # ``n_blocks``, unless there are ``shared_moves``
    n_shared: int = 0
    table_size: int = 0
    scratch_rows: int = 0
    is_conjugate: bool = False
    intervals: IntervalLikelihood = _NO_INTERVALS
    shared_moves: SharedMoves = _NO_MOVES
    preconditioner: Preconditioner = _NO_PRECONDITIONER
    summarised: SummarisedRows = _NONE_SUMMARISED

    # Add the log density of each row's exact values to a matrix (n_components, n_rows).
    add_log_densities: Callable[[Any, Blocks, Matrix], None]
    # Write ``sums``: all that ``score_sums`` needs of an allocation (n_components, n_rows).
    sum_rows: Callable[[Any, Blocks, Matrix], None]
    # Write ``log_likelihood`` of the blocks that have exact values, and add to ``gradient``; if the
    # flag is set, add the Fisher information to ``information``.
    score_sums: Callable[[Any, Blocks, bool], None]
    # Write ``log_prior``, Jacobian included, and ``shared_log_prior`` if anything is shared. Where
    # the prior is not zero, write its ``gradient`` and a positive guess at ``prior_curvature``.
    score_prior: Callable[[Any, Blocks], None]

    # With a table: write it.
    tabulate: Callable[[Any, Blocks], None] = ABSENT

    # If conjugate, these replace the engine's Langevin step and Fisher scoring. Given ``sums``,
    # draw ``theta``; or set it to the maximum, with the log prior multiplied by the number.
    draw_posterior: Callable[[Any, Blocks, np.random.Generator], None] = ABSENT
    maximise: Callable[[Any, Blocks, float], None] = ABSENT

    # These speed up reversible jumps, which do without them.
    # Draw component k from the prior, given ``shared``. ``score_prior`` must be normalised.
    draw_prior: Callable[[Any, Blocks, int, np.random.Generator], None] = ABSENT
    # Split component k into itself and a second, of which it keeps the given share of the weight.
    # Return the log Jacobian, minus the log density of the random numbers used.
    split: Callable[[Any, Blocks, int, int, float, np.random.Generator], float] = ABSENT
    # Undo that, and return the same value as the split would: infinite if no split gives the pair.
    combine: Callable[[Any, Blocks, int, int, float], float] = ABSENT

    @property
    def walks(self) -> bool:
        """Whether there are shared parameters that take a random walk."""
        return self.n_shared_blocks * self.n_shared > 0 and not self.shared_moves.is_present

    def check(self) -> None:
        """Refuse flags that would have the engine call a function that is absent."""
        needed: list[Any] = [self.tabulate] * bool(self.table_size)
        needed += [self.draw_posterior, self.maximise] * self.is_conjugate
        needed += [self.draw_prior] * self.preconditioner.is_present
        if ABSENT in needed:
            raise TypeError(
                "A table needs tabulate, conjugacy needs draw_posterior and maximise, and a frame "
                "needs draw_prior."
            )
        sums_hold = self.has_sufficient_sums or self.shared_moves.are_of_prior
        if self.shared_moves.is_present and (self.table_size or not sums_hold):
            raise TypeError("SharedMoves need sufficient sums, and a family without a table.")
