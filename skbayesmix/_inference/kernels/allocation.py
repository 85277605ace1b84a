"""Draws the allocation of the rows given the parameters.

The copies of a row are independent, so its counts in the components are multinomial, with the
memberships as probabilities. A large count is dealt by a chain of conditional binomials.
"""

import numpy as np

from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._numerics.variates import binomial, uniform
from skbayesmix._typing import Array, Matrix, Vector

_FEW = 8  # up to this count, drawing each copy of a row beats drawing binomials


@hot
def allocate(
    memberships: Array,
    counts: Array,
    cumulative: Array,
    allocation: Array,
    rng: np.random.Generator,
) -> None:
    """Deal out each row's whole count. ``cumulative`` is room for a number per component."""
    n_components, n_rows = memberships.shape
    for i in range(n_rows):
        left, mass = int(counts[i]), 0.0
        for k in range(n_components):
            mass += memberships[k, i]
            cumulative[k], allocation[k, i] = mass, 0.0
        top = n_components - 1
        while left > _FEW and top > 0:
            taken = binomial(left, min(memberships[top, i] / cumulative[top], 1.0), rng)
            allocation[top, i] = taken
            left -= taken
            top -= 1
        if top == 0:
            allocation[0, i] = left
            continue
        for _ in range(left):
            level, chosen = uniform(rng) * cumulative[top], 0
            for k in range(top):
                chosen += cumulative[k] <= level
            allocation[chosen, i] += 1.0


@kernel
def _allocate(
    memberships: Matrix,
    counts: Vector,
    cumulative: Vector,
    allocation: Matrix,
    rng: np.random.Generator,
) -> None:
    allocate(memberships, counts, cumulative, allocation, rng)


def draw_allocation(memberships: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Run ``allocate`` from Python."""
    allocation = np.empty(memberships.shape)
    _allocate(memberships, counts, np.empty(len(memberships)), allocation, rng)
    return allocation
