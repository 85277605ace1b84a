"""Default fits of the papers' synthetic mixtures and of real data."""

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from examples import synthetic
from examples.shared_data import data_path, load, read_csv
from skbayesmix import BayesianBetaMixture, BernoulliMixture, ComponentSearch, GGMixture
from tests.helpers import ALL, over, simulate, truth

GG_ROWS = synthetic.GENERALIZED_GAUSSIAN_ROWS
SETS = {
    **{f"beta {i}": (known, 10_000) for i, known in synthetic.BETA.items()},
    **{f"gg {i}": (known, GG_ROWS[i]) for i, known in synthetic.GENERALIZED_GAUSSIAN.items()},
    **{f"bivariate {i}": (known, 10_000) for i, known in synthetic.BIVARIATE_BETA.items()},
}


def _assert_recovered(known, n_rows):
    model = type(known)(known.n_components_, random_state=0).fit(known.sample(n_rows, 0)[0])
    summary = model.summary()
    assert model.converged_
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess"].min() >= 400
    assert np.abs(synthetic.standard_errors(model, known)).max() < 4


@pytest.mark.parametrize("name", SETS)
def test_the_papers_mixtures_are_recovered(name):
    _assert_recovered(*SETS[name])


@over(ALL)
def test_each_family_recovers_itself(cls):
    _assert_recovered(truth(cls), 500)


def test_a_million_answers_to_ten_questions():
    means = np.sort(np.random.default_rng(0).uniform(0.1, 0.9, (3, 10)), axis=0)
    means[:, 1:] = np.random.default_rng(1).permuted(means[:, 1:], axis=0)
    _assert_recovered(BernoulliMixture.from_parameters([0.2, 0.3, 0.5], means=means), 1_000_000)


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(1, marks=pytest.mark.exhaustive),
        pytest.param(2, marks=pytest.mark.exhaustive),
        pytest.param(3, marks=pytest.mark.slow),
    ],
)
def test_bic_finds_the_papers_number_of_components(number):
    known = synthetic.GENERALIZED_GAUSSIAN[number]
    search = ComponentSearch(GGMixture(random_state=0), range(1, 6))
    assert search.fit(known.sample(GG_ROWS[number], 0)[0]).n_components_ == known.n_components_


def test_an_image_is_its_histogram():
    image = (
        np.rint(simulate(GGMixture, 512 * 512)[0][:, :1] * 12 + 80).clip(0, 255).astype(np.uint8)
    )
    levels, counts = np.arange(256)[:, None], np.bincount(image.ravel(), minlength=256)
    histogram = GGMixture(random_state=0).fit(levels, sample_weight=counts)
    np.testing.assert_array_equal(GGMixture(random_state=0).fit(image).means_, histogram.means_)


def test_wine_unscaled():
    X, y = load_wine(return_X_y=True)
    assert adjusted_rand_score(y, GGMixture(3, random_state=0).fit_predict(X)) >= 0.85


def test_methylation_values():
    X = load("methylation_450k_median.csv.gz")
    model = BayesianBetaMixture(3, random_state=0).fit(X)
    assert model.converged_
    assert model.score(X) >= 0.545


@pytest.mark.exhaustive
def test_tissues_cluster_better_than_under_a_gaussian_mixture():
    name = "methylation_tissues_goldengate.csv"
    X, y = load(name), read_csv(data_path(name))["tissue"]
    ours, theirs = (
        np.mean(
            [
                adjusted_rand_score(y, make(10, random_state=seed).fit_predict(X))
                for seed in range(5)
            ]
        )
        for make in (
            BayesianBetaMixture,
            lambda k, **seed: GaussianMixture(k, covariance_type="diag", **seed),
        )
    )
    assert ours > theirs


def test_house_votes_cluster_by_party():
    name = "house_votes_84.csv"
    labels = BernoulliMixture(random_state=0).fit_predict(load(name))
    assert adjusted_rand_score(read_csv(data_path(name))["party"], labels) >= 0.5
