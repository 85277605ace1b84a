import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from skbayesmix import BayesianBetaMixture, GGMixture, TableMixture
from skbayesmix._results.interpolation import interpolated
from tests.helpers import ALL, WITH_NAN, over, quick, simulate, truth


@pytest.mark.parametrize("n_columns", [1, 2])
def test_predictions_are_averages_over_the_draws(n_columns):
    X = simulate(BayesianBetaMixture, 150)[0][:, :n_columns]
    model = quick(BayesianBetaMixture).fit(X)
    draws = {
        name: values.reshape(-1, *values.shape[2:]) for name, values in model.posterior_.items()
    }
    shapes, rows = (draws["alpha"], draws["beta"]), X[:, None, None, :]
    joint = stats.beta.logpdf(rows, *shapes).sum(axis=3) + np.log(draws["weights"])
    each = logsumexp(joint, axis=2)
    density = logsumexp(each, axis=1) - np.log(120)
    np.testing.assert_allclose(model.score_samples(X), density, atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(X), softmax(joint, axis=2).mean(1), atol=1e-6)
    levels = np.einsum("nskj,sk->nj", stats.beta.cdf(rows, *shapes), draws["weights"]) / 120
    np.testing.assert_allclose(model.cdf(X), levels, rtol=0, atol=1e-8)
    assert model.waic(X) == pytest.approx(-2 * (density - each.var(axis=1, ddof=1)).sum(), abs=1e-3)
    exported = model.to_arviz(X).log_likelihood["X"].values
    np.testing.assert_allclose(exported.reshape(120, -1).T, each, atol=1e-8)


def test_interpolation_survives_cusps_spikes_and_nan():
    def function(z):
        return np.column_stack([np.sqrt(np.abs(z - 0.3)), np.exp(-0.5 * (z / 1e-3) ** 2), z**2])

    z = np.r_[
        np.random.default_rng(0).standard_cauchy(50_000), np.linspace(-0.01, 0.01, 99), np.nan
    ]
    np.testing.assert_allclose(
        interpolated(function, z, (np.zeros(1), np.full(1, 1e-3)), 1e-7),
        function(z),
        rtol=1e-6,
        atol=1e-6,
    )


@pytest.mark.parametrize("cls", [BayesianBetaMixture, GGMixture])
@pytest.mark.parametrize("sd", [1e-4, 1e-5])
@pytest.mark.parametrize("centre", [0.3, 0.4123, 0.5, 0.777])
def test_a_component_narrower_than_the_interpolation_nodes_is_not_lost(cls, sd, centre):
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(centre, sd, 150), rng.beta(3, 3, 350)][:, None]
    model = quick(cls).fit(X)
    assert model.score(X[:150]) > -np.log(sd) - 3
    assert np.mean(model.labels_[:150] != np.median(model.labels_[150:])) > 0.97


@over(ALL)
@pytest.mark.parametrize("columns", [slice(1), slice(None)], ids=["one column", "all"])
def test_a_row_does_not_depend_on_its_batch(cls, columns):
    X = simulate(cls, 3000)[0][:, columns]
    model = quick(cls).fit(X[:200])
    for method in (model.predict_proba, model.score_samples):
        alone = np.concatenate([method(X[i : i + 1]) for i in range(0, 3000, 150)])
        np.testing.assert_allclose(method(X)[::150], alone, rtol=1e-13, atol=1e-13)


@over([cls for cls in WITH_NAN if cls is not TableMixture])  # whose columns are correlated
def test_impute_gives_the_conditional_mean(cls):
    model, (X, _) = truth(cls), simulate(cls)
    X[::2, 1], X[0] = np.nan, np.nan
    expected = np.where(np.isnan(X), model.predict_proba(X) @ model.means_, X)
    np.testing.assert_allclose(model.impute(X), expected)
    assert np.isnan(X[0]).all()


def test_icl_adds_twice_the_entropy():
    model = GGMixture.from_parameters([0.5, 0.5], means=[0, 1], scales=1, shapes=2)
    X, _ = model.sample(100, random_state=0)
    entropy = stats.entropy(model.predict_proba(X), axis=1).sum()
    assert model.icl(X) == pytest.approx(model.bic(X) + 2 * entropy)
    assert model.bic(X) == pytest.approx(-200 * model.score(X) + 7 * np.log(100))
