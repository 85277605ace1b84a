"""The prior of Student blocks, which pulls their shapes toward a common one that is sampled too.

A scale matrix has a volume and a *shape*, which is what remains of it up to a factor. The means are
standard Student, and the mean log scale and the last coordinate are normal. The shape is that of an
inverse Wishart matrix with s degrees of freedom, the *strength*, around the common shape M M'.
Integrating over the factor in Bartlett's decomposition gives it a density proportional to

    (det A det M)^s / |A M|^(s d),

where d is the number of columns and |.| the Frobenius norm. So it counts as s rows of the common
shape, at whatever volume suits the component. The common shape is in turn that of a Wishart matrix
around the identity. With diagonal matrices, gamma variables take the place of both.

The shared parameters are the logs of M's diagonal but the first, which is one, and then M's lower
entries over the diagonal entry of their column.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks, SharedMoves
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    new_squares,
    read_root,
    slope_place,
    write_gradient,
    write_root,
)
from skbayesmix._numerics.jit import allocating, callback, compiled, inlined
from skbayesmix._numerics.linear import add_scaled, assign, dot, fill, flat
from skbayesmix._numerics.special import LOG_SQRT_2PI, score_normal
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    first_of,
    multiply,
    row_of,
    solve,
    to_factor,
    transpose,
)
from skbayesmix._numerics.variates import draw_normal, gamma_variate, normal
from skbayesmix._typing import Array

# As (mean, variance): of the mean log scale, in spreads, and of the last coordinate.
VOLUME_PRIOR, FREEDOM_PRIOR = (-0.7, 2.0**2), (math.log(10.0), 1.5**2)
# Of the means' Student law. One wide enough for any group in every column would charge each
# component so much, in many columns, that few rows could never pay for a second one.
MEAN_FREEDOM = 3.0
_MOST_LOG_SCALE = 100.0  # beyond it, a squared distance could overflow
_COMMON, _ROOT, _PRODUCT, _FIRST, _SECOND, _THIRD, _N_SQUARES = range(7)


@inlined
def _shared_place(size: int, i: int, j: int) -> int:
    return slope_place(size, i, j) - size - 1


@compiled
def _write_common(data: StudentData, blocks: Blocks, common: Array) -> float:
    """Write M, and return its log determinant. Without shared parameters it is the identity."""
    size, shared, result = data.size, flat(blocks.shared), 0.0
    for j in range(size):
        log_scale = shared[j - 1] if j and shared.size else 0.0
        scale, result = math.exp(log_scale), result + log_scale
        common[row_of(common, j), j] = scale
        for i in range(j + 1, len(common) * (shared.size > 0)):
            common[i, j] = scale * shared[_shared_place(size, i, j)]
    return result


@compiled
def _read_common(data: StudentData, blocks: Blocks, common: Array) -> None:
    size, shared = data.size, flat(blocks.shared)
    for i in range(1, size):
        shared[i - 1] = math.log(diagonal_of(common, i) / common[0, 0])
        for j in range(first_of(common, i), i):
            shared[_shared_place(size, i, j)] = common[i, j] / common[j, j]


@inlined
def _n_earlier(data: StudentData, i: int) -> int:
    """Return how many columns before column i are tied to it."""
    return i if data.height > 1 else 0


@compiled
def _log_constant(data: StudentData, strength: float) -> float:
    """Return the log normaliser of the shape of a Wishart matrix."""
    result = math.lgamma(0.5 * strength * data.size) - math.log(2.0)
    for i in range(data.size):
        half = 0.5 * (strength - _n_earlier(data, i))
        result -= (half - 1.0) * math.log(2.0) + math.lgamma(half)
        result -= _n_earlier(data, i) * LOG_SQRT_2PI
    return result


@inlined
def _power_of_root(data: StudentData, strength: float, i: int) -> float:
    """Return the power of diagonal entry i in the density of a root, Jacobian included.

    For the common shape, count i from the end.
    """
    return strength + 2 * _n_earlier(data, i) - _n_earlier(data, data.size - 1)


@compiled
def _score_shape(
    data: StudentData, blocks: Blocks, k: int, squares: Array, spreads: Array
) -> float:
    """Write the derivatives of a shape's log density, and return the terms that depend on it."""
    size, strength, theta = data.size, data.strength, blocks.theta
    gradient, curvature = blocks.gradient[k, 0], blocks.prior_curvature[k, 0]
    root, product, slopes = squares[_ROOT], squares[_PRODUCT], squares[_SECOND]
    write_root(data, blocks, k, 0.0, root)
    multiply(root, squares[_COMMON], product, False)
    norm = dot(flat(product), flat(product))
    pull = strength * size / norm
    transpose(product, squares[_FIRST])
    fill(flat(squares[_THIRD]), 0.0)
    add_scaled(flat(squares[_THIRD]), -pull, flat(squares[_FIRST]))
    multiply(product, squares[_THIRD], slopes, False)
    write_gradient(size, root, slopes, squares[_FIRST], gradient)
    value = -0.5 * strength * size * math.log(0.5 * norm)
    for i in range(size):
        power = _power_of_root(data, strength, i)
        value -= power * theta[k, 0, size + i]
        gradient[size + i] -= power
        curvature[size + i] = 2.0 * strength * (1.0 - 1.0 / size)
        for j in range(first_of(root, i), i):
            curvature[slope_place(size, i, j)] = pull * root[i, i] ** 2 * spreads[j]
    return value


@compiled
def _score_others(data: StudentData, blocks: Blocks, k: int) -> float:
    size, theta, volume = data.size, blocks.theta[k, 0], 0.0
    gradient, curvature = blocks.gradient[k, 0], blocks.prior_curvature[k, 0]
    value, gradient[-1], curvature[-1] = score_normal(theta[-1], FREEDOM_PRIOR)
    total, power = MEAN_FREEDOM + dot(theta[:size], theta), MEAN_FREEDOM + size
    value += math.lgamma(0.5 * power) - math.lgamma(0.5 * MEAN_FREEDOM)
    value -= 0.5 * (
        size * math.log(math.pi * MEAN_FREEDOM) + power * math.log(total / MEAN_FREEDOM)
    )
    for j in range(size):
        gradient[j], curvature[j] = -power / total * theta[j], power / total
        value += 0.0 if abs(theta[size + j]) < _MOST_LOG_SCALE else -np.inf
        volume += theta[size + j] / size
    term, slope, bend = score_normal(volume, VOLUME_PRIOR)
    for j in range(size):
        gradient[size + j] += slope / size
        curvature[size + j] += bend / size**2
    return value + term


@compiled
def _common_log_prior(data: StudentData, blocks: Blocks, common: Array) -> float:
    size, strength, norm = data.size, data.common_strength, dot(flat(common), flat(common))
    value = _log_constant(data, strength) - 0.5 * strength * size * math.log(0.5 * norm)
    for j in range(1, size):
        value += _power_of_root(data, strength, size - 1 - j) * blocks.shared[0, j - 1]
    return value


@callback
@allocating
def score_prior(data: StudentData, blocks: Blocks) -> None:
    """See ``CompiledFamily``."""
    squares, spreads = new_squares(data, _N_SQUARES), np.empty(data.height)
    common = squares[_COMMON]
    constant = data.strength * _write_common(data, blocks, common)
    constant += _log_constant(data, data.strength)
    for j in range(data.height):
        spreads[j] = dot(common[j], common[j])
    for k in range(blocks.n_components):
        value = constant + _score_shape(data, blocks, k, squares, spreads)
        value += _score_others(data, blocks, k)
        blocks.log_prior[k, 0] = value if value < np.inf else -np.inf
    if blocks.shared.size:
        blocks.shared_log_prior[0] = _common_log_prior(data, blocks, common)


@compiled
def _draw_bartlett(
    data: StudentData, strength: float, is_reversed: bool, factor: Array, rng: np.random.Generator
) -> None:
    """Draw a factor G for which G G', or if reversed G'G, is a standard Wishart matrix."""
    for i in range(data.size):
        n_lost = _n_earlier(data, data.size - 1 - i if is_reversed else i)
        row = factor[row_of(factor, i)]
        row[i] = math.sqrt(2.0 * gamma_variate(0.5 * (strength - n_lost), rng))
        for j in range(first_of(factor, i), i):
            row[j] = normal(rng)


@callback
@allocating
def draw_prior(data: StudentData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """See ``CompiledFamily``."""
    squares, size, theta = new_squares(data, _N_SQUARES), data.size, blocks.theta[k, 0]
    _write_common(data, blocks, squares[_COMMON])
    _draw_bartlett(data, data.strength, True, squares[_PRODUCT], rng)
    transpose(squares[_PRODUCT], squares[_FIRST])
    solve(squares[_COMMON], squares[_FIRST], True)
    transpose(squares[_FIRST], squares[_ROOT])
    read_root(data, blocks, k, squares[_ROOT])
    shift, theta[-1] = draw_normal(VOLUME_PRIOR, rng), draw_normal(FREEDOM_PRIOR, rng)
    variance = 0.5 * MEAN_FREEDOM / gamma_variate(0.5 * MEAN_FREEDOM, rng)
    for j in range(size):
        theta[j] = draw_normal((0.0, variance), rng)
        shift -= theta[size + j] / size
    for j in range(size):
        theta[size + j] += shift


@compiled
def _write_rate(data: StudentData, blocks: Blocks, squares: Array, factors: Array) -> None:
    """Write the rate of the Wishart law that the common shape has given the latent factors.

    Those of the components, and last that of the common shape, are gamma variables. ``factors``
    holds them in units of their means.
    """
    common, root, rate = squares[_COMMON], squares[_ROOT], squares[_THIRD]
    _write_common(data, blocks, common)
    pull = factors[-1] * data.common_strength * data.size / dot(flat(common), flat(common))
    add_to_diagonal(rate, data.size, pull)
    for k in range(blocks.n_components):
        write_root(data, blocks, k, 0.0, root)
        multiply(root, common, squares[_PRODUCT], False)
        norm = dot(flat(squares[_PRODUCT]), flat(squares[_PRODUCT]))
        multiply(root, root, squares[_FIRST], True)
        add_scaled(flat(rate), factors[k] * data.strength * data.size / norm, flat(squares[_FIRST]))


@compiled
def _mirror(square: Array, result: Array) -> None:
    """Write the reflection in the other diagonal, which keeps a factor lower triangular."""
    assign(flat(result), flat(square))
    last = len(square) - 1
    for i in range(len(square) * (last > 0)):
        for j in range(len(square)):
            result[i, j] = square[last - j, last - i]


@compiled
def _set_common(data: StudentData, blocks: Blocks, squares: Array, standard: Array) -> None:
    """Set M to R^-1 times a factor, where R'R is the rate."""
    _mirror(squares[_THIRD], squares[_FIRST])
    to_factor(squares[_FIRST])
    _mirror(squares[_FIRST], squares[_THIRD])
    solve(squares[_THIRD], standard, False)
    _read_common(data, blocks, standard)


@allocating
def _squares_at_mean_factors(data: StudentData, blocks: Blocks) -> Array:
    squares, factors = new_squares(data, _N_SQUARES), np.empty(blocks.n_components + 1)
    fill(factors, 1.0)
    _write_rate(data, blocks, squares, factors)
    return squares


@inlined
def _whole_strength(data: StudentData, blocks: Blocks) -> float:
    return data.common_strength + blocks.n_components * data.strength


@callback
@allocating
def _differentiate(data: StudentData, blocks: Blocks, prior_power: float) -> None:
    squares, size = _squares_at_mean_factors(data, blocks), data.size
    common, slopes, gradient = squares[_COMMON], squares[_FIRST], blocks.shared_gradient[0]
    multiply(common, squares[_THIRD], squares[_SECOND], True)
    transpose(squares[_SECOND], slopes)
    for j in range(size):
        own = _power_of_root(data, _whole_strength(data, blocks), size - 1 - j)
        own -= diagonal_of(slopes, j) * diagonal_of(common, j)
        for i in range(j + 1, len(common)):
            own -= slopes[i, j] * common[i, j]
            gradient[_shared_place(size, i, j)] = -prior_power * slopes[i, j] * common[j, j]
        if j:
            gradient[j - 1] = prior_power * own


@callback
@allocating
def _maximise(data: StudentData, blocks: Blocks, prior_power: float) -> None:
    """Take a step of EM, with the latent factors as the missing data."""
    squares, strength = _squares_at_mean_factors(data, blocks), _whole_strength(data, blocks)
    mode = squares[_SECOND]
    for j in range(data.size):
        mode[row_of(mode, j), j] = math.sqrt(_power_of_root(data, strength, data.size - 1 - j))
    _set_common(data, blocks, squares, mode)


@callback
@allocating
def _update(data: StudentData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Draw the latent factors, and then the common shape given them."""
    squares, factors = new_squares(data, _N_SQUARES), np.empty(blocks.n_components + 1)
    for k in range(factors.size):
        strength = data.strength if k < blocks.n_components else data.common_strength
        factors[k] = gamma_variate(0.5 * strength * data.size, rng) / (0.5 * strength * data.size)
    _write_rate(data, blocks, squares, factors)
    _draw_bartlett(data, _whole_strength(data, blocks), False, squares[_SECOND], rng)
    _set_common(data, blocks, squares, squares[_SECOND])


def common_moves(data: StudentData) -> SharedMoves:
    """Return the moves of the common shape."""
    return SharedMoves(
        data=data,
        is_present=True,
        are_of_prior=True,
        differentiate=_differentiate,
        maximise=_maximise,
        update=_update,
    )
