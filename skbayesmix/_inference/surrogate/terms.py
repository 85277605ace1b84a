"""What a surrogate adds to the log-likelihood of its exact rows, and to the gradient.

    remainder = offset . matrix offset / 2  +  sum over exact rows of extra * KL(r, p)

The offset is the state's vector minus the mode's. An exact row's *extra* is the number of
summarised rows that it represents. The matrix is the missing information of the summarised rows,
minus that of the extra copies of the exact rows.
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
    """The data of a surrogate's terms. Without a remainder, the last four fields are empty."""

    sizes: Vector  # (n_components,): the count of summarised rows in each component
    constant: float  # brings the surrogate to the level of the exact log-likelihood
    order: IntVector  # (n_components,): 0, 1, 2, ..., the labelling that ``to_vector`` takes
    centre: Vector  # (dimension,): the mode's vector
    matrix: Matrix  # (dimension, dimension): the remainder's quadratic form
    extras: Vector  # (n_exact,): the number of summarised rows that each exact row represents
    extra_allocation: Matrix  # (n_components, n_exact): the extras times the fixed memberships r


@reduction
def _dot_log(weights: Array, values: Array) -> float:
    """Return the sum of ``weights * log(values)`` over the entries of the vector ``weights``."""
    result = 0.0
    for i in range(weights.size):
        result += weights[i] * log(values[i])
    return result


@callback
def _log_likelihood(terms: Terms, model: CompiledModel, point: Point) -> float:
    """Return the summarised rows' log-likelihood at a point, the remainder included.

    The point must already hold the exact rows' memberships and the scores of its prior. Its blocks'
    sums and scores are overwritten. ``point.remainder`` gets the remainder, up to a constant, and
    ``point.offsets`` gets the offset from the mode and the matrix times that offset.
    """
    value = terms.constant
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        fill(flat(blocks.sums), 0.0)
        fill(flat(blocks.interval_sums), 0.0)
        assign(flat(blocks.sums), flat(family.summarised.sums))
        score_rows(family, blocks, False)
        value += total(flat(blocks.log_likelihood))
    remainder = 0.0
    for k in range(terms.sizes.size):
        value += terms.sizes[k] * point.logits[k, 0]
        remainder -= _dot_log(terms.extra_allocation[k], point.memberships[k])
    if terms.centre.size:
        offset = point.offsets[0]
        gradient = point.offsets[1]
        to_vector(point, offset, terms.order)
        add_scaled(offset, -1.0, terms.centre)
        for p in range(offset.size):
            gradient[p] = dot(terms.matrix[p], offset)
        remainder += 0.5 * dot(offset, gradient)
    point.remainder = remainder
    return value + remainder


@callback
@hot
def _add_allocation(terms: Terms, point: Point, allocation: Matrix) -> None:
    """Add extra * (p - r) to the exact rows' ``allocation`` (n_components, n_exact).

    Here p is a row's memberships at the point, and r those at the mode. A gradient computed from
    the changed allocation includes the gradient of the remainder's sum of extra * KL(r, p).
    """
    extras = terms.extras
    fixed = terms.extra_allocation
    memberships = point.memberships
    for k in range(len(fixed)):
        for i in range(extras.size):
            allocation[k, i] += extras[i] * memberships[k, i] - fixed[k, i]


@callback
def _add_gradient(terms: Terms, point: Point, gradient: Vector) -> None:
    """Add the gradient of the remainder's quadratic form to ``gradient`` (dimension,).

    The evaluation of the point has left that term in ``point.offsets[1]``.
    """
    add_scaled(gradient[: terms.centre.size], 1.0, point.offsets[1])


def compile_terms(terms: Terms) -> SurrogateTerms:
    """Bundle a surrogate's terms with the callbacks through which the target evaluates them."""
    return SurrogateTerms(
        data=terms,
        is_present=True,
        log_likelihood=_log_likelihood,
        add_allocation=_add_allocation,
        add_gradient=_add_gradient,
    )
