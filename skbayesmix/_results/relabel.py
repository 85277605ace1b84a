"""Undoes label switching, within and between chains.

This is the method of Stephens (2000) with a squared loss: each draw takes the labelling whose
memberships are closest to the highest draw's, and then to the average if labels switched within a
chain. Memberships tell components apart even when their centres coincide.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from skbayesmix._inference.draws import Draws, mix_each
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import CompiledModel
from skbayesmix._typing import Array

_PROBES, _PROBES_EACH = 96, (4, 16)  # in all, and their range for one component
_ENTRIES_PER_BATCH = 200_000


def probe_rows(problem: Problem, model: CompiledModel, pivot: Draws) -> CompiledModel:
    """Return as many rows of each of the pivot's components, so that small ones count too."""
    memberships = mix_each(model, pivot)[0][0]
    each = np.clip(_PROBES // len(memberships), *_PROBES_EACH)
    levels = (np.arange(each) + 0.5) / each
    sums = np.cumsum(memberships * problem.rows.counts, axis=1)
    probes = np.unique([np.searchsorted(row, levels * row[-1]) for row in sums])
    return problem.model.compile(problem.rows.values[probes])


def _match_to(reference: Array, model: CompiledModel, draws: Draws) -> tuple[Array, Array]:
    """Return each draw's best order, and the mean of the memberships in those orders."""
    n_components = len(reference)
    orders, mean = np.empty((draws.size, n_components), dtype=np.intp), np.zeros_like(reference)
    batch = max(1, _ENTRIES_PER_BATCH // (reference.size + draws.theta[0].size))
    for first in range(0, draws.size, batch):
        memberships = mix_each(model, draws.take(slice(first, first + batch)))[0]
        own = np.einsum("skn,skn->sk", memberships, memberships)
        costs = own[:, None, :] - 2 * reference @ memberships.transpose(0, 2, 1)
        order = costs.argmin(axis=2)  # where this is a permutation, it is the best one
        for s in np.flatnonzero((np.sort(order) != np.arange(n_components)).any(axis=1)):
            order[s] = linear_sum_assignment(costs[s])[1]
        orders[first : first + batch] = order
        mean += memberships[np.arange(len(order))[:, None], order].sum(axis=0) / draws.size
    return orders, mean


def relabel(problem: Problem, compiled: CompiledModel, draws: Draws, n_chains: int) -> None:
    """Permute the components of each draw in place. Chains lie end to end in ``draws``."""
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
    """Put component ``orders[s, k]`` of draw ``s`` at ``k``, without a second full copy."""
    batch = max(1, _ENTRIES_PER_BATCH // draws.theta[0].size)
    for first in range(0, draws.size, batch):
        order = orders[first : first + batch]
        for field in (draws.logits, draws.theta):
            part = field[first : first + batch]
            part[...] = part[np.arange(len(order))[:, None], order]
