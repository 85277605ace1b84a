"""The fitted density over the data."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_choice
from skbayesmix._estimators.base import BaseMixture, result_of
from skbayesmix._estimators.search import best_mixture
from skbayesmix._results.result import Result
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings
from skbayesmix.plot._common import (
    axes_or_new,
    column_labels,
    interval_tails,
    numeric_columns,
    observed_rows,
    simulated_rows,
    style,
)
from skbayesmix.plot._curves import Picture, Scales, even_grid, view_of


def _scales(log: bool | str) -> Scales:
    """Check the parameter ``log``, and return which axes are logarithmic."""
    if isinstance(log, bool | np.bool_):
        return Scales(False, bool(log))
    choice = check_choice("log", log, ["x", "y", "xy"])
    return Scales("x" in choice, "y" in choice)


def _suit_contours(result: Result, columns: list[int]) -> bool:
    """Return whether the columns to show are the fit's only two, and neither holds counts."""
    schema = result.encoder.schema
    has_counts = schema is not None and bool(schema.columns_of("count"))
    return result.encoder.columns.count == len(columns) == 2 and not has_counts


def density(
    model: Any,
    X: Any = None,
    *,
    feature: int | str | None = None,
    sample_weight: Any = None,
    level: float = 0.95,
    log: bool | str = False,
    ax: Any = None,
) -> Any:
    """Draw the fitted density over the data.

    For one column, this is a histogram, each component, their sum and its credible band. A point
    mass on an edge is a stem, and the histogram leaves its rows out. A component too narrow to
    show its shape runs off the top, where its marker then stands. For a mixture of two columns,
    the picture is contours over a scatter plot.

    Parameters
    ----------
    model : mixture or ComponentSearch
        A fitted mixture of densities.
    X : array-like of shape (n_samples, n_features), optional
        The rows to show. Far outliers are left out of view, unless an axis is logarithmic.
    feature : int or str, optional
        The one column to show. By default the first numeric one, or both if there are two.
    sample_weight : array-like of shape (n_samples,), optional
        How often each row occurs.
    level : float, default=0.95
        The probability of the band.
    log : bool or {"x", "y", "xy"}, default=False
        The logarithmic axes of one column's picture. True is "y", which shows the tails. With
        "x", values up to zero are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = best_mixture(model)
    result = result_of(mixture)
    tails = interval_tails(level)
    columns = numeric_columns(mixture, feature)
    scales = _scales(log)
    if any(scales) or not _suit_contours(result, columns):
        columns = columns[:1]
    if X is None:
        rows = simulated_rows(mixture)[:, columns]
        weights = np.ones(len(rows))
    else:
        rows, weights = observed_rows(mixture, X, sample_weight, columns)
    if len(columns) == 2:
        views = [view_of(values, weights) for values in rows.T]
        ax = axes_or_new(ax)
        _draw_contours(ax, mixture, None if X is None else rows, views)
        ax.set_ylabel(column_labels(result)[1])
    else:
        picture = Picture(result, columns[0], rows[:, 0], weights, scales)
        ax = axes_or_new(ax)
        picture.draw(ax, tails, with_data=X is not None)
    ax.set_xlabel(column_labels(result)[columns[0]])
    return ax


def _draw_contours(
    ax: Any, mixture: BaseMixture, rows: Array | None, views: list[tuple[float, float]]
) -> None:
    """Draw the contours of a mixture of two columns, over any rows coloured by component."""
    support = result_of(mixture).encoder.units.support
    x = even_grid(views[0], support[:, 0], 100)
    y = even_grid(views[1], support[:, 1], 100)
    with holding_warnings():  # of plain arrays that lack the columns' names
        if rows is not None:
            shown = rows[:: 1 + len(rows) // 5000]
            colours = [style(label)["color"] for label in mixture.predict(shown)]
            ax.scatter(*shown.T, c=colours, s=8, alpha=0.45, linewidths=0)
        heights = mixture.score_samples(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    # The contours enclose fixed shares of the probability in view.
    ordered = np.sort(heights)
    mass = np.cumsum(np.exp(ordered - ordered[-1]))
    levels = ordered[np.searchsorted(mass, mass[-1] * np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9]))]
    lines = {"colors": "black", "linewidths": 0.8, "linestyles": "solid"}
    ax.contour(x, y, heights.reshape(100, 100), np.unique(levels), **lines)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
