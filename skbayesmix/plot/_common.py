"""What all pictures need: the fit's result, names of columns and parameters, and styles."""

from numbers import Integral
from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_number
from skbayesmix._estimators.base import BaseMixture, result_of
from skbayesmix._estimators.mixins import DistributionMixin
from skbayesmix._estimators.search import best_mixture
from skbayesmix._extras import require
from skbayesmix._results.result import Result
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings

# Each component differs from the others in its marker too, and from its neighbours in its dashes
# and lightness, so that a picture reads in greyscale.
_COLOURS = (
    "#1f4e9c",
    "#e69f00",
    "#117733",
    "#cc79a7",
    "#882255",
    "#56b4e9",
    "#7a5c00",
    "#44aa99",
    "#332288",
    "#d55e00",
    "#555555",
    "#99aa33",
    "#aa4499",
)
_MARKERS = "os^DvP*X<h>pd"
_DASHES = ("-", "--", "-.", ":")
MOST_STYLES = len(_MARKERS)
_MOST_IN_LEGEND = MOST_STYLES + 5  # with the data, the mixture, its band and two point masses
_MOST_ABOVE = 6  # the entries of a legend above the axes
_MOST_INSIDE = 8  # the entries of a legend inside the axes
_WIDENING = 1.5  # of a figure that shows many columns
_SIMULATED_ROWS = 2000
_DEFAULT_PARAMETERS = ("means", "locations", "probabilities", "weights")  # the first that a fit has


def axes_or_new(ax: Any, is_wide: bool = False) -> Any:
    """Return ``ax``, or the axes of a new figure if ``ax`` is None."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "Plotting", "plot")
    size = np.multiply(pyplot.rcParams["figure.figsize"], [_WIDENING if is_wide else 1, 1])
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def best_result(model: Any) -> Result:
    """Return the result of a fitted mixture, or that of a fitted search's winner."""
    return result_of(best_mixture(model))


def as_text(names: list[str]) -> list[str]:
    """Return names with their dollar signs escaped, which matplotlib would read as mathematics."""
    return [name.replace("$", r"\$") for name in names]


def column_labels(result: Result) -> list[str]:
    """Return the columns' names as text for a picture."""
    return as_text(result.encoder.columns.as_text())


def entry_labels(result: Result, parameter: str) -> list[str]:
    """Return what the entries of a reported parameter's last axis are."""
    return result.layout.axes()[parameter].labels


def entry_position(result: Result, parameter: str, feature: int | str) -> int:
    """Return the place of a parameter's entry that is given by place, label or column's name.

    The name of a categorical column gives the entry of its first level.
    """
    labels = entry_labels(result, parameter)
    if isinstance(feature, Integral) and 0 <= feature < len(labels):
        return int(feature)
    if feature in labels:
        return labels.index(feature)
    of_levels = [place for place, label in enumerate(labels) if label.startswith(f"{feature}=")]
    if of_levels and isinstance(feature, str):
        return of_levels[0]
    raise ValueError(
        f"feature must be a column's name or be below {len(labels)}; got {feature!r}. The entries "
        f"of {parameter} begin with {labels[:3]}."
    )


def column_position(result: Result, feature: int | str) -> int:
    """Return the position of a column that is given by position or by name."""
    names = result.encoder.columns.as_text()
    if isinstance(feature, Integral) and 0 <= feature < len(names):
        return int(feature)
    if feature in names:
        return names.index(feature)
    raise ValueError(f"feature must be a column's name or be below {len(names)}; got {feature!r}.")


def interval_tails(level: float) -> list[float]:
    """Return the levels of the two quantiles that bound a central interval of some probability."""
    level = check_number("level", level, 0, 1)
    return [(1 - level) / 2, (1 + level) / 2]


def parameter_name(parameter: str | None, available: list[str]) -> str:
    """Return a user's choice among the available parameters, by default the centres."""
    if parameter is None:
        return next(name for name in _DEFAULT_PARAMETERS if name in available)
    return check_choice("parameter", str(parameter).removesuffix("_"), available)


def numeric_columns(mixture: BaseMixture, feature: int | str | None) -> list[int]:
    """Return the position of the column that is asked for, or else of all that have a density."""
    if not isinstance(mixture, DistributionMixin):
        raise TypeError(f"{type(mixture).__name__} has no density to draw. Use plot.components.")
    result = result_of(mixture)
    without_density = set(result.encoder.empty_columns.tolist())
    schema = result.encoder.schema
    if schema is not None:
        without_density |= {*schema.levels, *schema.covariates}
    if feature is None:
        asked = list(range(result.encoder.columns.count))
    else:
        asked = [column_position(result, feature)]
    columns = [j for j in asked if j not in without_density]
    if not columns:
        raise TypeError(
            "Levels, covariates and empty columns have no density. Use plot.components."
        )
    return columns


def simulated_rows(mixture: BaseMixture) -> Array:
    """Return rows of a mixture as numbers (n_rows, n_features), which serve where no X is given."""
    with holding_warnings():
        rows = mixture.sample(_SIMULATED_ROWS, random_state=0)[0]
        return np.asarray(result_of(mixture).encoder.encode(rows).values)


def observed_rows(
    mixture: BaseMixture, X: Any, sample_weight: Any, columns: list[int]
) -> tuple[Array, Array]:
    """Return some columns of the rows of X that have all of them, and those rows' weights."""
    encoder = result_of(mixture).encoder
    with holding_warnings():
        table = encoder.read(X)
        rows = encoder.encode(table).values[:, columns]
    weights = encoder.read_weights(table, sample_weight, mixture.weight_type)[0]
    is_shown = ~np.isnan(rows).any(axis=1) & (weights > 0)
    if not is_shown.any():
        raise ValueError("X has no observed value to show. Pass other rows.")
    return rows[is_shown], weights[is_shown]


def style(k: int) -> dict[str, Any]:
    """Return the colour, the dashes and the marker of component k's line."""
    return {
        "color": _COLOURS[k % len(_COLOURS)],
        "linestyle": _DASHES[k % len(_DASHES)],
        "marker": _MARKERS[k % len(_MARKERS)],
    }


def component_label(result: Result, k: int) -> str:
    """Return component k's name and weight, with a decimal if the weight is near 0 or 1."""
    name = "null" if result.has_null and k == 0 else f"component {k}"
    weight = result.weights[k]
    n_decimals = 0 if 0.01 <= weight <= 0.99 else 1
    return f"{name} ({weight:.{n_decimals}%})"


def add_legend(ax: Any, above: bool = False) -> None:
    """Add a legend, unless it would be too long. A long one stands beside the axes."""
    n_entries = len(ax.get_legend_handles_labels()[0])
    place: dict[str, Any] = {}
    if n_entries > (_MOST_ABOVE if above else _MOST_INSIDE):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "labelspacing": 0.3}
    elif above:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
    if 0 < n_entries <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small", columnspacing=1, handlelength=2.4, **place)
