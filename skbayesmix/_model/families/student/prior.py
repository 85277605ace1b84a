"""The prior of Student blocks, which shrinks their shapes toward a common shape that is sampled.

A scale matrix has a *volume*, its mean log conditional scale, and a *shape*, which is the matrix up
to a factor. The means have a standard multivariate Student prior. The volume and the coordinate of
the degrees of freedom are normal. The shape is that of an inverse Wishart matrix with s degrees of
freedom, the *strength*, around the common shape M M'. With A'A the inverse of the scale matrix,
integrating over the factor in Bartlett's decomposition gives a density proportional to

    (det A det M)^s / |A M|^(s d),

where d is the number of columns and |.| the Frobenius norm. So the prior counts as s rows of the
common shape, at whatever volume suits the component. The common shape is in turn that of a Wishart
matrix around the identity. With diagonal matrices, gamma variables take the place of both.

M is lower triangular, and its first diagonal entry is one. The shared parameters are the logs of
its other diagonal entries, and then its lower entries over the diagonal entry of their column.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks, SharedMoves
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    new_squares,
    read_root,
    slope_index,
    write_gradient,
    write_root,
)
from skbayesmix._numerics.jit import allocating, callback, compiled, inlined
from skbayesmix._numerics.linear import add_scaled, assign, dot, fill, flat
from skbayesmix._numerics.special import LOG_SQRT_2PI, score_normal
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    first_column_of,
    multiply,
    row_of,
    solve,
    to_factor,
    transpose,
)
from skbayesmix._numerics.variates import draw_normal, gamma_variate, normal
from skbayesmix._typing import Array

# The mean and variance of the normal prior of the mean log scale, in encoded units.
VOLUME_PRIOR = (-0.7, 2.0**2)
# The mean and variance of the normal prior of the last coordinate, log(degrees of freedom - 1).
FREEDOM_PRIOR = (math.log(10.0), 1.5**2)
# The degrees of freedom of the means' Student prior. Its heavy tails replace a wide prior. One wide
# enough for any group in every column would cost each component so much, in many columns, that few
# rows could never support a second component.
MEAN_FREEDOM = 3.0
# The prior is zero for larger absolute log scales, where a squared distance could overflow.
_MAX_LOG_SCALE = 100.0

# The matrices in this module's workspace, ``squares``.
_COMMON = 0  # M, the factor of the common shape
_ROOT = 1  # a component's root A
_PRODUCT = 2  # A M
_FIRST = 3  # for intermediate results
_SECOND = 4  # for intermediate results
_THIRD = 5  # for intermediate results, and for the rate matrix of ``_write_rate``
_N_SQUARES = 6


@inlined
def _shared_index(size: int, i: int, j: int) -> int:
    """Return the index among the shared parameters of entry (i, j), j < i, of the common factor.

    The lower entries follow the ``size - 1`` log diagonal entries, for ``size`` columns.
    """
    return slope_index(size, i, j) - size - 1


@compiled
def _write_common(data: StudentData, blocks: Blocks, common: Array) -> float:
    """Write M, the triangular factor of the common shape, to ``common``, and return log det M.

    M comes from ``blocks.shared``, and is the identity if there are no shared parameters. The
    square ``common`` must hold zeros beforehand.
    """
    n_features = data.n_features
    shared = flat(blocks.shared)
    log_determinant = 0.0
    for j in range(n_features):
        log_scale = shared[j - 1] if j > 0 and shared.size else 0.0
        scale = math.exp(log_scale)
        log_determinant += log_scale
        common[row_of(common, j), j] = scale
        if shared.size:
            for i in range(j + 1, len(common)):
                common[i, j] = scale * shared[_shared_index(n_features, i, j)]
    return log_determinant


@compiled
def _read_common(data: StudentData, blocks: Blocks, common: Array) -> None:
    """Set ``blocks.shared`` from a triangular factor of the common shape, of any overall scale."""
    size = data.n_features
    shared = flat(blocks.shared)
    for i in range(1, size):
        shared[i - 1] = math.log(diagonal_of(common, i) / common[0, 0])
        for j in range(first_column_of(common, i), i):
            shared[_shared_index(size, i, j)] = common[i, j] / common[j, j]


@inlined
def _n_regressors(data: StudentData, i: int) -> int:
    """Return how many earlier columns column i is regressed on: i, or none if diagonal."""
    return i if data.height > 1 else 0


@compiled
def _shape_log_normaliser(data: StudentData, strength: float) -> float:
    """Return the log normalising constant of the density of a Wishart matrix's shape.

    The shape is the matrix up to a factor, and ``strength`` is the Wishart's degrees of freedom.
    """
    result = math.lgamma(0.5 * strength * data.n_features) - math.log(2.0)
    for i in range(data.n_features):
        half = 0.5 * (strength - _n_regressors(data, i))
        result -= (half - 1.0) * math.log(2.0) + math.lgamma(half)
        result -= _n_regressors(data, i) * LOG_SQRT_2PI
    return result


@inlined
def _diagonal_power(data: StudentData, strength: float, i: int) -> float:
    """Return the power of a root's diagonal entry i in its shape's density, Jacobian included.

    ``strength`` is the Wishart's degrees of freedom. For the factor of the common shape, count i
    from the last column.
    """
    return strength + 2 * _n_regressors(data, i) - _n_regressors(data, data.n_features - 1)


@compiled
def _score_shape(
    data: StudentData, blocks: Blocks, k: int, squares: Array, common_variances: Array
) -> float:
    """Return the terms of the log prior of component k's shape that depend on its root A.

    They are powers of A's diagonal, and -s d log |A M|, for the strength s, d columns and the
    common factor M in ``squares[_COMMON]``. ``common_variances`` is the diagonal of M M'. This
    writes the gradient and the prior curvature of the log scales and the slopes, and overwrites
    the other squares.
    """
    d = data.n_features
    strength = data.strength
    gradient = blocks.gradient[k, 0]
    curvature = blocks.prior_curvature[k, 0]
    root = squares[_ROOT]
    product = squares[_PRODUCT]
    write_root(data, blocks, k, 0.0, root)
    multiply(root, squares[_COMMON], product, False)
    squared_norm = dot(flat(product), flat(product))

    # When A changes to (I + E) A, the norm's term has the gradient -shrinkage (A M) (A M)' by E.
    shrinkage = strength * d / squared_norm
    by_change = squares[_SECOND]
    transpose(product, squares[_FIRST])
    fill(flat(squares[_THIRD]), 0.0)
    add_scaled(flat(squares[_THIRD]), -shrinkage, flat(squares[_FIRST]))
    multiply(product, squares[_THIRD], by_change, False)
    write_gradient(d, root, by_change, squares[_FIRST], gradient)

    value = -0.5 * strength * d * math.log(0.5 * squared_norm)
    for i in range(d):
        power = _diagonal_power(data, strength, i)
        value -= power * blocks.theta[k, 0, d + i]
        gradient[d + i] -= power
        curvature[d + i] = 2.0 * strength * (1.0 - 1.0 / d)
        for j in range(first_column_of(root, i), i):
            curvature[slope_index(d, i, j)] = shrinkage * root[i, i] ** 2 * common_variances[j]
    return value


@compiled
def _score_means_volume_freedom(data: StudentData, blocks: Blocks, k: int) -> float:
    """Return the log prior of component k's means, mean log scale and degrees of freedom.

    This writes the gradient and the prior curvature of the means and of the last coordinate, and
    adds to those of the log scales. The result is -inf if a log scale is out of range.
    """
    d = data.n_features
    theta = blocks.theta[k, 0]
    gradient = blocks.gradient[k, 0]
    curvature = blocks.prior_curvature[k, 0]
    value, gradient[-1], curvature[-1] = score_normal(theta[-1], FREEDOM_PRIOR)

    # The means have a standard multivariate Student prior.
    total = MEAN_FREEDOM + dot(theta[:d], theta)
    power = MEAN_FREEDOM + d
    value += math.lgamma(0.5 * power) - math.lgamma(0.5 * MEAN_FREEDOM)
    value -= 0.5 * (d * math.log(math.pi * MEAN_FREEDOM) + power * math.log(total / MEAN_FREEDOM))
    for j in range(d):
        gradient[j] = -power / total * theta[j]
        curvature[j] = power / total

    volume = 0.0
    for j in range(d):
        value += 0.0 if abs(theta[d + j]) < _MAX_LOG_SCALE else -np.inf
        volume += theta[d + j] / d
    volume_value, volume_gradient, volume_curvature = score_normal(volume, VOLUME_PRIOR)
    for j in range(d):
        gradient[d + j] += volume_gradient / d
        curvature[d + j] += volume_curvature / d**2
    return value + volume_value


@compiled
def _common_log_prior(data: StudentData, blocks: Blocks, common: Array) -> float:
    """Return the log prior of the shared parameters, whose triangular factor is ``common``.

    The common shape is distributed as the shape of a Wishart matrix around the identity.
    """
    d = data.n_features
    strength = data.common_strength
    squared_norm = dot(flat(common), flat(common))
    value = _shape_log_normaliser(data, strength)
    value -= 0.5 * strength * d * math.log(0.5 * squared_norm)
    for j in range(1, d):
        value += _diagonal_power(data, strength, d - 1 - j) * blocks.shared[0, j - 1]
    return value


@callback
@allocating
def score_prior(data: StudentData, blocks: Blocks) -> None:
    """Write each component's log prior given the common shape, with its gradient and curvature.

    If the common shape is sampled, also write its log prior to ``blocks.shared_log_prior``.
    """
    squares = new_squares(data, _N_SQUARES)
    common = squares[_COMMON]
    constant = data.strength * _write_common(data, blocks, common)
    constant += _shape_log_normaliser(data, data.strength)
    common_variances = np.empty(data.height)  # only slopes use them, so only a full matrix
    for j in range(data.height):
        common_variances[j] = dot(common[j], common[j])
    for k in range(blocks.n_components):
        value = constant + _score_shape(data, blocks, k, squares, common_variances)
        value += _score_means_volume_freedom(data, blocks, k)
        blocks.log_prior[k, 0] = value if value < np.inf else -np.inf  # after overflow, or NaN
    if blocks.shared.size:
        blocks.shared_log_prior[0] = _common_log_prior(data, blocks, common)


@compiled
def _draw_bartlett(
    data: StudentData, strength: float, is_reversed: bool, factor: Array, rng: np.random.Generator
) -> None:
    """Draw the lower triangular factor G of a standard Wishart matrix, by Bartlett's method.

    The Wishart matrix has ``strength`` degrees of freedom, and is G G', or G'G if ``is_reversed``.
    G is written to the lower triangle of the square ``factor``.
    """
    for i in range(data.n_features):
        n_lost = _n_regressors(data, data.n_features - 1 - i if is_reversed else i)
        row = factor[row_of(factor, i)]
        row[i] = math.sqrt(2.0 * gamma_variate(0.5 * (strength - n_lost), rng))
        for j in range(first_column_of(factor, i), i):
            row[j] = normal(rng)


@callback
@allocating
def draw_prior(data: StudentData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``theta[k]`` with a draw from the prior, given the common shape."""
    d = data.n_features
    theta = blocks.theta[k, 0]
    squares = new_squares(data, _N_SQUARES)
    # The shape has the root A = G M^-1, for a Bartlett factor G and the common factor M.
    _write_common(data, blocks, squares[_COMMON])
    _draw_bartlett(data, data.strength, True, squares[_PRODUCT], rng)
    transpose(squares[_PRODUCT], squares[_FIRST])
    solve(squares[_COMMON], squares[_FIRST], True)
    transpose(squares[_FIRST], squares[_ROOT])
    read_root(data, blocks, k, squares[_ROOT])

    volume = draw_normal(VOLUME_PRIOR, rng)
    theta[-1] = draw_normal(FREEDOM_PRIOR, rng)
    # The means are Student: normal, with one inverse gamma variance for all of them.
    variance = 0.5 * MEAN_FREEDOM / gamma_variate(0.5 * MEAN_FREEDOM, rng)
    for j in range(d):
        theta[j] = draw_normal((0.0, variance), rng)
    # Shift the log scales so that their mean is the volume.
    shift = volume
    for j in range(d):
        shift -= theta[d + j] / d
    for j in range(d):
        theta[d + j] += shift


@compiled
def _write_rate(data: StudentData, blocks: Blocks, squares: Array, factors: Array) -> None:
    """Write the rate matrix of the common shape's conditional Wishart to ``squares[_THIRD]``.

    The conditional is given the components' roots and the latent scale factors, which are gamma
    variables. ``factors`` (n_components + 1,) holds each component's factor and last the common
    shape's, in units of their means. ``squares`` must hold zeros beforehand, and is left with the
    present common factor in ``squares[_COMMON]``.
    """
    d = data.n_features
    common = squares[_COMMON]
    root = squares[_ROOT]
    rate = squares[_THIRD]
    _write_common(data, blocks, common)
    prior_rate = factors[-1] * data.common_strength * d / dot(flat(common), flat(common))
    add_to_diagonal(rate, d, prior_rate)
    for k in range(blocks.n_components):
        write_root(data, blocks, k, 0.0, root)
        multiply(root, common, squares[_PRODUCT], False)
        squared_norm = dot(flat(squares[_PRODUCT]), flat(squares[_PRODUCT]))
        multiply(root, root, squares[_FIRST], True)  # the component's precision matrix
        add_scaled(flat(rate), factors[k] * data.strength * d / squared_norm, flat(squares[_FIRST]))


@compiled
def _mirror(square: Array, result: Array) -> None:
    """Write the reflection of ``square`` in its anti-diagonal to ``result``.

    The reflection keeps a lower triangle lower, and turns a factorisation L L' into R'R. A diagonal
    square is only copied, since its Cholesky factor does not depend on the order.
    """
    assign(flat(result), flat(square))
    last = len(square) - 1
    if last > 0:
        for i in range(len(square)):
            for j in range(len(square)):
                result[i, j] = square[last - j, last - i]


@compiled
def _set_common(data: StudentData, blocks: Blocks, squares: Array, standard: Array) -> None:
    """Set ``blocks.shared`` to the common factor R^-1 G, where G is the triangle ``standard``.

    R is lower triangular, and R'R is the rate matrix in ``squares[_THIRD]``. If G G' is a standard
    Wishart matrix, the result is the factor of a Wishart matrix with that rate. ``standard`` and
    the squares ``_FIRST`` and ``_THIRD`` are overwritten.
    """
    _mirror(squares[_THIRD], squares[_FIRST])
    to_factor(squares[_FIRST])
    _mirror(squares[_FIRST], squares[_THIRD])
    solve(squares[_THIRD], standard, False)
    _read_common(data, blocks, standard)


@allocating
def _squares_at_mean_factors(data: StudentData, blocks: Blocks) -> Array:
    """Return a workspace with the common shape's rate matrix, at the latent factors' means.

    The rate is in the square ``_THIRD``, and the present common factor in ``_COMMON``.
    """
    squares = new_squares(data, _N_SQUARES)
    factors = np.empty(blocks.n_components + 1)
    fill(factors, 1.0)
    _write_rate(data, blocks, squares, factors)
    return squares


@inlined
def _posterior_strength(data: StudentData, blocks: Blocks) -> float:
    """Return the degrees of freedom of the common shape's Wishart, given all the components."""
    return data.common_strength + blocks.n_components * data.strength


@callback
@allocating
def _differentiate(data: StudentData, blocks: Blocks, prior_power: float) -> None:
    """Write the log prior's gradient by the common shape to ``blocks.shared_gradient``.

    The gradient is multiplied by ``prior_power``. The likelihood does not involve the common shape.
    With the latent scale factors at their means, the conditional Wishart has the same gradient as
    the prior, in which the factors are integrated out.
    """
    d = data.n_features
    squares = _squares_at_mean_factors(data, blocks)
    common = squares[_COMMON]
    gradient = blocks.shared_gradient[0]
    rate_times_common = squares[_FIRST]
    multiply(common, squares[_THIRD], squares[_SECOND], True)
    transpose(squares[_SECOND], rate_times_common)
    for j in range(d):
        by_log_scale = _diagonal_power(data, _posterior_strength(data, blocks), d - 1 - j)
        by_log_scale -= diagonal_of(rate_times_common, j) * diagonal_of(common, j)
        for i in range(j + 1, len(common)):
            by_log_scale -= rate_times_common[i, j] * common[i, j]
            gradient[_shared_index(d, i, j)] = -prior_power * rate_times_common[i, j] * common[j, j]
        if j > 0:  # the first diagonal entry is fixed
            gradient[j - 1] = prior_power * by_log_scale


@callback
@allocating
def _maximise(data: StudentData, blocks: Blocks, prior_power: float) -> None:
    """Improve the common shape in ``blocks.shared`` by one step of EM.

    The latent scale factors are the missing data. Only the prior involves the common shape, so the
    maximum does not depend on ``prior_power``.
    """
    squares = _squares_at_mean_factors(data, blocks)
    strength = _posterior_strength(data, blocks)
    mode = squares[_SECOND]
    for j in range(data.n_features):
        mode[row_of(mode, j), j] = math.sqrt(
            _diagonal_power(data, strength, data.n_features - 1 - j)
        )
    _set_common(data, blocks, squares, mode)


@callback
@allocating
def _draw_common(data: StudentData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Update the common shape in ``blocks.shared`` by a Gibbs step with auxiliary variables.

    This draws a latent gamma scale factor for each component and for the common shape, and then the
    common shape from its Wishart distribution given those factors.
    """
    squares = new_squares(data, _N_SQUARES)
    factors = np.empty(blocks.n_components + 1)
    for k in range(factors.size):
        strength = data.strength if k < blocks.n_components else data.common_strength
        gamma_shape = 0.5 * strength * data.n_features
        factors[k] = gamma_variate(gamma_shape, rng) / gamma_shape
    _write_rate(data, blocks, squares, factors)
    _draw_bartlett(data, _posterior_strength(data, blocks), False, squares[_SECOND], rng)
    _set_common(data, blocks, squares, squares[_SECOND])


def common_shape_moves(data: StudentData) -> SharedMoves:
    """Return the gradient, the EM step and the Gibbs step of the components' common shape."""
    return SharedMoves(
        data=data,
        is_present=True,
        are_prior_only=True,
        differentiate=_differentiate,
        maximise=_maximise,
        update=_draw_common,
    )
