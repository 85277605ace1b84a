"""A quadratic that corrects the log-likelihood of a sample of a block's rows to that of all rows.

The *variables* of the quadratic are the block's parameters, with one exception. A parameter with a
flat tail (see ``Family``) is replaced by log(1 + e^-theta), in which the log-likelihood is nearly
quadratic all the way out.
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
    """The coefficients of the quadratic. All are empty if the rows need no correction."""

    tails: Vector = np.empty(0)  # (block_size,): one for a parameter with a flat tail, else zero
    centre: Vector = np.empty(0)  # (block_size,): the variables at which the quadratic is zero
    gradient: Vector = np.empty(0)  # (block_size,): by the variables, at the centre
    curvature: Matrix = np.empty((0, 0))  # (block_size, block_size): the second derivatives

    def at(self, theta: Array) -> Array:
        """Return the quadratic's value (n_states,) at parameters (n_states, block_size)."""
        offsets = to_variables(theta, self.tails) - self.centre
        mean_gradients = self.gradient + np.einsum("sp,pq->sq", offsets, self.curvature) / 2
        return np.asarray(np.einsum("sp,sp->s", offsets, mean_gradients))


def to_variables(theta: Array, tails: Array) -> Array:
    """Return ``theta`` (..., block_size), with log(1 + e^-theta) wherever ``tails`` is not zero."""
    return np.where(tails, np.logaddexp(0.0, -theta), theta)


@compiled
def add_expansion(expansion: Expansion, theta: Array, offsets: Array, gradient: Array) -> float:
    """Return a quadratic's value at ``theta``, and add its gradient by theta to ``gradient``.

    ``offsets`` is a workspace. All three arrays are (block_size,).
    """
    n_variables = expansion.centre.size
    for p in range(n_variables):
        variable = softplus(-theta[p]) if expansion.tails[p] else theta[p]
        offsets[p] = variable - expansion.centre[p]
    value = 0.0
    for p in range(n_variables):
        gradient_change = dot(expansion.curvature[p], offsets)
        value += offsets[p] * (expansion.gradient[p] + 0.5 * gradient_change)
        variable_by_theta = -1.0 / (1.0 + math.exp(theta[p])) if expansion.tails[p] else 1.0
        gradient[p] += variable_by_theta * (expansion.gradient[p] + gradient_change)
    return value


class Derivatives(NamedTuple):
    """The first two derivatives of a block's log-likelihood by the variables of an expansion."""

    gradient: Array  # (block_size,)
    curvature: Array  # (block_size, block_size)


def differentiate_rows(problem: Problem, theta: Array, steps: Array, tails: Array) -> Derivatives:
    """Return the derivatives of a one-block, one-component log-likelihood at ``theta``.

    They are forward differences with the given ``steps`` in theta, and are taken by the variables
    that ``tails`` defines; see ``to_variables``. All three arrays are (block_size,). The gradient
    comes from the log-likelihood's values, because a family's own gradient may be approximate.
    """
    objective = Objective(problem.target(TRACE_OF_PRIOR), 1)
    points = theta + np.vstack([0 * steps, np.diag(steps)])
    unit_scales = np.ones(theta.size)
    evaluations = [objective.value_and_gradient(point, unit_scales) for point in points]
    values = np.array([value for value, _ in evaluations])
    gradients = np.array([gradient for _, gradient in evaluations])
    theta_by_variable = np.where(tails, -1 - np.exp(np.where(tails, points, 0.0)), 1.0)
    gradients *= theta_by_variable
    lengths = to_variables(theta + steps, tails) - to_variables(theta, tails)
    curvature = (gradients[1:] - gradients[0]) / lengths[:, None]
    gradient = (values[1:] - values[0]) / lengths - np.diag(curvature) * lengths / 2
    return Derivatives(gradient, (curvature + curvature.T) / 2)
