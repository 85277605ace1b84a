"""Each row's divergence KL(r, p) at some states, and the quadratic part of that divergence.

Here r holds a row's memberships at the mode, and p its memberships at a state. With s_k the
gradient of log(weight_k f_k(row)), the row's missing information is the covariance of s_k under r.
The gradients are taken as secants that are as wide as the posterior, so they pass over cusps.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, component_log_densities, make_draws, mix_draw
from skbayesmix._inference.plan import STEADY_ROWS
from skbayesmix._inference.point import Point, Snapshot, new_point
from skbayesmix._inference.surrogate.blocks import Block, each_block
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._numerics.linear import dot
from skbayesmix._typing import Array, Matrix, Vector

# Memberships r up to this value become zero. Any r gives the exact likelihood, and zeros save work.
_MIN_MEMBERSHIP = 1e-7
# A smaller component drops more memberships: their sum times its number of rows is at most this.
_DROPPED_TIMES_ROWS = 10.0
# The most membership that one row may lose in this way, over all components.
_MAX_DROPPED_OF_ROW = 0.03
# A row's component counts as certain if the probability of another is at most this.
_CERTAIN = 1e-9
# The number of entries of the rows' gradients that are held in memory at once.
_SCORES_PER_BATCH = 1_500_000


@hot
def _add_divergence(fixed: Array, memberships: Array, result: Array) -> None:
    """Add one component's term r log(r / p) of each row's divergence to ``result``.

    ``fixed`` is r and ``memberships`` is p. All three arrays are (n_rows,).
    """
    for i in range(result.size):
        result[i] += fixed[i] * log(fixed[i] / memberships[i])


@kernel
def _write_divergences(
    target: Target,
    point: Point,
    states: Draws,
    fixed: Matrix,
    result: Matrix,
    log_likelihoods: Vector,
) -> None:
    """Add the divergences KL(r, p) of the target's rows to ``result`` (n_states, n_rows).

    ``fixed`` (n_components, n_rows) is r, and p is computed at each state in the workspace
    ``point``. The rows' log-likelihood at each state is added to ``log_likelihoods`` (n_states,).
    """
    for s in range(len(result)):
        mix_draw(target.model, point, states, s)
        log_likelihoods[s] += dot(target.counts, point.log_density)
        for k in range(len(fixed)):
            _add_divergence(fixed[k], point.memberships[k], result[s])


def _membership_cutoff(
    memberships: Array, counts: Array, component_count: float, max_cutoff: float
) -> float:
    """Return the value up to which the rows' fixed memberships r in one component become zero.

    The posterior of a small component reaches far, to tails so light that r log f(row) has no bound
    however slight r is. That term would cut the posterior short. With r at zero, the row's
    divergence is only about p.

    ``memberships`` and ``counts`` are (n_rows,), and ``component_count`` is their dot product.
    """
    if component_count >= STEADY_ROWS:
        return _MIN_MEMBERSHIP
    slight = np.flatnonzero((memberships > _MIN_MEMBERSHIP) & (memberships < max_cutoff))
    slight = slight[np.argsort(memberships[slight])]
    dropped_so_far = np.cumsum(memberships[slight] * counts[slight])
    dropped = slight[component_count * dropped_so_far <= _DROPPED_TIMES_ROWS]
    return float(memberships[dropped].max(initial=_MIN_MEMBERSHIP))


def _component_positions(state: State, dimension: int) -> Array:
    """Return where each component's parameters lie in a state's vector of length ``dimension``.

    Row k of the result (n_components, n_parameters + n_shared + 1) has the positions of component
    k's ``theta``, of all shared parameters, and of its logit. The last component has no free logit,
    and points one past the end of the vector.
    """
    n_components, n_parameters = state.theta.shape
    ends = [state.theta.size, state.theta.size + state.shared.size]
    theta, shared, logits = np.split(np.arange(dimension + 1), ends)
    theta = theta.reshape(n_components, n_parameters)
    return np.asarray(np.c_[theta, np.tile(shared, (n_components, 1)), logits])


class Divergences:
    """All rows with their memberships r at a mode, from which their divergences are computed."""

    def __init__(self, exact: Problem, mode: Snapshot, scales: Array) -> None:
        """Fix the memberships of all rows at an evaluated mode.

        ``scales`` (dimension,) are the parameters' posterior sds there, given the allocations.
        """
        self.exact = exact
        self.mode = mode
        self.scales = scales
        counts = exact.rows.counts
        self.component_counts = mode.memberships @ counts  # (n_components,)
        max_cutoff = _MAX_DROPPED_OF_ROW / mode.state.n_components
        cutoffs = [
            _membership_cutoff(memberships, counts, count, max_cutoff)
            for memberships, count in zip(mode.memberships, self.component_counts, strict=True)
        ]
        self._cutoffs = np.array(cutoffs)[:, None]
        self._positions = _component_positions(mode.state, scales.size)

    def memberships(self, rows: Array | slice = slice(None)) -> Array:
        """Return the fixed memberships r of some rows, in a new array (n_components, n_rows).

        They are the memberships at the mode, renormalised after slight ones are set to zero.
        """
        fixed = np.array(self.mode.memberships[:, rows], order="C")
        np.copyto(fixed, 0.0, where=fixed <= self._cutoffs)
        fixed /= fixed.sum(axis=0)
        return fixed

    def _write(self, states: Draws, rows: Array | None, divergences: Array) -> Array:
        """Write some rows' divergences to their columns of ``divergences`` (n_states, n_rows).

        ``rows`` holds their indices, or is None for all rows. Return the log-likelihood of these
        rows at each state, (n_states,).
        """
        log_likelihoods = np.zeros(states.size)
        for batch, target in self.exact.in_batches(rows):
            point = new_point(target.model, states.width)
            fixed = self.memberships(batch)
            of_batch = np.zeros((states.size, target.counts.size))
            _write_divergences(target, point, states, fixed, of_batch, log_likelihoods)
            divergences[:, batch] = of_batch
        return log_likelihoods

    def at(self, states: Draws, n_screening: int) -> tuple[Array, Array]:
        """Return the rows' divergences (n_states, n_rows) and some states' log-likelihoods.

        Only the first ``n_screening`` states are evaluated on all rows, and the log-likelihoods
        are theirs. A row whose component is certain there gets zero at the other states.
        """
        divergences = np.zeros((states.size, self.exact.rows.counts.size), np.float32)
        screening = slice(n_screening)
        log_likelihoods = self._write(states.take(screening), None, divergences[screening])
        if n_screening < states.size:
            others = slice(n_screening, None)
            uncertainties = np.maximum(divergences[screening].max(axis=0), self.uncertainties())
            uncertain_rows = np.flatnonzero(uncertainties > _CERTAIN)
            self._write(states.take(others), uncertain_rows, divergences[others])
        return divergences, log_likelihoods

    def uncertainties(self) -> Array:
        """Return the probability that two draws of a row's component differ, (n_rows,).

        The draws are independent, and follow the row's memberships at the mode.
        """
        memberships = self.mode.memberships
        return np.maximum(1 - np.einsum("kn,kn->n", memberships, memberships), 0.0)

    def _scores(self, rows: Array, fixed: Array) -> Array:
        """Return the gradients of log(weight_k f_k(row)), (n_components, n_positions, n_rows).

        The middle axis is laid out by ``_component_positions``. The entry of a component's logit is
        one, as the weights' normaliser is common to all components and so has no covariance. A
        gradient is zero where the row's membership in ``fixed`` (n_components, n_rows) is zero.
        """
        state = self.mode.state
        scores = np.ones((*self._positions.shape, rows.size))
        steps = np.append(self.scales, 1.0)
        for block in each_block(self.exact.model, self.exact.rows.values[rows]):
            entries = np.r_[block.theta, state.theta.shape[1] + block.shared]
            scores[:, entries] = secants(block, state, steps[self._positions[:, entries]])
        np.copyto(scores, 0.0, where=(fixed[:, None] == 0) | ~np.isfinite(scores))
        return scores

    def missing_information(
        self, rows: Array, weights: Array, states: Draws, divergences: Array | None = None
    ) -> Array:
        """Return the weighted sum of some rows' missing information, (dimension, dimension).

        A row's missing information is the covariance of its components' gradients under r.
        ``rows`` holds the rows' indices, and ``weights`` has an entry for each. If ``divergences``
        (n_states, n_all_rows) is given, each of these rows' quadratic parts at ``states`` is
        subtracted from it in place.
        """
        n_components, n_positions = self._positions.shape
        n_entries = n_components * n_positions
        offsets = np.c_[states.vectors() - self.mode.state.vector(), np.zeros(states.size)]
        offsets = offsets[:, self._positions].transpose(1, 0, 2)
        covariance = np.zeros((n_entries, n_entries))
        for batch in batches(rows.size, _SCORES_PER_BATCH // n_entries):
            fixed = self.memberships(rows[batch])
            scores = self._scores(rows[batch], fixed)
            if divergences is not None:
                # The quadratic part is half the variance, under r, of the log densities' changes.
                changes = np.einsum("ksp,kpn->ksn", offsets, scores)
                changes -= np.einsum("kn,ksn->sn", fixed, changes)
                variances = np.einsum("kn,ksn->sn", fixed, np.square(changes, out=changes))
                divergences[:, rows[batch]] -= variances / 2
            # Subtract the outer product of the mean gradient, then add the mean outer product.
            scores *= (np.sqrt(weights[batch]) * fixed)[:, None]
            mean_scores = scores.reshape(n_entries, -1)
            covariance -= mean_scores @ mean_scores.T
            for k, component_scores in enumerate(scores):
                component_scores /= np.sqrt(np.maximum(fixed[k], _MIN_MEMBERSHIP))
                entries = slice(k * n_positions, (k + 1) * n_positions)
                covariance[entries, entries] += component_scores @ component_scores.T
        # The shared parameters appear once for each component, so their entries are summed.
        matrix = np.zeros((self.scales.size + 1, self.scales.size + 1))
        positions = self._positions.ravel()
        np.add.at(matrix, (positions[:, None], positions), covariance)
        return matrix[:-1, :-1].copy()


def secants(block: Block, state: State, steps: Array) -> Array:
    """Return the gradients of a block's log densities at a state, by central differences.

    ``steps`` (n_components, n_parameters) are the steps in the block's ``theta``, and then in its
    shared parameters. The result is (n_components, n_parameters, n_rows).
    """
    n_parameters = steps.shape[1]
    block_size = block.theta.size
    directions = np.concatenate([np.eye(n_parameters), -np.eye(n_parameters)])
    displacements = directions[:, None, :] * steps
    theta = state.theta[:, block.theta] + displacements[..., :block_size]
    shared = state.shared[block.shared] + displacements[:, 0, block_size:]
    states = make_draws(np.zeros((*theta.shape[:2], 1)), theta, shared)
    values = component_log_densities(block.model.compile(block.rows), states)
    with np.errstate(invalid="ignore"):
        differences = values[:n_parameters] - values[n_parameters:]
        return np.asarray(differences.transpose(1, 0, 2) / (2 * steps[..., None]))
