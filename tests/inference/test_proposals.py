"""The independence proposals that warm-up fits to the blocks and to the shared parameters."""

import numpy as np
import pytest

from skbayesmix import GGMixture, StableMixtureRJ
from skbayesmix._inference.adaptation.proposals import fit_proposals
from skbayesmix._inference.draws import from_states
from skbayesmix._results.diagnostics import MIN_ESS
from tests.calibration import WEIGHTS, model_of, prior_state
from tests.helpers import assert_mean_within_error
from tests.model.cases import CASES


def test_proposals_that_were_refused_stay_unused():
    cases = [CASES["gg"]]
    rng = np.random.default_rng(0)
    draws = from_states([prior_state(cases, WEIGHTS, 2, rng) for _ in range(100)])
    (steps,) = fit_proposals(model_of(cases), draws, [])
    assert steps.probability > 0.5
    steps.data.n_tried = 1000
    steps.data.n_accepted = 10
    for _ in range(2):
        (steps,) = fit_proposals(model_of(cases), draws, [(steps,)])
        assert steps.probability < 1e-9


def test_one_component_in_many_columns_is_each_column_alone():
    X = np.random.default_rng(0).laplace(size=(40, 5))
    together = GGMixture(1, random_state=0).fit(X)
    for j in (0, 4):
        alone = GGMixture(1, random_state=0).fit(X[:, [j]])
        for name in ("means", "scales", "shapes"):
            column_draws = together.posterior_[name][..., [j]]
            gaps = np.arcsinh(column_draws) - np.arcsinh(alone.posterior_[name])
            assert_mean_within_error(gaps, 0.0)


@pytest.mark.parametrize("n_components", [1, "auto"])
def test_stable_indices_near_two_converge_in_one_run_without_joint_updates(n_components):
    X = np.random.default_rng(0).normal(size=(300, 12))
    summary = StableMixtureRJ(n_components, thin=1, random_state=0).fit(X).summary()
    assert np.nanmin(summary["ess"]) > 4 * MIN_ESS
