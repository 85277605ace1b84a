"""The posterior density with the allocations summed out.

    log target = power * sum over rows of count * log p(row)  +  prior_power * log prior

It is a density on the vector of ``State.vector``. A power below one tempers the likelihood.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.model import CompiledModel, Model
from skbayesmix._inference.point import Point, update_table
from skbayesmix._inference.rows import Rows
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import Struct, compiled, hot
from skbayesmix._numerics.linear import assign, dot, fill, total
from skbayesmix._typing import Array, Vector

# Maximum likelihood keeps this trace of the prior, which pins down an empty component.
TRACE_OF_PRIOR = 1e-8
_LEAST_LOG_MEMBERSHIP = -500.0  # keeps slow subnormal numbers out of the sums that follow


class Target(Struct):
    """A posterior, as compiled code sees it."""

    model: CompiledModel
    counts: Vector
    power: float
    exponents: Vector  # the power of each row's density: ``power * counts``
    has_whole_exponents: bool
    prior_power: float  # 1, or TRACE_OF_PRIOR


class Problem(NamedTuple):
    """A posterior, as Python code sees it."""

    model: Model
    rows: Rows
    power: float = 1.0
    ceilings: Array | None = None  # for compressed rows: see ``Family.compile``

    def target(self, prior_power: float = 1.0) -> Target:
        """Return the form that kernels take."""
        exponents = self.power * self.rows.counts
        return Target(
            model=self.model.compile(self.rows.values, self.ceilings),
            counts=self.rows.counts,
            power=self.power,
            exponents=exponents,
            has_whole_exponents=bool(np.all(exponents == np.floor(exponents))),
            prior_power=prior_power,
        )


@hot
def mix(model: CompiledModel, point: Point) -> None:
    """Write each row's memberships, and its log density under the mixture."""
    n_components, memberships, weights = point.n_components, point.memberships, model.weights
    weights.write_log_weights(weights.data, point.logits[:n_components], memberships)
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        update_table(family, blocks)
        family.add_log_densities(family.data, blocks, memberships)
        if family.cells.n_sums:
            family.cells.add_log_densities(family.cells.data, blocks, memberships)
    peak, mass = point.log_density, point.normalisers
    assign(peak, memberships[0])
    fill(mass, 0.0)
    for k in range(1, n_components):
        for i in range(peak.size):
            peak[i] = peak[i] if peak[i] > memberships[k, i] else memberships[k, i]
    for k in range(n_components):
        for i in range(peak.size):
            gap = memberships[k, i] - peak[i]
            memberships[k, i] = exp(_LEAST_LOG_MEMBERSHIP if gap < _LEAST_LOG_MEMBERSHIP else gap)
            mass[i] += memberships[k, i]
    for i in range(peak.size):
        peak[i] += log(mass[i]) + 0.0 * mass[i]  # the product carries a NaN through
        mass[i] = 1.0 / mass[i]
    for k in range(n_components):
        for i in range(peak.size):
            memberships[k, i] *= mass[i]


@compiled
def evaluate(target: Target, point: Point) -> None:
    """Evaluate a point. One outside the prior's support gets a log posterior of minus infinity."""
    model, weights = target.model, target.model.weights
    mix(model, point)
    point.log_likelihood = dot(target.counts, point.log_density)
    log_prior = weights.log_prior(weights.data, point.logits[: point.n_components])
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        family.score_prior(family.data, blocks)
        log_prior += total(blocks.shared_log_prior)
        for k in range(point.n_components):
            log_prior += total(blocks.log_prior[k])
    value = target.power * point.log_likelihood + target.prior_power * log_prior
    point.log_posterior = value if value < np.inf else -np.inf
