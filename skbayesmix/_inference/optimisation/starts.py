"""Finding the posterior's main modes, from which chains and EM runs start.

Short EM runs start from k-means++ and from shells around the centre. The best is then repaired
again and again, by moving a spare component to a crowded one or to badly explained rows.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from skbayesmix._inference.draws import from_states, log_densities
from skbayesmix._inference.optimisation.laplace import Mode, describe_mode
from skbayesmix._inference.optimisation.modes import ROUGH_TOLERANCE, climb
from skbayesmix._inference.optimisation.objective import Objective
from skbayesmix._inference.optimisation.partitions import Points
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.rows import Rows
from skbayesmix._inference.target import Problem
from skbayesmix._typing import Array

_MOST_ROWS = 4000
_N_SEEDINGS, _EM_STEPS = 6, 20
_OTHER_EVERY = 3  # seedings, one is in the families' other coordinates
_REPAIRS_PER_COMPONENT, _MOST_REPAIRS = 4, 30
_ADOPT_EVERY = 3  # repairs; the others are splits
_SPAREST_CHANCE = 0.5  # that the component freed is the least needed, and so on down the ranks
_LEAST_CHANCE, _LEAST_MEMBERSHIP = 1e-12, 1e-200  # so that what is normalised never sums to zero
_SHELL_CHANCE = 0.25  # that a split is into an inner and an outer half
_LEAST_OTHERS = 1e-3  # the share of a row that other components count as explaining
_SURPRISE_POWER = 4  # how strongly the worst explained rows are favoured
_MOST_SURPRISE = 1e9  # its power stays finite
_ADOPTED_RADIUS = 0.15  # squared, as a share of that of the rows' present component
_SAME_HEIGHT, _SAME_THETA = 0.02, 0.2  # how far apart two ends in one mode may be
_MODES_CLIMBED, _MODES_CLIMBED_PER_SIZE = 4, 2
_SIZES_PAST_BEST = 2


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return a few thousand reweighted rows, favouring far ones so that small groups survive."""
    values, counts = problem.rows
    if len(counts) <= _MOST_ROWS:
        return problem
    distances = Points(problem.model.embed(values)).from_means(counts[None])[0]
    reach = counts * np.maximum(distances, _LEAST_CHANCE)
    chances = np.minimum(_MOST_ROWS * (counts / counts.sum() + reach / reach.sum()) / 2, 1.0)
    chosen = np.flatnonzero(rng.random(len(counts)) < chances)
    return problem._replace(
        rows=Rows(values[chosen], counts[chosen] / chances[chosen]), ceilings=None
    )


class _Search:
    """Short EM runs from many partitions of the rows."""

    def __init__(self, problem: Problem, objective: Objective, rng: np.random.Generator) -> None:
        self.problem, self.n_components, self.rng = problem, objective.n_components, rng
        self.objective, self.counts = objective, problem.rows.counts
        self.points = Points(problem.model.embed(problem.rows.values))

    def grow(self, memberships: Array) -> Snapshot:
        """Return the result of the method of moments and a few EM steps."""
        state = self.problem.model.start(self.problem.rows.values, memberships * self.counts)
        return self.objective.run_em(state, _EM_STEPS, ROUGH_TOLERANCE)

    def partitions(self, n_seedings: int) -> Iterator[Array]:
        """Yield independent first guesses."""
        yield self.points.shells(self.counts, self.n_components)
        other = self.problem.model.embed_otherwise(self.problem.rows.values)
        for index in range(n_seedings if self.n_components > 1 else 0):
            points = self.points if other is None or index % _OTHER_EVERY else Points(other)
            yield points.k_means(self.counts, self.n_components, self.rng)

    def _dissolve(self, point: Snapshot) -> tuple[Array, int]:
        """Hand the rows of a component that others can stand in for to those others."""
        memberships = point.memberships + _LEAST_MEMBERSHIP
        alone = -np.log(np.maximum(1 - memberships, _LEAST_OTHERS)) @ self.counts
        ranks = np.argsort(alone, kind="stable")
        spare = ranks[min(self.rng.geometric(_SPAREST_CHANCE), ranks.size) - 1]
        memberships[spare] = 0.0
        return memberships / memberships.sum(axis=0), spare

    def split(self, point: Snapshot) -> Array:
        """Free a component, and use it to split another."""
        memberships, spare = self._dissolve(point)
        sizes = np.sqrt(memberships @ self.counts)
        crowded = self.rng.choice(sizes.size, p=sizes / sizes.sum())
        weights = memberships[crowded] * self.counts
        if self.rng.random() < _SHELL_CHANCE:
            halves = self.points.shells(weights, 2)
        else:
            halves = self.points.k_means(weights, 2, self.rng)
        memberships[[spare, crowded]] = memberships[crowded] * halves
        return memberships

    def adopt(self, point: Snapshot) -> Array:
        """Free a component, and give it the rows around one that the mixture explains badly.

        This finds small far groups, which k-means passes over for a split of a large one.
        """
        memberships, spare = self._dissolve(point)
        surprise = -log_densities(self.objective.target.model, from_states([point.state]))[0]
        usual = np.average(surprise.clip(max=_MOST_SURPRISE), weights=self.counts)
        excess = np.clip(surprise - usual, 0, _MOST_SURPRISE)
        chances = self.counts * (excess**_SURPRISE_POWER + _LEAST_CHANCE)
        seed = self.rng.choice(chances.size, p=chances / chances.sum())
        distances = self.points.from_rows([seed])[0]
        weights = memberships[memberships[:, seed].argmax()] * self.counts
        radius = _ADOPTED_RADIUS * np.average(distances, weights=weights)
        near = distances <= max(radius, distances[seed])
        memberships[:, near], memberships[spare] = 0.0, near
        return memberships


def _is_same_mode(first: Snapshot, second: Snapshot) -> bool:
    """Compare heights and sorted parameters: mirror images in symmetric data are as high."""
    gaps = np.sort(first.state.theta, axis=0) - np.sort(second.state.theta, axis=0)
    is_as_high = abs(first.log_posterior - second.log_posterior) < _SAME_HEIGHT
    return is_as_high and np.abs(gaps).max() < _SAME_THETA


def _distinct(points: list[Snapshot]) -> list[Snapshot]:
    """Return one point of each mode, from best to worst."""
    kept: list[Snapshot] = []
    for point in sorted(points, key=lambda point: -point.log_posterior):
        if not any(_is_same_mode(point, other) for other in kept):
            kept.append(point)
    return kept


def rough_modes(
    problem: Problem, objective: Objective, least: int, rng: np.random.Generator
) -> list[Snapshot]:
    """Return the ends of at least ``least`` short EM runs on a subsample, best first."""
    n_components, sample = objective.n_components, _subsample(problem, rng)
    if sample is not problem:
        objective = Objective(sample.target(), n_components)
    search = _Search(sample, objective, rng)
    points = [search.grow(guess) for guess in search.partitions(max(_N_SEEDINGS, least))]
    for attempt in range(min(_REPAIRS_PER_COMPONENT * (n_components - 1), _MOST_REPAIRS)):
        best = max(points, key=lambda point: point.log_posterior)
        repair = search.adopt if attempt % _ADOPT_EVERY == 0 else search.split
        points.append(search.grow(repair(best)))
    return sorted(points, key=lambda point: -point.log_posterior)


def find_modes(
    problem: Problem, objective: Objective, rng: np.random.Generator, most: int = _MODES_CLIMBED
) -> list[Snapshot]:
    """Return the best few modes of the posterior, best first."""
    ends = _distinct(rough_modes(problem, objective, 1, rng))[:most]
    return _distinct([climb(problem.model, objective, end.state, ROUGH_TOLERANCE) for end in ends])


def modes_of_any_size(
    problem: Problem, sizes: Iterable[int], rng: np.random.Generator
) -> list[Mode]:
    """Return the best mode of each size, best first, up to a few sizes past the best."""
    target, modes = problem.target(), []
    for n_components in sizes:
        objective = Objective(target, n_components)
        best = find_modes(problem, objective, rng, _MODES_CLIMBED_PER_SIZE)[0]
        modes.append(describe_mode(problem, objective, best))
        masses = [mode.log_mass for mode in modes]
        if len(masses) - np.argmax(masses) > _SIZES_PAST_BEST:
            break
    return [modes[i] for i in np.argsort(masses)[::-1]]
