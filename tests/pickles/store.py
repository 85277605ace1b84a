"""Store a small fitted model of each estimator that has none in the current format.

Run it as ``python -m tests.pickles.store``. It never replaces a file: stored models stand for what
users have saved, and must keep opening.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
    PValueMixture,
    TableMixture,
)
from skbayesmix._persistence.estimator import PICKLE_FORMAT
from skbayesmix.image import TextureClassifier, TextureSignature
from tests.data.people import people
from tests.helpers import ALL, quick, simulate

FOLDER = Path(__file__).parent
METHODS = ["predict_proba", "predict", "score_samples", "bic", "waic", "cdf", "impute", "transform"]
METHODS += ["local_fdr", "q_values"]
SMALL = {"n_draws": 20, "n_warmup": 20}


def fitted_models():
    """Yield a name, a fitted estimator and some rows."""
    for cls in ALL:
        X, _ = simulate(cls, 40)
        yield cls.__name__, quick(cls, cls().n_components, **SMALL).fit(X), X[:5]
    X, _ = simulate(BernoulliMixture, 40)
    yield "BernoulliMixture_auto", quick(BernoulliMixture, "auto", **SMALL).fit(X), X[:5]
    X = np.c_[simulate(BayesianBetaMixture, 40)[0].round(1), np.full(40, 0.5)]
    X[:4, 0] = 0
    yield "BayesianBetaMixture_cells", quick(BayesianBetaMixture, **SMALL).fit(X), X[:5]
    X = people(40, with_gaps=True).assign(wave="first").to_numpy(object)
    X = np.c_[X, np.linspace(0, 1, 40)]
    estimator = quick(TableMixture, families={3: "count", 7: "beta"}, **SMALL)
    yield "TableMixture_mixed", estimator.fit(X), X[:5]
    estimator = quick(TableMixture, covariates=[0, 4], weight_type="sampling", **SMALL)
    yield "TableMixture_covariates", estimator.fit(X, sample_weight=np.linspace(1, 3, 40)), X[:5]
    X = np.r_[0, 1, np.nan, np.random.default_rng(0).beta(0.5, 1, 40)][:, None]
    yield "PValueMixture", quick(PValueMixture, **SMALL).fit(X), X[:5]
    X, y = simulate(GGMixture, 40)
    yield "GGMixture_em", GGMixture(algorithm="em", random_state=0).fit(X), X[:5]
    yield "ComponentSearch", ComponentSearch(quick(GGMixture, **SMALL), [1, 2]).fit(X), X[:5]
    yield "MixtureClassifier", MixtureClassifier(quick(GGMixture, 1, **SMALL)).fit(X, y), X[:5]
    images = np.random.default_rng(0).normal(size=(2, 16, 16)).cumsum(axis=2)
    transformer = TextureSignature(n_levels=1, n_orientations=1, random_state=0).fit(images)
    yield "TextureSignature", transformer, images[:1]
    signatures = transformer.transform(images)
    yield "TextureClassifier", TextureClassifier().fit(signatures, ["a", "b"]), signatures


def outputs(model, X):
    """Return what each method that the model has gives."""
    names = [name for name in METHODS if hasattr(model, name)]
    point = getattr(model, "algorithm", "mcmc") != "mcmc"
    return {name: getattr(model, name)(X) for name in names if not (point and name == "waic")}


def main():
    warnings.simplefilter("ignore")
    for name, model, X in fitted_models():
        path = FOLDER / f"{name}.{PICKLE_FORMAT}.pickle"
        if not path.exists():
            attributes = sorted(key for key in vars(model) if not key.startswith("_"))
            path.write_bytes(pickle.dumps((model, attributes, X, outputs(model, X)), protocol=4))


if __name__ == "__main__":
    main()
