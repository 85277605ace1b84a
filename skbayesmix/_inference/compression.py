"""Stands a few hundred weighted nodes in for one long column.

The log mixture density is smooth almost everywhere, so two nodes that match the moments of a bin
give nearly its exact log-likelihood. Bins where they do not, as at a cusp, are split until they do.
Node weights are whole numbers if the counts are: to the sampler, they are just another data set.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, log_densities
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Encoded, Rows, are_whole
from skbayesmix._typing import Array

FEWEST_ROWS = 600
TOLERANCE = 0.01  # root mean square error of the whole log-likelihood, over the states checked
_BLOCK = 16_384  # rows at once: enough to share the set-up, few enough to stay in the cache
_GOAL = 0.3 * TOLERANCE  # of a refinement, so that the nodes also hold at states not checked
_SLIVER = 1e-9  # the least share of a bin that one node has
_WORST_SHARE = 0.25  # bins whose error is at least this share of the largest are split together
_PIECES_OF_PART, _PIECES = 16, 64  # of a bin, whose own nodes stand for its rows in a rough check
_FINE_BINS = 4096
_LONG = 4 * _BLOCK  # distinct values, from which finer nodes are far fewer than the rows
_END_GROWTH = 3  # the bins at either end hold two values, and each next this many times as many


def _ranges(starts: Array, stops: Array) -> Array:
    """Concatenate ``range(start, stop)`` for each pair."""
    lengths = stops - starts
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _two_nodes(values: Array, counts: Array, starts: Array, to_whole: bool) -> tuple[Array, Array]:
    """Return nodes and weights (n_bins, 2) with each bin's count, mean, variance and skewness.

    Rounding the weights leaves the skewness alone inexact. A bin of one or two values is exact.
    """
    lengths = np.diff(starts, append=values.size)
    size = np.add.reduceat(counts, starts)
    offsets = values - np.repeat(values[starts], lengths)
    mean = np.add.reduceat(counts * offsets, starts) / size
    offsets -= np.repeat(mean, lengths)
    squares = counts * offsets * offsets
    variance = np.add.reduceat(squares, starts) / size
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num(np.add.reduceat(squares * offsets, starts) / size / variance**1.5)
        lower = size * np.clip((1 + skewness / np.hypot(2, skewness)) / 2, _SLIVER, 1 - _SLIVER)
        lower = np.rint(lower).clip(1, size - 1) if to_whole else lower
        odds = np.sqrt((size - lower) / lower)
        nodes = (values[starts] + mean)[:, None] + np.sqrt(variance)[:, None] * np.c_[
            -odds, 1 / odds
        ]
    weights = np.c_[lower, size - lower]
    few, ends = lengths <= 2, np.c_[starts, starts + lengths - 1]
    nodes[few], weights[few] = values[ends[few]], counts[ends[few]]
    weights[lengths == 1, 1] = 0.0
    return nodes, weights


def binned_log_likelihood(
    model: Model, states: Draws, rows: Rows, starts: Array, density_caps: Array | None = None
) -> Array:
    """Return the log-likelihood of each bin of a column under each state, (n_states, n_bins)."""
    values, counts = rows
    sums = np.zeros((states.size, starts.size))
    for first in range(0, values.size, _BLOCK):
        block = slice(first, first + _BLOCK)
        limits = None if density_caps is None else density_caps[block]
        compiled = model.compile(Encoded.of_column(values[block]), limits)
        terms = log_densities(compiled, states)
        terms *= counts[block]
        low = np.searchsorted(starts, first, side="right") - 1
        high = np.searchsorted(starts, first + _BLOCK)
        sums[:, low:high] += np.add.reduceat(terms, (starts[low:high] - first).clip(0), axis=1)
    return sums


class Compression:
    """A partition of a sorted column into bins. Missing values and edges pass through.

    With a ``goal``, the column is a part of a ``surrogate``. Its weights need not be whole, and an
    error that is the same at all states does not count. As the whole is checked against all rows,
    a part is only checked against finer nodes, as in adaptive quadrature. So is a long column,
    but for the check of a run's draws.
    """

    def __init__(self, exact: Problem, n_bins: int, goal: float | None = None) -> None:
        self.goal, self.is_part = goal or _GOAL, goal is not None
        self.exact, rows = exact, Rows(exact.rows.values.column, exact.rows.counts)
        apart = exact.model.families[0].stand_apart(rows.values)
        self.apart = Rows(rows.values[apart], rows.counts[apart])
        values = self.values = rows.values[~apart]
        self.counts = rows.counts[~apart]
        self.are_whole = not self.is_part and are_whole(self.counts)
        even = np.sinh(np.linspace(np.arcsinh(values[0]), np.arcsinh(values[-1]), n_bins + 1)[1:-1])
        equal = np.arange(n_bins) * values.size // n_bins
        # Two nodes hide how far a bin reaches, and a light tail's likelihood hangs on the extremes.
        ends = 2 * _END_GROWTH ** np.arange(int(np.log(values.size / n_bins) / np.log(_END_GROWTH)))
        self._set_starts(np.r_[equal, np.searchsorted(values, even), ends, values.size - ends])

    def _set_starts(self, starts: Array) -> None:
        self.starts = np.unique(starts[starts < self.values.size])
        self.nodes, self.weights = _two_nodes(self.values, self.counts, self.starts, self.are_whole)
        # A node stands for about the gap between the two, and no density averages more than one
        # over that. The limit binds only for a component that the bin cannot resolve.
        is_exact = np.diff(self.starts, append=self.values.size) <= 2
        gaps = np.where(is_exact, 0.0, self.nodes[:, 1] - self.nodes[:, 0])
        with np.errstate(divide="ignore"):
            self.density_caps = -np.log(np.c_[gaps, gaps])

    def problem(self) -> Problem:
        """Return the problem with the nodes as its rows."""
        used = self.weights > 0
        values = Encoded.of_column(np.r_[self.nodes[used], self.apart.values])
        rows = Rows(values, np.r_[self.weights[used], self.apart.counts])
        density_caps = np.r_[self.density_caps[used], np.full(self.apart.counts.size, np.inf)]
        return self.exact._replace(rows=rows, density_caps=density_caps)

    def _split(self, bins: Array) -> None:
        low, high = self.starts[bins], np.append(self.starts[1:], self.values.size)[bins]
        middle = np.searchsorted(self.values, (self.values[low] + self.values[high - 1]) / 2)
        self._set_starts(np.r_[self.starts, middle.clip(low + 1, high - 1)])

    def halve(self) -> None:
        """Split every bin."""
        self._split(np.arange(self.starts.size))

    def _reference(self, bins: Array, n_pieces: int | None) -> tuple[Rows, Array]:
        """Return the rows that some bins are checked against, and where each bin starts in them."""
        starts, stops = self.starts[bins], np.append(self.starts[1:], self.values.size)[bins]
        index = slice(None) if bins.size == self.starts.size else _ranges(starts, stops)
        rows, lengths = Rows(self.values[index], self.counts[index]), stops - starts
        firsts = np.cumsum(lengths) - lengths
        if n_pieces is None:
            return rows, firsts
        pieces = np.unique(firsts + np.outer(np.arange(n_pieces), lengths) // n_pieces)
        nodes, weights = _two_nodes(*rows, pieces, False)
        return Rows(nodes.ravel(), weights.ravel()), 2 * np.searchsorted(pieces, firsts)

    def _errors(self, states: Draws, bins: Array, on_all_rows: bool) -> Array:
        is_rough = not on_all_rows and self.values.size > _LONG
        n_pieces = _PIECES_OF_PART if self.is_part else _PIECES if is_rough else None
        exact = binned_log_likelihood(self.exact.model, states, *self._reference(bins, n_pieces))
        nodes = Rows(self.nodes[bins].ravel(), self.weights[bins].ravel())
        pairs = 2 * np.arange(bins.size)
        density_caps = self.density_caps[bins].ravel()
        errors = binned_log_likelihood(self.exact.model, states, nodes, pairs, density_caps) - exact
        return errors - errors.mean(axis=0) if self.is_part else errors

    def refine(self, states: Draws, margin: float, on_all_rows: bool = False) -> bool:
        """Check the nodes at ``states``, and say if they had to change.

        Nodes that miss ``margin * TOLERANCE`` are refined until they are well within it.
        """
        errors = self._errors(states, np.arange(self.starts.size), on_all_rows)
        if _size(errors.sum(axis=1)) <= margin * TOLERANCE:
            return False
        # Errors that cancel at these states need not at others, so each bin has to be small too.
        while np.maximum(_size(errors.sum(axis=1)), np.linalg.norm(_size(errors))) > self.goal:
            stops = np.append(self.starts[1:], self.values.size)
            sizes = np.where(stops - self.starts > 2, _size(errors), 0.0)
            if not sizes.any():
                break
            worst = np.flatnonzero(
                sizes >= min(_WORST_SHARE * sizes.max(), self.goal / np.sqrt(sizes.size))
            )
            previous, kept = self.starts, np.setdiff1d(np.arange(sizes.size), worst)
            self._split(worst)
            moved = np.searchsorted(self.starts, previous[kept])
            fresh = np.setdiff1d(np.arange(self.starts.size), moved)
            kept_errors, errors = errors[:, kept], np.empty((states.size, self.starts.size))
            errors[:, moved] = kept_errors
            errors[:, fresh] = self._errors(states, fresh, on_all_rows)
        return True


def column_log_likelihoods(exact: Problem, states: Draws) -> Array:
    """Return each state's, from all rows or, if they are many, from very fine nodes."""
    if len(exact.rows.values) > _LONG:
        exact = Compression(exact, _FINE_BINS).problem()
    column, whole = Rows(exact.rows.values.column, exact.rows.counts), np.zeros(1, int)
    return binned_log_likelihood(exact.model, states, column, whole, exact.density_caps)[:, 0]


def _size(errors: Array) -> Array:
    """Return the root mean square over states."""
    return np.sqrt(np.mean(errors**2, axis=0))
