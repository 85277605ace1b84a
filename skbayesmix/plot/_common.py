"""What all pictures need."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skbayesmix._checks import check_choice, check_number
from skbayesmix._data.inputs import feature_names
from skbayesmix._extras import require
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings

# Each component differs from the others in its marker too, and from its neighbours in its dashes
# and lightness, so that a picture reads in greyscale.
_COLOURS: tuple[str, ...] = (
    "#1f4e9c",
    "#e69f00",
    "#117733",
    "#cc79a7",
    "#882255",
    "#56b4e9",
    "#7a5c00",
)
_COLOURS += ("#44aa99", "#332288", "#d55e00", "#555555", "#99aa33", "#aa4499")
_MARKERS = "os^DvP*X<h>pd"
_DASHES = ("-", "--", "-.", ":")
MOST_STYLES = len(_MARKERS)
_MOST_IN_LEGEND = MOST_STYLES + 5  # with the data, the mixture, its band and two point masses
_MOST_ABOVE = 6  # a legend's entries; two more fit inside the axes
_WIDENING = 1.5
_PARAMETERS: tuple[str, ...] = ("means", "locations", "probabilities", "weights", "scales")
_PARAMETERS += ("shapes", "concentrations", "alpha", "beta")


def axes_or_new(ax: Any, is_wide: bool = False) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "Plotting", "plot")
    size = np.multiply(pyplot.rcParams["figure.figsize"], [_WIDENING if is_wide else 1, 1])
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def best_mixture(model: Any) -> Any:
    """Return a fitted mixture itself, or a search's winner."""
    check_is_fitted(model)
    return getattr(model, "best_estimator_", model)


def as_text(names: list[str]) -> list[str]:
    """Keep the dollar signs in names from being read as mathematics."""
    return [name.replace("$", r"\$") for name in names]


def column_labels(mixture: Any) -> list[str]:
    """Return the columns' names, as text."""
    return as_text(feature_names(mixture))


def entry_labels(mixture: Any, parameter: str) -> list[str]:
    """Return what the entries of a parameter's last axis are."""
    if hasattr(mixture, "parameter_labels_"):
        return list(mixture.parameter_labels_[parameter])
    return [*feature_names(mixture), "common"][: getattr(mixture, f"{parameter}_").shape[-1]]


def entry_position(mixture: Any, parameter: str, feature: int | str) -> int:
    """Return the position of an entry that is given by its own, its label or its column's name."""
    labels = entry_labels(mixture, parameter)
    if isinstance(feature, Integral) and 0 <= feature < len(labels):
        return int(feature)
    own = [j for j, label in enumerate(labels) if label.startswith(f"{feature}=")]
    if feature in labels or (own and isinstance(feature, str)):
        return labels.index(feature) if feature in labels else own[0]
    raise ValueError(
        f"feature must be a column's name or be below {len(labels)}; got {feature!r}. The entries "
        f"of {parameter} begin with {labels[:3]}."
    )


def column_position(mixture: Any, feature: int | str) -> int:
    """Return the position of a column given by position or name."""
    names = feature_names(mixture)
    if isinstance(feature, Integral) and 0 <= feature < len(names):
        return int(feature)
    if feature in names:
        return names.index(feature)
    raise ValueError(f"feature must be a column's name or be below {len(names)}; got {feature!r}.")


def interval_tails(level: float) -> list[float]:
    """Return the two quantiles of a central interval."""
    level = check_number("level", level, 0, 1)
    return [(1 - level) / 2, (1 + level) / 2]


def parameter_name(mixture: Any, parameter: str | None, more: Collection[str] = ()) -> str:
    """Return a parameter that the mixture has, by default its components' centres."""
    names = [name for name in _PARAMETERS if hasattr(mixture, f"{name}_")]
    names += [
        name for name in [*more, *getattr(mixture, "parameter_labels_", ())] if name not in names
    ]
    if parameter is None:
        return names[0]
    return check_choice("parameter", str(parameter).removesuffix("_"), names)


def numeric_columns(mixture: Any, feature: int | str | None) -> list[int]:
    """Return the one that is asked for, or else all the columns that have a density."""
    if not hasattr(mixture, "component_densities"):
        raise TypeError(f"{type(mixture).__name__} has no density to draw. Use plot.components.")
    schema = mixture._schema() if hasattr(mixture, "families_") else None
    others = {*schema.levels, *schema.covariates} if schema else set()
    others |= set(mixture._empty_columns().tolist())
    asked = (
        range(mixture.n_features_in_) if feature is None else [column_position(mixture, feature)]
    )
    if not (columns := [j for j in asked if j not in others]):
        raise TypeError(
            "Levels, covariates and empty columns have no density. Use plot.components."
        )
    return columns


def resolution_of(mixture: Any, column: int) -> float:
    """Return the width of a column's cells, or zero."""
    return float(mixture.resolution_[column]) if hasattr(mixture, "resolution_") else 0.0


def simulated_rows(mixture: Any) -> Array:
    """Return rows, as numbers, that stand in for the data where none is given."""
    with holding_warnings():
        return mixture._check_new_rows(mixture.sample(2000, random_state=0)[0])


def observed_rows(
    mixture: Any, X: Any, sample_weight: Any, columns: list[int]
) -> tuple[Array, Array]:
    """Return those columns of the rows that have them all, and the rows' positive weights."""
    with holding_warnings():
        table = mixture._read_table(X, reset=False)
        rows = mixture._check_new_rows(table)[:, columns]
    weights = mixture._read_weights(table, sample_weight)[0]
    if not (seen := ~np.isnan(rows).any(axis=1) & (weights > 0)).any():
        raise ValueError("X has no observed value to show. Pass other rows.")
    return rows[seen], weights[seen]


def style(k: int) -> dict[str, Any]:
    """Return the colour, the dashes and the marker of a component's line."""
    own = {"color": _COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {name: choices[k % len(choices)] for name, choices in own.items()}


def component_label(mixture: Any, k: int) -> str:
    """Return a component's name and weight."""
    name, weight = "null" if mixture._has_null and k == 0 else f"component {k}", mixture.weights_[k]
    return f"{name} ({weight:.{int(not 0.01 <= weight <= 0.99)}%})"


def add_legend(ax: Any, above: bool = False) -> None:
    """Add a legend, unless it would be too long. A long one stands beside the axes."""
    size, place = len(ax.get_legend_handles_labels()[0]), {}
    if size > _MOST_ABOVE + 2 * (not above):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "labelspacing": 0.3}
    elif above:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
    if 0 < size <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small", columnspacing=1, handlelength=2.4, **place)
