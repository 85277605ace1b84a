"""Finds the few directions in which the Gibbs sweep is slowest.

The sweep moves by about the standard deviations (sds) that the parameters would have were the
allocations known. It mixes slowly along the axes whose posterior variance is far more than that.
With many parameters those axes are few, while a step in all parameters at once has to be short. A
``crank_nicolson`` step on those few axes can be long, and one follows each sweep.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation
from skbayesmix._inference.plan import FEWEST_PARAMETERS_FOR_SLOW_AXES, LEAST_INFLATION_OF_SLOW_AXIS
from skbayesmix._typing import Array

# Only so many of the slowest axes are kept, so that the step can be long.
_MOST_AXES = 12


def with_axes(
    approximation: Approximation, scales: Array, least_variance: float, most_axes: int
) -> Approximation:
    """Return a copy of an approximation whose slow axes are its leading principal axes.

    The parameters are measured in units of ``scales`` (dimension,). Up to ``most_axes`` axes are
    kept, each with a variance of at least ``least_variance`` in those units.
    """
    variances, eigenvectors = np.linalg.eigh(approximation.covariance / np.outer(scales, scales))
    kept = np.flatnonzero(variances >= least_variance)[-most_axes:]
    sds = np.sqrt(variances[kept, None])
    axes = np.ascontiguousarray(eigenvectors.T[kept])
    return approximation.replace(slow_axes=axes * scales * sds, slow_duals=axes / (scales * sds))


def with_slow_axes(approximation: Approximation, scales: Array) -> Approximation:
    """Return an approximation with any axes along which the sweep is slow enough to need help.

    ``scales`` (dimension,) are the parameters' standard deviations given the allocations.
    """
    if scales.size < FEWEST_PARAMETERS_FOR_SLOW_AXES:
        return approximation
    return with_axes(approximation, scales, LEAST_INFLATION_OF_SLOW_AXIS, _MOST_AXES)
