"""The settled rows of each group: their sufficient statistics, and *parts* for whatever has none.

A part is one block of one component, with nodes for rows. It is scored as a family of its own, in
the ``room`` of the group's blocks.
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

PART_COST = 250.0  # rough nanoseconds, beside those of its nodes
MATRIX_COST = 0.15  # likewise, for each entry


class _Part(Struct):
    component: int
    block: int
    shared: IntVector  # the places of its shared parameters among the group's
    family: CompiledFamily
    weights: Matrix  # (1, n_nodes)
    expansion: Expansion


class _Parts(Struct):
    parts: tuple[_Part, ...]


@callback
def _add_scores(data: _Parts, blocks: Blocks, with_information: bool) -> None:
    room, last = blocks.room[0], -1
    for index in range(len(data.parts)):
        part = data.parts[index]
        k, j, family = part.component, part.block, part.family
        if j != last:
            assign(room.table[0], blocks.table[j])
            for p in range(part.shared.size):
                room.shared[0, p] = flat(blocks.shared)[part.shared[p]]
        for p in range(family.block_size):
            room.theta[0, 0, p], room.gradient[0, 0, p] = blocks.theta[k, j, p], 0.0
        room.log_prior[0, 0], room.log_likelihood[0, 0], last = blocks.log_prior[k, j], 0.0, j
        fill(flat(room.information), 0.0)
        family.sum_rows(family.data, room, part.weights)
        family.score_sums(family.data, room, with_information)
        if family.intervals.n_sums:
            family.intervals.sum_rows(family.intervals.data, room, part.weights)
            family.intervals.score_sums(family.intervals.data, room, with_information)
        blocks.log_likelihood[k, j] += room.log_likelihood[0, 0] + add_expansion(
            part.expansion, room.theta[0, 0], room.prior_curvature[0, 0], room.gradient[0, 0]
        )
        add_scaled(blocks.gradient[k, j], 1.0, room.gradient[0, 0])
        add_scaled(flat(blocks.information[k, j]), 1.0, flat(room.information))


def blocks_with_parts(exact: Problem, compiled: CompiledModel) -> Iterator[tuple[Block, Array]]:
    """Yield each block that has rows beyond its sufficient statistics, with their index."""
    values = exact.rows.values
    are_covered = [own.has_sufficient_sums and not own.intervals.n_sums for own in compiled.groups]
    for block in () if all(are_covered) else each_block(exact.model, values):
        (family,), (own,) = block.model.families, block.rows.groups
        has_sums = compiled.groups[block.group].has_sufficient_sums
        index = np.flatnonzero(family.are_intervals(own) if has_sums else ~family.all_missing(own))
        if index.size:
            yield block._replace(rows=block.rows[index]), index


def _sufficient_sums(exact: Problem, state: State, allocation: Array) -> list[Array]:
    each = []
    for batch, target in exact.in_batches():
        objective = Objective(target, state.n_components)
        each.append(objective.sufficient_sums(state, allocation[:, batch]))
        if not any(sums.size for sums in each[0]):
            break
    return [np.sum(own, axis=0) for own in zip(*each, strict=True)]


def _compile_rows(parts: list[_Part], sums: Array) -> SummarisedRows:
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
    """All that a stand-in holds beside its open rows."""

    groups: list[SummarisedRows]
    family_counts: list[Array | None]  # see ``Family.count_summarised``
    terms: Terms
    cost: float  # rough nanoseconds of an evaluation, for each component

    @property
    def n_rows(self) -> float:
        """The number of settled rows."""
        return float(self.terms.sizes.sum())

    def join(self, model: Model, compiled: CompiledModel) -> tuple[CompiledModel, SurrogateTerms]:
        """Return the compiled model of the open rows with the settled ones, and the terms."""
        groups = tuple(
            family.with_summarised(own, counts).replace(summarised=rows)
            for family, own, counts, rows in zip(
                model.families, compiled.groups, self.family_counts, self.groups, strict=True
            )
        )
        weights = model.weights.with_summarised(self.terms.sizes)
        return compiled.replace(groups=groups, weights=weights), compile_terms(self.terms)


def settle(
    exact: Problem,
    compiled: CompiledModel,
    allocation: Array,
    terms: Terms,
    states: Draws,
    goal: float,
) -> Summarised:
    """Sum up the rows of an allocation. ``goal`` is the sd over the states of all nodes' error."""
    model = exact.model
    parts: list[list[_Part]] = [[] for _ in model.groups]
    cost, n_blocks = MATRIX_COST * terms.matrix.size, sum(g.n_blocks for g in compiled.groups)
    goal /= np.sqrt(len(allocation) * n_blocks)
    for block, index in blocks_with_parts(exact, compiled):
        for k, (nodes, expansion) in enumerate(
            find_nodes(block, allocation[:, index], states, goal)
        ):
            values, weights = nodes.rows
            if weights.size:
                (family,) = block.model.compile(values, nodes.density_caps).groups
                part = _Part(
                    component=k,
                    block=block.number,
                    shared=block.shared_in_group,
                    family=family,
                    weights=weights[None],
                    expansion=expansion,
                )
                cost += MATRIX_COST * expansion.curvature.size
                parts[block.group].append(part)
                cost += PART_COST + sum(block.model.families[0].evaluation_costs(values.groups[0]))
    sums = _sufficient_sums(exact, states.state(0), allocation)
    pairs = zip(model.families, exact.rows.values.groups, strict=True)
    counts = [family.count_summarised(values, allocation) for family, values in pairs]
    return Summarised(list(map(_compile_rows, parts, sums)), counts, terms, cost / len(allocation))
