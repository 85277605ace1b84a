"""The sequentially allocated split-merge move of Dahl (2003).

The move opens and closes classes that moves of single rows cannot. Two individuals are picked at
random. If they share a class, each founds a new class. The other members then join one or the other
in random order, by their conditional probabilities given the members allocated so far. With q the
product of those probabilities, the split is accepted with probability

    min(1, posterior of the split / (posterior of the merge * q)).

If the two individuals are in different classes, the merge is accepted with the reciprocal ratio,
and q is found by replaying the allocation that would restore the two classes. The pair and the
order have the same distribution in both directions, so the move is reversible.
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
    classes: ClassStatistics, partition: Partition, slots: tuple, n_classes_if_merged: int
) -> float:
    """Return the log posterior odds of keeping the classes in two ``slots`` apart, against merging.

    ``n_classes_if_merged`` is the number of occupied classes when the two are one class.
    """
    pseudo_count = partition.pseudo_count
    n_first = classes.sizes[slots[0]]
    n_second = classes.sizes[slots[1]]
    log_prior_odds = math.lgamma(n_first + pseudo_count) + math.lgamma(n_second + pseudo_count)
    log_prior_odds -= math.lgamma(n_first + n_second + pseudo_count) + math.lgamma(
        1.0 + pseudo_count
    )
    log_prior_odds += log_new_weight(partition, n_classes_if_merged)
    return log_prior_odds - classes.log_merge_ratio(classes.data, slots[0], slots[1])


@allocating
def _shuffled_members(partition: Partition, i: int, j: int, rng: np.random.Generator) -> Array:
    """Return individuals i and j, followed by the rest of their classes in random order."""
    members = np.empty(partition.labels.size, np.int64)
    members[0] = i
    members[1] = j
    n_members = 2
    for other, label in enumerate(partition.labels):
        if other != i and other != j and label in (partition.labels[i], partition.labels[j]):
            position = 2 + random_index(n_members - 1, rng)
            members[n_members] = members[position]
            members[position] = other
            n_members += 1
    return members[:n_members]


@allocating
def _allocate_sequentially(
    classes: ClassStatistics,
    partition: Partition,
    members: Array,
    replay: bool,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Add ``members`` one by one to the two spare slots, which the first two members found.

    Each further member draws its slot given the members before it. With ``replay``, it instead
    follows the founder whose class it now shares. Return each member's slot (n_members,), and the
    log probability of drawing those slots. The members stay in their present classes too, and the
    caller must take them out of the spare slots again.
    """
    first_slot = partition.n_classes
    second_slot = first_slot + 1
    pseudo_count = partition.pseudo_count
    slots = np.empty(members.size, np.int64)
    log_probability = 0.0
    for position, member in enumerate(members):
        row = partition.rows[member]
        joins_second = position == 1
        if position > 1:
            first_weight = classes.sizes[first_slot] + pseudo_count
            second_weight = classes.sizes[second_slot] + pseudo_count
            log_odds = math.log(second_weight / first_weight)
            log_odds += classes.log_predictive(classes.data, row, second_slot, False)
            log_odds -= classes.log_predictive(classes.data, row, first_slot, False)
            if replay:
                joins_second = partition.labels[member] == partition.labels[members[1]]
            else:
                joins_second = log_uniform(rng) < -softplus(-log_odds)
            log_probability -= softplus(-log_odds if joins_second else log_odds)
        slots[position] = second_slot if joins_second else first_slot
        classes.shift(classes.data, row, slots[position], 1)
        classes.refresh(classes.data, slots[position])
    return slots, log_probability


@kernel
@allocating
def split_or_merge(
    classes: ClassStatistics, partition: Partition, rng: np.random.Generator
) -> None:
    """Pick two individuals, and propose to split their common class or to merge their two classes.

    If the Metropolis-Hastings step accepts, ``classes`` and ``partition`` change in place.
    """
    n_individuals = partition.rows.size
    n_classes = partition.n_classes
    if n_individuals < 2:
        return
    i = random_index(n_individuals, rng)
    j = (i + 1 + random_index(n_individuals - 1, rng)) % n_individuals
    class_of_i = partition.labels[i]
    class_of_j = partition.labels[j]
    is_merge = class_of_i != class_of_j
    threshold = log_uniform(rng)

    log_posterior_ratio = 0.0
    if is_merge:
        pair = (class_of_i, class_of_j)
        log_posterior_ratio = -_log_split_odds(classes, partition, pair, n_classes - 1)
        # The probability of the reverse split can only lower the ratio, so it is not needed here.
        if not log_posterior_ratio > threshold:
            return
    elif log_new_weight(partition, n_classes) == -np.inf:
        return

    members = _shuffled_members(partition, i, j, rng)
    slots, log_proposal = _allocate_sequentially(classes, partition, members, is_merge, rng)
    if not is_merge:
        spare_slots = (n_classes, n_classes + 1)
        log_posterior_ratio = _log_split_odds(classes, partition, spare_slots, n_classes)
    for position, member in enumerate(members):  # this empties the spare slots
        classes.shift(classes.data, partition.rows[member], slots[position], -1)

    if is_merge and log_posterior_ratio + log_proposal > threshold:
        move_class(classes, partition, class_of_j, class_of_i)
        close(classes, partition, class_of_j)
    elif not is_merge and log_posterior_ratio - log_proposal > threshold:
        # The members that joined i stay where they are, and those that joined j open a class.
        for position, member in enumerate(members):
            if slots[position] != n_classes:
                move(classes, partition, member, n_classes)
        partition.n_classes += 1
        classes.refresh(classes.data, class_of_i)
    classes.refresh(classes.data, n_classes)
    classes.refresh(classes.data, n_classes + 1)
