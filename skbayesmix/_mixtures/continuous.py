"""What the mixtures of densities have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np

from skbayesmix._checks import check_choice, check_flag, check_integer, check_values
from skbayesmix._families.base import ContinuousFamily, Family
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.jumps import Jumps
from skbayesmix._inference.rows import Rows, merge_rows
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import Run, sample
from skbayesmix._inference.target import Problem
from skbayesmix._mixtures.base import BaseMixture
from skbayesmix._mixtures.missing import refuse_unobserved
from skbayesmix._posterior.digest import Digest
from skbayesmix._posterior.evidence import estimate_evidence
from skbayesmix._posterior.predictive import Predictor, select
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LARGEST_QUIET_ERROR = 0.25


class ContinuousMixture(BaseMixture):
    """A mixture of densities, sampled by the shared sampler."""

    resolution: Any
    compress: bool

    @abstractmethod
    def _make_family(self, rows: Rows, resolution: Array | None) -> ContinuousFamily:
        """Check the family's parameters, and learn its encoding from the merged rows."""

    def _sizes(self, n_components: Any) -> int | Jumps:
        """Return the number of components, or the jumps that infer it."""
        return n_components

    def _learn(self, X: Array, weights: Array | None) -> tuple[Family, Rows]:
        check_flag("compress", self.compress)
        resolution = self.resolution
        if resolution is not None:
            resolution = check_values("resolution", resolution, X.shape[1:], 1e-300)
        rows = merge_rows(X, weights)
        refuse_unobserved(self, np.isnan(rows.values).all(axis=0))
        family = self._make_family(rows, resolution)
        self.resolution_ = family.resolution.copy()
        return family, Rows(family.encode(rows.values), rows.counts)

    def _sample(
        self,
        problem: Problem,
        n_components: int | None,
        schedule: Schedule,
        workers: Workers,
        rng: np.random.Generator,
    ) -> Run:
        return sample(problem, self._sizes(n_components), self.compress, schedule, workers, rng)

    def cdf(self, X: Any) -> Array:
        """Return each column's marginal distribution function, under the posterior predictive.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to evaluate it.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            NaN where X is NaN.
        """
        family, X = self._family(), self._check_new_rows(X)
        return Predictor(family, self._mixture_draws).cdf(family.encode_exactly(X))

    def component_densities(self, x: Any, feature: int = 0, n_draws: int = 200) -> Array:
        """Return each component's weight times its density in one column, draw by draw.

        Summing over components gives draws of that column's marginal density.

        Parameters
        ----------
        x : array-like of shape (n_points,)
            Values of the column.
        feature : int, default=0
            The column's position.
        n_draws : int, default=200
            The most draws to use, from the best mode. A point fit has one.

        Returns
        -------
        ndarray of shape (n_draws, n_components, n_points)
        """
        family, x = self._family(), check_values("x", np.ravel(x), (np.size(x),))
        if check_integer("feature", feature, 0) >= self.n_features_in_:
            raise ValueError(f"feature must be below {self.n_features_in_}; got {feature}.")
        stored = len(self._component_draws["weights"])
        index = evenly_spaced(stored, check_integer("n_draws", n_draws, 1))
        draws = [select(self._component_draws, s) for s in index]
        return np.array([draw["weights"][:, None] * family.pdf(draw, feature, x) for draw in draws])


class EvidenceMixture(ContinuousMixture):
    """A mixture of densities with a fixed number of components, which has an evidence."""

    def _finish(self, problem: Problem, run: Run, best: Digest, rng: np.random.Generator) -> None:
        evidence = estimate_evidence(run.problem, best.draws.take(best.best_draws()), rng)
        shift = float(
            np.sum(problem.rows.counts * problem.family.log_jacobian(problem.rows.values))
        )
        self._evidence_ = {
            name: v if name == "error" else v + shift for name, v in evidence.items()
        }

    def log_marginal_likelihood(self, method: str = "bridge") -> float:
        """Return the log evidence of the training rows, in the data's units.

        The priors are normalised, and all K! labellings are counted.

        Parameters
        ----------
        method : {"bridge", "laplace"}, default="bridge"
            Bridge sampling, which warns when its Monte Carlo error exceeds 0.25; or the
            Laplace-Metropolis estimate, which is biased where the posterior is far from normal.

        Returns
        -------
        float
            Higher is better.
        """
        self._require_draws("log_marginal_likelihood")
        check_choice("method", method, ["bridge", "laplace"])
        if not self._evidence_:
            raise ValueError("There are too few draws to estimate the evidence. Raise n_draws.")
        self._warn_of_lost_mass("the evidence wherever a component may be empty")
        if method == "bridge" and (error := self._evidence_["error"]) > _LARGEST_QUIET_ERROR:
            message = f"The log evidence has a Monte Carlo error of at least {error:.2g}."
            warn(UserWarning(f"{message} Raise n_draws, or compare by waic or bic."))
        return self._evidence_[method]
