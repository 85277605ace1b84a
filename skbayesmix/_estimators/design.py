"""A fit to rows with unequal sampling weights.

To the likelihood, a row with a count of five is five equal rows. In continuous columns a component
would gain far more by closing in on it than the prior holds back. So a maximum treats as starved
what the heaviest few rows could fill alone. Chains that close in on such a row start again, with
all counts divided by the largest, and the ``sandwich`` then restores the width of their draws.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skbayesmix._estimators.training import TrainingRows
from skbayesmix._inference.draws import Draws, mix_each, thinned
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._results.sandwich import adjust_to_design
from skbayesmix._typing import Array

_ROWS_JUDGED, _DRAWS_JUDGED = 200, 40
_DEGENERATE_MARGIN = 3.0  # a component's weight is uncertain, and it may hold a few light rows too
_CLOSED_IN, _MOST_SPIKED = 0.9, 0.1  # a row's membership, and the share of the draws that have it


class Design:
    """The rows as they were given, and their effective counts."""

    def __init__(self, model: Model, X: Any, counts: Array) -> None:
        kept = slice(None) if counts.all() else counts > 0
        self._rows, self._counts, self._scale = model.encode(X[kept]), counts[kept], 1.0
        heaviest = np.sort(self._counts)[::-1][: math.ceil(model.fewest_rows)]
        self.model = replace(model, heavy_count=max(heaviest.sum() / max(heaviest.size, 1), 1.0))

    @property
    def n_rows(self) -> float:
        """The sum of the counts that were sampled."""
        return math.fsum(self._counts) * self._scale

    def _has_spike(self, draws: Draws) -> bool:
        if not self.model.spreads.any() or draws.width == 1:
            return False
        least = max(np.sort(self._counts)[-_ROWS_JUDGED:][0], 1.0)
        rows = self.model.compile(self._rows[self._counts >= least])
        has_heavy_row = mix_each(rows, draws)[0].max(axis=2, initial=0.0) > _CLOSED_IN
        sizes = self.n_rows * self.model.weights.average(draws.logits)
        is_spike = has_heavy_row & (sizes < _DEGENERATE_MARGIN * self.model.fewest_rows)
        return bool(is_spike.any(axis=1).mean() > _MOST_SPIKED)

    def runs(self, sample: Callable[[Problem], Iterator[Run]], problem: Problem) -> Iterator[Run]:
        """Yield a sampler's runs, with the smaller counts once any has a spike."""
        for run in sample(problem):
            if self._has_spike(thinned(run.chains, _DRAWS_JUDGED)):
                break
            yield run
        else:
            return
        self._scale = 1 / self._counts.max()
        yield from sample(problem.scaled(self._scale))

    def adjust(self, draws: Draws, sizes: Array, index: Array) -> None:
        """Give some draws, and their components' sizes, the spread that the design implies."""
        adjust_to_design(self.model, self._rows, self._scale * self._counts, draws, sizes, index)


def design_of(model: Model, training: TrainingRows) -> Design | None:
    """Return the design of rows that have unequal sampling weights, and otherwise None."""
    counts = training.counts
    if counts is None or not training.has_sampling_weights or np.ptp(counts[counts > 0]) == 0:
        return None
    return Design(model, training.values, counts)
