"""
Filling in digits
=================

The Bernoulli paper's task: predict the bottom half of a digit from its top half.

By default this runs on scikit-learn's 8 x 8 digits. ``--usps`` runs the paper's table.
"""

import argparse

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neural_network import BernoulliRBM

from examples.reporting import ignore_convergence_warnings, print_table, save
from examples.shared_data import data_path
from skbayesmix import BernoulliMixture

POWERS = (1.0, 0.5, 0.3, 0.2, 0.15, 0.1)
TEMPERED = "30 chains"  # the mixture whose power is chosen


def mixtures(k, seed):
    """Return the paper's three mixtures, and ours with the default priors."""
    # The paper averages the last state of 30 chains of 100 sweeps.
    paper = {"mean_prior": (0.5, 0.5), "n_chains": 30, "n_warmup": 99, "n_draws": 1}
    models = {
        "EM": BernoulliMixture(k, algorithm="em", max_iter=50, n_chains=1),
        "finite": BernoulliMixture(k, weight_concentration_prior=50 / k, **paper),
        "infinite": BernoulliMixture(
            "auto", n_components_prior="dirichlet_process", weight_concentration_prior=50, **paper
        ),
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


def without_bottom(images):
    return np.where(np.arange(images.shape[1]) < images.shape[1] // 2, images, np.nan)


def choose_power(sets, model):
    """Return the power that fills in best on a tenth of each digit's training images."""
    areas = np.zeros(len(POWERS))
    for _, train in sets:
        held, rest = np.split(train, [len(train) // 10])
        fit = clone(model).fit(rest)
        areas += [area_under_curve(held, fit.impute(without_bottom(held), power=p)) for p in POWERS]
    return POWERS[areas.argmax()]


def fill_in(train, hidden, models, power, k, seed):
    """Return each method's version of one digit's held-out images."""
    filled = {name: model.fit(train).impute(hidden) for name, model in models.items()}
    filled["chosen power"] = models[TEMPERED].impute(hidden, power=power)
    return {**filled, "RBM": fill_by_rbm(train, hidden, k, seed)}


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
    parser.add_argument("--only-power", action="store_true", help="skip the other mixtures")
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
    for seed in range(arguments.splits):
        shuffled = (np.random.default_rng(seed).permutation(X[y == digit]) for digit in range(10))
        sets = [np.split(images.astype(float), [n_test]) for images in shuffled]
        models = {
            name: model.set_params(n_jobs=arguments.jobs)
            for name, model in mixtures(k, seed).items()
            if name == TEMPERED or not arguments.only_power
        }
        power = choose_power(sets, models[TEMPERED])
        print(f"Split {seed}: the training images choose power={power}", flush=True)
        for test, train in sets:
            filled = fill_in(train, without_bottom(test), models, power, k, seed)
            for name, images in filled.items():
                areas.setdefault(name, []).append(area_under_curve(test, images))
            for name, images in {"truth": test, **filled}.items() if seed == 0 else ():
                examples.setdefault(name, []).append(images[0])
    by_digit = {name: np.reshape(values, (-1, 10)).mean(axis=0) for name, values in areas.items()}
    print_table(
        [f"AUC, K = {k}", *map(str, range(10)), "mean"],
        [[name, *(f"{v:.3f}" for v in row), f"{row.mean():.4f}"] for name, row in by_digit.items()],
    )
    draw(examples, "fill_in_usps.png" if arguments.usps else "fill_in_digits.png")


if __name__ == "__main__":
    main()
