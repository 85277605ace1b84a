"""Short EM runs from many partitions of the rows, which collect the posterior's local optima.

The first runs start from ``guesses``. The best optima are then changed by ``repairs`` again and
again, until the repairs have brought no improvement for a while. The *heaviest* optimum is that
with the most posterior mass, and the *highest* is that with the greatest log posterior.
"""

import math
from collections import defaultdict

import numpy as np

from skbayesmix._inference.draws import from_states, log_densities
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import cached_objectives
from skbayesmix._inference.plan import MAX_SEARCHED_ROWS, searches_all_rows
from skbayesmix._inference.search.guesses import embed_rows, first_guesses
from skbayesmix._inference.search.local_optima import (
    BASE_RIVAL_MARGIN,
    EM_STEPS,
    MIN_IMPROVEMENT,
    LocalOptimum,
    rival_margin,
)
from skbayesmix._inference.search.partitions import Points, scrambled_vector
from skbayesmix._inference.search.repairs import (
    Repairs,
    choose_by_rank,
    removal_losses,
    remove_component,
)
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import State
from skbayesmix._model.rows import Rows
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# This replaces ``BASE_RIVAL_MARGIN`` in the choice of starts for the likelihood's maximum. Lower
# optima only lead to spurious maxima, such as those of box-shaped components on a few rows.
_LIKELIHOOD_MARGIN = 6.0
# Two optima within this difference of log mass are close. A search lasts longer if the best
# optimum has a close rival, and a new optimum within half this difference counts as progress.
_CLOSE_LOG_MASS = 10.0
# The *patience* is the number of repairs without progress after which a search ends. It grows by
# this number for each component, up to the limit below.
_PATIENCE_PER_COMPONENT = 3
_MAX_PATIENCE = 24
# The factor by which the patience grows while the best optimum has a close rival.
_PATIENCE_FACTOR_WITH_RIVALS = 3
# All the repairs of one search together are limited to so many patiences, times the effort.
_MAX_TOTAL_PATIENCES = 6
# The number of components that are removed, one at a time, to get fits with a component fewer.
_N_REMOVALS = 2


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return the problem with a reweighted sample of a few thousand rows, or itself if it is small.

    Half of a row's probability of inclusion is in proportion to its count, and half to its count
    times its squared distance from the mean, so that small groups far from the rest survive.
    """
    if searches_all_rows(problem):
        return problem
    values, counts = problem.rows
    distances = Points(problem.model.embed(values)).squared_distances_to_means(counts[None])[0]
    inertias = counts * (distances + TINY)
    summed_shares = counts / counts.sum() + inertias / inertias.sum()
    probabilities = np.minimum(MAX_SEARCHED_ROWS * summed_shares / 2, 1.0)
    chosen = np.flatnonzero(rng.random(len(counts)) < probabilities)
    rows = Rows(values[chosen], counts[chosen] / probabilities[chosen])
    return problem._replace(rows=rows, density_caps=None)


class Multistart:
    """The distinct local optima that short EM runs have found, for any numbers of components.

    Attributes
    ----------
    problem : Problem
        The problem that is searched, which has a subsample of the rows if there are many.
    target : Target
        The compiled form of ``problem``.
    objective : callable
        Returns the ``Objective`` of ``target`` for a number of components.
    margin : float
        How far an optimum may lie below the best, in log mass or log posterior, and still be kept.
    optima : dict of lists of LocalOptimum
        The optima that are kept, by their number of components.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        """Prepare a search of a problem. No optimum is known until ``explore`` or ``run_from``."""
        self.rng = rng
        self.problem = _subsample(problem, rng)
        self.counts = self.problem.rows.counts
        self.target = self.problem.target()
        self.objective = cached_objectives(self.target)
        self.margin = rival_margin(self.target)
        self.optima: dict[int, list[LocalOptimum]] = defaultdict(list)
        self._embedded_rows = embed_rows(self.problem)
        self._repairs = Repairs(self._embedded_rows, rng)
        # A partition is recognised by the product of its memberships with a fixed vector.
        self._hash_vector = scrambled_vector(self.counts.size)
        self._tried_partitions: set[bytes] = set()

    def heaviest(self, n_components: int) -> LocalOptimum:
        """Return the optimum with the most mass among those with ``n_components`` components."""
        return max(self.optima[n_components], key=lambda optimum: optimum.log_mass)

    def highest(self, n_components: int) -> LocalOptimum:
        """Return the optimum with the greatest log posterior and no degenerate component.

        If every optimum with ``n_components`` components is degenerate, return the heaviest.
        """
        return max(
            self.optima[n_components],
            key=lambda optimum: (optimum.regular_log_posterior, optimum.log_mass),
        )

    def rivals(
        self, n_components: int, max_count: int, min_log_mass: float = -math.inf
    ) -> list[LocalOptimum]:
        """Return up to ``max_count`` optima with ``n_components`` components, heaviest first.

        An optimum is left out if its log mass is below ``min_log_mass``, or more than the search's
        margin below that of the heaviest.
        """
        threshold = max(min_log_mass, self.heaviest(n_components).log_mass - self.margin)
        optima = sorted(self.optima[n_components], key=lambda optimum: -optimum.log_mass)
        return [optimum for optimum in optima if not optimum.log_mass < threshold][:max_count]

    def likeliest(self, n_components: int, max_count: int) -> list[State]:
        """Return the states from which to look for the likelihood's maximum.

        These are the highest optima without a degenerate component, up to ``max_count`` of them,
        and the heaviest optimum. The heaviest may be degenerate, as when a component holds nothing
        but a far outlier.
        """
        optima = sorted(
            self.optima[n_components], key=lambda optimum: -optimum.regular_log_posterior
        )
        best = optima[0].regular_log_posterior
        threshold = best - self.margin + BASE_RIVAL_MARGIN - _LIKELIHOOD_MARGIN
        chosen = [optimum for optimum in optima if optimum.regular_log_posterior > threshold]
        chosen = chosen[:max_count]
        heaviest = self.heaviest(n_components)
        if heaviest not in chosen:
            chosen.append(heaviest)
        return [optimum.point.state for optimum in chosen]

    def run_from(self, state: State, goal: float = -np.inf) -> LocalOptimum:
        """Run EM briefly from a state, and record and return the optimum that the run reaches.

        If the run ends in a known mode and is not clearly higher, the known optimum is returned.
        The run is cut short if it rises too slowly to reach the log posterior ``goal``.
        """
        objective = self.objective(state.n_components)
        point = objective.run_em(state, EM_STEPS, ROUGH_TOLERANCE, goal)
        found = LocalOptimum.at(self.problem.model, objective, point)
        optima = self.optima[state.n_components]
        in_same_mode = [known for known in optima if found.shares_mode(known, objective)]
        for known in in_same_mode:
            if not found.is_clearly_above(known):
                return known
            optima.remove(known)
        optima.append(found)
        self._drop_poor_optima(state.n_components)
        return found

    def _drop_poor_optima(self, n_components: int) -> None:
        """Forget the optima that are far below the best in both log mass and log posterior."""
        min_log_mass = self.heaviest(n_components).log_mass - self.margin
        min_log_posterior = self.highest(n_components).point.log_posterior - self.margin
        self.optima[n_components] = [
            optimum
            for optimum in self.optima[n_components]
            if not optimum.log_mass < min_log_mass
            or optimum.regular_log_posterior >= min_log_posterior
        ]

    def _try_partition(self, memberships: Array, log_mass_to_beat: float = -np.inf) -> bool:
        """Run EM from a partition (n_components, n_rows), and return whether that made progress.

        A partition that was tried before is skipped. Progress is a new optimum that is nearly as
        heavy as the heaviest, or clearly higher than the highest. While all known optima are
        lighter than ``log_mass_to_beat``, only a long step towards that log mass is progress.
        """
        key = np.sort(memberships @ self._hash_vector).round(2).tobytes()
        if key in self._tried_partitions:
            return False
        self._tried_partitions.add(key)

        n_components = len(memberships)
        state = self.problem.model.start(self.problem.rows.values, memberships * self.counts)
        known = list(self.optima[n_components])
        if not known:
            self.run_from(state)
            return True

        heaviest = self.heaviest(n_components)
        highest = self.highest(n_components)
        goal = min(heaviest.point.log_posterior, highest.point.log_posterior) - self.margin
        found = self.run_from(state, goal)
        if found in known:
            return False
        if heaviest.log_mass < log_mass_to_beat:
            return found.log_mass > min(log_mass_to_beat, heaviest.log_mass + _CLOSE_LOG_MASS / 2)
        is_nearly_as_heavy = found.log_mass > heaviest.log_mass - _CLOSE_LOG_MASS / 2
        is_higher = found.regular_log_posterior > highest.regular_log_posterior + MIN_IMPROVEMENT
        return is_nearly_as_heavy or is_higher

    def explore(
        self, n_components: int, effort: int = 1, log_mass_to_beat: float = -np.inf
    ) -> None:
        """Search for optima with ``n_components`` components: from first guesses, then by repairs.

        ``effort`` multiplies the number of random guesses and of repairs. The search stays brief
        while no optimum reaches ``log_mass_to_beat``, which is the log mass that would make this
        number of components the most probable.
        """
        for memberships in first_guesses(self._embedded_rows, n_components, effort, self.rng):
            self._try_partition(memberships)
        if n_components > 1:
            self.try_one_component_fewer(n_components)
            self._repair_until_no_progress(n_components, effort, log_mass_to_beat)

    def _repair_until_no_progress(
        self, n_components: int, effort: int, log_mass_to_beat: float
    ) -> None:
        """Run EM from repairs of the best optima, until many repairs in a row make no progress."""
        base_patience = min(_PATIENCE_PER_COMPONENT * n_components, _MAX_PATIENCE)
        row_log_densities: dict[LocalOptimum, Array] = {}
        last_progress = -1
        for attempt in range(_MAX_TOTAL_PATIENCES * effort * base_patience):
            factor = self._patience_factor(n_components, effort, log_mass_to_beat)
            if attempt > last_progress + base_patience * factor:
                break
            optimum = self._choose_optimum_to_repair(n_components)
            if optimum not in row_log_densities:
                draw = from_states([optimum.point.state])
                row_log_densities[optimum] = log_densities(self.target.model, draw)[0]
            memberships = optimum.point.memberships
            log_density = row_log_densities[optimum]
            if optimum.n_components == n_components:
                memberships, log_density = self._free_a_component(memberships, log_density)
            repaired = self._repairs.add_component(memberships, log_density, attempt)
            if self._try_partition(repaired, log_mass_to_beat):
                last_progress = attempt

    def _patience_factor(self, n_components: int, effort: int, log_mass_to_beat: float) -> int:
        """Return the factor that lengthens the wait for progress in a search by repairs.

        The wait is shortest if no optimum reaches ``log_mass_to_beat``, and longest if two do and
        are close in mass, because then the posterior is likely to have further modes.
        """
        close_log_mass = self.heaviest(n_components).log_mass - _CLOSE_LOG_MASS
        contenders = self.rivals(n_components, 2, max(close_log_mass, log_mass_to_beat))
        if not contenders:
            return 1
        if len(contenders) == 1:
            return effort
        return _PATIENCE_FACTOR_WITH_RIVALS * effort

    def _choose_optimum_to_repair(self, n_components: int) -> LocalOptimum:
        """Return a random optimum from which to derive a partition into ``n_components`` parts.

        The candidates are one of the heavier optima, the highest optimum, and the heaviest optimum
        that has one component fewer.
        """
        optima = self.optima[n_components]
        log_masses = np.array([optimum.log_mass for optimum in optima])
        candidates = [optima[choose_by_rank(-log_masses, self.rng)], self.highest(n_components)]
        if self.optima[n_components - 1]:
            candidates.append(self.heaviest(n_components - 1))
        return candidates[self.rng.integers(len(candidates))]

    def _free_a_component(self, memberships: Array, log_density: Array) -> tuple[Array, Array]:
        """Remove from a fit a random component that the fit needs little, so a repair can reuse it.

        Return the memberships (n_components - 1, n_rows) and the log density (n_rows,) that guides
        the repair. Half of the time the density leaves out the removed component, so that a repair
        may adopt the best of that component's rows again.
        """
        removed = choose_by_rank(removal_losses(memberships, self.counts), self.rng)
        if self.rng.random() < 0.5:
            remaining_share = np.delete(memberships, removed, axis=0).sum(axis=0)
            log_density = log_density + np.log(remaining_share)
        return remove_component(memberships, removed), log_density

    def try_one_component_fewer(self, n_components: int) -> None:
        """Find optima with ``n_components - 1`` components from the heaviest with one more.

        Each of the components that the heaviest optimum needs least is removed in a run of its own.
        """
        memberships = self.heaviest(n_components).point.memberships
        for component in np.argsort(removal_losses(memberships, self.counts))[:_N_REMOVALS]:
            self._try_partition(remove_component(memberships, component))

    def fit_shared_parameters(self, n_components: int, max_count: int) -> None:
        """Optimise the shared parameters that EM leaves fixed, such as a stable family's alpha.

        They are optimised at the heaviest optimum with ``n_components`` components, and copied to
        its rivals, up to ``max_count`` optima in all. Otherwise a larger number of components
        would win only by making up for poor starting values of these parameters.
        """
        objective = self.objective(n_components)
        if not objective.lacks_gradient.any():
            return
        heaviest, *others = self.rivals(n_components, max_count)
        fitted = optimize(self.problem.model, objective, heaviest.point.state, ROUGH_TOLERANCE)
        self.run_from(fitted.state)
        for optimum in others:
            self.run_from(optimum.point.state._replace(shared=fitted.state.shared))
