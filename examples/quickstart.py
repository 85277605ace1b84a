"""Cluster iris petals with a beta mixture, choosing K by cross-validation."""

import warnings

from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold

from skbayesmix import BayesianBetaMixture


def main():
    iris = load_iris()
    X = iris.data[:, [2]]  # petal length in cm
    print("The first fit on a machine compiles the sampler, which takes about half a minute.")

    search = GridSearchCV(
        BayesianBetaMixture(support=(0, 8), random_state=0),
        {"n_components": [1, 2, 3, 4]},
        cv=KFold(5, shuffle=True, random_state=0),
    )
    with warnings.catch_warnings():
        # Too many components mix slowly. The summary below says if the winner did.
        warnings.simplefilter("ignore", ConvergenceWarning)
        search.fit(X)

    for k, score in enumerate(search.cv_results_["mean_test_score"], start=1):
        print(f"K = {k}: held-out log density {score:.3f} a flower")
    model = search.best_estimator_
    print(f"\n{model.summary()}\n")
    agreement = adjusted_rand_score(iris.target, model.labels_)
    print(f"Adjusted Rand index with the species: {agreement:.2f}")


if __name__ == "__main__":
    main()
