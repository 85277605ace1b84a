"""Weights that depend on columns of the table."""

import itertools
import pickle
import struct

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logsumexp, softmax
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from examples.shared_data import data_path
from skbayesmix import ComponentSearch, MixtureClassifier, TableMixture, plot
from skbayesmix._estimators.base import result_of
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from tests.helpers import (
    assert_mean_within_error,
    assert_same_draws,
    assert_sound,
    evidence_of,
    quick,
)

ITEMS = [f"q{j}" for j in range(6)]
COEFFICIENTS = np.array([-2.0, 0.05, 1.0, -0.5])  # the intercept, age, and two of three regions


def _survey(n_rows=600, seed=0):
    rng = np.random.default_rng(seed)
    age, region = rng.integers(18, 80, n_rows), rng.integers(3, size=n_rows)
    classes = rng.random(n_rows) < expit(COEFFICIENTS @ [age**0, age, region == 1, region == 2])
    answers = rng.random((n_rows, 6)) < np.where(classes, 0.85, 0.15)[:, None]
    X = pd.DataFrame(np.where(answers, "yes", "no"), columns=ITEMS)
    return X.assign(age=age, region=np.array(["east", "north", "west"])[region]), classes


def _model(n_components=2, **parameters):
    return TableMixture(
        n_components, **{"covariates": ["age", "region"], "random_state": 0} | parameters
    )


def test_em_reproduces_the_published_fits():
    election = pd.read_csv(data_path("election.csv"))
    X = election.iloc[:, :12].assign(PARTY=election.PARTY).dropna()
    model = _model(3, covariates=["PARTY"], algorithm="em").fit(X)
    assert (len(X), model.score(X) * len(X)) == (1300, pytest.approx(-16222.32, abs=0.005))
    X = pd.read_csv(data_path("cheating.csv")).dropna()
    model = _model(covariates=["GPA"], algorithm="em").fit(X)
    assert (len(X), model.score(X) * len(X)) == (315, pytest.approx(-429.6384, abs=5e-5))
    np.testing.assert_allclose(model.coef_, [[0, 0], [0.1134, -0.8425]], atol=5e-5)


def test_a_point_estimate_is_what_its_attributes_say():
    X, _ = _survey()
    model = _model(algorithm="em").fit(X)
    assert model.parameter_labels_["coef"] == ["intercept", "age", "region=north", "region=west"]
    terms = np.c_[np.ones(len(X)), X.age, X.region == "north", X.region == "west"]
    weights = softmax(terms @ model.coef_.T, axis=1)
    answers = np.stack([X[ITEMS] == "no", X[ITEMS] == "yes"], axis=2).reshape(len(X), -1)
    joint = np.log(weights) + answers @ np.log(model.probabilities_).T
    np.testing.assert_allclose(model.score_samples(X), logsumexp(joint, axis=1))
    np.testing.assert_allclose(model.predict_proba(X), softmax(joint, axis=1), atol=1e-12)
    np.testing.assert_allclose(model.weights_, weights.mean(axis=0))
    np.testing.assert_allclose(model.predict_proba(X.assign(**dict.fromkeys(ITEMS))), weights)
    assert model.bic(X) - model.aic(X) == pytest.approx((12 + 4) * (np.log(len(X)) - 2))
    assert list(model.families_) == ITEMS


@pytest.mark.parametrize("algorithm", ["mcmc", "sem", "saem", "mcem", "ice"])
def test_the_coefficients_are_recovered(algorithm):
    X, _ = _survey(3000)
    sds = _model().fit(X).posterior_["coef"][:, :, 1].std(axis=(0, 1))
    model = _model(algorithm=algorithm).fit(X)
    assert_sound(model, X)
    np.testing.assert_array_less(np.abs(model.coef_[1] - COEFFICIENTS), 4 * sds)
    np.testing.assert_array_less(sds, np.abs(COEFFICIENTS) / 3)


def _importance(X, n_components, size=1_000_000):
    """Weigh draws from the priors that the manual states, for a number, levels and a gap."""
    rng, sd = np.random.default_rng(0), 2.5 / 2**0.5
    covariates = np.c_[X.x, X.g.astype("category").cat.codes]
    distribution = CovariateDistribution.learn(covariates, *np.ones((2, len(X))), [0, 3])
    levels = pd.get_dummies(X.g).to_numpy(float)
    slopes = rng.normal(0, sd, (size, n_components, 4))
    intercepts = np.log(rng.dirichlet(np.ones(n_components), size))
    weights = np.zeros((size, n_components, len(X)))
    for i, row in enumerate(covariates):
        ages = distribution.complete(row[None]).values[0, :, 0] if np.isnan(row[0]) else row[:1]
        for x, count in zip(*np.unique(ages, return_counts=True), strict=True):
            terms = np.r_[(x - X.x.mean()) / X.x.std(ddof=0), levels[i] - levels.mean(axis=0)]
            share = count / len(ages)
            weights[..., i] += share * softmax(intercepts + slopes @ terms, axis=1)
    joint = weights
    for item in X[["a", "b"]].to_numpy().T:
        share = (item.sum() + 0.5) / (item.size + 1)
        probabilities = rng.beta(0.5 + share, 1.5 - share, (size, n_components, 1))
        joint = joint * np.where(item, probabilities, 1 - probabilities)
    rows = joint.sum(axis=1)
    sizes = np.einsum("skn,sn->sk", weights, rng.dirichlet(np.ones(len(X)), size))
    return rows.prod(axis=1), np.c_[sizes.max(axis=1), rows]


FEW = pd.DataFrame(
    {
        "a": [0, 0, 0, 1, 1, 1, 1, 0],
        "b": [0, 0, 1, 1, 1, 1, 0, 0],
        "x": [10, 12, 15, 19, 24, 31, np.nan, 11],
        "g": list("uvuwwvuu"),
    }
)


def test_the_posterior_and_evidence_match_weighted_draws_from_the_prior():
    likelihoods, values = _importance(FEW, 2)
    shares = likelihoods / likelihoods.sum()
    expected = shares @ values
    error = 3 * np.sqrt(shares**2 @ (values - expected) ** 2)
    model = _model(covariates=["x", "g"], n_draws=4000).fit(FEW)
    rows = np.exp(model.to_arviz(FEW).log_likelihood["X"].values)
    found = np.concatenate([model.posterior_["weights"].max(axis=2, keepdims=True), rows], axis=2)
    assert_mean_within_error(found, expected, error)
    allowed = 3 * np.sqrt(shares @ shares) + 6 * evidence_of(model)["error"]
    assert abs(model.log_marginal_likelihood() - np.log(likelihoods.mean())) < allowed < 0.3


@pytest.mark.filterwarnings("ignore:.*reached its cap")
def test_the_number_of_classes_matches_those_evidences():
    each = [_importance(FEW, size, 300_000)[0] for size in (1, 2, 3)]
    probabilities = np.mean(each, axis=1) / np.mean(each, axis=1).sum()
    errors = 3 * np.std(each, axis=1) / np.mean(each, axis=1) / 300_000**0.5
    settings = {"max_components": 3, "n_components_prior": "uniform", "n_draws": 3000}
    model = _model("auto", covariates=["x", "g"], **settings).fit(FEW)
    assert_sound(model, FEW)
    visits = model.n_components_trace_[..., None] == np.arange(1, 4)
    assert_mean_within_error(visits, probabilities, errors.max() * probabilities)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4))
def test_coefficients_follow_the_units(log_scale, shift):
    X, scale = _survey(300)[0], 10.0**log_scale
    plain = _model(algorithm="em", tol=1e-12).fit(X)
    other = _model(algorithm="em", tol=1e-12).fit(X.assign(age=scale * (X.age + shift)))
    slope = plain.coef_[1, 1]
    expected = plain.coef_[1] * [1, 1 / scale, 1, 1] - [shift * slope, 0, 0, 0]
    np.testing.assert_allclose(other.coef_[1], expected, rtol=1e-4, atol=1e-4 * (abs(shift) + 1))


def test_every_way_to_name_and_hold_them_gives_one_fit():
    X, _ = _survey(100)
    first = quick(TableMixture, covariates=["age", "region"]).fit(X)
    messy = X.assign(region=np.where(X.index % 5, X.region, " " + X.region.str.upper()))
    for table, names in [
        (X.to_numpy(object), [6, 7]),
        (pl.DataFrame(X.to_dict("list")), np.array(["age", "region"])),
        (messy.iloc[::-1], X.columns[6:]),
        (X.astype({"region": "category"}), {"region", "age"}),
    ]:
        assert_same_draws(first, quick(TableMixture, covariates=names).fit(table))
    coded = X.assign(region=X.region.astype("category").cat.codes)
    model = quick(TableMixture, covariates=["age", "region"], families={"region": "categorical"})
    assert_same_draws(first, model.fit(coded))
    counts = np.arange(100) % 3
    repeated = quick(TableMixture, covariates="age").fit(X.iloc[np.arange(100).repeat(counts)])
    assert_same_draws(repeated, quick(TableMixture, covariates="age").fit(X, sample_weight=counts))


def test_separation_gives_a_finite_fit():
    X, classes = _survey(300)
    X = X.assign(age=classes + np.linspace(0, 0.9, 300))
    model = _model().fit(X)
    assert_sound(model, X)
    assert model.converged_
    assert 0 < model.posterior_["coef"][:, :, 1, 1].min() < model.coef_[1, 1] < 30
    with pytest.warns(UserWarning, match="separate the components"):
        model = _model(algorithm="em").fit(X)
    assert_sound(model, X)
    assert np.isfinite(model.coef_).all()
    np.testing.assert_array_equal(model.labels_, classes)


def test_constant_and_repeated_covariates_do_no_harm():
    X, names = _survey(300)[0].assign(year=2000, wave="first", same=1.5), ["age", "region"]
    plain = quick(TableMixture, covariates=names).fit(X.drop(columns=["year", "wave", "same"]))
    model = quick(TableMixture, covariates=[*names, "year", "wave"]).fit(X)
    np.testing.assert_allclose(model.coef_, np.c_[plain.coef_, [0, 0]])
    assert_sound(quick(TableMixture, covariates="year").fit(X), X)
    X = X.assign(months=12 * X.age)
    with pytest.warns(UserWarning, match="follow from each other"):
        _model(covariates=["age", "months"], algorithm="em").fit(X)


def test_rows_that_miss_a_covariate_at_random_bear_on_all_the_coefficients():
    X, _ = _survey(4000)
    is_hidden = np.random.default_rng(1).random(4000) < np.where(X.region == "west", 0.8, 0.4)
    X = X.assign(age=X.age.mask(is_hidden))
    model, of_complete_rows = _model().fit(X), _model().fit(X.dropna())
    sds, wider = (m.posterior_["coef"][:, :, 1].std(axis=(0, 1)) for m in (model, of_complete_rows))
    np.testing.assert_array_less(np.abs(model.coef_[1] - COEFFICIENTS), 4 * sds)
    np.testing.assert_array_less(sds[2:], 0.8 * wider[2:])
    filled = model.impute(X.mask(np.eye(*X.shape, dtype=bool)))
    assert filled[ITEMS].notna().all(axis=None)
    assert filled.age.isna().sum() >= is_hidden.sum()


def _with_items(X, log_odds, rng):
    classes = rng.random(len(X)) < expit(log_odds)
    answers = rng.random((len(X), 6)) < np.where(classes, 0.85, 0.15)[:, None]
    return X.join(pd.DataFrame(answers, columns=ITEMS))


def _correlated(rng, n_rows):
    flag = rng.integers(2, size=n_rows)
    X = pd.DataFrame({"x": rng.normal(3 * flag), "flag": flag})
    return X, [-1.5, 1, 0], np.where(flag, 0.8, 0.1)


def _tied(rng, n_rows):
    return pd.DataFrame({"x": rng.geometric(0.5, n_rows) - 1.0}), [-1, 1], 0.4


def _rare(rng, n_rows):
    return pd.DataFrame({"x": 1.0 * (rng.random(n_rows) < 0.03)}), [-5, 7], 0.3


@pytest.mark.parametrize("design", [_correlated, _tied, _rare])
def test_gaps_in_a_correlated_a_tied_or_a_rare_covariate_bias_no_coefficient(design):
    rng = np.random.default_rng(0)
    covariates, truth, hidden_share = design(rng, 6000)
    X = _with_items(covariates, truth[0] + covariates @ truth[1:], rng)
    X = X.assign(x=X.x.mask(rng.random(6000) < hidden_share))
    model = _model(covariates=list(covariates), n_draws=200, n_warmup=100, thin=1).fit(X)
    sds = model.posterior_["coef"][:, :, 1].std(axis=(0, 1))
    np.testing.assert_array_less(np.abs(model.coef_[1] - truth), 4 * sds)
    new = model.sample(20_000, random_state=0)[0].x
    assert new.mean() == pytest.approx(covariates.x.mean(), abs=0.1 * covariates.x.std())
    assert np.mean(new == 0) == pytest.approx(np.mean(covariates.x == 0), abs=0.03)


def test_the_completions_of_many_independent_covariates_are_nearly_uncorrelated():
    rows = np.random.default_rng(0).normal(size=(5000, 10))
    distribution = CovariateDistribution.learn(rows, *np.ones((2, 5000)), [0] * 10)
    (values,), _ = distribution.complete(np.full((1, 10), np.nan))
    assert np.abs(np.corrcoef(values.T) - np.eye(10)).max() < 0.4
    assert values.sum(axis=1).std() == pytest.approx(10**0.5, rel=0.2)


@pytest.mark.parametrize("weights", [None, np.r_[np.full(197, 0.5), 40, 40, 40]])
def test_a_few_rare_values_beside_a_common_one_are_not_kept(weights):
    X = _survey(200)[0].assign(age=np.r_[np.zeros(197), 41234.56, 98765.43, 123456.78])
    model = quick(TableMixture, covariates=["age"]).fit(X, sample_weight=weights)
    assert not any(struct.pack("<d", value) in pickle.dumps(model) for value in X.age[197:])
    assert not model.sample(5000, random_state=0)[0].age.isin(X.age[197:]).any()


def test_the_weights_of_a_rare_level_in_a_long_table_are_averaged_over_enough_draws():
    X = _survey(600)[0].drop(columns="age")
    X.loc[:3, "region"] = "rare"
    model = _model(covariates=["region"], weight_type="count")
    model.fit(X, sample_weight=np.where(X.region == "rare", 1, 2000))
    coefficients = model.posterior_["coef"][:, :, 1]
    draws = expit(coefficients[..., 0] + coefficients[..., 2])
    found = model.predict_proba(X[:1].assign(**dict.fromkeys(ITEMS)))[0, 1]
    assert draws.std() > 0.1
    assert found == pytest.approx(draws.mean(), abs=4.5 * 0.015)


def test_a_point_estimate_with_missing_covariates_maximises_the_averaged_likelihood():
    X, _ = _survey()
    X = X.assign(age=X.age.mask(X.index % 3 == 0), region=X.region.mask(X.index % 4 == 0))
    model = _model(algorithm="em", tol=1e-12).fit(X)
    best = model.score(X)
    draws = result_of(model).prediction_draws.unlabelled
    coefficients = draws["coef"]
    for term, step in itertools.product(range(4), [-0.002, 0.002]):
        draws["coef"] = coefficients + step * np.eye(8)[term].reshape(2, 4)
        assert model.score(X) < best


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_a_covariate_that_is_missing_at_prediction_is_averaged_over(algorithm):
    X, _ = _survey(3000)
    X = X.assign(age=X.age + 15 * (X.region == "north"))
    model, blank = _model(algorithm=algorithm).fit(X), X.assign(**dict.fromkeys(ITEMS))
    weights = pd.Series(model.predict_proba(blank)[:, 1])
    without_age = model.predict_proba(blank.assign(age=np.nan))[:, 1]
    np.testing.assert_allclose(without_age, weights.groupby(X.region).transform("mean"), atol=0.02)
    with pytest.warns(UserWarning, match="'south'"):
        found = model.predict_proba(blank[:1].assign(age=np.nan, region="south"))
    np.testing.assert_allclose(found[0], model.weights_)


@pytest.mark.parametrize("has_gaps_in_training", [False, True])
def test_few_labels_change_without_an_irrelevant_covariate(has_gaps_in_training):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["strong", "idle"])
    classes = rng.random(5000) < expit(3 * X.strong)
    X[ITEMS] = rng.random((5000, 6)) < np.where(classes, 0.65, 0.35)[:, None]
    training = X.assign(idle=X.idle.mask(has_gaps_in_training & (X.index % 2 == 0)))
    model = _model(covariates=["strong", "idle"]).fit(training)
    assert np.mean(model.predict(X) != model.predict(X.assign(idle=np.nan))) < 0.02


def test_no_training_row_is_stored_or_sampled():
    X, _ = _survey(500)
    X = X.assign(salary=np.random.default_rng(0).lognormal(10.5, 0.5, 500) + 300 * X.age)
    model = _model(covariates=["age", "region", "salary"], n_draws=200).fit(X)
    saved, new = pickle.dumps(model), model.sample(20_000, random_state=0)[0]
    for byte_order in "<>":
        assert not any(struct.pack(f"{byte_order}d", salary) in saved for salary in X.salary)
    assert not new.salary.isin(X.salary).any()
    assert X.salary.min() < new.salary.min() < new.salary.max() < X.salary.max()
    quartiles = [0.25, 0.5, 0.75]
    np.testing.assert_allclose(new.salary.quantile(quartiles), X.salary.quantile(quartiles), 0.05)
    assert new.salary.corr(new.age) == pytest.approx(X.salary.corr(X.age), abs=0.06)
    shares = (each.region.value_counts(normalize=True).sort_index() for each in (new, X))
    np.testing.assert_allclose(*shares, atol=0.02)


def test_no_row_needs_to_have_all_the_covariates():
    X, _ = _survey(200)
    X = X.assign(age=X.age.mask(X.index < 100), region=X.region.mask(X.index >= 100))
    assert_sound(quick(TableMixture, covariates=["age", "region"]).fit(X), X)


def test_the_summary_has_odds_ratios_with_intervals():
    model = _model().fit(_survey()[0])
    table, draws = model.summary().to_frame(), model.posterior_["coef"]
    assert not draws[:, :, 0].any()
    assert [label for label in table.index if label.startswith("odds")] == [
        f"odds_ratios[1, {term}]" for term in ("age", "region=north", "region=west")
    ]
    expected = np.exp([draws[..., 1, 2].mean(), *np.quantile(draws[..., 1, 2], [0.025, 0.975])])
    found = table.loc["odds_ratios[1, region=north]", ["mean", "2.5%", "97.5%"]]
    np.testing.assert_allclose(found.to_numpy(float), expected)
    assert model.to_arviz().posterior["coef"].sel(term="age").shape == (4, 1000, 2)
    assert len(model.profile()) == 1 + 12
    assert len(plot.components(model).get_xticklabels()) == 6  # the "yes" of each item
    assert plot.components(model, "coef").get_xticklabels()[1].get_text() == "age"


def test_a_sample_has_the_covariates_and_their_effect():
    X, _ = _survey()
    model = _model(algorithm="em").fit(X)
    new, labels = model.sample(20_000, random_state=0)
    assert new.dtypes.equals(X.dtypes)
    probabilities = model.predict_proba(new.assign(**dict.fromkeys(ITEMS)))[:, 1]
    for part in (new.age > 50, new.age <= 50, new.region == "north"):
        assert abs(labels[part].mean() - probabilities[part].mean()) < 4.5 * 0.5 / part.sum() ** 0.5
    assert np.isnan(model.cdf(X)).all()
    with pytest.raises(ValueError, match="is a covariate"):
        model.component_densities([30], feature=6)


def test_searches_pipelines_and_classifiers_need_no_routing():
    (X, classes), estimator = _survey(300), quick(TableMixture, covariates=["age", "region"])
    pipeline = make_pipeline(FunctionTransformer(), estimator)
    grid = GridSearchCV(pipeline, {"tablemixture__n_components": [1, 2]}, cv=2).fit(X)
    assert grid.best_estimator_[-1].coef_.shape == (2, 4)
    assert ComponentSearch(estimator, [1, 2, 3]).fit(X).n_components_ == 2
    X = X.assign(age=X.age.mask(classes))
    assert MixtureClassifier(estimator).fit(X, classes).score(X, classes) > 0.9


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"covariates": ["height"]}, {}, "covariates names the column 'height', but"),
        ({"covariates": ["age", 6]}, {}, "'age' twice"),
        ({"covariates": range(8)}, {}, "leaves none"),
        ({"families": {"age": "count"}}, {}, "'age' is among the covariates"),
        ({}, {"age": lambda X: X.age.astype(str) + ",5"}, "decimal=','"),
        ({}, {"age": np.inf}, "infinity in column 'age'"),
        ({}, {"region": lambda X: "r" + X.index.astype(str)}, "identifier"),
    ],
)
def test_bad_covariates_are_refused(settings, change, message):
    with pytest.raises(ValueError, match=message):
        _model(**settings).fit(_survey(100)[0].assign(**change))
