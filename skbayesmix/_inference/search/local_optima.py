"""The search for a posterior's modes, from which both chains and EM runs start.

Short EM runs start from ``guesses``. The best *end* is then repaired again and again, until that
has brought no news for a while. Ends are ranked by a rough mass, and not by their height: a
component on a row or two is high in proportion to the columns, but holds almost no mass.
"""

import functools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from skbayesmix._inference.draws import from_states, log_densities
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize, rough_log_mass
from skbayesmix._inference.optimize.objective import Objective, objectives_of
from skbayesmix._inference.optimize.pooling import degenerate
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.search.guesses import Guesses, by_rank, losses_without, without
from skbayesmix._inference.search.partitions import Points
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import Model, State, to_vectors
from skbayesmix._model.rows import Rows
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_MOST_ROWS = 4000
EM_STEPS = 20
# An end may still rise by a + b * rows, so one that close to the best is a rival.
_RIVAL_MARGIN = (15.0, 0.01)
# The first of those, for the likelihood's maximum. Lower ends only lead to spurious maxima, such as
# those of boxes fitted to a few rows.
_LIKELY_MARGIN = 6.0
_CLOSE = 10.0  # in log mass
_LEAST_NEWS = 0.5  # in log mass or height
_PATIENCE_PER_COMPONENT, _MOST_PATIENCE = 3, 24  # repairs without news, after which a search ends
_RUGGED_PATIENCES, _MOST_PATIENCES = 3, 6  # where there are rivals; and all repairs together
# Between these cosines of two components' memberships, a valley of this depth parts two modes.
_OTHER_ROWS, _SAME_ROWS, _VALLEY = 0.9, 0.999, 1.0
_ALONG_LINE, _MOST_PEAKS = np.arange(-13, 26) / 12, 4  # places, with two ends at 0 and 1
_DISSOLVED = 2  # components, each in a try of its own, to get a fit with one fewer


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return a few thousand reweighted rows, favouring far ones so that small groups survive."""
    values, counts = problem.rows
    if len(counts) <= _MOST_ROWS:
        return problem
    reach = counts * (Points(problem.model.embed(values)).from_means(counts[None])[0] + TINY)
    chances = np.minimum(_MOST_ROWS * (counts / counts.sum() + reach / reach.sum()) / 2, 1.0)
    chosen = np.flatnonzero(rng.random(len(counts)) < chances)
    return problem._replace(
        rows=Rows(values[chosen], counts[chosen] / chances[chosen]), density_caps=None
    )


def rival_margin(target: Target) -> float:
    """Return how far a short run may end below the mode that it leads to."""
    return float(_RIVAL_MARGIN[0] + _RIVAL_MARGIN[1] * target.total_exponent)


def _directions(memberships: Array, counts: Array) -> Array:
    scaled = memberships / memberships.max(axis=1, keepdims=True).clip(TINY)
    scaled *= np.sqrt(counts)
    scaled /= np.sqrt(np.einsum("kn,kn->k", scaled, scaled) + TINY)[:, None]
    return scaled


@dataclass(eq=False)
class LocalOptimum:
    """Where a short run ended."""

    point: Snapshot
    log_mass: float
    is_regular: bool  # whether every component has rows enough for a spread of its own
    counts: Array

    @classmethod
    def at(cls, model: Model, objective: Objective, point: Snapshot) -> "LocalOptimum":
        """Describe a point."""
        counts = objective.target.counts
        is_regular = not degenerate(model, point, counts).any()
        log_mass = rough_log_mass(model, objective, point)
        return cls(point, log_mass, is_regular, counts)

    @functools.cached_property
    def directions(self) -> Array:
        """Unit vectors whose products tell how far components hold the same rows."""
        return _directions(self.point.memberships, self.counts)

    @property
    def height(self) -> float:
        """The log posterior, if the end is regular."""
        return self.point.log_posterior if self.is_regular else -np.inf

    def is_clearly_above(self, other: "LocalOptimum") -> bool:
        """Tell whether this would be news to one who knew the other."""
        return bool(self.point.log_posterior > other.point.log_posterior + _LEAST_NEWS)

    def match(self, other: "LocalOptimum") -> tuple[Array, float]:
        """Return another end's vector in this one's labelling, and the least cosine of a pair."""
        cosines = np.einsum("kn,ln->kl", self.directions, other.directions)
        order = linear_sum_assignment(cosines, maximize=True)[1]
        logits, theta, shared = other.point.state
        least = cosines[np.arange(order.size), order].min()
        return to_vectors(logits[order], theta[order], shared), float(least)

    def shares_mode(self, other: "LocalOptimum", objective: Objective) -> bool:
        """Tell whether two ends hold about the same rows, with no valley between them."""
        if self.point.memberships.shape != other.point.memberships.shape:
            return False
        vector, least = self.match(other)
        if not _OTHER_ROWS < least < _SAME_ROWS:
            return least >= _SAME_ROWS
        middle = (self.point.state.vector() + vector) / 2
        lower = min(self.point.log_posterior, other.point.log_posterior)
        return bool(objective.log_posteriors(middle[None])[0] > lower - _VALLEY)


def peaks_on_line(first: LocalOptimum, second: LocalOptimum, objective: Objective) -> list[State]:
    """Return the highest other peaks of the posterior on the line through two ends."""
    origin = first.point.state.vector()
    vectors = origin + np.outer(_ALONG_LINE, first.match(second)[0] - origin)
    heights = objective.log_posteriors(vectors)
    peaks = 1 + np.flatnonzero(heights[1:-1] > np.maximum(heights[:-2], heights[2:]))
    peaks = peaks[~np.isin(_ALONG_LINE[peaks], (0, 1))]
    highest = peaks[np.argsort(-heights[peaks])][:_MOST_PEAKS]
    return [objective.evaluate_vector(vectors[peak]).state for peak in highest]


class Search:
    """The distinct ends found so far, for any numbers of components."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = _subsample(problem, rng), rng
        self.target, self.counts = self.problem.target(), self.problem.rows.counts
        self.margin = rival_margin(self.target)
        self.ends: dict[int, list[LocalOptimum]] = defaultdict(list)
        self._guesses = Guesses(self.problem, rng)
        self.objective = objectives_of(self.target)
        self._tried: set[bytes] = set()
        self._salt = np.cos(np.arange(self.counts.size) ** 2.0)

    def heaviest(self, size: int) -> LocalOptimum:
        """Return the end with the most mass."""
        return max(self.ends[size], key=lambda end: end.log_mass)

    def highest(self, size: int) -> LocalOptimum:
        """Return the highest regular end, or the heaviest if none is regular."""
        return max(self.ends[size], key=lambda end: (end.height, end.log_mass))

    def offer(self, state: State, goal: float = -np.inf) -> LocalOptimum:
        """Run from a state, unless it is too slow to reach ``goal``; return the end it joins."""
        objective = self.objective(size := state.n_components)
        point = objective.run_em(state, EM_STEPS, ROUGH_TOLERANCE, goal)
        end, ends = LocalOptimum.at(self.problem.model, objective, point), self.ends[size]
        for other in [other for other in ends if end.shares_mode(other, objective)]:
            if not end.is_clearly_above(other):
                return other
            ends.remove(other)
        ends.append(end)
        mass, height = self.heaviest(size).log_mass, self.highest(size).point.log_posterior
        ends[:] = [
            each
            for each in ends
            if not each.log_mass < mass - self.margin or each.height >= height - self.margin
        ]
        return end

    def _try(self, memberships: Array, bar: float = -np.inf) -> bool:
        """Run from a partition that is new, and tell whether that brought news.

        While all ends have a log mass below ``bar``, only a long step towards it is news.
        """
        size, key = len(memberships), np.sort(memberships @ self._salt).round(2).tobytes()
        if key in self._tried:
            return False
        self._tried.add(key)
        state = self.problem.model.start(self.problem.rows.values, memberships * self.counts)
        if not self.ends[size]:
            return bool(self.offer(state))
        known, heaviest, highest = list(self.ends[size]), self.heaviest(size), self.highest(size)
        lower = min(heaviest.point.log_posterior, highest.point.log_posterior)
        end = self.offer(state, lower - self.margin)
        if end in known:
            return False
        if heaviest.log_mass < bar:
            return end.log_mass > min(bar, heaviest.log_mass + _CLOSE / 2)
        is_rival = end.log_mass > heaviest.log_mass - _CLOSE / 2
        return is_rival or end.height > highest.height + _LEAST_NEWS

    def explore(self, size: int, effort: int = 1, to_beat: float = -np.inf) -> None:
        """Search among mixtures of one size, but briefly while none beats a log mass."""
        patience = min(_PATIENCE_PER_COMPONENT * size, _MOST_PATIENCE) if size > 1 else 0
        for guess in self._guesses.first(size, effort):
            self._try(guess)
        if size > 1:
            self.shrink(size)
        last_news, densities = -1, {}
        for attempt in range(_MOST_PATIENCES * effort * patience):
            least = max(self.heaviest(size).log_mass - _CLOSE, to_beat)
            factors = (1, effort, _RUGGED_PATIENCES * effort)  # by the number of ends above that
            if attempt > last_news + patience * factors[len(self.rivals(size, 2, least))]:
                break
            end = self._to_repair(size)
            if end not in densities:
                densities[end] = log_densities(self.target.model, from_states([end.point.state]))[0]
            memberships, log_density = end.point.memberships, densities[end]
            if len(memberships) == size:
                spare = by_rank(losses_without(memberships, self.counts), self.rng)
                if self.rng.random() < 0.5:  # the spare may then take back the best of its own rows
                    log_density = log_density + np.log(np.delete(memberships, spare, 0).sum(axis=0))
                memberships = without(memberships, spare)
            if self._try(self._guesses.repair(memberships, log_density, attempt), to_beat):
                last_news = attempt

    def fit_walks(self, size: int, most: int) -> None:
        """Give the heaviest few ends of a size the best values of the shared parameters that walk.

        Short runs leave those where they started, so a larger size would win by making up for them.
        """
        if (objective := self.objective(size)).walks.any():
            best, *others = (end.point.state for end in self.rivals(size, most))
            best = optimize(self.problem.model, objective, best, ROUGH_TOLERANCE).state
            for state in [best, *(each._replace(shared=best.shared) for each in others)]:
                self.offer(state)

    def _to_repair(self, size: int) -> LocalOptimum:
        ends = self.ends[size]
        heavy = ends[by_rank(np.array([-end.log_mass for end in ends]), self.rng)]
        choices = [heavy, self.highest(size)]
        choices += [self.heaviest(size - 1)] if self.ends[size - 1] else []
        return choices[self.rng.integers(len(choices))]

    def shrink(self, size: int) -> None:
        """Derive ends with one component fewer from the heaviest of a size."""
        memberships = self.heaviest(size).point.memberships
        for spare in np.argsort(losses_without(memberships, self.counts))[:_DISSOLVED]:
            self._try(without(memberships, spare))

    def rivals(self, size: int, most: int, least_mass: float = -math.inf) -> list[LocalOptimum]:
        """Return the heaviest few ends, heaviest first."""
        least = max(least_mass, self.heaviest(size).log_mass - self.margin)
        ends = sorted(self.ends[size], key=lambda end: -end.log_mass)
        return [end for end in ends if not end.log_mass < least][:most]

    def likeliest(self, size: int, most: int) -> list[State]:
        """Return where to look for the likelihood's maximum.

        An end that is not regular counts only if it is the heaviest, as one on a far outlier is.
        """
        ends = sorted(self.ends[size], key=lambda end: -end.height)
        least = ends[0].height - self.margin + _RIVAL_MARGIN[0] - _LIKELY_MARGIN
        ends = [end for end in ends if end.height > least][:most]
        if (heaviest := self.heaviest(size)) not in ends:
            ends.append(heaviest)
        return [end.point.state for end in ends]
