import io
import pickle

import joblib
import numpy as np
import pytest

import skbayesmix
from skbayesmix import GGMixture, _persistence
from tests.pickles.store import FOLDER, fitted_models, outputs

STORED = sorted(FOLDER.glob("*.pickle"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_model_opens_whole_and_predicts_as_it_did(path):
    model, attributes, X, expected = pickle.loads(path.read_bytes())
    assert all(hasattr(model, name) for name in attributes)
    found = outputs(model, X)
    for name, values in expected.items():
        if name == "transform":  # which runs MCMC, so only the Monte Carlo error bounds it
            np.testing.assert_allclose(found[name], values, rtol=0.5, atol=0.01)
        elif name == "predict":
            np.testing.assert_array_equal(found[name], values)
        else:
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-6)


def test_every_estimator_has_a_stored_model_in_the_current_format():
    names = {path.stem for path in STORED}
    assert {f"{name}.{_persistence.PICKLE_FORMAT}" for name in skbayesmix.__all__} <= names


class _PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = module in ("skbayesmix", "skbayesmix.image") and not name.startswith("_")
        assert is_ours or module.partition(".")[0] in ("numpy", "builtins"), (module, name)
        return super().find_class(module, name)


def test_pickles_name_only_public_paths_and_joblib_can_map_them(tmp_path):
    for name, model, X in fitted_models():
        joblib.dump(model, tmp_path / name)
        copies = (
            _PublicOnly(io.BytesIO(pickle.dumps(model))).load(),
            joblib.load(tmp_path / name, "r"),
        )
        for copy in copies:
            np.testing.assert_equal(outputs(copy, X), outputs(model, X))


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_persistence, "PICKLE_FORMAT", _persistence.PICKLE_FORMAT + 1)
        saved = pickle.dumps(GGMixture())
    with pytest.raises(ValueError, match="Upgrade skbayesmix"):
        pickle.loads(saved)
