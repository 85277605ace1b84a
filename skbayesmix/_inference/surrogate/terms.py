"""What a stand-in adds to the log-likelihood of its open rows, and to its gradient.

    remainder = offset . matrix offset / 2  +  sum over open rows of extra * KL(r, p)

The offset is that of the state's vector from the mode's. A row's *extra* is the number of settled
rows that it stands for, and the matrix is their missing information minus that of those copies.
"""

from skbayesmix._inference.conditional import score_rows
from skbayesmix._inference.point import Point, to_vector
from skbayesmix._inference.target import SurrogateTerms
from skbayesmix._model.model import CompiledModel
from skbayesmix._numerics.elementary import log
from skbayesmix._numerics.jit import Struct, callback, hot, reduction
from skbayesmix._numerics.linear import add_scaled, assign, dot, fill, flat, total
from skbayesmix._typing import Array, IntVector, Matrix, Vector


class Terms(Struct):
    """Without a remainder, the last four have no entries."""

    sizes: Vector  # (n_components,): of the settled rows
    constant: float
    order: IntVector  # (n_components,): counts from zero
    centre: Vector  # (dimension,)
    matrix: Matrix  # (dimension, dimension)
    extras: Vector  # (n_open,)
    extra_allocation: Matrix  # (n_components, n_open): the extras times the memberships r


@reduction
def _dot_log(weights: Array, values: Array) -> float:
    result = 0.0
    for i in range(weights.size):
        result += weights[i] * log(values[i])
    return result


@callback
def _log_likelihood(terms: Terms, model: CompiledModel, point: Point) -> float:
    value, remainder = terms.constant, 0.0
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        fill(flat(blocks.sums), 0.0)
        fill(flat(blocks.interval_sums), 0.0)
        assign(flat(blocks.sums), flat(family.summarised.sums))
        score_rows(family, blocks, False)
        value += total(flat(blocks.log_likelihood))
    for k in range(terms.sizes.size):
        value += terms.sizes[k] * point.logits[k, 0]
        remainder -= _dot_log(terms.extra_allocation[k], point.memberships[k])
    if terms.centre.size:
        offset, slope = point.offsets[0], point.offsets[1]
        to_vector(point, offset, terms.order)
        add_scaled(offset, -1.0, terms.centre)
        for p in range(offset.size):
            slope[p] = dot(terms.matrix[p], offset)
        remainder += 0.5 * dot(offset, slope)
    point.remainder = remainder
    return value + remainder


@callback
@hot
def _add_allocation(terms: Terms, point: Point, allocation: Matrix) -> None:
    extras, fixed, memberships = terms.extras, terms.extra_allocation, point.memberships
    for k in range(len(fixed)):
        for i in range(extras.size):
            allocation[k, i] += extras[i] * memberships[k, i] - fixed[k, i]


@callback
def _add_gradient(terms: Terms, point: Point, gradient: Vector) -> None:
    add_scaled(gradient[: terms.centre.size], 1.0, point.offsets[1])


def compile_terms(terms: Terms) -> SurrogateTerms:
    """Return the terms with their functions."""
    return SurrogateTerms(
        data=terms,
        is_present=True,
        log_likelihood=_log_likelihood,
        add_allocation=_add_allocation,
        add_gradient=_add_gradient,
    )
