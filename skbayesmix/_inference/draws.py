"""Sequences of states, as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._families.base import Family
from skbayesmix._families.hooks import Model, State, tabulate
from skbayesmix._inference.target import Point, mix
from skbayesmix._numerics.jit import jitable, kernel
from skbayesmix._numerics.linear import assign
from skbayesmix._typing import Array, Parameters


class Draws(NamedTuple):
    """States along a first axis. Those with fewer components are padded with weight zero."""

    log_weights: Array  # (n_draws, width)
    theta: Array  # (n_draws, width, n_blocks, block_size)
    shared: Array  # (n_draws, n_blocks, n_shared)
    n_components: Array  # (n_draws,)
    log_likelihood: Array  # (n_draws,), of the encoded rows
    log_posterior: Array  # (n_draws,)

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.n_components)

    def take(self, index: Any) -> "Draws":
        """Select draws, and drop the padding that none of them needs."""
        log_weights, theta, *rest = (field[index] for field in self)
        width = rest[1].max(initial=1)
        fields = (log_weights[:, :width], theta[:, :width], *rest)
        return Draws(*(np.ascontiguousarray(field) for field in fields))

    def named(self, family: Family) -> Parameters:
        """Return the weights and the family's parameters, in the data's units."""
        return {"weights": np.exp(self.log_weights), **family.constrain(self.theta, self.shared)}

    def vectors(self) -> Array:
        """Return the draws as the rows of a matrix, laid out as ``to_vector`` does."""
        ratios = self.log_weights[:, :-1] - self.log_weights[:, -1:]
        parts = (self.theta, self.shared, ratios)
        return np.hstack([part.reshape(self.size, part[0].size) for part in parts])


def empty_draws(size: int, width: int, block_shape: Sequence[int], shared: Array) -> Draws:
    """Return room for ``size`` states of up to ``width`` components."""
    return Draws(
        np.full((size, width), -np.inf),
        np.zeros((size, width, *block_shape)),
        np.zeros((size, *shared.shape)),
        np.zeros(size, dtype=np.int64),
        np.zeros(size),
        np.zeros(size),
    )


def make_draws(log_weights: Array, theta: Array, shared: Array) -> Draws:
    """Return unevaluated draws. ``shared`` may lack the first axis."""
    size = len(log_weights)
    used = np.isfinite(log_weights)
    n_components = used.shape[1] - np.argmax(used[:, ::-1], axis=1)
    shared = np.array(np.broadcast_to(shared, (size, *shared.shape[-2:])), order="C")
    log_weights, theta = (np.require(array, float, ["C", "W"]) for array in (log_weights, theta))
    return Draws(log_weights, theta, shared, n_components.astype(np.int64), *np.zeros((2, size)))


def from_state(state: State) -> Draws:
    """Return a single state as draws."""
    return make_draws(state.log_weights[None], state.theta[None], state.shared)


def concatenate(pieces: Sequence[Draws]) -> Draws:
    """Join draws end to end, padding them to the widest."""
    if len(pieces) == 1:
        return pieces[0]
    width = max(piece.theta.shape[1] for piece in pieces)
    size = sum(piece.size for piece in pieces)
    joined = empty_draws(size, width, pieces[0].theta.shape[2:], pieces[0].shared[0])
    start = 0
    for piece in pieces:
        for whole, part in zip(joined, piece, strict=True):
            whole[start:][tuple(slice(length) for length in part.shape)] = part
        start += piece.size
    return joined


def evenly_spaced(size: int, most: int) -> Array:
    """Return at most ``most`` indices, spread evenly over ``range(size)``."""
    count = min(size, most)
    return (2 * np.arange(count) + 1) * size // (2 * count)


def thinned(chains: Sequence[Draws], most: int) -> Draws:
    """Return about ``most`` draws, spread evenly over the chains and at least one from each."""
    each = max(1, most // len(chains))
    return concatenate([chain.take(evenly_spaced(chain.size, each)) for chain in chains])


@jitable
def record(draws: Draws, index: int, point: Point) -> None:
    """Write a point into place."""
    assign(draws.log_weights[index], point.state.log_weights)
    assign(draws.theta[index].ravel(), point.state.theta.ravel())
    assign(draws.shared[index].ravel(), point.state.shared.ravel())
    draws.n_components[index] = point.state.log_weights.size
    draws.log_likelihood[index] = point.log_likelihood
    draws.log_posterior[index] = point.log_posterior


@jitable
def state_at(model: Model, draws: Draws, index: int) -> State:
    """Return one of the draws as a state."""
    count, shared = draws.n_components[index], draws.shared[index]
    log_weights, theta = draws.log_weights[index][:count], draws.theta[index][:count]
    return State(log_weights, theta, shared, tabulate(model, shared))


@kernel
def get_state(model: Model, draws: Draws, index: int) -> State:
    """Return one of the draws as a state that shares their memory."""
    return state_at(model, draws, index)


@kernel
def mix_each(model: Model, draws: Draws, n_rows: int) -> tuple[Array, Array]:
    """Return memberships (n_draws, width, n_rows) and log densities (n_draws, n_rows).

    Callers keep either the draws or the rows few.
    """
    size, width = draws.log_weights.shape
    memberships, log_density = np.zeros((size, width, n_rows)), np.empty((size, n_rows))
    for index in range(size):
        shares, values = mix(model, state_at(model, draws, index))
        assign(memberships[index].ravel(), shares.ravel())
        assign(log_density[index], values)
    return memberships, log_density
