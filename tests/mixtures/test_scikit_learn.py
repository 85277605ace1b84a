import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator

from skbayesmix import BayesianBetaMixture, BernoulliMixture
from tests.helpers import ALL, WITH_EM, over, quick

_CLASSIFIER_ONLY = "it reads classifier_tags of any sparse estimator that has predict_proba"
EXPECTED_FAILURES = {
    BernoulliMixture: {
        "check_estimator_sparse_array": _CLASSIFIER_ONLY,
        "check_estimator_sparse_matrix": _CLASSIFIER_ONLY,
    }
}
# The checks feed unscaled numbers to every estimator.
pytestmark = pytest.mark.filterwarnings("ignore:X is outside", "ignore:More than two values")


def _check(estimator):
    check_estimator(estimator, expected_failed_checks=EXPECTED_FAILURES.get(type(estimator)))


@pytest.mark.slow
@over(ALL)
def test_checks_with_defaults(cls):
    _check(cls())


@over(ALL)
def test_checks_with_short_chains(cls):
    _check(quick(cls, cls().n_components, n_draws=20, n_warmup=30))


@over(WITH_EM)
def test_checks_with_em(cls):
    _check(cls(algorithm="em", max_iter=50))


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search_needs_no_scorer_and_no_target(n_jobs):
    pipeline = make_pipeline(MinMaxScaler(), quick(BayesianBetaMixture))
    grid = {"bayesianbetamixture__n_components": [1, 2, 3, 4]}
    search = GridSearchCV(pipeline, grid, n_jobs=n_jobs, error_score="raise").fit(load_iris().data)
    assert np.isfinite([search.cv_results_[f"split{fold}_test_score"] for fold in range(5)]).all()
    assert search.best_params_["bayesianbetamixture__n_components"] > 1
