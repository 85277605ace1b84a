"""The split and combine moves of blocks that are (location, log scale).

As in Richardson and Green (1997), a split keeps the pair's weighted mean location and mean square.
With the share w of the weight, an offset u that is a Beta(2, 2) with a random sign, and a uniform
v,

    location_1 = location - u scale sqrt((1 - w) / w)
    location_2 = location + u scale sqrt(w / (1 - w))
    scale_1^2 = scale^2 (1 - u^2) v / w
    scale_2^2 = scale^2 (1 - u^2) (1 - v) / (1 - w)

The sign lets any two components combine, not only neighbours. A stable distribution has no such
moments, but any invertible map is valid. A block with a third coordinate needs a map of its own.
"""

import math
from typing import Any

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import callback, compiled
from skbayesmix._numerics.variates import beta_2_2, uniform

# The coordinates of a block.
_LOCATION = 0
_LOG_SCALE = 1


@compiled
def _log_split_factor(share: float, u: float, v: float, log_scale: float) -> float:
    """Return one block's log Jacobian of a split, minus the log density of the random u and v.

    ``share`` is the first component's share of the weight, and ``log_scale`` is that before the
    split. The offset u parts the locations, and v divides the remaining variance.
    """
    scale_over_jacobian = 2.0 * (1.0 - u * u) * v * (1.0 - v) * math.sqrt(share * (1.0 - share))
    u_density = 3.0 * abs(u) * (1.0 - abs(u))
    return log_scale - math.log(scale_over_jacobian * u_density)


@callback
def split(
    data: Any, blocks: Blocks, k: int, other: int, share: float, rng: np.random.Generator
) -> float:
    """Split component k into components k and ``other``, in place in ``blocks.theta``.

    Component k keeps ``share`` of the weight. Returns the log Jacobian of the split minus the log
    density of the random numbers used, summed over the blocks.
    """
    theta = blocks.theta
    root_odds = math.sqrt((1.0 - share) / share)
    log_factor = 0.0
    for j in range(theta.shape[1]):
        location = theta[k, j, _LOCATION]
        log_scale = theta[k, j, _LOG_SCALE]
        u = math.copysign(beta_2_2(rng), uniform(rng) - 0.5)
        v = uniform(rng)
        within = 1.0 - u * u  # the share of the variance that stays within the two components
        theta[k, j, _LOCATION] = location - u * math.exp(log_scale) * root_odds
        theta[other, j, _LOCATION] = location + u * math.exp(log_scale) / root_odds
        theta[k, j, _LOG_SCALE] = log_scale + 0.5 * math.log(within * v / share)
        theta[other, j, _LOG_SCALE] = log_scale + 0.5 * math.log(within * (1.0 - v) / (1.0 - share))
        log_factor += _log_split_factor(share, u, v, log_scale)
    return log_factor


@callback
def combine(data: Any, blocks: Blocks, k: int, other: int, share: float) -> float:
    """Merge components k and ``other`` into component k, in place in ``blocks.theta``.

    ``share`` is component k's share of the pair's weight. Returns the log factor that ``split``
    would return for the reverse move.
    """
    theta = blocks.theta
    log_factor = 0.0
    for j in range(theta.shape[1]):
        gap = theta[other, j, _LOCATION] - theta[k, j, _LOCATION]
        first_variance = share * math.exp(2.0 * theta[k, j, _LOG_SCALE])
        within = first_variance + (1.0 - share) * math.exp(2.0 * theta[other, j, _LOG_SCALE])
        between = gap * math.sqrt(share * (1.0 - share))
        scale = math.sqrt(within + between * between)
        theta[k, j, _LOCATION] += (1.0 - share) * gap
        theta[k, j, _LOG_SCALE] = math.log(scale)
        u = between / scale
        v = first_variance / within
        log_factor += _log_split_factor(share, u, v, math.log(scale))
    return log_factor
