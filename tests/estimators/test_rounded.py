"""Rounded values and ties, which scoring exact points gets confidently wrong."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score

from skbayesmix import BayesianBetaMixture, ComponentSearch, GGMixture, MixtureClassifier
from tests.helpers import UNBOUNDED, as_densities, assert_sound, over, quick

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore:The log evidence has a Monte Carlo error",
)
POINT_ESTIMATES = ["em", "sem", "saem", "mcem", "ice"]


def _rng():
    return np.random.default_rng(0)


def _interval(model, name):
    return np.quantile(model.posterior_[name], [0.025, 0.975])


def _interval_maximum(distribution, start, values, counts, step):
    """Return the parameters at the maximum of the cells' likelihood, by SciPy alone."""

    def loss(point):
        return -counts @ np.log(
            distribution(*point).cdf(values + step / 2)
            - distribution(*point).cdf(values - step / 2)
        )

    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6}).x


def test_a_rounded_normal_has_a_shape_near_two():
    model = GGMixture(1, random_state=0).fit(_rng().normal(0, 1, (500, 1)).round())
    low, high = _interval(model, "shapes")
    assert model.converged_
    assert 1.4 < low < 1.81 < 2 < high < 2.5


@pytest.mark.parametrize("algorithm", POINT_ESTIMATES)
def test_every_point_estimate_finds_the_interval_maximum(algorithm):
    X = _rng().normal(0, 1, (500, 1)).round()
    expected = _interval_maximum(stats.gennorm, [2, 0, 1], *np.unique(X, return_counts=True), 1)
    model = GGMixture(1, algorithm=algorithm, random_state=0).fit(X)
    found = np.ravel([model.shapes_, model.means_, model.scales_])
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert found[0] == pytest.approx(1.81, abs=0.005)


@pytest.mark.slow
def test_bic_and_held_out_rows_give_a_rounded_normal_one_component():
    rng, integers = _rng(), np.arange(-300.0, 301)[:, None]
    X = rng.normal(0, 1.5, (500, 1)).round()
    fits = [GGMixture(k, random_state=0).fit(X) for k in (1, 2, 3)]
    assert np.argmin([fit.bic(X) for fit in fits]) == 0
    # These rows are a little odd: sequential Monte Carlo gives -945.1 and -944.1 at K = 1 and 2.
    evidences = [fit.log_marginal_likelihood() for fit in fits]
    assert evidences[0] == pytest.approx(-945.1, abs=0.15)
    assert max(evidences) < evidences[0] + 2
    # New rows in their exact proportions, whose best possible score is minus their entropy.
    probabilities = np.diff(stats.norm(0, 1.5).cdf(np.arange(-8.5, 9)))
    scores = [fit.score(np.arange(-8, 9)[:, None], sample_weight=probabilities) for fit in fits]
    assert -1.86 < min(scores) <= max(scores) < -stats.entropy(probabilities) < -1.842
    assert np.argmax(scores) == 0
    for fit in fits:
        assert np.exp(fit.score_samples(integers)).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_evidence_gives_rounded_normals_one_component():
    tables = _rng().normal(0, 1.5, (6, 500, 1)).round()[1:]  # the first is that above
    search = ComponentSearch(GGMixture(n_chains=2, random_state=0), [1, 2, 3], criterion="evidence")
    assert [search.fit(X).n_components_ for X in tables] == [1] * 5


@pytest.mark.slow
@pytest.mark.parametrize("form", ["pixels", "bins"])
def test_a_normal_in_pixels_or_bins_has_one_component(form):
    values = _rng().normal(128, 20, 262_144)
    X, counts = values.round().astype(np.uint8)[:, None], None
    if form == "bins":
        counts, edges = np.histogram(values, 30)
        X = (edges[:-1] + edges[1:])[:, None] / 2
    search = ComponentSearch(GGMixture(random_state=0), [1, 2, 3]).fit(X, sample_weight=counts)
    assert search.n_components_ == 1
    assert search.best_estimator_.converged_
    assert search.best_estimator_.shapes_ == pytest.approx(2, abs=0.03)


@over(UNBOUNDED)
def test_zeros_and_ones_keep_their_shares(cls):
    model = cls(1, random_state=0, **as_densities(cls)).fit(
        np.repeat([[0], [1]], [700, 300], axis=0)
    )
    scores = model.score_samples([[0], [1], [2]])
    np.testing.assert_allclose(np.exp(scores[:2]), [0.7, 0.3], atol=0.01)
    assert -20 < scores[2] < -5


def test_a_classifier_on_one_binary_column():
    X = np.repeat([[0], [1], [0], [1]], [700, 300, 300, 700], axis=0)
    classifier = MixtureClassifier(GGMixture(1, random_state=0)).fit(X, np.arange(2000) // 1000)
    np.testing.assert_allclose(classifier.predict_proba([[0], [1]])[:, 1], [0.3, 0.7], atol=0.01)


def _items(rng):
    labels = rng.integers(2, size=500)
    X = rng.normal(np.where(labels, 3.9, 2.3)[:, None], 0.9, (500, 4)).round().clip(1, 5)
    return X, labels


@pytest.mark.slow
def test_five_point_items_cluster_well():
    rng = _rng()
    tables = [_items(rng) for _ in range(5)]
    found = [
        adjusted_rand_score(y, quick(GGMixture, n_draws=300).fit_predict(X)) for X, y in tables
    ]
    assert np.mean(found) == pytest.approx(0.82, abs=0.04)  # twice the sd of that mean


@pytest.mark.slow
def test_a_row_of_means_hides_neither_the_grid_nor_the_classes():
    X, _ = _items(_rng())
    X[0] = X.mean(axis=0)
    search = ComponentSearch(GGMixture(shape=2, algorithm="em", random_state=0)).fit(X)
    np.testing.assert_array_equal(search.best_estimator_.resolution_, 1)
    assert search.n_components_ == 2


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_three_tied_values_get_three_labels(algorithm):
    X = np.repeat([[10], [20], [200]], 300, axis=0)
    labels = GGMixture(3, algorithm=algorithm, random_state=0).fit_predict(X)
    np.testing.assert_array_equal(labels, np.arange(900) // 300)


@pytest.mark.slow
def test_a_histogram_of_a_j_shaped_beta():
    counts, edges = np.histogram(_rng().beta(0.5, 5, 5000), bins=50, range=(0, 1))
    midpoints = (edges[:-1] + edges[1:])[:, None] / 2
    search = ComponentSearch(BayesianBetaMixture(random_state=0), [1, 2, 3])
    model = search.fit(midpoints, sample_weight=counts).best_estimator_
    assert search.n_components_ == 1
    np.testing.assert_allclose([model.alpha_, model.beta_], [[[0.50]], [[5.01]]], rtol=0.015)


def test_a_rounded_j_shaped_beta():
    X = _rng().beta(0.3, 3, (2000, 1)).round(2)
    model = BayesianBetaMixture(1, random_state=0).fit(X)
    assert model.converged_
    np.testing.assert_allclose([model.alpha_, model.beta_], [[[0.303]], [[3.18]]], rtol=0.04)


def test_one_repeated_row_leaves_a_narrow_component_alone():
    rng = _rng()
    X = np.r_[rng.normal(0, 1, 300), rng.normal(5, 1e-5, 20)][:, None]
    plain, repeated = (GGMixture(shape=2, random_state=0).fit(x) for x in (X, np.r_[X, X[:1]]))
    assert repeated.scales_[1] == pytest.approx(plain.scales_[1], rel=0.03)
    assert plain.scales_[1] < 3e-5


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_ties_after_a_logarithm_earn_no_component(algorithm):
    X = np.log(_rng().lognormal(4, 0.6, (300, 1)).round(1))
    estimator = quick(GGMixture, shape=2, algorithm=algorithm)
    assert ComponentSearch(estimator, [1, 2, 3]).fit(X).n_components_ == 1


@pytest.mark.slow
def test_heights_of_which_some_were_converted():
    rng = _rng()
    inches = np.r_[rng.normal(69.3, 3, 800), rng.normal(64.9, 3, 250)]
    converted = np.round(np.round(2.54 * inches) / 2.54, 5)
    X = np.where(rng.random(1050) < 0.78, inches.round(), converted)[:, None]
    model = GGMixture(3, random_state=0).fit(X)
    assert model.resolution_ == 1
    assert np.median(model.posterior_["scales"][model.posterior_["weights"] > 0.05]) > 2


@pytest.mark.slow
@over(UNBOUNDED)
def test_a_heap_in_a_continuous_column_gets_a_component(cls):
    rng = _rng()
    X = np.r_[np.zeros(150), rng.normal(50, 10, 350)][:, None]
    model = cls(2, random_state=0).fit(X)
    assert_sound(model, X)
    np.testing.assert_array_equal(model.labels_, X[:, 0] != 0)
    np.testing.assert_allclose(np.diff(model.cdf([[-1], [1]]).ravel()), 0.3, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.5, 8])
def test_the_default_prior_covers_extreme_shapes(shape):
    rng, covered = _rng(), 0
    for seed in range(60):
        X = stats.gennorm.rvs(shape, size=(100, 1), random_state=rng)
        low, high = _interval(GGMixture(1, random_state=seed).fit(X), "shapes")
        covered += low < shape < high
    assert covered >= 52


@over(UNBOUNDED)
def test_a_resolution_of_zero_scores_points(cls):
    X = _rng().normal(0, 2, (200, 1)).round()
    model = quick(cls, 1, resolution=0, **as_densities(cls)).fit(X)
    np.testing.assert_array_equal(model.resolution_, 0)
    density = model.component_densities(X[:5], n_draws=120).mean(axis=0)[0]
    np.testing.assert_allclose(model.score_samples(X[:5]), np.log(density), atol=2e-4)
