"""The summarised rows of each group: sufficient statistics, and *parts* for whatever has none.

A part is one block of one component, with a few weighted nodes as its rows. It is scored as a
family by itself, in the one-block workspace that the group's ``Blocks`` hold for this purpose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.surrogate.blocks import Block, each_block
from skbayesmix._inference.surrogate.expansion import Expansion, add_expansion
from skbayesmix._inference.surrogate.nodes import find_nodes
from skbayesmix._inference.surrogate.terms import Terms, compile_terms
from skbayesmix._inference.target import Problem, SurrogateTerms
from skbayesmix._model.families.interface import Blocks, CompiledFamily, SummarisedRows
from skbayesmix._model.model import CompiledModel, Model, State
from skbayesmix._numerics.jit import Struct, callback
from skbayesmix._numerics.linear import add_scaled, assign, fill, flat
from skbayesmix._typing import Array, IntVector, Matrix

# The rough nanoseconds that evaluating a part takes, beside those of its nodes.
PART_COST = 250.0
# The rough nanoseconds that each entry of a quadratic form adds to an evaluation.
MATRIX_COST = 0.15


class _Part(Struct):
    """The nodes of one block of one component, as compiled code sees them."""

    component: int
    block: int  # the block's index in its group
    shared: IntVector  # the positions of the block's shared parameters among those of its group
    family: CompiledFamily  # the block alone, with the nodes as its rows
    weights: Matrix  # (1, n_nodes): the nodes' weights, in the shape of an allocation
    expansion: Expansion  # the correction to the nodes' log-likelihood


class _Parts(Struct):
    """The parts of one group."""

    parts: tuple[_Part, ...]  # those of one block are consecutive


@callback
def _add_scores(data: _Parts, blocks: Blocks, with_information: bool) -> None:
    """Add every part's log-likelihood and gradient to its block and component in ``blocks``.

    With ``with_information``, the parts' information is added too. Each part is evaluated in a
    workspace of one block and one component, into which its parameters are first copied.
    """
    workspace = blocks.part_workspace[0]
    loaded_block = -1
    for index in range(len(data.parts)):
        part = data.parts[index]
        k = part.component
        j = part.block
        family = part.family
        if j != loaded_block:
            assign(workspace.table[0], blocks.table[j])
            for p in range(part.shared.size):
                workspace.shared[0, p] = flat(blocks.shared)[part.shared[p]]
            loaded_block = j
        for p in range(family.block_size):
            workspace.theta[0, 0, p] = blocks.theta[k, j, p]
            workspace.gradient[0, 0, p] = 0.0
        workspace.log_prior[0, 0] = blocks.log_prior[k, j]
        workspace.log_likelihood[0, 0] = 0.0
        fill(flat(workspace.information), 0.0)

        family.sum_rows(family.data, workspace, part.weights)
        family.score_sums(family.data, workspace, with_information)
        if family.intervals.n_sums:
            family.intervals.sum_rows(family.intervals.data, workspace, part.weights)
            family.intervals.score_sums(family.intervals.data, workspace, with_information)
        gradient = workspace.gradient[0, 0]
        offsets = workspace.prior_curvature[0, 0]  # borrowed, since no prior is scored here
        correction = add_expansion(part.expansion, workspace.theta[0, 0], offsets, gradient)

        blocks.log_likelihood[k, j] += workspace.log_likelihood[0, 0] + correction
        add_scaled(blocks.gradient[k, j], 1.0, gradient)
        add_scaled(flat(blocks.information[k, j]), 1.0, flat(workspace.information))


def _blocks_with_parts(exact: Problem, compiled: CompiledModel) -> Iterator[tuple[Block, Array]]:
    """Yield each block in which sufficient statistics do not cover all rows.

    The block holds only the rows that are not covered, and comes with their indices. In a family
    with sufficient statistics these are the rounded values, and otherwise all observed values.
    """
    if all(group.has_sufficient_sums and not group.intervals.n_sums for group in compiled.groups):
        return
    for block in each_block(exact.model, exact.rows.values):
        (family,) = block.model.families
        (values,) = block.rows.groups
        if compiled.groups[block.group].has_sufficient_sums:
            index = np.flatnonzero(family.are_intervals(values))
        else:
            index = np.flatnonzero(~family.all_missing(values))
        if index.size:
            yield block._replace(rows=block.rows[index]), index


def _sufficient_sums(exact: Problem, state: State, allocation: Array) -> list[Array]:
    """Return each group's sufficient statistics under an allocation (n_components, n_rows).

    A group's array is (n_components, n_blocks, n_sums), or empty if its family has none.
    """
    of_batches = []
    for batch, target in exact.in_batches():
        objective = Objective(target, state.n_components)
        of_batches.append(objective.sufficient_sums(state, allocation[:, batch]))
        if not any(sums.size for sums in of_batches[0]):
            break
    return [np.sum(of_group, axis=0) for of_group in zip(*of_batches, strict=True)]


def _compile_rows(parts: list[_Part], sums: Array) -> SummarisedRows:
    """Return one group's parts and sufficient statistics in the form that kernels take."""
    return SummarisedRows(
        data=_Parts(parts=tuple(parts)),
        sums=sums,
        has_parts=bool(parts),
        n_interval_sums=max(
            (part.family.intervals.n_sums + part.weights.size for part in parts), default=0
        ),
        scratch_rows=max((part.family.scratch_rows for part in parts), default=0),
        add_scores=_add_scores,
    )


class Summarised(NamedTuple):
    """Everything that a surrogate likelihood holds beside its exact rows."""

    groups: list[SummarisedRows]  # the sufficient statistics and the parts of each group
    family_counts: list[Array | None]  # for each group; see ``Family.count_summarised``
    terms: Terms  # the terms that involve the weights or several blocks
    cost: float  # the rough nanoseconds of an evaluation, divided by the number of components

    @property
    def n_rows(self) -> float:
        """The total count of the summarised rows."""
        return float(self.terms.sizes.sum())

    def join(self, model: Model, compiled: CompiledModel) -> tuple[CompiledModel, SurrogateTerms]:
        """Attach the summarised rows to the ``compiled`` model of the exact rows.

        Return the resulting model, and the further terms that the target adds to its likelihood.
        """
        groups = tuple(
            family.with_summarised(group, counts).replace(summarised=rows)
            for family, group, counts, rows in zip(
                model.families, compiled.groups, self.family_counts, self.groups, strict=True
            )
        )
        weights = model.weights.with_summarised(self.terms.sizes)
        return compiled.replace(groups=groups, weights=weights), compile_terms(self.terms)


def summarise_rows(
    exact: Problem,
    compiled: CompiledModel,
    allocation: Array,
    terms: Terms,
    states: Draws,
    goal: float,
) -> Summarised:
    """Reduce rows with a fixed allocation to sufficient statistics and nodes.

    ``exact`` is the problem with all rows, and ``compiled`` is its compiled model. ``allocation``
    (n_components, n_rows) is zero for the exact rows. ``goal`` is the sd over ``states`` that the
    error of all nodes together may have. ``terms`` is passed on to the result.
    """
    model = exact.model
    n_components = len(allocation)
    n_blocks = sum(group.n_blocks for group in compiled.groups)
    part_goal = goal / np.sqrt(n_components * n_blocks)
    parts: list[list[_Part]] = [[] for _ in model.groups]
    cost = MATRIX_COST * terms.matrix.size
    for block, index in _blocks_with_parts(exact, compiled):
        for k, nodes in enumerate(find_nodes(block, allocation[:, index], states, part_goal)):
            values, weights = nodes.problem.rows
            if not weights.size:
                continue
            (family,) = block.model.compile(values, nodes.problem.density_caps).groups
            part = _Part(
                component=k,
                block=block.number,
                shared=block.shared_in_group,
                family=family,
                weights=weights[None],
                expansion=nodes.expansion,
            )
            parts[block.group].append(part)
            cost += MATRIX_COST * nodes.expansion.curvature.size
            cost += PART_COST + sum(block.model.families[0].evaluation_costs(values.groups[0]))
    sums = _sufficient_sums(exact, states.state(0), allocation)
    family_counts = [
        family.count_summarised(values, allocation)
        for family, values in zip(model.families, exact.rows.values.groups, strict=True)
    ]
    groups = list(map(_compile_rows, parts, sums))
    return Summarised(groups, family_counts, terms, cost / n_components)
