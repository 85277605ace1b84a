"""The alpha-stable distribution, for alpha from 0.2 to 2.

In Nolan's S0 parameterization, ``(X - loc) / scale`` has the characteristic function
``exp(-|t|**alpha * (1 + 1j * beta * sign(t) * tan(pi * alpha / 2) * (|t|**(1 - alpha) - 1)))``,
which is continuous in all parameters. S1, SciPy's default, differs only in the location: the S0
location is the S1 location plus ``beta * scale * tan(pi * alpha / 2)``, or plus
``2 / pi * beta * scale * log(scale)`` if alpha is 1.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbayesmix._checks import unmasked
from skbayesmix._numerics.random import as_generator
from skbayesmix._typing import Array, Seed
from skbayesmix.stats._stable_fit import maximise_likelihood
from skbayesmix.stats._stable_grid import MIN_ALPHA, NEXT_AFTER_ONE
from skbayesmix.stats._stable_shift import s1_shift, skew_tangent
from skbayesmix.stats._stable_standard import standard_log_density
from skbayesmix.stats._stable_tails import StableTails, standard_quantiles

__all__ = ["cdf", "fit", "isf", "logcdf", "logpdf", "logsf", "pdf", "ppf", "rvs", "sf"]


def logpdf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the log density of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha : array_like
        Stability index, from 0.2 to 2.
    beta : array_like
        Skewness, from -1 to 1.
    loc : array_like, default=0
        Location.
    scale : array_like, default=1
        Positive scale. With ``alpha=2`` the variance is ``2 * scale**2``.
    parameterization : {"S0", "S1"}, default="S0"
        Which of Nolan's parameterizations ``loc`` is in.

    Returns
    -------
    float or ndarray
        The log density: ``-inf`` outside the support or past underflow, NaN where ``x`` is NaN.

    Notes
    -----
    The error is under 1e-6 wherever the standardized density exceeds 1e-10, and throughout the
    power-law tails. Each distinct pair of ``alpha`` and ``beta`` costs as much as tens of
    thousands of points, so pass all the points of a distribution in one call.

    Examples
    --------
    >>> from skbayesmix.stats import stable
    >>> stable.logpdf([0.0, 100.0], alpha=1.5, beta=0.5).round(3)
    array([ -1.258, -12.3  ])
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    z = _standardize(x, loc, scale)
    return (_evaluate(standard_log_density, z, alpha, beta) - np.log(scale))[()]


def pdf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the density of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The exponential of :func:`logpdf`.
    """
    return np.exp(logpdf(x, alpha, beta, loc, scale, parameterization))


def logcdf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the log of the distribution function of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The log probability of a value up to ``x``; NaN where ``x`` is NaN.

    Notes
    -----
    The error is under 1e-8 throughout the power-law tails, and under 1e-8 of the value itself in a
    light tail, also where the probability would underflow.
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    return _evaluate(_log_cdf, _standardize(x, loc, scale), alpha, beta)[()]


def cdf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the distribution function of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The exponential of :func:`logcdf`.
    """
    return np.exp(logcdf(x, alpha, beta, loc, scale, parameterization))


def logsf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the log of the survival function of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The log probability of a value above ``x``, as accurately as :func:`logcdf`.
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    return _evaluate(_log_cdf, -_standardize(x, loc, scale), alpha, -beta)[()]


def sf(
    x: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the survival function of a stable distribution.

    Parameters
    ----------
    x : array_like
        Points, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The exponential of :func:`logsf`, which keeps the digits that ``1 - cdf`` loses.
    """
    return np.exp(logsf(x, alpha, beta, loc, scale, parameterization))


def ppf(
    q: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the quantiles of a stable distribution.

    Parameters
    ----------
    q : array_like
        Probabilities, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The inverse of :func:`cdf`: the support's ends at 0 and 1, and NaN outside [0, 1].

    Examples
    --------
    >>> from skbayesmix.stats import stable
    >>> stable.ppf([0.25, 0.75], alpha=1, beta=0).round(6)
    array([-1.,  1.])
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    return (loc + scale * _evaluate(standard_quantiles, _as_real("q", q), alpha, beta))[()]


def isf(
    q: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    parameterization: str = "S0",
) -> Any:
    """Return the value that a stable variable exceeds with some probability.

    Parameters
    ----------
    q : array_like
        Probabilities, which broadcast with the four parameters.
    alpha, beta, loc, scale, parameterization
        As in :func:`logpdf`.

    Returns
    -------
    float or ndarray
        The inverse of :func:`sf`: the support's ends at 1 and 0, and NaN outside [0, 1].
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    return (loc - scale * _evaluate(standard_quantiles, _as_real("q", q), alpha, -beta))[()]


def fit(
    data: ArrayLike,
    *,
    falpha: float | None = None,
    fbeta: float | None = None,
    floc: float | None = None,
    fscale: float | None = None,
    parameterization: str = "S0",
) -> tuple[float, float, float, float]:
    """Return the maximum-likelihood estimate of a stable distribution.

    Parameters
    ----------
    data : array_like
        The values, which are taken as exact. An array of several axes is flattened.
    falpha, fbeta, floc, fscale : float, optional
        Hold a parameter at this value.
    parameterization : {"S0", "S1"}, default="S0"
        Which of Nolan's parameterizations the location is in. SciPy's default is S1.

    Returns
    -------
    alpha, beta, loc, scale : float
        In the order that the other functions take them.

    See Also
    --------
    skbayesmix.StableMixtureRJ : The posterior, also of rounded values and of mixtures.

    Examples
    --------
    >>> from skbayesmix.stats import stable
    >>> values = stable.rvs(1.5, 0.5, size=50_000, random_state=0)
    >>> [round(estimate, 1) for estimate in stable.fit(values)[:2]]
    [1.5, 0.5]
    """
    x = _as_real("data", data).ravel()
    given = (falpha, fbeta, floc, fscale)
    _require("data", x, np.isfinite(x), "finite, so drop any missing values")
    is_free = np.array([value is None for value in given])
    filled = [1.0 if value is None else value for value in given]  # 1 is valid for all four
    if any(np.ndim(value) for value in filled) or not is_free.any():
        raise ValueError(
            f"falpha, fbeta, floc and fscale must be numbers, and one must be None; got {given}."
        )
    if x.size <= is_free.sum():
        raise ValueError(f"data must have over {is_free.sum()} values; it has {x.size}.")
    _check_parameters(filled[0], filled[1], filled[2], filled[3], parameterization)
    fixed = np.where(is_free, np.nan, filled)
    alpha, beta, loc, scale = maximise_likelihood(x, fixed, parameterization == "S1").tolist()
    return alpha, beta, loc, scale


def rvs(
    alpha: ArrayLike,
    beta: ArrayLike,
    loc: ArrayLike = 0,
    scale: ArrayLike = 1,
    size: int | tuple[int, ...] | None = None,
    random_state: Seed = None,
    parameterization: str = "S0",
) -> Any:
    """Draw from a stable distribution by the method of Chambers, Mallows and Stuck.

    Parameters
    ----------
    alpha, beta, loc, scale : array_like
        As in :func:`logpdf`.
    size : int or tuple of int, optional
        Shape of the result, to which the parameters must broadcast. By default, their joint shape.
    random_state : int, Generator or RandomState, optional
        Source of randomness.
    parameterization : {"S0", "S1"}, default="S0"
        Which of Nolan's parameterizations ``loc`` is in.

    Returns
    -------
    float or ndarray
        The draws.
    """
    alpha, beta, loc, scale = _check_parameters(alpha, beta, loc, scale, parameterization)
    shape = _check_size(size, np.broadcast(alpha, beta, loc, scale).shape)
    rng = as_generator(random_state)
    angle = rng.uniform(-0.5 * np.pi, 0.5 * np.pi, shape)
    exponential = rng.standard_exponential(shape)
    return (loc + scale * _chambers_mallows_stuck(alpha, beta, angle, exponential))[()]


def _chambers_mallows_stuck(alpha: Array, beta: Array, angle: Array, exponential: Array) -> Array:
    """Map a uniform angle in (-pi/2, pi/2) and a unit exponential to a standard S0 stable variate.

    The arguments broadcast. The shift between S1 and S0 diverges as alpha nears 1, so the formula
    is arranged for the shift to multiply only terms that vanish there.
    """
    alpha = np.where(alpha == 1.0, NEXT_AFTER_ONE, alpha)
    shift = beta * skew_tangent(alpha)
    excess = (alpha - 1.0) * angle
    base = (np.cos(excess) - shift * np.sin(excess)) / (exponential * np.cos(angle))
    # At the very end of the range of angles, rounding can take the base below zero.
    log_power = (1.0 - alpha) / alpha * np.log(np.maximum(base, np.finfo(np.float64).tiny))
    # This is cos(alpha * angle) / cos(angle) - 1, without cancellation.
    cosine_ratio_excess = -2.0 * np.sin(0.5 * excess) ** 2 - np.tan(angle) * np.sin(excess)
    factor = np.sin(alpha * angle) / np.cos(angle) + shift * cosine_ratio_excess
    return factor * np.exp(log_power) + shift * np.expm1(log_power)


def _standardize(x: ArrayLike, loc: Array, scale: Array) -> Array:
    """Return ``(x - loc) / scale`` as floats; an overflow gives infinity without a warning."""
    with np.errstate(over="ignore"):
        return (_as_real("x", x) - loc) / scale


def _log_cdf(z: Array, alpha: float, beta: float) -> Array:
    """Return the log of the standard S0 distribution function at a contiguous vector ``z``."""
    return StableTails(alpha, beta).log_cdf(z)


def _evaluate(
    function: Callable[[Array, float, float], Array], z: Array, alpha: Array, beta: Array
) -> Array:
    """Return ``function(z, alpha, beta)`` elementwise, in the broadcast shape of the three arrays.

    ``function`` takes a contiguous vector of points, one alpha and one beta. It is called once for
    each distinct pair of alpha and beta.
    """
    pairs = alpha + 1j * beta  # as complex numbers, the pairs can go through np.unique
    shape = np.broadcast_shapes(z.shape, pairs.shape)
    z = np.broadcast_to(z, shape).flatten()  # a copy, so the kernel sees one type of array
    distinct, labels = np.unique(pairs, return_inverse=True)
    if distinct.size == 1:
        return function(z, float(distinct[0].real), float(distinct[0].imag)).reshape(shape)
    result = np.empty(z.size)
    labels = np.broadcast_to(labels.reshape(pairs.shape), shape).ravel()
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for pair, group in zip(distinct, groups, strict=False):  # with no points, groups falls short
        result[group] = function(z[group], float(pair.real), float(pair.imag))
    return result.reshape(shape)


def _check_parameters(
    alpha: ArrayLike, beta: ArrayLike, loc: ArrayLike, scale: ArrayLike, parameterization: str
) -> tuple[Array, Array, Array, Array]:
    """Validate the four stable parameters, and return them as arrays, with the location in S0."""
    if parameterization not in ("S0", "S1"):
        raise ValueError(f"parameterization must be 'S0' or 'S1'; got {parameterization!r}.")
    alpha = _as_real("alpha", alpha)
    beta = _as_real("beta", beta)
    loc = _as_real("loc", loc)
    scale = _as_real("scale", scale)
    _require("alpha", alpha, (alpha >= MIN_ALPHA) & (alpha <= 2.0), f"in [{MIN_ALPHA}, 2]")
    _require("beta", beta, np.abs(beta) <= 1.0, "in [-1, 1]")
    _require("loc", loc, np.isfinite(loc), "finite")
    _require("scale", scale, (scale > 0.0) & np.isfinite(scale), "positive and finite")
    if parameterization == "S1":
        loc = loc + s1_shift(alpha, beta, scale)
    return alpha, beta, loc, scale


def _check_size(size: int | tuple[int, ...] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the draws: ``size``, or if that is None the parameters' ``shape``."""
    try:
        return shape if size is None else np.broadcast_to(np.empty(shape), size).shape
    except (TypeError, ValueError):
        raise ValueError(
            f"size must be a shape that the parameters' shape {shape} broadcasts to; got {size!r}."
        ) from None


def _as_real(name: str, value: ArrayLike) -> Array:
    """Return the argument called ``name`` as a float64 array, with NaN for masked entries."""
    array = np.asarray(unmasked(value))
    # NumPy would drop an imaginary part with no more than a warning, and turn None into NaN.
    if value is not None and array.dtype.kind in "biufO":
        with contextlib.suppress(TypeError, ValueError):
            return array.astype(np.float64, copy=False)
    raise ValueError(f"{name} must be a real number or an array of them; got {value!r}.")


def _require(name: str, values: Array, valid: Array, description: str) -> None:
    """Raise a ValueError that shows the first invalid value, unless ``valid`` is all true."""
    if not valid.all():
        raise ValueError(f"{name} must be {description}; got {values[~valid][0]}.")
