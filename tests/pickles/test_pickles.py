import io
import pickle
from copy import deepcopy

import joblib
import numpy as np
import pytest
import skops.io
from sklearn.base import BaseEstimator, clone

import skbayesmix
from skbayesmix import GGMixture, TableMixture
from skbayesmix._estimators.base import result_of
from skbayesmix._model.registry import entry_of
from skbayesmix._persistence.estimator import PICKLE_FORMAT
from skbayesmix._persistence.plain_values import to_plain
from tests.data.people import people
from tests.helpers import quick, short_chains, simulate
from tests.pickles.store import FOLDER, fitted_models, outputs

STORED = sorted(FOLDER.glob("*.pickle"))
FIRST_MIXTURES = sorted(FOLDER.glob("?*Mixture*.1.pickle"))
# Fits that scored rounded values or edges as points, each as (model, rows, scores, cdf).
CORRECTED = FOLDER / "corrected"
OLD_CDF_ERROR = 1e-7  # of the interpolation that gave the stored values


def _assert_within_monte_carlo_error(transformer, X, expected):
    """Signatures come from MCMC. Their spread over seeds bounds them, and it is small."""
    mixture = transformer.estimator_
    runs = [
        mixture.set_params(random_state=seed) and transformer.transform(X) for seed in range(30)
    ]
    mean, sd = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1)
    assert np.all(sd <= 0.03 * np.abs(mean) + 1e-12)
    np.testing.assert_array_less(np.abs(expected - mean), 4.5 * sd + 1e-12)


class _AsStored(pickle.Unpickler):
    """Reads a pickle without running any of this package's code."""

    def find_class(self, module, name):
        if name == "unpickle_estimator":
            return lambda public_name: type(public_name, (), {})()
        if module.startswith("skbayesmix"):
            return type(name, (), {})
        return super().find_class(module, name)


def _as_in_format_3(estimator):
    """Return an opened estimator's attributes, with its result under the older names."""
    state = dict(vars(estimator))
    if "_result_" not in state:
        return state
    result = result_of(estimator)
    draws = result.prediction_draws
    groups = [(vars(family), *rest) for family, *rest in result.model.groups]
    state |= {
        "_component_draws": draws.relabelled,
        "_mixture_draws": draws.unlabelled,
        "_maximum": draws.maximum,
        "_empty": result.is_empty,
        "_twins": result.is_redundant,
        "_n_weighted_rows": result.n_weighted_rows,
        "_steps": state.get("_adjustment_"),
        "_coding_": to_plain(result.encoder.coding),
        "_columns_": {"schema": to_plain(result.encoder.coding)},
        "_family_fields": groups[0][0],
        "_constants": None,
    }
    if result.encoder.schema is not None:
        state["_groups"] = [
            (entry_of(g.family).name, vars(g[0]), *g[1:]) for g in result.model.groups
        ]
    if result.constants is not None:
        first = result.constants.model.groups[0]
        state["_constants"] = {
            "parameters": result.constants.parameters,
            "columns": first.columns,
            "fields": vars(first.family),
            "others": groups[0][1],
        }
        if result.encoder.schema is not None:
            state["_constants"]["groups"] = [
                (entry_of(g.family).name, vars(g[0]), *g[1:]) for g in result.constants.model.groups
            ]
    if result.posterior is not None:
        state |= {"posterior_": estimator.posterior_, "_evidence_": result.posterior.evidence}
    return state


# The private entries that a migration replaces by others, or drops because only a fit needs them.
_MIGRATED = {"_format", "_saved_as_pairs", "_covariates", "container", "dtypes"}
_MIGRATED |= {"_edge_widths_", "units", "_shared_columns", "_shared_coding", "_shared_edge_widths"}


def _assert_same_state(opened, stored):
    if isinstance(opened, BaseEstimator):
        state = vars(stored)
        state |= {name: dict(state[name]) for name in state.get("_saved_as_pairs", ())}
        if stored._format == 1:
            state.pop("_family_fields", None)
        is_old = stored._format <= 3
        _assert_same_state(_as_in_format_3(opened) if is_old else to_plain(vars(opened)), state)
    elif isinstance(stored, dict | list | tuple):
        keys = stored.keys() - _MIGRATED if isinstance(stored, dict) else range(len(stored))
        for key in keys:
            _assert_same_state(opened[key], stored[key])
    elif isinstance(stored, slice):
        assert opened == stored
    else:
        np.testing.assert_array_equal(opened, stored, strict=True)


def _with_corrections(path, model, X, expected):
    """Return a stored model's outputs with the corrections that doc/upgrading.md lists."""
    if int(path.suffixes[0][1:]) > 3:
        return expected
    if path.name.startswith("TableMixture_"):  # a rating gets its mean, not its likeliest level
        is_gap = np.isnan(X[:, 2].astype(float))
        means = model.impute(X)[is_gap, 2]
        assert np.all((means > 1) & (means < 5) & (means % 1 > 0))
        expected["impute"][is_gap, 2] = means
    if path.name.startswith("PValueMixture"):  # one of the five rows is empty, and no longer counts
        n_parameters = 3 * model.n_components_
        expected["bic"] += n_parameters * np.log(4 / 5)
    return expected


@pytest.mark.parametrize("path", STORED + sorted(CORRECTED.glob("*")), ids=lambda path: path.stem)
def test_a_stored_model_keeps_every_draw_bit_for_bit(path):
    data = path.read_bytes()
    _assert_same_state(pickle.loads(data)[0], _AsStored(io.BytesIO(data)).load()[0])


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_model_opens_whole_and_predicts_as_it_did(path):
    model, attributes, X, expected = pickle.loads(path.read_bytes())
    assert all(hasattr(model, name) for name in attributes)
    found = outputs(model, X)
    for name, values in _with_corrections(path, model, X, expected).items():
        if name == "transform" and "predict_proba" not in expected:
            _assert_within_monte_carlo_error(model, X, values)
        elif name == "predict":
            np.testing.assert_array_equal(found[name], values)
        else:  # a table has text among its numbers
            is_text = np.vectorize(lambda entry: isinstance(entry, str))(values)
            np.testing.assert_array_equal(*(np.asarray(v)[is_text] for v in (found[name], values)))
            numbers = (np.where(is_text, 0, v).astype(float) for v in (found[name], values))
            np.testing.assert_allclose(
                *numbers, rtol=1e-9, atol=OLD_CDF_ERROR if name == "cdf" else 1e-9
            )


@pytest.mark.parametrize(
    ("name", "grid"), [("whole_numbers", np.arange(-99.0, 100)), ("tenths", np.arange(11) / 10)]
)
def test_an_old_model_of_rounded_values_now_scores_cells(name, grid):
    model, X, _, cdf = pickle.loads((CORRECTED / f"{name}.1.pickle").read_bytes())
    probabilities = np.exp(model.score_samples(grid[:, None])) * (grid[1] - grid[0])
    assert probabilities.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(model.cdf(X), cdf, rtol=0, atol=OLD_CDF_ERROR)


def test_an_old_model_with_a_value_on_an_edge_changes_only_there():
    model, X, scores, _ = pickle.loads((CORRECTED / "zeros.1.pickle").read_bytes())
    np.testing.assert_allclose(model.score_samples(X), scores, rtol=1e-9)
    assert np.isfinite(model.score_samples([[0], [1]])).all()
    np.testing.assert_array_equal(model.edge_masses_, [[0], [0]])


def test_every_estimator_has_a_stored_model_in_the_current_format():
    classes = [name for name in skbayesmix.__all__ if hasattr(getattr(skbayesmix, name), "fit")]
    names = {path.stem for path in STORED}
    assert {f"{name}.{PICKLE_FORMAT}" for name in classes} <= names


class _PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = module in ("skbayesmix", "skbayesmix.image") and not name.startswith("_")
        assert is_ours or module.partition(".")[0] in ("numpy", "builtins"), (module, name)
        return super().find_class(module, name)


def test_pickles_name_only_public_paths_and_joblib_can_map_them(tmp_path):
    for name, model, X in fitted_models():
        joblib.dump(model, tmp_path / name)
        copies = [_PublicOnly(io.BytesIO(pickle.dumps(model, p))).load() for p in (3, 4, 5)]
        copies.append(joblib.load(tmp_path / name, "r"))
        for copy in copies:
            np.testing.assert_equal(outputs(copy, X), outputs(model, X))


def test_skops_saves_and_loads_every_estimator():
    X = people(60, with_gaps=True)
    given = quick(TableMixture, families={("height", "weight"): "student"}, covariates=["town"])
    for _, model, rows in [*fitted_models(), ("named", given.fit(X), X)]:
        saved = skops.io.dumps(model)
        copy = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
        assert getattr(copy, "families_", None) == getattr(model, "families_", None)
        np.testing.assert_array_equal(*(str(outputs(each, rows)) for each in (copy, model)))


def test_an_old_model_drops_the_covariates_of_its_training_rows_and_still_samples():
    data = (FOLDER / "TableMixture_covariates.3.pickle").read_bytes()
    model = pickle.loads(data)[0]
    kept_rows = _AsStored(io.BytesIO(data)).load()[0]._covariates["values"]
    assert kept_rows.tobytes() in data
    assert kept_rows.tobytes() not in pickle.dumps(model)
    heights = model.sample(2000, random_state=0)[0][:, 4].astype(float)
    assert np.isin(heights, kept_rows).mean() < 0.01
    assert heights.mean() == pytest.approx(kept_rows[:, 1].mean(), abs=0.3 * heights.std())


@pytest.mark.parametrize("version", [2, 3])
def test_an_old_model_gives_another_value_of_a_constant_column_a_moderate_score(version):
    model, _, X, _ = pickle.loads(
        (FOLDER / f"BayesianBetaMixture_cells.{version}.pickle").read_bytes()
    )
    falls = model.score_samples(X) - model.score_samples(np.c_[X[:, :2], np.full(5, 0.9)])
    np.testing.assert_allclose(falls, np.log(2 * 41))


def test_an_old_model_still_matches_its_levels_in_any_case():
    model, _, X, _ = pickle.loads((FOLDER / "TableMixture_mixed.3.pickle").read_bytes())
    result_of(model).encoder.schema.levels[0][2] = "AA"  # as if AA and Aa had been merged
    scores = (model.score_samples([[town, *X[0, 1:]]]) for town in ("AA", "Aa"))
    np.testing.assert_array_equal(*scores)


class _Subclass(GGMixture):
    """A class that a user might write."""


def test_a_subclass_is_copied_as_itself():
    X = simulate(GGMixture, 40)[0]
    model = quick(_Subclass).fit(X)
    copied = deepcopy(model)
    assert type(copied) is _Subclass
    np.testing.assert_array_equal(copied.score_samples(X), model.score_samples(X))


def test_a_pickle_can_name_only_an_estimator():
    with pytest.raises(ValueError, match="no estimator"):
        skbayesmix.unpickle_estimator("Summary")


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("skbayesmix._persistence.estimator.PICKLE_FORMAT", PICKLE_FORMAT + 1)
        saved = pickle.dumps(GGMixture())
    with pytest.raises(ValueError, match="Upgrade skbayesmix"):
        pickle.loads(saved)


@pytest.mark.parametrize("name", [path.name.split(".")[0] for path in FIRST_MIXTURES])
@short_chains
def test_an_old_model_has_the_prior_on_k_that_it_was_fitted_with(name):
    model, _, X, _ = pickle.loads((FOLDER / f"{name}.1.pickle").read_bytes())
    is_bernoulli = isinstance(model, skbayesmix.BernoulliMixture)
    expected = "dirichlet_process" if is_bernoulli else type(model)().n_components_prior
    assert model.n_components_prior == expected
    assert not model.summary()["twin"].any()
    assert clone(model).fit(X).weights_.sum() == pytest.approx(1)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_bernoulli_mixture_knows_its_coding(version):
    model, _, X, _ = pickle.loads((FOLDER / f"BernoulliMixture.{version}.pickle").read_bytes())
    with pytest.warns(UserWarning, match=r"X holds 2 in columns 0, 1.*only 0 and 1"):
        model.predict(X + 1)
