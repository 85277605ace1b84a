"""Builds a stand-in from some states, and checks it against all rows at others."""

import functools

import numpy as np
from scipy.special import log_softmax

from skbayesmix._inference.adaptation.repeats import row_costs
from skbayesmix._inference.draws import (
    Draws,
    concatenate,
    from_states,
    from_vectors,
    log_densities,
    thinned,
)
from skbayesmix._inference.optimize.laplace import Mode, describe_mode
from skbayesmix._inference.optimize.modes import conditional_scales, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.point_estimates import MAXIMUM_TOLERANCE
from skbayesmix._inference.search.local_optima import LocalOptimum
from skbayesmix._inference.starts import draw_starts
from skbayesmix._inference.surrogate.choosing import choose
from skbayesmix._inference.surrogate.divergences import STEADY_ROWS, Divergences
from skbayesmix._inference.surrogate.summarised import PART_COST, settle
from skbayesmix._inference.surrogate.terms import Terms
from skbayesmix._inference.target import TRACE_OF_PRIOR, Problem, Target
from skbayesmix._model.rows import Rows
from skbayesmix._typing import Array, Parameters

TOLERANCE = 0.1  # the sd of the log-likelihood's error over the states checked
_N_STATES = 16  # to build from, and to check at
_SCREENING_STATES = 3  # enough to show which rows are certain, if all classes are steady
_CLEARLY_WITHIN = 0.4  # an sd of eight errors is below this share of the true one once in 100
_LOST = 2.0  # the error at a draw that shows the stand-in's fault, not where the posterior lies
_ROWS_GOAL, _NODES_GOAL = 0.6 * TOLERANCE, 0.25 * TOLERANCE
_MOST_COST = 0.7  # as a share of that of all rows
# Rough nanoseconds: of the cheapest pass that is worth replacing, and to find one part's nodes.
_LEAST_PASS, _BUILDING_COST = 15e3, 3e6
_USUAL_NODES, _PASSES = 64, 3  # of a part, and in an iteration
_TRIAL_SHARE = 0.5  # of a run's cost, that the check of a trial run may have
_MANY_ROWS, _LOST_AT_MAXIMUM = 15, 5 * TOLERANCE


def is_promising(exact: Problem, target: Target, n_components: int, n_iterations: int) -> bool:
    """Tell if a stand-in could repay its building, were all rows settled."""
    n_rows, cost = target.counts.size, n_components * sum(row_costs(exact))
    n_parts = n_components * sum(
        own.n_blocks if not own.has_sufficient_sums else own.intervals.n_blocks
        for own in target.model.groups
    )
    of_nodes = cost * min(1 / n_components, _USUAL_NODES / n_rows) * (n_parts > 0)
    saving = _MOST_COST * cost - n_parts * PART_COST - of_nodes
    is_plain = target.model.weights.n_terms == 1 and exact.power == 1
    return (
        is_plain
        and cost > _LEAST_PASS
        and _PASSES * saving * n_iterations > n_parts * _BUILDING_COST
    )


class Surrogate:
    """The stand-in around a mode. Once built, it serves a sampler as a ``ModeSearch`` does."""

    problem: Problem
    target: Target

    def __init__(
        self, exact: Problem, objective: Objective, top: LocalOptimum, rng: np.random.Generator
    ) -> None:
        self.exact, self.top, self.rng, self._compiled = exact, top, rng, objective.target.model
        point = top.point
        scales = conditional_scales(exact.model, objective, point.state)
        self.rough_mode = Mode(point.state, point.log_posterior, scales, None, top.log_mass)
        self.divergences = Divergences(exact, point, scales)
        # At first, states are spread as the posterior would be were the allocations known.
        offsets = scales * rng.standard_normal((_N_STATES, scales.size))
        self._states = from_vectors(point.state.vector() + offsets, point.state)
        self._states.logits[...] = log_softmax(self._states.logits, axis=1)
        self._cost = point.state.n_components * sum(row_costs(exact))
        self._fewest_rows = self.divergences.sizes.min()
        self._is_steady = self._fewest_rows >= STEADY_ROWS

    def build(self, strictness: float) -> bool:
        """Fit the stand-in to the states, and tell if it costs enough less than all rows."""
        (values, counts), state, states = self.exact.rows, self.rough_mode.state, self._states
        n_first = _SCREENING_STATES if self._is_steady else states.size
        divergences, levels = self.divergences.at(states, n_first)
        row_cost, goal = self._cost / counts.size, _ROWS_GOAL / strictness
        choice = choose(self.divergences, divergences, states, goal, row_cost, self.rng)
        del divergences
        if (cost := choice.cost(row_cost)) > _MOST_COST * self._cost:
            return False
        allocation = self.divergences.memberships()
        allocation *= counts
        allocation[:, choice.rows] = 0.0
        terms = Terms(
            sizes=allocation.sum(axis=1),
            constant=0.0,
            order=np.arange(state.n_components, dtype=np.int64),
            centre=state.vector()[: len(choice.matrix)],
            matrix=choice.matrix,
            extras=choice.extras,
            extra_allocation=self.divergences.memberships(choice.rows[: choice.extras.size])
            * choice.extras,
        )
        goal = _NODES_GOAL / strictness
        summarised = settle(self.exact, self._compiled, allocation, terms, states, goal)
        rows = Rows(values[choice.rows], counts[choice.rows])
        self.problem = self.exact._replace(rows=rows, summarised=summarised)
        self.target = self.problem.target()
        self.objective = functools.cache(functools.partial(Objective, self.target))
        objective = self.objective(len(allocation))
        found = [objective.evaluate(states.state(s)).log_likelihood for s in range(n_first)]
        terms.constant = float(np.median(levels - found))
        self._modes: list[Mode] = []
        self._own_cost = cost + len(allocation) * summarised.cost
        return bool(self._own_cost <= _MOST_COST * self._cost)

    def modes(self) -> list[Mode]:
        """Return the one mode."""
        if not self._modes:
            objective = self.objective(self.rough_mode.state.n_components)
            point = objective.evaluate(self.rough_mode.state)
            self._modes = [describe_mode(self.problem, objective, point, self.top.log_mass)]
        return self._modes

    def likelihood_maximum(self) -> Parameters | None:
        """Return it as a single draw, unless it may lie where the stand-in does not hold.

        It does if a component can starve, and may if a parameter's maximum is on a bound.
        """
        if self._fewest_rows < _MANY_ROWS:
            return None
        model, state = self.problem.model.without_prior(), self.rough_mode.state
        target = self.problem._replace(model=model).target(TRACE_OF_PRIOR)
        point = optimize(model, Objective(target, state.n_components), state, MAXIMUM_TOLERANCE)
        draw = from_states([point.state])
        (error,) = point.log_likelihood - _log_likelihoods(self.exact, draw)
        return draw.named(model) if abs(error) < _LOST_AT_MAXIMUM else None

    def _extremes(self, chains: list[Draws]) -> list[Draws]:
        """Return the highest and the farthest draw. Far out, a remainder may rise without limit."""
        picks = [_with_most(chains, [chain.log_likelihood for chain in chains])]
        if (centre := self.target.surrogate.data.centre).size:
            offsets = ((chain.vectors() - centre) / self.rough_mode.scales for chain in chains)
            picks.append(_with_most(chains, [np.square(each).sum(axis=1) for each in offsets]))
        return picks

    def deserves_trial(self, n_iterations: int) -> bool:
        """Tell if a check costs little beside the run that it may save."""
        return _N_STATES * self._cost < _TRIAL_SHARE * n_iterations * _PASSES * self._own_cost

    def _errors(self, draws: Draws) -> Array:
        return draws.log_likelihood - _log_likelihoods(self.exact, draws)

    def holds_for(self, chains: list[Draws], margin: float) -> bool:
        """Tell if some of the chains' draws are within a share of the tolerance.

        If so, the mean error, which only the evidence depends on, is taken off the draws and the
        target. If not, they become the states of the next build.
        """
        usual = thinned(chains, _N_STATES)
        half, rest = usual.take(slice(0, None, 2)), usual.take(slice(1, None, 2))
        checked = self._errors(concatenate([half, *self._extremes(chains)]))
        errors, extreme = np.split(checked, [half.size])
        if not (self._is_steady and errors.std() <= _CLEARLY_WITHIN * margin * TOLERANCE):
            errors = np.r_[errors, self._errors(rest)]
        none_is_lost = np.all(np.abs(extreme - errors.mean()) < _LOST)
        if not (errors.std() <= margin * TOLERANCE and none_is_lost):
            draws, self._is_steady = concatenate([half, rest]), False
            kept = [draws.state(s) for s in np.flatnonzero(np.abs(errors) < _LOST).tolist()]
            generators = [self.rng] * (_N_STATES - len(kept))
            self._states = from_states(
                kept + draw_starts(self.objective, self.modes(), generators, 1.0)
            )
            return False
        self.target.surrogate.data.constant -= errors.mean()
        for chain in chains:
            chain.log_likelihood[...] -= errors.mean()
            chain.log_posterior[...] -= errors.mean()
        return True


def _log_likelihoods(exact: Problem, states: Draws) -> Array:
    each = [
        np.einsum("sn,n->s", log_densities(target.model, states), target.counts)
        for _, target in exact.in_batches()
    ]
    return np.asarray(np.sum(each, axis=0))


def _with_most(chains: list[Draws], values: list[Array]) -> Draws:
    chain, index = np.unravel_index(np.argmax(values), np.shape(values))
    return chains[chain].take([index])
