"""Each family and kind of prior, with an independent way to draw from that prior."""

import functools
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import gammaln, logit, softmax

from skbayesmix._model.families.bernoulli.family import BernoulliFamily
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.bivariate_beta.family import BivariateBetaFamily
from skbayesmix._model.families.common.bounded import EDGE
from skbayesmix._model.families.generalized_gaussian.family import GeneralizedGaussianFamily
from skbayesmix._model.families.p_values.family import AlternativeFamily
from skbayesmix._model.families.stable.family import StableFamily
from tests.calibration import Case
from tests.model.table_cases import TABLE_CASES, with_holes

EDGE_WIDTH = 1e-100
UNIT_SQUARE = {
    "resolution": np.zeros(2),
    "support": np.array([[0.0, 0.0], [1.0, 1.0]]),
    "edge_widths": np.full((2, 2), EDGE_WIDTH),
    "edge_shares": np.zeros((2, 2)),
}
UNITS = {
    "resolution": np.zeros(2),
    "centre": np.array([0.5, -1.0]),
    "spread": np.array([2.0, 0.7]),
    "reach": np.array([3.0, 2.0]),
    "smallest_gap": np.zeros(2),
}
PSEUDO_ROWS = 3 * np.array([-1.5, -1.3, -1.2, 1.0])


def _logits(shapes, rng):
    """Draw beta rows as logits, since tiny shapes put the values themselves on an edge."""
    logs = stats.loggamma.rvs(shapes, random_state=rng)
    logits = (logs[..., :-1] - logs[..., -1:]).reshape(len(shapes), -1)
    return np.where(np.abs(logits) > -np.log(EDGE_WIDTH), np.copysign(EDGE, logits), logits)


def _beta_rows(each, rng):
    return _logits(np.stack([each["alpha"], each["beta"]], axis=-1), rng)


def _bivariate_rows(each, rng):
    return _logits(each["shapes"], rng)


def _default_dirichlet(family):
    def draw(rng, k):
        n_blocks, n_parts = family.block_shape
        parts = np.log(rng.dirichlet(np.ones(n_parts), (k, n_blocks)))
        u = rng.normal(np.log(10 * n_parts), 2.5, (k, n_blocks, 1))
        log_odds = rng.normal(-7, 3.5, family.initial_shared().shape)
        return np.concatenate([parts[..., :-1] - parts[..., -1:], u], -1), log_odds

    return draw


def _robert_rousseau(rng, k):
    s, m = np.abs(rng.normal(0, 0.02**-0.5, 200)), rng.random(200)
    probability = -np.expm1(-0.3 * ((s - 2) ** 2 + (m - 0.5) ** 2)) * np.exp(
        -2 / (s * s * m * (1 - m))
    )
    kept = np.column_stack([logit(m), np.log(s)])[rng.random(200) < probability]
    return kept[: 2 * k].reshape(k, 2, 2), np.empty((2, 0))


@functools.cache
def conjugate_pool():
    """Return importance draws of the shapes, and their log weights under the conjugate prior."""
    proposal = stats.gamma(2, scale=2.5)
    shapes = proposal.rvs((400_000, 3), random_state=0)
    log_beta = gammaln(shapes).sum(axis=1) - gammaln(shapes.sum(axis=1))
    log_density = shapes @ PSEUDO_ROWS[:3] - PSEUDO_ROWS[3] * log_beta
    log_weights = log_density - proposal.logpdf(shapes).sum(axis=1)
    return shapes, log_weights, np.cumsum(softmax(log_weights))


def _natural(family, **distributions):
    """Draw named parameters from SciPy distributions."""

    def draw(rng, k):
        named = {
            name: distribution.rvs(2 if name in family.shared_names else (k, 2), random_state=rng)
            for name, distribution in distributions.items()
        }
        return family.for_scoring().unconstrain(named)

    return draw


def _conjugate(rng, k):
    shapes, _, cumulative = conjugate_pool()
    return CONJUGATE.unconstrain({"shapes": shapes[np.searchsorted(cumulative, rng.random(k))]})


def _default_location_scale(means, sds, n_shared):
    def draw(rng, k):
        location = rng.normal(0, UNITS["reach"] / UNITS["spread"], (k, 2))[..., None]
        rest = rng.normal(means, sds, (k, 2, len(means)))
        return np.concatenate([location, rest], axis=-1), rng.logistic(size=(2, n_shared))

    return draw


BETA, BIVARIATE = BetaFamily(**UNIT_SQUARE), BivariateBetaFamily(**UNIT_SQUARE)
CONJUGATE = BivariateBetaFamily(**UNIT_SQUARE, pseudo_rows=PSEUDO_ROWS)
EXPLICIT = {"location_prior": (1.0, 4.0), "scale_prior": (4.0, 3.0)}
GG = GeneralizedGaussianFamily(**UNITS, **EXPLICIT, shape_prior=(6.0, 4.0))
STABLE = StableFamily(**UNITS, **EXPLICIT, fixed=np.full((2, 2), np.nan), parameterization="S1")
BERNOULLI = BernoulliFamily(
    np.full(2, 0.5), np.array([[0.0, 0.0], [1.0, 1.0]]), np.array([[0.7, 0.7], [1.5, 1.5]])
)
LOCATIONS, SCALES = stats.norm(1, 2), stats.invgamma(4, scale=3)


CASES = {
    "beta": Case(BETA, _default_dirichlet(BETA), _beta_rows),
    "beta-robert-rousseau": Case(
        BetaFamily(**UNIT_SQUARE, shape_prior=(0.3, 2.0, 0.02)), _robert_rousseau, _beta_rows
    ),
    "bivariate": Case(BIVARIATE, _default_dirichlet(BIVARIATE), _bivariate_rows),
    "bivariate-conjugate": Case(CONJUGATE, _conjugate, _bivariate_rows),
    "gg": Case(
        GeneralizedGaussianFamily(**UNITS), _default_location_scale([0.7, np.log(2)], [2, 0.8], 0)
    ),
    "gg-laplace": Case(
        GeneralizedGaussianFamily(**UNITS, shape=1.0), _default_location_scale([0.7], [2], 0)
    ),
    "gg-explicit": Case(
        GG,
        _natural(GG, means=LOCATIONS, scales=SCALES, shapes=stats.gamma(6, scale=1 / 4)),
        with_holes(GG),
    ),
    "bernoulli": Case(
        BERNOULLI, _natural(BERNOULLI, means=stats.beta(0.7, 1.5)), with_holes(BERNOULLI)
    ),
    "stable": Case(
        StableFamily(**UNITS, fixed=np.full((2, 2), np.nan), parameterization="S0"),
        _default_location_scale([-1.0], [1.5], 2),
    ),
    "stable-s1": Case(
        STABLE,
        _natural(
            STABLE,
            locations=LOCATIONS,
            scales=SCALES,
            alpha=stats.uniform(0.2, 1.8),
            beta=stats.uniform(-1, 2),
        ),
    ),
}


def _rounded(name, steps):
    """Return a case on the whole line, with its values rounded where a step is not zero."""
    case = CASES[name]
    family = replace(case.family, resolution=np.array(steps))
    return case._replace(family=family, simulate=with_holes(family, 0.1))


def _rounded_in_unit_square(name, steps, edge_shares):
    """Return a bounded case likewise. Without a step, the values near an edge go onto it."""
    steps, reach = np.array(steps), 0.1
    widths = np.tile(np.where(steps > 0, steps / 2, reach), (2, 1))
    fields = {"resolution": steps, "edge_widths": widths, "edge_shares": np.array(edge_shares)}
    family = replace(CASES[name].family, **fields)

    def simulate(each, rng):
        X = family.sample(each, rng)
        X = np.where(steps > 0, steps * np.rint(X / np.where(steps > 0, steps, 1)), X)
        return family.encode(np.where(widths[0] > X, 0, np.where(1 - widths[1] < X, 1, X)))

    return Case(family, _default_dirichlet(family), simulate)


WITH_INTERVALS = {
    "beta-rounded": _rounded_in_unit_square("beta", [0.05, 0.25], [[0.1, 0.1], [0.1, 0]]),
    "beta-edges": _rounded_in_unit_square("beta", [0.0, 0.1], [[0.1, 0], [0.1, 0]]),
    "bivariate-rounded": _rounded_in_unit_square("bivariate", [0.02, 0.2], np.zeros((2, 2))),
    "bivariate-edges": _rounded_in_unit_square("bivariate", [0.0, 0.0], np.zeros((2, 2))),
    "gg-rounded": _rounded("gg", [0.2, 1.5]),
    "gg-half-rounded": _rounded("gg-explicit", [1.0, 0.0]),
    "stable-rounded": _rounded("stable", [0.2, 1.5]),
}


def _p_values(steps, zero_cell):
    """Return two columns of p-values with gaps. Those in the cell of zero are floored."""
    steps = np.array(steps)
    widths = np.where(steps > 0, steps / 2, [[zero_cell], [EDGE_WIDTH]])
    family = AlternativeFamily(**UNIT_SQUARE | {"resolution": steps, "edge_widths": widths})

    def draw(rng, k):
        theta = rng.normal([-0.5, -0.5, 1.5, 1.5], [1.5, 1.5, 2, 2], (k, 1, 4))
        return theta, logit(rng.beta(2, 1, (1, 1)))

    def simulate(each, rng):
        X = family.sample(each, rng)
        X = np.where(steps > 0, steps * np.rint(X / np.where(steps > 0, steps, 1)), X)
        return family.encode(np.where(rng.random(X.shape) < 0.1, np.nan, X))

    return Case(family, draw, simulate)


WITH_INTERVALS["p-values-rounded"] = _p_values([0.05, 0.0], 1e-3)
CASES["p-values"] = _p_values([0.0, 0.0], 1e-305)
CASES |= WITH_INTERVALS | TABLE_CASES
