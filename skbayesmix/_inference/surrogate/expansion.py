"""A quadratic that makes up what a sample of a block's rows misses of their log-likelihood.

Its variables are the block's parameters, except that one with a flat tail (see ``Family``) is
replaced by log(1 + e^-theta), in which the likelihood is nearly quadratic all the way out.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.target import TRACE_OF_PRIOR, Problem
from skbayesmix._numerics.jit import Struct, compiled
from skbayesmix._numerics.linear import dot
from skbayesmix._numerics.special import softplus
from skbayesmix._typing import Array, Matrix, Vector


class Expansion(Struct):
    """Its terms. They are empty where the rows need none."""

    tails: Vector = np.empty(0)  # one for a parameter with a flat tail, and otherwise zero
    centre: Vector = np.empty(0)
    slopes: Vector = np.empty(0)
    curvature: Matrix = np.empty((0, 0))

    def at(self, theta: Array) -> Array:
        """Return its value at each row of ``theta``."""
        offsets = to_variables(theta, self.tails) - self.centre
        pulls = self.slopes + np.einsum("sp,pq->sq", offsets, self.curvature) / 2
        return np.asarray(np.einsum("sp,sp->s", offsets, pulls))


def to_variables(theta: Array, tails: Array) -> Array:
    """Return the variables."""
    return np.where(tails, np.logaddexp(0.0, -theta), theta)


@compiled
def add_expansion(expansion: Expansion, theta: Array, offsets: Array, gradient: Array) -> float:
    """Return its value, and add its gradient. ``offsets`` is room to work in."""
    value, size = 0.0, expansion.centre.size
    for p in range(size):
        variable = softplus(-theta[p]) if expansion.tails[p] else theta[p]
        offsets[p] = variable - expansion.centre[p]
    for p in range(size):
        bend = dot(expansion.curvature[p], offsets)
        value += offsets[p] * (expansion.slopes[p] + 0.5 * bend)
        rate = -1.0 / (1.0 + math.exp(theta[p])) if expansion.tails[p] else 1.0
        gradient[p] += rate * (expansion.slopes[p] + bend)
    return value


class Derivatives(NamedTuple):
    """Of a log-likelihood, by the variables."""

    slopes: Array
    curvature: Array


def differentiate_rows(problem: Problem, theta: Array, steps: Array, tails: Array) -> Derivatives:
    """Take forward differences. The slopes come from values, since a gradient may be rough."""
    objective = Objective(problem.target(TRACE_OF_PRIOR), 1)
    points, ones = theta + np.vstack([0 * steps, np.diag(steps)]), np.ones(theta.size)
    values, gradients = map(
        np.array, zip(*(objective.value_and_gradient(each, ones) for each in points), strict=True)
    )
    gradients *= np.where(tails, -1 - np.exp(np.where(tails, points, 0.0)), 1.0)
    lengths = to_variables(theta + steps, tails) - to_variables(theta, tails)
    curvature = (gradients[1:] - gradients[0]) / lengths[:, None]
    slopes = (values[1:] - values[0]) / lengths - np.diag(curvature) * lengths / 2
    return Derivatives(slopes, (curvature + curvature.T) / 2)
