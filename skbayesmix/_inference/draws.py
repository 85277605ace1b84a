"""Sequences of states, stored as arrays, and the evaluation of rows under each state."""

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

# NumPy's work on draws whose ``theta`` has more entries than this could keep Ctrl-C waiting.
_MANY_NUMBERS = 1_000_000


class Draws(Struct):
    """States of a mixture, stacked along a first axis.

    The component axis has the length ``width``, and a state with fewer components is padded with
    components of weight zero. The ``collapsed`` samplers compute no log-likelihood, and put a
    measure of fit on the same scale in both of the last two fields.
    """

    logits: Array3D  # (n_draws, width, n_terms)
    theta: Array3D  # (n_draws, width, n_parameters)
    shared: Matrix  # (n_draws, n_shared)
    n_components: IntVector  # (n_draws,): without the padding
    log_likelihood: Vector  # (n_draws,): of the encoded rows, so without the encoding's Jacobian
    log_posterior: Vector  # (n_draws,)

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.n_components)

    @property
    def width(self) -> int:
        """The length of the component axis, padding included."""
        return self.theta.shape[1]

    @property
    def weights(self) -> Array:
        """The mixing weights (n_draws, width); those of a typical row if they vary by row."""
        return np.exp(self.logits[..., 0])

    def are_many(self) -> bool:
        """Return whether NumPy's work on all these draws at once could keep Ctrl-C waiting."""
        return self.theta.size > _MANY_NUMBERS

    def take(self, index: Any) -> "Draws":
        """Return the draws that a slice or an index array selects, without needless padding."""
        fields = {name: getattr(self, name)[index] for name in self.fields}
        width = fields["n_components"].max(initial=1)
        for name in ("logits", "theta"):
            fields[name] = fields[name][:, :width]
        return Draws(**{name: np.ascontiguousarray(values) for name, values in fields.items()})

    def state(self, index: int) -> State:
        """Return one draw without its padding, as views of the arrays of these draws."""
        used = slice(self.n_components[index])
        return State(self.logits[index, used], self.theta[index, used], self.shared[index])

    def named(self, model: Model) -> Parameters:
        """Return the named parameters in the data's units, each with a first axis of draws."""
        return interruptibly(self.are_many(), model.constrain, self.logits, self.theta, self.shared)

    def vectors(self) -> Array:
        """Return the draws' free parameters (n_draws, dimension), laid out by ``to_vectors``."""
        return to_vectors(self.logits, self.theta, self.shared)


def empty_draws(size: int, width: int, like: State) -> Draws:
    """Allocate ``size`` draws of up to ``width`` components, all of which start as padding.

    The state ``like`` gives the numbers of parameters.
    """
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
    """Wrap arrays that are shaped like the fields of ``Draws``, with zero log-likelihoods.

    The components after a draw's last finite log weight count as padding.
    """
    has_weight = np.isfinite(logits[..., 0])
    n_padded = np.argmax(has_weight[:, ::-1], axis=1)
    return Draws(
        logits=np.ascontiguousarray(logits, float),
        theta=np.ascontiguousarray(theta, float),
        shared=np.ascontiguousarray(shared, float),
        n_components=(has_weight.shape[1] - n_padded).astype(np.int64),
        log_likelihood=np.zeros(len(logits)),
        log_posterior=np.zeros(len(logits)),
    )


def from_states(states: Sequence[State]) -> Draws:
    """Copy states into draws that are padded to the widest, with zero log-likelihoods."""
    draws = empty_draws(len(states), max(state.n_components for state in states), states[0])
    for index, state in enumerate(states):
        draws.n_components[index] = state.n_components
        draws.logits[index, : state.n_components] = state.logits
        draws.theta[index, : state.n_components] = state.theta
        draws.shared[index] = state.shared
    return draws


def from_vectors(vectors: Array, like: State) -> Draws:
    """Return the draws, shaped like a given state, whose free parameters are ``vectors``.

    ``vectors`` is (n_draws, dimension), as from ``Draws.vectors``. The last component gets logits
    of zero, so the weights are not normalised.
    """
    ends = np.cumsum([like.theta.size, like.shared.size])
    theta, shared, logits = np.split(vectors, ends, axis=1)
    logits = np.hstack([logits, np.zeros((len(vectors), like.logits.shape[1]))])
    return make_draws(
        logits.reshape(-1, *like.logits.shape), theta.reshape(-1, *like.theta.shape), shared
    )


def concatenate(pieces: Sequence[Draws]) -> Draws:
    """Join draws end to end, padded to the widest. A single piece is returned without a copy."""
    if len(pieces) == 1:
        return pieces[0]
    n_draws = sum(piece.size for piece in pieces)
    width = max(piece.width for piece in pieces)
    joined = empty_draws(n_draws, width, pieces[0].state(0))
    start = 0
    for piece in pieces:
        for name in Draws.fields:
            values = getattr(piece, name)
            corner = tuple(slice(length) for length in values.shape)
            getattr(joined, name)[start:][corner] = values
        start += piece.size
    return joined


def evenly_spaced(size: int, max_count: int) -> Array:
    """Return at most ``max_count`` indices, spread evenly over ``range(size)``."""
    count = min(size, max_count)
    return (2 * np.arange(count) + 1) * size // (2 * count)


def thinned(chains: Sequence[Draws], n_draws: int) -> Draws:
    """Return about ``n_draws`` draws, spread evenly over the chains and at least one from each."""
    per_chain = max(1, n_draws // len(chains))
    return concatenate([chain.take(evenly_spaced(chain.size, per_chain)) for chain in chains])


@compiled
def record(draws: Draws, index: int, point: Point) -> None:
    """Copy a point's state, log-likelihood and log posterior into draw number ``index``."""
    for k in range(point.n_components):
        assign(draws.logits[index, k], point.logits[k])
        assign(draws.theta[index, k], point.theta[k])
    assign(draws.shared[index], point.shared)
    draws.n_components[index] = point.n_components
    draws.log_likelihood[index] = point.log_likelihood
    draws.log_posterior[index] = point.log_posterior


@compiled
def load_draw(point: Point, draws: Draws, index: int) -> None:
    """Copy the state of draw number ``index`` into a point, without evaluating the point."""
    resize(point, draws.n_components[index])
    for k in range(point.n_components):
        assign(point.logits[k], draws.logits[index, k])
        assign(point.theta[k], draws.theta[index, k])
    assign(point.shared, draws.shared[index])


@compiled
def mix_draw(model: CompiledModel, point: Point, draws: Draws, index: int) -> None:
    """Copy draw number ``index`` into a point, and write the rows' memberships and log density."""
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
    """Write the rows' memberships and log densities under the draws in ``range(*span)``.

    ``memberships`` is (n_draws, width, n_rows), or has a width of zero if it is not wanted.
    ``log_density`` is (n_draws, n_rows), and ``point`` is a workspace.
    """
    for index in range(span[0], span[1]):
        mix_draw(model, point, draws, index)
        for k in range(min(point.n_components, memberships.shape[1])):
            assign(memberships[index, k], point.memberships[k])
        assign(log_density[index], point.log_density)


def mix_each(
    model: CompiledModel, draws: Draws, with_memberships: bool = True
) -> tuple[Array, Array]:
    """Return the rows' memberships and their log densities under the mixture of each draw.

    The memberships are (n_draws, width, n_rows), with a width of zero unless ``with_memberships``
    is set. The log densities are (n_draws, n_rows). Callers keep either the draws or the rows few.
    """
    width = draws.width if with_memberships else 0
    memberships = np.zeros((draws.size, width, model.n_rows))
    log_density = np.empty((draws.size, model.n_rows))
    point = new_point(model, draws.width)
    for span in paced(draws.size):
        _mix_each(model, point, draws, span, memberships, log_density)
    return memberships, log_density


def log_densities(model: CompiledModel, draws: Draws) -> Array:
    """Return each row's log density under the mixture of each draw, (n_draws, n_rows)."""
    return mix_each(model, draws, with_memberships=False)[1]


@kernel
def _write_component_log_densities(
    model: CompiledModel,
    point: Point,
    draws: Draws,
    span: tuple[int, int],
    with_densities: bool,
    result: Array3D,
) -> None:
    """Write log(weight_k f_k(row)) for the draws in ``range(*span)``.

    ``result`` is (n_draws, width, n_rows), and gets the log weights alone unless ``with_densities``
    is set. ``point`` is a workspace.
    """
    weights = model.weights
    log_terms = point.memberships
    for index in range(span[0], span[1]):
        load_draw(point, draws, index)
        if with_densities:
            write_log_densities(model, point)
        else:
            weights.write_log_weights(weights.data, point.logits[: point.n_components], log_terms)
        assign(flat(result[index]), flat(log_terms))


def component_log_densities(
    model: CompiledModel, draws: Draws, with_densities: bool = True
) -> Array:
    """Return log(weight_k f_k(row)) for each draw, component and row, (n_draws, width, n_rows).

    Without ``with_densities``, return the log weights alone. The entries of padding are arbitrary.
    """
    result = np.empty((draws.size, draws.width, model.n_rows))
    point = new_point(model, draws.width)
    for span in paced(draws.size):
        _write_component_log_densities(model, point, draws, span, with_densities, result)
    return result


def tempered_memberships(model: CompiledModel, draws: Draws, power: float) -> Array:
    """Return the rows' memberships when each component's density is raised to a power.

    The weights are not raised to the power. The result is (n_draws, width, n_rows).
    """
    log_joint = component_log_densities(model, draws)
    log_weights = component_log_densities(model, draws, with_densities=False)
    is_used = np.arange(draws.width) < draws.n_components[:, None]
    with np.errstate(invalid="ignore"):  # the entries of padding are arbitrary
        tempered = power * log_joint + (1 - power) * log_weights
    return softmax(np.where(is_used[..., None], tempered, -np.inf), axis=1)
