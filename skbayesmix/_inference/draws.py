"""Sequences of states, as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.point import Point, new_point, resize
from skbayesmix._inference.target import mix, write_log_densities
from skbayesmix._model.model import CompiledModel, Model, State, to_vectors
from skbayesmix._numerics.batches import paced
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._numerics.linear import assign, flat
from skbayesmix._numerics.waiting import interruptibly
from skbayesmix._typing import Array, Array3D, IntVector, Matrix, Parameters, Vector

_MANY_NUMBERS = 1_000_000


class Draws(Struct):
    """States along a first axis. Those with fewer components are padded with weight zero.

    The ``collapsed`` samplers put a measure of fit on the same scale in the last two fields.
    """

    logits: Array3D  # (n_draws, width, n_terms)
    theta: Array3D  # (n_draws, width, n_parameters)
    shared: Matrix  # (n_draws, n_shared)
    n_components: IntVector  # (n_draws,)
    log_likelihood: Vector  # (n_draws,), of the encoded rows
    log_posterior: Vector  # (n_draws,)

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.n_components)

    @property
    def width(self) -> int:
        """The most components that a draw has room for."""
        return self.theta.shape[1]

    @property
    def weights(self) -> Array:
        """The weights (n_draws, width), at a typical row if they vary."""
        return np.exp(self.logits[..., 0])

    def are_many(self) -> bool:
        """Tell if NumPy's work on all draws at once could keep Ctrl-C waiting."""
        return self.theta.size > _MANY_NUMBERS

    def take(self, index: Any) -> "Draws":
        """Select draws, and drop the padding that none of them needs."""
        fields = {name: getattr(self, name)[index] for name in self.fields}
        width = fields["n_components"].max(initial=1)
        fields |= {name: fields[name][:, :width] for name in ("logits", "theta")}
        return Draws(**{name: np.ascontiguousarray(values) for name, values in fields.items()})

    def state(self, index: int) -> State:
        """Return one draw, which shares their memory."""
        size = self.n_components[index]
        return State(self.logits[index, :size], self.theta[index, :size], self.shared[index])

    def named(self, model: Model) -> Parameters:
        """Return the named parameters, in the data's units."""
        return interruptibly(self.are_many(), model.constrain, self.logits, self.theta, self.shared)

    def vectors(self) -> Array:
        """Return the draws as the rows of a matrix, laid out by ``to_vectors``."""
        return to_vectors(self.logits, self.theta, self.shared)


def empty_draws(size: int, width: int, like: State) -> Draws:
    """Return room for ``size`` states of up to ``width`` components."""
    logits = np.zeros((size, width, like.logits.shape[1]))
    logits[..., 0] = -np.inf
    return Draws(
        logits=logits,
        theta=np.zeros((size, width, like.theta.shape[1])),
        shared=np.zeros((size, like.shared.size)),
        n_components=np.zeros(size, dtype=np.int64),
        log_likelihood=np.zeros(size),
        log_posterior=np.zeros(size),
    )


def make_draws(logits: Array, theta: Array, shared: Array) -> Draws:
    """Return unevaluated draws."""
    used = np.isfinite(logits[..., 0])
    return Draws(
        logits=np.ascontiguousarray(logits, float),
        theta=np.ascontiguousarray(theta, float),
        shared=np.ascontiguousarray(shared, float),
        n_components=(used.shape[1] - np.argmax(used[:, ::-1], axis=1)).astype(np.int64),
        log_likelihood=np.zeros(len(logits)),
        log_posterior=np.zeros(len(logits)),
    )


def from_states(states: Sequence[State]) -> Draws:
    """Return states as unevaluated draws."""
    draws = empty_draws(len(states), max(state.n_components for state in states), states[0])
    for index, state in enumerate(states):
        size = draws.n_components[index] = state.n_components
        draws.logits[index, :size], draws.theta[index, :size], draws.shared[index] = state
    return draws


def from_vectors(vectors: Array, like: State) -> Draws:
    """Invert ``Draws.vectors``, but for a shift that is common to the logits."""
    theta, shared, logits = np.split(
        vectors, np.cumsum([like.theta.size, like.shared.size]), axis=1
    )
    logits = np.hstack([logits, np.zeros((len(vectors), like.logits.shape[1]))])
    return make_draws(
        logits.reshape(-1, *like.logits.shape), theta.reshape(-1, *like.theta.shape), shared
    )


def concatenate(pieces: Sequence[Draws]) -> Draws:
    """Join draws end to end, padding them to the widest."""
    if len(pieces) == 1:
        return pieces[0]
    size, width = sum(piece.size for piece in pieces), max(piece.width for piece in pieces)
    joined, start = empty_draws(size, width, pieces[0].state(0)), 0
    for piece in pieces:
        for name in Draws.fields:
            part = getattr(piece, name)
            getattr(joined, name)[start:][tuple(map(slice, part.shape))] = part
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


@compiled
def record(draws: Draws, index: int, point: Point) -> None:
    """Write a point to one of the draws."""
    for k in range(point.n_components):
        assign(draws.logits[index, k], point.logits[k])
        assign(draws.theta[index, k], point.theta[k])
    assign(draws.shared[index], point.shared)
    draws.n_components[index] = point.n_components
    draws.log_likelihood[index] = point.log_likelihood
    draws.log_posterior[index] = point.log_posterior


@compiled
def load_draw(point: Point, draws: Draws, index: int) -> None:
    """Give a point the state of one of the draws."""
    resize(point, draws.n_components[index])
    for k in range(point.n_components):
        assign(point.logits[k], draws.logits[index, k])
        assign(point.theta[k], draws.theta[index, k])
    assign(point.shared, draws.shared[index])


@compiled
def mix_draw(model: CompiledModel, point: Point, draws: Draws, index: int) -> None:
    """Do that, and find the rows' memberships and log density."""
    load_draw(point, draws, index)
    mix(model, point)


@kernel
def _mix_each(
    model: CompiledModel,
    point: Point,
    draws: Draws,
    span: tuple[int, int],
    memberships: Array3D,
    log_density: Matrix,
) -> None:
    for index in range(span[0], span[1]):
        mix_draw(model, point, draws, index)
        for k in range(min(point.n_components, memberships.shape[1])):
            assign(memberships[index, k], point.memberships[k])
        assign(log_density[index], point.log_density)


def mix_each(
    model: CompiledModel, draws: Draws, with_memberships: bool = True
) -> tuple[Array, Array]:
    """Return memberships (n_draws, width, n_rows) and log densities (n_draws, n_rows).

    Callers keep either the draws or the rows few.
    """
    memberships = np.zeros((draws.size, draws.width * with_memberships, model.n_rows))
    log_density, point = np.empty((draws.size, model.n_rows)), new_point(model, draws.width)
    for span in paced(draws.size):
        _mix_each(model, point, draws, span, memberships, log_density)
    return memberships, log_density


def log_densities(model: CompiledModel, draws: Draws) -> Array:
    """Return only the log densities."""
    return mix_each(model, draws, with_memberships=False)[1]


@kernel
def _write_each(
    model: CompiledModel,
    point: Point,
    draws: Draws,
    span: tuple[int, int],
    with_densities: bool,
    result: Array3D,
) -> None:
    weights, logs = model.weights, point.memberships
    for index in range(span[0], span[1]):
        load_draw(point, draws, index)
        if with_densities:
            write_log_densities(model, point)
        else:
            weights.write_log_weights(weights.data, point.logits[: point.n_components], logs)
        assign(flat(result[index]), flat(logs))


def component_log_densities(
    model: CompiledModel, draws: Draws, with_densities: bool = True
) -> Array:
    """Return the log of each weight times each density, or alone, (n_draws, width, n_rows)."""
    result, point = np.empty((draws.size, draws.width, model.n_rows)), new_point(model, draws.width)
    for span in paced(draws.size):
        _write_each(model, point, draws, span, with_densities, result)
    return result


def tempered_memberships(model: CompiledModel, draws: Draws, power: float) -> Array:
    """Return them with each density raised to a power, (n_draws, width, n_rows)."""
    whole, of_weights = (component_log_densities(model, draws, flag) for flag in (True, False))
    is_used = np.arange(draws.width) < draws.n_components[:, None]
    with np.errstate(invalid="ignore"):  # in the unused entries
        logs = np.where(is_used[..., None], power * whole + (1 - power) * of_weights, -np.inf)
    return softmax(logs, axis=1)
