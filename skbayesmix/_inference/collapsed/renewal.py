"""Replaces the small atoms of a Dirichlet process, with the allocations summed out.

Allocating changes a class of n rows by about the root of n in a sweep, so small classes would come
and go slowly. This move replaces them at once.

A Dirichlet process of concentration a is a normalised gamma process (Ferguson, 1973): its atoms'
masses m are a Poisson process of intensity a exp(-m) / m. Their total T is independent of the
weights, so T may be given any distribution. A Gamma(a + s, rate a + s) keeps it near one.
Relative to a Poisson process of rate a in log mass, with parameters from the prior, the posterior
density of the atoms is then

    T^s exp(-(a + s) T)  prod over rows of (sum over atoms of m f(row) / T) ^ count.

The range of small masses is cut into bands, whatever the state. For each band in turn, the atoms in
it are exchanged for a fresh draw from that Poisson process. This is an independence proposal from
the reference measure, so it is accepted by the ratio of the densities above.
"""

import math

import numpy as np

from skbayesmix._inference.point import Point
from skbayesmix._inference.target import Target, mix
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._numerics.linear import add_scaled, dot, fill, total
from skbayesmix._numerics.variates import log_uniform
from skbayesmix._typing import Array, IntVector

# The bands are narrow enough that most hold at most one atom, whose exchange is often accepted.
_N_BANDS = 12
# The s of the equations above. The total mass then varies by a third, so fixed bands stay in place.
_STIFFNESS = 10.0
# The bands reach from about one row up to this many times the square root of all rows.
_LARGEST_SIZE = 10.0
# No band reaches above this mass, however few the rows are.
_LARGEST_MASS = 0.3


def propose_atoms(
    masses: Array, concentration: float, n_rows: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a new total for the atoms' ``masses`` (n_atoms,), and draw fresh small masses.

    Return the rescaled masses followed by the fresh ones, and the band of each mass. A mass below
    all bands gets the band -1, and one above them gets ``_N_BANDS``.
    """
    shape = _STIFFNESS + concentration
    masses = masses * (rng.gamma(shape) / shape / masses.sum())
    # The bands shift at random by up to a factor of e, so that no mass is always on an edge.
    log_highest = np.log(min(_LARGEST_MASS, _LARGEST_SIZE / np.sqrt(n_rows))) - rng.random()
    log_range = np.log(_LARGEST_SIZE * np.sqrt(n_rows)) + 1
    edges = log_highest - np.linspace(log_range, 0, _N_BANDS + 1)
    n_fresh = rng.poisson(concentration * (log_highest - edges[0]))
    masses = np.r_[masses, np.exp(rng.uniform(edges[0], log_highest, n_fresh))]
    return masses, np.asarray(np.searchsorted(edges, np.log(masses)) - 1, dtype=np.int64)


@kernel
@allocating
@hot
def swap_bands(
    target: Target,
    point: Point,
    bands: IntVector,
    present: IntVector,
    concentration: float,
    rng: np.random.Generator,
) -> None:
    """In each band of masses, propose to exchange the present atoms for the absent ones.

    ``point`` holds all atoms, with their log masses as logits, and ``bands`` (n_atoms,) gives the
    band of each. ``present`` (n_atoms,) is one for the atoms of the current distribution and zero
    for the proposed atoms. It is flipped in place in each band whose Metropolis step accepts.
    """
    mix(target.model, point)
    n_rows = total(target.counts)
    # Each row's density under some atoms, relative to its density under all atoms.
    density = np.empty(target.counts.size)
    log_posterior = 0.0
    for band in range(-1, _N_BANDS):
        is_exchange = band >= 0  # the first pass only evaluates the atoms that are present
        has_atoms = False
        for k in range(bands.size):
            if bands[k] == band:
                has_atoms = True
        if is_exchange and not has_atoms:
            continue
        # The sum starts afresh, since subtracting atoms could leave nothing but rounding error.
        fill(density, 0.0)
        mass = 0.0
        for k in range(bands.size):
            is_included = present[k] == 1
            if is_exchange and bands[k] == band:
                is_included = not is_included
            if is_included:
                add_scaled(density, 1.0, point.memberships[k])
                mass += math.exp(point.logits[k, 0])
        if mass == 0:
            continue
        for i in range(density.size):
            density[i] = log(density[i])
        proposed = dot(target.counts, density) - (_STIFFNESS + concentration) * mass
        proposed += (_STIFFNESS - n_rows) * math.log(mass)
        if not is_exchange:
            log_posterior = proposed
        elif proposed - log_posterior > log_uniform(rng):
            log_posterior = proposed
            for k in range(bands.size):
                if bands[k] == band:
                    present[k] = 1 - present[k]
