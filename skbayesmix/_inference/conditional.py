"""The posterior given an allocation of the rows, under which all blocks are independent.

An *allocation* is the count of each row in each component, (n_components, n_rows): drawn in a Gibbs
sweep, and expected in EM. By Fisher's identity, the gradient given the expected allocation is also
that of the posterior with the allocations summed out.

A group is handled in two passes. ``sum_rows`` reduces each component's rows to a few sums. To
*score* the group is then to compute, from those sums, each block's log density and its derivatives.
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
    """Write an evaluated point's expected allocation: the memberships times the rows' exponents.

    ``allocation`` is (n_components, n_rows).
    """
    memberships = point.memberships
    exponents = target.exponents
    for k in range(point.n_components):
        for i in range(exponents.size):
            allocation[k, i] = memberships[k, i] * exponents[i]


@compiled
def sum_rows(family: CompiledFamily, blocks: Blocks, allocation: Array) -> None:
    """Write to ``blocks`` the family's sums over the rows that each component is allocated.

    ``allocation`` is (n_components, n_rows). Exact values, and any sufficient statistics of
    summarised rows, go to ``blocks.sums``. Rounding intervals go to ``blocks.interval_sums``.
    """
    update_table(family, blocks)
    family.sum_rows(family.data, blocks, allocation)
    summarised_sums = flat(family.summarised.sums)
    add_scaled(flat(blocks.sums)[: summarised_sums.size], 1.0, summarised_sums)
    if family.intervals.n_sums:
        family.intervals.sum_rows(family.intervals.data, blocks, allocation)


@compiled
def sum_rows_again(
    family: CompiledFamily, blocks: Blocks, known: Blocks, allocation: Array
) -> None:
    """Write the row sums of ``blocks``, given those of ``known`` under the same allocation.

    The two differ only in their parameters. Sums that do not depend on the parameters are copied
    from ``known``, which saves a pass over the rows. ``allocation`` is (n_components, n_rows).
    """
    update_table(family, blocks)
    assign(flat(blocks.interval_sums), flat(known.interval_sums))
    if family.has_sufficient_sums:
        assign(flat(blocks.sums), flat(known.sums))
    else:
        family.sum_rows(family.data, blocks, allocation)


@compiled
def score_rows(family: CompiledFamily, blocks: Blocks, with_information: bool) -> None:
    """Write each block's log-likelihood from the row sums, and add its gradient to ``gradient``.

    If ``with_information``, the Fisher information is also added to ``blocks.information``.
    """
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
    """Write each block's log prior, log-likelihood and log-posterior gradient from the row sums.

    The prior is raised to ``prior_power`` in the derivatives. If ``with_information``, then
    ``blocks.information`` becomes the Fisher information plus the prior's curvature.
    """
    gradient = flat(blocks.gradient)
    curvature = flat(blocks.prior_curvature)
    block_size = family.block_size
    n_used = blocks.n_components * family.n_blocks * block_size
    for p in range(n_used):  # these values remain wherever the prior's density is zero
        gradient[p] = 0.0
        curvature[p] = 1.0
    family.score_prior(family.data, blocks)
    for p in range(n_used):
        gradient[p] *= prior_power
    if with_information:
        # The curvature goes on each block's diagonal, which under a preconditioner is a row.
        information = flat(blocks.information)
        fill(information, 0.0)
        block_stride = blocks.information.shape[2] * block_size
        diagonal_stride = 1 if family.preconditioner.is_present else block_size + 1
        for p in range(n_used):
            entry = p // block_size * block_stride + p % block_size * diagonal_stride
            information[entry] = prior_power * curvature[p]
    score_rows(family, blocks, with_information)


@compiled
def score_whitened(family: CompiledFamily, blocks: Blocks, prior_power: float) -> float:
    """Score a group's blocks, and express each gradient in whitened coordinates.

    Each block's information is replaced by its Cholesky factor L, and its gradient g by L^-1 g. In
    those coordinates the Newton step is the gradient, and the posterior is nearly a unit normal. A
    family's preconditioner takes the place of L. Return the log of the volume that a unit cube of
    the whitened coordinates has, summed over all blocks.
    """
    score(family, blocks, prior_power, True)
    preconditioner = family.preconditioner
    log_volume = 0.0
    for k in range(blocks.n_components):
        for j in range(family.n_blocks):
            if preconditioner.is_present:
                log_volume += preconditioner.whiten(preconditioner.data, blocks, k, j, False)
                continue
            factor = blocks.information[k, j]
            factorise(factor)
            solve_lower(factor, blocks.gradient[k, j])
            for p in range(family.block_size):
                log_volume -= math.log(factor[p, p])
    return log_volume


@compiled
def block_log_posterior(blocks: Blocks, k: int, j: int, prior_power: float) -> float:
    """Return the conditional log posterior of block j of component k, after ``score``."""
    return blocks.log_likelihood[k, j] + prior_power * blocks.log_prior[k, j]


@compiled
def newton_decrement(blocks: Blocks, k: int, j: int) -> float:
    """Return the squared length, in standard deviations, of the Newton step of block (k, j).

    ``score_whitened`` must have whitened the gradient.
    """
    gradient = blocks.gradient
    squared_length = 0.0
    for p in range(gradient.shape[2]):
        squared_length += gradient[k, j, p] * gradient[k, j, p]
    return squared_length


@compiled
def differentiate(target: Target, work: Workspace, point: Point, with_information: bool) -> None:
    """Write the gradient of an evaluated point's log posterior to ``work.gradient``.

    The layout is that of ``point.to_vector``. Shared parameters that take a random walk have no
    gradient, and get zeros. ``work.allocation`` is overwritten with the expected allocation, and
    the point's blocks are scored under that allocation, with their information if asked.
    """
    model = target.model
    n_components = point.n_components
    n_parameters = point.theta.shape[1]
    gradient = work.gradient
    expect_allocation(target, point, work.allocation)
    if target.surrogate.is_present and not with_information:
        target.surrogate.add_allocation(target.surrogate.data, point, work.allocation)
    fill(gradient, 0.0)
    first = 0  # the place of the group's parameters within one component's
    first_shared = n_components * n_parameters  # the place of its shared parameters in the vector
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        sum_rows(family, blocks, work.allocation)
        score(family, blocks, target.prior_power, with_information)
        group_size = family.n_blocks * family.block_size
        group_gradient = flat(blocks.gradient)
        for k in range(n_components):
            for p in range(group_size):
                gradient[k * n_parameters + first + p] = group_gradient[k * group_size + p]
        shared_moves = family.shared_moves
        if shared_moves.is_present:
            shared_moves.differentiate(shared_moves.data, blocks, target.prior_power)
            assign(gradient[first_shared:], flat(blocks.shared_gradient))
        first += group_size
        first_shared += blocks.shared.size
    weights = model.weights
    logits = point.logits[:n_components]
    logit_gradient = work.logit_gradient
    weights.differentiate(weights.data, logits, work.allocation, target.prior_power, logit_gradient)
    first_logit = first_shared
    for p in range((n_components - 1) * logit_gradient.shape[1]):  # the last logits are not free
        gradient[first_logit + p] = flat(logit_gradient)[p]
    if target.surrogate.is_present:
        target.surrogate.add_gradient(target.surrogate.data, point, gradient)
