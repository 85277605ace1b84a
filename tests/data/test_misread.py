"""Input that could be misread: masks, sparse duplicates, labelled series, and clashing names."""

import warnings
from functools import partial

import arviz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
    PValueMixture,
    TableMixture,
)
from skbayesmix._model.families.bernoulli import indicators
from skbayesmix.stats import stable
from tests.helpers import ALL, CONTINUOUS, WITH_NAN, assert_same_draws, over, quick, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
ALL_WITH_P_VALUES = [*ALL, PValueMixture]


def _rows(cls, n_rows=200):
    """Return simulated rows and labels that suit the mixture class ``cls``."""
    if cls is PValueMixture:
        return np.random.default_rng(0).beta(0.5, 1, (n_rows, 1)), np.arange(n_rows) % 2
    return simulate(cls, n_rows)


def _with_gaps(cls):
    """Return rows with a tenth of the entries NaN, the same as a masked array, and the labels."""
    X, y = _rows(cls)
    gaps = np.random.default_rng(0).random(X.shape) < 0.1
    return np.where(gaps, np.nan, X), np.ma.array(np.where(gaps, -9999, X), mask=gaps), y


def _frame(X):
    """Return an array as a pandas frame with the columns c0, c1, ... and a non-default index."""
    return pd.DataFrame(X, index=np.arange(len(X)) * 2).add_prefix("c")


@over([*WITH_NAN, PValueMixture])
def test_a_masked_entry_is_missing_like_nan(cls):
    X, masked, y = _with_gaps(cls)
    expected = quick(cls).fit(X)
    for form in (masked, list(masked)):
        assert_same_draws(quick(cls).fit(form), expected)
        assert_array_equal(expected.score_samples(form), expected.score_samples(X))
    assert_array_equal(expected.impute(masked), expected.impute(X))
    assert masked.data.min() == -9999
    for wrapper in (MixtureClassifier(quick(cls, 1)), ComponentSearch(quick(cls), [2])):
        assert_array_equal(*(wrapper.fit(form, y).predict_proba(form) for form in (X, masked)))


@over([cls for cls in ALL if cls not in WITH_NAN])
def test_a_mask_is_refused_where_nan_is(cls):
    with pytest.raises(ValueError, match="NaN in column"):
        quick(cls).fit(_with_gaps(cls)[1])


def test_masks_on_weights_labels_and_stable_samples_are_not_ignored():
    X, y = simulate(GGMixture)
    mask = np.arange(200) == 3
    with pytest.raises(ValueError, match="sample_weight contains NaN"):
        quick(GGMixture).fit(X, sample_weight=np.ma.array(np.ones(200), mask=mask))
    with pytest.raises(ValueError, match="y contains NaN"):
        MixtureClassifier(quick(GGMixture)).fit(X, np.ma.array(y, mask=mask))
    with pytest.raises(ValueError, match="drop any missing values"):
        stable.fit(np.ma.array(X[:, 0], mask=mask))
    assert_array_equal(np.isnan(stable.logpdf(np.ma.array(X[:, 0], mask=mask), 1.5, 0)), mask)


@over(WITH_NAN)
def test_categories_of_numbers_and_sparse_columns_keep_their_gaps(cls):
    X = _frame(_with_gaps(cls)[0].round(2))
    expected = quick(cls, **{"families": "student"} if cls is TableMixture else {})
    draws = expected.fit(X).posterior_["weights"]
    for form in (X.astype("Float64").astype("category"), X.astype(pd.SparseDtype(float, np.nan))):
        assert_array_equal(expected.fit(form).posterior_["weights"], draws)


def test_entries_that_are_stored_twice_add_up():
    X = sparse.csr_array((np.ones(60), [0, 1, 0, 2, 3, 1] * 10, np.arange(21) * 3))
    model = quick(BernoulliMixture, 1, binarize=0).fit(X)
    assert_same_draws(model, quick(BernoulliMixture, 1, binarize=0).fit(X.toarray()))
    assert_allclose(model.means_[0, 0], 0.5, atol=0.06)
    assert X.nnz == 60


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 5), st.sampled_from([0, 1, 2])), min_size=12, max_size=12),
    st.sampled_from([sparse.csr_array, sparse.csc_matrix]),
    st.sampled_from([bool, np.int8, float]),
)
def test_any_sparse_matrix_scores_as_its_array(entries, kind, dtype):
    indices, data = np.transpose(entries)
    X = kind((data.astype(dtype), indices, np.arange(7) * 2), shape=(6, 6))
    model = BernoulliMixture.from_parameters([1], means=[np.linspace(0.1, 0.9, 6)])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert_array_equal(model.score_samples(X), model.score_samples(X.toarray()))
    assert_array_equal(X.indices, indices)


def test_a_large_sparse_matrix_where_integers_have_32_bits(monkeypatch):
    shape = (60_000, 20_000)
    arange = np.arange
    columns = np.random.default_rng(0).integers(shape[1], size=shape[0])
    X = sparse.csr_matrix((np.ones(shape[0]), columns, arange(shape[0] + 1)), shape=shape)
    monkeypatch.setattr(np, "arange", lambda n, dtype=np.int32: arange(n, dtype=dtype))
    assert_array_equal(indicators.to_indicators(X, np.full(shape[1], 0.5)).indices, columns)


def _histogram():
    """Return the bin centres (40, 1) and counts (40,) of a sample from two normal groups."""
    values = np.random.default_rng(0).normal([0] * 2000 + [6] * 2000, 1)
    counts, edges = np.histogram(values, 40)
    return (edges[:-1] + edges[1:])[:, None] / 2, counts


def test_arviz_compares_fits_to_a_histogram_as_waic_does():
    X, counts = _histogram()
    fits = {str(k): quick(GGMixture, k, shape=2).fit(X, sample_weight=counts) for k in (1, 2)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # of so few draws
        table = arviz.compare({k: fit.to_arviz(X, counts) for k, fit in fits.items()})
    assert table.index[0] == min(fits, key=lambda k: fits[k].waic(X, counts)) == "2"


def test_a_histogram_that_is_exported_without_its_counts_warns():
    X, counts = _histogram()
    model = quick(GGMixture, shape=2).fit(X, sample_weight=counts)
    with pytest.warns(UserWarning, match="pass sample_weight again"):
        model.to_arviz(X)
    for exported in (model.to_arviz(X, sample_weight=1), model.fit(X).to_arviz(X)):
        assert exported.log_likelihood["X"].shape[-1] == len(X)


@pytest.mark.parametrize("labels", [["a", "b"], [0, 1], [1, 2], [False, True]])
def test_priors_go_by_label(labels):
    X, y = simulate(GGMixture)
    y = pd.Series(np.take(labels, y), name="y")
    shares = y.value_counts(normalize=True)
    expected = [np.mean(y == label) for label in labels]
    assert list(shares.index) == labels[::-1]
    by_frame = y.to_frame().value_counts(normalize=True)
    for priors in (shares, shares.to_dict(), by_frame, expected, pd.Series(expected)):
        classifier = MixtureClassifier(quick(GGMixture, 1), priors=priors).fit(X, y)
        assert_allclose(classifier.class_prior_, expected)


def test_priors_may_list_extra_classes_but_must_cover_those_of_y():
    X, y = simulate(GGMixture)
    classifier = MixtureClassifier(quick(GGMixture, 1), priors={2: 0.5, 1: 0.4, 0: 0.1})
    assert_allclose(classifier.fit(X, y).class_prior_, [0.2, 0.8])
    with pytest.raises(ValueError, match=r"no entry for the class 0; its labels are \['0', '1'\]"):
        classifier.set_params(priors={"0": 0.5, "1": 0.5}).fit(X, y)


@pytest.mark.parametrize(
    ("cls", "name", "fitted"),
    [(cls, "resolution", "resolution_") for cls in CONTINUOUS]
    + [(BernoulliMixture, "binarize", "thresholds_")],
)
def test_a_series_for_the_columns_goes_by_their_names(cls, name, fitted):
    X = _frame(simulate(cls)[0])
    values = pd.Series(np.linspace(0.001, 0.002, X.shape[1]), X.columns)
    assert_array_equal(getattr(quick(cls, **{name: values[::-1]}).fit(X), fitted), values)
    with pytest.raises(ValueError, match=f"{name} has no entry for the column 'c0'"):
        quick(cls, **{name: values[1:]}).fit(X)


def test_a_series_for_an_end_of_the_support_goes_by_the_column_names():
    X = _frame(simulate(BayesianBetaMixture)[0])
    high = pd.Series({"c1": 3, "c0": 2})
    assert_array_equal(quick(BayesianBetaMixture, support=(0, high)).fit(X).support_[1], [2, 3])


@over(ALL_WITH_P_VALUES)
def test_a_classifiers_mixtures_know_the_columns_names(cls):
    X, y = _rows(cls)
    X = _frame(X)
    for inner in (quick(cls, 1), ComponentSearch(quick(cls), [1])):
        classifier = MixtureClassifier(inner).fit(X, y)
        scores = np.transpose([fitted.score_samples(X) for fitted in classifier.estimators_])
        assert_array_equal(
            classifier.predict(X), (scores + np.log(classifier.class_prior_)).argmax(1)
        )
        for fitted in classifier.estimators_:
            assert list(fitted.feature_names_in_) == list(X.columns)
            summary = getattr(fitted, "best_estimator_", fitted).summary()
            assert any("c0" in label for label in summary.labels)


@over([*WITH_NAN, PValueMixture])
def test_impute_follows_set_output(cls):
    X = _frame(_with_gaps(cls)[0])
    for model in (quick(cls).fit(X), ComponentSearch(quick(cls), [2]).fit(X)):
        plain = model.impute(X)
        assert isinstance(plain, pd.DataFrame if cls is TableMixture else np.ndarray)
        with config_context(transform_output="pandas"):
            assert isinstance(model.impute(X), pd.DataFrame)
        filled = model.set_output(transform="pandas").impute(X)
        pd.testing.assert_frame_equal(filled, pd.DataFrame(plain, X.index, X.columns))
        assert model.predict(filled).size == len(X)
        filled = model.set_output(transform="polars").impute(pl.DataFrame(dict(X.items())))
        assert filled.columns == list(X.columns)
        assert_array_equal(filled.to_numpy(), plain)


def _under_global_seed(seed, function):
    """Return ``function()`` under a seed of NumPy's global generator, whose state is restored."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        return function()
    finally:
        np.random.set_state(state)  # noqa: NPY002


@over(ALL_WITH_P_VALUES)
def test_numpys_global_seed_fixes_an_unseeded_fit(cls):
    X, y = _rows(cls)
    mixture = quick(cls, random_state=None)

    def results(n_jobs):
        """Return outputs of an unseeded mixture, search and classifier, which are all random."""
        search = ComponentSearch(mixture, [1, 2], n_jobs=n_jobs).fit(X)
        classifier = MixtureClassifier(mixture, n_jobs=n_jobs).fit(X, y)
        rows = mixture.fit(X).sample(20)[0]
        return mixture.score_samples(X), rows, search.score_samples(X), classifier.predict_proba(X)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        first, again, other = (
            _under_global_seed(seed, lambda n_jobs=n_jobs: results(n_jobs))
            for seed, n_jobs in [(0, 1), (0, 2), (1, 1)]
        )
    np.testing.assert_equal(first, again)
    assert not any(map(np.array_equal, first, other))
    assert mixture.random_state is None


def _clashing_tables():
    """Yield mixtures with tables whose column names clash with labels that ``summary`` makes."""
    X = pd.DataFrame(simulate(BivariateBetaMixture)[0], columns=["common", "common (2)"])
    yield quick(BivariateBetaMixture), X
    words = np.random.default_rng(0).choice(2, (2, 200))
    X = X.assign(a=np.take(["b=c", "d"], words[0]), **{"a=b": np.take(["c", "d"], words[1])})
    yield quick(TableMixture, covariates=["intercept"]), X.assign(intercept=np.arange(200) / 7)


@pytest.mark.parametrize(("model", "X"), _clashing_tables())
def test_a_column_may_have_the_name_of_a_parameters_entry(model, X):
    labels = model.fit(X).summary().labels
    assert len(set(labels)) == len(labels)
    assert arviz.summary(model.to_arviz(), kind="stats").index.is_unique


@over(ALL_WITH_P_VALUES)
@pytest.mark.parametrize("library", [pd, pl])
def test_a_series_is_told_how_to_become_a_frame(cls, library):
    with pytest.raises(ValueError, match=r"X\.to_frame\(\)"):
        cls().fit(library.Series(np.linspace(0.1, 0.9, 20)))


def test_weights_with_the_rows_labels_in_another_order_are_refused():
    X, y = simulate(GGMixture)
    X = _frame(X)
    mixture = quick(GGMixture, 1)
    weights = pd.Series(np.arange(200) % 3, X.index)
    for estimator in (mixture, ComponentSearch(mixture, [1]), MixtureClassifier(mixture)):
        with pytest.raises(ValueError, match=r"another order.*loc\[X.index\]"):
            estimator.fit(X, y, sample_weight=weights.sort_values())
        for accepted in (weights, weights.reset_index(drop=True)):
            estimator.fit(X, y, sample_weight=accepted)
    mixture.fit(X)
    for method in (mixture.score, mixture.bic, partial(estimator.score, y=y)):
        with pytest.raises(ValueError, match=r"another order.*loc\[X.index\]"):
            method(X, sample_weight=weights.sort_values())
