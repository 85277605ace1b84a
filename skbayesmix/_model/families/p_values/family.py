"""The two faces of a mixture of p-values: that which is sampled, and that which then predicts."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_expit, logit

from skbayesmix._model.families.base import weighted_moments
from skbayesmix._model.families.beta import intervals as beta_intervals
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.p_values import likelihood
from skbayesmix._model.families.p_values.likelihood import LEAST_B
from skbayesmix._model.intervals.layout import ColumnIntervals, interval_fields, lay_out
from skbayesmix._model.intervals.likelihood import NO_EXACT_VALUES
from skbayesmix._typing import Array, Parameters

_FIRST_NULL_SHARE = 0.7
_FIRST_A, _LEAST_FIRST_EXCESS = (0.01, 0.8), 0.5


@dataclass(frozen=True, kw_only=True)
class _Floored(BoundedFamily):
    """All values in the cell of zero are taken as zero, since software floors small p-values."""

    def encode(self, X: Array) -> Array:
        """Return the logits."""
        return super().encode(np.where(self.edge_widths[0] >= X, 0.0, X))


@dataclass(frozen=True, kw_only=True)
class PValueFamily(_Floored, BetaFamily):
    """Betas, of which the null is the one whose shapes are both one."""


@dataclass(frozen=True, kw_only=True)
class AlternativeFamily(_Floored):
    """Components that each hold the null and one alternative: see ``p_value_likelihood``."""

    interval_cost: ClassVar[float] = 6.0

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block, with two parameters for each column."""
        return 1, 2 * self.width.size

    @property
    def fewest_rows(self) -> float:
        """None: the likelihood is bounded."""
        return 0.0

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The null's share."""
        return ("null_share",)

    def without_prior(self) -> Self:
        """Return the family itself."""
        return self

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Refuse, as a constant column of p-values is evidence like any other."""
        raise NotImplementedError

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Count every value as a cell."""
        return 0.0, self.interval_cost * Z.size

    def _features(self, Z: Array) -> Array:
        result = np.zeros((Z.shape[1] * beta_intervals.N_FEATURES + 1, len(Z)))
        for j, (z, own) in enumerate(zip(Z.T, np.split(result[:-1], Z.shape[1]), strict=True)):
            of_null = beta_intervals.write_points(z, own)
            if (wide := np.flatnonzero(self.stand_apart(z) | (self.resolution[j] > 0))).size:
                bounds = self.intervals(z[wide], j)
                own[:, wide] = beta_intervals.features(bounds)
                of_null[wide] = np.log(2 * bounds.half) - bounds.log_unit
            result[-1] += of_null
        return result

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the rows as cells."""
        data = likelihood.PValueData(
            n_features=self.width.size,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
        )
        sets, rows = lay_out([ColumnIntervals(0, self._features(Z), np.arange(len(Z)))], None)
        functions = {"integrate": likelihood.integrate, "describe_row": likelihood.describe_row}
        return CompiledFamily(
            data=data,
            n_blocks=1,
            block_size=self.block_shape[1],
            n_shared_blocks=1,
            n_shared=1,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_prior,
            **NO_EXACT_VALUES,
            **interval_fields(sets, rows, data=data, has_information=False, **functions),
        )

    def initial_shared(self) -> Array:
        """Return the log odds of the null."""
        return np.full((1, 1), logit(_FIRST_NULL_SHARE))

    def shared_information(self, n_rows: float) -> Array:
        """Return the information if a tenth of the rows were plain signals, plus the prior's."""
        return np.full((1, 1), 0.1 * n_rows + 0.5)

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the mean of the logs as if b were one, and then the mean."""
        logs = log_expit(self.midpoints(Z))
        mean_logs, means = (weighted_moments(each, weights)[0] for each in (logs, np.exp(logs)))
        a = np.clip(-1 / np.minimum(mean_logs, -1.0), *_FIRST_A)
        excess = np.maximum(a / np.maximum(means, _FIRST_A[0] ** 2) - LEAST_B, _LEAST_FIRST_EXCESS)
        return np.hstack([logit(a), np.log(excess)])[:, None]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the alternatives' shapes and means, and the null's share."""
        logits, logs = (part.copy() for part in np.split(theta[..., 0, :], 2, axis=-1))
        a, b = expit(logits), LEAST_B + np.exp(logs)
        return {"alpha": a, "beta": b, "means": a / (a + b), "null_share": expit(shared[..., 0, :])}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their coordinates."""
        parts = [logit(parameters["alpha"]), np.log(parameters["beta"] - LEAST_B)]
        return np.concatenate(parts, -1)[..., None, :], logit(parameters["null_share"])[..., None]

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mode and the sd of an alternative's logit."""
        a, b = parameters["alpha"], parameters["beta"]
        return np.log(a / b), np.sqrt(1 / a + 1 / b)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw each row from the null, or else from its alternative."""
        X = rng.beta(parameters["alpha"], parameters["beta"])
        is_null = rng.random((len(X), 1)) < parameters["null_share"]
        return np.where(is_null, rng.random(X.shape), X)


def with_null_first(family: PValueFamily, parameters: Parameters) -> Parameters:
    """Turn draws of an ``AlternativeFamily`` into those of betas, with the null as component 0."""
    null = parameters["null_share"]
    weights = np.concatenate([null, (1 - null) * parameters["weights"]], axis=-1)
    alpha, beta = (np.insert(parameters[name], 0, 1.0, axis=-2) for name in ("alpha", "beta"))
    return {"weights": weights, **family.describe(alpha, beta)}
