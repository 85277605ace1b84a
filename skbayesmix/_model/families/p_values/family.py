"""The two families of a mixture of p-values: one that is sampled, and one that then predicts."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_expit, logit

from skbayesmix._model.families.base import weighted_moments
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.beta.intervals import (
    N_INTERVAL_FEATURES,
    interval_features,
    write_exact_features,
)
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.p_values import likelihood
from skbayesmix._model.families.p_values.likelihood import MIN_B
from skbayesmix._model.intervals.layout import ColumnIntervals, interval_fields, lay_out
from skbayesmix._model.intervals.likelihood import NO_EXACT_VALUES
from skbayesmix._typing import Array, Parameters

# Starting values.
_INITIAL_NULL_SHARE = 0.7
_MIN_INITIAL_A = 0.01
_MAX_INITIAL_A = 0.8
_MIN_INITIAL_EXCESS = 0.5  # of the shape b over its lower bound


@dataclass(frozen=True, kw_only=True)
class _Floored(BoundedFamily):
    """A family that takes the smallest values as zero, since software floors small p-values."""

    def encode(self, X: Array) -> Array:
        """Return the logits of p-values, taking each value within the interval of zero as zero."""
        return super().encode(np.where(X <= self.edge_widths[0], 0.0, X))


@dataclass(frozen=True, kw_only=True)
class PValueFamily(_Floored, BetaFamily):
    """The family that predicts: beta components, of which the null has both shapes equal to one."""


@dataclass(frozen=True, kw_only=True)
class AlternativeFamily(_Floored):
    """The family that is sampled: each component mixes the uniform null with one alternative.

    An alternative has a decreasing beta density in each column, with the shapes "alpha" and "beta",
    (..., n_components, n_features). All components share the null's probability, "null_share",
    (..., 1). The header of ``likelihood.py`` gives the model.
    """

    interval_cost: ClassVar[float] = 6.0

    @property
    def block_shape(self) -> tuple[int, int]:
        """The number of blocks, which is one, and of its parameters: two for each column."""
        return 1, 2 * self.width.size

    @property
    def min_component_rows(self) -> float:
        """The rows that a component needs in order not to collapse: none, as it cannot."""
        return 0.0

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The name of the one parameter that all components share."""
        return ("null_share",)

    def without_prior(self) -> Self:
        """Return the family itself, because it has only its default prior."""
        return self

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Refuse to model constant columns apart, as equal p-values are evidence like any other."""
        raise NotImplementedError

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return one component's rough nanoseconds on exact values, and on intervals.

        This family treats every value of the encoded rows ``Z`` as an interval.
        """
        return 0.0, self.interval_cost * Z.size

    def _features(self, Z: Array) -> Array:
        """Return the features of the encoded rows ``Z``, with one column for each row.

        The first ``n_features * N_INTERVAL_FEATURES`` features are those of a beta interval, for
        each data column in turn. The last is the row's encoded log density under the null.
        """
        n_rows, n_features = Z.shape
        result = np.zeros((n_features * N_INTERVAL_FEATURES + 1, n_rows))
        for j, z in enumerate(Z.T):
            features = result[j * N_INTERVAL_FEATURES : (j + 1) * N_INTERVAL_FEATURES]
            null_log_densities = write_exact_features(z, features)
            inexact = np.flatnonzero(self.must_stay_exact(z) | (self.resolution[j] > 0))
            if inexact.size:
                intervals = self.intervals(z[inexact], j)
                features[:, inexact] = interval_features(intervals)
                null_log_densities[inexact] = np.log(2 * intervals.half_width) - intervals.log_unit
            result[-1] += null_log_densities
        return result

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Bundle the encoded rows ``Z`` with the callbacks that the sampler calls.

        Each row is one interval, of zero width where it is exact. ``density_caps`` is ignored.
        """
        data = likelihood.PValueData(
            n_features=self.width.size,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
        )
        sets, rows = lay_out([ColumnIntervals(0, self._features(Z), np.arange(len(Z)))], None)
        intervals = interval_fields(
            sets,
            rows,
            data=data,
            has_information=False,
            integrate=likelihood.integrate,
            describe_row=likelihood.describe_row,
        )
        return CompiledFamily(
            data=data,
            n_blocks=1,
            block_size=self.block_shape[1],
            n_shared_blocks=1,
            n_shared=1,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_prior,
            **NO_EXACT_VALUES,
            **intervals,
        )

    def initial_shared(self) -> Array:
        """Return the starting log odds of the null, shape (1, 1)."""
        return np.full((1, 1), logit(_INITIAL_NULL_SHARE))

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough information in the null's log odds, shape (1, 1).

        The figure is that of a tenth of the rows being clear signals, plus the prior's.
        """
        return np.full((1, 1), 0.1 * n_rows + 0.5)

    def start(self, Z: Array, weights: Array) -> Array:
        """Return a starting ``theta`` (n_components, 1, 2 n_features) from weighted moments.

        The shape a matches the mean log p-value as if b were one, and b then matches the mean.
        ``Z`` has shape (n_rows, n_features), and ``weights`` (n_components, n_rows).
        """
        log_p = log_expit(self.midpoints(Z))
        mean_logs, _ = weighted_moments(log_p, weights)
        means, _ = weighted_moments(np.exp(log_p), weights)
        a = np.clip(-1 / np.minimum(mean_logs, -1.0), _MIN_INITIAL_A, _MAX_INITIAL_A)
        b = a / np.maximum(means, _MIN_INITIAL_A**2)
        excess = np.maximum(b - MIN_B, _MIN_INITIAL_EXCESS)
        return np.hstack([logit(a), np.log(excess)])[:, None]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Convert the sampler's coordinates to the alternatives' shapes and the null's share.

        ``theta`` has shape (..., n_components, 1, 2 n_features), and ``shared`` (..., 1, 1). The
        alternatives' means are returned too.
        """
        logit_a, log_excess = np.split(theta[..., 0, :], 2, axis=-1)
        a = expit(logit_a.copy())
        b = MIN_B + np.exp(log_excess.copy())
        return {"alpha": a, "beta": b, "means": a / (a + b), "null_share": expit(shared[..., 0, :])}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Convert the alternatives' shapes to ``theta``, and the null's share to its log odds.

        The results have shapes (..., n_components, 1, 2 n_features) and (..., 1, 1).
        """
        logit_a = logit(parameters["alpha"])
        log_excess = np.log(parameters["beta"] - MIN_B)
        theta = np.concatenate([logit_a, log_excess], axis=-1)[..., None, :]
        return theta, logit(parameters["null_share"])[..., None]

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mode and rough standard deviation of logit(p) under each alternative."""
        a = parameters["alpha"]
        b = parameters["beta"]
        return np.log(a / b), np.sqrt(1 / a + 1 / b)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each row of the parameters: from the null, or else its alternative."""
        X = rng.beta(parameters["alpha"], parameters["beta"])
        is_null = rng.random((len(X), 1)) < parameters["null_share"]
        return np.where(is_null, rng.random(X.shape), X)


def with_null_first(family: PValueFamily, parameters: Parameters) -> Parameters:
    """Convert draws of an ``AlternativeFamily``, weights included, to those of ``family``.

    The result has one more component: the null, as component 0 with both shapes equal to one.
    """
    null_share = parameters["null_share"]
    weights = np.concatenate([null_share, (1 - null_share) * parameters["weights"]], axis=-1)
    alpha = np.insert(parameters["alpha"], 0, 1.0, axis=-2)
    beta = np.insert(parameters["beta"], 0, 1.0, axis=-2)
    return {"weights": weights, **family.describe(alpha, beta)}
