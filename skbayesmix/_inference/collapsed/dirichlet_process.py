"""A Dirichlet process mixture on merged rows, for counts too large to treat one by one.

This is a blocked Gibbs sampler in the manner of Ishwaran and James (2001). It alternates between
the whole random distribution G given the classes, and the reverse:

1. Given classes of sizes n_k, G is an atom for each, drawn from its posterior, plus a fresh
   Dirichlet process (Ferguson, 1973), with weights Dirichlet(n_1, ..., n_K, concentration). The
   fresh part is broken into sticks, with atoms from the prior, until the rest is expected to hold
   ``TRUNCATION`` rows. That rest goes to one last atom, which is the sampler's only approximation.
2. ``renewal`` replaces small atoms, with the allocations summed out.
3. Given G, the counts of each row are multinomial.
"""

import numpy as np

from skbayesmix._inference.collapsed.chain import ClassChain, make_state
from skbayesmix._inference.collapsed.renewal import propose_atoms, swap_bands
from skbayesmix._inference.conditional import sum_rows
from skbayesmix._inference.kernels.allocation import allocate
from skbayesmix._inference.point import Point, new_point
from skbayesmix._inference.target import Target, mix
from skbayesmix._model.model import State
from skbayesmix._numerics.jit import allocating, kernel
from skbayesmix._numerics.linear import dot
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array, Matrix

# Stick-breaking stops when the rest of the stick is expected to hold so many rows.
TRUNCATION = 1e-9
# The number of small classes that a crowded start adds to those of the mode.
_EXTRA_CLASSES = 12
# The expected rows of each such class, as a multiple of the square root of all rows.
_EXTRA_CLASS_SIZE = 0.1


@kernel
@allocating
def _reallocate(
    target: Target, point: Point, allocation: Matrix, rng: np.random.Generator
) -> float:
    """Draw ``allocation`` (n_components, n_rows) given a point, and return the log-likelihood.

    Each component's sufficient statistics under the new allocation are written to the point.
    """
    mix(target.model, point)
    memberships = point.memberships[: point.n_components]
    allocate(memberships, target.counts, np.empty(len(memberships)), allocation, rng)
    sum_rows(target.model.groups[0], point.groups[0], allocation)
    return dot(target.counts, point.log_density)


class ProcessChain(ClassChain):
    """A blocked Gibbs chain for a Dirichlet process, whose state describes the occupied classes."""

    counts: Array  # (n_classes,): the number of rows in each class
    sums: Array  # (n_classes, n_blocks, n_sums): the sufficient statistics of each class

    def start(self, target: Target, mode: State, crowded: bool) -> "ProcessChain":
        """Start the chain by allocating the rows to a finite mixture's mode, and return the chain.

        A ``crowded`` start first adds some small components that are drawn from the prior.
        """
        weights = np.exp(mode.logits[:, 0])
        theta = mode.theta
        if crowded:
            extra_weight = _EXTRA_CLASS_SIZE / np.sqrt(target.counts.sum())
            weights = np.r_[np.full(_EXTRA_CLASSES, extra_weight), weights]
            theta = np.r_[self._draw_prior(target, _EXTRA_CLASSES), theta]
        self._allocate(target, make_state(weights, theta))
        self.scratch = None
        return self

    def _empty_sums(self, target: Target, n_classes: int) -> Array:
        """Return the sufficient statistics of empty classes, (n_classes, n_blocks, n_sums)."""
        family = target.model.groups[0]
        return np.zeros((n_classes, family.n_blocks, family.n_sums))

    def _draw_prior(self, target: Target, n_atoms: int) -> Array:
        """Draw ``theta`` (n_atoms, n_parameters) from the prior."""
        return self.draw_components(target, self._empty_sums(target, n_atoms))

    def _point_at(self, target: Target, state: State) -> Point:
        """Load a state into the chain's workspace, enlarged if needed, and return that point."""
        if self.scratch is None or len(self.scratch.theta) < state.n_components:
            self.scratch = new_point(target.model, state.n_components)
        self.scratch.load(state)
        return self.scratch

    def _allocate(self, target: Target, state: State) -> float:
        """Allocate the rows to a state's components at random, and return its log-likelihood.

        The components that get any rows become the chain's classes.
        """
        point = self._point_at(target, state)
        allocation = np.empty((state.n_components, target.counts.size))
        log_likelihood = _reallocate(target, point, allocation, self.rng)
        counts = allocation.sum(axis=1)
        is_occupied = counts > 0
        self.counts = counts[is_occupied]
        self.sums = point.groups[0].sums[: counts.size][is_occupied]
        return log_likelihood

    def step(self, target: Target) -> float:
        """Draw the random distribution given the classes, renew its small atoms, and reallocate.

        Return the rows' log-likelihood under that distribution.
        """
        masses = self.rng.gamma(np.append(self.counts, self.concentration))
        unseen_mass = masses[-1]
        # In logs, the ends of the sticks form a Poisson process with the concentration as its rate.
        depth = max(0.0, np.log(unseen_mass / TRUNCATION + TINY))
        n_breaks = self.rng.poisson(self.concentration * depth)
        breaks = np.sort(self.rng.uniform(0, depth, n_breaks))
        sticks = -unseen_mass * np.diff(np.exp(-np.r_[0, breaks, np.inf]))
        sums = np.concatenate([self._empty_sums(target, sticks.size), self.sums])
        theta = self.draw_components(target, sums)
        masses, theta = self.renew(target, np.r_[sticks, masses[:-1]] + TINY, theta)
        # Allocating a row's count ends soonest if the largest atoms come last.
        order = np.argsort(masses, kind="stable")
        return self._allocate(target, make_state(masses[order], theta[order]))

    def renew(self, target: Target, masses: Array, theta: Array) -> tuple[Array, Array]:
        """Try to replace the small atoms by fresh ones from the prior; see ``renewal``.

        Take and return the atoms' ``masses`` (n_atoms,) and ``theta`` (n_atoms, n_parameters).
        """
        n_current = len(theta)
        masses, bands = propose_atoms(masses, self.concentration, target.counts.sum(), self.rng)
        present = (np.arange(masses.size) < n_current).astype(np.int64)
        theta = np.concatenate([theta, self._draw_prior(target, masses.size - n_current)])
        point = self._point_at(target, State(np.log(masses)[:, None], theta, np.empty(0)))
        swap_bands(target, point, bands, present, self.concentration, self.rng)
        return masses[present == 1], theta[present == 1]

    def classes(self) -> tuple[Array, Array]:
        """Return the counts and sufficient statistics of the occupied classes and an empty one."""
        return np.append(self.counts, 0.0), np.concatenate([self.sums, 0 * self.sums[:1]])
