"""The collapsed Gibbs sweep: Algorithm 3 of Neal (2000).

With the weights and the parameters integrated out, each individual in turn draws its class from

    p(class | the rest)  ~  prior of the class  *  p(its row | the class's other rows),

where a new class has no other rows. Each draw is from an exact conditional of the posterior of the
partition, so the sweep keeps that posterior. The priors are those of ``partition``.
"""

import math

import numpy as np

from skbayesmix._inference.collapsed.partition import (
    SPARE_SLOTS,
    Partition,
    close,
    log_new_weight,
    move,
)
from skbayesmix._model.families.conjugate import ClassStatistics
from skbayesmix._numerics.elementary import exp
from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._numerics.variates import uniform


@kernel
@allocating
@hot
def collapsed_sweep(
    classes: ClassStatistics,
    partition: Partition,
    first: int,
    fit: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Draw the class of each individual from ``first`` on, given all the others.

    It stops early when the slots run out. Return where it stopped, and ``fit`` plus the log
    probability of each row given the others.
    """
    buffer, pseudo = np.empty(classes.sizes.size), partition.pseudo_count
    log_mass = math.log(partition.rows.size - 1 + math.exp(log_new_weight(partition, 0)))
    for i in range(first, partition.rows.size):
        count, row, own = partition.n_classes, partition.rows[i], partition.labels[i]
        if count + SPARE_SLOTS > classes.sizes.size:
            return i, fit
        odds, alone = buffer[: count + 1], classes.sizes[own] == 1
        classes.log_predictives(classes.data, row, odds)
        odds[own] = classes.log_predictive(classes.data, row, own, True)
        # An individual that is alone already is in the new class.
        log_fresh = log_new_weight(partition, count - alone)
        n_choices = count + (not alone and log_fresh > -np.inf)
        odds[own if alone else count] += log_fresh
        peak = odds[0]
        for k in range(1, n_choices):
            peak = max(peak, odds[k])
        for k in range(n_choices):
            odds[k] = exp(odds[k] - peak)
        mass = 0.0
        for k in range(count):
            weight = classes.sizes[k] + pseudo
            if k == own:
                weight = 1.0 if alone else weight - 1
            mass = odds[k] = mass + weight * odds[k]
        mass += odds[count] if n_choices > count else 0.0
        fit += peak + math.log(mass) - log_mass
        level, chosen = uniform(rng) * mass, 0
        for k in range(n_choices - 1):
            chosen += odds[k] <= level
        if chosen != own:
            move(classes, partition, i, chosen)
            classes.refresh(classes.data, own)
            classes.refresh(classes.data, chosen)
            partition.n_classes += chosen == count
            if alone:
                close(classes, partition, own)
    return partition.rows.size, fit
