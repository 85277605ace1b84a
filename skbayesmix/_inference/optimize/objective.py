"""A target with a fixed number of components, as the optimisers call it from Python.

A *vector* holds all free parameters, in the order of ``State.vector``. An *allocation*
(n_components, n_rows) holds the weight of each row in each component.
"""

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

# The steps of Fisher scoring in the first M-step of a quick EM run, which starts far from the top.
FIRST_SCORING_STEPS = 6
# The same in the later M-steps of such a run, which need only gain.
_LATER_SCORING_STEPS = 2
# The same in an M-step that is meant to converge.
_FULL_SCORING_STEPS = 30
# An EM run is given up if it would miss its goal even at so many times its present gain per step.
_OPTIMISM = 3.0
# The most rows times parameters in one compiled call, so that Ctrl-C is heard between calls.
_TERMS_PER_CALL = 20_000_000
# The objectives that are cached. A search goes back and forth between two numbers of components.
_CACHED_OBJECTIVES = 2
# The step of the central differences in shared parameters, in conditional sds. The families' tables
# are too rough for a smaller step.
_SHARED_DIFFERENCE_STEP = 0.05
# An array that equals no state's vector.
_NO_VECTOR = np.empty(0)


@kernel
def _run_em(
    target: Target, work: Workspace, span: tuple[int, int, int], min_gain: float, goal: float
) -> bool:
    """Take some steps of an EM run on ``work.current`` in place, and return whether the run ended.

    ``span`` is (first, stop, n_steps): this call takes the steps from first up to but not including
    stop, of a run of n_steps. Step zero only evaluates the start. The run ends early if a step
    gains less than ``min_gain``, or if the log posterior rises too slowly to reach ``goal``.
    """
    point = work.current
    first, stop, n_steps = span
    for step in range(first, stop):
        before = -np.inf
        if step > 0:
            before = point.log_posterior
            expect_allocation(target, point, work.allocation)
            m_step(target, work, _LATER_SCORING_STEPS if step > 1 else FIRST_SCORING_STEPS)
        evaluate(target, point)
        gain = point.log_posterior - before
        if step == n_steps or gain < min_gain:
            return True
        if point.log_posterior + _OPTIMISM * (n_steps - step) * gain < goal:
            return True
    return False


@kernel
def _log_block_widths(target: Target, work: Workspace) -> float:
    """Return half the log determinant of theta's covariance at ``work.current``.

    The covariance is the inverse of the information given the expected allocation, which is
    written to ``work.allocation``.
    """
    point = work.current
    evaluate(target, point)
    expect_allocation(target, point, work.allocation)
    log_widths = 0.0
    for g in range(len(point.groups)):
        family = target.model.groups[g]
        blocks = point.groups[g]
        sum_rows(family, blocks, work.allocation)
        log_widths += score_whitened(family, blocks, target.prior_power)
    return log_widths


@kernel
def _maximise(target: Target, work: Workspace, n_steps: int) -> None:
    """Apply an M-step to ``work.current`` in place. This lets Python call ``m_step``."""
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
    """Write the log posterior of each of ``vectors`` (n, dimension) to ``values`` (n,).

    The last vector stays evaluated in ``work.current``. With ``with_gradient`` its gradient is
    written to ``work.gradient``, and with ``with_information`` as well its blocks get their
    information.
    """
    for s in range(values.size):
        from_vector(work.current, vectors[s])
        evaluate(target, work.current)
        values[s] = work.current.log_posterior
    if with_gradient:
        differentiate(target, work, work.current, with_information)


@kernel
def _score_spare(target: Target, work: Workspace) -> None:
    """Write the sums, log-likelihoods and log priors of the blocks of ``work.spare``.

    The rows are allocated to the components by ``work.allocation``.
    """
    for g in range(len(work.spare.groups)):
        family = target.model.groups[g]
        blocks = work.spare.groups[g]
        sum_rows(family, blocks, work.allocation)
        score(family, blocks, target.prior_power, False)


class Objective:
    """A target and the workspace to evaluate it in. An instance serves one thread at a time.

    Attributes
    ----------
    target : Target
        The posterior that is evaluated.
    n_components : int
        The number of components of every state that is evaluated.
    lacks_gradient : array of shape (dimension,)
        Marks the shared parameters whose family gives no gradient for them. EM leaves these
        parameters where they are, and the chains move them by a random walk.
    is_large : bool
        Whether one evaluation takes so long that it must be interruptible by Ctrl-C.
    """

    def __init__(self, target: Target, n_components: int) -> None:
        """Allocate the workspace for a target's states with ``n_components`` components."""
        self.target = target
        self.n_components = n_components
        n_theta, n_shared, n_logits = vector_sizes(n_components, *target.model.widths)
        self._shared_lacks_gradient = np.concatenate(
            [
                np.full(family.n_shared_blocks * family.n_shared, family.walks)
                for family in target.model.groups
            ]
        )
        self.lacks_gradient = np.r_[
            np.zeros(n_theta, bool), self._shared_lacks_gradient, np.zeros(n_logits, bool)
        ]
        self.is_large = n_theta * target.counts.size > _TERMS_PER_CALL
        dimension = n_theta + n_shared + n_logits
        self._work = new_workspace(target.model, n_components, dimension, has_trial=False)
        self._differentiated = _NO_VECTOR  # the vector whose derivatives the workspace holds

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of a kernel that takes the target, the workspace and ``arguments``.

        Any derivatives that the workspace held are taken to be overwritten.
        """
        self._differentiated = _NO_VECTOR
        return interruptibly(self.is_large, function, self.target, self._work, *arguments)

    def run_em(
        self, state: State, n_steps: int, min_gain: float, goal: float = -np.inf
    ) -> Snapshot:
        """Return the point that up to ``n_steps`` quick EM steps reach from a state.

        Each M-step improves the log posterior without converging. The run ends early if a step
        gains less than ``min_gain``, or if the log posterior rises too slowly to reach ``goal``.
        """
        self._work.current.load(state)
        steps_per_call = 1 + _TERMS_PER_CALL // (state.theta.size * self.target.counts.size)
        for first in range(0, n_steps + 1, steps_per_call):
            span = (first, first + steps_per_call, n_steps)
            has_ended = self._call(_run_em, span, min_gain, goal)
            if has_ended:
                break
        return self._work.current.snapshot()

    def evaluate(self, state: State) -> Snapshot:
        """Return a state with its memberships, its log-likelihood and its log posterior."""
        return self.run_em(state, 0, 0.0)

    def sufficient_sums(self, state: State, allocation: Array) -> list[Array]:
        """Return each group's sufficient statistics of the rows under an allocation.

        ``allocation`` is (n_components, n_rows), and each result is (n_components, n_blocks,
        n_sums). For a family without sufficient statistics, the first axis has length zero.
        """
        self._work.spare.load(state)
        self._work.allocation[:] = allocation
        self._call(_score_spare)
        return [
            blocks.sums.copy() if family.has_sufficient_sums else blocks.sums[:0].copy()
            for family, blocks in zip(
                self.target.model.groups, self._work.spare.groups, strict=True
            )
        ]

    def maximise(
        self, state: State, allocation: Array, n_steps: int = _FULL_SCORING_STEPS
    ) -> State:
        """Return the state that best explains an allocation (n_components, n_rows): one M-step.

        Families that are not conjugate take about ``n_steps`` scoring steps from ``state``.
        """
        self._work.current.load(state)
        self._work.allocation[:] = allocation
        self._call(_maximise, n_steps)
        return self._work.current.state()

    def log_block_widths(self, state: State) -> float:
        """Return half the log determinant of ``theta``'s covariance were the allocations known."""
        self._work.current.load(state)
        return float(self._call(_log_block_widths))

    def log_posteriors(self, vectors: Array) -> Array:
        """Return the log posterior (n_vectors,) of each of ``vectors`` (n_vectors, dimension)."""
        values = np.empty(len(vectors))
        for first, stop in paced(values.size):
            self._call(_evaluate_vectors, vectors[first:stop], values[first:stop], False, False)
        return values

    def _differentiate(self, vector: Array, with_information: bool) -> float:
        """Return the log posterior at a vector, and leave its derivatives in the workspace.

        Nothing is computed if the workspace holds that vector's gradient already, and no
        information is asked for.
        """
        if with_information or not np.array_equal(vector, self._differentiated):
            self._call(_evaluate_vectors, vector[None], np.empty(1), True, with_information)
            self._differentiated = vector.copy()
        return np.float64(self._work.current.log_posterior)

    def evaluate_vector(self, vector: Array) -> Snapshot:
        """Return the state that has the given vector (dimension,), with its evaluation."""
        self.log_posteriors(vector[None])
        return self._work.current.snapshot()

    def information(self, state: State) -> Array:
        """Return the information (n_components, n_parameters) in each entry of a state's ``theta``.

        This is the diagonal of the information given the expected allocation. The whole prior is
        included, whatever its power in the target.
        """
        self._differentiate(state.vector(), with_information=True)
        parts = []
        for family, blocks in zip(self.target.model.groups, self._work.current.groups, strict=True):
            if family.preconditioner.is_present:
                diagonal = blocks.information[:, :, DIAGONAL]
            else:
                diagonal = np.einsum("kjpp->kjp", blocks.information)
            from_rows = diagonal - self.target.prior_power * blocks.prior_curvature
            information = blocks.prior_curvature + np.abs(from_rows)
            parts.append(information.reshape(self.n_components, -1))
        return np.hstack(parts)

    def value_and_gradient(
        self, vector: Array, scales: Array, min_value: float = -np.inf
    ) -> tuple[float, Array]:
        """Return the log posterior at a vector, and its gradient (dimension,) times ``scales``.

        The entries that ``lacks_gradient`` marks come from central differences, which cost two of
        the family's tables each. They are left at zero if the log posterior is below ``min_value``.
        """
        value = self._differentiate(vector, with_information=False)
        gradient = self._work.gradient * scales
        if value >= min_value and self._shared_lacks_gradient.any():
            steps = _SHARED_DIFFERENCE_STEP * scales[self.lacks_gradient]
            with np.errstate(invalid="ignore"):  # a step may leave the prior's support
                differences = self._shared_differences(steps)
            gradient[self.lacks_gradient] += differences / _SHARED_DIFFERENCE_STEP
        return value, gradient

    def _shared_differences(self, steps: Array) -> Array:
        """Return (f(x + step) - f(x - step)) / 2 for each shared parameter x without a gradient.

        ``steps`` and the result have an entry for each such parameter. The function f is the log
        posterior given the expected allocation at the workspace's current point. Blocks are then
        independent, so the parameters at one position of all blocks are stepped together.
        """
        state = self._work.current.state()
        spare = self._work.spare
        is_stepped = self._shared_lacks_gradient
        positions_in_block = np.concatenate(
            [np.indices(blocks.shared.shape)[1].ravel() for blocks in spare.groups]
        )
        positions_in_block = np.where(is_stepped, positions_in_block, -1)
        all_steps = np.zeros(is_stepped.size)
        all_steps[is_stepped] = steps
        differences = np.zeros(is_stepped.size)
        for position in range(positions_in_block.max() + 1):
            is_moved = positions_in_block == position
            for sign in (-1, 1):
                shift = np.where(is_moved, sign * all_steps, 0.0)
                spare.load(state._replace(shared=state.shared + shift))
                _score_spare(self.target, self._work)
                values = np.concatenate([self._shared_terms(blocks) for blocks in spare.groups])
                differences[is_moved] += sign * values[is_moved] / 2
        return differences[is_stepped]

    def _shared_terms(self, blocks: Blocks) -> Array:
        """Return, for each shared parameter of a scored group, the log posterior of its block.

        A block's log posterior is summed over the components. The result is flat, with the length
        of ``blocks.shared.ravel()``.
        """
        log_prior = blocks.log_prior.sum(axis=0) + blocks.shared_log_prior
        values = blocks.log_likelihood.sum(axis=0) + self.target.prior_power * log_prior
        n_shared_blocks, n_shared = blocks.shared.shape
        return values[:n_shared_blocks].repeat(n_shared)


def cached_objectives(target: Target) -> Callable[[int], Objective]:
    """Return a function from a number of components to its objective, which caches the last few."""
    return functools.lru_cache(_CACHED_OBJECTIVES)(functools.partial(Objective, target))
