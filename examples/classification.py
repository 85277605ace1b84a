"""
Classification
==============

Five-fold accuracy of one mixture per class, beside naive Bayes and Gaussian mixtures.
"""

import warnings

from sklearn import datasets
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.naive_bayes import BernoulliNB, GaussianNB

from examples.baselines import GaussianMixtureClassifier
from examples.reporting import ignore_convergence_warnings, print_table
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
)

SHORT = {"n_draws": 100, "n_warmup": 100, "n_chains": 2, "thin": 1, "random_state": 0}
FEW_ROWS = 150  # one row is then 0.007 of the accuracy, so several splits are averaged


def tasks():
    """Yield each name, its rows and classes, our estimator for a class, and naive Bayes."""
    # BIC chooses each class's number of components, from the training folds alone.
    mixtures = {
        "generalized Gaussian": GGMixture(**SHORT),
        "beta": BayesianBetaMixture(support="data", **SHORT),
    }
    for family, mixture in mixtures.items():
        for name in ("iris", "wine", "breast_cancer"):
            X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
            yield f"{name}, {family}", X, y, ComponentSearch(mixture, [1, 2, 3]), GaussianNB()
    X, y = datasets.load_digits(return_X_y=True)
    yield (
        "digits above 7, Bernoulli",
        (X > 7).astype(float),
        y,
        BernoulliMixture("auto", n_components_prior="dirichlet_process", **SHORT),
        BernoulliNB(),
    )


def accuracies(X, y, mixture, naive_bayes):
    n_repeats = 5 if len(X) <= FEW_ROWS else 1
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=n_repeats, random_state=0)
    classifiers = [MixtureClassifier(mixture), naive_bayes, GaussianMixtureClassifier()]
    return [cross_val_score(classifier, X, y, cv=folds).mean() for classifier in classifiers]


def main():
    ignore_convergence_warnings()
    warnings.filterwarnings("ignore", "X is outside")  # a held-out row may lie far out
    warnings.filterwarnings("ignore", ".*overcounts the classes")  # only its predictions are used
    print_table(
        ["5-fold accuracy", "MixtureClassifier", "naive Bayes", "diagonal Gaussian mixtures"],
        ([name, *(f"{value:.3f}" for value in accuracies(*task))] for name, *task in tasks()),
    )


if __name__ == "__main__":
    main()
