"""The sequentially allocated split-merge move of Dahl (2003).

It opens and closes classes that single rows cannot. Two individuals are picked at random. If they
share a class, each founds a new one, and the other members join one or the other in random order,
by their conditional probabilities given those dealt so far. With q the product of those
probabilities, the split is accepted with probability

    min(1, posterior of the split / (posterior of the merge * q)).

If they are in two classes, the merge is accepted with the reciprocal, and q is found by replaying
the deal that would restore them. The pair and the order have the same law in both directions, so
the move is reversible.
"""

import math

import numpy as np

from skbayesmix._inference.collapsed.partition import (
    Partition,
    close,
    log_new_weight,
    move,
    move_class,
)
from skbayesmix._model.families.conjugate import ClassStatistics
from skbayesmix._numerics.jit import allocating, compiled, kernel
from skbayesmix._numerics.special import softplus
from skbayesmix._numerics.variates import log_uniform, random_index
from skbayesmix._typing import Array


@compiled
def _log_split_odds(
    classes: ClassStatistics, partition: Partition, slots: tuple, n_merged: int
) -> float:
    """Return the log posterior of two classes apart over that of them merged."""
    pseudo = partition.pseudo_count
    left, right = classes.sizes[slots[0]], classes.sizes[slots[1]]
    value = math.lgamma(left + pseudo) + math.lgamma(right + pseudo)
    value -= math.lgamma(left + right + pseudo) + math.lgamma(1.0 + pseudo)
    value += log_new_weight(partition, n_merged)
    return value - classes.log_merge_ratio(classes.data, slots[0], slots[1])


@allocating
def _shuffled_members(partition: Partition, i: int, j: int, rng: np.random.Generator) -> Array:
    """Return i, j, and then the rest of their classes in random order."""
    members, size = np.empty(partition.labels.size, np.int64), 2
    members[0], members[1] = i, j
    for other, label in enumerate(partition.labels):
        if other != i and other != j and label in (partition.labels[i], partition.labels[j]):
            swap = 2 + random_index(size - 1, rng)
            members[size] = members[swap]
            members[swap] = other
            size += 1
    return members[:size]


@allocating
def _deal(
    classes: ClassStatistics,
    partition: Partition,
    members: Array,
    replay: bool,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Deal members one by one into the two spare slots; return their slots and the log chance.

    With ``replay``, they follow their present classes instead of chance.
    """
    spare, pseudo = partition.n_classes, partition.pseudo_count
    slots, log_chance = np.empty(members.size, np.int64), 0.0
    for position, member in enumerate(members):
        row, second = partition.rows[member], position == 1
        if position > 1:
            lean = math.log((classes.sizes[spare + 1] + pseudo) / (classes.sizes[spare] + pseudo))
            lean += classes.log_predictive(classes.data, row, spare + 1, False)
            lean -= classes.log_predictive(classes.data, row, spare, False)
            if replay:
                second = partition.labels[member] == partition.labels[members[1]]
            else:
                second = log_uniform(rng) < -softplus(-lean)
            log_chance -= softplus(-lean if second else lean)
        slots[position] = spare + second
        classes.shift(classes.data, row, slots[position], 1)
        classes.refresh(classes.data, slots[position])
    return slots, log_chance


@kernel
@allocating
def split_or_merge(
    classes: ClassStatistics, partition: Partition, rng: np.random.Generator
) -> None:
    """Pick two individuals, and propose to split their class or to merge their two."""
    size, count = partition.rows.size, partition.n_classes
    if size < 2:
        return
    i = random_index(size, rng)
    j = (i + 1 + random_index(size - 1, rng)) % size
    home, away, threshold = partition.labels[i], partition.labels[j], log_uniform(rng)
    merging, gain = home != away, 0.0
    if merging:
        gain = -_log_split_odds(classes, partition, (home, away), count - 1)
        if not gain > threshold:  # the chance of dealing them back can only lower the ratio
            return
    elif log_new_weight(partition, count) == -np.inf:
        return
    members = _shuffled_members(partition, i, j, rng)
    slots, log_chance = _deal(classes, partition, members, merging, rng)
    if not merging:
        gain = _log_split_odds(classes, partition, (count, count + 1), count)
    for position, member in enumerate(members):
        classes.shift(classes.data, partition.rows[member], slots[position], -1)
    if merging and gain + log_chance > threshold:
        move_class(classes, partition, away, home)
        close(classes, partition, away)
    elif not merging and gain - log_chance > threshold:
        for position, member in enumerate(members):
            if slots[position] != count:
                move(classes, partition, member, count)
        partition.n_classes += 1
        classes.refresh(classes.data, home)
    classes.refresh(classes.data, count)
    classes.refresh(classes.data, count + 1)
