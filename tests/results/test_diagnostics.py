import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from skbayesmix import BayesianBetaMixture
from skbayesmix._results.diagnostics import diagnose
from tests.helpers import simulate


def _assert_like_arviz(draws, ess, r_hat):
    assert ess == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=1e-6)
    assert r_hat == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)


@pytest.mark.parametrize("length", [11, 100, 1001])
@pytest.mark.parametrize("memory", [-0.6, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("rounded", [False, True])
def test_diagnostics_agree_with_arviz(length, memory, rounded):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, (4, length)))
    draws = np.round(draws) if rounded else draws
    _assert_like_arviz(draws, *np.ravel(diagnose(draws[..., None])))


def test_summary_agrees_with_arviz_on_a_fit():
    model = BayesianBetaMixture(random_state=0).fit(simulate(BayesianBetaMixture)[0])
    row = model.summary().to_frame().loc["concentrations[1, x0]"]
    draws = model.posterior_["concentrations"][:, :, 1, 0]
    _assert_like_arviz(draws, row["ess"], row["r_hat"])
    np.testing.assert_allclose(
        row[["mean", "sd", "2.5%", "97.5%"]].astype(float),
        [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])],
    )


def test_constants_and_short_chains_give_nan():
    assert np.isnan(diagnose(np.ones((4, 100, 1)))).all()
    assert np.isnan(diagnose(np.arange(6.0).reshape(2, 3, 1))).all()
