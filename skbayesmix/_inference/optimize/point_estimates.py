"""The likelihood's maximum: as the fit of an EM variant, or after MCMC for information criteria."""

import numpy as np

from skbayesmix._inference.compression import column_log_likelihoods
from skbayesmix._inference.draws import from_states
from skbayesmix._inference.optimize.em_run import EMRun, Estimate
from skbayesmix._inference.optimize.em_variants import VARIANTS
from skbayesmix._inference.optimize.modes import MAXIMUM_TOLERANCE, ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.pooling import find_degenerate, pooled_theta
from skbayesmix._inference.plan import choose_point_search_effort
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.runner import Workers, run_chains
from skbayesmix._inference.search.multistart import Multistart
from skbayesmix._inference.target import TRACE_OF_PRIOR, Problem, Target
from skbayesmix._model.model import State
from skbayesmix._typing import Parameters

__all__ = ["VARIANTS", "estimate", "for_maximising", "likelihood_maximum"]

# The most iterations of the EM run that replaces BFGS if BFGS makes a component degenerate.
_POOLED_MAX_ITER = 200
# The tolerance of that run, on the mean log-likelihood of a row.
_POOLED_TOLERANCE = 1e-7
# Maxima whose log-likelihoods differ by no more than this are taken to be one maximum.
_SAME_MAXIMUM = 0.01


def for_maximising(problem: Problem) -> Problem:
    """Return the problem that ``estimate`` takes, with default priors that only guide the search.

    Counts that average less than one, such as weights that were normalised to sum to one, are
    scaled up. Otherwise the prior would dominate the search.
    """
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
    """Maximise the likelihood by several runs of an EM variant, from the optima of a search.

    Parameters
    ----------
    problem : Problem
        A result of ``for_maximising``.
    n_components : int
        The number of components.
    algorithm : str
        A key of ``VARIANTS``.
    limits : tuple
        The number of runs, the most iterations of each, and the tolerance on the mean
        log-likelihood of a row. EM makes one run from each good optimum, so it may make fewer.
    workers : Workers
        The number of parallel jobs, and whether progress is shown.
    rng : Generator
        The source of all random choices.

    Returns
    -------
    target : Target
        The compiled problem with all its rows, and with the priors that guided the search.
    estimate : Estimate
        The result of the run with the highest likelihood.
    """
    n_runs, max_iter, tol = limits
    multistart = Multistart(problem, rng)
    multistart.explore(n_components, choose_point_search_effort(n_runs))
    starts = multistart.likeliest(n_components, n_runs)
    target = multistart.target if multistart.problem is problem else problem.target()

    if algorithm != "em":
        # The noise of a stochastic variant hides a slow rise, so it would stop short of the
        # maximum. Its runs therefore start at modes, and several may share one.
        posterior = Objective(target, n_components)
        modes = [optimize(problem.model, posterior, state, ROUGH_TOLERANCE) for state in starts]
        starts = [modes[index % len(modes)].state for index in range(max(n_runs, len(modes)))]

    likelihood = Objective(target.replace(prior_power=TRACE_OF_PRIOR), n_components)
    pooled = pooled_theta(multistart.problem)
    runs = [
        EMRun(problem.model, pooled, state, algorithm, max_iter, tol, generator)
        for state, generator in zip(starts, rng.spawn(len(starts)), strict=True)
    ]
    finished_runs, _ = run_chains(runs, likelihood.target, workers)
    results = [run.result(likelihood) for run in finished_runs]
    return target, max(results, key=lambda result: result.point.log_likelihood)


def _nearest_maximum(problem: Problem, objective: Objective, state: State) -> Snapshot:
    """Return the likelihood's maximum near a state, found by BFGS.

    If BFGS makes a component degenerate, EM runs from the state instead, and gives each degenerate
    component the spread of all rows.
    """
    point = optimize(problem.model, objective, state, MAXIMUM_TOLERANCE)
    if not find_degenerate(problem.model, point, objective.target.counts).any():
        return point
    unused_rng = np.random.default_rng(0)  # plain EM draws nothing
    pooled = pooled_theta(problem)
    run = EMRun(problem.model, pooled, state, "em", _POOLED_MAX_ITER, _POOLED_TOLERANCE, unused_rng)
    run.advance(objective.target, _POOLED_MAX_ITER)
    return run.result(objective).point


def likelihood_maximum(sampled: Problem, exact: Problem, starts: list[State]) -> Parameters:
    """Return the highest maximum of the likelihood near any of ``starts``, as a single named draw.

    The likelihood is maximised on ``sampled``, the problem that the chains sampled. If its rows are
    the nodes of a compressed column, a spare component can gain by closing in on one node. So if
    the maxima differ, the whole column in ``exact`` chooses among the maxima and the starts.
    """
    problem = sampled._replace(model=sampled.model.without_prior(), power=1.0)
    objective = Objective(problem.target(TRACE_OF_PRIOR), starts[0].n_components)
    points = [_nearest_maximum(problem, objective, state) for state in starts]
    log_likelihoods = np.array([point.log_likelihood for point in points])
    is_compressed = sampled.density_caps is not None
    if is_compressed and np.ptp(log_likelihoods) > _SAME_MAXIMUM:
        for state in starts:
            point = objective.evaluate(state)
            if not find_degenerate(problem.model, point, objective.target.counts).any():
                points.append(point)
        candidates = from_states([point.state for point in points])
        log_likelihoods = column_log_likelihoods(exact._replace(model=problem.model), candidates)
    return from_states([points[log_likelihoods.argmax()].state]).named(problem.model)
