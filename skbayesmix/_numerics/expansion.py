"""The mean of exp(g(t)) for t from -1 to 1, from the derivatives of g at zero. It works in lanes.

The linear part, with slope u, is integrated exactly, so the result holds far into a tail. It tilts
the uniform law of t. What remains is a short cumulant expansion in the moments m_n of that law:

    log mean = g + log(sinh(u) / u) + g2 m2 / 2 + g3 m3 / 6 + g4 m4 / 24 + g2^2 (m4 - m2^2) / 8
"""

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.simd import Mask, SimdVector, any_of, larger, splat, where

_SMALL_SLOPE = 0.5  # below it, the moments are short series
MOST_GROWTH = 1.0  # of each derivative over the last, beyond which no expansion holds
_TILT_SCALE = 8.0  # the variance of t^2 is about 4 over the square of this plus the slope
_DOUBLING_DEPTH = 4.0  # in log density


@inlined
def allowed_error(depth: SimdVector, tolerance: float, far_tolerance: float) -> SimdVector:
    """Return the error allowed in cells whose log density is ``depth`` below a typical row's.

    It grows as a cube while their rows thin out exponentially, so the total error barely grows.
    """
    scaled = larger(depth, 0.0) * (1.0 / _DOUBLING_DEPTH)
    allowed = tolerance * (1.0 + scaled * scaled * scaled)
    return where(allowed < far_tolerance, allowed, far_tolerance)


@inlined
def _moments(u: SimdVector) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return log(sinh(u) / u), and the first four moments."""
    s = u * u
    log_mean = s * (1 / 6 - s * (1 / 180 - s * (1 / 2835 - s * (1 / 37800))))
    first = 1 / 3 - s * (1 / 45 - s * (2 / 945 - s * (1 / 4725)))  # over u, as is the third
    third = 1 / 5 - s * (1 / 105 - s * (4 / 4725))
    is_large = abs(u) > _SMALL_SLOPE
    if any_of(is_large):
        fade = exp(-2.0 * abs(u))
        common = 1.0 / (abs(u) * (1.0 - fade))
        inverse = common * (1.0 - fade)
        log_mean = where(is_large, abs(u) + log(0.5 * (1.0 - fade) * inverse), log_mean)
        first = where(is_large, (1.0 + fade) * common - inverse * inverse, first)
        third = where(is_large, first + (6.0 * first - 2.0) * inverse * inverse, third)
    return log_mean, first * u, 1.0 - 2.0 * first, third * u, 1.0 - 4.0 * third


@inlined
def expand(
    u: SimdVector, g2: SimdVector, g3: SimdVector, g4: SimdVector
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the log mean less g(0), and its derivatives by each of the four."""
    log_mean, m1, m2, m3, m4 = _moments(u)
    spread = (1 / 8) * g2 * (m4 - m2 * m2)
    value = log_mean + g2 * (0.5 * m2 + spread) + (1 / 6) * g3 * m3 + (1 / 24) * g4 * m4
    by_slope = m1 + 0.5 * g2 * (m3 - m1 * m2) + (1 / 6) * g3 * (m4 - m1 * m3)
    return value, by_slope, 0.5 * m2 + 2.0 * spread, (1 / 6) * m3, (1 / 24) * m4


@inlined
def remainder(u: SimdVector, g2: SimdVector, growth: SimdVector) -> SimdVector:
    """Estimate the error, if each derivative past g2 is at most ``growth`` times the last."""
    bend, odd = abs(g2) / (_TILT_SCALE + abs(u)), where(abs(u) < 3.0, (1 / 3) * abs(u), 1.0)
    odd += (1 / 7) * growth
    coupled = bend * bend * ((1 / 3) * bend + growth * odd)
    return coupled + (1 / 120) * abs(g2) * growth * growth * growth * odd


@inlined
def approximate(
    derivatives: tuple[SimdVector, SimdVector, SimdVector, SimdVector],
    growth: SimdVector,
    tolerance: SimdVector,
) -> tuple[tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector], Mask]:
    """Return what ``expand`` does, and where it is close enough. Its first terms often are."""
    u, g2, g3, g4 = derivatives
    terms = ((1 / 6) * (u * u + g2), (1 / 3) * u, splat(1 / 6), splat(0.0), splat(0.0))
    size, can_expand = u * u + abs(g2), growth < MOST_GROWTH
    higher = size * (size + (growth * growth) * (growth * growth))
    is_close = higher + 2.0 * abs(u * g3) + 0.5 * abs(g4) < 60.0 * tolerance
    if any_of(can_expand & ~is_close):
        more = expand(u, g2, g3, g4)
        terms = (where(is_close, terms[0], more[0]), more[1], more[2], more[3], more[4])
        is_close = is_close | (remainder(u, g2, growth) < tolerance)
    return terms, is_close & can_expand
