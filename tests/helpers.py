"""What the tests over all mixtures share. A new family adds one line to ``TRUTHS``."""

import shutil
import subprocess
import sys
import textwrap
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    GGMixture,
    StableMixtureRJ,
    TableMixture,
)
from skbayesmix._estimators.base import prepare_fit, result_of
from skbayesmix._inference.execution import sample_posterior
from skbayesmix._model.model import Model
from skbayesmix._results.diagnostics import diagnose

ROOT = Path(__file__).parents[1]

STUDENT = {
    "family": "student",
    "means": [[0, 3], [7, -2]],
    "scales": [[0.8, 1.4], [1, 0.7]],
    "correlations": [[[1, 0.5], [0.5, 1]], [[1, -0.3], [-0.3, 1]]],
    "degrees_of_freedom": [6, 15],
}
# The arguments of from_parameters for two well-separated components, in order.
TRUTHS = {
    BayesianBetaMixture: {"alpha": [[6, 20], [30, 8]], "beta": [[24, 10], [12, 16]]},
    BivariateBetaMixture: {"shapes": [[6, 20, 16], [40, 8, 14]]},
    GGMixture: {"means": [[0, 3], [7, -2]], "scales": [[1, 2], [1.5, 1]], "shapes": [[1.5], [2.5]]},
    BernoulliMixture: {"means": [[0.1, 0.2, 0.9, 0.1, 0.8, 0.1], [0.9, 0.8, 0.2, 0.9, 0.1, 0.8]]},
    StableMixtureRJ: {"locations": [[0, 3], [9, -4]], "scales": 1, "alpha": 1.6, "beta": 0.3},
    TableMixture: {"columns": {(0, 1): STUDENT}},
}
ALL = list(TRUTHS)
CONTINUOUS = [cls for cls in ALL if hasattr(cls, "cdf")]
BOUNDED = [cls for cls in ALL if "support" in cls().get_params() and cls is not TableMixture]
UNBOUNDED = [cls for cls in CONTINUOUS if cls not in BOUNDED]
WITH_NAN = [cls for cls in ALL if get_tags(cls()).input_tags.allow_nan]
WITH_EM = [cls for cls in ALL if "algorithm" in cls().get_params()]


def as_densities(cls):
    """Return the settings under which even a column of few values gets a density."""
    return {"families": "student"} if cls is TableMixture else {}


# For a test whose chains are short on purpose, where they do not come from ``quick``.
short_chains = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def over(classes):
    return pytest.mark.parametrize("cls", classes, ids=lambda cls: cls.__name__)


def truth(cls):
    return cls.from_parameters([0.4, 0.6], **TRUTHS[cls])


def simulate(cls, n_rows=200, seed=0):
    return truth(cls).sample(n_rows, random_state=seed)


def quick(cls, n_components=2, **parameters):
    """Return an estimator with chains too short to converge.

    The calling test no longer shows convergence warnings, unless it has a filter of its own.
    """
    warnings.filterwarnings("ignore", category=ConvergenceWarning, append=True)
    settings = {"n_draws": 60, "n_warmup": 60, "n_chains": 2, "thin": 1, "random_state": 0}
    return cls(n_components, **{**settings, **parameters})


def problem_of(estimator, X, concentration=1.0):
    """Return the problem that the engine would get in a fit to X."""
    estimator = clone(estimator).set_params(weight_concentration_prior=concentration)
    return prepare_fit(estimator, X, None).problem


def runs_of(estimator, X):
    """Yield the sampler's runs that a fit to X would make."""
    settings = estimator._check_settings()
    return sample_posterior(problem_of(estimator, X), settings.sampling_options, settings.rng)


def evidence_of(mixture):
    """Return a fit's estimates of the log evidence, and their Monte Carlo error, by name."""
    return result_of(mixture).posterior.evidence


def change_result(mixture, **changes):
    """Give a fitted mixture other fields in its result."""
    mixture._result_ = replace(result_of(mixture), **changes)


def change_family(mixture, **changes):
    """Give a fitted mixture other fields in its only family, such as a resolution."""
    (group,) = result_of(mixture).model.groups
    group = group._replace(family=replace(group.family, **changes))
    change_result(mixture, model=Model((group,)))


def run_python(code, **options):
    """Run code in a new process, and return what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, capture_output=True, text=True, **{"cwd": ROOT, **options})
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def copy_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return Path(shutil.copytree(ROOT / "skbayesmix", folder / "skbayesmix", ignore=ignored))


def assert_same_draws(first, second):
    assert first.posterior_.keys() == second.posterior_.keys()
    for name, draws in first.posterior_.items():
        np.testing.assert_array_equal(draws, second.posterior_[name])


def assert_sound(model, X):
    """Check that everything a fit reports is finite and sums as it should."""
    assert model.weights_.sum() == pytest.approx(1)
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)
    np.testing.assert_array_equal(model.labels_, model.predict(X))
    assert np.isfinite(model.score_samples(X)).all()
    assert np.isfinite([model.bic(X), model.aic(X), model.icl(X)]).all()
    for draws in getattr(model, "posterior_", {}).values():
        assert np.isfinite(draws).all()


def mean_and_error(draws):
    """Return the mean of draws (n_chains, n_draws, ...) and its Monte Carlo error, flattened."""
    draws = np.asarray(draws, dtype=float).reshape(*np.shape(draws)[:2], -1)
    ess = np.nan_to_num(diagnose(draws)[0], nan=1.0)
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(ess)


def assert_mean_within_error(draws, expected, reference_error=0.0):
    """Allow 4.5 Monte Carlo errors, which one honest comparison in 150,000 exceeds."""
    mean, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - np.ravel(expected)), 4.5 * error + reference_error)
