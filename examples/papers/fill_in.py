"""The Bernoulli paper's task: predict the bottom half of a digit from its top half.

By default this runs on scikit-learn's 8 x 8 digits. ``--usps`` runs the paper's table.
"""

import argparse

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neural_network import BernoulliRBM

from examples.reporting import ignore_convergence_warnings, print_table, save
from examples.shared_data import data_path
from skbayesmix import BernoulliMixture


def mixtures(k, seed):
    """Return the paper's three mixtures, and ours with the default priors."""
    # The paper averages the last state of 30 chains of 100 sweeps.
    paper = {"mean_prior": (0.5, 0.5), "n_chains": 30, "n_warmup": 99, "n_draws": 1}
    models = {
        "EM": BernoulliMixture(k, algorithm="em", max_iter=50, n_chains=1),
        "finite": BernoulliMixture(k, weight_concentration_prior=50 / k, **paper),
        "infinite": BernoulliMixture("auto", weight_concentration_prior=50, **paper),
        "defaults": BernoulliMixture(k),
        "30 chains": BernoulliMixture(k, n_chains=30, n_warmup=70, n_draws=30),
    }
    return {name: model.set_params(random_state=seed) for name, model in models.items()}


def fill_by_rbm(train, hidden, k, seed):
    """Return each hidden pixel's probability given the top half, with the other pixels off."""
    rbm = BernoulliRBM(k, learning_rate=0.05, n_iter=30, random_state=seed).fit(train)
    inputs = (np.nan_to_num(hidden) @ rbm.components_.T + rbm.intercept_hidden_)[:, :, None]
    gains = (np.logaddexp(0, inputs + rbm.components_) - np.logaddexp(0, inputs)).sum(axis=1)
    return np.where(np.isnan(hidden), 1 / (1 + np.exp(-gains - rbm.intercept_visible_)), hidden)


def fill_in(images, n_test, k, seed, n_jobs):
    """Return held-out images of one digit, and each method's version of them."""
    test, train = np.split(np.random.default_rng(seed).permutation(images), [n_test])
    hidden = test.copy()
    hidden[:, test.shape[1] // 2 :] = np.nan
    filled = {
        name: model.set_params(n_jobs=n_jobs).fit(train).impute(hidden)
        for name, model in mixtures(k, seed).items()
    }
    return test, {**filled, "RBM": fill_by_rbm(train, hidden, k, seed)}


def area_under_curve(test, filled):
    half = test.shape[1] // 2
    return roc_auc_score(test[:, half:].ravel(), filled[:, half:].ravel())


def draw(examples, name):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        len(examples), figsize=(8, 0.8 * len(examples)), layout="constrained"
    )
    for ax, (label, images) in zip(axes, examples.items(), strict=True):
        side = round(len(images[0]) ** 0.5)
        ax.imshow(
            np.hstack([np.pad(image.reshape(side, side), 1) for image in images]), cmap="gray"
        )
        ax.set(xticks=[], yticks=[], ylabel=label)
    save(figure, name)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--usps", action="store_true")
    parser.add_argument("--components", type=int, help="default: 50 for USPS, else 10")
    parser.add_argument("--splits", type=int, default=1, help="the paper has 10")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args(argv)
    ignore_convergence_warnings()  # with hundreds of columns, each chain has a mode of its own
    if arguments.usps:
        usps = np.load(data_path("usps.npz"))
        X, y, n_test, k = usps["images"] > 127, usps["labels"], 100, arguments.components or 50
    else:
        X, y = load_digits(return_X_y=True)
        X, n_test, k = X > 7, 30, arguments.components or 10
    areas, examples = {}, {"truth": []}
    for digit in range(10):
        for split in range(arguments.splits):
            test, filled = fill_in(X[y == digit].astype(float), n_test, k, split, arguments.jobs)
            for name, images in filled.items():
                areas.setdefault(name, []).append(area_under_curve(test, images))
        for name, images in {"truth": test, **filled}.items():
            examples.setdefault(name, []).append(images[0])
    by_digit = {name: np.reshape(values, (10, -1)).mean(axis=1) for name, values in areas.items()}
    print_table(
        [f"AUC, K = {k}", *map(str, range(10)), "mean"],
        [[name, *(f"{v:.3f}" for v in row), f"{row.mean():.4f}"] for name, row in by_digit.items()],
    )
    draw(examples, "fill_in_usps.png" if arguments.usps else "fill_in_digits.png")


if __name__ == "__main__":
    main()
