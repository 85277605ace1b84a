"""What each component is like in each column."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_flag
from skbayesmix._data.inputs import feature_names
from skbayesmix._typing import Array
from skbayesmix.plot._common import (
    MOST_STYLES,
    add_legend,
    as_text,
    axes_or_new,
    best_mixture,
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


def _axis_name(mixture: Any, name: str) -> str:
    if name == "means" and mixture._has_shares:
        return "probability of a one"
    return _AXIS_NAMES.get(name, name.removesuffix("s").replace("_", " "))


def _shown(mixture: Any, name: str) -> tuple[slice, Array]:
    """Return the entries to draw, and where a line is broken: between two columns' levels.

    Of yes/no items, one level says it all.
    """
    no_breaks = np.zeros(0, dtype=int)
    if name != "probabilities":
        return slice(None), no_breaks
    schema = mixture._schema()
    sizes = [len(levels) for j, levels in schema.levels.items() if j not in schema.covariates]
    if set(sizes) == {2}:
        return slice(1, None, 2), no_breaks
    return slice(None), np.cumsum(sizes, dtype=int)[:-1]


def _units(mixture: Any, name: str, standardize: bool | None) -> tuple[Array, Array] | None:
    """Return the median and the spread of each entry's column, if they are to be taken out."""
    has_units = name in ("means", "locations") and not mixture._has_shares
    if standardize is not None and not check_flag("standardize", standardize):
        return None
    if not has_units:
        if standardize:
            raise ValueError(f"standardize=True needs means or locations; got {name!r}.")
        return None
    places = {label: j for j, label in enumerate(feature_names(mixture))}
    rows = simulated_rows(mixture)[:, [places[label] for label in entry_labels(mixture, name)]]
    lower, median, upper = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    are_shares = rows.min() >= 0 and rows.max() <= 1
    are_alike = upper.max() - lower.min() < _UNLIKE_UNITS * (upper - lower).min()
    if standardize is None and (are_shares or are_alike):
        return None
    spreads = np.maximum((upper - lower) / 2, np.abs(rows - median).mean(axis=0))
    return median, np.where(spreads > 0, spreads, 1.0)


def _name_columns(ax: Any, names: list[str], most: int) -> None:
    if len(names) > most:
        ax.set_xlabel("column")
        return
    slanted: dict[str, Any] = {}
    if len(names) > _MOST_COLUMNS // 2:
        slanted = {"rotation": 90, "fontsize": "x-small"}
    elif sum(map(len, names)) > _LONGEST_LEVEL_LABELS:
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **slanted)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _lines(
    ax: Any, labels: list[str], values: Array, bounds: Any, breaks: Array, few: bool
) -> None:
    places, dodge = np.arange(values.shape[1]), few * min(0.1 * len(values), 0.6)
    for k, profile in enumerate(values):
        x, own = places + dodge * ((k + 0.5) / len(values) - 0.5), style(k)
        line = (np.insert(each, breaks, np.nan) for each in (x, profile))
        marks = {"markersize": 4.5, "markevery": None if few else 0.1}
        ax.plot(*line, linewidth=1, label=labels[k], **own, **marks)
        if bounds is not None and few:
            ax.vlines(x, *bounds[:, k], color=own["color"], linewidth=1.5, alpha=0.6)
        elif bounds is not None:
            ax.fill_between(x, *bounds[:, k], color=own["color"], alpha=0.2, linewidth=0)
    add_legend(ax, above=True)


def _heat_map(ax: Any, labels: list[str], values: Array, name: str) -> None:
    limits = {"vmin": 0, "vmax": 1} if name.startswith("probability") else {}
    image = ax.imshow(values, aspect="auto", cmap="cividis", interpolation="none", **limits)
    ax.figure.colorbar(image, ax=ax, label=name)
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
    mixture, tails = best_mixture(model), interval_tails(level)
    name, kind = (
        parameter_name(mixture, parameter),
        check_choice("kind", kind, ["auto", "lines", "heatmap"]),
    )
    values, bounds, axis = getattr(mixture, f"{name}_"), None, _axis_name(mixture, name)
    if values.ndim != 2:
        raise ValueError(
            f"parameter={name!r} has no value per component and column. Use plot.trace."
        )
    shown, breaks = _shown(mixture, name)
    names, values = as_text(entry_labels(mixture, name))[shown], values[:, shown]
    few = len(names) <= _MOST_COLUMNS * (2 if breaks.size else 1)
    is_map = kind == "heatmap" or (kind == "auto" and not (few and len(values) <= MOST_STYLES))
    if hasattr(mixture, "posterior_") and not is_map:
        draws = mixture.posterior_[name][mixture.best_chains_][..., shown]
        bounds = np.quantile(draws, tails, axis=(0, 1))
    if (units := _units(mixture, name, standardize)) is not None:
        values, axis = (values - units[0]) / units[1], f"standardised {axis}"
        bounds = None if bounds is None else (bounds - units[0]) / units[1]
    ax = axes_or_new(ax, is_wide=len(names) > _MOST_COLUMNS)
    labels = [component_label(mixture, k) for k in range(len(values))]
    if is_map:
        _heat_map(ax, labels, values, axis)
    else:
        _lines(ax, labels, values, bounds, breaks, few)
        ax.set_ylabel(axis)
    _name_columns(ax, names, 2 * _MOST_COLUMNS if few or is_map else 0)
    return ax
