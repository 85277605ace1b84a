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

# The power of the prior under maximum likelihood. This trace pins down an empty component.
TRACE_OF_PRIOR = 1e-8
# The floor of a log membership, which keeps slow subnormal numbers out of the sums that follow.
_LEAST_LOG_MEMBERSHIP = -500.0
# The rows in a batch. At a power of two, all columns would share the same lines of the cache.
_BATCH_ROWS = 8000


class SurrogateTerms(Struct):
    """What a surrogate likelihood adds to the likelihood of its exact rows; see ``surrogate``.

    Each function is a ``callback`` that takes ``data`` first.
    """

    data: Any
    is_present: bool = False
    # Return the further log-likelihood of a point whose memberships and log prior are up to date.
    log_likelihood: Callable[[Any, CompiledModel, Point], float] = ABSENT
    # The gradient of the remainder has two parts. Add the first to the expected allocation
    # (n_components, n_rows) from which the gradient is then computed.
    add_allocation: Callable[[Any, Point, Matrix], None] = ABSENT
    # Add the second part to the gradient (dimension,) itself.
    add_gradient: Callable[[Any, Point, Vector], None] = ABSENT


class Summarised(Protocol):
    """The summarised rows of a surrogate likelihood, whose exact rows are a problem's rows."""

    @property
    def n_rows(self) -> float:
        """The number of summarised rows."""

    @property
    def cost(self) -> float:
        """The rough nanoseconds per component that the summarised rows add to an evaluation."""

    def join(self, model: Model, compiled: CompiledModel) -> tuple[CompiledModel, SurrogateTerms]:
        """Return the compiled model with the summarised rows added, and the surrogate's terms."""


_NO_SURROGATE = SurrogateTerms(data=NOTHING)


class Target(Struct):
    """A posterior, as compiled code sees it. ``Problem.target`` makes one."""

    model: CompiledModel  # the families and the model of the weights, with the rows' values
    counts: Vector  # (n_rows,): how often each distinct row counts
    power: float  # of the likelihood
    exponents: Vector  # (n_rows,): the power of each row's density, ``power * counts``
    has_whole_exponents: bool  # which an exact Gibbs sweep needs
    prior_power: float  # 1, or TRACE_OF_PRIOR
    total_exponent: float  # the sum of the exponents, summarised rows included
    surrogate: SurrogateTerms


class Problem(NamedTuple):
    """A posterior, as Python code sees it."""

    model: Model
    rows: Rows  # the distinct encoded rows, and their counts
    power: float = 1.0  # of the likelihood
    density_caps: Array | None = None  # for compressed rows: see ``Family.compile``
    summarised: Summarised | None = None  # the further rows of a surrogate likelihood

    @property
    def total_exponent(self) -> float:
        """The number of rows, summarised rows included, times the power of the likelihood."""
        n_summarised = self.summarised.n_rows if self.summarised else 0
        return self.power * (self.rows.counts.sum() + n_summarised)

    def scaled(self, factor: float) -> "Problem":
        """Return this problem with all counts times a factor. It must have no summarised rows."""
        model = self.model
        if model.heavy_count > 1:  # it is then in the unit of the counts
            model = replace(model, heavy_count=factor * model.heavy_count)
        return self._replace(model=model, rows=Rows(self.rows.values, factor * self.rows.counts))

    def in_batches(self, index: Array | None = None) -> Iterator[tuple[Array | slice, Target]]:
        """Yield the positions of a batch of rows and that batch's target, for each batch in turn.

        A batch stays in the cache and needs little memory. ``index`` lists the rows to visit, which
        by default are all rows.
        """
        n_rows = self.rows.counts.size if index is None else index.size
        for span in batches(n_rows, _BATCH_ROWS):
            batch = span if index is None else index[span]
            rows = Rows(self.rows.values[batch], self.rows.counts[batch])
            yield batch, Problem(self.model, rows, self.power).target()

    def target(self, prior_power: float = 1.0) -> Target:
        """Return this posterior in the form for compiled code, with the prior raised to a power."""
        exponents = self.power * self.rows.counts
        model = self.model.compile(self.rows.values, self.density_caps)
        surrogate = _NO_SURROGATE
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
    """Overwrite ``point.memberships[k, i]`` with log(weight of k * density of row i under k)."""
    log_densities = point.memberships
    weights = model.weights
    weights.write_log_weights(weights.data, point.logits[: point.n_components], log_densities)
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        update_table(family, blocks)
        family.add_log_densities(family.data, blocks, log_densities)
        if family.intervals.n_sums:
            family.intervals.add_log_densities(family.intervals.data, blocks, log_densities)


@hot
def _normalise(memberships: Array, start: int, log_sums: Array, sums: Array) -> None:
    """Apply a softmax over the components, in place, to ``log_sums.size`` rows from ``start`` on.

    On entry ``memberships`` (n_components, n_rows) holds the log of each weight times density. Each
    row's log-sum-exp, which is its log density under the mixture, is written to ``log_sums``.
    ``sums`` is scratch of the same length.
    """
    # Until the sums are known, ``log_sums`` holds each row's largest term.
    assign(log_sums, memberships[0][start : start + log_sums.size])
    fill(sums, 0.0)
    for k in range(1, len(memberships)):
        terms = memberships[k][start:]
        for i in range(log_sums.size):
            log_sums[i] = log_sums[i] if log_sums[i] > terms[i] else terms[i]
    for k in range(len(memberships)):
        terms = memberships[k][start:]
        for i in range(log_sums.size):
            gap = terms[i] - log_sums[i]
            terms[i] = exp(_LEAST_LOG_MEMBERSHIP if gap < _LEAST_LOG_MEMBERSHIP else gap)
            sums[i] += terms[i]
    for i in range(log_sums.size):
        log_sums[i] += log(sums[i]) + 0.0 * sums[i]  # the product carries a NaN through
        sums[i] = 1.0 / sums[i]
    for k in range(len(memberships)):
        terms = memberships[k][start:]
        for i in range(log_sums.size):
            terms[i] *= sums[i]


@compiled
def mix(model: CompiledModel, point: Point) -> None:
    """Write to a point each row's memberships, and each row's log density under the mixture."""
    write_log_densities(model, point)
    memberships = point.memberships[: point.n_components]
    for start in range(0, point.log_density.size, STRETCH):
        log_density = point.log_density[start : start + STRETCH]
        _normalise(memberships, start, log_density, point.normalisers[: log_density.size])


@compiled
def evaluate(target: Target, point: Point) -> None:
    """Write a point's memberships, log densities, log-likelihood and log posterior.

    The log posterior is minus infinity outside the prior's support, and also where it would be NaN
    or plus infinity, so that every move rejects such a point.
    """
    model = target.model
    mix(model, point)
    point.log_likelihood = dot(target.counts, point.log_density)
    log_prior = model.weights.log_prior(model.weights.data, point.logits[: point.n_components])
    for g in range(len(model.groups)):
        family = model.groups[g]
        blocks = point.groups[g]
        family.score_prior(family.data, blocks)
        log_prior += total(blocks.shared_log_prior)
        for k in range(point.n_components):
            log_prior += total(blocks.log_prior[k])
    if target.surrogate.is_present:
        point.log_likelihood += target.surrogate.log_likelihood(target.surrogate.data, model, point)
    log_posterior = target.power * point.log_likelihood + target.prior_power * log_prior
    point.log_posterior = log_posterior if log_posterior < np.inf else -np.inf
