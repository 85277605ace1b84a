"""Point estimates: EM and its four stochastic variants, over a family's weighted M-step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.compression import binned_log_likelihood
from skbayesmix._inference.draws import concatenate, from_state
from skbayesmix._inference.optimise import climb, m_step, run_em
from skbayesmix._inference.rows import Rows
from skbayesmix._inference.runner import Chain, Schedule, Workers, run_chains
from skbayesmix._inference.starts import rough_modes
from skbayesmix._inference.sweep import draw_allocation
from skbayesmix._inference.target import TRACE_OF_PRIOR, Point, Problem, Target
from skbayesmix._numerics.jit import as_int, kernel
from skbayesmix._typing import Array, Parameters

_WINDOW = 25  # iterations over which a stochastic variant is averaged and judged
_SPURIOUS_PENALTY = 20.0


class Estimate(NamedTuple):
    """The end of one run."""

    point: Point
    n_iter: int
    converged: bool


@kernel
def _maximise(target: Target, state: State, weights: Array) -> State:
    return m_step(target, state, weights, as_int(30))


def _evaluate(target: Target, state: State) -> Point:
    return run_em(target, state, 0, 0.0)


def _blend(states: list[State], shares: Array) -> State:
    weights = np.einsum("s,sk->k", shares, np.exp([state.log_weights for state in states]))
    theta = np.einsum("s,s...->...", shares, np.array([state.theta for state in states]))
    return states[0]._replace(log_weights=np.log(weights), theta=theta)


def _em(target: Target, point: Point, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the expected complete log-likelihood (Dempster, Laird and Rubin)."""
    return _maximise(target, point.state, point.memberships * target.counts)


def _simulate(target: Target, point: Point, copies: int, rng: np.random.Generator) -> Array:
    """Return the mean of simulated allocations. A fractional weight is dealt in equal pieces."""
    pieces = copies * np.ceil(target.counts)
    weights = draw_allocation(point.memberships, pieces, rng) * (target.counts / pieces)
    # A component dealt too few rows to estimate keeps its expected share, or it would be lost.
    starved = np.count_nonzero(weights, axis=1) <= point.state.theta.shape[2]
    weights[starved] = point.memberships[starved] * target.counts
    return weights


def _sem(target: Target, point: Point, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the complete log-likelihood of one simulated allocation (Celeux and Diebolt)."""
    return _maximise(target, point.state, _simulate(target, point, 1, rng))


def _saem(target: Target, point: Point, iteration: int, rng: np.random.Generator) -> State:
    """Blend the SEM and EM updates, cooling from the first to the second (Celeux and Diebolt)."""
    temperature = min(1.0, (10 / (iteration + 1)) ** 0.75)
    updates = [step(target, point, iteration, rng) for step in (_sem, _em)]
    return _blend(updates, np.array([temperature, 1 - temperature]))


def _mcem(target: Target, point: Point, iteration: int, rng: np.random.Generator) -> State:
    """Replace the E-step by the mean of a growing number of simulations (Wei and Tanner)."""
    return _maximise(target, point.state, _simulate(target, point, 2 + iteration // 2, rng))


def _ice(target: Target, point: Point, iteration: int, rng: np.random.Generator) -> State:
    """Take the conditional expectation of the complete-data estimators (Pieczynski).

    It is exact for the weights, and a mean over three simulated allocations for the components.
    """
    estimates = [_sem(target, point, iteration, rng) for _ in range(3)]
    sizes = np.einsum("kn,n->k", point.memberships, target.counts)
    return _blend(estimates, np.full(3, 1 / 3))._replace(log_weights=np.log(sizes / sizes.sum()))


Step = Callable[[Target, Point, int, np.random.Generator], State]
VARIANTS: dict[str, Step] = {"em": _em, "sem": _sem, "saem": _saem, "mcem": _mcem, "ice": _ice}


class _Run(Chain):
    """One run of a variant. It is a chain so that it shares rounds, progress and Ctrl-C."""

    def __init__(
        self, state: State, algorithm: str, max_iter: int, tol: float, rng: np.random.Generator
    ) -> None:
        super().__init__(Schedule(1, max_iter, 0, 1))
        self.state, self.algorithm, self.tol, self.rng = state, algorithm, tol, rng
        self.n_iter, self.converged = 0, False
        self.levels: list[float] = []  # the log-likelihood a row, after each iteration
        self.window: list[State] = []

    def advance(self, data: Target, most: int) -> tuple[()]:
        """Iterate until convergence, or ``most`` times."""
        point = _evaluate(data, self.state)
        for _ in range(most):
            point = _evaluate(data, VARIANTS[self.algorithm](data, point, self.n_iter, self.rng))
            self.state, self.n_iter = point.state, self.n_iter + 1
            self.levels.append(point.log_likelihood / data.counts.sum())
            self.window = [*self.window[1 - _WINDOW :], point.state]
            self.converged = self._has_settled() if self.algorithm == "em" else self._is_level()
            if self.converged:
                break
        self.done = self.schedule.length if self.converged else self.n_iter
        return ()

    def _has_settled(self) -> bool:
        """Tell if the gain still to come, by Aitken's extrapolation, is below the tolerance."""
        if len(self.levels) < 3:
            return False
        earlier, gain = np.diff(self.levels[-3:])
        return bool(gain <= 0 or earlier <= 0 or gain < self.tol * max(1 - gain / earlier, 0.01))

    def _is_level(self) -> bool:
        """Tell if the last window of iterates is no better than the one before."""
        if self.n_iter % _WINDOW or self.n_iter < 2 * _WINDOW:
            return False
        earlier, last = np.reshape(self.levels[-2 * _WINDOW :], (2, _WINDOW)).mean(axis=1)
        return bool(last - earlier <= self.tol)

    def result(self, target: Target) -> Estimate:
        """Return the last iterate of EM, or the mean of a stochastic variant's last window."""
        point, size = _evaluate(target, self.state), len(self.window)
        if self.algorithm != "em":
            mean = _evaluate(target, _blend(self.window, np.full(size, 1 / size)))
            # Iterates that swapped labels or modes have no meaningful mean.
            if mean.log_likelihood / target.counts.sum() >= min(self.levels[-size:]):
                point = mean
        return Estimate(point, self.n_iter, self.converged)


def _merit(problem: Problem, point: Point) -> float:
    """Return the log-likelihood, marked down for each component that closed in on a row or two."""
    sizes = np.einsum("kn,n->k", point.memberships, problem.rows.counts)
    spurious = np.count_nonzero((sizes > 0.5) & (sizes < 3)) * problem.family.can_collapse
    return point.log_likelihood - _SPURIOUS_PENALTY * spurious


def estimate(
    problem: Problem,
    n_components: int,
    algorithm: str,
    limits: tuple[int, int, float],
    workers: Workers,
    rng: np.random.Generator,
) -> tuple[Parameters, Estimate]:
    """Return the best of several runs as a single draw. ``limits`` is (runs, max_iter, tol)."""
    n_runs, max_iter, tol = limits
    values, counts = problem.rows
    # Weights that were normalised to sum to one must not hand the starts over to the prior.
    counts = counts * max(1.0, 1 / counts.mean())
    problem = Problem(problem.family.without_prior(), Rows(values, counts), 1.0)
    starts = rough_modes(problem, n_components, n_runs, rng)
    target = problem.target(TRACE_OF_PRIOR)
    runs = [
        _Run(starts[index % len(starts)].state, algorithm, max_iter, tol, generator)
        for index, generator in enumerate(rng.spawn(n_runs))
    ]
    results = [run.result(target) for run in run_chains(runs, target, workers)[0]]
    best = max(results, key=lambda result: _merit(problem, result.point))
    return from_state(best.point.state).named(problem.family), best


def likelihood_maximum(sampled: Problem, exact: Problem, starts: list[State]) -> Parameters:
    """Return the highest maximum of the likelihood near any of ``starts``, as a single draw.

    The climb is on the rows that were sampled. Where those are nodes, a spare component can gain
    by closing in on one, so the exact rows judge between maxima that differ.
    """
    problem = sampled._replace(family=sampled.family.without_prior(), concentration=1.0)
    target = problem.target(TRACE_OF_PRIOR)
    origins = [_evaluate(target, state) for state in starts]
    points = [climb(target, origin, 1e-4) for origin in origins]
    merits = np.array([_merit(problem, point) for point in points])
    if sampled.ceilings is not None and np.ptp(merits) > 0.01:
        points += origins
        states = concatenate([from_state(point.state) for point in points])
        merits = np.array([_merit(problem, point) - point.log_likelihood for point in points])
        merits += binned_log_likelihood(problem.family, states, exact.rows, np.zeros(1, int))[:, 0]
    return from_state(points[merits.argmax()].state).named(problem.family)
