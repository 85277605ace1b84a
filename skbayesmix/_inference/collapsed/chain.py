"""Chains whose state is the classes of a conjugate family; a kept draw adds their parameters.

They take a model of one group with Dirichlet weights, and no power on the likelihood.
"""

from abc import abstractmethod

import numpy as np
from scipy.special import softmax

from skbayesmix._checks import check_memory
from skbayesmix._inference.collapsed.gibbs import collapsed_sweep
from skbayesmix._inference.collapsed.partition import (
    SPARE_SLOTS,
    Partition,
    fill_slots,
    log_new_weights,
    log_size_terms,
)
from skbayesmix._inference.collapsed.split_merge import split_or_merge
from skbayesmix._inference.draws import Draws, evenly_spaced, from_states
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.families.conjugate import ClassStatistics, ConjugateFamily
from skbayesmix._model.model import State
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_GROWTH = 1.5  # room for this many times the classes that a process has


def make_state(weights: Array, theta: Array) -> State:
    """Return the state with weights in the given proportions."""
    return State(np.log(np.maximum(weights / weights.sum(), TINY))[:, None], theta, np.empty(0))


class ClassChain(Chain):
    """Keeps draws of the parameters given the classes, and some predictive states beside them.

    A predictive state has the posterior means given the classes, and the class not yet seen. That
    is the exact predictive given the partition, and far less noisy than a draw with many columns.
    Under a process, a draw leaves the unseen classes out, and its weights are renormalised.

    ``sizes`` is the number of components, the log prior of each number, or None for the process.
    """

    def __init__(
        self,
        problem: Problem,
        sizes: int | Array | None,
        n_predictive: int,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(schedule)
        (family,), weights = problem.model.families, problem.model.weights
        assert isinstance(family, ConjugateFamily) and isinstance(weights, DirichletWeights)
        assert problem.power == 1, "A tempered mixture has no allocations."
        self.family, self.concentration = family, weights.concentration
        self.size_prior, self.is_finite, self.rng = sizes, sizes is not None, rng
        each = max(1, n_predictive // schedule.n_chains)
        self.wanted = set(evenly_spaced(schedule.n_draws, each).tolist())

    @abstractmethod
    def step(self, target: Target) -> float:
        """Run one iteration, and return a measure of fit on the scale of a log-likelihood."""

    @abstractmethod
    def classes(self) -> tuple[Array, Array]:
        """Return each component's size and sums, and under a process those of an empty class."""

    def draw_components(self, target: Target, sums: Array) -> Array:
        """Draw ``theta`` given the sums of each class."""
        return self.family.draw_components(target.model.groups[0].data, sums, self.rng)

    def advance(self, target: Target, most: int) -> tuple[Draws, ...]:
        """Run ``most`` iterations; return the draws, and the predictive states if there are any."""
        states, fits, predictive = [], [], []
        for _ in range(most):
            fit = self.step(target)
            self.done += 1
            kept, remainder = divmod(self.done - self.schedule.n_warmup, self.schedule.thin)
            if kept > 0 and remainder == 0:
                sizes, sums = self.classes()
                states.append(self._draw(target, sizes, sums))
                fits.append(fit)
                if kept - 1 in self.wanted:
                    predictive.append(self._predictive(target, sizes, sums))
        streams = tuple(from_states(each) for each in (states, predictive) if each)
        if streams:
            streams[0].log_likelihood[:] = streams[0].log_posterior[:] = fits
        return streams

    def _draw(self, target: Target, sizes: Array, sums: Array) -> State:
        shapes = sizes + self.concentration if self.is_finite else sizes[:-1]
        theta = self.draw_components(target, sums[: shapes.size])
        check_memory(
            self.schedule.n_chains * self.schedule.n_draws * theta.size,
            f"Draws of the {shapes.size} classes found",
            "Lower n_draws or weight_concentration_prior.",
        )
        return make_state(self.rng.gamma(shapes), theta)

    def _predictive(self, target: Target, sizes: Array, sums: Array) -> State:
        weights = sizes + self.concentration * (True if self.is_finite else sizes == 0)
        return make_state(
            weights, self.family.predictive_components(target.model.groups[0].data, sums)
        )


class CollapsedChain(ClassChain):
    """Collapsed Gibbs sweeps and split-merge moves. Only the labels travel between processes."""

    has_sweep, n_splits = True, 1  # in each iteration
    partition: Partition

    def start(self, counts: Array, labels: Array) -> "CollapsedChain":
        """Start from a label for each individual."""
        used, labels = np.unique(labels, return_inverse=True)
        self.partition = Partition(
            rows=np.repeat(np.arange(counts.size, dtype=np.int64), counts.astype(np.int64)),
            labels=labels.astype(np.int64),
            n_classes=used.size,
            pseudo_count=self.concentration * self.is_finite,
            log_new_weights=log_new_weights(self.size_prior, self.concentration, labels.size),
        )
        if isinstance(self.size_prior, np.ndarray):
            terms = log_size_terms(self.size_prior, self.concentration, labels.size)
            self._cumulative = np.cumsum(softmax(terms, axis=1), axis=1)
        return self

    def _with_room(self, target: Target) -> ClassStatistics:
        count = max(self.partition.n_classes, self.partition.log_new_weights.size - 1)
        if self.scratch is None or self.scratch.sizes.size < count + SPARE_SLOTS:
            wanted = (count if self.is_finite else int(_GROWTH * count)) + SPARE_SLOTS
            self.scratch = self.family.empty_classes(target.model.groups[0].data, wanted)
            fill_slots(self.scratch, self.partition)
        return self.scratch

    def step(self, target: Target) -> float:
        """Return the sum of each row's log probability given the other rows."""
        for _ in range(self.n_splits):
            split_or_merge(self._with_room(target), self.partition, self.rng)
        position, fit = 0, 0.0
        while self.has_sweep and position < self.partition.rows.size:
            classes = self._with_room(target)
            position, fit = collapsed_sweep(classes, self.partition, position, fit, self.rng)
        return fit

    def classes(self) -> tuple[Array, Array]:
        """Read the statistics. Under a prior on K, draw it given the classes."""
        if isinstance(self.size_prior, np.ndarray):
            cumulative = self._cumulative[self.partition.n_classes]
            count = int(cumulative.searchsorted(self.rng.random() * cumulative[-1], side="right"))
        else:
            count = self.size_prior or self.partition.n_classes + 1
        return self.scratch.sizes[:count].copy(), self.family.class_sums(self.scratch, count)
