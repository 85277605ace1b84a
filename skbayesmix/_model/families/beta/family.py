"""Components whose columns are independent beta variables."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skbayesmix._model.families.base import CONSTANT_RESOLUTION, probability_of_new_value
from skbayesmix._model.families.beta import intervals as beta_intervals
from skbayesmix._model.families.beta.base import MAX_CONCENTRATION, BetaBase, shapes_to_theta
from skbayesmix._model.families.beta.edge_masses import edge_moves
from skbayesmix._model.families.beta.likelihood import (
    DEFAULT,
    LOG_ODDS_PRIOR,
    ROBERT_ROUSSEAU,
    BetaData,
    describe_row,
)
from skbayesmix._model.families.common.bounded import EDGE, is_below, is_on_edge
from skbayesmix._model.families.common.marginals import BetaMarginals
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.intervals.layout import (
    ColumnIntervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._typing import Array, Parameters

_EDGES = np.array([-EDGE, EDGE])


@dataclass(frozen=True, kw_only=True)
class BetaFamily(BetaBase):
    """One two-part Dirichlet block per column, and point masses: see ``edge_masses``."""

    interval_cost: ClassVar[float] = 3.0

    shape_prior: tuple[float, float, float] | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block of (logit mean, log concentration) per column."""
        return self.width.size, 2

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The point masses, if there are any."""
        return ("edge_masses",) if self.edge_shares.any() else ()

    def mass_places(self) -> Array:
        """Number the edges that have a mass, the low ones first."""
        has_mass = self.edge_shares > 0
        places = np.where(has_mass, np.cumsum(has_mass).reshape(2, -1) - 1, -1)
        return np.ascontiguousarray(places.T, dtype=np.int64)

    def shared_places(self, j: int) -> Array:
        """Return the places of one column's masses."""
        places = self.mass_places()[j]
        return np.asarray(places[places >= 0])

    def count_summarised(self, Z: Array, allocation: Array) -> Array:
        """Return ``EdgeData.settled``."""
        sizes, counts = allocation.sum(axis=0), []
        for side, j in np.argwhere(self.edge_shares > 0):
            is_interval = ~np.isnan(Z[:, j]) if self.resolution[j] else is_on_edge(Z[:, j])
            on_edge = allocation[:, Z[:, j] == _EDGES[side]].sum(axis=1)
            counts.append([sizes[is_interval].sum(), *on_edge])
        return np.array(counts)

    def with_summarised(self, compiled: CompiledFamily, counts: Array | None) -> CompiledFamily:
        """Hand the counts to the moves of the masses."""
        if not (moves := compiled.shared_moves).is_present:
            return compiled
        moves = moves.replace(data=moves.data.replace(summarised=counts))
        return compiled.replace(shared_moves=moves)

    def initial_shared(self) -> Array:
        """Start with half of the rows on an edge in its mass."""
        return np.log(self.edge_shares[self.edge_shares > 0] / 2)[None]

    def shared_information(self, n_rows: float) -> Array:
        """Return the information if the masses held all their rows."""
        return n_rows * self.edge_shares[self.edge_shares > 0][None] + 1 / LOG_ODDS_PRIOR[1]

    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Make a set of each rounded column's inner cells, and one of any column's two edges."""
        on_edge, has_mass = is_on_edge(Z), self.edge_shares.any(axis=0)
        interval_sets: list[ColumnIntervals] = []
        inner, edges = {}, {}  # the place of each column's sets
        for j in np.flatnonzero(self.resolution):
            z, index = distinct_intervals(np.where(on_edge[:, j], np.nan, Z[:, j]))
            if z.size:
                inner[j] = len(interval_sets)
                interval_sets.append(
                    ColumnIntervals(j, beta_intervals.features(self.intervals(z, j)), index)
                )
        for j in np.flatnonzero(on_edge.any(axis=0) | has_mass if on_edge.any() else has_mass):
            edges[j], features = (
                len(interval_sets),
                beta_intervals.features(self.intervals(_EDGES, j), _EDGES),
            )
            interval_sets.append(
                ColumnIntervals(j, features, np.where(on_edge[:, j], Z[:, j] > 0, -1))
            )
        if not interval_sets:
            return {}
        sets, rows = lay_out(interval_sets, None, looked_up=set(edges.values()))
        functions = {"integrate": beta_intervals.integrate, "describe_row": describe_row}
        fields = interval_fields(sets, rows, data=data, has_information=True, **functions)
        if has_mass.any():
            places = np.argwhere(self.edge_shares > 0)
            masses = np.array([(edges[j], inner.get(j, -1), side) for side, j in places], np.int64)
            fields["shared_moves"] = edge_moves(data, sets, masses)
            fields |= {"n_shared_blocks": 1, "n_shared": len(masses)}
        return fields

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return narrow betas. A value on an edge gets a mass, and a beta that leans that way."""
        z, chances = np.fmin.reduce(Z), probability_of_new_value(Z, counts)
        middle, rest, half, _ = self.intervals(z)
        variances = np.where(half > 0, half, CONSTANT_RESOLUTION / 2) ** 2 / (-2 * np.log(chances))
        sums = np.clip(middle * rest / variances, 2.0, MAX_CONCENTRATION)
        low, high = _EDGES[:, None] == z
        alpha = np.where(low, chances, np.where(high, 1.0, middle * sums))
        beta = np.where(high, chances, np.where(low, 1.0, rest * sums))
        law = self.describe(alpha[None], beta[None])
        masses = {name: np.array([low, high]) * (1 - chances) for name in self.shared_names}
        return self, law | masses

    def prior(self) -> tuple[int, Array]:
        """Return the default prior, or Robert and Rousseau's."""
        if self.shape_prior is None:
            return DEFAULT, np.empty(0)
        return ROBERT_ROUSSEAU, np.array(self.shape_prior, dtype=float)

    def without_prior(self) -> Self:
        """Return the family with its default prior."""
        return replace(self, shape_prior=None)

    def log_prior_constant(self) -> float:
        """Normalise Robert and Rousseau's density by the trapezoidal rule."""
        if self.shape_prior is None:
            return 0.0
        top = 0.5 * np.log(100 / self.shape_prior[2])
        logit_means, mean_step = np.linspace(0, 20, 81, retstep=True)
        log_sums, sum_step = np.linspace(min(top, 2.0) - 18, top, 500, retstep=True)
        grid = np.stack(np.meshgrid(logit_means, log_sums), axis=-1)
        values = self.log_prior_at(grid.reshape(-1, 2))
        mirrored = np.where(grid[..., 0] > 0, 2.0, 1.0).ravel()  # the density is even in the logit
        return -self.width.size * float(logsumexp(values, b=mirrored * mean_step * sum_step))

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return both shapes, their sum, the mean in the data's units, and any point masses."""
        parameters = self.describe(*np.moveaxis(self.shapes(theta), -1, 0).copy())
        if self.shared_names:
            log_odds = np.full((*shared.shape[:-2], 3, self.width.size), -np.inf)
            log_odds[..., :2, :][..., self.edge_shares > 0] = shared[..., 0, :]
            log_odds[..., 2, :] = 0.0
            parameters["edge_masses"] = softmax(log_odds, axis=-2)[..., :2, :].copy()
        return parameters

    def _masses(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Return the low and the high mass, and the probability that they leave."""
        masses = parameters.get("edge_masses", np.zeros(self.edge_shares.shape))
        low, high = masses[..., 0, :], masses[..., 1, :]
        return low, high, np.maximum(1 - low - high, np.finfo(float).eps)

    def describe(self, alpha: Array, beta: Array) -> Parameters:
        """Return all the named parameters from the two shapes."""
        sums = alpha + beta
        means = self.decode(alpha / sums)
        return {"means": means, "concentrations": sums, "alpha": alpha, "beta": beta}

    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return alpha and beta."""
        return parameters["alpha"], parameters["beta"]

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the coordinates of alpha and beta, and the log odds of the masses."""
        shapes = np.stack(self.marginal_shapes(parameters), axis=-1)
        low, high, kept = self._masses(parameters)
        odds = np.stack([low / kept, high / kept], axis=-2)[..., self.edge_shares > 0]
        return shapes_to_theta(shapes), np.log(odds)[..., None, :]

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the means with the point masses counted in."""
        low, high, kept = (each[..., None, :] for each in self._masses(parameters))
        return kept * parameters["means"] + low * self.support[0] + high * self.support[1]

    def marginals(self, parameters: Parameters, column: int) -> BetaMarginals:
        """Return a column's law in each component, with the point masses."""
        low, high, kept = (each[..., column, None, None] for each in self._masses(parameters))
        return replace(
            super().marginals(parameters, column),
            masses_up_to=lambda z: low * ~is_below(z) + high * (is_on_edge(z) & (z > 0)),
            low_mass=low,
            kept=kept,
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density, which leaves the point masses out."""
        return self._masses(parameters)[2][column] * super().pdf(parameters, column, x)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw each column from its beta distribution, or from a point mass."""
        X = self.sample_blocks(np.stack(self.marginal_shapes(parameters), axis=-1), rng)
        if not self.shared_names:
            return X
        (low, high, _), levels = self._masses(parameters), rng.random(X.shape)
        return np.where(
            levels < low, self.support[0], np.where(levels < 1 - high, X, self.support[1])
        )
