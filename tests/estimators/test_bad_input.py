import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from skbayesmix import BernoulliMixture, BivariateBetaMixture, StableMixtureRJ
from skbayesmix._inference import execution
from tests.helpers import ALL, TRUTHS, WITH_NAN, over, quick, simulate, truth

BAD_PARAMETERS = {
    "n_components": [0, 1.5, "two", None, True],
    "n_components_prior": ["flat", None, 3, [], [0, 0], [1, -1], [1, np.nan], [1, 0, 1], [[1, 1]]],
    "max_components": [0, 2.5],
    "weight_concentration_prior": [0, -1, np.nan, "flat"],
    "n_draws": [0, 10.5],
    "n_warmup": [-1],
    "n_chains": [0],
    "thin": [0, "yes", 1.5, None],
    "algorithm": ["nuts", None],
    "max_iter": [0],
    "tol": [-1],
    "n_jobs": [0, 1.5],
    "random_state": [-1, "seed"],
    "verbose": [-1, "yes"],
    "support": ["unit", (1, 0), (0, np.inf), (0, 1, 2), 1, (0, [1, 1, 1])],
    "resolution": [-1, [1, 1, 1]],
    "compress": ["yes"],
    "weight_type": ["survey", None],
    "covariates": ["age", [7], [0, 0], [0, 1], 0.5],
    "shape": [0, np.inf],
    "shape_prior": [(1,), (0, 0), (-1, 1, 1), 3],
    "mean_prior": [(1, 0), (1, 1, 1), "ab"],
    "location_prior": [(0, -1)],
    "scale_prior": [(0, 1), (1, np.nan)],
    "prior_strength": [0],
    "alpha": [0.1, 2.5],
    "beta": [1.1],
    "parameterization": ["S2"],
    "families": ["normal", ["student"], {0: "t"}, {7: "count"}, {0: "beta", (0, 1): "student"}],
    "covariance_type": ["tied", None],
    "binarize": ["yes", np.nan, [0.5, 0.5]],
}


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(execution, "make_plan", lambda *_: pytest.fail("sampling began"))


@over(ALL)
def test_every_parameter_out_of_range_is_named(cls, no_sampling):
    X, _ = simulate(cls)
    for name in cls().get_params():
        for value in BAD_PARAMETERS[name]:
            with pytest.raises(ValueError, match=name):
                cls(**{name: value}).fit(X)


def _with_cell(X, value, dtype=float):
    frame = pd.DataFrame(X).add_prefix("c").astype({"c1": dtype})
    frame.loc[3, "c1"] = value
    return frame


@over(ALL)
def test_bad_rows(cls, no_sampling):
    X, _ = simulate(cls)
    cases = [
        (_with_cell(X, np.inf), "infinity in column 'c1'"),
        (_with_cell(X, "n/a", object), "'c1' of X holds text"),
        (X.astype(str), "text"),
        (X[:0], "0 sample"),
        (X[:2], "n_components=3 is more than"),
        (X[:, 0], "Reshape your data"),
        (X + 0j, "Complex"),
        (np.full(X.shape, np.nan), "NaN"),
    ]
    if cls not in WITH_NAN:
        cases.append((_with_cell(X, np.nan), "NaN in column 'c1'"))
    if cls is not BernoulliMixture:
        cases.append((sparse.csr_matrix(X), "[Ss]parse"))
    for rows, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            cls(3).fit(rows)


@over(ALL)
def test_bad_weights(cls, no_sampling):
    X, ones = simulate(cls)[0], np.ones(200)
    cases = [(-ones, "negative"), (0 * ones, "zero"), (ones[1:], "shape")]
    for weights, message in [*cases, (ones * np.nan, "NaN"), (ones * 1e15, "scale it")]:
        with pytest.raises(ValueError, match=message) as caught:
            cls().fit(X, sample_weight=weights)
        assert "sample_weight" in str(caught.value)


@over(ALL)
def test_requests_too_large_for_memory(cls, no_sampling):
    X, weights = simulate(cls)[0], np.full(200, 10**6)
    for name, value in [("n_draws", 10**9), ("n_components", 10**6), ("n_chains", 10**7)]:
        with pytest.raises(ValueError, match=f"GiB.*limit is 4 GiB.*Lower.*{name}"):
            cls(**{name: value}).fit(X, sample_weight=weights)


@over(ALL)
def test_other_columns_at_prediction(cls):
    X = pd.DataFrame(simulate(cls)[0]).add_prefix("c")
    model = quick(cls).fit(X)
    for rows in (X.iloc[:, 1:], X.iloc[:, ::-1]):
        for name in ("predict", "score", "bic", "waic", "to_arviz"):
            with pytest.raises(ValueError, match="feature"):
                getattr(model, name)(rows)


@over(ALL)
def test_an_unfitted_mixture_says_so(cls):
    for call in (cls().summary, cls().sample, cls().to_arviz, lambda: cls().bic([[0.5]])):
        with pytest.raises(NotFittedError):
            call()


@over(ALL)
def test_bad_known_parameters(cls):
    name = next(iter(TRUTHS[cls]))
    for weights in ([0.5, 0.6], [-0.5, 1.5], [[0.5, 0.5]] * 2):
        with pytest.raises(ValueError, match="weights"):
            cls.from_parameters(weights, **TRUTHS[cls])
    for value in (np.nan, np.ones((3, 2))):
        with pytest.raises(ValueError, match=name):
            cls.from_parameters([0.5, 0.5], **{**TRUTHS[cls], name: value})
    with pytest.raises(ValueError, match="n_samples"):
        truth(cls).sample(0)


def test_impossible_combinations():
    with pytest.raises(ValueError, match="cannot infer"):
        BernoulliMixture("auto", algorithm="em").fit(np.eye(3))
    with pytest.raises(ValueError, match="'geometric', 'uniform', or"):
        StableMixtureRJ(n_components_prior="dirichlet_process").fit(np.eye(3))
    with pytest.raises(ValueError, match="improper"):
        BivariateBetaMixture(prior_strength=1).fit(np.full((5, 2), 0.3))
    with pytest.raises(ValueError, match=r"GiB.*max_components"):
        StableMixtureRJ(max_components=10**6).fit(np.eye(3))
