"""Components whose columns are independent beta variables."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skbayesmix._model.families.base import CONSTANT_RESOLUTION, probability_of_new_value
from skbayesmix._model.families.beta.base import MAX_CONCENTRATION, BetaBase, shapes_to_theta
from skbayesmix._model.families.beta.edge_masses import edge_moves
from skbayesmix._model.families.beta.intervals import integrate, interval_features
from skbayesmix._model.families.beta.likelihood import (
    DEFAULT_PRIOR,
    LOG_ODDS_PRIOR,
    ROBERT_ROUSSEAU_PRIOR,
    BetaData,
    describe_row,
)
from skbayesmix._model.families.beta.marginals import BetaMarginals
from skbayesmix._model.families.common.bounded import EDGE, is_below, is_on_edge
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.intervals.layout import (
    ColumnIntervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._typing import Array, Parameters

_EDGES = np.array([-EDGE, EDGE])  # the encoded values of the low and the high edge


@dataclass(frozen=True, kw_only=True)
class BetaFamily(BetaBase):
    """Independent beta columns, each a Dirichlet block with two parts.

    The named parameters are "alpha", "beta", "concentrations" and "means", each of shape (...,
    n_components, n_features). If training values lie on an edge, all components also share the
    point masses "edge_masses", (..., 2, n_features), which ``edge_masses.py`` describes.

    Attributes
    ----------
    shape_prior : tuple of three floats, or None
        The (delta, rho, kappa) of Robert and Rousseau's prior. None gives the default prior.
    """

    interval_cost: ClassVar[float] = 3.0

    shape_prior: tuple[float, float, float] | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """The number of columns, and of parameters per column: logit mean and log concentration."""
        return self.width.size, 2

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The name of the point masses that all components share, if there are any."""
        return ("edge_masses",) if self.edge_shares.any() else ()

    @property
    def _has_mass(self) -> Array:
        """Whether each column's low and high edge has a point mass, (2, n_features)."""
        return self.edge_shares > 0

    def mass_indices(self) -> Array:
        """Return the index of each column's low and high point mass among the shared parameters.

        The result has shape (n_features, 2), with -1 for no mass. The low edges come first.
        """
        indices = np.where(self._has_mass, np.cumsum(self._has_mass).reshape(2, -1) - 1, -1)
        return np.ascontiguousarray(indices.T, dtype=np.int64)

    def shared_indices(self, j: int) -> Array:
        """Return the indices of the point masses of column j among the shared parameters."""
        indices = self.mass_indices()[j]
        return np.asarray(indices[indices >= 0])

    def count_summarised(self, Z: Array, allocation: Array) -> Array:
        """Return what the point masses' moves need to know of rows whose allocation is fixed.

        ``Z`` has shape (n_rows, n_features), and ``allocation`` (n_components, n_rows). The result
        has a row for each point mass: the total count of its column's values that are intervals,
        then each component's count on its edge.
        """
        row_counts = allocation.sum(axis=0)
        counts = []
        for side, j in np.argwhere(self._has_mass):
            is_interval = ~np.isnan(Z[:, j]) if self.resolution[j] else is_on_edge(Z[:, j])
            on_edge = allocation[:, Z[:, j] == _EDGES[side]].sum(axis=1)
            counts.append([row_counts[is_interval].sum(), *on_edge])
        return np.array(counts)

    def with_summarised(self, compiled: CompiledFamily, counts: Array | None) -> CompiledFamily:
        """Return ``compiled`` with the result of ``count_summarised`` in its point-mass moves."""
        moves = compiled.shared_moves
        if not moves.is_present:
            return compiled
        moves = moves.replace(data=moves.data.replace(summarised=counts))
        return compiled.replace(shared_moves=moves)

    def initial_shared(self) -> Array:
        """Return starting log odds (1, n_masses) that give each mass half the rows on its edge."""
        return np.log(self.edge_shares[self._has_mass] / 2)[None]

    def shared_information(self, n_rows: float) -> Array:
        """Return the information in each mass's log odds, if it held all the rows on its edge."""
        return n_rows * self.edge_shares[self._has_mass][None] + 1 / LOG_ODDS_PRIOR[1]

    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` for rounded values and values on an edge.

        A rounded column of the encoded rows ``Z`` gets a set of its inner intervals. A column with
        a point mass or a value on an edge gets a set of its two edges' intervals.
        """
        on_edge = is_on_edge(Z)
        described: list[ColumnIntervals] = []

        inner_sets = {}  # from a column to the index of its set
        for j in np.flatnonzero(self.resolution):
            z, row_indices = distinct_intervals(np.where(on_edge[:, j], np.nan, Z[:, j]))
            if z.size:
                inner_sets[j] = len(described)
                features = interval_features(self.intervals(z, j))
                described.append(ColumnIntervals(j, features, row_indices))

        needs_edges = self._has_mass.any(axis=0)
        if on_edge.any():
            needs_edges = needs_edges | on_edge.any(axis=0)
        edge_sets = {}  # from a column to the index of its set
        for j in np.flatnonzero(needs_edges):
            edge_sets[j] = len(described)
            features = interval_features(self.intervals(_EDGES, j), _EDGES)
            sides = np.where(Z[:, j] > 0, 1, 0)
            described.append(ColumnIntervals(j, features, np.where(on_edge[:, j], sides, -1)))

        if not described:
            return {}
        sets, rows = lay_out(described, None, looked_up=set(edge_sets.values()))
        fields = interval_fields(
            sets,
            rows,
            data=data,
            has_information=True,
            integrate=integrate,
            describe_row=describe_row,
        )
        masses = [
            (edge_sets[j], inner_sets.get(j, -1), side) for side, j in np.argwhere(self._has_mass)
        ]
        if masses:
            fields["shared_moves"] = edge_moves(data, sets, np.array(masses, np.int64))
            fields["n_shared_blocks"] = 1
            fields["n_shared"] = len(masses)
        return fields

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return this family, and the parameters of one component that models constant columns.

        Each column of the encoded rows ``Z`` gets a narrow beta. A constant on an edge gets a point
        mass, and a beta that leans toward that edge. ``counts`` says how often each row occurs.
        """
        z = np.fmin.reduce(Z)
        new_value_probabilities = probability_of_new_value(Z, counts)
        middle, complement, half_width, _ = self.intervals(z)
        half_width = np.where(half_width > 0, half_width, CONSTANT_RESOLUTION / 2)
        variances = half_width**2 / (-2 * np.log(new_value_probabilities))
        concentrations = np.clip(middle * complement / variances, 2.0, MAX_CONCENTRATION)

        is_low = z == -EDGE
        is_high = z == EDGE
        alpha = np.select(
            [is_low, is_high], [new_value_probabilities, 1.0], middle * concentrations
        )
        beta = np.select(
            [is_high, is_low], [new_value_probabilities, 1.0], complement * concentrations
        )
        parameters = self.describe(alpha[None], beta[None])
        if self.shared_names:
            parameters["edge_masses"] = np.where([is_low, is_high], 1 - new_value_probabilities, 0)
        return self, parameters

    def prior(self) -> tuple[int, Array]:
        """Return the kind of prior, default or Robert and Rousseau's, and its hyperparameters."""
        if self.shape_prior is None:
            return DEFAULT_PRIOR, np.empty(0)
        return ROBERT_ROUSSEAU_PRIOR, np.array(self.shape_prior, dtype=float)

    def without_prior(self) -> Self:
        """Return the family with its default prior."""
        return replace(self, shape_prior=None)

    def log_prior_constant(self) -> float:
        """Return the term that normalises one component's log prior; zero for the default prior.

        Robert and Rousseau's density is integrated by the trapezoidal rule.
        """
        if self.shape_prior is None:
            return 0.0
        _, _, kappa = self.shape_prior
        highest = 0.5 * np.log(100 / kappa)  # where the prior's factor exp(-kappa s^2 / 2) is e^-50
        lowest = min(highest, 2.0) - 18
        logit_means, mean_step = np.linspace(0, 20, 81, retstep=True)
        log_concentrations, concentration_step = np.linspace(lowest, highest, 500, retstep=True)
        grid = np.stack(np.meshgrid(logit_means, log_concentrations), axis=-1)
        log_priors = self.log_prior_at(grid.reshape(-1, 2))
        # The density is even in the logit, so each positive logit stands for its mirror image too.
        multiplicities = np.where(grid[..., 0] > 0, 2.0, 1.0).ravel()
        log_integral = logsumexp(log_priors, b=multiplicities * mean_step * concentration_step)
        return -self.width.size * float(log_integral)

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Convert the sampler's coordinates to shapes, concentrations, means and any point masses.

        ``theta`` has shape (..., n_components, n_features, 2), and ``shared`` (..., 1, n_masses).
        """
        alpha, beta = np.moveaxis(self.shapes(theta), -1, 0).copy()
        parameters = self.describe(alpha, beta)
        if self.shared_names:
            # Each column has three outcomes: the low mass, the high mass, and the beta.
            log_odds = np.full((*shared.shape[:-2], 3, self.width.size), -np.inf)
            log_odds[..., :2, :][..., self._has_mass] = shared[..., 0, :]
            log_odds[..., 2, :] = 0.0
            parameters["edge_masses"] = softmax(log_odds, axis=-2)[..., :2, :].copy()
        return parameters

    def _masses(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Return the low point mass, the high one, and one minus both, each (..., n_features)."""
        masses = parameters.get("edge_masses", np.zeros(self.edge_shares.shape))
        low = masses[..., 0, :]
        high = masses[..., 1, :]
        return low, high, np.maximum(1 - low - high, np.finfo(float).eps)

    def describe(self, alpha: Array, beta: Array) -> Parameters:
        """Return the two shapes (..., n_features) with their sum and the mean in data units."""
        concentrations = alpha + beta
        means = self.decode(alpha / concentrations)
        return {"means": means, "concentrations": concentrations, "alpha": alpha, "beta": beta}

    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the two shapes of each column's beta distribution, each (..., n_features)."""
        return parameters["alpha"], parameters["beta"]

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Convert the shapes to ``theta``, and the point masses to their log odds.

        The results have shapes (..., n_components, n_features, 2) and (..., 1, n_masses).
        """
        shapes = np.stack(self.marginal_shapes(parameters), axis=-1)
        low, high, beta_share = self._masses(parameters)
        odds = np.stack([low / beta_share, high / beta_share], axis=-2)[..., self._has_mass]
        return shapes_to_theta(shapes), np.log(odds)[..., None, :]

    def expected_values(self, parameters: Parameters) -> Array:
        """Return each component's mean in each column, with the point masses counted in."""
        low, high, beta_share = (share[..., None, :] for share in self._masses(parameters))
        return beta_share * parameters["means"] + low * self.support[0] + high * self.support[1]

    def marginals(self, parameters: Parameters, column: int) -> BetaMarginals:
        """Return one column's distribution, point masses included, by draw and component."""
        shares = self._masses(parameters)
        low, high, beta_share = (share[..., column, None, None] for share in shares)

        def masses_up_to(z: Array) -> Array:
            """Return the total point mass at or below each encoded value."""
            is_at_top = is_on_edge(z) & (z > 0)
            return np.where(is_below(z), 0.0, low) + np.where(is_at_top, high, 0.0)

        without_masses = super().marginals(parameters, column)
        return replace(
            without_masses, masses_up_to=masses_up_to, low_mass=low, beta_share=beta_share
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density in each component of one draw, (n_components, n_points).

        The density integrates to one minus the point masses. ``x`` is in the data's units.
        """
        _, _, beta_share = self._masses(parameters)
        return beta_share[column] * super().pdf(parameters, column, x)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each row of the parameters; a value is from a beta or a point mass."""
        X = self.sample_blocks(np.stack(self.marginal_shapes(parameters), axis=-1), rng)
        if not self.shared_names:
            return X
        low, high, _ = self._masses(parameters)
        uniforms = rng.random(X.shape)
        X = np.where(uniforms < 1 - high, X, self.support[1])
        return np.where(uniforms < low, self.support[0], X)
