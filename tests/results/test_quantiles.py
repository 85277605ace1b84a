"""Quantiles and shortfalls, against SciPy's distributions, closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from skbayesmix import (
    BayesianBetaMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    StableMixtureRJ,
    TableMixture,
)
from skbayesmix.stats import stable
from tests.data.people import people
from tests.helpers import CONTINUOUS, UNBOUNDED, as_densities, over, quick, simulate, truth

TAILS = np.geomspace(1e-6, 0.5, 25)
LEVELS = np.r_[TAILS, 1 - TAILS[-2::-1]]
FEW = np.array([1e-6, 0.01, 0.4, 0.95])


def _one(family, **parameters):
    return TableMixture.from_parameters([1], columns={0: {"family": family, **parameters}})


def _student(freedom):
    return _one("student", means=[[1]], scales=[[2]], degrees_of_freedom=[freedom])


def _stable(alpha, beta, **options):
    return StableMixtureRJ.from_parameters(
        [1], locations=1, scales=2, alpha=alpha, beta=beta, **options
    )


def _assert_inverts(model):
    levels, expected = model.cdf(model.ppf(LEVELS)), LEVELS[:, None].repeat(model.n_features_in_, 1)
    assert_allclose(levels, expected, rtol=0, atol=1e-8)
    assert_allclose(levels[:5], expected[:5], rtol=1e-8)


@over(CONTINUOUS)
@pytest.mark.parametrize("n_components", [2, "auto"])
def test_quantiles_invert_the_predictive_distribution(cls, n_components):
    _assert_inverts(quick(cls, n_components, max_components=4).fit(simulate(cls)[0]))


@pytest.mark.parametrize("shape", [0.4, 1.0, 1.5, 30.0])
def test_they_do_so_at_a_cusp_and_on_a_flat_top(shape):
    X = stats.gennorm.rvs(shape, size=(300, 1), random_state=0)
    model, q = quick(GGMixture, 1, shape=shape).fit(X), np.linspace(0.01, 0.99, 500)
    _assert_inverts(model)
    assert_allclose(model.cdf(model.ppf(q))[:, 0], q, rtol=0, atol=1e-8)


KNOWN = {
    "beta": (
        BayesianBetaMixture.from_parameters([1], alpha=0.4, beta=3, support=(0, 5)),
        stats.beta(0.4, 3, 0, 5),
    ),
    "narrow beta": (
        BayesianBetaMixture.from_parameters([1], alpha=900, beta=9),
        stats.beta(900, 9),
    ),
    "bivariate": (BivariateBetaMixture.from_parameters([1], shapes=[[2, 3, 4]]), stats.beta(2, 4)),
    **{
        f"shape {shape}": (
            GGMixture.from_parameters([1], means=1, scales=2, shapes=shape),
            stats.gennorm(shape, 1, 2),
        )
        for shape in (0.5, 2, 8)
    },
    "student": (_student(2.5), stats.t(2.5, 1, 2)),
    "stable Gaussian": (_stable(2, 0), stats.norm(1, 2 * 2**0.5)),
    "Levy": (_stable(0.5, 1, parameterization="S1"), stats.levy(1, 2)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_single_components_match_scipy(name):
    model, distribution = KNOWN[name]
    assert_allclose(model.ppf(FEW)[:, 0], distribution.ppf(FEW), rtol=1e-8)
    areas = [
        integrate.quad(distribution.ppf, 0, q, epsabs=0, epsrel=1e-9, limit=200)[0] for q in FEW
    ]
    assert_allclose(model.expected_shortfall(FEW)[:, 0], areas / FEW, rtol=1e-7)


def test_closed_forms():
    normal = GGMixture.from_parameters([1], means=0, scales=2**0.5, shapes=2)
    expected = -stats.norm.pdf(stats.norm.ppf(LEVELS)) / LEVELS
    assert_allclose(normal.expected_shortfall(LEVELS)[:, 0], expected, rtol=1e-8)
    laplace = GGMixture.from_parameters([1], means=0, scales=1, shapes=1)
    assert_allclose(laplace.expected_shortfall(TAILS)[:, 0], np.log(2 * TAILS) - 1, rtol=1e-9)
    box = GGMixture.from_parameters([1], means=0, scales=1, shapes=1000)
    assert_allclose(box.expected_shortfall([0.3, 0.6])[:, 0], [-0.7, -0.4], rtol=1e-3)


@pytest.mark.parametrize("alpha", [1.001, 1.2, 1.7, 1.999])
def test_stable_shortfalls_match_the_mean_absolute_value_and_the_mean(alpha):
    half_of_absolute = 2 * special.gamma(1 - 1 / alpha) / np.pi
    assert _stable(alpha, 0).expected_shortfall(0.5) == pytest.approx(
        1 - 2 * half_of_absolute, 1e-8
    )
    # With a light upper tail, nearly all of the values have the mean: the S1 location.
    whole = _stable(alpha, -1, parameterization="S1").expected_shortfall(1 - 1e-13)
    assert whole == pytest.approx(1, abs=1e-7 / (alpha - 1))


@pytest.mark.parametrize(("alpha", "beta"), [(1.6, 0.5), (1.3, -0.8), (1.5, 1), (1, 1), (0.7, 1)])
def test_stable_shortfalls_match_quadrature_of_the_density(alpha, beta):
    model = _stable(alpha, beta)
    for q, x, found in zip(
        FEW, model.ppf(FEW)[:, 0], model.expected_shortfall(FEW)[:, 0], strict=True
    ):
        w = np.linspace(-25, 110, 100_001)
        values = x - np.exp(w)
        moments = values * np.exp(stable.logpdf(values, alpha, beta, 1, 2) + w)
        assert found == pytest.approx(integrate.simpson(moments, x=w) / q, rel=1e-6)


@over(CONTINUOUS)
def test_a_fits_shortfall_is_the_mean_of_its_quantiles(cls):
    model, (nodes, weights) = quick(cls).fit(simulate(cls)[0]), special.roots_legendre(200)
    shares = (nodes + 1) / 2  # raised to a power, which smooths the tail
    weights = 6 * shares**11 * weights
    for per_draw in (False, True):
        expected = np.einsum("n,...nj->...j", weights, model.ppf(0.1 * shares**12, per_draw))
        assert_allclose(model.expected_shortfall(0.1, per_draw)[..., 0, :], expected, rtol=1e-4)


def test_a_tail_without_a_mean():
    for model in (_stable(1, 0), _stable(0.6, 0.99), _student(1)):
        assert_array_equal(model.expected_shortfall([0.01, 0.99]), -np.inf)
    X = stable.rvs(1, 0, size=(200, 1), random_state=0)
    model = quick(StableMixtureRJ, 1).fit(X)
    has_mean = model.posterior_["alpha"].ravel() > 1
    assert 0 < has_mean.mean() < 1
    assert_array_equal(np.isfinite(model.expected_shortfall(0.05, True).ravel()), has_mean)
    assert model.expected_shortfall(0.05) == -np.inf


def test_each_draw_has_the_quantiles_of_its_own_parameters():
    model = quick(GGMixture).fit(simulate(GGMixture)[0])
    draws = {name: values[1, 7] for name, values in model.posterior_.items()}
    one = GGMixture.from_parameters(draws.pop("weights"), **draws)
    assert model.ppf(FEW, per_draw=True).shape == (120, 4, 2)
    assert_allclose(model.ppf(FEW, per_draw=True)[67], one.ppf(FEW), rtol=1e-9)
    assert_allclose(one.expected_shortfall(FEW, True), one.expected_shortfall(FEW)[None])


@pytest.mark.slow
def test_intervals_for_the_value_at_risk_cover_the_truth():
    known, hits = _student(4), []
    for seed in range(200):
        model = TableMixture(1, n_chains=1, random_state=seed).fit(known.sample(500, seed)[0])
        lower, upper = np.quantile(model.ppf(0.01, per_draw=True), [0.025, 0.975])
        hits.append(lower < known.ppf(0.01).item() < upper)
    assert stats.binomtest(sum(hits), len(hits), 0.95).pvalue > 1e-3


def test_point_masses():
    X = np.r_[np.zeros(60), np.random.default_rng(0).beta(4, 4, 200), np.ones(40)][:, None]
    model = BayesianBetaMixture(1, algorithm="em").fit(X)
    (low, high), inner = model.edge_masses_[:, 0], stats.beta(model.alpha_[0], model.beta_[0])
    middle = inner.ppf((0.5 - low) / (1 - low - high)).item()
    assert_allclose(model.ppf([0, 0.1, 0.5, 0.9, 1])[:, 0], [0, 0, middle, 1, 1], rtol=1e-9)
    with_ones = ((1 - low - high) * inner.mean().item() + high - 0.05) / 0.95
    assert_allclose(model.expected_shortfall([0.1, 0.95])[:, 0], [0, with_ones], rtol=1e-9)


def test_counts():
    model, distribution = _one("count", means=[[6]], dispersions=[[0.5]]), stats.nbinom(2, 0.25)
    assert_array_equal(
        model.ppf(np.r_[0, LEVELS, 1])[:, 0], np.r_[0, distribution.ppf(LEVELS), np.inf]
    )
    counts = np.arange(200)
    shares = np.diff(np.minimum(distribution.cdf(np.r_[-1, counts]), FEW[:, None]), axis=1)
    assert_allclose(model.expected_shortfall(FEW)[:, 0], shares @ counts / FEW, atol=1e-10)


def test_the_far_lower_tail_of_a_count():
    model, distribution = (
        _one("count", means=[[500]], dispersions=[[0.001]]),
        stats.nbinom(1000, 2 / 3),
    )
    assert model.cdf([[280]]) == pytest.approx(distribution.cdf(280), rel=1e-9, abs=0)
    assert 0 < model.ppf(1e-18) - model.expected_shortfall(1e-18) < 5


def test_levels_and_constant_columns():
    X = people(300).assign(same=2.5)
    model = quick(TableMixture).fit(X)
    has_levels = X.columns.isin(list(model.categories_))
    for method in (model.ppf, model.expected_shortfall):
        for values in (method([0.3, 0.5]), *method([0.3, 0.5], per_draw=True)[[0, -1]]):
            assert_array_equal(np.isnan(values), [has_levels] * 2)
            assert_allclose(values[:, -1], 2.5, atol=1e-2)


@over(UNBOUNDED)
@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.floats(1e-12, 1 - 1e-12), min_size=1, max_size=6))
def test_both_rise_and_no_level_depends_on_the_others(cls, q):
    model, q = truth(cls), np.sort(q)
    quantiles, shortfalls = model.ppf(q), model.expected_shortfall(q)
    for values in (quantiles, shortfalls):
        assert np.all(np.diff(values, axis=0) >= -1e-9 * np.abs(values[1:]))
    assert np.all(shortfalls < quantiles)
    assert_array_equal(model.ppf(q[-1]), quantiles[-1:])


@over(UNBOUNDED)
def test_they_follow_the_units(cls):
    X = simulate(cls)[0]
    model = quick(cls, **as_densities(cls)).fit(1e9 + 1e3 * X)
    assert_allclose(model.ppf([0.2, 0.8]), np.quantile(1e9 + 1e3 * X, [0.2, 0.8], 0), 0, 600)
    assert_array_equal(model.ppf([0, 1]), [[-np.inf] * 2, [np.inf] * 2])


def test_a_search_passes_them_on():
    search = ComponentSearch(quick(GGMixture), [1, 2]).fit(simulate(GGMixture)[0])
    assert_array_equal(search.ppf(FEW, True), search.best_estimator_.ppf(FEW, True))
    assert_array_equal(
        search.expected_shortfall(FEW), search.best_estimator_.expected_shortfall(FEW)
    )


@pytest.mark.parametrize("q", [5, -0.1, np.nan, "low", [[0.1, 0.2], [0.3, 0.4]]])
def test_bad_levels(q):
    with pytest.raises(ValueError, match="q must"):
        truth(GGMixture).ppf(q)


def test_other_bad_requests():
    with pytest.raises(ValueError, match="strictly between"):
        truth(GGMixture).expected_shortfall([0.5, 1])
    with pytest.raises(ValueError, match="per_draw"):
        truth(GGMixture).ppf(0.5, "yes")
    assert truth(GGMixture).ppf([]).shape == (0, 2)
