"""Builds a surrogate likelihood from some states, and checks it against all rows at others."""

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
from skbayesmix._inference.optimize.modes import MAXIMUM_TOLERANCE, conditional_scales, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.plan import (
    MAX_COST_SHARE,
    MIN_PASS_COST,
    MIN_ROWS_FOR_MAXIMUM,
    STEADY_ROWS,
    TRIAL_SHARE,
)
from skbayesmix._inference.search.local_optima import LocalOptimum
from skbayesmix._inference.starts import draw_starts
from skbayesmix._inference.surrogate.choosing import choose_exact_rows
from skbayesmix._inference.surrogate.divergences import Divergences
from skbayesmix._inference.surrogate.summarised import PART_COST, summarise_rows
from skbayesmix._inference.surrogate.terms import Terms
from skbayesmix._inference.target import TRACE_OF_PRIOR, Problem, Target
from skbayesmix._model.rows import Rows
from skbayesmix._typing import Array, Parameters

# The allowed sd of the surrogate log-likelihood's error, over the states that are checked.
TOLERANCE = 0.1
# The number of states that a surrogate is built from, and the number that it is checked at.
_N_STATES = 16
# So many states show which rows have a certain component, if all components have many rows.
_SCREENING_STATES = 3
# The check may stop halfway if the sd is below this share of the tolerance. The sd of eight errors
# is below this share of their true sd only once in 100 times.
_CLEARLY_WITHIN = 0.4
# An error this large shows that a draw reflects a fault of the surrogate, and not the posterior.
_GROSS_ERROR = 2.0
# The sd of the error that the choice of exact rows aims for.
_ROWS_GOAL = 0.6 * TOLERANCE
# The sd of the error that the nodes of all parts together aim for.
_NODES_GOAL = 0.25 * TOLERANCE
# The rough nanoseconds that it takes to find the nodes of one part.
_BUILDING_COST = 3e6
# The number of nodes that a part is assumed to have before it is built.
_USUAL_NODES = 64
# The rough number of evaluations of the likelihood in one iteration of the sampler.
_PASSES_PER_ITERATION = 3
# The maximum found on the surrogate is discarded if the log-likelihood's error there reaches this.
_MAX_ERROR_AT_MAXIMUM = 5 * TOLERANCE


def is_promising(exact: Problem, target: Target, n_components: int, n_iterations: int) -> bool:
    """Return whether a surrogate could save more time than it takes to build.

    The estimate is for the best case, in which all rows are summarised. ``exact`` is the problem
    with all rows, ``target`` is its compiled form, and ``n_iterations`` counts all chains. Weights
    that depend on covariates and tempered likelihoods never get a surrogate.
    """
    if target.model.weights.n_terms != 1 or exact.power != 1:
        return False
    exact_cost = n_components * sum(row_costs(exact))
    n_parts = n_components * sum(
        group.intervals.n_blocks if group.has_sufficient_sums else group.n_blocks
        for group in target.model.groups
    )
    nodes_cost = 0.0
    if n_parts > 0:
        nodes_cost = exact_cost * min(1 / n_components, _USUAL_NODES / target.counts.size)
    saving_per_pass = MAX_COST_SHARE * exact_cost - n_parts * PART_COST - nodes_cost
    saving = _PASSES_PER_ITERATION * saving_per_pass * n_iterations
    return exact_cost > MIN_PASS_COST and saving > n_parts * _BUILDING_COST


class Surrogate:
    """The surrogate likelihood around one mode.

    After ``build``, it offers the sampler what a ``ModeSearch`` does: ``problem``, ``target``,
    ``objective`` and ``modes``.
    """

    problem: Problem  # the exact rows, with the summary of the others
    target: Target  # the compiled form of ``problem``

    def __init__(
        self, exact: Problem, objective: Objective, top: LocalOptimum, rng: np.random.Generator
    ) -> None:
        """Fix the rows' memberships at the mode ``top``, and draw the first states to build from.

        ``exact`` is the problem with all rows, and ``objective`` is its log posterior.
        """
        self.exact = exact
        self.top = top
        self.rng = rng
        self._exact_model = objective.target.model
        point = top.point
        scales = conditional_scales(exact.model, objective, point.state)
        self.rough_mode = Mode(point.state, point.log_posterior, scales, None, top.log_mass)
        self.divergences = Divergences(exact, point, scales)
        # The first states are spread as the posterior would be if the allocations were known.
        offsets = scales * rng.standard_normal((_N_STATES, scales.size))
        self._states = from_vectors(point.state.vector() + offsets, point.state)
        self._states.logits[...] = log_softmax(self._states.logits, axis=1)
        self._exact_cost = point.state.n_components * sum(row_costs(exact))
        self._smallest_count = self.divergences.component_counts.min()
        # Components with many rows vary little between draws, so fewer states need a full pass.
        self._is_steady = self._smallest_count >= STEADY_ROWS

    def build(self, strictness: float) -> bool:
        """Fit the surrogate to the current states, and return whether it is cheap enough to use.

        The goals for the error are divided by ``strictness``. If the result is true, ``problem``,
        ``target`` and ``objective`` are those of the new surrogate.
        """
        values, counts = self.exact.rows
        states = self._states
        n_components = self.rough_mode.state.n_components
        n_screening = _SCREENING_STATES if self._is_steady else states.size
        row_divergences, exact_log_likelihoods = self.divergences.at(states, n_screening)
        row_cost = self._exact_cost / counts.size
        choice = choose_exact_rows(
            self.divergences, row_divergences, states, _ROWS_GOAL / strictness, row_cost, self.rng
        )
        del row_divergences  # a large array, (n_states, n_rows)
        exact_rows_cost = choice.cost(row_cost)
        if exact_rows_cost > MAX_COST_SHARE * self._exact_cost:
            return False

        allocation = self.divergences.memberships()
        allocation *= counts
        allocation[:, choice.rows] = 0.0
        sampled_memberships = self.divergences.memberships(choice.rows[: choice.extras.size])
        terms = Terms(
            sizes=allocation.sum(axis=1),
            constant=0.0,
            order=np.arange(n_components, dtype=np.int64),
            centre=self.rough_mode.state.vector()[: len(choice.matrix)],
            matrix=choice.matrix,
            extras=choice.extras,
            extra_allocation=sampled_memberships * choice.extras,
        )
        summarised = summarise_rows(
            self.exact, self._exact_model, allocation, terms, states, _NODES_GOAL / strictness
        )
        exact_rows = Rows(values[choice.rows], counts[choice.rows])
        self.problem = self.exact._replace(rows=exact_rows, summarised=summarised)
        self.target = self.problem.target()
        self.objective = functools.cache(functools.partial(Objective, self.target))

        # The constant gives the surrogate the level of the exact log-likelihood.
        objective = self.objective(n_components)
        found = [objective.evaluate(states.state(s)).log_likelihood for s in range(n_screening)]
        terms.constant = float(np.median(exact_log_likelihoods - found))
        self._modes: list[Mode] = []
        self._surrogate_cost = exact_rows_cost + n_components * summarised.cost
        return bool(self._surrogate_cost <= MAX_COST_SHARE * self._exact_cost)

    def modes(self) -> list[Mode]:
        """Return the surrogate posterior's single mode in a list. It is computed once per build."""
        if not self._modes:
            objective = self.objective(self.rough_mode.state.n_components)
            point = objective.evaluate(self.rough_mode.state)
            self._modes = [describe_mode(self.problem, objective, point, self.top.log_mass)]
        return self._modes

    def likelihood_maximum(self) -> Parameters | None:
        """Return the named parameters that maximise the surrogate likelihood, as a single draw.

        Return None if the maximum may lie where the surrogate does not hold. That happens if a
        component is small enough to become degenerate, and can if a parameter ends on a bound.
        """
        if self._smallest_count < MIN_ROWS_FOR_MAXIMUM or self._remainder_misleads_optimiser():
            return None
        model = self.problem.model.without_prior()
        start = self.rough_mode.state
        target = self.problem._replace(model=model).target(TRACE_OF_PRIOR)
        point = optimize(model, Objective(target, start.n_components), start, MAXIMUM_TOLERANCE)
        draw = from_states([point.state])
        (error,) = point.log_likelihood - _log_likelihoods(self.exact, draw)
        return draw.named(model) if abs(error) < _MAX_ERROR_AT_MAXIMUM else None

    def _remainder_misleads_optimiser(self) -> bool:
        """Return whether the surrogate has a remainder, and some parameter rests on few rows.

        Such a parameter, like the logit of a probability near zero, may have its maximum far from
        the mode. The quadratic remainder does not hold there, and can make a false peak on the way.
        """
        has_remainder = self.target.surrogate.data.centre.size > 0
        conditional_sds = self.rough_mode.scales[: self.rough_mode.state.theta.size]
        return has_remainder and bool(np.any(conditional_sds**2 > 1 / MIN_ROWS_FOR_MAXIMUM))

    def _extreme_draws(self, chains: list[Draws]) -> list[Draws]:
        """Return the draws at which a fault of the surrogate is most likely to show.

        The first has the highest log-likelihood. If the surrogate has a remainder, which may rise
        without limit far from the mode, the second is the draw that is farthest from the mode.
        """
        extremes = [_highest_scoring_draw(chains, [chain.log_likelihood for chain in chains])]
        centre = self.target.surrogate.data.centre
        if centre.size:
            offsets = ((chain.vectors() - centre) / self.rough_mode.scales for chain in chains)
            squared_distances = [np.square(offset).sum(axis=1) for offset in offsets]
            extremes.append(_highest_scoring_draw(chains, squared_distances))
        return extremes

    def deserves_trial(self, n_iterations: int) -> bool:
        """Return whether checking a short trial run costs little beside the real run.

        A failed trial saves a real run of ``n_iterations``, counted over all chains.
        """
        check_cost = _N_STATES * self._exact_cost
        budget = TRIAL_SHARE * n_iterations * _PASSES_PER_ITERATION * self._surrogate_cost
        return check_cost < budget

    def _errors(self, draws: Draws) -> Array:
        """Return each draw's recorded log-likelihood minus that of all rows, (n_draws,)."""
        return draws.log_likelihood - _log_likelihoods(self.exact, draws)

    def holds_for(self, chains: list[Draws], margin: float) -> bool:
        """Check the surrogate log-likelihood against all rows, at some of the chains' draws.

        The surrogate holds if the sd of its error is at most ``margin * TOLERANCE`` and no extreme
        draw has a gross error. The mean error, which matters only to the evidence, is then
        subtracted in place from the chains and from the target. Otherwise the checked draws become
        the states that the next ``build`` uses.
        """
        typical = thinned(chains, _N_STATES)
        first_half = typical.take(slice(0, None, 2))
        second_half = typical.take(slice(1, None, 2))
        first_errors = self._errors(concatenate([first_half, *self._extreme_draws(chains)]))
        errors, extreme_errors = np.split(first_errors, [first_half.size])
        half_suffices = self._is_steady and errors.std() <= _CLEARLY_WITHIN * margin * TOLERANCE
        if not half_suffices:
            errors = np.r_[errors, self._errors(second_half)]
        extremes_hold = np.all(np.abs(extreme_errors - errors.mean()) < _GROSS_ERROR)
        if not (errors.std() <= margin * TOLERANCE and extremes_hold):
            self._is_steady = False
            self._replace_states(concatenate([first_half, second_half]), errors)
            return False
        self.target.surrogate.data.constant -= errors.mean()
        for chain in chains:
            chain.log_likelihood[...] -= errors.mean()
            chain.log_posterior[...] -= errors.mean()
        return True

    def _replace_states(self, draws: Draws, errors: Array) -> None:
        """Make checked draws the states of the next build, given their log-likelihoods' errors.

        Draws that have a gross error or were not checked give way to new states around the mode.
        """
        kept = [draws.state(s) for s in np.flatnonzero(np.abs(errors) < _GROSS_ERROR).tolist()]
        generators = [self.rng] * (_N_STATES - len(kept))
        fresh = draw_starts(self.objective, self.modes(), generators, 1.0)
        self._states = from_states(kept + fresh)


def _log_likelihoods(exact: Problem, states: Draws) -> Array:
    """Return the log-likelihood of all of a problem's rows at each state, (n_states,)."""
    of_batches = [
        np.einsum("sn,n->s", log_densities(target.model, states), target.counts)
        for _, target in exact.in_batches()
    ]
    return np.asarray(np.sum(of_batches, axis=0))


def _highest_scoring_draw(chains: list[Draws], scores: list[Array]) -> Draws:
    """Return the one draw with the highest score, given scores (n_draws,) for each chain."""
    chain, index = np.unravel_index(np.argmax(scores), np.shape(scores))
    return chains[chain].take([index])
