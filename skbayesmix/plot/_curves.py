"""One column's histogram, point masses and fitted curves."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from skbayesmix._numerics.special import TINY
from skbayesmix._results.marginal import column_distribution, weighted_component_densities
from skbayesmix._results.result import Result
from skbayesmix._typing import Array
from skbayesmix.plot._common import add_legend, component_label, style

_N_POINTS = 400  # of the even grid on which the curves are drawn
_N_DRAWS = 200
_LEVELS = expit(np.linspace(-7, 7, 15))  # of each component's quantiles, which place more points
# The places of the median and of about the quartiles among those levels.
_LOWER = 6
_MEDIAN = 7
_UPPER = 8
_SUBDIVISIONS = 5  # the points between two quantiles of a narrow component
# A component is narrow, or a spike, if its quartiles are fewer steps of the even grid apart.
_NARROW = 20
_SPIKE = 1.5
_CLEARANCE = 4  # steps, around an edge or a spike, in which a curve may leave the picture
_LEAST_SHOWN = 0.005  # the weight of a component that the view is widened for
_DECADES_SHOWN = 6  # of a logarithmic height, without data


def view_of(values: Array, weights: Array, with_outliers: bool = False) -> tuple[float, float]:
    """Return the range of weighted values to show, which leaves out far outliers by default."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    shares = np.array([1e-12, 0.03, 0.97, 1 - 1e-12])
    low, lower, upper, high = values[order][np.searchsorted(totals, totals[-1] * shares)]
    reach = high - low if with_outliers or upper == lower else 0.75 * (upper - lower)
    low = max(low, lower - reach)
    high = min(high, upper + reach)
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def even_grid(view: tuple[float, float], support: Array, size: int) -> Array:
    """Return the midpoints of ``size`` bins over a padded view, within a support."""
    low, high = np.clip(np.add(view, 0.04 * (view[1] - view[0]) * np.array([-1, 1])), *support)
    return low + (high - low) * (np.arange(size) + 0.5) / size


class Scales(NamedTuple):
    """Which axes are logarithmic. *Places* are the coordinates that are even along the x axis."""

    has_log_x: bool
    has_log_y: bool

    def places(self, x: Array) -> Array:
        """Return the places of some values, with minus infinity for any that have no logarithm."""
        with np.errstate(divide="ignore"):
            return np.log10(np.maximum(x, 0.0)) if self.has_log_x else x

    def values(self, places: Array) -> Array:
        """Return the values that lie at some places of the x axis."""
        return np.maximum(10.0**places, TINY) if self.has_log_x else places


def _bin_edges(places: Array, n_rows: float, view: tuple[float, float]) -> Array:
    """Return a histogram's edges. Each bin holds equally many steps of any rounded data."""
    low, high = view
    width = (high - low) / np.clip(2.5 * n_rows ** (1 / 3), 10, 100)
    gaps = np.diff(np.unique(places))
    step = np.median(gaps) if gaps.size else 0.0
    if step > 0 and np.allclose(gaps / step, np.rint(gaps / step), atol=1e-3):
        width = step * max(1, round(width / step))
        first_edge = places.min() + step * (np.floor((low - places.min()) / step) - 0.5)
        return np.arange(first_edge, high + width, width)
    return np.linspace(low, high, round((high - low) / width) + 1)


class Picture:
    """The picture of one column, whose values and weights set the view."""

    def __init__(
        self, result: Result, column: int, values: Array, weights: Array, scales: Scales
    ) -> None:
        self.result = result
        self.column = column
        self.values = values
        self.weights = weights
        self.scales = scales
        support = result.encoder.units.support[:, column]
        masses = result.edge_masses()[:, column]
        self.masses = {edge: mass for edge, mass in zip(support, masses, strict=True) if mass > 0}

        draws = result.prediction_draws.relabelled
        distribution = column_distribution(result, column, draws, _N_DRAWS)
        # (n_draws, n_components, n_levels); a constant column's components are all alike.
        quantiles = scales.places(distribution.quantiles_by_component(_LEVELS))
        quantiles = quantiles + np.zeros((result.weights.size, 1))
        self.medians = quantiles[..., _MEDIAN]
        self.quantiles = np.quantile(quantiles, 0.5, axis=0, method="nearest")
        self.view = self._choose_view()
        self.even = even_grid(self.view, scales.places(support), _N_POINTS)
        self.step = self.even[1] - self.even[0]
        with np.errstate(invalid="ignore"):
            self.widths = (self.quantiles[:, _UPPER] - self.quantiles[:, _LOWER]) / self.step
        self.are_spikes = self.widths < _SPIKE

    def _choose_view(self) -> tuple[float, float]:
        """Return the range of places that shows the data and each component that has weight."""
        places = self.scales.places(self.values)
        has_place = np.isfinite(places)
        if not has_place.any():
            raise ValueError("A logarithmic x axis needs positive values, and there are none.")
        is_shown = (self.result.weights > _LEAST_SHOWN) & ~self.result.is_empty
        centres = self.quantiles[is_shown, _MEDIAN]
        of_data = view_of(places[has_place], self.weights[has_place], any(self.scales))
        ends = np.r_[of_data, centres[np.isfinite(centres)]]
        resolution = self.result.encoder.units.resolution[self.column]
        if self.scales.has_log_x and resolution:  # less than half a step stands for zero
            ends = np.maximum(ends, min(np.log10(resolution / 2), ends.max() - 1))
        return ends.min(), ends.max()

    def _is_beside_spike(self, places: Array, reach: float) -> Array:
        """Mark the places within ``reach`` of a component that is too narrow to show its shape."""
        distances = np.abs(places[:, None] - self.quantiles[self.are_spikes, _MEDIAN])
        return np.asarray((distances <= reach).any(axis=1))

    def _grid(self) -> Array:
        """Return even places, and more within each narrow component and on each draw's spike."""
        between = np.linspace(0, _LEVELS.size - 1, _SUBDIVISIONS * (_LEVELS.size - 1) + 1)
        narrow = self.quantiles[(self.widths < _NARROW) & np.isfinite(self.quantiles).all(axis=1)]
        in_narrow = [np.interp(between, np.arange(_LEVELS.size), row) for row in narrow]
        on_spikes = self.medians[:, self.are_spikes].ravel()
        places = np.unique(np.concatenate([self.even, *in_narrow, on_spikes]))
        margin = self.step / 2
        return places[(places > self.even[0] - margin) & (places < self.even[-1] + margin)]

    def histogram(self, ax: Any) -> Array:
        """Draw the bars of all rows but those of the point masses.

        Return the heights of the bars that hold no spike.
        """
        weights = self.weights.copy()
        total = weights.sum()
        for edge, mass in self.masses.items():
            is_on_edge = self.values == edge
            if is_on_edge.any():
                weights[is_on_edge] *= max(1 - mass * total / weights[is_on_edge].sum(), 0.0)
        places = self.scales.places(self.values)
        has_place = np.isfinite(places)
        edges = _bin_edges(places[has_place], total, self.view)
        bin_weights = np.histogram(places[has_place], edges, weights=weights[has_place])[0]
        heights = bin_weights / total / np.diff(edges)
        ax.stairs(heights, self.scales.values(edges), fill=True, color="0.85", label="data")
        width = edges[1] - edges[0]
        return heights[~self._is_beside_spike(edges[:-1] + width / 2, 0.51 * width)]

    def curves(self, ax: Any, tails: list[float]) -> tuple[Array, Array]:
        """Draw the mixture's density, its credible band between two levels, and each component.

        Return the band's top away from edges and spikes, and each component's peak as (x, height).
        """
        places = self._grid()
        x = self.scales.values(places)
        densities = weighted_component_densities(self.result, x, self.column, _N_DRAWS)
        if self.scales.has_log_x:  # per decade
            densities = densities * (np.log(10) * x)
        densities = np.minimum(densities, 1 / TINY)  # a density can be infinite on an edge
        of_mixture = densities.sum(axis=1)
        of_components = densities.mean(axis=0)
        band = np.quantile(of_mixture, tails, axis=0)
        if len(of_mixture) > 1:
            label = f"{tails[1] - tails[0]:.0%} band"
            ax.fill_between(x, *band, color="slateblue", alpha=0.3, linewidth=0, label=label)
        ax.plot(x, of_mixture.mean(axis=0), color="black", linewidth=1.8, label="mixture")
        if len(of_components) > 1:
            for k, curve in enumerate(of_components):
                label = component_label(self.result, k)
                marks = {"markevery": [int(curve.argmax())], "markersize": 5}
                ax.plot(x, curve, linewidth=1.2, label=label, **style(k), **marks)
        is_clear = (places > self.even[_CLEARANCE]) & (places < self.even[-1 - _CLEARANCE])
        is_clear &= ~self._is_beside_spike(places, _CLEARANCE * self.step)
        peaks = np.c_[x[of_components.argmax(axis=1)], of_components.max(axis=1)]
        return band[1, is_clear], peaks

    def stems(self, ax: Any) -> None:
        """Draw each point mass as a stem, whose share of the axes' height is the mass."""
        for edge, mass in self.masses.items():
            options = {"color": "crimson", "marker": "o", "markevery": [1], "clip_on": False}
            has_place = edge > 0 or not self.scales.has_log_x
            options["transform"] = ax.get_xaxis_transform() if has_place else ax.transAxes
            x = edge if has_place else 0.0
            ax.plot([x, x], [0, mass], label=f"mass of {mass:.2g} at {edge:g}", **options)

    def draw(self, ax: Any, tails: list[float], with_data: bool) -> None:
        """Draw any histogram, the curves and the point masses, and set the height of the axes."""
        ax.set_xscale("log" if self.scales.has_log_x else "linear")
        bars = self.histogram(ax) if with_data else np.zeros(0)
        band, peaks = self.curves(ax, tails)
        # A spike, or a density that is infinite on an edge, must not flatten all the rest.
        top = 0.0
        if self.result.weights[~self.are_spikes].sum() > _LEAST_SHOWN:
            top = max(bars.max(initial=0), band.max(initial=0))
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
