import numpy as np
import pandas as pd
import polars as pl
import pytest
from numba.core import event
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import MinMaxScaler

from examples.synthetic import standard_errors
from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture, StableMixtureRJ
from tests.helpers import (
    ALL,
    BOUNDED,
    CONTINUOUS,
    UNBOUNDED,
    WITH_NAN,
    as_densities,
    assert_same_draws,
    assert_sound,
    mean_and_error,
    over,
    quick,
    simulate,
    truth,
)

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore:.*Dirichlet process overcounts",
    "ignore:.*reached its cap",
    "ignore:The posterior leaves",
    "ignore:.*fix each other",  # where a component holds two points
)


def _mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


@over(ALL)
def test_every_container_gives_the_same_fit_without_compiling(cls, tmp_path):
    X, settings = simulate(cls)[0], {"support": (0, 200)} if cls in BOUNDED else {}
    X = X if cls is BernoulliMixture else np.rint(200 * X)
    expected, frame = quick(cls, **settings).fit(X), pd.DataFrame(X).add_prefix("c")
    scores = expected.score_samples(X)
    forms = [
        X.tolist(),
        X.astype(np.float32),
        X.astype(int),
        np.asfortranarray(X),
        X.astype(object),
    ]
    forms += [np.broadcast_to(X, X.shape), _mapped(X, tmp_path), np.repeat(X, 2, axis=1)[:, ::2]]
    forms += [
        frame,
        frame.astype("Int64"),
        frame.astype("Float64"),
        pl.DataFrame(frame.to_dict("list")),
    ]
    if cls is BernoulliMixture:
        forms += [
            X.astype(bool),
            frame.astype("boolean"),
            sparse.csr_matrix(X),
            sparse.coo_array(X),
        ]
    with event.install_recorder("numba:run_pass") as compiled:
        for form in forms:
            model = quick(cls, **settings).fit(form)
            assert_same_draws(model, expected)
            np.testing.assert_array_equal(model.score_samples(form), scores)
    assert not compiled.buffer


@over(ALL)
def test_a_seeded_fit_leaves_the_callers_arrays_and_global_random_state_alone(cls):
    X, weights = simulate(cls)[0], np.arange(200.0) % 3
    X[::7, 0] = np.nan if cls in WITH_NAN else X[0, 0]
    kept, state = X.copy(), np.random.get_state()  # noqa: NPY002
    model = quick(cls).fit(X, sample_weight=weights)
    for name in ("predict", "score_samples", "cdf", "impute", "waic"):
        getattr(model, name, len)(X)
    model.sample(3, random_state=0)
    np.testing.assert_array_equal(X, kept)
    np.testing.assert_array_equal(weights, np.arange(200) % 3)
    # The state's words change only at every 624th draw; its position does at each.
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@over(BOUNDED)
@pytest.mark.parametrize("edge", [0, 1])
def test_one_row_on_an_edge_barely_moves_the_fit(cls, edge):
    X = simulate(cls, 2000)[0][:, :1]
    plain, edged = (cls(random_state=0).fit(rows) for rows in (X, np.r_[X, [[edge]]]))
    assert np.abs(standard_errors(edged, plain)).max() < 1
    assert_sound(quick(cls).fit(scaled := MinMaxScaler().fit_transform(X)), scaled)


@over(BOUNDED)
def test_many_rows_on_the_edges_give_a_finite_fit(cls):
    X = simulate(cls)[0]
    X[:20], X[20:40] = 0, 1
    model = quick(cls, 4).fit(X)
    assert_sound(model, X)
    X[20:40] = 1 + 2e-16
    assert_same_draws(quick(cls, 4, support=(0, 1)).fit(X), model)


@over(BOUNDED)
def test_values_outside_the_unit_interval(cls):
    X, labels = simulate(cls)
    X = pd.DataFrame(X * [1, 100], columns=["share", "percent"])
    with pytest.warns(UserWarning, match="column 'percent'") as caught:
        model = quick(cls, n_draws=500).fit(X)
    assert len(caught) == 1
    np.testing.assert_array_equal(model.support_[:, 0], [0, 1])
    assert model.support_[0, 1] < X.percent.min() < X.percent.max() < model.support_[1, 1]
    assert adjusted_rand_score(labels, quick(cls, support="data").fit_predict(X)) > 0.8
    explicit = quick(cls, support=(0, [1, 100])).fit(X)
    np.testing.assert_allclose(explicit.means_, truth(cls).means_ * [1, 100], rtol=0.15)
    with pytest.raises(ValueError, match=r"column 'percent'.*\[0, 1\].*support='data'"):
        quick(cls, support=(0, 1)).fit(X)


@over(BOUNDED)
def test_new_rows_outside_the_support_are_scored_at_the_edge(cls):
    model = quick(cls).fit(simulate(cls)[0])
    edge = model.score_samples([[1, 0]])
    assert np.isfinite(edge)
    assert model.score_samples([[1.09, -0.09]]) == edge
    with pytest.warns(UserWarning, match="scored at the edge") as caught:
        assert model.score_samples([[1.2, -5]]) == edge
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("weights", "alpha", "beta"),
    [
        ([1], [0.3], [0.5]),
        ([1], [0.2], [4]),
        ([0.3, 0.7], [0.4, 1], [20, 1]),
        ([0.3, 0.7], [2.5e5, 6], [5.8e5, 3]),
    ],
    ids=["U", "J", "p-values", "sd 0.0005"],
)
def test_extreme_beta_shapes_are_recovered(weights, alpha, beta):
    known = BayesianBetaMixture.from_parameters(weights, alpha=alpha, beta=beta)
    model = BayesianBetaMixture(len(weights), random_state=0).fit(known.sample(3000, 0)[0])
    assert model.converged_
    assert np.nanmax(np.abs(standard_errors(model, known))) < 4


@over(CONTINUOUS)
def test_a_heap_of_pixels_gets_no_more_than_its_share(cls):
    pixels = np.rint(np.random.default_rng(0).normal(190, 50, 3000)).clip(0, 255)[:, None]
    pixels[:600] = 77
    model = quick(cls, 3, **({"support": (0, 255)} if cls in BOUNDED else {})).fit(pixels)
    assert model.resolution_ == 1
    assert np.exp(model.score_samples([[77]])) == pytest.approx(0.2, abs=0.02)
    assert_sound(model, pixels)


@over(UNBOUNDED)
def test_returns_with_many_zeros(cls):
    returns = np.round(np.random.default_rng(0).standard_t(4, (1500, 1)) / 100, 5)
    returns[::3] = 0
    model = quick(cls).fit(returns)
    assert np.exp(model.score_samples([[0]])) * 1e-5 == pytest.approx(1 / 3, abs=0.02)
    assert_sound(model, returns)


@over(UNBOUNDED)
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_change_the_parameters_and_nothing_else(cls, factor, shift):
    X, settings = simulate(cls)[0], {"n_draws": 400, "n_warmup": 200}
    plain, moved = (quick(cls, **settings).fit(rows) for rows in (X, factor * X + shift))
    assert np.mean(plain.labels_ == moved.labels_) > 0.99
    for name, draws in moved.posterior_.items():
        offset = shift if name in ("means", "locations") else 0
        back = (draws - offset) / (factor if name in ("means", "locations", "scales") else 1)
        (first, first_error), (second, second_error) = map(
            mean_and_error, (plain.posterior_[name], back)
        )
        assert np.all(abs(first - second) < 4.5 * np.hypot(first_error, second_error))
    assert moved.bic(factor * X + shift) - 800 * np.log(factor) == pytest.approx(
        plain.bic(X), abs=0.05
    )


@over(UNBOUNDED)
@pytest.mark.parametrize("outlier", [1e4, 1e12, -1e300])
@pytest.mark.parametrize("n_rows", [200, 2000])
def test_a_far_outlier(cls, outlier, n_rows):
    X, labels = simulate(cls, n_rows)
    X = np.r_[X[:, :1], [[outlier]]]
    model = quick(cls, 3).fit(X)
    assert_sound(model, X)
    if abs(outlier) < 1e100:
        assert adjusted_rand_score(labels, model.labels_[:-1]) > 0.7


@over(ALL)
@pytest.mark.parametrize(("n_components", "n_distinct"), [(1, 1), (1, 50), (3, 1), (5, 2), (6, 50)])
def test_any_number_of_components_gives_a_finite_fit(cls, n_components, n_distinct):
    X = np.repeat(simulate(cls, n_distinct)[0], 6, axis=0)
    model = quick(cls, n_components, **as_densities(cls)).fit(X)
    assert_sound(model, X)
    used = np.unique(model.labels_)
    np.testing.assert_array_equal(used, np.arange(used.size))
    marks = model.summary()["empty"][:n_components]
    np.testing.assert_array_equal(marks, np.arange(n_components) >= used.size)
    assert ("empty" in str(model.summary())) == (used.size < n_components)
    centres = model.locations_ if cls is StableMixtureRJ else model.means_
    assert np.all(np.diff(centres[used, 0]) >= 0)


@over(WITH_NAN)
def test_missing_values_are_summed_out(cls):
    X, _ = simulate(cls, 1000)
    X[np.random.default_rng(0).random(X.shape) < 0.25], X[0] = np.nan, np.nan
    model = cls(random_state=0).fit(X)
    assert model.converged_
    assert np.abs(standard_errors(model, truth(cls))).max() < 4
    assert_sound(model, X)
    np.testing.assert_array_equal(model.predict_proba(X[:1])[0], model.weights_)
    assert model.score_samples(X[:1]) == pytest.approx(0, abs=1e-12)
    nullable, expected = pd.DataFrame(X).astype("Float64"), quick(cls).fit(X)
    for form in (nullable, nullable.astype(object), nullable.to_numpy(object).tolist()):
        assert_same_draws(quick(cls).fit(form), expected)


@pytest.mark.parametrize("cls", [BayesianBetaMixture, GGMixture])
def test_a_long_column_with_missing_values(cls):
    X = simulate(cls, 3000)[0][:, :1]
    X[::5] = np.nan
    model = quick(cls).fit(X)
    assert_sound(model, X)
    assert model.impute(X)[0] == pytest.approx(np.nanmean(X), rel=0.05)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (-1, 1)])
def test_other_codings_of_two_values(low, high):
    X = np.c_[simulate(BernoulliMixture)[0], np.zeros(200), np.ones(200)]
    X[0, 0] = np.nan
    coded = low + (high - low) * X
    plain, model = (quick(BernoulliMixture).fit(rows) for rows in (X, coded))
    assert_same_draws(model, plain)
    assert_same_draws(quick(BernoulliMixture).fit(sparse.csr_matrix(coded)), plain)
    np.testing.assert_allclose(model.impute(coded), low + (high - low) * plain.impute(X))
    assert set(model.sample(20, 0)[0].ravel()) == {low, high}


def test_columns_with_more_than_two_values():
    X = pd.DataFrame(simulate(BernoulliMixture)[0]).add_prefix("q")
    expected = quick(BernoulliMixture, binarize=None).fit(X)
    graded = X.assign(q2=X.q2 * 3 + np.arange(200) % 2)
    with pytest.warns(UserWarning, match="column 'q2'.*mid-range") as caught:
        assert_same_draws(quick(BernoulliMixture, n_draws=60).fit(graded), expected)
    assert sum("mid-range" in str(warning.message) for warning in caught) == 1
    assert_same_draws(quick(BernoulliMixture, binarize=127).fit(128 * X), expected)
    for call in (quick(BernoulliMixture, binarize=None).fit, expected.predict):
        with pytest.raises(ValueError, match=r"column 'q2'.*binarize='auto'"):
            call(graded)


@pytest.mark.parametrize("settings", [{}, {"algorithm": "em"}, {"n_components": "auto"}])
def test_a_one_never_seen_in_training_has_a_finite_score(settings):
    X = np.c_[simulate(BernoulliMixture)[0], np.zeros(200)]
    model = quick(BernoulliMixture, **settings).fit(X)
    assert -np.inf < model.score_samples(np.ones((1, 7)))[0] < model.score(X)


@pytest.mark.parametrize("n_components", [4, "auto"])
def test_wide_sparse_input_is_the_dense_fit_and_is_never_made_dense(monkeypatch, n_components):
    X = (np.random.default_rng(0).random((80, 300)) < 0.05).astype(float)
    X[3, 5] = np.nan
    dense, packed = quick(BernoulliMixture, n_components).fit(X), sparse.csr_matrix(X)
    original = sparse.csr_matrix.toarray

    def only_single_rows(matrix, *args, **kwargs):
        assert matrix.shape[0] == 1 or matrix.shape[1] < 300
        return original(matrix, *args, **kwargs)

    monkeypatch.setattr(sparse.csr_matrix, "toarray", only_single_rows)
    model = quick(BernoulliMixture, n_components).fit(packed)
    assert_same_draws(model, dense)
    assert model.impute(packed)[3, 5] == dense.impute(X)[3, 5]


@over(ALL)
def test_weights_are_repeats_in_the_fit_and_the_criteria(cls):
    X, counts = simulate(cls, 100)[0], np.arange(100) % 4
    repeated = np.repeat(X, counts, axis=0)
    X[0] = 1e6  # a row of weight zero is dropped before anything looks at it
    weighted, plain = quick(cls).fit(X, sample_weight=counts), quick(cls).fit(repeated)
    assert_same_draws(weighted, plain)
    for name in ("bic", "aic", "icl", "waic", "score"):
        value = getattr(weighted, name)(X[1:], sample_weight=counts[1:])
        assert value == pytest.approx(getattr(plain, name)(repeated))


@over(ALL)
@pytest.mark.parametrize("inferred", [False, True])
def test_weights_of_a_billion(cls, inferred):
    X, weights = simulate(cls, 40)[0], np.full(40, 10**9)
    model = quick(cls, "auto" if inferred else 2).fit(X, sample_weight=weights)
    assert_sound(model, X)
    assert np.isfinite(model.bic(X, sample_weight=weights))
    if not inferred:
        assert model.posterior_["weights"][model.best_chains_].std(axis=1).max() < 1e-3
