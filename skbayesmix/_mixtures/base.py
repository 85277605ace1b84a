"""The one ``fit`` of all mixtures."""

from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skbayesmix._checks import (
    check_choice,
    check_integer,
    check_memory,
    check_n_jobs,
    check_number,
    check_values,
)
from skbayesmix._families.base import Family
from skbayesmix._inference.draws import Draws, evenly_spaced, get_state, thinned
from skbayesmix._inference.em import VARIANTS, estimate, likelihood_maximum
from skbayesmix._inference.optimise import MAX_DENSE_DIMENSION
from skbayesmix._inference.rows import Rows
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._inputs import check_rows, check_weights, count_rows
from skbayesmix._mixtures.fitted import FittedMixture
from skbayesmix._numerics.random import as_generator
from skbayesmix._persistence import atomic_fit
from skbayesmix._posterior.digest import Digest, digest
from skbayesmix._posterior.predictive import count_prediction_draws, select
from skbayesmix._typing import Array, Parameters, Seed
from skbayesmix._warnings import warn


class BaseMixture(FittedMixture, metaclass=ABCMeta):
    """Validation, inference and storage. A subclass supplies its family and picks its sampler."""

    _infers_size: ClassVar[bool] = False  # whether n_components may be "auto"

    n_components: int | str
    weight_concentration_prior: float
    n_draws: int
    n_warmup: int
    n_chains: int
    thin: int
    n_jobs: int | None
    random_state: Seed
    verbose: int
    algorithm: str  # with the next two, only where there are point estimates
    max_iter: int
    tol: float

    @abstractmethod
    def _learn(self, X: Any, weights: Array | None) -> tuple[Family, Rows]:
        """Check the family's parameters; return the family and the merged, encoded rows."""

    @abstractmethod
    def _sample(
        self,
        problem: Problem,
        n_components: int | None,
        schedule: Schedule,
        workers: Workers,
        rng: np.random.Generator,
    ) -> Run:
        """Run the chains. ``n_components`` is None when it is to be inferred."""

    def _finish(self, problem: Problem, run: Run, best: Digest, rng: np.random.Generator) -> None:
        """Store whatever else needs the training rows, which are not kept."""

    def _widest(self, n_components: int | None) -> int:
        """Return the number of components that draws need room for from the start."""
        return n_components or 1

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @atomic_fit
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Draw from the posterior, or find a point estimate.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How often each row occurs, so a histogram is ``fit(levels, sample_weight=counts)``.
            MCMC needs whole numbers.

        Returns
        -------
        self
        """
        complaint = self._fit(X, sample_weight)
        if complaint:
            warn(ConvergenceWarning(complaint))
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit, and return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How often each row occurs.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self.fit(X, y, sample_weight).labels_

    def _fit(self, X: Any, sample_weight: Any) -> str:
        """Set every fitted attribute, and return what to say if the fit has not converged."""
        n_components, schedule = self._check_n_components(), self._check_schedule()
        algorithm, max_iter, tol = self._check_algorithm(n_components)
        concentration = check_number(
            "weight_concentration_prior", self.weight_concentration_prior, 1e-10, 1e10
        )
        verbose = self.verbose is True or check_integer("verbose", self.verbose or 0, 0)
        workers, rng = Workers(check_n_jobs(self.n_jobs), verbose), as_generator(self.random_state)
        X = check_rows(self, X, reset=True)
        weights = check_weights(sample_weight, X.shape[0])
        _check_counts(weights, X.shape[0], n_components, algorithm)
        family, rows = self._learn(X, weights)
        problem = Problem(family, rows, concentration)
        width = self._widest(n_components)
        name = "max_components" if n_components is None and width > 1 else "n_components"
        _check_size(problem, width, schedule if algorithm == "mcmc" else None, name)
        self._family_fields = dict(vars(family))
        if n_components is None or algorithm == "mcmc":
            run = self._sample(problem, n_components, schedule, workers, rng)
            complaint = self._keep_run(problem, run, n_components is None, rng)
            self.n_iter_ = schedule.length
        else:
            limits = (schedule.n_chains, max_iter, tol)
            parameters, result = estimate(problem, n_components, algorithm, limits, workers, rng)
            self._keep_point(parameters)
            self.n_iter_ = result.n_iter
            complaint = "" if result.converged else _unfinished(algorithm, max_iter)
        self.converged_ = not complaint
        self._label(family, X, weights)
        return complaint

    def _check_n_components(self) -> int | None:
        if self._infers_size and isinstance(self.n_components, str) and self.n_components == "auto":
            return None
        return check_integer("n_components", self.n_components, 1, " or 'auto'" * self._infers_size)

    def _check_schedule(self) -> Schedule:
        return Schedule(
            check_integer("n_chains", self.n_chains, 1),
            check_integer("n_warmup", self.n_warmup, 0),
            check_integer("n_draws", self.n_draws, 1),
            check_integer("thin", self.thin, 1),
        )

    def _check_algorithm(self, n_components: int | None) -> tuple[str, int, float]:
        if not hasattr(self, "algorithm"):
            return "mcmc", 0, 0.0
        algorithm = check_choice("algorithm", self.algorithm, ["mcmc", *VARIANTS])
        if n_components is None and algorithm != "mcmc":
            raise ValueError(
                f"algorithm={algorithm!r} cannot infer n_components='auto'. Give a number of "
                "components, or use algorithm='mcmc'."
            )
        return (
            algorithm,
            check_integer("max_iter", self.max_iter, 1),
            check_number("tol", self.tol, 0),
        )

    def _keep_point(self, parameters: Parameters) -> None:
        """Store a single draw as the fit."""
        self._component_draws = self._mixture_draws = self._maximum = parameters
        self._keep_estimates(select(parameters, 0))

    def _keep_estimates(self, estimates: Parameters) -> None:
        for name, values in estimates.items():
            setattr(self, f"{name}_", values.copy())
        self.n_components_ = self.weights_.size

    def _keep_run(
        self, problem: Problem, run: Run, inferred_size: bool, rng: np.random.Generator
    ) -> str:
        family = problem.family
        most = count_prediction_draws(problem, int(run.chains[0].n_components.max()))
        predictive = run.predictive or thinned(run.chains, most)
        self._mixture_draws = predictive.named(family)
        result = digest(run.problem, run.chains, inferred_size)
        draws, best = result.draws, result.best_draws()
        self._maximum = likelihood_maximum(run.problem, problem, _maximum_starts(run, draws))
        self._finish(problem, run, result, rng)
        named = draws.named(family)
        layout = (result.in_best_mode.size, -1)
        self.posterior_ = {name: v.reshape(*layout, *v.shape[1:]) for name, v in named.items()}
        self.best_chains_ = result.in_best_mode
        self._component_draws = select(named, best[evenly_spaced(best.size, most)])
        means = {name: values.mean(axis=1) for name, values in self.posterior_.items()}
        self._keep_estimates({name: v[self.best_chains_].mean(axis=0) for name, v in means.items()})
        if inferred_size:
            self._warn_of_lost_mass("the posterior of the number of components")
            counts = np.bincount(result.sizes.ravel(), minlength=self._widest(None) + 1)
            self.n_components_trace_ = result.sizes
            self.n_components_posterior_ = counts / counts.sum()
        return result.complaint

    def _warn_of_lost_mass(self, result: str) -> None:
        """Warn if a prior is so vague that its truncation shows in what counts empty components."""
        for name, lost in self._family().lost_prior_mass().items():
            if lost > 0.01:
                found = f"{name} puts {lost:.0%} of its mass beyond the values that can be sampled"
                warn(UserWarning(f"{found}, which affects {result}. Use a less vague {name}."))

    def _label(self, family: Family, X: Any, weights: Array | None) -> None:
        """Order the components by centre, those that win no row last, and set ``labels_``."""
        estimates = {name: getattr(self, f"{name}_") for name in self._component_draws}
        order = np.argsort(family.centres(estimates)[:, 0], kind="stable")
        # A tie goes to the first in this order, which stays first when the empty ones move back.
        labels = self._memberships(family.encode(X))[:, order].argmax(axis=1)
        empty = np.bincount(labels, weights, self.n_components_) == 0
        shuffle = np.argsort(empty, kind="stable")
        self.labels_, self._empty, order = (
            np.argsort(shuffle)[labels],
            empty[shuffle],
            order[shuffle],
        )

        def reordered(parameters: Parameters, axis: int) -> Parameters:
            shared = family.shared_names
            return {k: v if k in shared else v.take(order, axis) for k, v in parameters.items()}

        self._keep_estimates(reordered(estimates, 0))
        self._component_draws = reordered(self._component_draws, 1)
        if "posterior_" in vars(self):
            self.posterior_ = reordered(self.posterior_, 2)

    def _adopt(self, family: Family, weights: Array, parameters: Parameters) -> Self:
        """Become a fitted mixture with the given parameters, for ``from_parameters``."""
        self._family_fields = dict(vars(family))
        self._keep_point(select({"weights": weights, **parameters}, None))
        self.n_features_in_ = family.centres(parameters).shape[1]
        self._empty, self.converged_, self.n_iter_ = weights == 0, True, 0
        return self


def check_given(weights: Any, **given: tuple[Any, float, float]) -> tuple[Array, Parameters]:
    """Check the arguments of ``from_parameters``, each given as (value, low, high).

    They become arrays (n_components, n_features); a 1-D one has a value per component.
    """
    weights = check_values("weights", weights, (np.size(weights),), 0, 1)
    if abs(weights.sum() - 1) > 1e-3:
        raise ValueError(f"weights must sum to 1; they sum to {weights.sum():g}.")
    columns = {
        name: np.reshape(value, (-1, 1)) if np.ndim(value) < 2 else value
        for name, (value, _, _) in given.items()
    }
    shape = (weights.size, max(np.shape(value)[-1] for value in columns.values()))
    checked = {name: check_values(name, columns[name], shape, *given[name][1:]) for name in given}
    return weights / weights.sum(), checked


def _check_counts(
    weights: Array | None, n_rows: int, n_components: int | None, algorithm: str
) -> None:
    if weights is not None:
        fractional = weights != np.floor(weights)
        if algorithm == "mcmc" and fractional.any():
            raise ValueError(
                f"sample_weight holds {weights[fractional][0]!s}, but MCMC needs whole numbers: "
                "weights are counts of rows. Round them, or use a point estimate such as "
                "algorithm='em' where the mixture has one."
            )
    n_rows = count_rows(weights, n_rows)
    if n_components is not None and n_rows < n_components:
        raise ValueError(
            f"n_components={n_components} is more than the number of rows, n_samples={n_rows}. "
            "Lower n_components."
        )


def _check_size(problem: Problem, width: int, schedule: Schedule | None, name: str) -> None:
    """Refuse what would not fit in memory. ``name`` is the parameter that sets ``width``."""
    n_rows, dimension = problem.rows.counts.size, problem.family.dimension(width)
    tables = f"The tables of {width:,} components for {n_rows:,} distinct rows"
    check_memory(width * max(n_rows, width) + dimension, tables, f"Lower {name}.")
    if schedule is not None:
        n_chains, n_warmup, n_draws, _ = schedule
        draws = f"{n_chains:,} chains of {n_draws:,} draws of {dimension:,} parameters"
        remedy = f"Lower n_draws, n_chains or {name}; thin runs longer without keeping more."
        check_memory(n_chains * n_draws * (dimension + 4), draws, remedy)
        kept = n_chains * n_warmup / 2 * min(dimension + 4, MAX_DENSE_DIMENSION)
        check_memory(kept, f"The draws that n_warmup={n_warmup:,} learns from", "Lower n_warmup.")


def _maximum_starts(run: Run, draws: Draws) -> list[Any]:
    """Return the likeliest draw, and the modes with as many components."""
    model = run.problem.family.model(run.problem.rows.values[:1])
    likeliest = get_state(model, draws.take([draws.log_likelihood.argmax()]), 0)
    sized = [mode.state for mode in run.modes if mode.state.theta.shape == likeliest.theta.shape]
    return [likeliest, *sized]


def _unfinished(algorithm: str, max_iter: int) -> str:
    return (
        f"algorithm={algorithm!r} has not converged in max_iter={max_iter} iterations. "
        "Raise max_iter or tol, or try fewer components."
    )
