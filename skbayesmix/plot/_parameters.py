"""Pictures of the draws, and of the number of components."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skbayesmix.plot._common import (
    add_legend,
    as_text,
    axes_or_new,
    best_result,
    entry_labels,
    entry_position,
    parameter_name,
    style,
)

_EDGE_NAMES = ("low edge", "high edge")
_DECISIVE = 10.0  # a difference of deviances; the axis is linear up to there, and then logarithmic
_MOST_TICKS = 20


def trace(
    model: Any, parameter: str | None = None, *, feature: int | str = 0, ax: Any = None
) -> Any:
    """Draw a parameter's draws, chain after chain, in a colour for each component.

    Chains that have converged look alike, with no drift and no steps.

    Parameters
    ----------
    model : mixture or ComponentSearch
        A mixture fitted by MCMC.
    parameter : str, optional
        A key of ``posterior_``. By default the means, locations or probabilities.
    feature : int or str, default=0
        The column; for a table, any entry of ``parameter_labels_``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = best_result(model)
    if result.posterior is None:
        raise ValueError("A trace needs a posterior. Fit with algorithm='mcmc'.")
    name = parameter_name(parameter, list(result.posterior.draws))
    draws = result.posterior.draws[name]
    label = name
    if name not in ("weights", "null_share"):
        entry = entry_position(result, name, feature)
        draws = draws[..., entry]
        label = f"{name} of {as_text(entry_labels(result, name))[entry]}"
    ax = axes_or_new(ax)
    n_chains, length = draws.shape[:2]
    for k, values in enumerate(draws.reshape(n_chains * length, -1).T):
        legend = _EDGE_NAMES[k] if name == "edge_masses" else f"component {k}"
        ax.plot(
            values,
            color=style(k)["color"],
            linewidth=0.4,
            label=legend if draws.ndim == 3 else None,
        )
    for chain in range(1, n_chains):
        ax.axvline(chain * length, color="black", linewidth=0.8)
    ax.set_xticks((np.arange(n_chains) + 0.5) * length, [str(c) for c in range(n_chains)])
    ax.set(xlabel=f"chain ({length} draws each)", ylabel=label, xlim=(0, n_chains * length))
    add_legend(ax, above=True)
    return ax


def _draw_differences(ax: Any, results: dict[str, Any]) -> None:
    """Draw by how much each candidate of a search is worse than the best."""
    (name,) = results.keys() - {"n_components", "converged", "rank"}
    numbers = results["n_components"]
    is_evidence = name == "evidence"
    gaps = np.abs(results[name] - results[name][results["rank"] == 1])
    ax.plot(numbers, gaps, "o-", color="black", linewidth=1, markersize=5)
    failed = ~results["converged"]
    if failed.any():
        ax.plot(numbers[failed], gaps[failed], "kX", mfc="white", ms=9, label="not converged")
    if numbers.size <= _MOST_TICKS:
        for number, gap in zip(numbers, gaps, strict=True):
            n_decimals = 1 if gap < _DECISIVE else 0
            text = f"{gap:,.{n_decimals}f}" if gap else "best"
            offset = (0, 8 if gap else -13)
            place = {"textcoords": "offset points", "ha": "center", "size": "small"}
            ax.annotate(text, (number, gap), offset, bbox={"color": "white", "pad": 0}, **place)
    linear = _DECISIVE / 2 if is_evidence else _DECISIVE
    ax.set_yscale("symlog", linthresh=linear)
    top = max(2 * np.max(gaps, initial=0, where=np.isfinite(gaps)), linear)
    ticks = np.r_[0, linear / 2, linear * 10.0 ** np.arange(1 + np.log10(top / linear))]
    ax.set_yticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.set_ylim(-0.25 * linear, top)
    ax.set_ylabel(
        "log evidence below the best" if is_evidence else f"{name.upper()} above the best"
    )
    add_legend(ax)


def n_components(model: Any, *, ax: Any = None) -> Any:
    """Draw the posterior of the number of components, or a search's criterion against it.

    A criterion is drawn as its difference from the best, on an axis that is linear for the small
    differences that decide the choice, and logarithmic above them.

    Parameters
    ----------
    model : mixture or ComponentSearch
        A mixture fitted with ``n_components="auto"``, or a fitted search.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_is_fitted(model)
    if not hasattr(model, "results_") and not hasattr(model, "n_components_posterior_"):
        raise ValueError(
            "This mixture has a fixed number of components. Fit with n_components='auto', or pass "
            "a ComponentSearch."
        )
    ax = axes_or_new(ax)
    if hasattr(model, "results_"):
        numbers = model.results_["n_components"]
        _draw_differences(ax, model.results_)
    else:
        probabilities = model.n_components_posterior_
        numbers = np.arange(max(1, np.flatnonzero(probabilities)[0] - 2), probabilities.size)
        ax.bar(
            numbers,
            probabilities[numbers],
            color=np.where(numbers == model.n_components_, "0.2", "0.65"),
        )
        ax.set_ylabel("posterior probability")
    has_null = best_result(model).has_null
    ax.set_xlabel(f"number of {'alternatives' if has_null else 'components'}")
    ax.set_xticks(numbers[:: 1 + numbers.size // _MOST_TICKS])
    return ax
