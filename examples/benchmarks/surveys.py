"""Survey analyses: the coverage of intervals under sampling weights, and StepMix's fit table."""

import sys
import warnings

import numpy as np

from examples.reporting import print_table
from examples.shared_data import data_path
from skbayesmix import BernoulliMixture, ComponentSearch, TableMixture

SIZES = np.array([0.2, 0.8])
ANSWERS = np.array([[0.15, 0.2, 0.3, 0.8, 0.75, 0.3], [0.8, 0.75, 0.85, 0.3, 0.2, 0.7]])
COVARIATE = np.array([0.9, 0.1])  # how often it is one in each class
# The first class's chance of being sampled over the second's, the sd of the log of the rest of that
# chance, and whether the model has the covariate.
DESIGNS = {
    "The small class four times as likely": (4.0, 0.0, False),
    "A third as likely": (1 / 3, 0.0, False),
    "Twice as likely, and log chances with an sd of 0.7": (2.0, 0.7, False),
    "Four times as likely, with a strong covariate": (4.0, 0.0, True),
}
N_SURVEYS, N_ROWS = 200, 1000


def survey(ratio, spread, seed):
    """Return the rows of a sample from a large population, and one over each row's chance."""
    rng, probabilities = np.random.default_rng(seed), np.array([ratio, 1.0])
    classes = rng.choice(2, N_ROWS, p=SIZES * probabilities / (SIZES @ probabilities))
    X = rng.random((N_ROWS, ANSWERS.shape[1] + 1)) < np.c_[ANSWERS, COVARIATE][classes]
    return X, 1 / (probabilities[classes] * rng.lognormal(0, spread, N_ROWS))


def count_coverage(design, weigh):
    """Return how often 95% intervals hold the small class's size, and its probabilities.

    ``weigh`` takes the sampling weights, and returns a weight_type and a sample_weight.
    """
    (ratio, spread, has_covariate), truth, hits = DESIGNS[design], np.r_[SIZES[0], ANSWERS[0]], []
    for seed in range(N_SURVEYS):
        X, weights = survey(ratio, spread, seed)
        kind, weights = weigh(weights)
        model = TableMixture(covariates=[ANSWERS.shape[1]]) if has_covariate else BernoulliMixture()
        model.set_params(weight_type=kind, random_state=seed)
        profile = model.fit(X if has_covariate else X[:, :-1], sample_weight=weights).profile()
        lower, upper = (profile[bound][:: 1 + has_covariate, 0] for bound in ("2.5%", "97.5%"))
        hits.append((lower < truth) & (truth < upper))
    return np.mean(hits, axis=0)[0], np.mean(hits, axis=0)[1:].mean()


def coverage():
    ways = {
        "weight_type='sampling'": lambda w: ("sampling", w),
        "Counts that sum to the effective size": lambda w: ("count", w * w.sum() / (w @ w)),
        "No weights": lambda w: ("count", None),
    }
    rows = (
        [design, *("{:.1%}, {:.1%}".format(*count_coverage(design, way)) for way in ways.values())]
        for design in DESIGNS
    )
    print_table(["Coverage of the size, of the probabilities", *ways], rows)


def stepmix_model(X, size, covariates=(), **settings):
    """Return StepMix's one-step model of a table, and the arguments of its ``fit``."""
    from stepmix import StepMix

    items = X.drop(columns=list(covariates))
    codes = items.apply(lambda column: column.astype("category").cat.codes).where(items.notna())
    settings |= {"measurement": "categorical_nan" if X.isna().any(axis=None) else "categorical"}
    if covariates:
        settings |= {"structural": "covariate", "structural_params": {"method": "newton-raphson"}}
    model = StepMix(size, n_steps=1, progress_bar=0, **settings)
    return model, (codes, X[list(covariates)]) if covariates else (codes,)


def _gaps_to_stepmix(X, sizes, covariates=()):
    mixture = TableMixture(covariates=list(covariates), n_chains=12, random_state=0)
    ours = ComponentSearch(mixture, sizes).fit(X).summary().fits.to_frame()
    for size in sizes:
        settings = {"n_init": 12, "abs_tol": 1e-11, "max_iter": 20_000, "random_state": 0}
        model, data = stepmix_model(X, size, covariates, **settings)
        model.fit(*data)
        theirs = {name: getattr(model, name)(*data) for name in ("aic", "bic", "caic", "sabic")}
        theirs["sabic"] -= model.n_parameters * np.log(len(X))  # it has n (n + 2) / 24 rows
        theirs["log_likelihood"] = model.score(*data) * len(X)
        theirs["n_parameters"] = model.n_parameters
        theirs["entropy"] = model.relative_entropy(*data)
        theirs["smallest_class"] = model.predict_proba_class(*data).mean(axis=0).min()
        yield size, {name: ours.loc[size, name] - value for name, value in theirs.items()}


def fit_table():
    """Print our figures minus StepMix's."""
    import pandas as pd

    election = pd.read_csv(data_path("election.csv"))
    cheating = pd.read_csv(data_path("cheating.csv"))
    ratings = election.iloc[:, :12]
    cases = {
        "election": (ratings, [1, 2, 3]),
        "election, complete": (ratings.dropna(), [1, 2, 3, 4]),
        "election on party": (ratings.assign(PARTY=election.PARTY).dropna(), [2, 3], ["PARTY"]),
        "cheating on GPA": (cheating.dropna(), [2], ["GPA"]),
        "gss82": (pd.read_csv(data_path("gss82.csv")), [1, 2, 3]),
    }
    found = {
        f"{name}, K = {size}": gaps
        for name, case in cases.items()
        for size, gaps in _gaps_to_stepmix(*case)
    }
    rows = ([name, *(f"{gap:.4f}" for gap in gaps.values())] for name, gaps in found.items())
    print_table(["Ours minus StepMix's", *next(iter(found.values()))], rows)


def main():
    parts = {each.__name__: each for each in (coverage, fit_table)}
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
