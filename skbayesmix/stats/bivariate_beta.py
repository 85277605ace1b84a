"""Olkin and Liu's bivariate beta distribution, in any number of columns.

With ``shapes = (a_1, ..., a_d, c)``, column j is ``G_j / (G_j + G_0)``, where the G are independent
gamma variables with shapes ``a_j`` and ``c``. It is a beta with shapes ``a_j`` and ``c``, and the
columns are positively dependent.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammaln, xlog1py, xlogy

from skbayesmix._checks import check_values, unmasked
from skbayesmix._numerics.random import as_generator
from skbayesmix._typing import Array, Seed

__all__ = ["logpdf", "pdf", "rvs"]


def _check_shapes(shapes: ArrayLike) -> Array:
    """Return ``shapes`` as a float array (..., d + 1) of positive values, or raise ValueError."""
    if np.ndim(shapes) == 0 or np.shape(shapes)[-1] < 2:
        raise ValueError(f"shapes needs one value per column and a common one; got {shapes!r}.")
    return check_values("shapes", shapes, np.shape(shapes), 1e-300)


def logpdf(x: ArrayLike, shapes: ArrayLike) -> Any:
    """Return the log density of Olkin and Liu's beta distribution.

    Parameters
    ----------
    x : array-like of shape (..., d)
        Points.
    shapes : array-like of shape (..., d + 1)
        Each column's shape, then the common one. Leading axes broadcast with those of ``x``.

    Returns
    -------
    float or ndarray
        Minus infinity outside the unit cube and on its upper faces.

    Examples
    --------
    >>> from skbayesmix.stats import bivariate_beta
    >>> round(float(bivariate_beta.logpdf([0.5, 0.5], [1, 1, 1])), 4)
    0.1699
    """
    x = np.asarray(unmasked(x), dtype=float)
    shapes = _check_shapes(shapes)
    column_shapes = shapes[..., :-1]
    total_shape = shapes.sum(axis=-1)
    n_columns = column_shapes.shape[-1]
    if x.shape[-1:] != (n_columns,):
        raise ValueError(f"x needs a last axis of length {n_columns}; its shape is {x.shape}.")
    outside = (x < 0) | (x >= 1)
    x = np.where(outside, 0.5, x)
    value = (xlogy(column_shapes - 1, x) - xlog1py(column_shapes + 1, -x)).sum(axis=-1)
    value = value - total_shape * np.log1p((x / (1 - x)).sum(axis=-1))
    value = value + gammaln(total_shape) - gammaln(shapes).sum(axis=-1)
    return np.where(outside.any(axis=-1), -np.inf, value)[()]


def pdf(x: ArrayLike, shapes: ArrayLike) -> Any:
    """Return the density of Olkin and Liu's beta distribution.

    Parameters
    ----------
    x, shapes : array-like
        As for `logpdf`.

    Returns
    -------
    float or ndarray
    """
    return np.exp(logpdf(x, shapes))


def rvs(
    shapes: ArrayLike, size: int | tuple[int, ...] | None = None, random_state: Seed = None
) -> Array:
    """Draw random points from Olkin and Liu's beta distribution.

    Parameters
    ----------
    shapes : array-like of shape (..., d + 1)
        Each column's shape, then the common one.
    size : int or tuple of int, optional
        The leading shape of the result; by default that of ``shapes``.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    ndarray of shape (..., d)
    """
    shapes = _check_shapes(shapes)
    rng = as_generator(random_state)
    if size is not None:
        shapes = np.broadcast_to(shapes, (*np.atleast_1d(size), shapes.shape[-1]))
    # Drawing the gammas as logs keeps small shapes from giving 0 / 0.
    logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
    return expit(logs[..., :-1] - logs[..., -1:])
