"""Draws the allocation of the rows given the parameters.

The copies of a row are independent, so its counts in the components are multinomial, with the
memberships as probabilities. A large count is divided by a chain of conditional binomials.
"""

import numpy as np

from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._numerics.variates import binomial, uniform
from skbayesmix._typing import Array, Matrix, Vector

# Up to this count, drawing a component for each copy of a row is faster than drawing binomials.
_FEW_COPIES = 8


@hot
def allocate(
    memberships: Array,
    counts: Array,
    cumulative: Array,
    allocation: Array,
    rng: np.random.Generator,
) -> None:
    """Divide each row's count among the components by a multinomial draw.

    ``memberships`` (n_components, n_rows) are the probabilities, and ``counts`` (n_rows,) are whole
    numbers. The result is written to ``allocation`` (n_components, n_rows). ``cumulative``
    (n_components,) is scratch.
    """
    n_components, n_rows = memberships.shape
    for i in range(n_rows):
        mass = 0.0
        for k in range(n_components):
            mass += memberships[k, i]
            cumulative[k] = mass
            allocation[k, i] = 0.0
        # While many copies remain, the last open component takes a binomial number of them.
        remaining = int(counts[i])
        last = n_components - 1
        while remaining > _FEW_COPIES and last > 0:
            taken = binomial(remaining, min(memberships[last, i] / cumulative[last], 1.0), rng)
            allocation[last, i] = taken
            remaining -= taken
            last -= 1
        if last == 0:
            allocation[0, i] = remaining
            continue
        # Each other copy picks one of the components up to ``last``, by inversion.
        for _ in range(remaining):
            level = uniform(rng) * cumulative[last]
            chosen = 0
            for k in range(last):
                chosen += 1 if cumulative[k] <= level else 0
            allocation[chosen, i] += 1.0


@kernel
def _allocate(
    memberships: Matrix,
    counts: Vector,
    cumulative: Vector,
    allocation: Matrix,
    rng: np.random.Generator,
) -> None:
    """Let Python call ``allocate``, which writes a multinomial draw to ``allocation``."""
    allocate(memberships, counts, cumulative, allocation, rng)


def draw_allocation(memberships: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Return a multinomial draw of each row's count in each component, (n_components, n_rows).

    ``memberships`` (n_components, n_rows) are the probabilities, and ``counts`` (n_rows,) are whole
    numbers.
    """
    allocation = np.empty(memberships.shape)
    _allocate(memberships, counts, np.empty(len(memberships)), allocation, rng)
    return allocation
