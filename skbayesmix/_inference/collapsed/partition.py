"""A partition of the rows into classes, and its prior.

With the weights integrated out, a row joins a class of n others in proportion to n +
``pseudo_count``, and opens a new one in proportion to a *new weight*. For a Dirichlet process
of concentration a these are n and a, the Chinese restaurant process. For K weights under a
Dirichlet(a) prior they are n + a, and a times the number of empty components. With a prior on K,
that number is replaced by V(t + 1) / V(t) of Miller and Harrison (2018), for t classes of N rows,
where

    V(t) = sum over K of  p(K)  K! / (K - t)!  Gamma(a K) / Gamma(a K + N).

Given t, the probability of K is in proportion to its term of that sum.

The occupied classes fill the first slots of the statistics, and the next two slots are empty.
"""

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

from skbayesmix._model.families.conjugate import ClassStatistics
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._typing import Array, IntVector, Vector

SPARE_SLOTS = 2


class Partition(Struct):
    """The class of every individual. A row of count c is c individuals."""

    rows: IntVector  # (n_individuals,)
    labels: IntVector  # (n_individuals,)
    n_classes: int
    pseudo_count: float  # what the prior adds to the size of an occupied class
    log_new_weights: Vector  # by the number of classes; the last holds from there on


def log_size_terms(log_size_prior: Array, concentration: float, n_rows: float) -> Array:
    """Return the log terms of V, up to a constant: a row for each t and a column for each K."""
    sizes = np.arange(log_size_prior.size)
    vacancies = sizes - sizes[:, None]
    terms = gammaln(sizes + 1) - gammaln(np.maximum(vacancies, 0) + 1) + log_size_prior
    terms += betaln(concentration * np.maximum(sizes, 1), n_rows)
    return np.where(vacancies >= 0, terms, -np.inf)


def log_new_weights(sizes: int | Array | None, concentration: float, n_rows: float) -> Array:
    """Return the field of that name for a fixed K, a log prior on K, or the process.

    The prior's last entry must be finite.
    """
    if sizes is None:
        return np.log([concentration])
    if isinstance(sizes, int):
        return np.r_[np.log(concentration * np.arange(sizes, 0, -1)), -np.inf]
    log_sums = logsumexp(log_size_terms(sizes, concentration, n_rows), axis=1)
    return np.log(concentration) + np.diff(log_sums, append=-np.inf)


@compiled
def log_new_weight(partition: Partition, n_classes: int) -> float:
    """Return the log prior odds of opening a class beside ``n_classes`` others."""
    return partition.log_new_weights[min(n_classes, partition.log_new_weights.size - 1)]


@kernel
def fill_slots(classes: ClassStatistics, partition: Partition) -> None:
    """Put every individual into empty slots."""
    for i in range(partition.rows.size):
        classes.shift(classes.data, partition.rows[i], partition.labels[i], 1)
    for slot in range(classes.sizes.size):
        classes.refresh(classes.data, slot)


@compiled
def move(classes: ClassStatistics, partition: Partition, i: int, slot: int) -> None:
    """Move an individual, leaving both slots to be refreshed."""
    classes.shift(classes.data, partition.rows[i], partition.labels[i], -1)
    classes.shift(classes.data, partition.rows[i], slot, 1)
    partition.labels[i] = slot


@compiled
def move_class(classes: ClassStatistics, partition: Partition, source: int, slot: int) -> None:
    """Move all of a class."""
    for i in range(partition.labels.size):
        if partition.labels[i] == source:
            move(classes, partition, i, slot)
    classes.refresh(classes.data, source)
    classes.refresh(classes.data, slot)


@compiled
def close(classes: ClassStatistics, partition: Partition, slot: int) -> None:
    """Fill the gap that an emptied class leaves."""
    partition.n_classes -= 1
    if slot != partition.n_classes:
        move_class(classes, partition, partition.n_classes, slot)
