import numpy as np
import pytest
from scipy import sparse

from examples.shared_data import load
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
)
from tests.helpers import (
    ALL,
    CONTINUOUS,
    WITH_EM,
    WITH_NAN,
    assert_sound,
    evidence_of,
    over,
    quick,
    simulate,
)

VALUES = [1.0, 0.0, 0.3]


def _with_constants(X):
    """Put constant columns first, in the middle and last."""
    return np.insert(X, [0, 1, X.shape[1]], VALUES, axis=1), [0, 2, X.shape[1] + 2]


def _settings():
    for cls in ALL:
        yield cls, {}
        if cls in WITH_EM:
            yield cls, {"algorithm": "em"}
        yield cls, {"n_components": "auto"}
    yield BivariateBetaMixture, {"prior_strength": 2}


@pytest.mark.parametrize(("cls", "settings"), list(_settings()))
def test_they_change_no_draw_and_no_membership(cls, settings):
    X = simulate(cls)[0]
    wide, columns = _with_constants(X)
    plain, model = (quick(cls, **settings).fit(rows) for rows in (X, wide))
    assert_sound(model, wide)
    for name, draws in getattr(plain, "posterior_", {}).items():
        found = model.posterior_[name]
        is_wider = name not in ("weights", "correlations", "degrees_of_freedom")
        np.testing.assert_array_equal(np.delete(found, columns, -1) if is_wider else found, draws)
    wide[:, columns] = 0.9  # nor does a new value in them
    np.testing.assert_array_equal(model.predict_proba(wide), plain.predict_proba(X))
    assert np.isfinite(model.score_samples(wide)).all()
    assert len(model.summary()) > len(plain.summary())


@pytest.mark.parametrize("cls", [BayesianBetaMixture, GGMixture])
def test_gaps_in_a_first_constant_column_leave_a_long_column_as_it_is(cls):
    X = simulate(cls, 3000)[0][:, :1]
    model = quick(cls).fit(np.c_[np.where(np.arange(3000) % 3, 0.5, np.nan), X])
    np.testing.assert_array_equal(model.weights_, quick(cls).fit(X).weights_)


@over(ALL)
def test_they_shift_every_criterion_alike(cls):
    X, names = simulate(cls)[0], ["bic", "aic", "icl", "waic"]
    wide, shifts = _with_constants(X)[0], []
    for k in (1, 3):
        plain, model = (quick(cls, k).fit(rows) for rows in (X, wide))
        shifts += [getattr(model, name)(wide) - getattr(plain, name)(X) for name in names]
        shifts.append(-2 * len(X) * (model.score(wide) - plain.score(X)))
        if hasattr(model, "log_marginal_likelihood"):
            shifts.append(-2 * (evidence_of(model)["bridge"] - evidence_of(plain)["bridge"]))
    np.testing.assert_allclose(shifts, shifts[0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [10, 100])
@pytest.mark.parametrize("criterion", ["bic", "icl", "waic"])
def test_carcinoma_with_columns_of_zeros(n_columns, criterion):
    X, search = (
        load("carcinoma.csv"),
        ComponentSearch(BernoulliMixture(random_state=0), [1, 2, 3, 4]),
    )
    expected = search.set_params(criterion=criterion).fit(X).n_components_
    wide = sparse.csr_matrix(np.c_[X, np.zeros((len(X), n_columns))])
    assert search.fit(wide).n_components_ == expected
    assert expected == 3 or criterion != "bic"


@over(CONTINUOUS)
def test_their_distribution_holds_their_value(cls):
    wide, columns = _with_constants(simulate(cls)[0])
    model = quick(cls).fit(wide)
    assert np.mean(np.abs(model.sample(500, 0)[0][:, columns] - VALUES) < 1e-3) > 0.97
    below, above = (model.cdf(wide[:1] + step)[0, columns] for step in (-1e-3, 1e-3))
    assert np.all(above - below > 0.97)
    x = np.linspace(0.29, 0.31, 20_001)
    area = model.component_densities(x, columns[2], n_draws=2).mean(axis=0).sum() * 1e-6
    assert area == pytest.approx(1, abs=0.02)
    plain = quick(cls).fit(np.delete(wide, columns, axis=1))
    np.testing.assert_array_equal(model.component_densities(x, 3), plain.component_densities(x, 1))


@over(WITH_NAN)
def test_they_are_imputed_with_their_value(cls):
    wide, columns = _with_constants(simulate(cls)[0])
    wide[0, columns], wide[1, 1] = np.nan, np.nan
    expected = [1, 0, 0] if cls is BernoulliMixture else VALUES
    np.testing.assert_allclose(quick(cls).fit(wide).impute(wide)[0, columns], expected, atol=0.01)


def test_a_column_of_zeros_is_a_point_mass_of_the_beta():
    model = quick(BayesianBetaMixture).fit(_with_constants(simulate(BayesianBetaMixture)[0])[0])
    np.testing.assert_allclose(model.edge_masses_, [[0, 0, 1, 0, 0], [1, 0, 0, 0, 0]], atol=0.01)


def test_a_column_that_is_constant_in_one_class_tells_classes_apart():
    rng, y = np.random.default_rng(0), np.arange(400) // 200
    X = np.c_[np.tile(rng.normal(size=200), 2), y * (np.arange(400) % 5 - 2)]
    classifier = MixtureClassifier(quick(GGMixture, 1)).fit(X, y)
    probabilities = classifier.predict_proba([[0, 0], [0, 1]])[:, 0]
    np.testing.assert_allclose(probabilities, [1 / 1.2, 0], atol=0.02)
