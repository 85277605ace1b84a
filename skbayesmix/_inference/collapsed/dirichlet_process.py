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

TRUNCATION = 1e-9
# A crowded start has this many extra classes, each of this many times the root of all rows.
_EXTRA_CLASSES, _EXTRA_SIZE = 12, 0.1


@kernel
@allocating
def _reallocate(
    target: Target, point: Point, allocation: Matrix, rng: np.random.Generator
) -> float:
    """Draw the allocation, sum each class's rows, and return the log-likelihood."""
    mix(target.model, point)
    memberships = point.memberships[: point.n_components]
    allocate(memberships, target.counts, np.empty(len(memberships)), allocation, rng)
    sum_rows(target.model.groups[0], point.groups[0], allocation)
    return dot(target.counts, point.log_density)


class ProcessChain(ClassChain):
    """The chain's state is the size and the sums of each occupied class."""

    sizes: Array
    sums: Array

    def start(self, target: Target, mode: State, crowded: bool) -> "ProcessChain":
        """Allocate the rows from a finite mixture's mode, with small extra classes if asked."""
        weights, theta = np.exp(mode.logits[:, 0]), mode.theta
        if crowded:
            extra = np.full(_EXTRA_CLASSES, _EXTRA_SIZE / np.sqrt(target.counts.sum()))
            weights = np.r_[extra, weights]
            theta = np.r_[self._draw_prior(target, extra.size), theta]
        self._allocate(target, make_state(weights, theta))
        self.scratch = None
        return self

    def _no_rows(self, target: Target, size: int) -> Array:
        family = target.model.groups[0]
        return np.zeros((size, family.n_blocks, family.n_sums))

    def _draw_prior(self, target: Target, size: int) -> Array:
        return self.draw_components(target, self._no_rows(target, size))

    def _point_at(self, target: Target, state: State) -> Point:
        if self.scratch is None or len(self.scratch.theta) < state.n_components:
            self.scratch = new_point(target.model, state.n_components)
        self.scratch.load(state)
        return self.scratch

    def _allocate(self, target: Target, state: State) -> float:
        point = self._point_at(target, state)
        allocation = np.empty((state.n_components, target.counts.size))
        log_likelihood = _reallocate(target, point, allocation, self.rng)
        sizes = allocation.sum(axis=1)
        self.sizes, self.sums = sizes[sizes > 0], point.groups[0].sums[: sizes.size][sizes > 0]
        return log_likelihood

    def step(self, target: Target) -> float:
        """Return the log-likelihood of the random distribution."""
        masses = self.rng.gamma(np.append(self.sizes, self.concentration))
        depth = max(0.0, np.log(masses[-1] / TRUNCATION + TINY))
        # In logs, the ends of the sticks form a Poisson process with the concentration as its rate.
        ends = np.sort(self.rng.uniform(0, depth, self.rng.poisson(self.concentration * depth)))
        sticks = -masses[-1] * np.diff(np.exp(-np.r_[0, ends, np.inf]))
        sums = np.concatenate([self._no_rows(target, sticks.size), self.sums])
        theta = self.draw_components(target, sums)
        masses, theta = self.renew(target, np.r_[sticks, masses[:-1]] + TINY, theta)
        order = np.argsort(masses, kind="stable")  # dealing rows ends soonest with the largest last
        return self._allocate(target, make_state(masses[order], theta[order]))

    def renew(self, target: Target, masses: Array, theta: Array) -> tuple[Array, Array]:
        """Return the atoms after a move of ``renewal``."""
        masses, bands = propose_atoms(masses, self.concentration, target.counts.sum(), self.rng)
        present = (np.arange(masses.size) < len(theta)).astype(np.int64)
        theta = np.concatenate([theta, self._draw_prior(target, masses.size - len(theta))])
        point = self._point_at(target, State(np.log(masses)[:, None], theta, np.empty(0)))
        swap_bands(target, point, bands, present, self.concentration, self.rng)
        return masses[present == 1], theta[present == 1]

    def classes(self) -> tuple[Array, Array]:
        """Return the last allocation's classes."""
        return np.append(self.sizes, 0.0), np.concatenate([self.sums, 0 * self.sums[:1]])
