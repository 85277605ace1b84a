"""One column's histogram, point masses and fitted curves."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from skbayesmix._data.inputs import feature_names
from skbayesmix._estimators.continuous import column_distribution
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array
from skbayesmix.plot._common import add_legend, component_label, entry_labels, resolution_of, style

_N_POINTS, _N_DRAWS = 400, 200
_LEVELS = expit(np.linspace(-7, 7, 15))  # of each component's quantiles, which place more points
_LOWER, _MEDIAN, _UPPER = 6, 7, 8  # among them, about the quartiles
_SUBDIVISIONS = 5
_NARROW, _SPIKE = 20, 1.5  # in steps of the even grid: a component's width, between those quartiles
_CLEARANCE = 4  # steps, around an edge or a spike, in which a curve may leave the picture
_LEAST_SHOWN = 0.005  # the weight of a component that the view is widened for
_DECADES_SHOWN = 6  # of a logarithmic height, without data


def view_of(values: Array, weights: Array, with_outliers: bool = False) -> tuple[float, float]:
    """Return the range to show: all the values, less far outliers."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order])
    low, lower, upper, high = values[order][
        np.searchsorted(shares, shares[-1] * np.array([1e-12, 0.03, 0.97, 1 - 1e-12]))
    ]
    reach = high - low if with_outliers else 0.75 * (upper - lower) or high - low
    low, high = max(low, lower - reach), min(high, upper + reach)
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def even_grid(view: tuple[float, float], support: Array, size: int) -> Array:
    """Return the midpoints of bins over the padded view, within a support."""
    low, high = np.clip(np.add(view, 0.04 * (view[1] - view[0]) * np.array([-1, 1])), *support)
    return low + (high - low) * (np.arange(size) + 0.5) / size


def support_of(mixture: Any, column: int) -> Array:
    """Return the two ends of a column's support."""
    return (
        mixture.support_[:, column] if hasattr(mixture, "support_") else np.array([-np.inf, np.inf])
    )


class Scales(NamedTuple):
    """Which axes are logarithmic. *Places* are even along the horizontal one."""

    has_log_x: bool
    has_log_y: bool

    def places(self, x: Array) -> Array:
        """Return those of some values: minus infinity for any that have no log."""
        with np.errstate(divide="ignore"):
            return np.log10(np.maximum(x, 0.0)) if self.has_log_x else x

    def values(self, places: Array) -> Array:
        """Invert that."""
        return np.maximum(10.0**places, TINY) if self.has_log_x else places


def _bin_edges(places: Array, total: float, view: tuple[float, float]) -> Array:
    """Return edges that hold equally many steps of rounded data, which would otherwise alias."""
    width = (view[1] - view[0]) / np.clip(2.5 * total ** (1 / 3), 10, 100)
    gaps = np.diff(np.unique(places))
    step = np.median(gaps) if gaps.size else 0.0
    if step > 0 and np.allclose(gaps / step, np.rint(gaps / step), atol=1e-3):
        width, first = step * max(1, round(width / step)), places.min()
        return np.arange(
            first + step * (np.floor((view[0] - first) / step) - 0.5), view[1] + width, width
        )
    return np.linspace(*view, round((view[1] - view[0]) / width) + 1)


def _point_masses(mixture: Any, column: int) -> dict[float, float]:
    """Return the mass on each edge that has one."""
    labels = entry_labels(mixture, "edge_masses") if hasattr(mixture, "edge_masses_") else []
    if (name := feature_names(mixture)[column]) not in labels:
        return {}
    masses = mixture.edge_masses_[:, labels.index(name)]
    pairs = zip(mixture.support_[:, column], masses, strict=True)
    return {edge: mass for edge, mass in pairs if mass > 0}


class Picture:
    """The picture of one column, whose values and weights set the view."""

    def __init__(
        self, mixture: Any, column: int, values: Array, weights: Array, scales: Scales
    ) -> None:
        self.mixture, self.column, self.scales = mixture, column, scales
        self.values, self.weights, self.masses = values, weights, _point_masses(mixture, column)
        law = column_distribution(mixture, column, mixture._component_draws, _N_DRAWS)
        # (n_draws, n_components, n_levels); a constant column's components are all alike.
        quantiles = scales.places(law.of_each_component(_LEVELS)) + np.zeros(
            (mixture.weights_.size, 1)
        )
        self.medians = quantiles[..., _MEDIAN]
        self.quantiles = np.quantile(quantiles, 0.5, axis=0, method="nearest")
        places = scales.places(values)
        if not (has_place := np.isfinite(places)).any():
            raise ValueError("A logarithmic x axis needs positive values, and there are none.")
        centres = self.quantiles[(mixture.weights_ > _LEAST_SHOWN) & ~mixture._empty, _MEDIAN]
        ends = np.r_[
            view_of(places[has_place], weights[has_place], any(scales)),
            centres[np.isfinite(centres)],
        ]
        if scales.has_log_x and (step := resolution_of(mixture, column)):
            ends = np.maximum(ends, min(np.log10(step / 2), ends.max() - 1))  # less stands for zero
        self.view = ends.min(), ends.max()
        self.even = even_grid(self.view, scales.places(support_of(mixture, column)), _N_POINTS)
        self.step = self.even[1] - self.even[0]
        with np.errstate(invalid="ignore"):
            self.widths = (self.quantiles[:, _UPPER] - self.quantiles[:, _LOWER]) / self.step
        self.are_spikes = self.widths < _SPIKE

    def _is_beside_spike(self, places: Array, reach: float) -> Array:
        distances = np.abs(places[:, None] - self.quantiles[self.are_spikes, _MEDIAN])
        return np.asarray((distances <= reach).any(axis=1))

    def _grid(self) -> Array:
        """Return even places, and more within each narrow component and on each draw's spike."""
        between = np.linspace(0, _LEVELS.size - 1, _SUBDIVISIONS * (_LEVELS.size - 1) + 1)
        narrow = self.quantiles[(self.widths < _NARROW) & np.isfinite(self.quantiles).all(axis=1)]
        more = [np.interp(between, np.arange(_LEVELS.size), own) for own in narrow]
        places = np.unique(
            np.concatenate([self.even, *more, self.medians[:, self.are_spikes].ravel()])
        )
        return places[
            (places > self.even[0] - self.step / 2) & (places < self.even[-1] + self.step / 2)
        ]

    def histogram(self, ax: Any) -> Array:
        """Draw bars of all rows but those of the point masses; return those that hold no spike."""
        weights, total, places = (
            self.weights.copy(),
            self.weights.sum(),
            self.scales.places(self.values),
        )
        for edge, mass in self.masses.items():
            if on_edge := weights[self.values == edge].sum():
                weights[self.values == edge] *= max(1 - mass * total / on_edge, 0.0)
        has_place = np.isfinite(places)
        edges = _bin_edges(places[has_place], total, self.view)
        heights = (
            np.histogram(places[has_place], edges, weights=weights[has_place])[0]
            / total
            / np.diff(edges)
        )
        ax.stairs(heights, self.scales.values(edges), fill=True, color="0.85", label="data")
        width = edges[1] - edges[0]
        return heights[~self._is_beside_spike(edges[:-1] + width / 2, 0.51 * width)]

    def curves(self, ax: Any, tails: list[float]) -> tuple[Array, Array]:
        """Draw them. Return the band's top away from edges and spikes, and the peaks."""
        places = self._grid()
        x = self.scales.values(places)
        parts = self.mixture.component_densities(x, self.column, _N_DRAWS)
        parts = parts * (np.log(10) * x if self.scales.has_log_x else 1.0)
        parts = np.minimum(parts, 1 / TINY)  # it can be infinite on an edge
        sums, means = parts.sum(axis=1), parts.mean(axis=0)
        band = np.quantile(sums, tails, axis=0)
        if len(sums) > 1:
            label = f"{tails[1] - tails[0]:.0%} band"
            ax.fill_between(x, *band, color="slateblue", alpha=0.3, linewidth=0, label=label)
        ax.plot(x, sums.mean(axis=0), color="black", linewidth=1.8, label="mixture")
        for k, part in enumerate(means if len(means) > 1 else []):
            label = component_label(self.mixture, k)
            marks = {"markevery": [int(part.argmax())], "markersize": 5}
            ax.plot(x, part, linewidth=1.2, label=label, **style(k), **marks)
        is_clear = (places > self.even[_CLEARANCE]) & (places < self.even[-1 - _CLEARANCE])
        is_clear &= ~self._is_beside_spike(places, _CLEARANCE * self.step)
        return band[1, is_clear], np.c_[x[means.argmax(axis=1)], means.max(axis=1)]

    def stems(self, ax: Any) -> None:
        """Mark each point mass. It has no density, so its height is its share of the axes'."""
        for edge, mass in self.masses.items():
            own = {"color": "crimson", "marker": "o", "markevery": [1], "clip_on": False}
            has_place = edge > 0 or not self.scales.has_log_x
            own["transform"] = ax.get_xaxis_transform() if has_place else ax.transAxes
            x = edge if has_place else 0.0
            ax.plot([x, x], [0, mass], label=f"mass of {mass:.2g} at {edge:g}", **own)

    def draw(self, ax: Any, tails: list[float], with_data: bool) -> None:
        """Draw all of it."""
        ax.set_xscale("log" if self.scales.has_log_x else "linear")
        bars = self.histogram(ax) if with_data else np.zeros(0)
        band, peaks = self.curves(ax, tails)
        # A spike, or a density that is infinite on an edge, must not flatten all the rest.
        has_others = self.mixture.weights_[~self.are_spikes].sum() > _LEAST_SHOWN
        top = max(bars.max(initial=0), band.max(initial=0)) * has_others
        top = top or min(peaks[:, 1].max(), 1 / self.step) or 1.0
        if self.scales.has_log_y:
            least = bars[bars > 0].min(initial=top) if with_data else top / 10**_DECADES_SHOWN
            ax.set(yscale="log", ylim=(least / 30, 3 * top))
        else:
            ax.set_ylim(0, 1.08 * top)
        for k in np.flatnonzero(self.are_spikes & (peaks[:, 1] > ax.get_ylim()[1])).tolist():
            mark = style(k) | {"linestyle": "none", "clip_on": False, "markersize": 7}
            ax.plot(peaks[k, 0], 1, transform=ax.get_xaxis_transform(), **mark)
        self.stems(ax)
        ax.set_ylabel("density per decade" if self.scales.has_log_x else "density")
        add_legend(ax)
