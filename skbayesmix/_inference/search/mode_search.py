"""The modes that hold a posterior's mass, for a fixed number of components or under a prior on it.

A ``Multistart`` collects local optima by short EM runs, perhaps on a subsample of the rows. The
heaviest optima, those with the most posterior mass, are then *polished*: optimised on all the rows.
Laplace's approximation around each polished optimum turns it into a ``Mode``.

With K fixed, much of the mass may lie where some components hold no rows. That region is no peak,
so no optimiser leads there. It is a mode of a smaller mixture, with the other components left to
their prior. So optima with fewer than K components compete too.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from skbayesmix._inference.optimize.laplace import Mode, describe_mode, with_empty_component
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.priors import Moments, prior_moments
from skbayesmix._inference.search.local_optima import LocalOptimum, peaks_on_line
from skbayesmix._inference.search.multistart import Multistart
from skbayesmix._inference.search.side_modes import CuspScan
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import State
from skbayesmix._typing import Array

# A mode this far below the heaviest in log mass is left out. The margin covers the error of
# Laplace's estimate.
_LAPLACE_MARGIN = 8.0
# The same margin for the rough log mass, which is wider because that ignores overlap.
_ROUGH_MARGIN = 14.0
# An optimum is clearly better than another if its rough log mass is higher by this much.
_CLEARLY_BETTER = 3.0
# The parameters of all the polished optima together, for each unit of effort.
_POLISHED_PARAMETERS = 200
# The lower and the upper bound of the resulting limit on the number of polished optima.
_POLISHED_COUNT_RANGE = (4, 16)
# The most starts for the likelihood's maximum at each number of components, besides the heaviest.
_MAX_LIKELIHOOD_STARTS = 3
# If the number of components is inferred, the search stops so many components past the best number.
_COMPONENTS_PAST_BEST = 2
# So many light optima are polished at each number of components past the best. The reversible
# jumps reach the others.
_LIGHT_OPTIMA_POLISHED = 2
# So many of the heaviest optima are joined in pairs by lines, along which peaks are sought.
_OPTIMA_ON_LINES = 3
# The rounds of that search, each of which joins the optima that the last round has found.
_LINE_ROUNDS = 3


class ModeSearch:
    """A search for local optima, and the modes to which those optima lead on all the rows.

    Parameters
    ----------
    problem : Problem
        The posterior whose modes are sought.
    n_components : int or array of shape (max_components + 1,)
        The number of components, or the log prior of each number from zero.
    effort : int
        Multiplies the number of EM runs; see ``Multistart.explore``.
    rng : Generator
        The source of all random choices.

    Attributes
    ----------
    target : Target
        The compiled form of ``problem``, with all its rows.
    objective : callable
        Returns an ``Objective`` of ``target`` for a number of components.
    multistart : Multistart
        The local optima that have been found, perhaps on a subsample of the rows.
    """

    def __init__(
        self, problem: Problem, n_components: int | Array, effort: int, rng: np.random.Generator
    ) -> None:
        """Search the problem for local optima. They are polished when modes are first asked for."""
        self.n_components = n_components
        self.effort = effort
        self.rng = rng
        self._reset(problem)
        self._explore()

    def _reset(self, problem: Problem) -> None:
        """Make ``problem`` the problem that is searched, and forget all optima and modes."""
        self.problem = problem
        self.multistart = Multistart(problem, self.rng)
        if self.multistart.problem is problem:
            self.target = self.multistart.target
            self.objective = self.multistart.objective
        else:
            self.target = problem.target()
            # With many rows an objective takes much memory, so none is cached.
            self.objective = functools.partial(Objective, self.target)
        self._polished: dict[LocalOptimum, LocalOptimum] = {}  # by the optimum of the short run
        self._modes: dict[LocalOptimum, Mode] = {}  # by the polished optimum
        self._cusp_scan: CuspScan | None = None

    def move_to(self, problem: Problem) -> None:
        """Carry the best optima over to other rows that stand for the same posterior.

        This is needed whenever the compressed rows have been refined.
        """
        optima = self._contending_optima()
        optima += [self.multistart.highest(count) for count in self._searched_numbers()]
        states = [
            self._polished.get(optimum, optimum).point.state for optimum in dict.fromkeys(optima)
        ]
        self._reset(problem)
        for state in states:
            self.multistart.run_from(state)

    def _log_mass_offset(self, n_occupied: int) -> float:
        """Return what to add to the log mass of a mode with ``n_occupied`` components.

        The sum can be compared between numbers of components. If that number is inferred, the
        offset is its log prior. If it is fixed, the offset is the log prior probability that the
        other components are empty, with the normalising constants of their priors.
        """
        if not isinstance(self.n_components, int):
            return float(self.n_components[n_occupied])
        log_probability = self.problem.model.weights.log_probability_of_empty(
            self.target.total_exponent, self.n_components, n_occupied
        )
        return log_probability + (n_occupied - self.n_components) * self._log_prior_constant

    @functools.cached_property
    def _log_prior_constant(self) -> float:
        """The term that the target leaves out of each component's normalised log prior."""
        return self.problem.model.log_prior_constant()

    def _searched_numbers(self) -> list[int]:
        """Return the numbers of components at which the search has found an optimum."""
        return [count for count, optima in self.multistart.optima.items() if optima]

    def _rough_log_mass(self, optimum: LocalOptimum) -> float:
        """Return an optimum's rough log mass, on a scale common to all numbers of components."""
        return optimum.log_mass + self._log_mass_offset(optimum.n_components)

    def heaviest(self) -> LocalOptimum:
        """Return the unpolished optimum with the most mass, over all numbers of components."""
        candidates = [self.multistart.heaviest(count) for count in self._searched_numbers()]
        return max(candidates, key=self._rough_log_mass)

    def _best_number(self) -> int:
        """Return the number of components of the optimum with the most mass."""
        return self.heaviest().n_components

    def deepen(self) -> None:
        """Search for further optima, with one more unit of effort than the last search had."""
        self.effort += 1
        self._explore()

    def _explore(self) -> None:
        """Run the multistart search at every number of components that may hold much mass."""
        if isinstance(self.n_components, int):
            self._explore_fixed_number(self.n_components)
        else:
            self._explore_increasing_numbers(self.n_components)

    def _explore_fixed_number(self, n_components: int) -> None:
        """Search with ``n_components`` components, and with fewer if empty ones gain more mass."""
        self.multistart.explore(n_components, self.effort)
        self._remove_components_from(n_components)
        best_number = self._best_number()
        if best_number < n_components:
            self.multistart.explore(best_number, self.effort)

    def _explore_increasing_numbers(self, log_prior: Array) -> None:
        """Search with more and more components, until further components have stopped helping.

        ``log_prior`` (max_components + 1,) holds the log prior of each number from zero.
        """
        for n_components in np.flatnonzero(np.isfinite(log_prior)).tolist():
            best_log_mass = -np.inf
            if self._searched_numbers():
                best_log_mass = self._rough_log_mass(self.heaviest())
            log_mass_to_beat = best_log_mass - self._log_mass_offset(n_components)
            self.multistart.explore(n_components, self.effort, log_mass_to_beat)
            self.multistart.fit_shared_parameters(n_components, self._max_polished)
            if n_components >= self._best_number() + _COMPONENTS_PAST_BEST:
                break
        self._remove_components_from(n_components)

    def _remove_components_from(self, largest_number: int) -> None:
        """Derive optima with fewer and fewer components from the heaviest with ``largest_number``.

        The descent stops below the best number of components, once the mass has become negligible.
        """
        for n_components in range(largest_number, 1, -1):
            self.multistart.try_one_component_fewer(n_components)
            log_mass = self._rough_log_mass(self.multistart.heaviest(n_components - 1))
            is_light = log_mass < self._rough_log_mass(self.heaviest()) - self.multistart.margin
            if is_light and n_components <= self._best_number():
                break

    def search_from(self, states: Iterable[State]) -> bool:
        """Run EM briefly from each state, and return whether a clearly heavier mode was found."""
        previous_best = self.heaviest()
        for state in states:
            self.multistart.run_from(state)
        return self.is_clearly_lighter(previous_best)

    def search_along_lines(self) -> None:
        """Run EM from the peaks on the lines through pairs of the heaviest polished optima.

        Modes often stand in a row, as when the edge of a flat-topped component may rest at any
        value of a grid.
        """
        followed_pairs: set[frozenset[LocalOptimum]] = set()
        for _ in range(_LINE_ROUNDS):
            optima = sorted(self._polished_optima(), key=self._rough_log_mass, reverse=True)
            n_components = optima[0].n_components
            optima = [optimum for optimum in optima if optimum.n_components == n_components]
            for first, second in itertools.combinations(optima[:_OPTIMA_ON_LINES], 2):
                pair = frozenset((first, second))
                if pair in followed_pairs:
                    continue
                followed_pairs.add(pair)
                for state in peaks_on_line(first, second, self.objective(n_components)):
                    self.multistart.run_from(state)

    def is_clearly_lighter(self, optimum: LocalOptimum) -> bool:
        """Return whether an optimum has clearly less mass than the heaviest, on all the rows."""
        heaviest = self.heaviest()
        if optimum is heaviest:
            return False
        log_mass = self._rough_log_mass(self._polish(optimum))
        best_log_mass = self._rough_log_mass(self._polish(heaviest))
        return log_mass < best_log_mass - _CLEARLY_BETTER

    @property
    def _max_polished(self) -> int:
        """The most optima that are worth polishing, which is fewer in models of many parameters."""
        dimension = self.problem.model.dimension(self._best_number())
        return int(np.clip(self.effort * _POLISHED_PARAMETERS / dimension, *_POLISHED_COUNT_RANGE))

    def _contending_optima(self) -> list[LocalOptimum]:
        """Return the unpolished optima that may lead to the heaviest mode, heaviest first.

        If the number of components is inferred, only a few light optima are kept at each number
        above the best.
        """
        heaviest = self.heaviest()
        best_log_mass = self._rough_log_mass(heaviest)
        max_count = self._max_polished
        light_log_mass = best_log_mass - _CLEARLY_BETTER
        if isinstance(self.n_components, int):
            light_log_mass = -np.inf

        contenders = []
        for count in self._searched_numbers():
            min_log_mass = best_log_mass - self.multistart.margin - self._log_mass_offset(count)
            for rank, optimum in enumerate(self.multistart.rivals(count, max_count, min_log_mass)):
                if (
                    rank < _LIGHT_OPTIMA_POLISHED
                    or count <= heaviest.n_components
                    or self._rough_log_mass(optimum) > light_log_mass
                ):
                    contenders.append(optimum)
        contenders.sort(key=self._rough_log_mass, reverse=True)
        return contenders[:max_count] or [heaviest]

    def _polish(self, optimum: LocalOptimum) -> LocalOptimum:
        """Return the optimum on all the rows to which the result of a short EM run leads.

        The result is remembered. Optima that lead to one mode get the same object, which is
        replaced for all of them if a later optimisation ends clearly higher in that mode.
        """
        if optimum in self._polished:
            return self._polished[optimum]
        model = self.problem.model
        objective = self.objective(optimum.n_components)
        point = optimize(model, objective, optimum.point.state, ROUGH_TOLERANCE)
        polished = LocalOptimum.at(model, objective, point)

        distinct = dict.fromkeys(self._polished.values())
        in_same_mode = [known for known in distinct if known.shares_mode(polished, objective)]
        for known in in_same_mode:
            if not polished.is_clearly_above(known):
                polished = known
                break
        superseded = [known for known in in_same_mode if polished.is_clearly_above(known)]
        for earlier_optimum, known in self._polished.items():
            if known in superseded:
                self._polished[earlier_optimum] = polished
        self._polished[optimum] = polished
        return polished

    def _polished_optima(self, only_heavy: bool = False) -> list[LocalOptimum]:
        """Polish the contending optima, and return the distinct results that may hold much mass.

        With ``only_heavy``, optima that are clearly lighter than the best are not polished.
        """
        optima = self._contending_optima()
        if only_heavy:
            threshold = self._rough_log_mass(optima[0]) - _CLEARLY_BETTER
            optima = [each for each in optima if not self._rough_log_mass(each) < threshold]
        # Polishing one optimum may replace the result of another, so all results are read after.
        for optimum in optima:
            self._polish(optimum)
        polished = dict.fromkeys(self._polished[optimum] for optimum in optima)
        threshold = max(map(self._rough_log_mass, polished)) - _ROUGH_MARGIN
        return [optimum for optimum in polished if not self._rough_log_mass(optimum) < threshold]

    @functools.cached_property
    def prior(self) -> Moments:
        """The mean and the sd of one component's prior, given the best shared parameters."""
        return prior_moments(self.problem.model, self.target, self.heaviest().point.state)

    def _mode_at(self, polished: LocalOptimum) -> Mode:
        """Return the mode at a polished optimum, with Laplace's approximation, and remember it.

        If the number of components is fixed, empty components are added up to that number.
        """
        if polished in self._modes:
            return self._modes[polished]
        n_occupied = polished.n_components
        mode = describe_mode(
            self.problem,
            self.objective(n_occupied),
            polished.point,
            polished.log_mass,
            chains_keep_number=np.array_equal(self.n_components, n_occupied),
        )
        if isinstance(self.n_components, int):
            for _ in range(self.n_components - n_occupied):
                mode = with_empty_component(self.problem, self.target, mode, self.prior)
        mode = mode._replace(log_mass=mode.log_mass + self._log_mass_offset(n_occupied))
        self._modes[polished] = mode
        return mode

    def only_mode(self) -> LocalOptimum | None:
        """Return the polished optimum that holds all the mass, or None if there is no such optimum.

        The result is also None if the number of components is inferred, or if the optimum leaves
        a component empty.
        """
        best, *rivals = self._polished_optima()
        if rivals or not isinstance(self.n_components, int):
            return None
        return best if best.n_components == self.n_components else None

    def modes(self, only_heavy: bool = False) -> list[Mode]:
        """Return the modes that may hold much mass, heaviest first.

        A mode is the same object in every call. ``only_heavy`` saves time by passing over the
        optima whose rough mass is clearly below the best.
        """
        modes = [self._mode_at(optimum) for optimum in self._polished_optima(only_heavy)]
        modes.sort(key=lambda mode: -mode.log_mass)
        threshold = modes[0].log_mass - _LAPLACE_MARGIN
        return [mode for mode in modes if not mode.log_mass < threshold]

    def cusp_scan(self) -> CuspScan:
        """Return the scan along the sharp cusps of the heaviest mode, which is made once a mode."""
        best = self.modes()[0]
        if self._cusp_scan is None or self._cusp_scan.mode is not best:
            self._cusp_scan = CuspScan(self.problem.model, self.objective, best)
        return self._cusp_scan

    def has_several_optima(self) -> bool:
        """Return whether several optima, however unequal, have the best number of components."""
        return len(self.multistart.optima[self._best_number()]) > 1

    def has_several_modes(self) -> bool:
        """Return whether several heavy modes have as many components as the heaviest mode."""
        numbers = [mode.state.n_components for mode in self.modes()]
        return numbers.count(numbers[0]) > 1

    def likeliest(self) -> list[State]:
        """Return starts for the likelihood's maximum, at each number of components of the draws."""
        if isinstance(self.n_components, int):
            numbers = [self.n_components]
        else:
            numbers = self._searched_numbers()
        states = []
        for n_components in numbers:
            states += self.multistart.likeliest(n_components, _MAX_LIKELIHOOD_STARTS)
        return states
