import numpy as np
import pytest
from sklearn.datasets import load_iris, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_clustering, check_estimator

from skbayesmix import BayesianBetaMixture, BernoulliMixture, BivariateBetaMixture, StableMixtureRJ
from tests.helpers import ALL, WITH_EM, over, quick, short_chains

_CLASSIFIER_ONLY = "it reads classifier_tags of any sparse estimator that has predict_proba"
_COIN_TOSS = (
    "it wants three clusters but can only set n_clusters; with two components, its threshold hangs "
    "on one row whose posterior membership is a half"
)
EXPECTED_FAILURES = {
    BernoulliMixture: {
        "check_estimator_sparse_array": _CLASSIFIER_ONLY,
        "check_estimator_sparse_matrix": _CLASSIFIER_ONLY,
    },
    BivariateBetaMixture: {"check_clustering": _COIN_TOSS},
}
DEAR = [BivariateBetaMixture, StableMixtureRJ]  # on the checks' wide tables of noise
# The checks feed unscaled numbers to every estimator.
pytestmark = pytest.mark.filterwarnings("ignore:X is outside", "ignore:More than two values")


def _check(estimator):
    check_estimator(estimator, expected_failed_checks=EXPECTED_FAILURES.get(type(estimator)))


@pytest.mark.slow
@over([cls for cls in ALL if cls not in DEAR])
def test_checks_with_defaults(cls):
    _check(cls())


@pytest.mark.exhaustive
@over(DEAR)
def test_checks_with_the_defaults_of_dear_families(cls):
    _check(cls())


@over(ALL)
def test_checks_with_short_chains(cls):
    sizes = {"max_components": 3} if "max_components" in cls().get_params() else {}
    _check(quick(cls, cls().n_components, n_draws=20, n_warmup=30, **sizes))


@over(WITH_EM)
@short_chains
def test_checks_with_em(cls):
    _check(cls(algorithm="em", max_iter=50))


def test_the_clustering_check_with_as_many_components_as_it_asks_for():
    check_clustering("BivariateBetaMixture", BivariateBetaMixture(3))


@pytest.mark.parametrize("seed", range(4))
def test_the_clustering_checks_blobs_are_found_with_three_components(seed):
    X, y = make_blobs(n_samples=50, random_state=1)
    labels = BivariateBetaMixture(3, support="data", random_state=seed).fit_predict(X)
    assert adjusted_rand_score(y, labels) > 0.8  # the check asks for 0.4


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search_needs_no_scorer_and_no_target(n_jobs):
    pipeline = make_pipeline(MinMaxScaler(), quick(BayesianBetaMixture))
    grid = {"bayesianbetamixture__n_components": [1, 2, 3, 4]}
    search = GridSearchCV(pipeline, grid, n_jobs=n_jobs, error_score="raise").fit(load_iris().data)
    assert np.isfinite([search.cv_results_[f"split{fold}_test_score"] for fold in range(5)]).all()
    assert search.best_params_["bayesianbetamixture__n_components"] > 1
