"""The posterior density with the allocations summed out.

    log target = power * sum over rows of count * log p(row)  +  prior_power * log prior

It is a density on the vector of ``State.vector``. A power below one tempers the likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from skbayesmix._inference.point import Point, update_table
from skbayesmix._model.families.interface import NOTHING
from skbayesmix._model.model import CompiledModel, Model
from skbayesmix._model.rows import Rows, are_whole
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import ABSENT, Struct, compiled, hot
from skbayesmix._numerics.linear import assign, dot, fill, total
from skbayesmix._numerics.products import STRETCH
from skbayesmix._typing import Array, Matrix, Vector

# Maximum likelihood keeps this trace of the prior, which pins down an empty component.
TRACE_OF_PRIOR = 1e-8
_LEAST_LOG_MEMBERSHIP = -500.0  # keeps slow subnormal numbers out of the sums that follow
_BATCH = 8000  # rows; at a power of two, all columns would share the same lines of the cache


class SurrogateTerms(Struct):
    """What any ``surrogate`` adds to its open rows. Each function is a ``callback``."""

    data: Any
    is_present: bool = False
    # For a point whose rows are mixed and whose prior is scored, return the further log-likelihood.
    log_likelihood: Callable[[Any, CompiledModel, Point], float] = ABSENT
    # Add the remainder's two parts: to the allocation that gives the gradient, and to the gradient.
    add_allocation: Callable[[Any, Point, Matrix], None] = ABSENT
    add_gradient: Callable[[Any, Point, Vector], None] = ABSENT


class Summarised(Protocol):
    """The rest of a stand-in, whose open rows are those of a problem."""

    @property
    def n_rows(self) -> float:
        """The number of settled rows."""

    @property
    def cost(self) -> float:
        """The rough nanoseconds that they add to an evaluation, for each component."""

    def join(self, model: Model, compiled: CompiledModel) -> tuple[CompiledModel, SurrogateTerms]:
        """Return the compiled model with them, and the terms."""


_NO_SURROGATE = SurrogateTerms(data=NOTHING)


class Target(Struct):
    """A posterior, as compiled code sees it."""

    model: CompiledModel
    counts: Vector
    power: float
    exponents: Vector  # the power of each row's density: ``power * counts``
    has_whole_exponents: bool
    prior_power: float  # 1, or TRACE_OF_PRIOR
    total_exponent: float  # settled rows included
    surrogate: SurrogateTerms


class Problem(NamedTuple):
    """A posterior, as Python code sees it."""

    model: Model
    rows: Rows
    power: float = 1.0
    density_caps: Array | None = None  # for compressed rows: see ``Family.compile``
    summarised: Summarised | None = None

    @property
    def total_exponent(self) -> float:
        """The number of rows, settled ones included, times the power."""
        return self.power * (
            self.rows.counts.sum() + (self.summarised.n_rows if self.summarised else 0)
        )

    def scaled(self, factor: float) -> "Problem":
        """Return the problem with all counts times a factor. It must have no stand-in."""
        model = self.model
        if model.heavy_count > 1:  # which is then in the unit of the counts
            model = replace(model, heavy_count=factor * model.heavy_count)
        return self._replace(model=model, rows=Rows(self.rows.values, factor * self.rows.counts))

    def in_batches(self, index: Array | None = None) -> Iterator[tuple[Array | slice, Target]]:
        """Yield the targets of a few rows at a time, which stay in the cache and need no room.

        An ``index`` selects the rows.
        """
        for own in batches((self.rows.counts if index is None else index).size, _BATCH):
            batch = own if index is None else index[own]
            rows = Rows(self.rows.values[batch], self.rows.counts[batch])
            yield batch, Problem(self.model, rows, self.power).target()

    def target(self, prior_power: float = 1.0) -> Target:
        """Return the form that kernels take."""
        exponents = self.power * self.rows.counts
        model, surrogate = self.model.compile(self.rows.values, self.density_caps), _NO_SURROGATE
        if self.summarised:
            model, surrogate = self.summarised.join(self.model, model)
        return Target(
            model=model,
            counts=self.rows.counts,
            power=self.power,
            exponents=exponents,
            has_whole_exponents=are_whole(exponents),
            prior_power=prior_power,
            total_exponent=self.total_exponent,
            surrogate=surrogate,
        )


@compiled
def write_log_densities(model: CompiledModel, point: Point) -> None:
    """Write the log of each component's weight and density in place of the memberships."""
    n_components, memberships, weights = point.n_components, point.memberships, model.weights
    weights.write_log_weights(weights.data, point.logits[:n_components], memberships)
    for g in range(len(model.groups)):
        family, blocks = model.groups[g], point.groups[g]
        update_table(family, blocks)
        family.add_log_densities(family.data, blocks, memberships)
        if family.intervals.n_sums:
            family.intervals.add_log_densities(family.intervals.data, blocks, memberships)


@hot
def _normalise(memberships: Array, start: int, peak: Array, mass: Array) -> None:
    """Turn a stretch of log densities into memberships, and leave the mixture's in ``peak``."""
    assign(peak, memberships[0][start : start + peak.size])
    fill(mass, 0.0)
    for k in range(1, len(memberships)):
        own = memberships[k][start:]
        for i in range(peak.size):
            peak[i] = peak[i] if peak[i] > own[i] else own[i]
    for k in range(len(memberships)):
        own = memberships[k][start:]
        for i in range(peak.size):
            gap = own[i] - peak[i]
            own[i] = exp(_LEAST_LOG_MEMBERSHIP if gap < _LEAST_LOG_MEMBERSHIP else gap)
            mass[i] += own[i]
    for i in range(peak.size):
        peak[i] += log(mass[i]) + 0.0 * mass[i]  # the product carries a NaN through
        mass[i] = 1.0 / mass[i]
    for k in range(len(memberships)):
        own = memberships[k][start:]
        for i in range(peak.size):
            own[i] *= mass[i]


@compiled
def mix(model: CompiledModel, point: Point) -> None:
    """Write each row's memberships, and its log density under the mixture."""
    write_log_densities(model, point)
    for start in range(0, point.log_density.size, STRETCH):
        peak = point.log_density[start : start + STRETCH]
        _normalise(
            point.memberships[: point.n_components], start, peak, point.normalisers[: peak.size]
        )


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
    if target.surrogate.is_present:
        point.log_likelihood += target.surrogate.log_likelihood(target.surrogate.data, model, point)
    value = target.power * point.log_likelihood + target.prior_power * log_prior
    point.log_posterior = value if value < np.inf else -np.inf
