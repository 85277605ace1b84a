"""How each column of a Bernoulli mixture codes no and yes, and which values mean missing."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skbayesmix._checks import check_values
from skbayesmix._data.codes import (
    LONGEST_SCALE,
    MAX_RARE_SHARE,
    MIN_STEPS_TO_CODE,
    ColumnCounts,
    find_codes,
    is_code_beside,
)
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.table import BOOLEAN, Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.unseen import NewRows, UnseenValues
from skbayesmix._numerics.grouping import count_values
from skbayesmix._numerics.ranges import ColumnRanges, column_ranges
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_MOST_NAMED = 3  # the number of values that a message names
_ROUNDING = 1e-3  # of the gap between no and yes; arithmetic in float32 moves a value by less

_ValuesByColumn: TypeAlias = dict[int, list[float]]


class BinaryCoding(NamedTuple):
    """How each column codes no and yes, and which of its values mean missing."""

    thresholds: Array  # (n_features,): a value above its column's threshold is a yes
    levels: Array  # (2, n_features): the values that stand for no and yes
    is_paired: Array  # (n_features,): whether those two values are all that the column should hold
    codes: _ValuesByColumn  # the values that are read as missing
    is_strict: bool = False  # whether any value but 0 and 1 is refused

    @classmethod
    def of_thresholds(cls, thresholds: Array, is_paired: bool = False) -> "BinaryCoding":
        """Return the coding of columns that are cut at given points, and reported as 0 and 1."""
        levels = np.tile([[0.0], [1.0]], thresholds.size)
        return cls(thresholds, levels, np.full(thresholds.size, is_paired), {})

    def encode_training(self, table: Table, counts: Array | None) -> Any:
        """Return the training rows with NaN for the codes that mean missing."""
        return _without_codes(table.values, self.codes)

    def encode_new(self, table: Table, columns: ColumnNames) -> NewRows:
        """Return rows for prediction with NaN for the codes, and warn of what fits no answer.

        A fraction between the two answers is a probability, as ``impute`` gives.
        """
        if self.is_strict:
            _require_binary(column_ranges(table.values), columns)
        self._refuse_words_in_cut_columns(table, columns)
        X = _without_codes(table.values, self.codes)
        if not self.is_paired.any():
            return NewRows(X)
        new_codes, other_values = self._find_odd_values(X)
        _warn_of_codes(new_codes, columns)
        if other_values:
            no, yes = self.levels[:, min(other_values)]
            warn(
                UserWarning(
                    f"X holds {_name_values(other_values, columns)}, where the training rows had "
                    f"only {no:g} and {yes:g}. Each value counts as the nearer of those, and "
                    "lowers the row's score. Code these rows as the training rows were, with NaN "
                    "for what is missing."
                )
            )
        with_unseen = np.array(sorted(new_codes.keys() | other_values.keys()), dtype=int)
        return NewRows(_without_codes(X, new_codes), _find_unseen(X, with_unseen, self.levels))

    def _refuse_words_in_cut_columns(self, table: Table, columns: ColumnNames) -> None:
        """Refuse yes and no, which are read as 1 and 0, where the threshold is not between them."""
        are_words = np.array([column.kind == BOOLEAN for column in table.columns])
        misread = np.flatnonzero(are_words & (np.floor(self.thresholds) != 0))
        if misread.size:
            raise ValueError(
                f"X holds yes and no in {columns.describe(misread)}, but the training rows were "
                f"cut at {self.thresholds[misread[0]]:g} there. Code these rows as those were."
            )

    def _find_odd_values(self, X: Any) -> tuple[_ValuesByColumn, _ValuesByColumn]:
        """Return the values of new rows that are no answers, in columns of two answers.

        The first result has the values that look like codes for missing, and the second has a few
        of the others.
        """
        ranges = column_ranges(X)
        no, yes = self.levels
        may_be_odd = ranges.has_between.copy()
        for extreme in (ranges.low, ranges.high):
            may_be_odd |= (extreme != no) & (extreme != yes) & ~np.isnan(extreme)
        positions = np.flatnonzero(self.is_paired & may_be_odd)
        codes: _ValuesByColumn = {}
        others: _ValuesByColumn = {}
        for j, values, _ in _count_distinct(X, np.ones(X.shape[0]), positions):
            odd = values[_are_no_answers(values, no[j], yes[j])]
            is_code = np.zeros(odd.size, dtype=bool)
            if odd.size <= LONGEST_SCALE:
                is_code[:] = [is_code_beside(value, no[j], yes[j]) for value in odd]
            if is_code.any():
                codes[j] = odd[is_code].tolist()
            if not is_code.all():
                others[j] = odd[~is_code][: _MOST_NAMED + 1].tolist()
        return codes, others


def learn_binary_coding(binarize: Any, training: TrainingRows) -> BinaryCoding:
    """Return the coding that the parameter ``binarize`` gives the training rows."""
    X, weights = with_positive_weight(training.values, training.counts)
    columns = training.columns
    binarize = columns.in_column_order("binarize", binarize)
    if binarize is None:
        _require_binary(column_ranges(X), columns)
        return BinaryCoding.of_thresholds(np.full(columns.count, 0.5))._replace(is_strict=True)
    if not isinstance(binarize, str):
        return BinaryCoding.of_thresholds(check_values("binarize", binarize, (columns.count,)))
    if binarize != "auto":
        raise ValueError(f"binarize must be 'auto', a number or None; got {binarize!r}.")
    return _read_from_data(X, np.ones(X.shape[0]) if weights is None else weights, columns)


def _count_distinct(X: Any, weights: Array, positions: Array) -> Iterator[ColumnCounts]:
    """Yield, for some columns of a dense or CSR matrix, (position, distinct values, weights)."""
    if not sparse.issparse(X):
        for j in positions.tolist():
            yield j, *count_values(X[:, j], weights)
        return
    by_column = X[:, positions].tocsc()
    total_weight = weights.sum()
    for place, j in enumerate(positions.tolist()):
        stored = slice(*by_column.indptr[place : place + 2])
        values = by_column.data[stored]
        value_weights = weights[by_column.indices[stored]]
        if values.size < X.shape[0]:  # the other rows hold zeros
            values = np.append(values, 0)
            value_weights = np.append(value_weights, total_weight - value_weights.sum())
        yield j, *count_values(values, value_weights)


def _choose_cut(values: Array, counts: Array) -> tuple[float, float | None]:
    """Return the threshold of a column with over two distinct values, and any stray value.

    The threshold is the middle of the range. But if a few stray values would then put the two
    commonest values on one side, the threshold lies between those two, and the commonest stray is
    returned too.
    """
    middle = values[0] / 2 + values[-1] / 2
    no, yes = np.sort(np.argsort(counts)[-2:])
    strays = np.delete(values, [no, yes])
    stray_counts = np.delete(counts, [no, yes])
    n_strays = stray_counts.sum()
    gap = np.maximum(values[no] - strays, strays - values[yes]).min()
    are_rare = n_strays <= MAX_RARE_SHARE * counts.sum() and 2 * n_strays < counts[[no, yes]].min()
    are_apart = (
        gap >= MIN_STEPS_TO_CODE * (values[yes] - values[no]) and n_strays < counts.sum() / 2
    )
    if yes == no + 1 and (are_rare or are_apart) and not values[no] <= middle < values[yes]:
        return values[no] / 2 + values[yes] / 2, float(strays[stray_counts.argmax()])
    return middle, None


def _name_values(found: _ValuesByColumn, columns: ColumnNames) -> str:
    """Name some values and their columns for a message, as ``8, 9 in columns 'a', 'b'``."""
    values = sorted({value for of_column in found.values() for value in of_column})
    listed = ", ".join(f"{value:g}" for value in values[:_MOST_NAMED])
    if len(values) > _MOST_NAMED:
        listed += ", ..."
    return f"{listed} in {columns.describe(sorted(found))}"


def _warn_of_codes(codes: _ValuesByColumn, columns: ColumnNames) -> None:
    """Warn that some values are read as codes for missing, if there are any."""
    if codes:
        found = f"X holds {_name_values(codes, columns)}: likely a code for missing, and read as"
        advice = "Replace it with NaN to say so. If it is an answer, pass a threshold as binarize."
        warn(UserWarning(f"{found} that. {advice}"))


def _warn_of_cuts(positions: Array, strays: _ValuesByColumn, columns: ColumnNames) -> None:
    """Say where the columns with over two values were cut, if there are any."""
    sentences = []
    cut_in_middle = [j for j in positions.tolist() if j not in strays]
    if cut_in_middle:
        sentences.append(
            f"More than two values in {columns.describe(cut_in_middle)}: cut at the mid-range."
        )
    if strays:
        sentences.append(
            f"More than two values, such as {_name_values(strays, columns)}: cut between the two "
            "commonest. Replace any code for missing with NaN."
        )
    if sentences:
        warn(UserWarning(f"{' '.join(sentences)} Pass a threshold as binarize to choose the cut."))


def _take_lone_codes(ranges: ColumnRanges, codes: _ValuesByColumn) -> None:
    """Find the other columns' codes for missing in columns that show only one answer beside them.

    Such a code is added to ``codes``, and the column's range shrinks to its answer, in place.
    """
    low, high, has_between = ranges
    # Each code, and the two ends of the answers that it was seen with.
    known = {(code, low[j], high[j]) for j, of_column in codes.items() for code in of_column}
    if not known:
        return
    for j in np.flatnonzero((low < high) & ~has_between).tolist():
        for answer, other in [(low[j], high[j]), (high[j], low[j])]:
            is_code = any(code == other and answer in ends for code, *ends in known)
            if is_code and other != -answer and j not in codes:
                codes[j] = [float(other)]
                low[j] = high[j] = answer


def _read_from_data(X: Any, weights: Array, columns: ColumnNames) -> BinaryCoding:
    """Return the coding of ``binarize="auto"``, and warn of any codes and cuts that it finds."""
    ranges = ColumnRanges(*map(np.copy, column_ranges(X)))  # they will leave the codes out
    low, high, has_between = ranges
    value_counts = list(_count_distinct(X, weights, np.flatnonzero(has_between)))
    codes = find_codes(value_counts)
    cuts: dict[int, float] = {}
    strays: _ValuesByColumn = {}
    for j, values, counts in value_counts:
        if j in codes:
            is_answer = ~np.isin(values, codes[j])
            values = values[is_answer]
            counts = counts[is_answer]
        low[j] = values[0]
        high[j] = values[-1]
        has_between[j] = values.size > 2
        if has_between[j]:
            cuts[j], stray = _choose_cut(values, counts)
            if stray is not None:
                strays[j] = [stray]
    _take_lone_codes(ranges, codes)
    _warn_of_codes(codes, columns)
    _warn_of_cuts(np.flatnonzero(has_between), strays, columns)

    # A constant column cannot show its coding, so it takes the table's if there is only one.
    zero_and_one = np.array([[0.0], [1.0]])
    extremes = np.unique([low, high])
    extremes = extremes[~np.isnan(extremes)]  # an empty column has NaN
    has_one_coding = extremes.size == 2 and not has_between.any()
    levels = np.where(
        low < high, [low, high], extremes[:, None] if has_one_coding else zero_and_one
    )
    thresholds = levels[0] / 2 + levels[1] / 2
    thresholds[list(cuts)] = list(cuts.values())
    is_paired = ~has_between & (low >= levels[0]) & (high <= levels[1])
    return BinaryCoding(thresholds, np.where(has_between, zero_and_one, levels), is_paired, codes)


def _require_binary(ranges: ColumnRanges, columns: ColumnNames) -> None:
    """Refuse columns whose ranges show any value but 0 and 1."""
    extremes = np.nan_to_num([ranges.low, ranges.high])
    wrong = np.flatnonzero(ranges.has_between | ~np.isin(extremes, (0, 1)).all(axis=0))
    if wrong.size:
        low, high = extremes[:, wrong[0]]
        raise ValueError(
            f"binarize=None takes only 0 and 1, but X has other values, from {low:g} to "
            f"{high:g}, in {columns.describe(wrong)}. Use binarize='auto' or a threshold."
        )


def _without_codes(X: Any, codes: _ValuesByColumn) -> Any:
    """Return a dense or CSR matrix, or a copy of it with NaN for each column's codes."""
    if not codes:
        return X
    X = X.copy()
    for code in {code for of_column in codes.values() for code in of_column}:
        has_code = np.array([code in codes.get(j, ()) for j in range(X.shape[1])])
        if sparse.issparse(X):
            X.data[(X.data == code) & has_code[X.indices]] = np.nan
        else:
            X[(code == X) & has_code] = np.nan
    return X


def _are_no_answers(values: Array, no: float, yes: float) -> Array:
    """Mark the values that are neither of two answers, nor a fraction between them, nor NaN."""
    is_answer = np.minimum(np.abs(values - no), np.abs(values - yes)) <= _ROUNDING * (yes - no)
    is_probability = (values > no) & (values < yes) & (values % 1 > 0)
    return np.asarray(~(is_answer | is_probability | np.isnan(values)))


def _find_unseen(X: Any, positions: Array, levels: Array) -> Iterator[UnseenValues]:
    """Yield the values of some columns that are no answers. Only a score needs to know them."""
    is_sparse = sparse.issparse(X)
    chosen = X[:, positions].tocsc() if is_sparse else X[:, positions]
    for place, j in enumerate(positions.tolist()):
        values = chosen[:, [place]].toarray()[:, 0] if is_sparse else chosen[:, place]
        no, yes = levels[:, j]
        rows = np.flatnonzero(_are_no_answers(values, no, yes))
        steps = np.minimum(np.abs(values[rows] - no), np.abs(values[rows] - yes)) / (yes - no)
        yield UnseenValues(j, rows, steps)
