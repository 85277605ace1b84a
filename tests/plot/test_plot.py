import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from skbayesmix import BayesianBetaMixture, BernoulliMixture, ComponentSearch, GGMixture, plot
from tests.helpers import ALL, CONTINUOUS, over, quick, simulate, truth


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


@over(CONTINUOUS)
def test_density_of_a_column_is_the_sum_of_its_components(cls, ax):
    X = simulate(cls)[0][:, :1]
    model = quick(cls).fit(X)
    assert plot.density(model, X, ax=ax) is ax
    total, *parts = ax.lines
    np.testing.assert_allclose(total.get_ydata(), sum(part.get_ydata() for part in parts))
    expected = np.exp(model.score_samples(total.get_xdata()[:, None]))
    np.testing.assert_allclose(total.get_ydata(), expected, rtol=1e-3, atol=1e-8)
    heights, edges, _ = ax.patches[0].get_data()
    assert 0.95 < heights @ np.diff(edges) <= 1 + 1e-9
    assert len(ax.collections) == 1


def test_a_point_mass_is_a_stem_and_leaves_the_histogram(ax):
    X = np.r_[simulate(BayesianBetaMixture, 800)[0][:, :1], np.zeros((200, 1))]
    plot.density(quick(BayesianBetaMixture).fit(X), X, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[0, 0], [0, 0.2]], atol=0.01)
    assert ax.get_legend().get_texts()[-1].get_text() == "mass of 0.2 at 0"
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.8, abs=0.01)


@over(CONTINUOUS)
def test_two_columns_give_contours(cls, ax):
    X = pd.DataFrame(simulate(cls)[0], columns=["a", "b"])
    model = quick(cls).fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        plot.density(model, X, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert len(ax.collections[0].get_offsets()) == 200
    assert plot.density(model, feature="b").get_xlabel() == "b"
    assert list(model.feature_names_in_) == ["a", "b"]


@over(ALL)
def test_trace_and_components_show_the_fit(cls, ax):
    model = quick(cls).fit(simulate(cls)[0])
    assert plot.trace(model, "weights", ax=ax) is ax
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata(), model.posterior_["weights"][..., 1].ravel()
    )
    profiles = plot.components(model)
    centres = getattr(model, f"{profiles.get_ylabel()}_")
    np.testing.assert_array_equal([line.get_ydata() for line in profiles.lines], centres)
    assert len(profiles.collections) == 2
    assert not plot.components(truth(cls)).collections


def test_number_of_components(ax):
    X, _ = simulate(BernoulliMixture)
    model = quick(BernoulliMixture, "auto").fit(X)
    assert plot.n_components(model, ax=ax) is ax
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)
    search = ComponentSearch(quick(BernoulliMixture), [1, 2, 3]).fit(X)
    np.testing.assert_array_equal(
        plot.n_components(search).lines[0].get_ydata(), search.results_["bic"]
    )
    assert len(plot.components(search).lines) == 2


def test_column_names_stay_text(ax):
    X = pd.DataFrame(simulate(GGMixture)[0], columns=[r"$\nonsense{$", "US$ to A$"])
    model = quick(GGMixture).fit(X)
    for axes in (plot.density(model, X, ax=ax), plot.trace(model), plot.components(model)):
        axes.figure.canvas.draw()  # mathematics would fail to parse here
    assert ax.get_ylabel() == r"US\$ to A\$"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.density(GGMixture()), NotFittedError, "not fitted"),
        (lambda: plot.density(truth(BernoulliMixture)), TypeError, "plot.components"),
        (lambda: plot.density(truth(GGMixture), feature=2), ValueError, "feature"),
        (lambda: plot.density(truth(GGMixture), level=95), ValueError, "level"),
        (lambda: plot.trace(truth(GGMixture)), ValueError, "mcmc"),
        (lambda: plot.components(truth(GGMixture), "sigma"), ValueError, "parameter"),
        (lambda: plot.n_components(truth(GGMixture)), ValueError, "ComponentSearch"),
    ],
)
def test_bad_requests(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_trace_of_the_point_masses_names_each_edge(ax):
    X = simulate(BayesianBetaMixture)[0]
    X[:20, 1] = 1.0
    model = quick(BayesianBetaMixture).fit(X)
    plot.trace(model, "edge_masses", feature=1, ax=ax)
    assert ax.lines[1].get_label() == "high edge"
    assert ax.lines[1].get_ydata().mean() == pytest.approx(model.edge_masses_[1, 1])
