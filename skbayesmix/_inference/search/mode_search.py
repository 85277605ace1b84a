"""The modes that hold a posterior's mass, for a fixed number of components or under a prior on it.

With K fixed, much of the mass may lie where some components hold no rows. That is no peak, so no
climb leads there. It is a mode of a smaller mixture, with the other components left to their prior.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from skbayesmix._inference.optimize.laplace import Mode, describe_mode, with_empty_component
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.priors import Moments, prior_moments
from skbayesmix._inference.search.local_optima import LocalOptimum, Search, peaks_on_line
from skbayesmix._inference.search.side_modes import Surroundings
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import State
from skbayesmix._typing import Array

# A mode this far below the heaviest is left out. The margin covers the error of Laplace's estimate,
# and the next that of the rough mass, which knows nothing of overlap.
_MASS_MARGIN, _ROUGH_MARGIN = 8.0, 14.0
_PARAMETERS_AFFORDED, _MODES_RANGE = 200, (4, 16)  # by all modes together, and their number
_MOST_MAXIMA = 3
_SIZES_PAST_BEST = 2
_FEW_SURPLUS = 2  # light ends of each size past the best are climbed; jumps reach the others
_LINED_UP, _LINE_ROUNDS = 3, 3  # so many tops are joined in pairs, and again if there are new ones
_CLEARLY_BETTER = 3.0  # in rough log mass


class ModeSearch:
    """A search, and the modes to which its ends lead on all the rows.

    ``sizes`` is the number of components, or the log prior of each number from zero.
    """

    def __init__(
        self, problem: Problem, sizes: int | Array, effort: int, rng: np.random.Generator
    ) -> None:
        self.sizes, self.rng, self.effort = sizes, rng, effort - 1
        self._begin(problem)
        self.deepen()

    def _begin(self, problem: Problem) -> None:
        self.problem, self.search = problem, Search(problem, self.rng)
        self.target = self.search.target if self.search.problem is problem else problem.target()
        self.objective = self.search.objective
        if self.target is not self.search.target:  # with many rows, none is worth keeping
            self.objective = functools.partial(Objective, self.target)
        self._climbed: dict[LocalOptimum, LocalOptimum] = {}
        self._described: dict[LocalOptimum, Mode] = {}
        self._surroundings: Surroundings | None = None

    def move_to(self, problem: Problem) -> None:
        """Go on with other rows that stand for the same posterior."""
        ends = [*self._ends(), *map(self.search.highest, self._searched_sizes())]
        states = [self._climbed.get(end, end).point.state for end in dict.fromkeys(ends)]
        self._begin(problem)
        for state in states:
            self.search.offer(state)

    def _log_factor(self, size: int) -> float:
        """Return the log of what the mass of a mode with so many occupied components counts."""
        if not isinstance(self.sizes, int):
            return float(self.sizes[size])
        n_rows = self.target.total_exponent
        chance = self.problem.model.weights.log_probability_of_empty(n_rows, self.sizes, size)
        return chance + (size - self.sizes) * self._log_prior_constant

    @functools.cached_property
    def _log_prior_constant(self) -> float:
        return self.problem.model.log_prior_constant()

    def _searched_sizes(self) -> list[int]:
        return [size for size, ends in self.search.ends.items() if ends]

    def _rough_mass(self, end: LocalOptimum) -> float:
        return end.log_mass + self._log_factor(end.point.state.n_components)

    def heaviest(self) -> LocalOptimum:
        """Return the end with the most mass."""
        return max(map(self.search.heaviest, self._searched_sizes()), key=self._rough_mass)

    def _best_size(self) -> int:
        return self.heaviest().point.state.n_components

    def deepen(self) -> None:
        """Search, with more effort than the last time."""
        self.effort += 1
        search, sizes = self.search, self.sizes
        if isinstance(sizes, int):
            search.explore(sizes, self.effort)
            self._shrink_from(sizes)
            if (best := self._best_size()) < sizes:
                search.explore(best, self.effort)
            return
        for size in np.flatnonzero(np.isfinite(sizes)).tolist():
            known = self._rough_mass(self.heaviest()) if self._searched_sizes() else -np.inf
            search.explore(size, self.effort, known - self._log_factor(size))
            search.fit_walks(size, self._most_modes)
            if size >= self._best_size() + _SIZES_PAST_BEST:
                break
        self._shrink_from(size)

    def _shrink_from(self, largest: int) -> None:
        for size in range(largest, 1, -1):
            self.search.shrink(size)
            mass = self._rough_mass(self.search.heaviest(size - 1))
            is_light = mass < self._rough_mass(self.heaviest()) - self.search.margin
            if is_light and size <= self._best_size():
                break

    def finds_better(self, states: Iterable[State]) -> bool:
        """Search on from some states, and tell if that leads to a clearly heavier mode."""
        known = self.heaviest()
        for state in states:
            self.search.offer(state)
        return self.is_clearly_lighter(known)

    def follow_lines(self) -> None:
        """Search on from the peaks along lines through pairs of the heaviest modes.

        Modes often stand in a row, as when the edge of a flat top may rest at any value of a grid.
        """
        followed: set[frozenset[LocalOptimum]] = set()
        for _ in range(_LINE_ROUNDS):
            tops = sorted(self._tops(), key=lambda top: -self._rough_mass(top))
            size = tops[0].point.state.n_components
            tops = [top for top in tops if top.point.state.n_components == size][:_LINED_UP]
            for pair in itertools.combinations(tops, 2):
                if frozenset(pair) not in followed:
                    followed.add(frozenset(pair))
                    for state in peaks_on_line(*pair, self.objective(size)):
                        self.search.offer(state)

    def is_clearly_lighter(self, end: LocalOptimum) -> bool:
        """Compare an end with the heaviest, on all the rows."""
        if end is (heaviest := self.heaviest()):
            return False
        own, best = (self._rough_mass(self._climb(each)) for each in (end, heaviest))
        return own < best - _CLEARLY_BETTER

    def _ends(self) -> list[LocalOptimum]:
        top, most = self._rough_mass(self.heaviest()), self._most_modes
        least = top - self.search.margin
        likely = -np.inf if isinstance(self.sizes, int) else top - _CLEARLY_BETTER
        ends = [
            end
            for size in self._searched_sizes()
            for rank, end in enumerate(
                self.search.rivals(size, most, least - self._log_factor(size))
            )
            if rank < _FEW_SURPLUS or size <= self._best_size() or self._rough_mass(end) > likely
        ]
        return sorted(ends, key=lambda end: -self._rough_mass(end))[:most] or [self.heaviest()]

    @property
    def _most_modes(self) -> int:
        dimension = self.problem.model.dimension(self._best_size())
        return int(np.clip(self.effort * _PARAMETERS_AFFORDED / dimension, *_MODES_RANGE))

    def _climb(self, end: LocalOptimum) -> LocalOptimum:
        if end not in self._climbed:
            model, state = self.problem.model, end.point.state
            objective = self.objective(state.n_components)
            top = LocalOptimum.at(
                model, objective, optimize(model, objective, state, ROUGH_TOLERANCE)
            )
            known = dict.fromkeys(self._climbed.values())
            like = [other for other in known if other.shares_mode(top, objective)]
            top = next((other for other in like if not top.is_clearly_above(other)), top)
            lower = [other for other in like if top.is_clearly_above(other)]
            self._climbed |= {each: top for each, own in self._climbed.items() if own in lower}
            self._climbed[end] = top
        return self._climbed[end]

    @functools.cached_property
    def prior(self) -> Moments:
        """The moments of one component's prior."""
        return prior_moments(self.problem.model, self.target, self.heaviest().point.state)

    def _describe(self, top: LocalOptimum) -> Mode:
        if top not in self._described:
            size = top.point.state.n_components
            objective, is_only = self.objective(size), np.array_equal(self.sizes, size)
            mode = describe_mode(self.problem, objective, top.point, top.log_mass, is_only)
            for _ in range(size, self.sizes if isinstance(self.sizes, int) else 0):
                mode = with_empty_component(self.problem, self.target, mode, self.prior)
            self._described[top] = mode._replace(log_mass=mode.log_mass + self._log_factor(size))
        return self._described[top]

    def _tops(self, in_haste: bool = False) -> list[LocalOptimum]:
        ends = self._ends()
        least = self._rough_mass(ends[0]) - (_CLEARLY_BETTER if in_haste else np.inf)
        ends = [end for end in ends if not self._rough_mass(end) < least]
        for end in ends:  # a later climb may replace the top of an earlier one
            self._climb(end)
        tops = dict.fromkeys(self._climbed[end] for end in ends)
        least = max(map(self._rough_mass, tops)) - _ROUGH_MARGIN
        return [top for top in tops if not self._rough_mass(top) < least]

    def only_mode(self) -> LocalOptimum | None:
        """Return the top of the one mode that matters, if K is fixed and it leaves none empty."""
        top, *rivals = self._tops()
        is_full = isinstance(self.sizes, int) and top.point.state.n_components == self.sizes
        return top if is_full and not rivals else None

    def modes(self, in_haste: bool = False) -> list[Mode]:
        """Return the modes that may matter, heaviest first. Each is always the same object.

        In haste, ends that are clearly lighter are passed over.
        """
        modes = [self._describe(top) for top in self._tops(in_haste)]
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if not mode.log_mass < modes[0].log_mass - _MASS_MARGIN]

    def surroundings(self) -> Surroundings:
        """Return those of the heaviest mode, which are scanned once."""
        best = self.modes()[0]
        if self._surroundings is None or self._surroundings.mode is not best:
            self._surroundings = Surroundings(self.problem.model, self.objective, best)
        return self._surroundings

    def has_several_optima(self) -> bool:
        """Tell whether the search has more than one answer at the best size, however unequal."""
        return len(self.search.ends[self._best_size()]) > 1

    def is_rugged(self) -> bool:
        """Tell whether there are several modes with as many components as the heaviest."""
        sizes = [mode.state.n_components for mode in self.modes()]
        return sizes.count(sizes[0]) > 1

    def likeliest(self) -> list[State]:
        """Return where to look for the likelihood's maximum, at each size that draws may have."""
        sizes = [self.sizes] if isinstance(self.sizes, int) else self._searched_sizes()
        return [state for size in sizes for state in self.search.likeliest(size, _MOST_MAXIMA)]
