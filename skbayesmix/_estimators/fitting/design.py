"""A fit to rows with unequal sampling weights.

To the likelihood, a row with a count of five is five equal rows. In continuous columns a component
would gain far more by closing in on that row than the prior holds back. So an optimiser treats a
component as degenerate if the heaviest few rows could fill it alone. Chains that close in on such a
row start again, with all counts divided by the largest, and ``_results.sandwich`` then restores the
width of their draws.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skbayesmix._data.training import TrainingRows
from skbayesmix._inference.draws import Draws, mix_each, thinned
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._results.sandwich import adjust_to_design
from skbayesmix._typing import Array

_ROWS_JUDGED = 200  # the heaviest rows, on which a spike is looked for
_DRAWS_JUDGED = 40
_DEGENERATE_MARGIN = 3.0  # a component's weight is uncertain, and it may hold a few light rows too
_CLOSED_IN = 0.9  # the membership from which a component holds a heavy row
_MOST_SPIKED = 0.1  # the share of the draws that may have a spike


class Design:
    """The encoded rows as they were given, unmerged, and their effective counts."""

    def __init__(self, model: Model, X: Any, counts: Array) -> None:
        kept = slice(None) if counts.all() else counts > 0
        self._rows = model.encode(X[kept])
        self._counts = counts[kept]
        self._scale = 1.0  # the factor on the counts that the chains sample
        heaviest = np.sort(self._counts)[::-1][: math.ceil(model.min_component_rows)]
        self.model = replace(model, heavy_count=max(heaviest.sum() / max(heaviest.size, 1), 1.0))

    @property
    def n_rows(self) -> float:
        """The sum of the counts that were sampled."""
        return math.fsum(self._counts) * self._scale

    def _has_spike(self, draws: Draws) -> bool:
        """Return whether many draws have a component that holds one heavy row and little else."""
        if not self.model.spreads.any() or draws.width == 1:
            return False
        least_heavy_count = max(np.sort(self._counts)[-_ROWS_JUDGED:][0], 1.0)
        heavy_rows = self.model.compile(self._rows[self._counts >= least_heavy_count])
        memberships = mix_each(heavy_rows, draws)[0]  # (n_draws, n_components, n_heavy_rows)
        has_heavy_row = memberships.max(axis=2, initial=0.0) > _CLOSED_IN
        rows_per_component = self.n_rows * self.model.weights.average(draws.logits)
        is_small = rows_per_component < _DEGENERATE_MARGIN * self.model.min_component_rows
        return bool((has_heavy_row & is_small).any(axis=1).mean() > _MOST_SPIKED)

    def runs(self, sample: Callable[[Problem], Iterator[Run]], problem: Problem) -> Iterator[Run]:
        """Yield a sampler's runs. Once a run has a spike, start again with smaller counts."""
        for run in sample(problem):
            if self._has_spike(thinned(run.chains, _DRAWS_JUDGED)):
                self._scale = 1 / self._counts.max()
                yield from sample(problem.scaled(self._scale))
                return
            yield run

    def adjust(self, draws: Draws, weights: Array, index: Array) -> None:
        """Give the draws at ``index``, and their weights, the design's spread, in place."""
        adjust_to_design(self.model, self._rows, self._scale * self._counts, draws, weights, index)


def design_of(model: Model, training: TrainingRows) -> Design | None:
    """Return the design of rows that have unequal sampling weights, and otherwise None."""
    counts = training.counts
    if counts is None or not training.has_sampling_weights or np.ptp(counts[counts > 0]) == 0:
        return None
    return Design(model, training.values, counts)
