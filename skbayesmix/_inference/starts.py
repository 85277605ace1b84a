"""Finding the posterior's main modes, from which chains and EM runs start."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.cluster import kmeans_plusplus
from sklearn.utils.extmath import row_norms

from skbayesmix._inference.draws import from_state, get_state, make_draws, mix_each
from skbayesmix._inference.optimise import climb, run_em
from skbayesmix._inference.rows import Rows
from skbayesmix._inference.target import Point, Problem
from skbayesmix._typing import Array

_MOST_ROWS = 4000
_N_SEEDINGS = 6
_MOST_REPAIRS = 30
_EM_STEPS = 20


def _squared_distances(points: Any, centres: Array) -> Array:
    """Return an array (n_centres, n_rows)."""
    products = np.asarray(points @ centres.T).T
    return row_norms(points, squared=True) - 2 * products + (centres**2).sum(axis=1)[:, None]


def _means(points: Any, weights: Array) -> Array:
    return np.asarray(points.T @ weights.T).T / (weights.sum(axis=1)[:, None] + 1e-300)


def _one_hot(labels: Array, n_components: int) -> Array:
    return (labels == np.arange(n_components)[:, None]).astype(float)


def k_means(points: Any, counts: Array, n_components: int, rng: np.random.Generator) -> Array:
    """Return memberships (n_components, n_rows) from k-means++ and a few steps of k-means."""
    n_seeds = min(n_components, int(np.count_nonzero(counts)))
    seed = np.random.RandomState(np.random.SFC64(rng.integers(2**63)))  # far quicker to seed
    with config_context(assume_finite=True, skip_parameter_validation=True):
        centres, _ = kmeans_plusplus(points, n_seeds, sample_weight=counts, random_state=seed)
    for _ in range(4):
        labels = _squared_distances(points, centres).argmin(axis=0)
        centres = _means(points, _one_hot(labels, n_seeds) * counts)
    return _one_hot(labels, n_components)


def _rings(points: Any, counts: Array, n_components: int) -> Array:
    """Return equal shells around the centre, which suit components that differ in spread only."""
    order = np.argsort(_squared_distances(points, _means(points, counts[None]))[0], kind="stable")
    labels = np.empty(len(counts), dtype=int)
    labels[order] = n_components * (np.cumsum(counts[order]) - counts[order] / 2) / counts.sum()
    return _one_hot(np.minimum(labels, n_components - 1), n_components)


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return a few thousand reweighted rows, favouring far ones so that small groups survive."""
    values, counts = problem.rows
    if len(counts) <= _MOST_ROWS:
        return problem
    points = problem.family.embed(values)
    reach = counts * np.maximum(_squared_distances(points, _means(points, counts[None]))[0], 1e-12)
    chances = np.minimum(_MOST_ROWS * (counts / counts.sum() + reach / reach.sum()) / 2, 1.0)
    chosen = np.flatnonzero(rng.random(len(counts)) < chances)
    return problem._replace(
        rows=Rows(values[chosen], counts[chosen] / chances[chosen]), ceilings=None
    )


class _Search:
    """Short EM runs from many partitions of the rows."""

    def __init__(self, problem: Problem, n_components: int, rng: np.random.Generator) -> None:
        self.problem, self.n_components, self.rng = problem, n_components, rng
        self.target, self.counts = problem.target(), problem.rows.counts
        self.points = problem.family.embed(problem.rows.values)

    def grow(self, memberships: Array) -> Point:
        """Return the result of the method of moments and a few EM steps."""
        family, weights = self.problem.family, memberships * self.counts
        sizes = weights.sum(axis=1) + 0.5
        theta = family.start(self.problem.rows.values, weights)
        draws = make_draws(np.log(sizes / sizes.sum())[None], theta[None], family.initial_shared())
        return run_em(self.target, get_state(self.target.model, draws, 0), _EM_STEPS, 0.01)

    def partitions(self, n_seedings: int) -> Iterator[Array]:
        """Yield independent first guesses."""
        yield _rings(self.points, self.counts, self.n_components)
        for _ in range(n_seedings if self.n_components > 1 else 0):
            yield k_means(self.points, self.counts, self.n_components, self.rng)

    def _dissolve(self, point: Point) -> tuple[Array, int]:
        """Hand the rows of a component that others can stand in for to those others."""
        memberships = point.memberships + 1e-200
        alone = -np.log(np.maximum(1 - memberships, 1e-3)) @ self.counts
        ranks = np.argsort(alone, kind="stable")
        spare = ranks[min(self.rng.geometric(0.5), ranks.size) - 1]
        memberships[spare] = 0.0
        return memberships / memberships.sum(axis=0), spare

    def split(self, point: Point) -> Array:
        """Free a component, and use it to split another."""
        memberships, spare = self._dissolve(point)
        sizes = np.sqrt(memberships @ self.counts)
        crowded = self.rng.choice(sizes.size, p=sizes / sizes.sum())
        weights = memberships[crowded] * self.counts
        if self.rng.random() < 0.25:
            halves = _rings(self.points, weights, 2)
        else:
            halves = k_means(self.points, weights, 2, self.rng)
        memberships[[spare, crowded]] = memberships[crowded] * halves
        return memberships

    def adopt(self, point: Point) -> Array:
        """Free a component, and give it the rows around one that the mixture explains badly.

        This finds small far groups, which k-means passes over for a split of a large one.
        """
        memberships, spare = self._dissolve(point)
        surprise = -mix_each(self.target.model, from_state(point.state), self.counts.size)[1][0]
        excess = np.clip(surprise - np.average(surprise.clip(max=1e9), weights=self.counts), 0, 1e9)
        chances = self.counts * (excess**4 + 1e-12)
        seed = self.rng.choice(chances.size, p=chances / chances.sum())
        centre = _means(self.points, np.eye(1, chances.size, seed))
        distances = np.maximum(_squared_distances(self.points, centre)[0], 0.0)
        weights = memberships[memberships[:, seed].argmax()] * self.counts
        near = distances <= max(0.15 * np.average(distances, weights=weights), distances[seed])
        memberships[:, near], memberships[spare] = 0.0, near
        return memberships


def _is_same_mode(first: Point, second: Point) -> bool:
    """Compare heights and sorted parameters: mirror images in symmetric data are as high."""
    gaps = np.sort(first.state.theta, axis=0) - np.sort(second.state.theta, axis=0)
    return abs(first.log_posterior - second.log_posterior) < 0.02 and np.abs(gaps).max() < 0.2


def _distinct(points: list[Point]) -> list[Point]:
    """Return one point of each mode, from best to worst."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: -point.log_posterior):
        if not any(_is_same_mode(point, other) for other in kept):
            kept.append(point)
    return kept


def rough_modes(
    problem: Problem, n_components: int, least: int, rng: np.random.Generator
) -> list[Point]:
    """Return the ends of at least ``least`` short EM runs on a subsample, best first."""
    search = _Search(_subsample(problem, rng), n_components, rng)
    points = [search.grow(guess) for guess in search.partitions(max(_N_SEEDINGS, least))]
    for attempt in range(min(4 * (n_components - 1), _MOST_REPAIRS)):
        best = max(points, key=lambda point: point.log_posterior)
        repair = search.adopt if attempt % 3 == 0 else search.split
        points.append(search.grow(repair(best)))
    return sorted(points, key=lambda point: -point.log_posterior)


def find_modes(
    problem: Problem, n_components: int, rng: np.random.Generator, most: int = 4
) -> list[Point]:
    """Return the best few modes of the posterior, best first."""
    target = problem.target()
    candidates = _distinct(rough_modes(problem, n_components, 1, rng))[:most]
    return _distinct([climb(target, point, 1e-2) for point in candidates])
