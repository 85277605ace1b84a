"""The data's quantiles against the fit's."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, expit

from skbayesmix._checks import check_flag
from skbayesmix._estimators.base import result_of
from skbayesmix._estimators.search import best_mixture
from skbayesmix._results.marginal import column_distribution
from skbayesmix._typing import Array
from skbayesmix.plot._common import (
    add_legend,
    axes_or_new,
    column_labels,
    interval_tails,
    numeric_columns,
    observed_rows,
)

_MOST_POINTS = 300
_N_DRAWS = 120  # from which the predictive quantiles are computed


def _ranks(size: int) -> Array:
    """Return the ranks, from one, of the values to show: all, or some that crowd at the ends."""
    if size <= _MOST_POINTS:
        return np.arange(1.0, size + 1)
    ends = expit(np.log(2 * size) * np.linspace(-1, 1, _MOST_POINTS // 2))
    shares = np.r_[ends, np.linspace(0, 1, _MOST_POINTS // 2)]
    return np.unique(np.ceil(size * shares).clip(1, size))


def _set_log_scales(ax: Any, quantiles: Array, values: Array) -> None:
    """Make both axes logarithmic. With negative values, they are linear up to a typical size."""
    if min(quantiles.min(), values.min()) >= 0:
        options: dict[str, Any] = {"value": "log"}
    else:
        typical = np.median(np.abs(quantiles)) or 1.0
        options = {"value": "symlog", "linthresh": 10 ** np.round(np.log10(typical))}
    ax.set_xscale(**options)
    ax.set_yscale(**options)


def qq(
    model: Any,
    X: Any,
    *,
    feature: int | str | None = None,
    sample_weight: Any = None,
    level: float = 0.95,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """Draw a column's sorted values against the quantiles of the posterior predictive.

    If the fit is right, each point lies in the band with probability ``level``. Neighbouring
    points stray together, and training rows stray less than new ones.

    Parameters
    ----------
    model : mixture or ComponentSearch
        A fitted mixture of densities.
    X : array-like of shape (n_samples, n_features)
        The rows. Of over 300, the extremes are shown, and an even choice of the others.
    feature : int or str, optional
        The column. By default the first numeric one.
    sample_weight : array-like of shape (n_samples,), optional
        The rows' weights, of the mixture's ``weight_type``.
    level : float, default=0.95
        The probability of the band.
    log : bool, default=False
        Whether both axes are logarithmic, as suits p-values and heavy tails. With values of both
        signs they are linear near zero.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = best_mixture(model)
    result = result_of(mixture)
    tails = interval_tails(level)
    log = check_flag("log", log)
    column = numeric_columns(mixture, feature)[0]
    rows, weights = observed_rows(mixture, X, sample_weight, [column])
    order = np.argsort(rows[:, 0])
    size = max(round(weights.sum()), 1)
    ranks = _ranks(size)
    totals = np.cumsum(weights[order])
    values = rows[order[np.searchsorted(totals, (ranks - 0.5) * totals[-1] / size)], 0]
    # The level of a sorted value has a beta distribution.
    levels = betaincinv(ranks, size + 1 - ranks, np.c_[[tails[0], 0.5, tails[1]]])
    distribution = column_distribution(result, column, result.prediction_draws.unlabelled, _N_DRAWS)
    lower, middle, upper = distribution.predictive_quantiles(levels.ravel(), False).reshape(
        levels.shape
    )
    slack = result.encoder.units.resolution[column] / 2
    name = column_labels(result)[column]
    ax = axes_or_new(ax)
    if log:
        _set_log_scales(ax, middle, values)
    ax.plot(middle, values, "o", color="black", markersize=2.5, zorder=3, label="data")
    ax.plot(middle, middle, color="0.35", linewidth=0.8, label="fit")
    limits = ax.get_ylim()  # the band of a heavy tail's extreme would dwarf the data
    label = f"{tails[1] - tails[0]:.0%} band"
    ax.fill_between(middle, lower - slack, upper + slack, color="0.85", linewidth=0, label=label)
    ax.set(xlabel=f"fitted quantile of {name}", ylabel=f"observed {name}", ylim=limits)
    add_legend(ax)
    return ax
