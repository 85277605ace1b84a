"""Point estimates: EM and its four stochastic variants, which differ in the allocation they fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.compression import column_log_likelihoods
from skbayesmix._inference.draws import from_states
from skbayesmix._inference.kernels.allocation import draw_allocation
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import FIRST_STEPS, Objective
from skbayesmix._inference.optimize.pooling import Pooling, degenerate, pooled_theta
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.runner import Chain, Schedule, Workers, run_chains
from skbayesmix._inference.search.local_optima import Search
from skbayesmix._inference.target import TRACE_OF_PRIOR, Problem, Target
from skbayesmix._model.model import Model, State
from skbayesmix._typing import Array, Parameters

_RUNS_PER_EFFORT = 4  # more runs also buy a longer search
_WINDOW = 25  # iterations over which a stochastic variant is averaged and judged
_HOT_ITERATIONS, _COOLING_POWER = 10, 0.75  # of SAEM; any power in (0.5, 1] converges
_FIRST_SIMULATIONS = 2  # of MCEM, which adds one every second iteration
_ICE_SIMULATIONS = 3
_SLOWEST_RATE = 0.01  # the least share of the remaining gain that an EM step is taken to make
_ROUNDING = 1e-13  # a smaller gain a row may be an error of arithmetic
_CRAWLING = 50  # iterations of EM, after each so many of which BFGS takes a turn
# After BFGS, the first gains of EM fall quickly, and would hide the slow ones from Aitken's rule.
_AITKEN_LEVELS, _LEVELS_AFTER_CLIMB = 3, 15
_POOLED_STEPS, _POOLED_TOLERANCE = 200, 1e-7  # of the EM that replaces a climb which starves one
MAXIMUM_TOLERANCE = 1e-4
_PULL = 0.1  # the power of a prior that moves only what the rows barely hold
_SAME_MAXIMUM = 0.01  # in log-likelihood


class Estimate(NamedTuple):
    """The end of one run."""

    point: Snapshot
    n_iter: int
    converged: bool


def _blend(states: list[State], shares: Array) -> State:
    """Return the weighted mean of states, that of the weights taken on the simplex."""
    logits, theta = np.array([s.logits for s in states]), np.array([s.theta for s in states])
    mean = np.einsum("s,skq->kq", shares, logits)
    mean[:, 0] = np.log(np.einsum("s,sk->k", shares, np.exp(logits[..., 0])))
    shared = np.einsum("s,sp->p", shares, np.array([s.shared for s in states]))
    return State(mean, np.einsum("s,skp->kp", shares, theta), shared)


def _em(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the expected complete log-likelihood (Dempster, Laird and Rubin, 1977)."""
    return objective.maximise(point.state, point.memberships * objective.target.counts)


def _simulate(target: Target, point: Snapshot, copies: int, rng: np.random.Generator) -> Array:
    """Return the mean of simulated allocations. A fractional weight is dealt in equal pieces."""
    pieces = copies * np.ceil(target.counts)
    weights = draw_allocation(point.memberships, pieces, rng) * (target.counts / pieces)
    # A component dealt too few rows to estimate keeps its expected share, or it would be lost.
    fewest = max(family.block_size for family in target.model.groups)
    degenerate = np.count_nonzero(weights, axis=1) <= fewest
    weights[degenerate] = point.memberships[degenerate] * target.counts
    return weights


def _sem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Maximise the likelihood given one simulated allocation (Celeux and Diebolt, 1985)."""
    return objective.maximise(point.state, _simulate(objective.target, point, 1, rng))


def _saem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Blend the SEM and EM updates, cooling from the first to the second (Celeux and Diebolt)."""
    temperature = min(1.0, (_HOT_ITERATIONS / (iteration + 1)) ** _COOLING_POWER)
    updates = [step(objective, point, iteration, rng) for step in (_sem, _em)]
    return _blend(updates, np.array([temperature, 1 - temperature]))


def _mcem(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Replace the E-step by the mean of a growing number of simulations (Wei and Tanner, 1990)."""
    copies = _FIRST_SIMULATIONS + iteration // 2
    return objective.maximise(point.state, _simulate(objective.target, point, copies, rng))


def _ice(objective: Objective, point: Snapshot, iteration: int, rng: np.random.Generator) -> State:
    """Take the conditional expectation of the complete-data estimators (Pieczynski).

    It is exact for the weights, and a mean over a few simulated allocations for the components.
    """
    estimates = [_sem(objective, point, iteration, rng) for _ in range(_ICE_SIMULATIONS)]
    state = _blend(estimates, np.full(_ICE_SIMULATIONS, 1 / _ICE_SIMULATIONS))
    expected = point.memberships * objective.target.counts
    return state._replace(logits=objective.maximise(point.state, expected, 1).logits)


Step = Callable[[Objective, Snapshot, int, np.random.Generator], State]
VARIANTS: dict[str, Step] = {"em": _em, "sem": _sem, "saem": _saem, "mcem": _mcem, "ice": _ice}


def _climb_to_the_top(model: Model, objective: Objective, state: State) -> Snapshot:
    """Climb twice. BFGS may overshoot to a bound, where it is flat, so a prior pulls back."""
    first = optimize(model, objective, state, MAXIMUM_TOLERANCE)
    pulling = Objective(objective.target.replace(prior_power=_PULL), state.n_components)
    second = optimize(
        model, objective, pulling.run_em(first.state, 1, 0.0).state, MAXIMUM_TOLERANCE
    )
    return max(first, second, key=lambda point: point.log_posterior)


class _Run(Chain):
    """One run of a variant. It is a chain so that it shares rounds, progress and Ctrl-C."""

    def __init__(
        self,
        model: Model,
        pooled: Array,
        state: State,
        algorithm: str,
        limits: tuple[int, float],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(Schedule(1, limits[0], 0, 1))
        self.model, self.pooling = model, Pooling(model, pooled, state.n_components)
        self.state, self.algorithm, self.tol, self.rng = state, algorithm, limits[1], rng
        self.n_iter, self.converged = 0, False
        self.levels: list[float] = []  # the log-likelihood a row, since pooling last changed
        self.window: list[State] = []

    def advance(self, target: Target, most: int) -> tuple[()]:
        """Iterate until convergence, or ``most`` times."""
        objective = self.scratch = self.scratch or Objective(target, self.state.n_components)
        point = objective.evaluate(self.state)
        for _ in range(most):
            is_full = self.algorithm != "em" or self.n_iter < _AITKEN_LEVELS or self._has_settled()
            point = self._step(objective, point, is_full)
            self.state, self.n_iter = point.state, self.n_iter + 1
            self.levels.append(point.log_likelihood / target.counts.sum())
            self.window = [*self.window[1 - _WINDOW :], point.state]
            self.converged = self._has_settled() if self.algorithm == "em" else self._is_level()
            self.converged &= is_full
            if self.converged:
                break
        self.done = self.schedule.length if self.converged else self.n_iter
        return ()

    def _step(self, objective: Objective, point: Snapshot, is_full: bool) -> Snapshot:
        is_crawling = self.algorithm == "em" and len(self.levels) == _CRAWLING
        if is_crawling and not self.pooling.is_pooled.any():
            point, self.levels = _climb_to_the_top(self.model, objective, point.state), []
        if is_full:
            state = VARIANTS[self.algorithm](objective, point, self.n_iter, self.rng)
        else:  # until EM seems to have settled, an M-step need only gain
            allocation = point.memberships * objective.target.counts
            state = objective.maximise(point.state, allocation, FIRST_STEPS)
        point = objective.evaluate(self.pooling.apply(state))
        while self.pooling.update(point, objective.target.counts):
            point, self.levels, self.window = objective.evaluate(self.pooling.apply(state)), [], []
        return point

    def _has_settled(self) -> bool:
        """Tell if the gain still to come, by Aitken's extrapolation, is below the tolerance."""
        if len(self.levels) < (_AITKEN_LEVELS if self.n_iter < _CRAWLING else _LEVELS_AFTER_CLIMB):
            return False
        earlier, gain = np.diff(self.levels[-_AITKEN_LEVELS:])
        if gain <= 0 or earlier <= 0:
            return True
        if gain > earlier > _ROUNDING:  # it is leaving a saddle, or a bound that it came too near
            return False
        return bool(gain < self.tol * max(1 - gain / earlier, _SLOWEST_RATE))

    def _is_level(self) -> bool:
        """Tell if the last window of iterates is no better than the one before."""
        if len(self.levels) % _WINDOW or len(self.levels) < 2 * _WINDOW:
            return False
        earlier, last = np.reshape(self.levels[-2 * _WINDOW :], (2, _WINDOW)).mean(axis=1)
        return bool(last - earlier <= self.tol)

    def result(self, objective: Objective) -> Estimate:
        """Return the last iterate of EM, or the mean of a stochastic variant's last window."""
        point, size = objective.evaluate(self.state), len(self.window)
        if self.algorithm != "em":
            mean = objective.evaluate(_blend(self.window, np.full(size, 1 / size)))
            # Iterates that swapped labels or modes have no meaningful mean.
            if mean.log_likelihood / objective.target.counts.sum() >= min(self.levels[-size:]):
                point = mean
        return Estimate(point, self.n_iter, self.converged)


def for_maximising(problem: Problem) -> Problem:
    """Return the problem that ``estimate`` takes, whose priors only guide the search."""
    # Weights that were normalised to sum to one must not hand the search over to the prior.
    problem = problem.scaled(max(1.0, 1 / problem.rows.counts.mean()))
    return Problem(problem.model.without_prior(), problem.rows)


def estimate(
    problem: Problem,
    n_components: int,
    algorithm: str,
    limits: tuple[int, int, float],
    workers: Workers,
    rng: np.random.Generator,
) -> tuple[Target, Estimate]:
    """Return the search's target and the best run. ``limits`` is (runs, max_iter, tol)."""
    n_runs, max_iter, tol = limits
    search = Search(problem, rng)
    search.explore(n_components, math.ceil(n_runs / _RUNS_PER_EFFORT))
    starts = search.likeliest(n_components, n_runs)
    target = search.target if search.problem is problem else problem.target()
    objective = Objective(target.replace(prior_power=TRACE_OF_PRIOR), n_components)
    if algorithm != "em":  # their noise hides a slow rise, so they would stop short of the top
        rough = Objective(target, n_components)
        tops = [optimize(problem.model, rough, state, ROUGH_TOLERANCE).state for state in starts]
        starts = [tops[index % len(tops)] for index in range(max(n_runs, len(tops)))]
    pooled = pooled_theta(search.problem)
    runs = [
        _Run(problem.model, pooled, state, algorithm, (max_iter, tol), generator)
        for state, generator in zip(starts, rng.spawn(len(starts)), strict=True)
    ]
    results = [run.result(objective) for run in run_chains(runs, objective.target, workers)[0]]
    return target, max(results, key=lambda result: result.point.log_likelihood)


def _nearest_maximum(problem: Problem, objective: Objective, state: State) -> Snapshot:
    """Climb from a state. If that starves a component, run EM with pooled spreads instead."""
    point = optimize(problem.model, objective, state, MAXIMUM_TOLERANCE)
    if not degenerate(problem.model, point, objective.target.counts).any():
        return point
    limits, unused = (_POOLED_STEPS, _POOLED_TOLERANCE), np.random.default_rng(0)
    run = _Run(problem.model, pooled_theta(problem), state, "em", limits, unused)
    run.advance(objective.target, _POOLED_STEPS)
    return run.result(objective).point


def likelihood_maximum(sampled: Problem, exact: Problem, starts: list[State]) -> Parameters:
    """Return the highest maximum of the likelihood near any of ``starts``, as a single draw.

    The climb is on the rows that were sampled. Where those are nodes, a spare component can gain
    by closing in on one, so the whole column judges between maxima that differ.
    """
    problem = sampled._replace(model=sampled.model.without_prior(), power=1.0)
    objective = Objective(problem.target(TRACE_OF_PRIOR), starts[0].n_components)
    points = [_nearest_maximum(problem, objective, state) for state in starts]
    values = np.array([point.log_likelihood for point in points])
    if sampled.density_caps is not None and np.ptp(values) > _SAME_MAXIMUM:
        counts = objective.target.counts
        unoptimized = map(objective.evaluate, starts)
        points += [
            point for point in unoptimized if not degenerate(problem.model, point, counts).any()
        ]
        states = from_states([point.state for point in points])
        values = column_log_likelihoods(exact._replace(model=problem.model), states)
    return from_states([points[values.argmax()].state]).named(problem.model)
