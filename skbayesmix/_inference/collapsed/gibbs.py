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
    """Draw the class of each individual from number ``first`` on, given all other individuals.

    ``classes`` and ``partition`` are updated in place. The sweep stops early if ``classes`` runs
    out of spare slots. Return the first individual that was not visited, and ``fit`` plus the log
    probability of each visited individual's row given the other rows.
    """
    workspace = np.empty(classes.sizes.size)
    pseudo_count = partition.pseudo_count
    log_prior_total = math.log(partition.rows.size - 1 + math.exp(log_new_weight(partition, 0)))
    for i in range(first, partition.rows.size):
        n_classes = partition.n_classes
        if n_classes + SPARE_SLOTS > classes.sizes.size:
            return i, fit
        row = partition.rows[i]
        current = partition.labels[i]
        is_alone = classes.sizes[current] == 1

        # The row's log predictive density in each class without this individual, and in a new one.
        odds = workspace[: n_classes + 1]
        classes.log_predictives(classes.data, row, odds)
        odds[current] = classes.log_predictive(classes.data, row, current, True)
        n_choices = n_classes
        if is_alone:  # the individual's own class then serves as the new class
            odds[current] += log_new_weight(partition, n_classes - 1)
        else:
            log_new = log_new_weight(partition, n_classes)
            odds[n_classes] += log_new
            if log_new > -np.inf:
                n_choices += 1

        # Multiply by the classes' prior weights, and leave the cumulative sums in ``odds``.
        peak = odds[0]
        for k in range(1, n_choices):
            peak = max(peak, odds[k])
        for k in range(n_choices):
            odds[k] = exp(odds[k] - peak)
        mass = 0.0
        for k in range(n_classes):
            weight = classes.sizes[k] + pseudo_count
            if k == current:
                weight = 1.0 if is_alone else weight - 1
            mass += weight * odds[k]
            odds[k] = mass
        if n_choices > n_classes:
            mass += odds[n_classes]
        fit += peak + math.log(mass) - log_prior_total

        level = uniform(rng) * mass
        chosen = 0
        for k in range(n_choices - 1):
            chosen += 1 if odds[k] <= level else 0
        if chosen != current:
            move(classes, partition, i, chosen)
            classes.refresh(classes.data, current)
            classes.refresh(classes.data, chosen)
            if chosen == n_classes:
                partition.n_classes += 1
            if is_alone:
                close(classes, partition, current)
    return partition.rows.size, fit
