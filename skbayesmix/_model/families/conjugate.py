"""The further operations of a family whose parameters can be integrated out."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skbayesmix._model.families.base import Family
from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import Array, Vector


class ClassStatistics(Struct):
    """The sufficient statistics of the rows in each of some *slots*, a slot being room for a class.

    Each function is a ``callback`` that takes ``data``, then a row's index, a slot's, or both.
    """

    data: Any  # the family's own struct of rows, prior and statistics
    sizes: Vector  # (n_slots,), which ``shift`` keeps up to date

    # Add a row to a slot, or with a change of -1 remove it.
    shift: Callable[[Any, int, int, int], None]
    # Make a slot ready to predict, after any number of shifts.
    refresh: Callable[[Any, int], None]
    # Return the log probability of a row given a slot's other rows; the flag says it is among them.
    log_predictive: Callable[[Any, int, int, bool], float]
    # Write the same for as many slots as the vector holds, as if the row were in none of them.
    log_predictives: Callable[[Any, int, Vector], None]
    # Return the log marginal likelihood of two slots' rows together, minus that of them apart.
    log_merge_ratio: Callable[[Any, int, int], float]


@dataclass(frozen=True)
class ConjugateFamily(Family):
    """A family that the collapsed and Dirichlet process samplers can run.

    ``data`` is ``CompiledFamily.data``, and ``sums`` are as in ``Blocks``.
    """

    is_conjugate: ClassVar[bool] = True

    @abstractmethod
    def empty_classes(self, data: Any, n_slots: int) -> ClassStatistics:
        """Return at least ``n_slots`` empty slots, not yet refreshed."""

    @abstractmethod
    def class_sums(self, classes: ClassStatistics, n_slots: int) -> Array:
        """Return the sums of the first slots."""

    @abstractmethod
    def draw_components(self, data: Any, sums: Array, rng: np.random.Generator) -> Array:
        """Draw ``theta`` (n_components, n_parameters) from its posterior given the sums."""

    @abstractmethod
    def predictive_components(self, data: Any, sums: Array) -> Array:
        """Return the ``theta`` whose distribution is the posterior predictive given the sums."""
