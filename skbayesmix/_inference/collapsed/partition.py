"""A partition of the rows into classes, and its prior.

With the weights integrated out, a row joins a class of n other rows in proportion to
n + ``pseudo_count``, and opens a new class in proportion to a *new weight*. For a Dirichlet process
of concentration a, these two are n and a: the Chinese restaurant process. For K weights under a
Dirichlet(a) prior, they are n + a, and a times the number of empty components. With a prior on K,
the number of empty components is replaced by V(t + 1) / V(t) of Miller and Harrison (2018), for
t classes of N rows, where

    V(t) = sum over K of  p(K)  K! / (K - t)!  Gamma(a K) / Gamma(a K + N).

Given t, the probability of K is proportional to its term of that sum.

The classes' statistics are kept in numbered *slots*. The occupied classes fill the first slots, and
the next two slots are empty.
"""

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

from skbayesmix._model.families.conjugate import ClassStatistics
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._typing import Array, IntVector, Vector

# The empty slots after the occupied ones. A split needs two, for the classes that it proposes.
SPARE_SLOTS = 2


class Partition(Struct):
    """The class of every individual, and the prior. A row of count c is c individuals."""

    rows: IntVector  # (n_individuals,): the index of each individual's row
    labels: IntVector  # (n_individuals,): the slot of each individual's class
    n_classes: int  # the number of occupied classes
    pseudo_count: float  # what the prior adds to the number of rows in an occupied class
    # The log prior weight of a new class, by the number of occupied classes. The last entry holds
    # for all larger numbers too.
    log_new_weights: Vector


def log_terms_of_v(log_prior: Array, concentration: float, n_rows: float) -> Array:
    """Return the log joint prior of K components and one partition into t classes, by t and K.

    These are the terms of Miller and Harrison's V(t), so factors that do not depend on K are left
    out. ``log_prior`` (max_K + 1,) is that of each K from zero. The result is (max_K + 1,
    max_K + 1), with a row for each t, and is minus infinity where t exceeds K.
    """
    n_components = np.arange(log_prior.size)
    n_empty = n_components - n_components[:, None]
    terms = gammaln(n_components + 1) - gammaln(np.maximum(n_empty, 0) + 1) + log_prior
    terms += betaln(concentration * np.maximum(n_components, 1), n_rows)
    return np.where(n_empty >= 0, terms, -np.inf)


def log_new_weights(n_components: int | Array | None, concentration: float, n_rows: float) -> Array:
    """Return the log prior weight of opening a class beside 0, 1, 2, ... occupied classes.

    ``n_components`` is a fixed number, or the log prior of each number from zero with a finite last
    entry, or None for a Dirichlet process. The result's last entry holds for all larger numbers.
    """
    if n_components is None:
        return np.log([concentration])
    if isinstance(n_components, int):
        return np.r_[np.log(concentration * np.arange(n_components, 0, -1)), -np.inf]
    log_v = logsumexp(log_terms_of_v(n_components, concentration, n_rows), axis=1)
    return np.log(concentration) + np.diff(log_v, append=-np.inf)


@compiled
def log_new_weight(partition: Partition, n_classes: int) -> float:
    """Return the log prior weight of opening a class beside ``n_classes`` occupied classes."""
    return partition.log_new_weights[min(n_classes, partition.log_new_weights.size - 1)]


@kernel
def fill_slots(classes: ClassStatistics, partition: Partition) -> None:
    """Add every individual of a partition to its slot of ``classes``, which must start empty."""
    for i in range(partition.rows.size):
        classes.shift(classes.data, partition.rows[i], partition.labels[i], 1)
    for slot in range(classes.sizes.size):
        classes.refresh(classes.data, slot)


@compiled
def move(classes: ClassStatistics, partition: Partition, i: int, slot: int) -> None:
    """Move individual ``i`` to the class in ``slot``, in both the statistics and the partition.

    The caller must refresh the old and the new slot, and keep ``partition.n_classes`` right.
    """
    classes.shift(classes.data, partition.rows[i], partition.labels[i], -1)
    classes.shift(classes.data, partition.rows[i], slot, 1)
    partition.labels[i] = slot


@compiled
def move_class(classes: ClassStatistics, partition: Partition, source: int, slot: int) -> None:
    """Move all individuals of the class in slot ``source`` to ``slot``, and refresh both slots."""
    for i in range(partition.labels.size):
        if partition.labels[i] == source:
            move(classes, partition, i, slot)
    classes.refresh(classes.data, source)
    classes.refresh(classes.data, slot)


@compiled
def close(classes: ClassStatistics, partition: Partition, slot: int) -> None:
    """Remove the emptied class in ``slot``, by moving the last occupied class into that slot."""
    partition.n_classes -= 1
    if slot != partition.n_classes:
        move_class(classes, partition, partition.n_classes, slot)
