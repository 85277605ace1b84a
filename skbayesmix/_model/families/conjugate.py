"""What the collapsed samplers need of a family whose parameters can be integrated out.

These samplers follow the rows' labels. A *class* is a component that holds rows, and a *slot* is
the storage for one class's sufficient statistics. A slot may be empty.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skbayesmix._model.families.base import Family
from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import Array, Vector


class ClassStatistics(Struct):
    """The sufficient statistics of the rows in each slot, with the callbacks that use them."""

    data: Any  # the family's own struct of rows, prior and statistics
    sizes: Vector  # (n_slots,): the number of rows in each slot, which ``shift`` keeps up to date

    # shift(data, row, slot, change)
    # Add a row to a slot's statistics if ``change`` is 1, or remove the row if it is -1.
    shift: Callable[[Any, int, int, int], None]
    # refresh(data, slot)
    # Recompute whatever a slot caches for predictions. Call this after any number of shifts.
    refresh: Callable[[Any, int], None]
    # log_predictive(data, row, slot, is_member) -> log probability
    # Return the log probability of a row given the slot's other rows. ``is_member`` says that the
    # row is counted in the slot's statistics, and so has to be left out.
    log_predictive: Callable[[Any, int, int, bool], float]
    # log_predictives(data, row, result)
    # Write the row's log predictive probability in each of the first ``result.size`` slots,
    # treating the row as a member of none of them.
    log_predictives: Callable[[Any, int, Vector], None]
    # log_merge_ratio(data, first_slot, second_slot) -> log ratio
    # Return the log marginal likelihood of two slots' rows as one class, minus that as two.
    log_merge_ratio: Callable[[Any, int, int], float]


@dataclass(frozen=True)
class ConjugateFamily(Family):
    """A family that the collapsed and Dirichlet process samplers can run.

    In every method, ``data`` is the ``CompiledFamily.data`` that ``compile`` made, and ``sums`` has
    the shape (n_components, n_blocks, n_sums) of ``Blocks.sums``.
    """

    is_conjugate: ClassVar[bool] = True

    @abstractmethod
    def empty_classes(self, data: Any, n_slots: int) -> ClassStatistics:
        """Return the statistics of at least ``n_slots`` empty slots, not yet refreshed."""

    @abstractmethod
    def class_sums(self, classes: ClassStatistics, n_slots: int) -> Array:
        """Return the statistics of the first slots as sums, (n_slots, n_blocks, n_sums)."""

    @abstractmethod
    def draw_components(self, data: Any, sums: Array, rng: np.random.Generator) -> Array:
        """Draw ``theta`` (n_components, n_parameters) from its posterior given the sums."""

    @abstractmethod
    def predictive_components(self, data: Any, sums: Array) -> Array:
        """Return the ``theta`` whose distribution is the posterior predictive given the sums.

        The result has the shape (n_components, n_parameters).
        """
