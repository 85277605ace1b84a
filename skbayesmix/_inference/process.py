"""A Dirichlet process mixture on merged rows."""

import math

import numpy as np

from skbayesmix._families.hooks import State, statistics
from skbayesmix._inference.classes import ClassChain
from skbayesmix._inference.sweep import allocate
from skbayesmix._inference.target import Point, Target, evaluate, mix
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import kernel
from skbayesmix._numerics.linear import add_scaled, dot, total
from skbayesmix._numerics.random import log_uniform
from skbayesmix._typing import Array

TRUNCATION = 1e-9  # the expected number of rows in the part of the process that is left out
_BANDS = 12
_STIFFNESS = 10.0


@kernel
def _swap_bands(
    target: Target,
    state: State,
    bands: Array,
    present: Array,
    stiffness: float,
    rng: np.random.Generator,
) -> None:
    """In each band, try to exchange the atoms that are present for those that are not."""
    shares, _ = mix(target.model, state)
    size, current = total(target.counts), np.zeros(shares.shape[1])
    mass, value = 0.0, 0.0
    for band in range(-1, _BANDS):  # the first pass only adds up the atoms that are present
        trial, trial_mass, changed = current.copy(), mass, False
        for k in range(bands.size):
            if present[k] if band < 0 else bands[k] == band:
                sign = -1.0 if band >= 0 and present[k] else 1.0
                add_scaled(trial, sign, shares[k])
                trial_mass, changed = trial_mass + sign * math.exp(state.log_weights[k]), True
        if not changed or not trial_mass > 0:
            continue
        logs = np.empty(trial.size)
        for i in range(trial.size):
            logs[i] = log(trial[i]) if trial[i] > 1e-300 else -700.0
        trial_value = dot(target.counts, logs) - stiffness * trial_mass
        trial_value += (_STIFFNESS - size) * math.log(trial_mass)
        if band < 0 or trial_value - value > log_uniform(rng):
            current, mass, value = trial, trial_mass, trial_value
            for k in range(bands.size):
                present[k] ^= band >= 0 and bands[k] == band


@kernel
def _reallocate(target: Target, state: State, rng: np.random.Generator) -> tuple:
    point = evaluate(target, state)
    allocation = allocate(point.memberships, target.counts, rng)
    return allocation, statistics(target.model, state, allocation), point.log_likelihood


class ProcessChain(ClassChain):
    """A Dirichlet process on merged rows, for counts too large to treat one by one.

    It alternates between the whole random distribution given the classes, and the reverse.
    """

    sizes: Array
    sums: Array

    def start(self, target: Target, mode: Point, crowded: bool) -> "ProcessChain":
        """Allocate the rows from a finite mixture's mode, with small extra classes if asked."""
        weights, theta = np.exp(mode.state.log_weights), mode.state.theta
        if crowded:
            no_rows = np.zeros((_BANDS, *_reallocate(target, mode.state, self.rng)[1].shape[1:]))
            weights = np.r_[np.full(_BANDS, 0.1 / np.sqrt(target.counts.sum())), weights]
            theta = np.r_[self.family.draw_components(target.model, no_rows, self.rng), theta]
        self._allocate(target, self._state(weights / weights.sum(), theta))
        return self

    def _allocate(self, target: Target, state: State) -> float:
        allocation, sums, log_likelihood = _reallocate(target, state, self.rng)
        sizes = allocation.sum(axis=1)
        self.sizes, self.sums = sizes[sizes > 0], sums[sizes > 0]
        return log_likelihood

    def step(self, target: Target) -> float:
        """Return the log-likelihood of the random distribution."""
        masses = self.rng.gamma(np.append(self.sizes, self.concentration))
        depth = max(0.0, np.log(masses[-1] / TRUNCATION + 1e-300))
        # In logs, the ends of the sticks form a Poisson process with the concentration as its rate.
        ends = np.sort(self.rng.uniform(0, depth, self.rng.poisson(self.concentration * depth)))
        sticks = -masses[-1] * np.diff(np.exp(-np.r_[0, ends, np.inf]))
        sums = np.concatenate([np.zeros((sticks.size, *self.sums.shape[1:])), self.sums])
        theta = self.family.draw_components(target.model, sums, self.rng)
        masses, theta = self._renew(target, np.r_[sticks, masses[:-1]] + 1e-300, theta)
        order = np.argsort(masses, kind="stable")  # dealing rows ends soonest with the largest last
        return self._allocate(target, self._state(masses[order] / masses.sum(), theta[order]))

    def _state(self, weights: Array, theta: Array) -> State:
        shared = self.family.initial_shared()
        return State(np.log(weights), theta, shared, shared)

    def _renew(self, target: Target, masses: Array, theta: Array) -> tuple[Array, Array]:
        """Propose new atoms from the prior in each band of mass, with the allocations summed out.

        Allocations change a class of n rows by about the root of n a sweep; this replaces it at
        once. Atoms are a Poisson process of rate ``concentration`` in log mass. Their total is
        independent of the weights, so it is given a gamma law close to one, and the bands can stay.
        """
        rate, size = self.concentration, target.counts.sum()
        stiffness = _STIFFNESS + rate
        masses = masses * (self.rng.gamma(stiffness) / stiffness / masses.sum())
        top = np.log(min(0.3, 10 / np.sqrt(size))) - self.rng.random()
        edges = top - np.linspace(np.log(10 * np.sqrt(size)) + 1, 0, _BANDS + 1)
        fresh = np.exp(self.rng.uniform(edges[0], top, self.rng.poisson(rate * (top - edges[0]))))
        no_rows = np.zeros((fresh.size, *self.sums.shape[1:]))
        theta = np.concatenate(
            [theta, self.family.draw_components(target.model, no_rows, self.rng)]
        )
        present = np.arange(len(theta)) < masses.size
        masses = np.r_[masses, fresh]
        bands = np.asarray(np.searchsorted(edges, np.log(masses)) - 1)
        state = self._state(masses, theta)
        _swap_bands(target, state, bands, present, stiffness, self.rng)
        return masses[present], theta[present]

    def classes(self) -> tuple[Array, Array]:
        """Return the last allocation's classes."""
        return np.append(self.sizes, 0.0), np.concatenate([self.sums, 0 * self.sums[:1]])
