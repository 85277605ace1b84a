"""Chains over the classes of a conjugate family, whose parameters are drawn only when kept."""

from abc import abstractmethod

import numpy as np

from skbayesmix._checks import check_memory
from skbayesmix._families.conjugate import ConjugateFamily, Tallies
from skbayesmix._inference import collapsed
from skbayesmix._inference.collapsed import SPARE_SLOTS, Partition
from skbayesmix._inference.draws import Draws, concatenate, evenly_spaced, make_draws
from skbayesmix._inference.runner import Chain, Schedule
from skbayesmix._inference.target import Problem, Target
from skbayesmix._typing import Array


class ClassChain(Chain):
    """Keeps draws of the parameters given the classes, and some predictive states beside them.

    A predictive state has the posterior means given the classes, and the class not yet seen. That
    is the exact predictive given the partition, and far less noisy than a draw with many columns.
    """

    def __init__(
        self,
        problem: Problem,
        n_components: int | None,
        n_predictive: int,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(schedule)
        assert isinstance(problem.family, ConjugateFamily)
        self.family, self.concentration = problem.family, problem.concentration
        self.n_components, self.rng = n_components, rng
        each = max(1, n_predictive // schedule.n_chains)
        self.wanted = set(evenly_spaced(schedule.n_draws, each).tolist())

    @abstractmethod
    def step(self, target: Target) -> float:
        """Run one iteration, and return a measure of fit on the scale of a log-likelihood."""

    @abstractmethod
    def classes(self) -> tuple[Array, Array]:
        """Return each component's size and sums, and under a process those of an empty class."""

    def advance(self, data: Target, most: int) -> tuple[Draws, ...]:
        """Run ``most`` iterations; return the draws, and the predictive states if there are any."""
        draws, predictive = [], []
        for _ in range(most):
            fit = self.step(data)
            self.done += 1
            kept, remainder = divmod(self.done - self.schedule.n_warmup, self.schedule.thin)
            if kept > 0 and remainder == 0:
                sizes, sums = self.classes()
                draws.append(self._draw(data, sizes, sums, fit))
                if kept - 1 in self.wanted:
                    predictive.append(self._predictive(data, sizes, sums))
        return tuple(concatenate(pieces) for pieces in (draws, predictive) if pieces)

    def _as_draws(self, weights: Array, theta: Array) -> Draws:
        log_weights = np.log(np.maximum(weights / weights.sum(), 1e-300))
        return make_draws(log_weights[None], theta[None], self.family.initial_shared())

    def _draw(self, target: Target, sizes: Array, sums: Array, fit: float) -> Draws:
        shapes = sizes + self.concentration if self.n_components else sizes[:-1]
        theta = self.family.draw_components(target.model, sums[: shapes.size], self.rng)
        check_memory(
            self.schedule.n_chains * self.schedule.n_draws * theta.size,
            f"Draws of the {shapes.size} classes found",
            "Lower n_draws or weight_concentration_prior.",
        )
        draws = self._as_draws(self.rng.gamma(shapes), theta)
        draws.log_likelihood[0] = draws.log_posterior[0] = fit
        return draws

    def _predictive(self, target: Target, sizes: Array, sums: Array) -> Draws:
        weights = sizes + self.concentration * (True if self.n_components else sizes == 0)
        return self._as_draws(weights, self.family.predictive_components(target.model, sums))


class CollapsedChain(ClassChain):
    """Collapsed Gibbs sweeps and split-merge moves."""

    n_sweeps, n_splits = 1, 1  # in each iteration
    partition: Partition
    tallies: Tallies

    def start(self, counts: Array, n_classes: int) -> "CollapsedChain":
        """Deal the individuals at random into at most ``n_classes``."""
        rows = np.repeat(np.arange(counts.size), counts.astype(np.int64))
        used, labels = np.unique(self.rng.integers(n_classes, size=rows.size), return_inverse=True)
        sizes = np.array([used.size], dtype=np.int64)
        labels = labels.astype(np.int64)
        self.partition = Partition(rows, labels, sizes, self.concentration, self.n_components or 0)
        return self

    def advance(self, data: Target, most: int) -> tuple[Draws, ...]:
        """Rebuild the tallies for each call, so that only the labels travel between processes."""
        self.tallies = None
        try:
            return super().advance(data, most)
        finally:
            self.tallies = None

    def _with_room(self, target: Target) -> Tallies:
        count = max(int(self.partition.n_classes[0]), self.n_components or 0)
        if self.tallies is None or self.tallies.sizes.size < count + SPARE_SLOTS:
            wanted = (count if self.n_components else count * 3 // 2) + SPARE_SLOTS
            self.tallies = self.family.tallies(target.model, wanted)
            collapsed.fill(self.tallies, self.partition)
        return self.tallies

    def step(self, target: Target) -> float:
        """Return the sum of each row's log probability given the other rows."""
        for _ in range(self.n_splits):
            collapsed.split_or_merge(self._with_room(target), self.partition, self.rng)
        position, score = 0, 0.0
        while self.n_sweeps and position < self.partition.rows.size:
            tallies = self._with_room(target)
            position, score = collapsed.gibbs_sweep(
                tallies, self.partition, position, score, self.rng
            )
        return score

    def classes(self) -> tuple[Array, Array]:
        """Read the tallies."""
        count = self.n_components or int(self.partition.n_classes[0]) + 1
        return self.tallies.sizes[:count].copy(), self.family.tallied_sums(self.tallies, count)
