"""How each column of a Bernoulli mixture codes no and yes, and which values mean missing."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skbayesmix._checks import check_values
from skbayesmix._data.codes import FAR, LONGEST_SCALE, RARE, MoveCounts, find_codes, is_code_beside
from skbayesmix._data.inputs import by_column, name_columns
from skbayesmix._data.table import BOOLEAN, Table
from skbayesmix._data.unseen import NewRows, UnseenValues, max_log_probability_of_level
from skbayesmix._numerics.grouping import count_values
from skbayesmix._numerics.ranges import ColumnRanges, column_ranges
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_MOST_NAMED = 3
_ROUNDING = 1e-3  # of the gap between no and yes; arithmetic in float32 moves a value by less

_ByColumn: TypeAlias = dict[int, list[float]]


class Coding(NamedTuple):
    """What is learned of the columns. It holds only built-ins and arrays."""

    thresholds: Array  # (n_features,)
    levels: Array  # (2, n_features): the values that stand for no and yes
    is_paired: Array  # (n_features,): whether those two are all that the column should hold
    codes: _ByColumn  # the values that are read as missing

    @classmethod
    def of_thresholds(cls, thresholds: Array, is_paired: bool = False) -> "Coding":
        """Return that of columns which are cut at given points, and reported as 0 and 1."""
        levels = np.tile([[0.0], [1.0]], thresholds.size)
        return cls(thresholds, levels, np.full(thresholds.size, is_paired), {})


def _tallies(X: Any, weights: Array, columns: Array) -> Iterator[MoveCounts]:
    """Yield each of some columns, its distinct values, and the weight of each."""
    own, total = X[:, columns].tocsc() if sparse.issparse(X) else None, weights.sum()
    for place, j in enumerate(columns.tolist()):
        if own is None:
            values, sizes = X[:, j], weights
        else:
            part = slice(*own.indptr[place : place + 2])
            values, sizes = own.data[part], weights[own.indices[part]]
            if values.size < X.shape[0]:
                values, sizes = np.append(values, 0), np.append(sizes, total - sizes.sum())
        yield j, *count_values(values, sizes)


def _cut(values: Array, sizes: Array) -> tuple[float, float | None]:
    """Return the mid-range, or a cut between two answers that it would merge, and a stray value."""
    middle, (no, yes) = values[0] / 2 + values[-1] / 2, np.sort(np.argsort(sizes)[-2:])
    strays, rest = np.delete(values, [no, yes]), np.delete(sizes, [no, yes])
    gap = np.maximum(values[no] - strays, strays - values[yes]).min()
    is_rare = rest.sum() <= RARE * sizes.sum() and 2 * rest.sum() < sizes[[no, yes]].min()
    is_apart = gap >= FAR * (values[yes] - values[no]) and rest.sum() < sizes.sum() / 2
    if yes == no + 1 and (is_rare or is_apart) and not values[no] <= middle < values[yes]:
        return values[no] / 2 + values[yes] / 2, float(strays[rest.argmax()])
    return middle, None


def _name_values(mixture: Any, found: _ByColumn) -> str:
    """Return, say, ``8, 9 in columns 'a', 'b'``."""
    values = sorted({value for own in found.values() for value in own})
    listed = ", ".join(f"{value:g}" for value in values[:_MOST_NAMED])
    more = ", ..." * (len(values) > _MOST_NAMED)
    return f"{listed}{more} in {name_columns(mixture, sorted(found))}"


def _warn_of_codes(mixture: Any, codes: _ByColumn) -> None:
    if codes:
        found = f"X holds {_name_values(mixture, codes)}: likely a code for missing, and read as"
        advice = "Replace it with NaN to say so. If it is an answer, pass a threshold as binarize."
        warn(UserWarning(f"{found} that. {advice}"))


def _warn_of_cuts(mixture: Any, columns: Array, strays: _ByColumn) -> None:
    parts = []
    if middles := [j for j in columns.tolist() if j not in strays]:
        parts.append(
            f"More than two values in {name_columns(mixture, middles)}: cut at the mid-range."
        )
    if strays:
        parts.append(
            f"More than two values, such as {_name_values(mixture, strays)}: cut between the two "
            "commonest. Replace any code for missing with NaN."
        )
    if parts:
        warn(UserWarning(f"{' '.join(parts)} Pass a threshold as binarize to choose the cut."))


def _take_lone_codes(ranges: ColumnRanges, codes: _ByColumn) -> None:
    """Find the other columns' codes in items that show only one answer beside them."""
    low, high, has_between = ranges
    # Each code, and the two ends of the answers that it was seen with.
    known = {(code, low[j], high[j]) for j, own in codes.items() for code in own}
    for j in np.flatnonzero((low < high) & ~has_between).tolist() if known else ():
        for answer, other in [(low[j], high[j]), (high[j], low[j])]:
            is_code = any(code == other and answer in ends for code, *ends in known)
            if is_code and other != -answer and j not in codes:
                codes[j], low[j], high[j] = [float(other)], answer, answer


def _read_from_data(mixture: Any, X: Any, weights: Array, ranges: ColumnRanges) -> Coding:
    """Return the coding of "auto"."""
    ranges = ColumnRanges(*map(np.copy, ranges))  # they will leave the codes out
    (low, high, has_between), cuts = ranges, {}
    tallies = list(_tallies(X, weights, np.flatnonzero(has_between)))
    codes = find_codes(tallies)
    strays: _ByColumn = {}
    for j, values, sizes in tallies:
        if j in codes:
            is_answer = ~np.isin(values, codes[j])
            values, sizes = values[is_answer], sizes[is_answer]
        low[j], high[j], has_between[j] = values[0], values[-1], values.size > 2
        if has_between[j]:
            cuts[j], stray = _cut(values, sizes)
            strays |= {} if stray is None else {j: [stray]}
    _take_lone_codes(ranges, codes)
    _warn_of_codes(mixture, codes)
    _warn_of_cuts(mixture, np.flatnonzero(has_between), strays)
    # A constant column cannot show its coding, so it takes the table's if there is only one.
    plain, values = np.array([[0.0], [1.0]]), np.unique([low, high])
    values = values[~np.isnan(values)]  # of an empty column
    usual = values[:, None] if values.size == 2 and not has_between.any() else plain
    levels = np.where(low < high, [low, high], usual)
    thresholds = levels[0] / 2 + levels[1] / 2
    thresholds[list(cuts)] = list(cuts.values())
    is_paired = ~has_between & (low >= levels[0]) & (high <= levels[1])
    return Coding(thresholds, np.where(has_between, plain, levels), is_paired, codes)


def require_binary(mixture: Any, ranges: ColumnRanges) -> None:
    """Refuse any value but 0 and 1."""
    extremes = np.nan_to_num([ranges.low, ranges.high])
    columns = np.flatnonzero(ranges.has_between | ~np.isin(extremes, (0, 1)).all(axis=0))
    if columns.size:
        low, high = extremes[:, columns[0]]
        raise ValueError(
            f"binarize=None takes only 0 and 1, but X has other values, from {low:g} to "
            f"{high:g}, in {name_columns(mixture, columns)}. Use binarize='auto' or a threshold."
        )


def learn(mixture: Any, X: Any, weights: Array | None, ranges: ColumnRanges) -> Coding:
    """Return the coding that ``binarize`` gives rows whose weights are positive."""
    binarize, size = by_column(mixture, "binarize", mixture.binarize), X.shape[1]
    if binarize is None:
        require_binary(mixture, ranges)
        return Coding.of_thresholds(np.full(size, 0.5))
    if not isinstance(binarize, str):
        return Coding.of_thresholds(check_values("binarize", binarize, (size,)))
    if binarize != "auto":
        raise ValueError(f"binarize must be 'auto', a number or None; got {binarize!r}.")
    return _read_from_data(mixture, X, np.ones(X.shape[0]) if weights is None else weights, ranges)


def without_codes(X: Any, codes: _ByColumn) -> Any:
    """Return X, or a copy with NaN for some values of some columns."""
    if not codes:
        return X
    X = X.copy()
    for value in {value for own in codes.values() for value in own}:
        has_it = np.array([value in codes.get(j, ()) for j in range(X.shape[1])])
        if sparse.issparse(X):
            X.data[(X.data == value) & has_it[X.indices]] = np.nan
        else:
            X[(value == X) & has_it] = np.nan
    return X


def _are_no_answers(values: Array, no: float, yes: float) -> Array:
    """Mark the values that are neither of two answers, nor a fraction between them."""
    is_answer = np.minimum(np.abs(values - no), np.abs(values - yes)) <= _ROUNDING * (yes - no)
    is_probability = (values > no) & (values < yes) & (values % 1 > 0)
    return np.asarray(~(is_answer | is_probability | np.isnan(values)))


def _find_unseen(mixture: Any, X: Any, columns: Array, levels: Array) -> Iterator[UnseenValues]:
    """Yield the values of some columns that are no answers. Only a score needs to know them."""
    own = X[:, columns].tocsc() if sparse.issparse(X) else X[:, columns]
    for place, j in enumerate(columns.tolist()):
        values = own[:, [place]].toarray()[:, 0] if sparse.issparse(own) else own[:, place]
        no, yes = levels[:, j]
        rows = np.flatnonzero(_are_no_answers(values, no, yes))
        steps = np.minimum(np.abs(values[rows] - no), np.abs(values[rows] - yes)) / (yes - no)
        probabilities = np.c_[1 - mixture.means_[:, j], mixture.means_[:, j]]
        max_log_density = max_log_probability_of_level(probabilities, mixture._n_training_rows)
        yield UnseenValues(j, rows, steps, max_log_density)


def read_new(mixture: Any, table: Table, coding: Coding) -> NewRows:
    """Return rows for prediction with NaN for the codes, and warn of what fits no answer.

    A fraction between the two answers is a probability, as ``impute`` gives.
    """
    are_words = np.array([column.kind == BOOLEAN for column in table.columns])
    if (other := np.flatnonzero(are_words & (np.floor(coding.thresholds) != 0))).size:
        raise ValueError(
            f"X holds yes and no in {name_columns(mixture, other)}, but the training rows were "
            f"cut at {coding.thresholds[other[0]]:g} there. Code these rows as those were."
        )
    X = without_codes(table.values, coding.codes)
    if not coding.is_paired.any():
        return NewRows(X)
    (low, high, has_between), (no, yes) = column_ranges(X), coding.levels
    is_odd = [(each != no) & (each != yes) & ~np.isnan(each) for each in (low, high)]
    columns = np.flatnonzero(coding.is_paired & (has_between | is_odd[0] | is_odd[1]))
    codes: _ByColumn = {}
    others: _ByColumn = {}
    for j, values, _ in _tallies(X, np.ones(X.shape[0]), columns):
        odd = values[_are_no_answers(values, no[j], yes[j])]
        is_few = odd.size <= LONGEST_SCALE
        is_code = np.array([is_few and is_code_beside(v, no[j], yes[j]) for v in odd], dtype=bool)
        codes |= {j: odd[is_code].tolist()} if is_code.any() else {}
        others |= {} if is_code.all() else {j: odd[~is_code][: _MOST_NAMED + 1].tolist()}
    _warn_of_codes(mixture, codes)
    if others:
        first = min(others)
        warn(
            UserWarning(
                f"X holds {_name_values(mixture, others)}, where the training rows had only "
                f"{no[first]:g} and {yes[first]:g}. Each value counts as the nearer of those, and "
                "lowers the row's score. Code these rows as the training rows were, with NaN for "
                "what is missing."
            )
        )
    with_unseen = np.array(sorted(codes.keys() | others.keys()), dtype=int)
    return NewRows(without_codes(X, codes), _find_unseen(mixture, X, with_unseen, coding.levels))
