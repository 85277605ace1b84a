"""Replaces one long column by a few hundred weighted nodes.

The log mixture density is smooth almost everywhere, so two nodes that match the moments of a bin
give nearly the bin's exact log-likelihood. Bins where they do not, as at a cusp, are split until
they do. The nodes' weights are whole numbers if the counts are, so the sampler treats the nodes as
just another data set.
"""

import numpy as np

from skbayesmix._inference.draws import Draws, log_densities
from skbayesmix._inference.plan import LONG_COLUMN
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Encoded, Rows, are_whole
from skbayesmix._typing import Array

# The allowed root mean square error of the whole log-likelihood, over the states that are checked.
TOLERANCE = 0.01
# A refinement aims for this error, so that the nodes also hold at states that were not checked.
_GOAL = 0.3 * TOLERANCE
# The rows that are evaluated at once: enough to share the set-up, few enough to stay in the cache.
_ROWS_PER_BATCH = 16_384
# The least share of a bin's count that either of its nodes has.
_MIN_NODE_SHARE = 1e-9
# Bins whose error is at least this share of the largest error are split together.
_WORST_SHARE = 0.25
# In a rough check of a long column, a bin is compared with the nodes of so many pieces of itself.
_PIECES_OF_LONG_COLUMN = 64
# The number of such pieces in a column that is a part of a surrogate likelihood.
_PIECES_OF_PART = 16
# The number of bins asked for when very fine nodes replace a long column.
_FINE_BINS = 4096
# The outermost bin at either end holds two values, and the next bins grow by this factor.
_END_GROWTH = 3


def _concatenate_ranges(starts: Array, stops: Array) -> Array:
    """Return the indices ``range(start, stop)`` of all pairs of a start and a stop, end to end."""
    lengths = stops - starts
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _root_mean_square(errors: Array) -> Array:
    """Return the root mean square of errors over their first axis, which indexes states."""
    return np.sqrt(np.mean(errors**2, axis=0))


def _two_nodes(values: Array, counts: Array, starts: Array, to_whole: bool) -> tuple[Array, Array]:
    """Return nodes and weights, each (n_bins, 2), with each bin's count, mean, variance and skew.

    ``values`` is a sorted column with its ``counts``, and ``starts`` holds the first index of each
    bin. With ``to_whole`` the weights are rounded to whole numbers, which makes only the skewness
    inexact. A bin of one or two values keeps those values as its nodes.
    """
    lengths = np.diff(starts, append=values.size)
    totals = np.add.reduceat(counts, starts)
    offsets = values - np.repeat(values[starts], lengths)
    mean_offsets = np.add.reduceat(counts * offsets, starts) / totals
    offsets -= np.repeat(mean_offsets, lengths)
    squares = counts * offsets * offsets
    variances = np.add.reduceat(squares, starts) / totals
    with np.errstate(all="ignore"):  # a bin of one value has no variance
        third_moments = np.add.reduceat(squares * offsets, starts) / totals
        skewness = np.nan_to_num(third_moments / variances**1.5)
        lower_shares = (1 + skewness / np.hypot(2, skewness)) / 2
        lower_weights = totals * np.clip(lower_shares, _MIN_NODE_SHARE, 1 - _MIN_NODE_SHARE)
        if to_whole:
            lower_weights = np.rint(lower_weights).clip(1, totals - 1)
        root_odds = np.sqrt((totals - lower_weights) / lower_weights)
        standard_nodes = np.c_[-root_odds, 1 / root_odds]
        means = values[starts] + mean_offsets
        nodes = means[:, None] + np.sqrt(variances)[:, None] * standard_nodes
    weights = np.c_[lower_weights, totals - lower_weights]
    is_exact = lengths <= 2
    first_and_last = np.c_[starts, starts + lengths - 1][is_exact]
    nodes[is_exact] = values[first_and_last]
    weights[is_exact] = counts[first_and_last]
    weights[lengths == 1, 1] = 0.0
    return nodes, weights


def binned_log_likelihood(
    model: Model, states: Draws, rows: Rows, starts: Array, density_caps: Array | None = None
) -> Array:
    """Return the log-likelihood of each bin of a column under each state, (n_states, n_bins).

    ``rows`` holds the column as a vector with its counts, and ``starts`` holds the first index of
    each bin. ``density_caps`` (n_rows,) limits the log densities; see ``Family.compile``.
    """
    values, counts = rows
    sums = np.zeros((states.size, starts.size))
    for first_row in range(0, values.size, _ROWS_PER_BATCH):
        batch = slice(first_row, first_row + _ROWS_PER_BATCH)
        caps = None if density_caps is None else density_caps[batch]
        terms = log_densities(model.compile(Encoded.of_column(values[batch]), caps), states)
        terms *= counts[batch]
        first_bin = np.searchsorted(starts, batch.start, side="right") - 1
        stop_bin = np.searchsorted(starts, batch.stop)
        starts_in_batch = (starts[first_bin:stop_bin] - first_row).clip(0)
        sums[:, first_bin:stop_bin] += np.add.reduceat(terms, starts_in_batch, axis=1)
    return sums


def _first_starts(values: Array, n_bins: int) -> Array:
    """Return the indices at which the first bins of a sorted column start, unsorted.

    The cuts are those of ``n_bins`` bins with equally many values, those of ``n_bins`` bins of
    equal width on an arcsinh scale, and those of bins that shrink toward both ends.
    """
    by_rank = np.arange(n_bins) * values.size // n_bins
    grid = np.linspace(np.arcsinh(values[0]), np.arcsinh(values[-1]), n_bins + 1)
    by_width = np.searchsorted(values, np.sinh(grid[1:-1]))
    # Two nodes hide how far a bin reaches, and a light tail's likelihood hangs on the extremes.
    n_end_bins = int(np.log(values.size / n_bins) / np.log(_END_GROWTH))
    from_end = 2 * _END_GROWTH ** np.arange(n_end_bins)
    return np.asarray(np.r_[by_rank, by_width, from_end, values.size - from_end])


class Compression:
    """A partition of a sorted column into bins, each of which is replaced by two nodes.

    Missing values and values on the edges of the support are not binned.
    """

    starts: Array  # (n_bins,): the index of each bin's first value
    stops: Array  # (n_bins,): one past the index of each bin's last value
    nodes: Array  # (n_bins, 2)
    weights: Array  # (n_bins, 2)
    density_caps: Array  # (n_bins, 2): the highest log density that each node may be given

    def __init__(self, exact: Problem, n_bins: int, goal: float | None = None) -> None:
        """Cut the column of the problem ``exact`` into first bins, roughly ``2 * n_bins`` of them.

        With a ``goal`` for the error, the column is a part of a surrogate likelihood. Its weights
        then need not be whole, and an error that is equal at all states does not count. Because the
        whole surrogate is checked against all rows, a part is checked only against finer nodes, as
        in adaptive quadrature. So is a long column, except in the check of a run's draws.
        """
        self.exact = exact
        self.goal = goal or _GOAL
        self.is_part = goal is not None
        column = exact.rows.values.column
        counts = exact.rows.counts
        is_unbinned = exact.model.families[0].must_stay_exact(column)
        self.unbinned = Rows(column[is_unbinned], counts[is_unbinned])
        self.values = column[~is_unbinned]
        self.counts = counts[~is_unbinned]
        self.has_whole_weights = not self.is_part and are_whole(self.counts)
        self._set_starts(_first_starts(self.values, n_bins))

    def _set_starts(self, starts: Array) -> None:
        """Cut the column at the indices ``starts``, in any order, and compute the bins' nodes."""
        self.starts = np.unique(starts[starts < self.values.size])
        self.stops = np.append(self.starts[1:], self.values.size)
        self.nodes, self.weights = _two_nodes(
            self.values, self.counts, self.starts, self.has_whole_weights
        )
        # A node represents about the gap between the two nodes, and no density averages more than
        # one over that gap. The cap binds only for a component that the bin cannot resolve.
        is_exact = self.stops - self.starts <= 2
        gaps = np.where(is_exact, 0.0, self.nodes[:, 1] - self.nodes[:, 0])
        with np.errstate(divide="ignore"):
            self.density_caps = -np.log(np.c_[gaps, gaps])

    def problem(self) -> Problem:
        """Return the problem whose rows are the nodes and the values that are not binned."""
        is_used = self.weights > 0
        values = Encoded.of_column(np.r_[self.nodes[is_used], self.unbinned.values])
        rows = Rows(values, np.r_[self.weights[is_used], self.unbinned.counts])
        density_caps = np.r_[self.density_caps[is_used], np.full(self.unbinned.counts.size, np.inf)]
        return self.exact._replace(rows=rows, density_caps=density_caps)

    def _split(self, bins: Array) -> None:
        """Split the bins with the given indices in two, at the middle of their ranges of values."""
        starts = self.starts[bins]
        stops = self.stops[bins]
        middles = np.searchsorted(self.values, (self.values[starts] + self.values[stops - 1]) / 2)
        self._set_starts(np.r_[self.starts, middles.clip(starts + 1, stops - 1)])

    def halve(self) -> None:
        """Split every bin in two."""
        self._split(np.arange(self.starts.size))

    def _reference(self, bins: Array, n_pieces: int | None) -> tuple[Rows, Array]:
        """Return the rows that some bins are checked against, and where each bin starts in them.

        These are the bins' own values if ``n_pieces`` is None. Otherwise each bin is cut into so
        many pieces, and the rows are the nodes of the pieces.
        """
        starts = self.starts[bins]
        stops = self.stops[bins]
        index = slice(None) if bins.size == self.starts.size else _concatenate_ranges(starts, stops)
        rows = Rows(self.values[index], self.counts[index])
        lengths = stops - starts
        bin_starts = np.cumsum(lengths) - lengths
        if n_pieces is None:
            return rows, bin_starts
        piece_starts = np.unique(bin_starts + np.outer(np.arange(n_pieces), lengths) // n_pieces)
        nodes, weights = _two_nodes(rows.values, rows.counts, piece_starts, to_whole=False)
        return Rows(nodes.ravel(), weights.ravel()), 2 * np.searchsorted(piece_starts, bin_starts)

    def _errors(self, states: Draws, bins: Array, on_all_rows: bool) -> Array:
        """Return the error of some bins' log-likelihoods at each state, (n_states, n_bins).

        A long column is compared with finer nodes, unless ``on_all_rows`` is set. A part of a
        surrogate always is, and its errors are centred over the states.
        """
        n_pieces = None
        if self.is_part:
            n_pieces = _PIECES_OF_PART
        elif self.values.size > LONG_COLUMN and not on_all_rows:
            n_pieces = _PIECES_OF_LONG_COLUMN
        model = self.exact.model
        reference = binned_log_likelihood(model, states, *self._reference(bins, n_pieces))
        nodes = Rows(self.nodes[bins].ravel(), self.weights[bins].ravel())
        node_starts = 2 * np.arange(bins.size)
        density_caps = self.density_caps[bins].ravel()
        errors = binned_log_likelihood(model, states, nodes, node_starts, density_caps) - reference
        return errors - errors.mean(axis=0) if self.is_part else errors

    def refine(self, states: Draws, margin: float, on_all_rows: bool = False) -> bool:
        """Check the nodes' log-likelihood at ``states``, and return whether it failed the check.

        If the root mean square error exceeds ``margin * TOLERANCE``, the worst bins are split until
        the error is within the goal. ``on_all_rows`` checks even a long column against its rows.
        """
        errors = self._errors(states, np.arange(self.starts.size), on_all_rows)
        if _root_mean_square(errors.sum(axis=1)) <= margin * TOLERANCE:
            return False
        while _cautious_error(errors) > self.goal:
            can_split = self.stops - self.starts > 2
            bin_errors = np.where(can_split, _root_mean_square(errors), 0.0)
            if not bin_errors.any():
                break
            threshold = min(_WORST_SHARE * bin_errors.max(), self.goal / np.sqrt(bin_errors.size))
            worst = np.flatnonzero(bin_errors >= threshold)
            kept = np.setdiff1d(np.arange(bin_errors.size), worst)
            kept_starts = self.starts[kept]
            kept_errors = errors[:, kept]
            self._split(worst)
            # Only the halves of the split bins need to be evaluated.
            kept_now = np.searchsorted(self.starts, kept_starts)
            halves = np.setdiff1d(np.arange(self.starts.size), kept_now)
            errors = np.empty((states.size, self.starts.size))
            errors[:, kept_now] = kept_errors
            errors[:, halves] = self._errors(states, halves, on_all_rows)
        return True


def _cautious_error(errors: Array) -> float:
    """Return the size of a log-likelihood's error, given its errors (n_states, n_bins).

    This is the root mean square of the total error, or what that would be if the bins' errors were
    independent, whichever is larger. Errors that cancel at these states need not cancel at others.
    """
    of_total = _root_mean_square(errors.sum(axis=1))
    if_independent = np.linalg.norm(_root_mean_square(errors))
    return float(np.maximum(of_total, if_independent))


def column_log_likelihoods(exact: Problem, states: Draws) -> Array:
    """Return the log-likelihood of a one-column problem at each state, (n_states,).

    A long column is replaced by very fine nodes, and any other is evaluated exactly.
    """
    problem = exact
    if len(exact.rows.values) > LONG_COLUMN:
        problem = Compression(exact, _FINE_BINS).problem()
    column = Rows(problem.rows.values.column, problem.rows.counts)
    one_bin = np.zeros(1, int)
    return binned_log_likelihood(problem.model, states, column, one_bin, problem.density_caps)[:, 0]
