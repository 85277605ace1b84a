"""Finds *twins*: components that share one group of rows, as there are more than it needs.

The two components that overlap most are merged, again and again, for as long as BIC prefers the
result. The smaller of each such pair is surplus. It is a twin, and so is any component with which
it shares a good part of its rows.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, evenly_spaced, mix_each
from skbayesmix._inference.optimize.modes import ROUGH_TOLERANCE, optimize
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.search.local_optima import EM_STEPS, rival_margin
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import Model, State
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

FEWEST_ROWS = 3.0  # a component expected to hold fewer only wanders over its prior
_DRAWS_AVERAGED, _ENTRIES_PER_CALL = 32, 200_000
_LEAST_OVERLAP = 0.05  # the share of a component's rows that another claims
_GOOD_PART = 0.3  # of the most that any other claims of a surplus component


def _mean_memberships(target: Target, draws: Draws) -> Array:
    picks = evenly_spaced(draws.size, _DRAWS_AVERAGED)
    n_calls = min(
        1 + picks.size * draws.width * target.counts.size // _ENTRIES_PER_CALL, picks.size
    )
    sums = (mix_each(target.model, draws.take(part))[0] for part in np.array_split(picks, n_calls))
    return np.asarray(sum(each.sum(axis=0) for each in sums)) / picks.size


def _overlaps(memberships: Array, counts: Array) -> tuple[Array, Array]:
    """Return each component's rows, and the share of them that each other component claims."""
    sizes = np.einsum("kn,n->k", memberships, counts)
    claims = np.einsum("kn,ln->kl", memberships * counts, memberships) / (sizes[:, None] + TINY)
    np.fill_diagonal(claims, 0.0)
    return sizes, claims


def _reach(model: Model, target: Target, state: State, goal: float) -> Snapshot:
    """Climb from a state, as far as is needed to tell whether its likelihood can reach a goal."""
    objective, margin = Objective(target, state.n_components), rival_margin(target)
    point = objective.run_em(state, EM_STEPS, ROUGH_TOLERANCE, goal - margin)
    is_close = goal - margin < point.log_likelihood < goal
    return optimize(model, objective, point.state, ROUGH_TOLERANCE) if is_close else point


def find_redundant(problem: Problem, target: Target, draws: Draws) -> Array:
    """Mark the twins among relabelled draws, or in a point estimate that is given as one."""
    model, (values, counts) = problem.model, problem.rows
    is_redundant, labels = np.zeros(draws.width, dtype=bool), list(range(draws.width))
    if draws.width == 1:
        return is_redundant
    memberships, point = _mean_memberships(target, draws), None
    first_sizes, first_claims = _overlaps(memberships, counts)
    highest = draws.state(int(draws.log_posterior.argmax()))
    penalty = (model.dimension(2) - model.dimension(1)) * np.log(counts.sum()) / 2
    while len(labels) > 1:
        sizes, claims = _overlaps(memberships, counts)
        claims[sizes[:, None] > sizes] = 0.0
        spare, host = np.unravel_index(claims.argmax(), claims.shape)
        if claims[spare, host] < _LEAST_OVERLAP:
            break
        point = point or _reach(model, target, highest, -np.inf)
        memberships[host] += memberships[spare]
        merged = model.start(values, np.delete(memberships, spare, axis=0) * counts)
        goal = point.log_likelihood - penalty
        point = _reach(model, target, merged._replace(shared=point.state.shared), goal)
        if not point.log_likelihood >= goal:
            break
        memberships, surplus = point.memberships, labels.pop(spare)
        sharing = first_claims[surplus] >= _GOOD_PART * first_claims[surplus].max()
        if first_sizes[surplus] >= FEWEST_ROWS and first_claims[surplus].sum() >= _LEAST_OVERLAP:
            is_redundant |= sharing & (first_sizes >= FEWEST_ROWS)
            is_redundant[surplus] = True
    return is_redundant
