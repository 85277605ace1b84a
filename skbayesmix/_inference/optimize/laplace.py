"""Laplace's approximation at a mode, from which a chain's own approximation starts.

The Hessian comes from differences of the gradient. Where the unknown allocations inflate a variance
greatly, the posterior is a curved ridge, and that is traced to give ``Approximation.offsets``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from skbayesmix._inference.adaptation.repeats import table_cost
from skbayesmix._inference.kernels.approximation import REACH, Approximation, make_approximation
from skbayesmix._inference.kernels.slow_axes import with_slow_axes
from skbayesmix._inference.optimize.modes import conditional_scales
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.priors import Moments
from skbayesmix._inference.plan import affords_joint_updates, sweep_suffices
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._numerics.special import LOG_SQRT_2PI
from skbayesmix._typing import Array

# The step of the Hessian's central differences, in conditional sds. So wide a step smooths over
# cusps.
_DIFFERENCE_STEP = 0.25
# The precision that is added in every direction. It keeps the spread in a flat direction, as
# between redundant components, to a few units.
_ADDED_PRECISION = 0.1
# The upper limit of the scaled covariance's condition number.
_MAX_CONDITION = 1e10
# A ridge is traced if the unknown allocations inflate some variance by this factor.
_RIDGE_INFLATION = 40.0
# Once the ridge lies this far below the mode in log posterior, it is only extended straight on.
_RIDGE_DEPTH = 12.0
# The most Newton steps across the ridge, at each point along it.
_MAX_NEWTON_STEPS = 6
# Those steps end when one gains less than this in log posterior.
_MIN_NEWTON_GAIN = 0.02


class Mode(NamedTuple):
    """A mode of the posterior, with its width and its mass."""

    state: State
    log_posterior: float
    scales: Array  # (dimension,): each parameter's sd, were the allocations and the others known
    approximation: Approximation | None  # the normal one; None if no joint updates are to be made
    log_mass: float  # Laplace's estimate, or else the rough estimate, with all labellings included


def describe_mode(
    problem: Problem,
    objective: Objective,
    point: Snapshot,
    rough_log_mass: float,
    chains_keep_number: bool = True,
) -> Mode:
    """Return the mode at an optimum, with Laplace's approximation if the chains can use one.

    Parameters
    ----------
    problem : Problem
        The posterior.
    objective : Objective
        Evaluates that posterior for the optimum's number of components.
    point : Snapshot
        The optimum.
    rough_log_mass : float
        The log mass that the mode gets if no approximation is made.
    chains_keep_number : bool
        Whether the chains always have the optimum's number of components. If not, mode jumps need
        the approximation even where the Gibbs sweep would mix well without it.
    """
    scales = conditional_scales(problem.model, objective, point.state)
    mode = Mode(point.state, point.log_posterior, scales, None, rough_log_mass)
    if not affords_joint_updates(scales.size, table_cost(problem)):
        return mode
    n_components = objective.n_components
    n_blocks = sum(family.n_blocks for family in objective.target.model.groups)
    has_random_walks = bool(objective.lacks_gradient.any())
    if chains_keep_number and sweep_suffices(n_components, n_blocks, has_random_walks):
        return mode

    covariance = _laplace_covariance(objective, mode)
    approximation = make_approximation(point.state, covariance)
    log_volume = np.log(np.diag(approximation.factor)).sum() + scales.size * LOG_SQRT_2PI
    log_n_labellings = math.lgamma(n_components + 1)
    log_mass = point.log_posterior + log_volume + log_n_labellings
    if np.max(np.diag(covariance) / scales**2) >= _RIDGE_INFLATION:
        for side in (-1, 1):
            offsets = _follow_ridge(objective, mode.log_posterior, approximation, covariance, side)
            approximation.offsets[REACH::side] = offsets
    approximation = with_slow_axes(approximation, scales)
    return mode._replace(approximation=approximation, log_mass=log_mass)


def with_empty_component(problem: Problem, target: Target, mode: Mode, prior: Moments) -> Mode:
    """Return a mode with one more component, which comes first and holds no rows.

    The new component has the moments of its ``prior``, and is independent of the other components
    in the normal approximation. The log mass stays that of ``mode``.
    """
    logits, theta, shared = mode.state
    empty_logit_means, empty_logit_sds = problem.model.weights.empty_logits(target.total_exponent)
    # The coefficients of any covariates are centred on the mean of the other components'.
    new_logits = empty_logit_means + np.r_[0, logits[:, 1:].mean(axis=0)]
    logits = np.vstack([new_logits, logits])
    logits[:, 0] -= logsumexp(logits[:, 0])
    state = State(logits, np.vstack([prior.means, theta]), shared)

    # A state's vector holds all of theta, then the shared parameters, then the logits.
    first_logit = state.theta.size + shared.size
    is_new = np.zeros(state.vector().size, dtype=bool)
    is_new[: theta.shape[1]] = True
    is_new[first_logit : first_logit + logits.shape[1]] = True
    scales = np.empty(is_new.size)
    scales[is_new] = np.r_[prior.sds, empty_logit_sds]
    scales[~is_new] = mode.scales

    approximation = None
    if mode.approximation is not None and affords_joint_updates(scales.size, table_cost(problem)):
        covariance = np.diag(scales**2)
        covariance[np.ix_(~is_new, ~is_new)] = mode.approximation.covariance
        approximation = make_approximation(state, covariance)
    log_posterior = Objective(target, state.n_components).evaluate(state).log_posterior
    return Mode(state, log_posterior, scales, approximation, mode.log_mass)


def _scaled_curvature(objective: Objective, mode: Mode) -> Array:
    """Return minus the log posterior's Hessian (dimension, dimension) at a mode, symmetrised.

    The Hessian is in units of ``mode.scales``, and comes from central differences of the gradient.
    """
    centre = mode.state.vector()
    scales = mode.scales
    lacks_gradient = objective.lacks_gradient
    rows = []
    with np.errstate(invalid="ignore", over="ignore"):  # a gradient may be infinite
        for parameter, step in enumerate(np.diag(_DIFFERENCE_STEP * scales)):
            # The gradient by a parameter that has no analytic one is costly. It is computed only
            # in the rows of such parameters, and symmetry supplies it in the other rows.
            min_value = -np.inf if lacks_gradient[parameter] else np.inf
            _, gradient_below = objective.value_and_gradient(centre - step, scales, min_value)
            _, gradient_above = objective.value_and_gradient(centre + step, scales, min_value)
            rows.append(gradient_below - gradient_above)
    curvature = np.nan_to_num(np.array(rows), posinf=0.0, neginf=0.0) / (2 * _DIFFERENCE_STEP)
    was_skipped = lacks_gradient & ~lacks_gradient[:, None]
    curvature = np.where(was_skipped, curvature.T, curvature)
    return (curvature + curvature.T) / 2


def _laplace_covariance(objective: Objective, mode: Mode) -> Array:
    """Return the covariance (dimension, dimension) of Laplace's approximation at a mode.

    The result is positive definite even where the Hessian is not: negative curvatures change their
    sign, a little precision is added, and the condition number is limited.
    """
    scales = mode.scales
    eigenvalues, axes = np.linalg.eigh(_scaled_curvature(objective, mode))
    added_precision = np.diag(_ADDED_PRECISION * np.minimum(scales**2, 1.0))
    precisions, axes = np.linalg.eigh((axes * np.abs(eigenvalues)) @ axes.T + added_precision)
    precisions = np.maximum(precisions, precisions[-1] / _MAX_CONDITION)
    unscaled_axes = scales[:, None] * axes
    return (unscaled_axes / precisions) @ unscaled_axes.T


def _follow_ridge(
    objective: Objective,
    mode_log_posterior: float,
    approximation: Approximation,
    covariance: Array,
    side: int,
) -> Array:
    """Return the offsets (REACH + 1, dimension) of the posterior's ridge from a straight line.

    Row t is the offset at t standard deviations from the mode along the approximation's axis, on
    the ``side`` -1 or 1. Each offset is extrapolated from the two before it, and then corrected by
    Newton steps across the ridge, for which ``covariance`` serves as the inverse Hessian.
    """
    along = np.einsum("pq,q->p", covariance, approximation.axis)
    covariance_across = covariance - np.outer(along, along)
    scales = np.sqrt(np.diag(covariance))
    offsets = np.zeros((REACH + 1, along.size))
    ridge_log_posterior = mode_log_posterior
    for t in range(1, REACH + 1):
        offsets[t] = 2 * offsets[t - 1] - offsets[max(t - 2, 0)]
        if not ridge_log_posterior > mode_log_posterior - _RIDGE_DEPTH:
            continue
        on_line = approximation.centre + side * t * along
        ridge_log_posterior = -np.inf
        trial = offsets[t].copy()
        step = np.zeros_like(trial)
        for _ in range(_MAX_NEWTON_STEPS):
            value, gradient = objective.value_and_gradient(
                on_line + trial, scales, ridge_log_posterior
            )
            if value > ridge_log_posterior and np.isfinite(gradient).all():
                gain = value - ridge_log_posterior
                offsets[t] = trial
                ridge_log_posterior = value
                if gain < _MIN_NEWTON_GAIN:
                    break
                step = np.einsum("pq,q->p", covariance_across, gradient / scales)
            else:  # the last step overshot
                step = step / 2
            trial = offsets[t] + step
    return offsets
