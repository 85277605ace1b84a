"""Find redundant components: several that share a group of rows for which one would do.

The two components that overlap most are merged, again and again, for as long as BIC prefers the
result. The smaller of each such pair is redundant, and so is any component with which it shares a
good part of its rows. ``summary()`` marks them in its column ``twin``.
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
_DRAWS_AVERAGED = 32  # for the mean memberships
_ENTRIES_PER_CALL = 200_000  # bounds the memberships of single draws that are held at once
_MIN_OVERLAP = 0.05  # a component that shares less of its rows with another is not merged into it
# A component is redundant along with a merged one if their overlap is at least this share of the
# merged component's largest overlap.
_MIN_RELATIVE_OVERLAP = 0.3


def _mean_memberships(target: Target, draws: Draws) -> Array:
    """Return the membership probabilities (n_components, n_rows), averaged over a few draws."""
    picks = evenly_spaced(draws.size, _DRAWS_AVERAGED)
    n_entries = picks.size * draws.width * target.counts.size
    n_calls = min(1 + n_entries // _ENTRIES_PER_CALL, picks.size)
    total = np.zeros((draws.width, target.counts.size))
    for batch in np.array_split(picks, n_calls):
        total += mix_each(target.model, draws.take(batch))[0].sum(axis=0)
    return total / picks.size


def _overlaps(memberships: Array, counts: Array) -> tuple[Array, Array]:
    """Return each component's expected number of rows, and the overlaps between components.

    ``memberships`` has shape (n_components, n_rows), and ``counts`` (n_rows,). Overlap [k, l] is
    the mean membership in component l of the rows of component k. The diagonal is zero.
    """
    n_rows = np.einsum("kn,n->k", memberships, counts)
    overlaps = np.einsum("kn,ln->kl", memberships * counts, memberships) / (n_rows[:, None] + TINY)
    np.fill_diagonal(overlaps, 0.0)
    return n_rows, overlaps


def _optimize_toward(model: Model, target: Target, state: State, goal: float) -> Snapshot:
    """Optimise from ``state`` just far enough to tell if the log-likelihood can reach ``goal``.

    A short run of EM comes first. The full optimiser follows only if EM ends just below the goal.
    """
    objective = Objective(target, state.n_components)
    margin = rival_margin(target)
    point = objective.run_em(state, EM_STEPS, ROUGH_TOLERANCE, goal - margin)
    is_close = goal - margin < point.log_likelihood < goal
    return optimize(model, objective, point.state, ROUGH_TOLERANCE) if is_close else point


def find_redundant(problem: Problem, target: Target, draws: Draws) -> Array:
    """Return whether each component is redundant, (n_components,).

    The most overlapping pair is merged and refitted until BIC gets worse. ``draws`` must be
    relabelled, or be a point estimate given as one draw.
    """
    is_redundant = np.zeros(draws.width, dtype=bool)
    if draws.width == 1:
        return is_redundant
    model = problem.model
    values, counts = problem.rows
    memberships = _mean_memberships(target, draws)
    initial_n_rows, initial_overlaps = _overlaps(memberships, counts)
    is_occupied = initial_n_rows >= FEWEST_ROWS
    # What BIC charges for one component, in units of log-likelihood.
    penalty = (model.dimension(2) - model.dimension(1)) * np.log(counts.sum()) / 2
    labels = list(range(draws.width))  # the original label of each component that is left
    point = None  # the current optimum, which is not computed until some pair overlaps
    while len(labels) > 1:
        n_rows, overlaps = _overlaps(memberships, counts)
        overlaps[n_rows[:, None] > n_rows] = 0.0
        smaller, larger = np.unravel_index(overlaps.argmax(), overlaps.shape)
        if overlaps[smaller, larger] < _MIN_OVERLAP:
            break
        if point is None:
            best_draw = draws.state(int(draws.log_posterior.argmax()))
            point = _optimize_toward(model, target, best_draw, -np.inf)

        memberships[larger] += memberships[smaller]
        merged = model.start(values, np.delete(memberships, smaller, axis=0) * counts)
        goal = point.log_likelihood - penalty
        point = _optimize_toward(model, target, merged._replace(shared=point.state.shared), goal)
        if not point.log_likelihood >= goal:  # also if it is NaN
            break
        memberships = point.memberships

        removed = labels.pop(smaller)
        shared = initial_overlaps[removed]
        if is_occupied[removed] and shared.sum() >= _MIN_OVERLAP:
            is_redundant |= is_occupied & (shared >= _MIN_RELATIVE_OVERLAP * shared.max())
            is_redundant[removed] = True
    return is_redundant
