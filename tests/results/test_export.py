import arviz
import numpy as np
import pandas as pd
import pytest

from skbayesmix import BernoulliMixture, GGMixture
from tests.helpers import ALL, over, quick, simulate


@over(ALL)
def test_arviz_summarises_the_export_and_its_loo_is_close_to_waic(cls):
    X = pd.DataFrame(simulate(cls, 150)[0]).add_prefix("c")
    model = quick(cls, n_draws=400, n_warmup=200).fit(X)
    exported = model.to_arviz(X)
    assert len(arviz.summary(exported)) == len(model.summary())
    assert list(exported.posterior["feature"].values) == list(X.columns)
    np.testing.assert_array_equal(exported.posterior["weights"], model.posterior_["weights"])
    loo = arviz.loo(exported)
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    assert -2 * elpd == pytest.approx(model.waic(X), abs=2)
    assert not hasattr(model.to_arviz(), "log_likelihood")


def test_column_names_stay_text_in_html():
    X = pd.DataFrame(simulate(GGMixture)[0], columns=["<script>x</script>", "a & b"])
    summary = quick(GGMixture).fit(X).summary()
    assert "<script>" not in summary._repr_html_()
    assert "means[0, a &amp; b]" in summary._repr_html_()
    assert "means[0, <script>x</script>]" in str(summary)


def test_a_long_summary_is_cut_for_printing_only():
    X = np.random.default_rng(0).random((30, 100)) < 0.5
    summary = quick(BernoulliMixture).fit(X).summary()
    assert "82 more rows" in str(summary)
    assert len(summary.to_frame()) == 202
