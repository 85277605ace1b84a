"""A target with a fixed number of components, as the optimisers call it from Python."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from skbayesmix._inference.conditional import (
    differentiate,
    expect_allocation,
    score,
    score_whitened,
    sum_rows,
)
from skbayesmix._inference.optimize.fisher_scoring import m_step
from skbayesmix._inference.point import Snapshot, from_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace, new_workspace
from skbayesmix._model.families.interface import DIAGONAL, Blocks
from skbayesmix._model.model import State, vector_sizes
from skbayesmix._numerics.batches import paced
from skbayesmix._numerics.jit import kernel
from skbayesmix._numerics.waiting import interruptibly
from skbayesmix._typing import Array, Matrix, Vector

# Scoring steps in an M-step: the first of a quick EM run, its later ones, and one that converges.
FIRST_STEPS, _LATER_STEPS, FULL_STEPS = 6, 2, 30
_HOPE = 3.0  # a run is given up if this many times its present pace would not reach its goal
_TERMS_PER_CALL = 20_000_000  # rows times parameters, so that Ctrl-C is heard between calls
_KEPT_OBJECTIVES = 2  # a search goes back and forth between neighbouring sizes
_NOTHING = np.empty(0)
_SHARED_NUDGE = 0.05  # in conditional sds; tables are too rough for a smaller difference


@kernel
def _run_em(
    target: Target, work: Workspace, span: tuple[int, int, int], least_gain: float, goal: float
) -> bool:
    """Take some of a run's steps, given as (first, stop, n_steps), and tell if it has ended."""
    point, (first, stop, n_steps) = work.current, span
    for step in range(first, stop):
        before = point.log_posterior if step else -np.inf
        if step:
            expect_allocation(target, point, work.allocation)
            m_step(target, work, _LATER_STEPS if step > 1 else FIRST_STEPS)
        evaluate(target, point)
        gain = point.log_posterior - before
        if step == n_steps or gain < least_gain:
            return True
        if point.log_posterior + _HOPE * (n_steps - step) * gain < goal:
            return True
    return False


@kernel
def _log_block_widths(target: Target, work: Workspace) -> float:
    point, result = work.current, 0.0
    evaluate(target, point)
    expect_allocation(target, point, work.allocation)
    for g in range(len(point.groups)):
        family, blocks = target.model.groups[g], point.groups[g]
        sum_rows(family, blocks, work.allocation)
        result += score_whitened(family, blocks, target.prior_power)
    return result


@kernel
def _maximise(target: Target, work: Workspace, n_steps: int) -> None:
    m_step(target, work, n_steps)


@kernel
def _evaluate_vectors(
    target: Target,
    work: Workspace,
    vectors: Matrix,
    values: Vector,
    with_gradient: bool,
    with_information: bool,
) -> None:
    """Write every log posterior. The last vector stays in ``work``, with its derivatives."""
    for s in range(values.size):
        from_vector(work.current, vectors[s])
        evaluate(target, work.current)
        values[s] = work.current.log_posterior
    if with_gradient:
        differentiate(target, work, work.current, with_information)


@kernel
def _score_spare(target: Target, work: Workspace) -> None:
    for g in range(len(work.spare.groups)):
        family, blocks = target.model.groups[g], work.spare.groups[g]
        sum_rows(family, blocks, work.allocation)
        score(family, blocks, target.prior_power, False)


class Objective:
    """A target and the memory to evaluate it in, so it serves one thread at a time."""

    def __init__(self, target: Target, n_components: int) -> None:
        self.target, self.n_components = target, n_components
        sizes = vector_sizes(n_components, *target.model.widths)
        self._shared_walks = np.concatenate(
            [
                np.full(each.n_shared_blocks * each.n_shared, each.walks)
                for each in target.model.groups
            ]
        )
        # Marks the shared parameters that have no gradient of their own.
        self.walks = np.r_[np.zeros(sizes[0], bool), self._shared_walks, np.zeros(sizes[2], bool)]
        self._work = new_workspace(target.model, n_components, sum(sizes), has_trial=False)
        self.is_large = sizes[0] * target.counts.size > _TERMS_PER_CALL
        self._differentiated = _NOTHING  # the vector whose derivatives the work holds

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._differentiated = _NOTHING
        return interruptibly(self.is_large, function, self.target, self._work, *arguments)

    def run_em(
        self, state: State, n_steps: int, least_gain: float, goal: float = -np.inf
    ) -> Snapshot:
        """Take up to ``n_steps`` quick EM steps, whose M-step improves without converging."""
        self._work.current.load(state)
        at_once = 1 + _TERMS_PER_CALL // (state.theta.size * self.target.counts.size)
        for first in range(0, n_steps + 1, at_once):
            if self._call(_run_em, (first, first + at_once, n_steps), least_gain, goal):
                break
        return self._work.current.snapshot()

    def evaluate(self, state: State) -> Snapshot:
        """Evaluate a state."""
        return self.run_em(state, 0, 0.0)

    def sufficient_sums(self, state: State, allocation: Array) -> list[Array]:
        """Return each group's sums of an allocation, or none of them unless they are sufficient."""
        self._work.spare.load(state)
        self._work.allocation[:] = allocation
        self._call(_score_spare)
        pairs = zip(self.target.model.groups, self._work.spare.groups, strict=True)
        return [b.sums[: len(b.sums) * family.has_sufficient_sums].copy() for family, b in pairs]

    def maximise(self, state: State, allocation: Array, n_steps: int = FULL_STEPS) -> State:
        """Return the state that best explains an allocation, climbing from ``state``."""
        self._work.current.load(state)
        self._work.allocation[:] = allocation
        self._call(_maximise, n_steps)
        return self._work.current.state()

    def log_block_widths(self, state: State) -> float:
        """Return half the log determinant of ``theta``'s covariance were the allocations known."""
        self._work.current.load(state)
        return float(self._call(_log_block_widths))

    def log_posteriors(self, vectors: Array) -> Array:
        """Return the log posterior of each row of ``vectors``."""
        values = np.empty(len(vectors))
        for first, stop in paced(values.size):
            self._call(_evaluate_vectors, vectors[first:stop], values[first:stop], False, False)
        return values

    def _differentiate(self, vector: Array, with_information: bool) -> float:
        """Return the log posterior, and leave its derivatives in the workspace."""
        if with_information or not np.array_equal(vector, self._differentiated):
            self._call(_evaluate_vectors, vector[None], np.empty(1), True, with_information)
            self._differentiated = vector.copy()
        return np.float64(self._work.current.log_posterior)

    def evaluate_vector(self, vector: Array) -> Snapshot:
        """Evaluate the state that has the given vector."""
        self.log_posteriors(vector[None])
        return self._work.current.snapshot()

    def information(self, state: State) -> Array:
        """Return the information in each entry of ``theta`` given the expected allocation.

        The whole prior is included, whatever its power in the target.
        """
        self._differentiate(state.vector(), with_information=True)
        parts = []
        for family, blocks in zip(self.target.model.groups, self._work.current.groups, strict=True):
            whole, has_preconditioner = blocks.information, family.preconditioner.is_present
            diagonal = (
                whole[:, :, DIAGONAL] if has_preconditioner else np.einsum("kjpp->kjp", whole)
            )
            of_rows = diagonal - self.target.prior_power * blocks.prior_curvature
            parts.append((blocks.prior_curvature + np.abs(of_rows)).reshape(self.n_components, -1))
        return np.hstack(parts)

    def value_and_gradient(
        self, vector: Array, scales: Array, least: float = -np.inf
    ) -> tuple[float, Array]:
        """Return the log posterior, and its gradient per unit of ``scales``.

        Slopes by parameters that walk cost two tables each, and stay zero below ``least``.
        """
        value = self._differentiate(vector, with_information=False)
        slope = self._work.gradient * scales
        if value >= least and self._shared_walks.any():
            with np.errstate(invalid="ignore"):  # outside the prior's support
                differences = self._shared_differences(_SHARED_NUDGE * scales[self.walks])
            slope[self.walks] += differences / _SHARED_NUDGE
        return value, slope

    def _shared_differences(self, nudges: Array) -> Array:
        """Return central differences in the shared parameters, given the expected allocation.

        Blocks are then independent, so one parameter of every block is nudged at once.
        """
        state, spare = self._work.current.state(), self._work.spare
        ranks = np.concatenate([np.indices(b.shared.shape)[1].ravel() for b in spare.groups])
        ranks, result, steps = np.where(self._shared_walks, ranks, -1), *np.zeros((2, ranks.size))
        steps[self._shared_walks] = nudges
        for rank in range(ranks.max() + 1):
            for sign in (-1, 1):
                spare.load(state._replace(shared=state.shared + sign * steps * (ranks == rank)))
                _score_spare(self.target, self._work)
                values = np.concatenate([self._for_each_shared(blocks) for blocks in spare.groups])
                result[ranks == rank] += sign * values[ranks == rank] / 2
        return result[self._shared_walks]

    def _for_each_shared(self, blocks: Blocks) -> Array:
        """Return each shared parameter's terms of the log posterior, from scored blocks."""
        log_prior = blocks.log_prior.sum(axis=0) + blocks.shared_log_prior
        values = blocks.log_likelihood.sum(axis=0) + self.target.prior_power * log_prior
        return values[: len(blocks.shared)].repeat(blocks.shared.shape[1])


def objectives_of(target: Target) -> Callable[[int], Objective]:
    """Return what gives the objective of a number of components, and keeps the last few."""
    return functools.lru_cache(_KEPT_OBJECTIVES)(functools.partial(Objective, target))
