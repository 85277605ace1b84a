"""The further operations of a family whose parameters can be integrated out.

Its *tallies* are a named tuple with the rows, the prior, a float array ``sizes`` with one entry per
slot, and whatever else sums up the rows in each slot. None of these hooks may allocate.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbayesmix._families.base import Family
from skbayesmix._families.hooks import Model, borrowing_hook
from skbayesmix._typing import Array

Tallies = Any


@borrowing_hook
def shift(tallies: Tallies, row: int, slot: int, change: int) -> None:
    """Add a row to a slot, or with a ``change`` of -1 remove it."""
    raise NotImplementedError


@borrowing_hook
def refresh(tallies: Tallies, slot: int) -> None:
    """Make a slot ready to predict after any number of shifts."""
    raise NotImplementedError


@borrowing_hook
def log_predictive(tallies: Tallies, row: int, slot: int, is_member: bool) -> float:
    """Return the log probability of a row given the slot's other rows."""
    raise NotImplementedError


@borrowing_hook
def log_predictives(tallies: Tallies, row: int, result: Array) -> None:
    """Write the same for the first ``result.size`` slots, as if the row were in none of them."""
    raise NotImplementedError


@borrowing_hook
def log_affinity(tallies: Tallies, first: int, second: int) -> float:
    """Return the log marginal likelihood of two slots' rows together, minus that of them apart."""
    raise NotImplementedError


@dataclass(frozen=True)
class ConjugateFamily(Family):
    """A family that the collapsed and Dirichlet process samplers can run.

    ``sums`` below are as the ``statistics`` hook returns them.
    """

    @abstractmethod
    def tallies(self, model: Model, n_slots: int) -> Tallies:
        """Return empty slots, not yet refreshed."""

    @abstractmethod
    def tallied_sums(self, tallies: Tallies, n_slots: int) -> Array:
        """Return the sums of the first slots."""

    @abstractmethod
    def draw_components(self, model: Model, sums: Array, rng: np.random.Generator) -> Array:
        """Draw ``theta`` from its posterior given the sums."""

    @abstractmethod
    def predictive_components(self, model: Model, sums: Array) -> Array:
        """Return the ``theta`` whose distribution is the posterior predictive given the sums."""
