"""Chains whose state is the classes of a conjugate family. A kept draw adds their parameters.

These chains take a model of one group with Dirichlet weights, and an untempered likelihood.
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
    log_terms_of_v,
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

# Under a Dirichlet process, the workspace has slots for this many times the current classes.
_SLOT_GROWTH = 1.5


def make_state(weights: Array, theta: Array) -> State:
    """Return the state with ``theta``, and with weights proportional to ``weights``.

    ``weights`` is (n_components,). The state has no shared parameters.
    """
    log_weights = np.log(np.maximum(weights / weights.sum(), TINY))
    return State(log_weights[:, None], theta, np.empty(0))


class ClassChain(Chain):
    """A chain over classes, which keeps draws of the parameters and some predictive states.

    A *predictive state* has the posterior means given the classes, and includes the class that has
    not been seen yet. It gives the exact predictive distribution given the partition, and with many
    columns it is far less noisy than a draw. Under a Dirichlet process, a draw leaves the unseen
    classes out, and its weights are renormalised.
    """

    def __init__(
        self,
        problem: Problem,
        n_components: int | Array | None,
        n_predictive: int,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        """Set up a chain, which a subclass's ``start`` then gives its first classes.

        ``n_components`` is a fixed number, or the log prior of each number from zero, or None for a
        Dirichlet process. ``n_predictive`` counts the predictive states of all chains together.
        """
        super().__init__(schedule)
        (family,) = problem.model.families
        weights = problem.model.weights
        assert isinstance(family, ConjugateFamily) and isinstance(weights, DirichletWeights)
        assert problem.power == 1, "A tempered mixture has no allocations."
        self.family = family
        self.concentration = weights.concentration
        self.n_components = n_components
        self.is_finite = n_components is not None
        self.rng = rng
        per_chain = max(1, n_predictive // schedule.n_chains)
        self._predictive_draws = set(evenly_spaced(schedule.n_draws, per_chain).tolist())

    @abstractmethod
    def step(self, target: Target) -> float:
        """Run one iteration, and return a measure of fit on the scale of a log-likelihood."""

    @abstractmethod
    def classes(self) -> tuple[Array, Array]:
        """Return each component's count of rows and its sufficient statistics.

        The shapes are (n_components,) and (n_components, n_blocks, n_sums). Under a Dirichlet
        process, the components are the occupied classes and then one empty class.
        """

    def draw_components(self, target: Target, sums: Array) -> Array:
        """Draw ``theta`` (n_classes, n_parameters) given each class's sufficient statistics."""
        return self.family.draw_components(target.model.groups[0].data, sums, self.rng)

    def advance(self, target: Target, n_iterations: int, /) -> tuple[Draws, ...]:
        """Run ``n_iterations``, and return the kept draws and then the predictive states.

        A stream that got nothing in these iterations is left out.
        """
        states = []
        fits = []
        predictive_states = []
        for _ in range(n_iterations):
            fit = self.step(target)
            self.done += 1
            n_kept, since_kept = divmod(self.done - self.schedule.n_warmup, self.schedule.thin)
            if n_kept > 0 and since_kept == 0:
                counts, sums = self.classes()
                states.append(self._draw_state(target, counts, sums))
                fits.append(fit)
                if n_kept - 1 in self._predictive_draws:
                    predictive_states.append(self._predictive_state(target, counts, sums))
        if not states:
            return ()
        draws = from_states(states)
        draws.log_likelihood[:] = fits
        draws.log_posterior[:] = fits
        if not predictive_states:
            return (draws,)
        return draws, from_states(predictive_states)

    def _draw_state(self, target: Target, counts: Array, sums: Array) -> State:
        """Draw the weights and ``theta``, given the counts and the sums that ``classes`` returns.

        Under a Dirichlet process, the empty class at the end is left out.
        """
        shapes = counts + self.concentration if self.is_finite else counts[:-1]
        theta = self.draw_components(target, sums[: shapes.size])
        check_memory(
            self.schedule.n_chains * self.schedule.n_draws * theta.size,
            f"Draws of the {shapes.size} classes found",
            "Lower n_draws or weight_concentration_prior.",
        )
        return make_state(self.rng.gamma(shapes), theta)

    def _predictive_state(self, target: Target, counts: Array, sums: Array) -> State:
        """Return the state of posterior means, given the counts and the sums of ``classes``.

        Under a Dirichlet process, the concentration is the weight of the empty class alone.
        """
        if self.is_finite:
            weights = counts + self.concentration
        else:
            weights = np.where(counts == 0, self.concentration, counts)
        theta = self.family.predictive_components(target.model.groups[0].data, sums)
        return make_state(weights, theta)


class CollapsedChain(ClassChain):
    """A chain of collapsed Gibbs sweeps and split-merge moves on a label for each individual.

    Only the labels travel between processes. The classes' statistics are rebuilt from the labels.
    """

    has_sweep = True  # whether an iteration has a Gibbs sweep
    n_splits = 1  # the split-merge moves in an iteration
    partition: Partition

    def start(self, counts: Array, labels: Array) -> "CollapsedChain":
        """Start the chain from ``labels`` (n_individuals,), and return the chain.

        A row with a count of c in ``counts`` (n_rows,) is c consecutive individuals.
        """
        distinct_labels, labels = np.unique(labels, return_inverse=True)
        self.partition = Partition(
            rows=np.repeat(np.arange(counts.size, dtype=np.int64), counts.astype(np.int64)),
            labels=labels.astype(np.int64),
            n_classes=distinct_labels.size,
            pseudo_count=self.concentration if self.is_finite else 0.0,
            log_new_weights=log_new_weights(self.n_components, self.concentration, labels.size),
        )
        if isinstance(self.n_components, np.ndarray):
            terms = log_terms_of_v(self.n_components, self.concentration, labels.size)
            # Row t is the distribution function of the number of components, given t classes.
            self._n_components_cdf = np.cumsum(softmax(terms, axis=1), axis=1)
        return self

    def _statistics(self, target: Target) -> ClassStatistics:
        """Return the classes' statistics, rebuilt if they are missing or lack spare slots."""
        n_classes = max(self.partition.n_classes, self.partition.log_new_weights.size - 1)
        if self.scratch is None or self.scratch.sizes.size < n_classes + SPARE_SLOTS:
            if not self.is_finite:
                n_classes = int(_SLOT_GROWTH * n_classes)
            data = target.model.groups[0].data
            self.scratch = self.family.empty_classes(data, n_classes + SPARE_SLOTS)
            fill_slots(self.scratch, self.partition)
        return self.scratch

    def step(self, target: Target) -> float:
        """Run the split-merge moves and then a Gibbs sweep.

        Return the sum of each individual's log probability given the others, as the sweep found it.
        """
        for _ in range(self.n_splits):
            split_or_merge(self._statistics(target), self.partition, self.rng)
        position = 0
        fit = 0.0
        # A sweep stops early if it runs out of slots, and goes on with a larger workspace.
        while self.has_sweep and position < self.partition.rows.size:
            classes = self._statistics(target)
            position, fit = collapsed_sweep(classes, self.partition, position, fit, self.rng)
        return fit

    def classes(self) -> tuple[Array, Array]:
        """Return each component's count of rows and its sufficient statistics, empty ones included.

        Under a prior on the number of components, that number is drawn given the classes.
        """
        if isinstance(self.n_components, np.ndarray):
            cdf = self._n_components_cdf[self.partition.n_classes]
            n_components = int(cdf.searchsorted(self.rng.random() * cdf[-1], side="right"))
        elif self.n_components is None:
            n_components = self.partition.n_classes + 1
        else:
            n_components = self.n_components
        counts = self.scratch.sizes[:n_components].copy()
        return counts, self.family.class_sums(self.scratch, n_components)
