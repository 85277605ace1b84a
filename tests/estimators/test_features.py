"""Memberships as features, and the power on the likelihood in ``impute``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skbayesmix import BernoulliMixture, ComponentSearch, GGMixture, PValueMixture, TableMixture
from tests.data.people import people
from tests.helpers import ALL, WITH_NAN, over, quick, simulate, truth

CHECKS = ["set_output_transform", "set_output_transform_pandas", "set_output_transform_polars"]
CHECKS += ["global_output_transform_pandas", "get_feature_names_out_error"]
CHECKS += ["transformer_get_feature_names_out", "transformer_get_feature_names_out_pandas"]
SHORT = {"n_draws": 20, "n_warmup": 30}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        *(quick(cls, **SHORT) for cls in [*ALL, PValueMixture]),
        ComponentSearch(quick(GGMixture, **SHORT), [1, 2]),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.usefixtures("p_values_from_any_numbers")
def test_the_transformer_checks_that_check_estimator_leaves_out(estimator):
    for name in CHECKS:
        getattr(estimator_checks, f"check_{name}")(type(estimator).__name__, clone(estimator))


@over(ALL)
def test_a_mixture_is_a_middle_step(cls):
    X, y = simulate(cls)
    pipeline = make_pipeline(quick(cls), LogisticRegression()).fit(X, y)
    assert pipeline.score(X, y) > 0.9
    assert_array_equal(pipeline[0].transform(X), pipeline[0].predict_proba(X))
    assert list(pipeline[:1].get_feature_names_out()) == [
        f"{cls.__name__.lower()}{k}" for k in (0, 1)
    ]


def test_a_tables_features_keep_its_index():
    X = people(100, with_gaps=True).set_axis(range(500, 600))
    step = make_column_transformer(
        (quick(TableMixture), list(X.columns[1:])), remainder="passthrough"
    )
    features = step.set_output(transform="pandas").fit_transform(X)
    assert list(features.columns[:2]) == [f"tablemixture__tablemixture{k}" for k in (0, 1)]
    assert features.index.equals(X.index)


@pytest.mark.parametrize("power", [0, 0.01, 0.3, 1])
def test_the_power_is_on_the_likelihood_and_not_on_the_weights(power):
    rng, weights = np.random.default_rng(0), np.array([0.2, 0.3, 0.5])
    means = rng.uniform(0.01, 0.99, (3, 2000))  # so many that memberships underflow
    model = BernoulliMixture.from_parameters(weights, means=means)
    X = model.sample(9, 0)[0].astype(float)
    logs = X[:, 1:] @ np.log(means[:, 1:].T) + (1 - X[:, 1:]) @ np.log(1 - means[:, 1:].T)
    X[:, 0], expected = np.nan, softmax(np.log(weights) + power * logs, axis=1) @ means[:, 0]
    assert_allclose(model.impute(X, power=power)[:, 0], expected, rtol=1e-6)
    assert_allclose(model.impute(sparse.csr_array(X), power=power).toarray()[:, 0], expected, 1e-6)


@over(WITH_NAN)
def test_a_power_near_one_changes_little_also_with_k_inferred(cls):
    X = simulate(cls)[0].astype(float)
    model = quick(cls, "auto").fit(X)
    X[:, 0] = np.nan
    assert_allclose(model.impute(X, power=1 - 1e-9), model.impute(X), atol=1e-6)


def test_covariates_keep_their_whole_say():
    rng = np.random.default_rng(0)
    age = rng.normal(size=400)
    X = pd.DataFrame({"age": age, "y": rng.normal(6 * (age + rng.logistic(0, 0.3, 400) > 0))})
    model, hidden = quick(TableMixture, covariates=["age"]).fit(X), X.assign(y=np.nan)
    assert_allclose(model.impute(hidden, power=0.1), model.impute(hidden), atol=1e-9)


def test_a_lower_power_fills_in_related_pixels_better():
    X = (load_digits().data > 7).astype(float)
    model, hidden = quick(BernoulliMixture, 20).fit(X[:1400]), X[1400:].copy()
    hidden[:, 32:] = np.nan
    filled = (model.impute(hidden, power=power)[:, 32:].ravel() for power in (1, 0.5))
    plain, tempered = (log_loss(X[1400:, 32:].ravel(), each) for each in filled)
    assert tempered < plain


@pytest.mark.parametrize("power", [-0.1, 2, None, "auto"])
def test_a_bad_power(power):
    with pytest.raises(ValueError, match="power must be"):
        truth(GGMixture).impute([[np.nan, 1]], power=power)
