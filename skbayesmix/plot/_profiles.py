"""What each component is like in each column."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_flag
from skbayesmix._estimators.base import BaseMixture, result_of
from skbayesmix._estimators.search import best_mixture
from skbayesmix._results.result import Result
from skbayesmix._results.summary import make_labels_unique
from skbayesmix._typing import Array
from skbayesmix.plot._common import (
    MOST_STYLES,
    add_legend,
    as_text,
    axes_or_new,
    component_label,
    entry_labels,
    interval_tails,
    parameter_name,
    simulated_rows,
    style,
)

_MOST_COLUMNS = 30  # of lines; twice as many levels fit, as their lines are short
_LONGEST_LEVEL_LABELS = 40  # characters in all, before they are slanted
_UNLIKE_UNITS = 5.0  # the ratio of all columns' range to the narrowest one's
_AXIS_NAMES = {
    "probabilities": "probability",
    "degrees_of_freedom": "degrees of freedom",
    "coef": "log odds against component 0",
    "alpha": "alpha",
    "beta": "beta",
}


def _axis_name(result: Result, name: str) -> str:
    """Return the label of the axis on which a parameter is drawn."""
    if name == "means" and result.means_are_probabilities:
        return "probability of a one"
    return _AXIS_NAMES.get(name, name.removesuffix("s").replace("_", " "))


def _entries_shown(result: Result, name: str) -> tuple[slice, Array]:
    """Return a parameter's entries to draw, and the places where a line breaks between columns.

    If all categorical columns have two levels, only the second level of each is drawn.
    """
    no_breaks = np.zeros(0, dtype=int)
    schema = result.encoder.schema
    if name != "probabilities" or schema is None:
        return slice(None), no_breaks
    n_levels = [len(levels) for j, levels in schema.levels.items() if j not in schema.covariates]
    if set(n_levels) == {2}:
        return slice(1, None, 2), no_breaks
    return slice(None), np.cumsum(n_levels, dtype=int)[:-1]


def _standardisation(
    mixture: BaseMixture, name: str, standardize: bool | None
) -> tuple[Array, Array] | None:
    """Return the median and the spread of each entry's column, or None to keep the data's units.

    By default the units are kept if the columns are all shares, or have similar ranges.
    """
    result = result_of(mixture)
    has_units = name in ("means", "locations") and not result.means_are_probabilities
    if standardize is not None and not check_flag("standardize", standardize):
        return None
    if not has_units:
        if standardize:
            raise ValueError(f"standardize=True needs means or locations; got {name!r}.")
        return None
    features = make_labels_unique(result.encoder.columns.as_text())
    positions = {label: j for j, label in enumerate(features)}
    rows = simulated_rows(mixture)[:, [positions[label] for label in entry_labels(result, name)]]
    lower, median, upper = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    are_shares = rows.min() >= 0 and rows.max() <= 1
    are_alike = upper.max() - lower.min() < _UNLIKE_UNITS * (upper - lower).min()
    if standardize is None and (are_shares or are_alike):
        return None
    spreads = np.maximum((upper - lower) / 2, np.abs(rows - median).mean(axis=0))
    return median, np.where(spreads > 0, spreads, 1.0)


def _name_columns(ax: Any, names: list[str], max_names: int) -> None:
    """Label the x axis with each entry's name, slanted if need be, unless there are too many."""
    if len(names) > max_names:
        ax.set_xlabel("column")
        return
    slanted: dict[str, Any] = {}
    if len(names) > _MOST_COLUMNS // 2:
        slanted = {"rotation": 90, "fontsize": "x-small"}
    elif sum(map(len, names)) > _LONGEST_LEVEL_LABELS:
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **slanted)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _draw_lines(
    ax: Any, labels: list[str], values: Array, bounds: Array | None, breaks: Array, are_few: bool
) -> None:
    """Draw a line through each component's values (n_components, n_entries), with any intervals.

    ``bounds`` has the shape (2, n_components, n_entries). A few entries get error bars, and the
    components are shifted apart. Many entries get a band.
    """
    n_components, n_entries = values.shape
    total_shift = min(0.1 * n_components, 0.6) if are_few else 0.0
    for k, profile in enumerate(values):
        x = np.arange(n_entries) + total_shift * ((k + 0.5) / n_components - 0.5)
        line = (np.insert(x, breaks, np.nan), np.insert(profile, breaks, np.nan))
        marks = {"markersize": 4.5, "markevery": None if are_few else 0.1}
        ax.plot(*line, linewidth=1, label=labels[k], **style(k), **marks)
        colour = style(k)["color"]
        if bounds is not None and are_few:
            ax.vlines(x, *bounds[:, k], color=colour, linewidth=1.5, alpha=0.6)
        elif bounds is not None:
            ax.fill_between(x, *bounds[:, k], color=colour, alpha=0.2, linewidth=0)
    add_legend(ax, above=True)


def _draw_heat_map(ax: Any, labels: list[str], values: Array, axis_name: str) -> None:
    """Draw values (n_components, n_entries) as colours, with a labelled row for each component."""
    limits = {"vmin": 0, "vmax": 1} if axis_name.startswith("probability") else {}
    image = ax.imshow(values, aspect="auto", cmap="cividis", interpolation="none", **limits)
    ax.figure.colorbar(image, ax=ax, label=axis_name)
    if len(labels) <= _MOST_COLUMNS:
        ax.set_yticks(range(len(labels)), labels, fontsize="small")
    else:
        ax.set_ylabel("component")


def components(
    model: Any,
    parameter: str | None = None,
    *,
    kind: str = "auto",
    standardize: bool | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each component's profile across the columns.

    Parameters
    ----------
    model : mixture or ComponentSearch
        A fitted mixture.
    parameter : str, optional
        A parameter with a value for each component and column. By default the means, locations or
        probabilities. If all categorical columns have two levels, only the second is drawn.
    kind : {"auto", "lines", "heatmap"}, default="auto"
        Lines have credible intervals. "auto" takes a heat map for over 30 columns, 60 levels or 13
        components.
    standardize : bool, optional
        Whether to measure means or locations from each column's median, in its spread: about one
        sd. By default, if the columns' units are too unlike to share an axis.
    level : float, default=0.95
        The probability of the intervals. A point estimate has none.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = best_mixture(model)
    result = result_of(mixture)
    tails = interval_tails(level)
    name = parameter_name(parameter, list(result.estimates))
    kind = check_choice("kind", kind, ["auto", "lines", "heatmap"])
    if result.estimates[name].ndim != 2:
        raise ValueError(
            f"parameter={name!r} has no value per component and column. Use plot.trace."
        )
    shown, breaks = _entries_shown(result, name)
    entry_names = as_text(entry_labels(result, name))[shown]
    values = result.estimates[name][:, shown]
    are_few = len(entry_names) <= (2 * _MOST_COLUMNS if breaks.size else _MOST_COLUMNS)
    suits_lines = are_few and len(values) <= MOST_STYLES
    is_heat_map = kind == "heatmap" or (kind == "auto" and not suits_lines)

    bounds = None
    if result.posterior is not None and not is_heat_map:
        draws = result.posterior.draws[name][result.posterior.best_chains][..., shown]
        bounds = np.quantile(draws, tails, axis=(0, 1))
    axis_name = _axis_name(result, name)
    standardisation = _standardisation(mixture, name, standardize)
    if standardisation is not None:
        medians, spreads = standardisation
        values = (values - medians) / spreads
        bounds = None if bounds is None else (bounds - medians) / spreads
        axis_name = f"standardised {axis_name}"

    ax = axes_or_new(ax, is_wide=len(entry_names) > _MOST_COLUMNS)
    labels = [component_label(result, k) for k in range(len(values))]
    if is_heat_map:
        _draw_heat_map(ax, labels, values, axis_name)
    else:
        _draw_lines(ax, labels, values, bounds, breaks, are_few)
        ax.set_ylabel(axis_name)
    _name_columns(ax, entry_names, 2 * _MOST_COLUMNS if are_few or is_heat_map else 0)
    return ax
