"""Draw the pictures of the README and the model pages: ``python -m doc.make_pictures``."""

from pathlib import Path

from matplotlib import pyplot

from examples import synthetic
from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture, plot

PROFILES = [
    [0.1, 0.2, 0.1, 0.3, 0.1, 0.2, 0.1, 0.1],
    [0.5, 0.9, 0.8, 0.9, 0.2, 0.1, 0.3, 0.2],
    [0.9, 0.7, 0.9, 0.6, 0.9, 0.8, 0.9, 0.7],
]
TRUTHS = {
    "beta": BayesianBetaMixture.from_parameters([0.4, 0.6], alpha=[1.6, 9], beta=[9, 3.5]),
    "bivariate_beta": synthetic.BIVARIATE_BETA[3],
    "generalized_gaussian": GGMixture.from_parameters(
        [0.4, 0.6], means=[0, 5], scales=[0.7, 2], shapes=[0.9, 5]
    ),
    "bernoulli": BernoulliMixture.from_parameters([0.45, 0.2, 0.35], means=PROFILES),
    "stable": synthetic.STABLE,
}


def main():
    for name, truth in TRUTHS.items():
        X, _ = truth.sample(1000, random_state=0)
        model = type(truth)(truth.n_components_, random_state=0).fit(X)
        figure, ax = pyplot.subplots(figsize=(6.4, 3.2), layout="constrained")
        if name == "bernoulli":
            plot.components(model, ax=ax)
        else:
            plot.density(model, X, ax=ax)
        figure.savefig(Path(__file__).parent / "pictures" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
