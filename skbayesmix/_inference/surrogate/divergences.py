"""Each row's divergence KL(r, p) at some states, and its quadratic part.

With s_k the gradient of log(weight_k f_k(row)), a row's missing information is the covariance of
s_k under r. The gradients are secants as wide as the posterior, which pass over cusps.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, component_log_densities, make_draws, mix_draw
from skbayesmix._inference.point import Point, Snapshot, new_point
from skbayesmix._inference.surrogate.blocks import Block, each_block
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._numerics.linear import dot
from skbayesmix._typing import Array, Matrix, Vector

_LEAST_MEMBERSHIP = 1e-7  # any r gives the likelihood exactly, and zeros save work
STEADY_ROWS = 500  # a class of so many varies little between draws
_DROPPED_BY_SIZE = 10.0  # a smaller class's dropped memberships, times its rows
_SLIGHT = 0.03  # the most that is dropped of one row
_CERTAIN = 1e-9  # the chance of another class
_SCORES_PER_BATCH = 1_500_000


@hot
def _add_divergence(fixed: Array, memberships: Array, result: Array) -> None:
    for i in range(result.size):
        result[i] += fixed[i] * log(fixed[i] / memberships[i])


@kernel
def _write_divergences(
    target: Target, point: Point, states: Draws, fixed: Matrix, result: Matrix, levels: Vector
) -> None:
    for s in range(len(result)):
        mix_draw(target.model, point, states, s)
        levels[s] += dot(target.counts, point.log_density)
        for k in range(len(fixed)):
            _add_divergence(fixed[k], point.memberships[k], result[s])


def _least_membership(memberships: Array, counts: Array, size: float, most: float) -> float:
    """Return the membership in a class up to which r is zero.

    The posterior of a small class reaches far, to tails so light that r log f(row) has no bound
    however slight r is, and would cut it short. With r at zero, the divergence is about p.
    """
    if size >= STEADY_ROWS:
        return _LEAST_MEMBERSHIP
    slight = np.flatnonzero((memberships > _LEAST_MEMBERSHIP) & (memberships < most))
    slight = slight[np.argsort(memberships[slight])]
    dropped = slight[size * np.cumsum(memberships[slight] * counts[slight]) <= _DROPPED_BY_SIZE]
    return float(memberships[dropped].max(initial=_LEAST_MEMBERSHIP))


class Divergences:
    """All rows with their memberships at a mode. ``scales`` are the conditional sds there."""

    def __init__(self, exact: Problem, top: Snapshot, scales: Array) -> None:
        self.exact, self.top, self.state, self.scales = exact, top, top.state, scales
        counts, most = exact.rows.counts, _SLIGHT / top.state.n_components
        self.sizes = top.memberships @ counts
        classes = zip(top.memberships, self.sizes, strict=True)
        self._least = np.c_[[_least_membership(own, counts, size, most) for own, size in classes]]
        # For each component, the places in a vector of its theta, all shared, and its logit. The
        # last has no logit, and points past the end.
        (size, width), n_shared = top.state.theta.shape, top.state.shared.size
        theta, shared, logits = np.split(
            np.arange(scales.size + 1), [size * width, size * width + n_shared]
        )
        self._places = np.c_[theta.reshape(size, width), np.tile(shared, (size, 1)), logits]

    def memberships(self, rows: Array | slice = slice(None)) -> Array:
        """Return r, (n_components, n_rows)."""
        shares = np.array(self.top.memberships[:, rows], order="C")
        shares *= shares > self._least
        shares /= shares.sum(axis=0)
        return shares

    def _write(self, states: Draws, rows: Array | None, divergences: Array) -> Array:
        """Write the divergences of some rows, and return those rows' log-likelihoods."""
        levels = np.zeros(states.size)
        for batch, target in self.exact.in_batches(rows):
            point = new_point(target.model, states.width)
            own = np.zeros((states.size, target.counts.size))
            _write_divergences(target, point, states, self.memberships(batch), own, levels)
            divergences[:, batch] = own
        return levels

    def at(self, states: Draws, n_first: int) -> tuple[Array, Array]:
        """Return the divergences (n_states, n_rows), and the first states' log-likelihoods.

        A row whose class is certain at the first states is taken to be so at the others.
        """
        divergences = np.zeros((states.size, self.exact.rows.counts.size), np.float32)
        first, others = slice(n_first), slice(n_first, None)
        levels = self._write(states.take(first), None, divergences[first])
        if n_first < states.size:
            doubts = np.maximum(divergences[first].max(axis=0), self.uncertainties())
            self._write(states.take(others), np.flatnonzero(doubts > _CERTAIN), divergences[others])
        return divergences, levels

    def uncertainties(self) -> Array:
        """Return each row's chance of two different classes in two draws."""
        shares = self.top.memberships
        return np.maximum(1 - np.einsum("kn,kn->n", shares, shares), 0.0)

    def _scores(self, rows: Array, shares: Array) -> Array:
        """Return the gradients at their places, (n_components, n_places, n_rows)."""
        scores, steps = np.ones((*self._places.shape, rows.size)), np.append(self.scales, 1.0)
        for block in each_block(self.exact.model, self.exact.rows.values[rows]):
            own = np.r_[block.theta, self.state.theta.shape[1] + block.shared]
            scores[:, own] = secants(block, self.state, steps[self._places[:, own]])
        np.copyto(scores, 0.0, where=(shares[:, None] == 0) | ~np.isfinite(scores))
        return scores

    def missing_information(
        self, rows: Array, weights: Array, states: Draws, divergences: Array | None = None
    ) -> Array:
        """Return the weighted sum over some rows, and take its part off any ``divergences``."""
        size, width = self._places.shape
        offsets = np.c_[states.vectors() - self.state.vector(), np.zeros(states.size)]
        offsets = offsets[:, self._places].transpose(1, 0, 2)
        sums = np.zeros((size * width, size * width))
        for batch in batches(rows.size, _SCORES_PER_BATCH // self._places.size):
            shares = self.memberships(rows[batch])
            scores = self._scores(rows[batch], shares)
            if divergences is not None:
                changes = np.einsum("ksp,kpn->ksn", offsets, scores)
                changes -= np.einsum("kn,ksn->sn", shares, changes)
                squares = np.einsum("kn,ksn->sn", shares, np.square(changes, out=changes))
                divergences[:, rows[batch]] -= squares / 2
            scores *= (np.sqrt(weights[batch]) * shares)[:, None]
            flat = scores.reshape(size * width, -1)
            sums -= flat @ flat.T
            for k, own in enumerate(scores):
                own /= np.sqrt(np.maximum(shares[k], _LEAST_MEMBERSHIP))
                sums[k * width :, k * width :][:width, :width] += own @ own.T
        matrix, places = np.zeros((self.scales.size + 1,) * 2), self._places.ravel()
        np.add.at(matrix, (places[:, None], places), sums)
        return matrix[:-1, :-1].copy()


def secants(block: Block, state: State, steps: Array) -> Array:
    """Return the slopes of a block's log densities, (n_components, n_parameters, n_rows).

    ``steps`` (n_components, n_parameters) are those in its ``theta``, then in its shared ones.
    """
    size, width = steps.shape[1], block.theta.size
    nudges = np.concatenate([np.eye(size), -np.eye(size)])[:, None, :] * steps
    theta = state.theta[:, block.theta] + nudges[..., :width]
    shared = state.shared[block.shared] + nudges[:, 0, width:]
    states = make_draws(np.zeros((*theta.shape[:2], 1)), theta, shared)
    values = component_log_densities(block.model.compile(block.rows), states)
    with np.errstate(invalid="ignore"):
        return np.asarray(
            (values[:size] - values[size:]).transpose(1, 0, 2) / (2 * steps[..., None])
        )
