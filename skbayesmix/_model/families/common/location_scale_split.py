"""The split and combine moves of blocks that are (location, log scale).

As in Richardson and Green (1997), a split keeps the pair's weighted mean location and mean square.
With the share w of the weight, an offset u that is a Beta(2, 2) with a random sign, and a uniform
v,

    location_1 = location - u scale sqrt((1 - w) / w)
    location_2 = location + u scale sqrt(w / (1 - w))
    scale_1^2 = scale^2 (1 - u^2) v / w
    scale_2^2 = scale^2 (1 - u^2) (1 - v) / (1 - w)

The sign lets any two components combine, not only neighbours. A stable law has no such moments,
but any invertible map is valid. A block with a third coordinate needs a map of its own.
"""

import math
from typing import Any

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.jit import callback, compiled
from skbayesmix._numerics.variates import beta_2_2, uniform


@compiled
def _log_factor(share: float, offset: float, part: float, log_scale: float) -> float:
    """Return the log Jacobian of the map to two locations and log scales, minus log p(u, v)."""
    rest = 2.0 * (1.0 - offset * offset) * part * (1.0 - part) * math.sqrt(share * (1.0 - share))
    offset_density = 3.0 * abs(offset) * (1.0 - abs(offset))
    return log_scale - math.log(rest * offset_density)


@callback
def split(
    data: Any, blocks: Blocks, k: int, other: int, share: float, rng: np.random.Generator
) -> float:
    """Split every block; see ``CompiledFamily``."""
    theta, odds, log_factor = blocks.theta, math.sqrt((1.0 - share) / share), 0.0
    for j in range(theta.shape[1]):
        location, log_scale = theta[k, j, 0], theta[k, j, 1]
        offset, part = math.copysign(beta_2_2(rng), uniform(rng) - 0.5), uniform(rng)
        left = 1.0 - offset * offset
        theta[k, j, 0] = location - offset * math.exp(log_scale) * odds
        theta[other, j, 0] = location + offset * math.exp(log_scale) / odds
        theta[k, j, 1] = log_scale + 0.5 * math.log(left * part / share)
        theta[other, j, 1] = log_scale + 0.5 * math.log(left * (1.0 - part) / (1.0 - share))
        log_factor += _log_factor(share, offset, part, log_scale)
    return log_factor


@callback
def combine(data: Any, blocks: Blocks, k: int, other: int, share: float) -> float:
    """Invert ``split``."""
    theta, log_factor = blocks.theta, 0.0
    for j in range(theta.shape[1]):
        gap = theta[other, j, 0] - theta[k, j, 0]
        first = share * math.exp(2.0 * theta[k, j, 1])
        within = first + (1.0 - share) * math.exp(2.0 * theta[other, j, 1])
        between = gap * math.sqrt(share * (1.0 - share))
        scale = math.sqrt(within + between * between)
        theta[k, j, 0] += (1.0 - share) * gap
        theta[k, j, 1] = math.log(scale)
        log_factor += _log_factor(share, between / scale, first / within, math.log(scale))
    return log_factor
