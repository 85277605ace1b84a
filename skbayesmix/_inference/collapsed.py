"""Moves on a partition of the rows, with weights and parameters integrated out.

The occupied classes fill the first slots of the tallies, and the next two slots are empty.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.conjugate import (
    Tallies,
    log_affinity,
    log_predictive,
    log_predictives,
    refresh,
    shift,
)
from skbayesmix._numerics.elementary import exp
from skbayesmix._numerics.jit import as_bool, as_int, borrowing, jitable, kernel
from skbayesmix._numerics.random import log_uniform, random_index
from skbayesmix._numerics.special import softplus
from skbayesmix._typing import Array

SPARE_SLOTS = 2


class Partition(NamedTuple):
    """The class of every individual. A row of count c is c individuals."""

    rows: Array  # (n_individuals,)
    labels: Array  # (n_individuals,)
    n_classes: Array  # (1,), so that kernels can change it
    concentration: float
    n_components: int  # 0 under a Dirichlet process


@borrowing
def _pseudo_count(partition: Partition) -> float:
    """Return what the prior adds to the size of an occupied class."""
    return partition.concentration if partition.n_components else 0.0


@borrowing
def _new_class_weight(partition: Partition, n_classes: int) -> float:
    vacancies = partition.n_components - n_classes if partition.n_components else 1
    return partition.concentration * vacancies


@kernel
def fill(tallies: Tallies, partition: Partition) -> None:
    """Put every individual into empty tallies."""
    for i in range(partition.rows.size):
        shift(tallies, partition.rows[i], partition.labels[i], as_int(1))
    for slot in range(tallies.sizes.size):
        refresh(tallies, slot)


@borrowing
def _move(tallies: Tallies, partition: Partition, i: int, slot: int) -> None:
    shift(tallies, partition.rows[i], partition.labels[i], as_int(-1))
    shift(tallies, partition.rows[i], slot, as_int(1))
    partition.labels[i] = slot


@borrowing
def _move_class(tallies: Tallies, partition: Partition, source: int, slot: int) -> None:
    for i in range(partition.labels.size):
        if partition.labels[i] == source:
            _move(tallies, partition, i, slot)
    refresh(tallies, source)
    refresh(tallies, slot)


@borrowing
def _close(tallies: Tallies, partition: Partition, slot: int) -> None:
    """Fill the gap that an emptied class leaves."""
    partition.n_classes[0] -= 1
    if slot != partition.n_classes[0]:
        _move_class(tallies, partition, partition.n_classes[0], slot)


@kernel
def gibbs_sweep(
    tallies: Tallies, partition: Partition, first: int, score: float, rng: np.random.Generator
) -> tuple[int, float]:
    """Draw the class of each individual from ``first`` on, given all the others.

    It stops early when the slots run out. Return where it stopped, and ``score`` plus the log
    probability of each row given the others.
    """
    buffer, pseudo = np.empty(tallies.sizes.size), _pseudo_count(partition)
    log_mass = math.log(partition.rows.size - 1 + _new_class_weight(partition, as_int(0)))
    for i in range(first, partition.rows.size):
        count, row, own = partition.n_classes[0], partition.rows[i], partition.labels[i]
        if count + SPARE_SLOTS > tallies.sizes.size:
            return i, score
        odds, alone = buffer[: count + 1], tallies.sizes[own] == 1
        log_predictives(tallies, row, odds)
        odds[own] = log_predictive(tallies, row, own, as_bool(True))
        # An individual that is alone already is in the new class.
        fresh = 0.0 if alone else _new_class_weight(partition, count)
        peak = odds[count] if fresh > 0 else odds[0]
        for k in range(count):
            peak = max(peak, odds[k])
        for k in range(count + 1):
            odds[k] = exp(odds[k] - peak)
        mass = 0.0
        for k in range(count):
            weight = tallies.sizes[k] + pseudo
            if k == own:
                weight = _new_class_weight(partition, count - 1) if alone else weight - 1
            mass = odds[k] = mass + weight * odds[k]
        mass += fresh * odds[count]
        score += peak + math.log(mass) - log_mass
        level, chosen = rng.random() * mass, 0
        for k in range(count if fresh > 0 else count - 1):
            chosen += odds[k] <= level
        if chosen != own:
            _move(tallies, partition, i, chosen)
            refresh(tallies, own)
            refresh(tallies, chosen)
            partition.n_classes[0] += chosen == count
            if alone:
                _close(tallies, partition, own)
    return partition.rows.size, score


@borrowing
def _log_split_odds(tallies: Tallies, partition: Partition, slots: tuple, n_merged: int) -> float:
    """Return the log posterior of two classes apart over that of them merged."""
    pseudo = _pseudo_count(partition)
    left, right = tallies.sizes[slots[0]], tallies.sizes[slots[1]]
    value = math.lgamma(left + pseudo) + math.lgamma(right + pseudo)
    value -= math.lgamma(left + right + pseudo) + math.lgamma(1.0 + pseudo)
    value += math.log(_new_class_weight(partition, n_merged))
    return value - log_affinity(tallies, slots[0], slots[1])


@jitable
def _shuffled_members(partition: Partition, i: int, j: int, rng: np.random.Generator) -> Array:
    """Return i, j, and then the rest of their classes in random order."""
    members, size = np.empty(partition.labels.size, dtype=np.int64), 2
    members[0], members[1] = i, j
    for other, label in enumerate(partition.labels):
        if other != i and other != j and label in (partition.labels[i], partition.labels[j]):
            place = 2 + random_index(size - 1, rng)
            members[size] = members[place]
            members[place] = other
            size += 1
    return members[:size]


@jitable
def _deal(
    tallies: Tallies, partition: Partition, members: Array, replay: bool, rng: np.random.Generator
) -> tuple[Array, float]:
    """Deal members one by one into the two spare slots; return their slots and the log chance.

    With ``replay``, they follow their present classes instead of chance.
    """
    spare, pseudo = partition.n_classes[0], _pseudo_count(partition)
    slots, log_chance = np.empty(members.size, dtype=np.int64), 0.0
    for position, member in enumerate(members):
        row, second = partition.rows[member], position == 1
        if position > 1:
            lean = math.log((tallies.sizes[spare + 1] + pseudo) / (tallies.sizes[spare] + pseudo))
            lean += log_predictive(tallies, row, spare + 1, as_bool(False))
            lean -= log_predictive(tallies, row, spare, as_bool(False))
            if replay:
                second = partition.labels[member] == partition.labels[members[1]]
            else:
                second = log_uniform(rng) < -softplus(-lean)
            log_chance -= softplus(-lean if second else lean)
        slots[position] = spare + second
        shift(tallies, row, slots[position], as_int(1))
        refresh(tallies, slots[position])
    return slots, log_chance


@kernel
def split_or_merge(tallies: Tallies, partition: Partition, rng: np.random.Generator) -> None:
    """Pick two individuals, and propose to split their class or to merge their two.

    This is Dahl's sequentially allocated move. It opens classes that single rows cannot.
    """
    size, count = partition.rows.size, partition.n_classes[0]
    if size < 2:
        return
    i = random_index(size, rng)
    j = (i + 1 + random_index(size - 1, rng)) % size
    home, away, threshold = partition.labels[i], partition.labels[j], log_uniform(rng)
    merging, gain = home != away, 0.0
    if merging:
        gain = -_log_split_odds(tallies, partition, (home, away), count - 1)
        if not gain > threshold:  # the chance of dealing them back can only lower the ratio
            return
    elif _new_class_weight(partition, count) == 0:
        return
    members = _shuffled_members(partition, i, j, rng)
    slots, log_chance = _deal(tallies, partition, members, merging, rng)
    if not merging:
        gain = _log_split_odds(tallies, partition, (count, count + 1), count)
    for position, member in enumerate(members):
        shift(tallies, partition.rows[member], slots[position], as_int(-1))
    if merging and gain + log_chance > threshold:
        _move_class(tallies, partition, away, home)
        _close(tallies, partition, away)
    elif not merging and gain - log_chance > threshold:
        for position, member in enumerate(members):
            if slots[position] != count:
                _move(tallies, partition, member, count)
        partition.n_classes[0] += 1
        refresh(tallies, home)
    refresh(tallies, count)
    refresh(tallies, count + 1)
