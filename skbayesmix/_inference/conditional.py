"""The posterior given an allocation of the rows, in which every block stands alone.

An *allocation* is the count of each row in each component, (n_components, n_rows): drawn in a Gibbs
sweep, and expected in EM. By Fisher's identity, the gradient given the expected allocation is also
that of the posterior with the allocations summed out.
"""

import math

from skbayesmix._inference.point import Point, update_table
from skbayesmix._inference.target import Target
from skbayesmix._inference.workspace import Workspace
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._numerics.jit import compiled, hot
from skbayesmix._numerics.linear import add_scaled, assign, factorise, fill, flat, solve_lower
from skbayesmix._typing import Array


@hot
def expect_allocation(target: Target, point: Point, allocation: Array) -> None:
    """Write the memberships times the rows' exponents."""
    memberships, exponents = point.memberships, target.exponents
    for k in range(point.n_components):
        for i in range(exponents.size):
            allocation[k, i] = memberships[k, i] * exponents[i]


@compiled
def sum_rows(family: CompiledFamily, blocks: Blocks, allocation: Array) -> None:
    """Write the sums of the rows in each component."""
    update_table(family, blocks)
    family.sum_rows(family.data, blocks, allocation)
    add_scaled(flat(blocks.sums)[: family.summarised.sums.size], 1.0, flat(family.summarised.sums))
    if family.intervals.n_sums:
        family.intervals.sum_rows(family.intervals.data, blocks, allocation)


@compiled
def sum_rows_again(
    family: CompiledFamily, blocks: Blocks, known: Blocks, allocation: Array
) -> None:
    """Do the same for another ``theta``, which sufficient statistics do without the rows."""
    update_table(family, blocks)
    assign(flat(blocks.interval_sums), flat(known.interval_sums))
    if family.has_sufficient_sums:
        assign(flat(blocks.sums), flat(known.sums))
    else:
        family.sum_rows(family.data, blocks, allocation)


@compiled
def score_rows(family: CompiledFamily, blocks: Blocks, with_information: bool) -> None:
    """From the sums, write each block's log-likelihood, and add its derivatives."""
    fill(flat(blocks.log_likelihood), 0.0)
    family.score_sums(family.data, blocks, with_information)
    if family.intervals.n_sums:
        family.intervals.score_sums(family.intervals.data, blocks, with_information)
    if family.summarised.has_parts:
        family.summarised.add_scores(family.summarised.data, blocks, with_information)


@compiled
def score(
    family: CompiledFamily, blocks: Blocks, prior_power: float, with_information: bool
) -> None:
    """From the sums, write each block's log prior, log-likelihood, and their derivatives."""
    gradient, curvature = flat(blocks.gradient), flat(blocks.prior_curvature)
    size, information = family.block_size, flat(blocks.information)
    n_used = blocks.n_components * family.n_blocks * size
    for p in range(n_used):
        gradient[p], curvature[p] = 0.0, 1.0  # which stand where the prior is zero
    family.score_prior(family.data, blocks)
    for p in range(n_used):
        gradient[p] *= prior_power
    if with_information:
        fill(information, 0.0)
        height, slant = (
            blocks.information.shape[2],
            1 if family.preconditioner.is_present else size + 1,
        )
        for p in range(n_used):
            information[p // size * height * size + p % size * slant] = prior_power * curvature[p]
    score_rows(family, blocks, with_information)


@compiled
def score_whitened(family: CompiledFamily, blocks: Blocks, prior_power: float) -> float:
    """Score, then replace each information by its Cholesky factor L, and each gradient g by L^-1 g.

    In those coordinates, the Newton step is the gradient and the posterior nearly a unit normal.
    A frame takes the place of the factors. Return the log volume of a unit of those coordinates.
    """
    score(family, blocks, prior_power, True)
    preconditioner, volume = family.preconditioner, 0.0
    for k in range(blocks.n_components):
        for j in range(family.n_blocks):
            if preconditioner.is_present:
                volume += preconditioner.whiten(preconditioner.data, blocks, k, j, False)
                continue
            factor = blocks.information[k, j]
            factorise(factor)
            solve_lower(factor, blocks.gradient[k, j])
            for p in range(family.block_size):
                volume -= math.log(factor[p, p])
    return volume


@compiled
def block_log_posterior(blocks: Blocks, k: int, j: int, prior_power: float) -> float:
    """Return the log posterior of a block that has been scored."""
    return blocks.log_likelihood[k, j] + prior_power * blocks.log_prior[k, j]


@compiled
def newton_decrement(blocks: Blocks, k: int, j: int) -> float:
    """Return the squared length of a whitened block's Newton step, in standard deviations."""
    result, gradient = 0.0, blocks.gradient
    for p in range(gradient.shape[2]):
        result += gradient[k, j, p] * gradient[k, j, p]
    return result


@compiled
def differentiate(target: Target, work: Workspace, point: Point, with_information: bool) -> None:
    """Write an evaluated point's gradient to ``work``; shared parameters that walk get zeros."""
    model, n_components, width = target.model, point.n_components, point.theta.shape[1]
    gradient, first, first_shared = work.gradient, 0, n_components * width
    expect_allocation(target, point, work.allocation)
    if target.surrogate.is_present and not with_information:
        target.surrogate.add_allocation(target.surrogate.data, point, work.allocation)
    fill(gradient, 0.0)
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        sum_rows(family, blocks, work.allocation)
        score(family, blocks, target.prior_power, with_information)
        size, slopes = family.n_blocks * family.block_size, flat(blocks.gradient)
        for k in range(n_components):
            for p in range(size):
                gradient[k * width + first + p] = slopes[k * size + p]
        moves = family.shared_moves
        if moves.is_present:
            moves.differentiate(moves.data, blocks, target.prior_power)
            assign(gradient[first_shared:], flat(blocks.shared_gradient))
        first, first_shared = first + size, first_shared + blocks.shared.size
    weights, by_logits = model.weights, work.logit_gradient
    logits = point.logits[:n_components]
    weights.differentiate(weights.data, logits, work.allocation, target.prior_power, by_logits)
    for p in range((n_components - 1) * by_logits.shape[1]):  # all but the last component's
        gradient[first_shared + p] = flat(by_logits)[p]
    if target.surrogate.is_present:
        target.surrogate.add_gradient(target.surrogate.data, point, gradient)
