"""Chooses a stand-in's open rows from some states, and checks it against all rows at others."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from skbayesmix._inference.draws import Draws, from_vectors, thinned
from skbayesmix._inference.optimisation.laplace import Mode, describe_mode
from skbayesmix._inference.optimisation.modes import conditional_scales
from skbayesmix._inference.optimisation.objective import Objective
from skbayesmix._inference.optimisation.search import End
from skbayesmix._inference.rows import Rows
from skbayesmix._inference.stand_in.divergences import Divergences
from skbayesmix._inference.stand_in.settled import MATRIX_COST, PART_COST, settle
from skbayesmix._inference.stand_in.terms import Terms
from skbayesmix._inference.target import Problem, Target
from skbayesmix._inference.warmup.repeats import row_costs
from skbayesmix._numerics.random import systematic_sample
from skbayesmix._typing import Array

TOLERANCE = 0.1  # the sd of the log-likelihood's error over the states checked
N_STATES = 16  # to build from, and to check at
_ROWS_GOAL, _NODES_GOAL = 0.6 * TOLERANCE, 0.25 * TOLERANCE
_MOST_COUPLED = 1000  # parameters of a matrix
_FEW_OPEN, _NEGLIGIBLE = 64, 1e-6  # so many rows stay open unless their divergence is negligible
_FEWEST_SAMPLED = 200
_BY_UNCERTAINTY = 0.5  # what that adds to a row's residual, which a few states may underrate
_BISECTIONS, _LOG_RANGE = 16, 40.0
_MOST_COST = 0.7  # as a share of that of all rows
# Rough nanoseconds: of the cheapest pass that is worth replacing, and to find one part's nodes.
_LEAST_PASS, _BUILDING_COST = 15e3, 3e6
_USUAL_NODES = 64
_MANY_ROWS = 15


def is_promising(exact: Problem, target: Target, n_components: int, n_iterations: int) -> bool:
    """Tell if a stand-in could repay its building, were all rows settled."""
    n_rows, cost = target.counts.size, n_components * sum(row_costs(exact))
    n_parts = n_components * sum(
        own.n_blocks if not own.has_sufficient_sums else own.cells.n_blocks
        for own in target.model.groups
    )
    of_nodes = cost * min(1 / n_components, _USUAL_NODES / n_rows) * (n_parts > 0)
    saving = _MOST_COST * cost - n_parts * PART_COST - of_nodes
    is_plain = target.model.weights.n_terms == 1 and exact.power == 1
    return is_plain and cost > _LEAST_PASS and saving * n_iterations > n_parts * _BUILDING_COST


def _most_divergent(sizes: Array, goal: float) -> Array:
    """Return the rows without which the sizes add up to at most the goal, and at least one."""
    order = np.argsort(sizes, kind="stable")
    n_open = sizes.size - np.searchsorted(np.cumsum(sizes[order]), goal)
    n_open = max(n_open, min(np.count_nonzero(sizes > _NEGLIGIBLE), _FEW_OPEN), 1)
    return np.sort(order[-n_open:])


def _chances(sizes: Array, goal: float) -> Array:
    """Return the least chances of being sampled for which the estimated sum has the sd ``goal``."""
    level, reach = np.log(sizes.max()), _LOG_RANGE
    for _ in range(_BISECTIONS):
        reach /= 2
        variance = sizes @ np.maximum(np.exp(level) - sizes, 0.0)
        level += reach if variance < goal**2 else -reach
    return np.minimum(sizes / min(np.exp(level), sizes.sum() / _FEWEST_SAMPLED), 1.0)


class _Choice(NamedTuple):
    """The open rows. With a remainder, also its extras and its matrix; see ``terms``."""

    rows: Array
    extras: Array = np.empty(0)
    matrix: Array = np.empty((0, 0))

    def cost(self, row_cost: float) -> float:
        return self.rows.size * row_cost + MATRIX_COST * self.matrix.size


class StandIn:
    """The stand-in around a mode. Once built, it serves a sampler as a ``Survey`` does."""

    problem: Problem
    target: Target

    def __init__(
        self, exact: Problem, objective: Objective, top: End, rng: np.random.Generator
    ) -> None:
        self.exact, self.top, self.rng, self._objective = exact, top, rng, objective
        point = top.point
        scales = conditional_scales(exact.model, objective, point.state)
        self.rough_mode = Mode(point.state, point.log_posterior, scales, None, top.log_mass)
        self.divergences = Divergences(exact, objective, point, scales)
        self._cost = point.state.n_components * sum(row_costs(exact))

    @property
    def is_well_filled(self) -> bool:
        """Whether every component has so many rows that the likelihood's maximum is close by."""
        return bool((self.divergences.memberships @ self.exact.rows.counts).min() >= _MANY_ROWS)

    def _sample_rows(self, values: Array, states: Draws, goal: float) -> _Choice:
        divergences, counts = self.divergences, self.exact.rows.counts
        doubts = np.sqrt(divergences.uncertainties())
        unsure = np.flatnonzero(doubts)
        matrix, quadratic = divergences.missing_information(unsure, counts[unsure], states)
        values[:, unsure] -= quadratic
        sizes = counts * np.sqrt(np.einsum("sn,sn->n", values, values) / states.size)
        if unsure.size:
            sizes = np.hypot(
                sizes, counts * doubts * _BY_UNCERTAINTY * sizes.sum() / (counts @ doubts)
            )
        chances = _chances(sizes, goal)
        rows = systematic_sample(chances, self.rng.random())
        weights = counts[rows] / chances[rows]
        matrix -= divergences.missing_information(rows, weights, states)[0]
        return _Choice(rows, weights - counts[rows], matrix)

    def _choose(self, values: Array, states: Draws, goal: float) -> _Choice:
        """Return the cheaper of the most divergent rows, and a sample with a remainder."""
        counts, dimension = self.exact.rows.counts, self.rough_mode.scales.size
        plain = _Choice(_most_divergent(counts * values.mean(axis=0), goal))
        row_cost = self._cost / counts.size
        least = _FEWEST_SAMPLED * row_cost + MATRIX_COST * dimension**2
        # With a remainder, each move is dearer, and a sweep may be refused.
        if dimension > _MOST_COUPLED or plain.cost(row_cost) <= 2 * least:
            return plain
        sampled = self._sample_rows(values, states, goal)
        return sampled if 2 * sampled.cost(row_cost) < plain.cost(row_cost) else plain

    def build(self, states: Draws, strictness: float = 1.0) -> bool:
        """Fit the stand-in to some states, and tell if it costs enough less than all rows."""
        (values, counts), state = self.exact.rows, self.rough_mode.state
        divergences, levels = self.divergences.at(states)
        choice = self._choose(divergences, states, _ROWS_GOAL / strictness)
        del divergences
        if (cost := choice.cost(self._cost / counts.size)) > _MOST_COST * self._cost:
            return False
        allocation = self.divergences.memberships * counts
        allocation[:, choice.rows] = 0.0
        terms = Terms(
            sizes=allocation.sum(axis=1),
            constant=0.0,
            order=np.arange(state.n_components, dtype=np.int64),
            centre=state.vector()[: len(choice.matrix)],
            matrix=choice.matrix,
            extras=choice.extras,
            extra_allocation=np.ascontiguousarray(
                self.divergences.memberships[:, choice.rows[: choice.extras.size]] * choice.extras
            ),
        )
        goal = _NODES_GOAL / strictness
        settled = settle(self.exact, self._objective, allocation, terms, states, goal)
        rows = Rows(values[choice.rows], counts[choice.rows])
        self.problem = self.exact._replace(rows=rows, settled=settled)
        self.target = self.problem.target()
        self.objective = functools.cache(functools.partial(Objective, self.target))
        terms.constant = float(
            np.median(levels - _log_likelihoods(self.objective(len(allocation)), states))
        )
        self._modes: list[Mode] = []
        return bool(cost + len(allocation) * settled.cost <= _MOST_COST * self._cost)

    def modes(self) -> list[Mode]:
        """Return the one mode."""
        if not self._modes:
            objective = self.objective(self.rough_mode.state.n_components)
            point = objective.evaluate(self.rough_mode.state)
            self._modes = [describe_mode(self.problem, objective, point, self.top.log_mass)]
        return self._modes

    def guess_states(self) -> Draws:
        """Return states that are spread as the posterior would be were the allocations known."""
        state, scales = self.rough_mode.state, self.rough_mode.scales
        offsets = scales * self.rng.standard_normal((N_STATES, scales.size))
        states = from_vectors(state.vector() + offsets, state)
        states.logits[...] = log_softmax(states.logits, axis=1)
        return states

    def holds_for(self, chains: list[Draws], margin: float) -> bool:
        """Tell if some of the chains' draws are within a share of the tolerance.

        The mean error, which only the evidence depends on, is taken off the draws and the target.
        """
        draws = thinned(chains, N_STATES)
        errors = draws.log_likelihood - _log_likelihoods(self._objective, draws)
        if not errors.std() <= margin * TOLERANCE:
            return False
        self.target.stand_in.data.constant -= errors.mean()
        for chain in chains:
            chain.log_likelihood[...] -= errors.mean()
            chain.log_posterior[...] -= errors.mean()
        return True


def _log_likelihoods(objective: Objective, states: Draws) -> Array:
    return np.array([objective.log_likelihood(states.state(s)) for s in range(states.size)])
