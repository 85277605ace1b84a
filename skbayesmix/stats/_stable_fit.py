"""The maximum-likelihood estimate of one stable distribution.

L-BFGS-B starts from the best of several distributions that match the sample's quartiles. A simplex
search, which needs no gradient, then finishes on any bound or sharp peak. For small alpha the
density has a spike at the S1 location, so the optimiser then holds that location still, in place of
the S0 location, while the other parameters change. Many ties make the likelihood unbounded, and the
result is then the best local maximum.

Throughout, ``params`` is a vector (4,) of alpha, beta, the S0 location and the scale.
"""

import functools
import itertools

import numpy as np
from scipy.optimize import minimize

from skbayesmix._typing import Array
from skbayesmix.stats._stable_grid import MIN_ALPHA, peak_width
from skbayesmix.stats._stable_shift import s1_shift
from skbayesmix.stats._stable_standard import standard_log_density
from skbayesmix.stats._stable_table import SPIKED_ALPHA
from skbayesmix.stats._stable_tails import standard_quantiles

# The entries of a parameter vector.
_ALPHA = 0
_BETA = 1
_LOCATION = 2
_SCALE = 3
# One round of optimisation may change the log of the scale by at most this.
_MAX_LOG_SCALE_CHANGE = 25.0
# The bounds on the optimiser's coordinates: alpha, beta, and the changes of location and log scale.
_BOUNDS = np.array(
    [[MIN_ALPHA, 2], [-1, 1], [-np.inf, np.inf], [-_MAX_LOG_SCALE_CHANGE, _MAX_LOG_SCALE_CHANGE]]
)
# Each pair of these gives a starting point.
_START_ALPHAS = (0.25, 0.4, 0.6, 0.9, 1.3, 1.8)
_START_BETAS = (-0.8, 0.0, 0.8)
_QUARTILES = np.array([0.25, 0.5, 0.75])
# The least that a value of zero density, outside the support or in a light tail, adds to the loss.
_PENALTY = 1e3
# A start's scale is doubled at most this often, to give every value a positive density.
_MAX_DOUBLINGS = 100
# The step of finite-difference gradients, which is far above the noise of the density's table.
_GRADIENT_STEP = 1e-5
# The optimisation ends once it improves the total log-likelihood by less than this.
_TOLERANCE = 1e-6
# The size of the first simplex, roughly in standard errors.
_FIRST_SIMPLEX = 0.05
# The limit on the rounds of optimisation from one start.
_MAX_ROUNDS = 6
# The search ends once this many starts have led to a local maximum.
_MAX_MAXIMA = 4
# A start is tried only if its log-likelihood is within this of the best successful start's.
_START_MARGIN = 10.0
# The mode of a spiked density is sought at these distances, in scales, either side of the split.
_MODE_OFFSETS = np.geomspace(1e-8, 1, 200)
# The mode of a spiked density is tried on this many of the nearest values.
_N_SPIKE_TARGETS = 30
# A scale below this fraction of the smallest gap between values has collapsed onto tied values.
_COLLAPSED_SCALE = 1e-9


@functools.lru_cache(len(_START_ALPHAS) * len(_START_BETAS))
def _standard_quartiles(alpha: float, beta: float) -> Array:
    """Return the three quartiles of a standard S0 stable distribution."""
    return standard_quantiles(_QUARTILES, alpha, beta)


class _Sample:
    """The data to fit, with any fixed parameters. Values and locations are relative to the median.

    Attributes
    ----------
    median, spread : float
        The data's median, and its interquartile range or, if that is zero, another positive scale.
    values, counts : ndarray of shape (n_distinct,)
        The sorted distinct values, and how often each occurs.
    size : int
        The number of values, with repeats.
    is_free : ndarray of shape (4,)
        Which parameters are estimated.
    fixed : ndarray of shape (4,)
        The values of the other parameters, and NaN for the free ones.
    fixes_s1_location : bool
        Whether ``fixed`` holds an S1 location, so that the S0 location moves with the other three.
    """

    def __init__(self, x: Array, fixed: Array, is_s1: bool) -> None:
        """Centre the values ``x`` (n,), and any location in ``fixed`` (4,), on the median."""
        lower, self.median, upper = np.quantile(x, _QUARTILES)
        self.spread = upper - lower or np.abs(x - self.median).mean() or 1.0
        self.values, self.counts = np.unique(x - self.median, return_counts=True)
        self.size = x.size
        self.is_free = np.isnan(fixed)
        self.fixed = fixed - [0, 0, self.median, 0]
        self.fixes_s1_location = is_s1 and not self.is_free[_LOCATION]

    def with_fixed(self, params: Array) -> Array:
        """Return a copy of a parameter vector in which the fixed parameters have their values."""
        params = np.where(self.is_free, params, self.fixed)
        if self.fixes_s1_location:
            params[_LOCATION] += _s1_shift_of(params)
        return params

    def _log_densities(self, params: Array) -> tuple[Array, Array]:
        """Return the standardised distinct values, and the standard log density at each."""
        z = (self.values - params[_LOCATION]) / params[_SCALE]
        if params[_ALPHA] == 2:  # the Gaussian's closed form does not underflow in the tails
            return z, -0.25 * z * z - 0.5 * np.log(4 * np.pi)
        return z, standard_log_density(z, params[_ALPHA], params[_BETA])

    def is_covered_by(self, params: Array) -> bool:
        """Return whether every value has a finite log density under these parameters."""
        _, log_densities = self._log_densities(params)
        return bool(np.isfinite(log_densities).all())

    def loss(self, params: Array) -> float:
        """Return minus the mean log density of the values, measured in units of their spread.

        A value of zero density adds a large penalty that grows with its distance from the location,
        which leads the optimiser back to parameters that cover all values.
        """
        z, log_densities = self._log_densities(params)
        is_zero = ~np.isfinite(log_densities)
        log_densities[is_zero] = -_PENALTY * self.size * (1 + np.log1p(np.abs(z[is_zero])))
        total = np.einsum("n,n", self.counts, log_densities)
        return float(np.log(params[_SCALE] / self.spread) - total / self.size)

    def _widened(self, params: Array) -> Array:
        """Return the parameters with the scale doubled until all values have a positive density.

        Only a free scale is changed, and only for a totally skewed distribution, whose support may
        be bounded and whose one tail is light.
        """
        if not (self.is_free[_SCALE] and abs(params[_BETA]) == 1):
            return params
        for _ in range(_MAX_DOUBLINGS):
            if self.is_covered_by(params):
                break
            params = self.with_fixed(params * [1, 1, 1, 2])
        return params

    def starts(self) -> list[Array]:
        """Return starting parameter vectors that match the sample's median and spread.

        For each small alpha, a second start puts the density's spike where the values are densest.
        """
        window = int(np.sqrt(self.values.size))
        window_widths = self.values[window:] - self.values[:-window]
        densest = self.values[window_widths.argmin() + window // 2 if window_widths.size else 0]
        alphas = _START_ALPHAS if self.is_free[_ALPHA] else [self.fixed[_ALPHA]]
        betas = _START_BETAS if self.is_free[_BETA] else [self.fixed[_BETA]]
        starts = []
        for alpha, beta in itertools.product(alphas, betas):
            lower, median, upper = _standard_quartiles(alpha, beta)
            scale = self.spread / (upper - lower) if self.is_free[_SCALE] else self.fixed[_SCALE]
            at_median = np.array([alpha, beta, -scale * median, scale])
            starts.append(at_median)
            if alpha < SPIKED_ALPHA:
                starts.append(np.array([alpha, beta, densest + _s1_shift_of(at_median), scale]))
        return [self._widened(self.with_fixed(start)) for start in starts]


def _s1_shift_of(params: Array) -> float:
    """Return the S0 location minus the S1 location, for a parameter vector."""
    return float(s1_shift(params[_ALPHA], params[_BETA], params[_SCALE]))


def _optimise(sample: _Sample, start: Array) -> Array:
    """Improve the parameter vector ``start`` by L-BFGS-B and then Nelder-Mead, and return it.

    The optimisers' coordinates are the free ones among alpha, beta, the change of the location in
    widths of the start's peak, and the change of the log scale.
    """
    is_spiked = start[_ALPHA] < SPIKED_ALPHA
    location_unit = start[_SCALE] * min(peak_width(start[_ALPHA]), 1.0)
    bounds = _BOUNDS[sample.is_free]
    origin = np.array([start[_ALPHA], start[_BETA], 0.0, 0.0])

    def to_params(coordinates: Array) -> Array:
        """Convert the optimisers' coordinates (n_free,) to a parameter vector (4,)."""
        params = origin.copy()
        params[sample.is_free] = coordinates
        params[_SCALE] = start[_SCALE] * np.exp(params[_SCALE])
        # Following the S1 shift keeps a spike in place while the other parameters change.
        drift = _s1_shift_of(params) - _s1_shift_of(start) if is_spiked else 0.0
        params[_LOCATION] = start[_LOCATION] + location_unit * params[_LOCATION] + drift
        return sample.with_fixed(params)

    def loss(coordinates: Array) -> float:
        """Return the sample's loss at the optimisers' coordinates (n_free,)."""
        return sample.loss(to_params(coordinates))

    tolerance = _TOLERANCE / sample.size
    options = {"eps": _GRADIENT_STEP, "ftol": tolerance}
    point = origin[sample.is_free]
    point = minimize(loss, point, method="L-BFGS-B", bounds=bounds, options=options).x
    # Each edge of the first simplex points away from the nearer bound.
    inward = np.where(bounds[:, 1] - point < point - bounds[:, 0], -1, 1)
    simplex = np.vstack([point, point + np.diag(inward * _FIRST_SIMPLEX / np.sqrt(sample.size))])
    simplex_options = {"initial_simplex": simplex, "fatol": tolerance, "xatol": np.inf}
    point = minimize(loss, point, method="Nelder-Mead", bounds=bounds, options=simplex_options).x
    return to_params(point)


def _move_spike(sample: _Sample, params: Array) -> Array:
    """Return the best of ``params`` and its shifted copies whose mode lies on a nearby data value.

    For small alpha the density is so sharp that the likelihood can have a local maximum at each
    value. For larger alpha, or a fixed location, ``params`` is returned unchanged.
    """
    if params[_ALPHA] >= SPIKED_ALPHA or not sample.is_free[_LOCATION]:
        return params
    z = np.r_[-_MODE_OFFSETS, _MODE_OFFSETS] - _s1_shift_of(params) / params[_SCALE]
    standard_mode = z[standard_log_density(z, params[_ALPHA], params[_BETA]).argmax()]
    mode = params[_LOCATION] + params[_SCALE] * standard_mode
    nearest = np.argsort(np.abs(sample.values - mode))[:_N_SPIKE_TARGETS]
    shifted = [params + np.array([0, 0, value - mode, 0]) for value in sample.values[nearest]]
    return min([params, *shifted], key=sample.loss)


def _find_local_maximum(sample: _Sample, params: Array) -> Array | None:
    """Optimise from ``params`` to a local maximum; return None if the scale collapses on a tie."""
    min_scale = _COLLAPSED_SCALE * np.diff(sample.values).min(initial=sample.spread)
    for _ in range(_MAX_ROUNDS):
        previous = params
        params = _move_spike(sample, _optimise(sample, params))
        if sample.is_free[_SCALE] and params[_SCALE] < min_scale:
            return None
        if sample.size * (sample.loss(previous) - sample.loss(params)) < _TOLERANCE:
            break
    return params


def _local_maxima(sample: _Sample) -> list[Array]:
    """Return the parameter vectors of the local maxima that the best starting points lead to.

    Once one start has collapsed onto tied values, starts with a spiked density are skipped. A
    second collapse ends the search, so the list may be empty.
    """
    starts = sample.starts()
    losses = np.array([sample.loss(start) for start in starts])
    maxima: list[Array] = []
    best_start_loss = np.inf
    has_collapsed = False
    for index in np.argsort(losses):
        is_too_poor = losses[index] > best_start_loss + _START_MARGIN / sample.size
        if len(maxima) == _MAX_MAXIMA or is_too_poor:
            break
        if has_collapsed and starts[index][_ALPHA] < SPIKED_ALPHA:
            continue
        maximum = _find_local_maximum(sample, starts[index])
        if maximum is not None:
            maxima.append(maximum)
            best_start_loss = min(best_start_loss, losses[index])
        elif has_collapsed:
            break
        else:
            has_collapsed = True
    return maxima


def maximise_likelihood(x: Array, fixed: Array, is_s1: bool) -> Array:
    """Return the maximum-likelihood alpha, beta, location and scale (4,) of the values ``x`` (n,).

    ``fixed`` (4,) has the values of any fixed parameters, and NaN for the free ones. If ``is_s1``,
    the locations in ``fixed`` and in the result are those of the S1 parameterization.
    """
    sample = _Sample(x, fixed, is_s1)
    maxima = _local_maxima(sample)
    if not maxima:
        tie = sample.counts.argmax()
        raise ValueError(
            f"The likelihood has no maximum: {sample.counts[tie]} of the {sample.size} values "
            f"equal {sample.median + sample.values[tie]:g}, so it grows without limit as the scale "
            "shrinks. Pass fscale, or fit StableMixtureRJ(1), which takes rounded and tied values."
        )
    params = min(maxima, key=sample.loss)
    if not sample.is_covered_by(params):
        raise ValueError(
            "With these fixed parameters, some values lie outside the support, or too far "
            "out in its light tail. Leave fbeta, floc or fscale free."
        )
    if params[_ALPHA] == 2:  # a Gaussian has no skewness
        params[_BETA] = 0.0
    shift = _s1_shift_of(params) if is_s1 else 0.0
    params[_LOCATION] += sample.median - shift
    return np.where(sample.is_free, params, fixed)
