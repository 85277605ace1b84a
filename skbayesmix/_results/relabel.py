"""Undo label switching, within and between chains.

This is the method of Stephens (2000) with a squared loss. Each draw takes the labelling whose
membership probabilities are closest to those of the *pivot*, the draw of highest posterior density.
If labels switched within a chain, a second pass matches to the average memberships. Memberships
tell components apart even when their centres coincide. They are compared at a few *probe rows*.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from skbayesmix._inference.draws import Draws, mix_each
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import CompiledModel
from skbayesmix._typing import Array

_N_PROBES = 96  # probe rows, divided among the components within the next two limits
_MIN_PROBES_PER_COMPONENT = 4
_MAX_PROBES_PER_COMPONENT = 16
_ENTRIES_PER_BATCH = 200_000  # of the temporary arrays for a batch of draws


def probe_rows(problem: Problem, model: CompiledModel, pivot: Draws) -> CompiledModel:
    """Return the model compiled for a few training rows that represent every component.

    ``model`` is compiled for all rows, and ``pivot`` is one draw. Each of its components gets
    equally many rows, by systematic sampling of its memberships, so that small ones count too.
    """
    memberships = mix_each(model, pivot)[0][0]
    n_per_component = np.clip(
        _N_PROBES // len(memberships), _MIN_PROBES_PER_COMPONENT, _MAX_PROBES_PER_COMPONENT
    )
    fractions = (np.arange(n_per_component) + 0.5) / n_per_component
    cumulative = np.cumsum(memberships * problem.rows.counts, axis=1)
    probes = np.unique([np.searchsorted(sums, fractions * sums[-1]) for sums in cumulative])
    return problem.model.compile(problem.rows.values[probes])


def _match_to(reference: Array, model: CompiledModel, draws: Draws) -> tuple[Array, Array]:
    """Find the permutation of each draw that brings its memberships closest to ``reference``.

    ``reference`` (n_components, n_rows) holds memberships at the rows of ``model``. Return the
    permutations (n_draws, n_components), and the mean of the permuted memberships.
    """
    n_components = len(reference)
    orders = np.empty((draws.size, n_components), dtype=np.intp)
    mean = np.zeros_like(reference)
    batch_size = max(1, _ENTRIES_PER_BATCH // (reference.size + draws.theta[0].size))
    for first in range(0, draws.size, batch_size):
        batch = slice(first, first + batch_size)
        memberships = mix_each(model, draws.take(batch))[0]
        # costs[s, k, l] is the squared distance from component k of the reference to component l
        # of draw s, less a term that no permutation changes.
        squared_norms = np.einsum("skn,skn->sk", memberships, memberships)
        costs = squared_norms[:, None, :] - 2 * reference @ memberships.transpose(0, 2, 1)
        order = costs.argmin(axis=2)  # where this is a permutation, it is the best one
        for s in np.flatnonzero((np.sort(order) != np.arange(n_components)).any(axis=1)):
            order[s] = linear_sum_assignment(costs[s])[1]
        orders[batch] = order
        mean += memberships[np.arange(len(order))[:, None], order].sum(axis=0) / draws.size
    return orders, mean


def relabel(problem: Problem, compiled: CompiledModel, draws: Draws, n_chains: int) -> None:
    """Permute the components of each draw in place, so that a label means the same in all draws.

    The chains lie end to end in ``draws``. ``compiled`` is the model compiled for the rows of
    ``problem``.
    """
    if draws.width == 1:
        return
    pivot = draws.take([draws.log_posterior.argmax()])
    model = probe_rows(problem, compiled, pivot)
    orders, mean = _match_to(mix_each(model, pivot)[0][0], model, draws)
    by_chain = orders.reshape(n_chains, -1, orders.shape[1])
    if np.any(by_chain != by_chain[:, :1]):  # with switching, one draw is too noisy a reference
        orders, _ = _match_to(mean, model, draws)
    permute(draws, orders)


def permute(draws: Draws, orders: Array) -> None:
    """Move component ``orders[s, k]`` of each draw ``s`` to position ``k``, in place.

    ``orders`` has shape (n_draws, n_components). Working in batches avoids a copy of all draws.
    """
    batch_size = max(1, _ENTRIES_PER_BATCH // draws.theta[0].size)
    for first in range(0, draws.size, batch_size):
        batch = slice(first, first + batch_size)
        order = orders[batch]
        for field in (draws.logits, draws.theta):
            view = field[batch]
            view[...] = view[np.arange(len(order))[:, None], order]
